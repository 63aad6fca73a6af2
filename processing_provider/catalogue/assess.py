"""The group Assess."""

from ...algorithms.assess.addnoise import AddNoise
from ...algorithms.assess.compare import Compare
from ...algorithms.assess.estimatenoise import EstimateNoise
from ...algorithms.assess.judge import Judge
from ..framework.branding import tr
from ..framework.declaration import Declaration, Setting
from .default import NOISE_NUMBERS

ESTIMATE_NOISE = Declaration(
    "estimatenoise",
    EstimateNoise,
    "assess",
    tr("Estimate noise"),
    tr(
        "Measures the noise, the signal-to-noise ratio (SNR) and the stripes of each band, and counts the spectral "
        "components that stand above the noise. It writes a table and a report, and no raster. The report maps the "
        "noise and shows what Denoise (automatic) would remove. In a model, you can pass the list of unusable "
        'bands to the "Bands to leave out" of another algorithm.'
    ),
    tags=tr("SNR,sigma,bad bands,quality,stripes,rank"),
    settings={
        "minimum_snr": Setting(
            tr("Minimum SNR of a usable band"),
            tr(
                "The SNR is a band's mean divided by the standard deviation of its noise. A band is listed as "
                "unusable if both its mean and its standard deviation across the image are less than this many times "
                "its noise."
            ),
        )
    },
    numbers={**NOISE_NUMBERS, "COMPONENTS": tr("Components above the noise")},
    strings={"UNUSABLE_BANDS": tr("Unusable bands")},
)

ADD_NOISE = Declaration(
    "addnoise",
    AddNoise,
    "assess",
    tr("Add simulated noise"),
    tr(
        "Adds random noise, stripes, dead lines or spikes to a clean cube, in any combination. Use it to test a "
        "method: denoise the noisy cube, and score the result against the clean one with Compare with a reference."
    ),
    tags=tr("simulate,Gaussian,Poisson,stripes,impulse,test"),
    settings={
        "random_noise": Setting(
            tr("Random noise"),
            tr(
                "White noise is equally strong in all bands. With Different in each band, a band gets about 0.2 to "
                "1.8 times the overall strength. Poisson noise is stronger in brighter pixels, as photon noise is. "
                "Correlated noise is similar in adjacent bands, as it is after spectral resampling."
            ),
            choices=(
                tr("White"),
                tr("Different in each band"),
                tr("Variance proportional to the band's mean"),
                tr("Poisson"),
                tr("Correlated between bands"),
                tr("None"),
            ),
        ),
        "sigma": Setting(
            tr("Standard deviation of the noise (from the SNR if not set)"),
            tr("The strength of the random noise over all bands, in stored units, before any scale factor is applied."),
        ),
        "snr": Setting(
            tr("SNR (dB)"),
            tr(
                "The signal-to-noise ratio of the noisy cube, in decibels: at 20 dB the signal is 10 times the noise, "
                "and at 40 dB it is 100 times. It is ignored if you enter a standard deviation."
            ),
        ),
        "stripes": Setting(
            tr("Fraction of the bands with stripes"),
            tr("In each of these bands, 10% of the columns get an offset of up to a quarter of the band's range."),
        ),
        "dead_lines": Setting(
            tr("Fraction of the bands with dead lines"),
            tr("In each of these bands, 3% of the columns are set to zero."),
            advanced=True,
        ),
        "impulses": Setting(
            tr("Fraction of the bands with spikes (impulse noise)"),
            tr("In each of these bands, 5% of the pixels are set to the band's lowest or highest value."),
            advanced=True,
        ),
        "seed": Setting(
            tr("Random seed"),
            tr("The same seed and input always give the same noise. Change it to get different noise."),
            advanced=True,
        ),
    },
    numbers={"SIGMA": tr("Standard deviation of the added random noise")},
)

COMPARE = Declaration(
    "compare",
    Compare,
    "assess",
    tr("Compare with a reference"),
    tr(
        "Measures how close a cube is to a noise-free reference. Higher is better for the peak signal-to-noise ratio "
        "(PSNR), the SNR and the structural similarity (SSIM, at most 1). Lower is better for the root mean square "
        "error (RMSE) and the spectral angle. Bad bands, constant bands and values that are nodata in either cube are "
        "left out. SSIM uses the usual Gaussian window, with a standard deviation of 1.5 pixels."
    ),
    tags=tr("PSNR,SSIM,SNR,RMSE,SAM,spectral angle,quality,metrics"),
    settings={
        "peak": Setting(
            tr("Peak value (each band's range if not set)"),
            tr(
                "The range of values that PSNR and SSIM are relative to, in stored units. For example, enter 10000 for "
                "reflectance that is stored as 0 to 10000. If it is empty, each reference band's own range is used."
            ),
            advanced=True,
        )
    },
    numbers={
        "MPSNR": tr("Mean PSNR (dB)"),
        "MSSIM": tr("Mean SSIM"),
        "SNR": tr("SNR (dB)"),
        "RMSE": tr("RMSE"),
        "SAM": tr("Mean spectral angle (radians)"),
    },
)

JUDGE = Declaration(
    "judge",
    Judge,
    "assess",
    tr("Judge a denoised cube"),
    tr(
        "Checks a denoised cube by comparing it with the noisy cube that it was made from, so no clean reference is "
        "needed. It says how much of the noise was removed, and names the bands that lost real detail, gained "
        "artefacts or still have stripes. Use it on results from other software, such as ENVI. The denoising methods "
        "of this plugin already end their log with this check."
    ),
    assumes=tr("The two cubes lie on the same grid. Their bands are matched by wavelength, or else by name."),
    tags=tr("verdict,check,validate,quality,residual,no reference,SNR"),
    numbers={
        "BANDS_HARMED": tr("Number of bands that lost real detail or gained artefacts"),
        "BANDS_STRIPED": tr("Number of bands that still have stripes"),
        "NOISE_REMOVED": tr("Fraction of the noise variance removed from a typical band"),
    },
)
