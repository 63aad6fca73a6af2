"""The group Prepare and transform."""

from ...algorithms.core.method import Options
from ...algorithms.methods.mnf import ForwardMNF
from ...raster.metadata import provenance
from ...raster.mnf import inverse
from ..framework.branding import tr
from ..framework.declaration import Declaration
from .classic import MNF_PAPER, NOISE_ESTIMATE

OPEN_PRODUCT = Declaration(
    provenance.OPEN_PRODUCT,
    Options,
    "prepare",
    tr("Open product"),
    tr(
        "Shows a downloaded product, or any other cube that the denoisers read, as an ordinary layer in natural "
        "colour. The layer has the product's values, wavelengths, unit, nodata value and georeferencing, so other "
        "tools can use it too. To denoise, choose the product's own file, which also has its quality flags."
    ),
    tags=tr("import,load,convert,clouds,EnMAP,PRISMA,EMIT,PACE,NetCDF,Zarr,MATLAB,SNAP"),
)
FORWARD_MNF = Declaration(
    ForwardMNF.id,
    ForwardMNF,
    "prepare",
    tr("Forward MNF"),
    tr(
        "Turns a cube into its MNF components, as ENVI's Forward MNF does. The first components show the scene, and "
        "the last ones only noise. Look at them, filter some if you wish, and then run Inverse MNF with the components "
        "and the transform from this run. The log suggests how many components to keep."
    ),
    citation=MNF_PAPER,
    tags=tr("MNF,minimum noise fraction,rotation,transform,components,ENVI"),
    settings={"noise_estimate": NOISE_ESTIMATE},
    numbers={"COMPONENTS": tr("Components worth keeping")},
)
INVERSE_MNF = Declaration(
    inverse.INVERSE_MNF,
    Options,
    "prepare",
    tr("Inverse MNF"),
    tr(
        "Turns MNF components back into a cube with the original bands, wavelengths and scale. Leave out the noisy "
        "components to denoise it. You may first edit the components with any other tool, even one that drops their "
        "metadata. The log warns you if the components that you left out hold more than noise."
    ),
    citation=MNF_PAPER,
    tags=tr("MNF,minimum noise fraction,rotation,transform,components,ENVI"),
    numbers={"COMPONENTS": tr("Components kept")},
)
