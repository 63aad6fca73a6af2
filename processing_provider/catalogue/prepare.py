"""The group Prepare and transform."""

from ...algorithms.core.method import Options
from ...raster.metadata import provenance
from ..framework.branding import tr
from ..framework.declaration import Declaration

OPEN_PRODUCT = Declaration(
    provenance.OPEN_PRODUCT,
    Options,
    "prepare",
    tr("Open product"),
    tr(
        "Shows a downloaded product, or any other cube that the denoisers read, as an ordinary layer in natural "
        "colour. The layer has the product's values, wavelengths, unit, fill value and place, so other tools can use "
        "it too. To denoise, choose the product's own file, which also has its quality flags."
    ),
    tags=tr("import,load,convert,clouds,EnMAP,PRISMA,EMIT,PACE,NetCDF,Zarr,MATLAB,SNAP"),
)
