"""The group Published methods."""

from ...algorithms.methods.curveletmlr import CurveletMLR
from ...algorithms.methods.dobsp import DOBSP, PROJECTED_NOISE, SEGMENTS
from ...algorithms.methods.fasthyde import FastHyDe
from ...algorithms.methods.mlrwavelet import MLRWavelet
from ...algorithms.methods.waveletspline import WaveletSpline
from ..framework.branding import tr
from ..framework.declaration import AS_PUBLISHED, NOISE_ADJUSTED, RANK, Declaration, ExtraLayer, Setting

_INDEPENDENT = tr(
    "The noise is independent between bands. If adjacent bands share their noise, as in products that were resampled "
    "along the spectrum, it is hardly removed."
)
_LEVELS = Setting(tr("Levels"), tr("Each level of the wavelet transform covers features twice as wide."), advanced=True)
_WAVELET_HELP = tr("Longer wavelets are smoother, and slower.")
DOBSP_PAPER = (
    "Q. Wang, L. Zhang, Q. Tong and F. Zhang, “Hyperspectral imagery denoising based on oblique subspace "
    "projection”, IEEE JSTARS 7(6), 2468–2480, 2014. doi:10.1109/JSTARS.2014.2329322"
)

DECLARATIONS = (
    Declaration(
        "fasthyde",
        FastHyDe,
        "published",
        tr("FastHyDe"),
        tr(
            "Reduces the cube to a few component images (eigen-images), denoises each with the BM3D filter, and "
            "rebuilds the cube. The bm3d package is optional, and free for non-commercial use only. Without it, the "
            "plugin's own patch filter is used."
        ),
        assumes=tr("A few components describe all spectra, and similar patches occur in several places.")
        + " "
        + _INDEPENDENT,
        departures=tr(
            "The paper chooses the number of components with the HySime method, which tends to keep too few, so at "
            "least 10 are kept. The number of photons per stored unit is estimated unless you give it. To save time, "
            "BM3D looks for similar patches a little less thoroughly than usual. The plugin's own patch filter is not "
            "BM3D."
        ),
        citation="L. Zhuang and J. M. Bioucas-Dias, “Fast hyperspectral image denoising based on low rank and sparse "
        "representations”, 2016.",
        tags=tr("BM3D,HySime,low rank,subspace,Poisson"),
        settings={
            "noise_model": Setting(
                tr("Noise model"),
                tr("The paper covers these three kinds of noise, and uses Band-dependent for real data."),
                choices=(tr("The same in every band"), tr("Band-dependent"), tr("Poisson")),
            ),
            "components": Setting(
                tr("Components to keep (HySime if not set)"), tr("Too few lose real detail. Too many only take longer.")
            ),
            "denoiser": Setting(
                tr("Eigen-image denoiser"),
                tr("The bm3d package is free for non-commercial use only. The log says which one ran."),
                choices=(
                    tr("bm3d if installed, else built-in"),
                    tr("bm3d (non-commercial)"),
                    tr("Built-in patch filter"),
                ),
            ),
            "gain": Setting(
                tr("Photons per stored unit (estimated if not set)"),
                tr("Only the Poisson noise model uses this."),
                advanced=True,
            ),
            "minimum_components": Setting(
                tr("Fewest components to keep automatically"),
                tr("Set this to 1 to keep as many as HySime finds."),
                advanced=True,
            ),
            "as_published": AS_PUBLISHED,
        },
        numbers={**RANK, "GAIN": tr("Photons per stored unit")},
        strings={"DENOISER": tr("Eigen-image denoiser that ran")},
    ),
    Declaration(
        "dobsp",
        DOBSP,
        "published",
        tr("DOBSP (oblique subspace projection)"),
        tr(
            "Splits each spectrum into a signal part and a noise part, and keeps the signal part. It learns what each "
            "looks like by smoothing the image within segments, which are patches of similar pixels. The report shows "
            "the component images of both parts, so that you can choose which to use."
        ),
        assumes=tr(
            "The noise has spectral shapes of its own, which differ from the signal's. On purely random noise it does "
            "no better than PCA."
        ),
        departures=tr(
            "The mean spectrum is subtracted first. The paper picks the components by eye; if you leave them empty, "
            "they are chosen automatically. If that choice would remove less than half of the noise, or remove real "
            "detail, noise-adjusted components are used instead. The log gives the settings that repeat the run. To "
            "get the paper's noise image, save the output Projected noise."
        ),
        citation=DOBSP_PAPER,
        tags=tr("oblique,subspace,segmentation,Hyperion"),
        settings={
            "angle": Setting(
                tr("Spectral angle threshold (radians)"),
                tr(
                    "Neighbouring pixels join one segment if the angle between their spectra is smaller than this. A "
                    "noisy cube needs more than the paper's 0.05."
                ),
            ),
            "components": Setting(
                tr("Signal components (automatic if not set)"),
                tr("How many components of the smoothed image describe the signal."),
            ),
            "noise_first": Setting(
                tr("First noise component (automatic if not set)"),
                tr(
                    "The noise components are numbered from 1. Start after the last one whose image in the report "
                    "shows real features."
                ),
                advanced=True,
            ),
            "noise_last": Setting(
                tr("Last noise component (automatic if not set)"),
                tr(
                    "The noise is described by the components from the first noise component up to and including this "
                    "one."
                ),
                advanced=True,
            ),
            "noise_adjusted": NOISE_ADJUSTED,
            "as_published": AS_PUBLISHED,
        },
        numbers={
            **RANK,
            "SUBSPACE_ANGLE": tr("Angle between the signal and noise spectra (radians; larger separates them better)"),
            "NOISE_FIRST": tr("First noise component"),
            "NOISE_LAST": tr("Last noise component"),
        },
        extra_layers={
            SEGMENTS: ExtraLayer(
                tr("Segments"), tr("Each pixel's segment, numbered from 1."), is_labels=True, is_signed=False
            ),
            PROJECTED_NOISE: ExtraLayer(
                tr("Projected noise"),
                tr("The noise part of each spectrum, which is what the paper shows as its noise image."),
            ),
        },
    ),
    Declaration(
        "waveletspline",
        WaveletSpline,
        "published",
        tr("Smoothing spline in the wavelet domain"),
        tr(
            "Smooths the cube along the spectrum with cubic splines, after a wavelet transform of each band. It works "
            "out how much to smooth from the measured noise. It needs the PyWavelets package."
        ),
        assumes=tr("Spectra are smooth. Narrow absorptions become shallower.") + " " + _INDEPENDENT,
        departures=tr(
            "The paper's cross-validation takes fine spectral detail for noise, so it is used only where it does "
            "better than the measured noise, or if you run the method as published. The best amount of smoothing is "
            "found by trying a fixed list of values, and not by the paper's "
            "step-by-step search. The noise level in the paper's equation 9 is taken to be a standard deviation. No "
            "spline crosses a gap in the wavelengths."
        ),
        citation="S. Chen, X. Hu, S. Peng and Z. Zhou, “Denoising of hyperspectral imagery by cubic smoothing spline "
        "in the wavelet domain”, 2014. doi:10.3772/j.issn.1006-6748.2014.01.009",
        tags=tr("wavelet,spline,smooth,GCV"),
        settings={
            "domain": Setting(
                tr("Domain"),
                tr(
                    "The redundant wavelet transform, which keeps every pixel at every level, gives the best results, "
                    "and takes the longest."
                ),
                choices=(tr("No transform"), tr("Wavelet (DWT)"), tr("Redundant wavelet")),
            ),
            "noise_weights": Setting(
                tr("Weight the bands by their noise"), tr("Noisier bands are then smoothed more.")
            ),
            "wavelet": Setting(tr("Wavelet"), _WAVELET_HELP, advanced=True, choices=("Haar", "Daubechies 2")),
            "levels": _LEVELS,
            "as_published": AS_PUBLISHED,
        },
    ),
    Declaration(
        "mlrwavelet",
        MLRWavelet,
        "published",
        tr("Regression and wavelet shrinkage"),
        tr(
            "Predicts each band from all the others. The part that cannot be predicted is denoised with wavelets "
            "(BayesShrink) and added back. It needs the PyWavelets package."
        ),
        assumes=_INDEPENDENT,
        departures=tr(
            "The paper does not say which wavelet or how many levels it uses. On a large cube, the thresholds come "
            "from a sample of the pixels."
        ),
        citation="D. Xu, L. Sun and J. Luo, “Denoising of hyperspectral remote sensing image using multiple linear "
        "regression and wavelet shrinkage”.",
        tags=tr("MLR,regression,wavelet,BayesShrink"),
        settings={
            "wavelet": Setting(tr("Wavelet"), _WAVELET_HELP, True, ("Haar", "Daubechies 2", "Daubechies 4")),
            "levels": _LEVELS,
            "as_published": AS_PUBLISHED,
        },
    ),
    Declaration(
        "curveletmlr",
        CurveletMLR,
        "published",
        tr("Regression in the curvelet domain"),
        tr(
            "Replaces each band with its prediction from the adjacent bands. A curvelet transform first splits the "
            "image into details of each size and direction, and these are predicted separately."
        ),
        assumes=_INDEPENDENT,
        departures=tr(
            "The curvelet transform is computed in another way than the paper's, which keeps every pixel at every "
            "scale. Bands at the ends of the spectrum are predicted from as many bands as the rest. On a large cube, "
            "the regressions come from a sample of the pixels."
        ),
        citation="D. Xu, L. Sun, J. Luo and Z. Liu, “Analysis and denoising of hyperspectral remote sensing image in "
        "the curvelet domain”, 2013.",
        tags=tr("MLR,regression,curvelet,directional"),
        settings={
            "neighbours": Setting(
                tr("Adjacent bands (a fifth of all if not set)"), tr("How many bands predict each band.")
            ),
            "scales": Setting(
                tr("Scales"),
                tr("How many sizes of detail the image is split into. The coarsest is not changed."),
                advanced=True,
            ),
            "directions": Setting(
                tr("Directions"),
                tr("How many directions each middle scale is split into. This must be an even number."),
                advanced=True,
            ),
            "as_published": AS_PUBLISHED,
        },
        numbers={"NEIGHBOURS": tr("Adjacent bands used")},
    ),
)
