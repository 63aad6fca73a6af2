"""The group Classic methods."""

from ...algorithms.estimates.projection import COMPONENT_IMAGES
from ...algorithms.methods.blockmatching import BlockMatching
from ...algorithms.methods.mnf import MNF
from ...algorithms.methods.pca import PCA
from ...algorithms.methods.savgol import SavitzkyGolay
from ...algorithms.methods.sbsr import SBSR
from ..framework.branding import tr
from ..framework.declaration import AS_PUBLISHED, AUTOMATIC_RANK, NOISE_ADJUSTED, RANK, Declaration, ExtraLayer, Setting
from .published import DOBSP_PAPER

MNF_PAPER = (
    "A. Green, M. Berman, P. Switzer and M. Craig, “A transformation for ordering multispectral data in terms of image "
    "quality with implications for noise removal”, IEEE TGRS 26(1), 65–74, 1988."
)
NOISE_ESTIMATE = Setting(
    tr("Noise estimate"),
    tr(
        "Shift differences compare each pixel with its diagonal neighbour, as Spectral Python does. ENVI's compare "
        "it with the next line and the next sample. Both mistake fine detail for noise. Regression predicts each "
        "band from the others, and misses noise that adjacent bands share. Automatic is the estimate of Denoise "
        "(automatic), and suits most real cubes best."
    ),
    choices=(
        tr("Shift differences (diagonal)"),
        tr("Regression on the other bands"),
        tr("Automatic"),
        tr("ENVI's shift differences"),
    ),
)
_DAMP = Setting(
    tr("Damp the weak components"),
    tr(
        "Each kept component is weakened: one that is 30% noise is multiplied by 0.7. This helps when no component is "
        "pure noise."
    ),
    advanced=True,
)
_CHOOSING = tr(
    "On a large cube, the statistics come from a sample of the pixels. If you leave the number of components empty "
    "and your settings would remove less than half of the noise, the method switches to {}. If no component is pure "
    "noise, the weak ones are damped instead of removed. The log gives the settings that repeat the run."
)
_COMPONENTS = {
    COMPONENT_IMAGES: ExtraLayer(
        tr("Component images"), tr("A raster with one band for each component that was kept."), is_signed=False
    )
}

DECLARATIONS = (
    Declaration(
        "mnf",
        MNF,
        "classic",
        tr("MNF (minimum noise fraction)"),
        tr(
            "Runs forward and inverse MNF in one step, and keeps the components with the best signal-to-noise ratio. "
            "To look at the components before you choose, or to filter some, use Forward MNF and Inverse MNF."
        ),
        assumes=tr(
            "The first components hold everything that matters. A material that covers only a few pixels may not be "
            "in them, and is then lost."
        ),
        departures=_CHOOSING.format(tr("the automatic noise estimate")),
        citation=MNF_PAPER,
        tags=tr("MNF,minimum noise fraction,maximum noise fraction,NAPC,ENVI"),
        settings={
            "components": AUTOMATIC_RANK,
            "noise_estimate": NOISE_ESTIMATE,
            "damp": _DAMP,
            "as_published": AS_PUBLISHED,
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
        tr("Keeps the first principal components, and drops the rest. The DOBSP paper calls this method OSP."),
        assumes=tr("The noise is about the same in every band. A material that covers only a few pixels may be lost."),
        departures=_CHOOSING.format(tr("noise-adjusted components")),
        citation=DOBSP_PAPER,
        tags=tr("PCA,principal components,OSP,subspace"),
        settings={
            "components": AUTOMATIC_RANK,
            "noise_adjusted": NOISE_ADJUSTED,
            "damp": _DAMP,
            "as_published": AS_PUBLISHED,
        },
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
        assumes=tr("Spectra are smooth across the window. Narrower absorptions become shallower."),
        departures=tr("The polynomials use the true wavelengths, and never cross a gap in them."),
        citation="A. Savitzky and M. Golay, “Smoothing and differentiation of data by simplified least squares "
        "procedures”, Analytical Chemistry 36(8), 1627–1639, 1964.",
        tags=tr("savgol,smooth,polynomial,filter"),
        settings={
            "window": Setting(
                tr("Window (bands; automatic if not set)"),
                tr(
                    "This must be an odd number. A wider window smooths more. If you leave it empty, it is chosen from "
                    "the measured noise, and the log gives it."
                ),
            ),
            "order": Setting(
                tr("Polynomial order"), tr("This must be less than the window. A higher order smooths less.")
            ),
            "as_published": AS_PUBLISHED,
        },
        numbers={"WINDOW": tr("Bands in the window")},
    ),
    Declaration(
        "sbsr",
        SBSR,
        "classic",
        tr("SBSR (subspace-based stripe reduction)"),
        tr(
            "Removes vertical stripes whose strength depends on brightness. In each band and column, it fits a "
            "polynomial to what the first principal components do not explain. It leaves the random noise in."
        ),
        assumes=tr("The stripes run down the columns, and do not show in the first principal components."),
        departures=tr(
            "The method is built as the DOBSP paper summarises it in its equations 1 to 4, and not from the paper "
            "below."
        ),
        citation="N. Acito, M. Diani and G. Corsini, “Subspace-based striping noise reduction in hyperspectral "
        "images”, IEEE TGRS 49(4), 1325–1342, 2011.",
        tags=tr("stripes,striping,subspace,pushbroom"),
        settings={
            "components": Setting(
                tr("Components to keep (automatic if not set)"),
                tr("These components are taken to hold no stripes. Fewer remove more striping, but also real detail."),
            ),
            "order": Setting(
                tr("Polynomial order"),
                tr("Order 0 corrects each column's offset, and 1 its gain too. The DOBSP paper uses 2."),
            ),
            "as_published": AS_PUBLISHED,
        },
        numbers=RANK,
    ),
    Declaration(
        "blockmatching",
        BlockMatching,
        "classic",
        tr("Block matching (BM3D, BM4D)"),
        tr(
            "Removes noise by comparing similar patches of the image. The FastHyDe paper compares itself with these "
            "three variants. They need the bm3d and bm4d packages, which are free for non-commercial use only. "
            "Expect from half an hour to several hours for a full scene."
        ),
        assumes=tr("Similar patches occur in several places of the image, and the noise is independent between bands."),
        departures=tr(
            "The bands are first scaled to have equal noise. To save time, BM3D looks for similar patches a little "
            "less thoroughly than usual."
        ),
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
                tr("Only the third variant uses this."),
                advanced=True,
            ),
            "as_published": AS_PUBLISHED,
        },
        numbers={"COMPONENTS": tr("Components left as they are")},
    ),
)
