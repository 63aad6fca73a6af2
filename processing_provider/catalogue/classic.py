"""The group Classic methods."""

from ...algorithms.estimates.projection import COMPONENT_IMAGES
from ...algorithms.methods.blockmatching import BlockMatching
from ...algorithms.methods.mnf import MNF
from ...algorithms.methods.pca import PCA
from ...algorithms.methods.savgol import SavitzkyGolay
from ...algorithms.methods.sbsr import SBSR
from ..framework.branding import tr
from ..framework.declaration import AUTOMATIC_RANK, RANK, Declaration, ExtraLayer, Setting
from .published import DOBSP_PAPER

_SAMPLED = tr("On a large cube the statistics come from a sample.")
_ADJUSTED = tr(
    "If the automatic components would leave the noise in, they are taken after whitening the noise as the default "
    "method estimates it. If each of those holds scene, they are shrunk and not dropped. The log says so."
)
_COMPONENTS = {
    COMPONENT_IMAGES: ExtraLayer(
        tr("Component images"),
        tr("The forward transform: a band for each component that is kept. To see more of them, keep more."),
        is_signed=False,
    )
}

DECLARATIONS = (
    Declaration(
        "mnf",
        MNF,
        "classic",
        tr("MNF (minimum noise fraction)"),
        tr("Keeps the components with the highest ratio of signal to noise: forward and inverse MNF in one step."),
        assumes=tr(
            "With shift differences, neighbouring pixels are alike, so fine texture counts as noise. "
            "With regression, the noise is independent between bands. Rare spectra are lost either way."
        ),
        departures=_SAMPLED + " " + _ADJUSTED,
        citation="A. Green, M. Berman, P. Switzer and M. Craig, “A transformation for ordering multispectral data in "
        "terms of image quality with implications for noise removal”, IEEE TGRS 26(1), 65–74, 1988.",
        tags=tr("MNF,minimum noise fraction,maximum noise fraction,NAPC,ENVI"),
        settings={
            "components": AUTOMATIC_RANK,
            "noise_estimate": Setting(
                tr("Noise estimate"),
                tr("Shift differences are what ENVI and Spectral Python use. Regression is better on textured scenes."),
                choices=(tr("Shift differences"), tr("Regression on the other bands")),
            ),
        },
        numbers=RANK,
        extra_layers=_COMPONENTS,
        has_eigenvalues=True,
    ),
    Declaration(
        "pca",
        PCA,
        "classic",
        tr("PCA (orthogonal subspace projection)"),
        tr("Keeps the leading principal components. This is the OSP baseline of the DOBSP paper."),
        assumes=tr("The noise is about the same in every band. Rare spectra are lost."),
        departures=_SAMPLED + " " + _ADJUSTED,
        citation=DOBSP_PAPER,
        tags=tr("PCA,principal components,OSP,subspace"),
        settings={"components": AUTOMATIC_RANK},
        numbers=RANK,
        extra_layers=_COMPONENTS,
        has_eigenvalues=True,
    ),
    Declaration(
        "savgol",
        SavitzkyGolay,
        "classic",
        tr("Savitzky-Golay smoothing"),
        tr("Smooths each pixel's spectrum with a sliding polynomial."),
        assumes=tr("Spectra are smooth across the window, so narrow absorptions become shallower."),
        departures=tr("The polynomials use the true wavelengths, and never cross a gap in them."),
        citation="A. Savitzky and M. Golay, “Smoothing and differentiation of data by simplified least squares "
        "procedures”, Analytical Chemistry 36(8), 1627–1639, 1964.",
        tags=tr("savgol,smooth,polynomial,filter"),
        settings={
            "window": Setting(tr("Window (bands)"), tr("An odd number. A wider window smooths more.")),
            "order": Setting(tr("Polynomial order"), tr("Less than the window. A higher order smooths less.")),
        },
    ),
    Declaration(
        "sbsr",
        SBSR,
        "classic",
        tr("SBSR (subspace-based stripe reduction)"),
        tr(
            "Removes column stripes whose size depends on the signal. In each band and column, it fits a polynomial "
            "to what PCA leaves. Random noise stays."
        ),
        assumes=tr("Stripes run down the columns, and lie outside the leading components."),
        departures=tr("It follows equations 1 to 4 of the DOBSP paper, which uses it as a baseline."),
        citation="N. Acito, M. Diani and G. Corsini, “Subspace-based striping noise reduction in hyperspectral "
        "images”, IEEE TGRS 49(4), 1325–1342, 2011.",
        tags=tr("stripes,striping,subspace,pushbroom"),
        settings={
            "components": AUTOMATIC_RANK,
            "order": Setting(
                tr("Polynomial order"), tr("0 fits an offset, 1 adds a gain, and 2 is the DOBSP paper's.")
            ),
        },
        numbers=RANK,
    ),
    Declaration(
        "blockmatching",
        BlockMatching,
        "classic",
        tr("Block matching (BM3D, BM4D)"),
        tr(
            "The three baselines of the FastHyDe paper. It needs the bm3d and bm4d packages, which are free for "
            "non-commercial use only. It is as slow as they are: expect from half an hour to hours for a full scene."
        ),
        assumes=tr("The scene repeats itself in space, and the noise is independent between bands."),
        departures=tr("Each band is scaled to unit noise first. BM3D searches a little less than by default."),
        citation="K. Dabov et al., IEEE Trans. Image Process. 16(8), 2080–2095, 2007; M. Maggioni et al., IEEE Trans. "
        "Image Process. 22(1), 119–133, 2013; G. Chen et al., Canadian Journal of Remote Sensing 40(1), 60–66, 2014.",
        tags=tr("BM3D,BM4D,non-local,patches"),
        settings={
            "variant": Setting(
                tr("Variant"),
                tr("All three need packages that are free for non-commercial use only."),
                choices=(tr("BM3D, band by band"), tr("BM4D"), tr("BM4D on the trailing principal components")),
            ),
            "components": Setting(
                tr("Leading components to leave as they are (automatic if not set)"),
                tr("For the third variant."),
                advanced=True,
            ),
        },
        numbers={"COMPONENTS": tr("Components left as they are")},
    ),
)
