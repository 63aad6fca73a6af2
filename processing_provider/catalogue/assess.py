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
        "Measures each band's noise, SNR and stripes, and the scene's rank. It uses the same estimator as Denoise, "
        "and its report shows a map of the noise level and what Denoise would remove. In a model, "
        "its list of unusable bands can feed any "
        "algorithm's bands to leave out."
    ),
    tags=tr("SNR,sigma,bad bands,quality,stripes,rank"),
    settings={
        "minimum_snr": Setting(
            tr("Least SNR of a usable band"),
            tr("A band is usable if its mean, or its contrast, is at least this many times its sigma."),
        )
    },
    numbers=NOISE_NUMBERS,
    strings={"UNUSABLE_BANDS": tr("Unusable bands")},
)

ADD_NOISE = Declaration(
    "addnoise",
    AddNoise,
    "assess",
    tr("Add simulated noise"),
    tr("Adds seeded noise to a cube, to test a method against a known truth. The kinds can be combined."),
    tags=tr("simulate,Gaussian,Poisson,stripes,impulse,test"),
    settings={
        "random_noise": Setting(
            tr("Random noise"),
            tr("Per band, each sigma is 0.2 to 1.8 times the level. Correlated noise is blurred over about one band."),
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
            tr("Sigma (from the SNR if not set)"),
            tr("The random noise's root mean square over all bands, in stored units."),
        ),
        "snr": Setting(tr("SNR (dB)"), tr("The cube's power over the random noise's. Used when sigma is not set.")),
        "stripes": Setting(
            tr("Share of the bands with stripes"),
            tr("A tenth of their columns move by up to a quarter of the band's range."),
        ),
        "dead_lines": Setting(
            tr("Share of the bands with dead lines"), tr("3% of their columns become zero."), advanced=True
        ),
        "impulses": Setting(
            tr("Share of the bands with impulses"),
            tr("5% of their pixels take the band's lowest or highest value."),
            advanced=True,
        ),
        "seed": Setting(tr("Seed"), tr("The same seed and raster give the same noise."), advanced=True),
    },
    numbers={"SIGMA": tr("Sigma of the random noise")},
)

COMPARE = Declaration(
    "compare",
    Compare,
    "assess",
    tr("Compare with a reference"),
    tr(
        "Scores a cube against the truth, over the valid samples that both have. Bad and constant bands are left "
        "out. SSIM uses a Gaussian window of sigma 1.5, wherever that window has no gap."
    ),
    tags=tr("PSNR,SSIM,SNR,RMSE,SAM,spectral angle,quality,metrics"),
    settings={
        "peak": Setting(
            tr("Peak value (each band's range if not set)"),
            tr("The data range for PSNR and SSIM, in stored units."),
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
        "Checks a denoised cube against its input, with no need for a reference. It says in which bands part of the "
        "scene was lost or values were invented, in which bands stripes are left, and how much of the noise is gone. "
        "The cube may come from any software. Every method here ends its log with the same check."
    ),
    assumes=tr("The two cubes lie on the same grid, and have the same bands in the same order."),
    tags=tr("verdict,check,validate,quality,residual,no reference,SNR"),
    numbers={
        "BANDS_HARMED": tr("Bands that lost scene or have invented values"),
        "BANDS_STRIPED": tr("Bands with stripes left"),
        "NOISE_REMOVED": tr("Share of a typical band's noise that was removed"),
    },
)
