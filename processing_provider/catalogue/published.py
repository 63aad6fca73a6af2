"""The group Published methods."""

from ...algorithms.methods.curveletmlr import CurveletMLR
from ...algorithms.methods.dobsp import DOBSP, PROJECTED_NOISE, SEGMENTS
from ...algorithms.methods.fasthyde import FastHyDe
from ...algorithms.methods.mlrwavelet import MLRWavelet
from ...algorithms.methods.waveletspline import WaveletSpline
from ..framework.branding import tr
from ..framework.declaration import RANK, Declaration, ExtraLayer, Setting

_INDEPENDENT = tr(
    "The noise is independent between bands. It does nothing to noise that is correlated between bands, "
    "as resampled products have."
)
_LEVELS = Setting(tr("Levels"), tr("The depth of the spatial wavelet transform."), advanced=True)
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
            "Projects the cube on a few eigen-images and denoises each with BM3D. The bm3d package is optional, and "
            "free for non-commercial use only. Without it, the built-in patch filter runs."
        ),
        assumes=tr("The scene has low rank and repeats itself in space.") + " " + _INDEPENDENT,
        departures=tr(
            "An automatic rank is at least 10, as HySime's tends to be too low. The Poisson gain is estimated unless "
            "given. BM3D searches a little less than by default. The built-in filter is not BM3D."
        ),
        citation="L. Zhuang and J. M. Bioucas-Dias, “Fast hyperspectral image denoising based on low rank and sparse "
        "representations”, 2016.",
        tags=tr("BM3D,HySime,low rank,subspace,Poisson"),
        settings={
            "noise_model": Setting(
                tr("Noise model"),
                tr("The paper's three cases. It takes the band-dependent one for real data."),
                choices=(tr("The same in every band (i.i.d.)"), tr("Band-dependent"), tr("Poisson")),
            ),
            "components": Setting(
                tr("Components to keep (HySime if not set)"), tr("The rank of the subspace. Too many cost only time.")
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
                tr("Photons per stored unit (estimated if not set)"), tr("For the Poisson model."), advanced=True
            ),
            "minimum_components": Setting(
                tr("Least automatic rank"), tr("Set it to 1 for HySime's own answer."), advanced=True
            ),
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
            "Projects each spectrum on the signal subspace along a noise subspace. Both come from Gaussian filtering "
            "within segments of like spectra. The report shows the component images to choose the bases from."
        ),
        assumes=tr("The noise lies in a subspace of its own. Against white noise it does no better than PCA."),
        departures=tr(
            "Spectra are projected about their mean. The paper picks the bases by eye; left empty, they are chosen "
            "automatically. If those would touch, leave the noise in or remove scene, noise-adjusted components "
            "replace them, and the log says so. "
            "The noise layer is the input minus the signal; the paper's is a further output."
        ),
        citation=DOBSP_PAPER,
        tags=tr("oblique,subspace,segmentation,Hyperion"),
        settings={
            "angle": Setting(
                tr("Spectral angle threshold (radians)"),
                tr("Neighbours that differ by less share a segment. A noisy cube needs more than the paper's 0.05."),
            ),
            "components": Setting(
                tr("Signal components (automatic if not set)"), tr("The leading components of the signal estimate.")
            ),
            "noise_first": Setting(
                tr("First noise component (automatic if not set)"),
                tr("From 1. Skip those that show the scene."),
                advanced=True,
            ),
            "noise_last": Setting(
                tr("Last noise component (automatic if not set)"), tr("From 1, and included."), advanced=True
            ),
        },
        numbers={
            **RANK,
            "SUBSPACE_ANGLE": tr("Angle between the subspaces (radians)"),
            "NOISE_FIRST": tr("First noise component"),
            "NOISE_LAST": tr("Last noise component"),
        },
        extra_layers={
            SEGMENTS: ExtraLayer(
                tr("Segments"), tr("Each pixel's segment, numbered from 1."), is_labels=True, is_signed=False
            ),
            PROJECTED_NOISE: ExtraLayer(
                tr("Projected noise"), tr("The paper's noise image: the projection on the noise along the signal.")
            ),
        },
    ),
    Declaration(
        "waveletspline",
        WaveletSpline,
        "published",
        tr("Smoothing spline in the wavelet domain"),
        tr(
            "Fits a cubic smoothing spline along the spectrum of each wavelet coefficient. Generalised "
            "cross-validation sets the smoothing for each. It needs PyWavelets."
        ),
        assumes=tr("Spectra are smooth, so narrow absorptions suffer.") + " " + _INDEPENDENT,
        departures=tr(
            "The smoothing is searched on a grid, not by golden section. Equation 9 is read as a standard deviation. "
            "No spline crosses a gap in the wavelengths."
        ),
        citation="S. Chen, X. Hu, S. Peng and Z. Zhou, “Denoising of hyperspectral imagery by cubic smoothing spline "
        "in the wavelet domain”, 2014. doi:10.3772/j.issn.1006-6748.2014.01.009",
        tags=tr("wavelet,spline,smooth,GCV"),
        settings={
            "domain": Setting(
                tr("Domain"),
                tr("The redundant transform is the best, and the slowest."),
                choices=(tr("No transform"), tr("Wavelet (DWT)"), tr("Redundant wavelet")),
            ),
            "noise_weights": Setting(
                tr("Weight the bands by their noise"), tr("Noisier bands are then smoothed more.")
            ),
            "wavelet": Setting(tr("Wavelet"), _WAVELET_HELP, advanced=True, choices=("Haar", "Daubechies 2")),
            "levels": _LEVELS,
        },
    ),
    Declaration(
        "mlrwavelet",
        MLRWavelet,
        "published",
        tr("Regression and wavelet shrinkage"),
        tr(
            "Predicts each band from all the others, and adds back what BayesShrink keeps of the residual. "
            "It needs PyWavelets."
        ),
        assumes=_INDEPENDENT,
        departures=tr("The paper names no wavelet or depth. On a large cube the thresholds come from sampled blocks."),
        citation="D. Xu, L. Sun and J. Luo, “Denoising of hyperspectral remote sensing image using multiple linear "
        "regression and wavelet shrinkage”.",
        tags=tr("MLR,regression,wavelet,BayesShrink"),
        settings={
            "wavelet": Setting(tr("Wavelet"), _WAVELET_HELP, True, ("Haar", "Daubechies 2", "Daubechies 4")),
            "levels": _LEVELS,
        },
    ),
    Declaration(
        "curveletmlr",
        CurveletMLR,
        "published",
        tr("Regression in the curvelet domain"),
        tr("Predicts each band from its adjacent bands, separately in every curvelet subband but the coarsest."),
        assumes=_INDEPENDENT,
        departures=tr(
            "The frame is undecimated, with Meyer windows, in place of the unequally spaced FFT. Bands at the ends of "
            "the spectrum have as many neighbours as the rest. A large cube is fitted on sampled blocks."
        ),
        citation="D. Xu, L. Sun, J. Luo and Z. Liu, “Analysis and denoising of hyperspectral remote sensing image in "
        "the curvelet domain”, 2013.",
        tags=tr("MLR,regression,curvelet,directional"),
        settings={
            "neighbours": Setting(
                tr("Adjacent bands (a fifth of all if not set)"), tr("How many bands predict each band.")
            ),
            "scales": Setting(tr("Scales"), tr("Including the coarsest, which stays as it is."), advanced=True),
            "directions": Setting(
                tr("Directions"), tr("An even number, round the full circle, at each middle scale."), advanced=True
            ),
        },
        numbers={"NEIGHBOURS": tr("Adjacent bands used")},
    ),
)
