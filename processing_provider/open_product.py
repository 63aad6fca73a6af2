"""`openproduct`: a product as an ordinary layer."""

from __future__ import annotations

from pathlib import Path

from qgis.core import (
    QgsProcessingContext,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterExtent,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterDestination,
)

from ..algorithms.core.errors import DenoiseError
from ..raster.metadata.provenance import CLOUDS, SIGNAL
from ..raster.opening.given import SeveralCubes
from ..raster.reading.source import Source
from ..raster.running.outputs import BAD_BANDS, Outputs
from ..raster.running.plain_raster import write_plain
from .framework.base import Algorithm, Run
from .framework.branding import tr
from .framework.inputs import RasterInput
from .framework.parameters import Values, optional_number
from .framework.side_parameters import bad_bands_parameter, extent
from .showing.input_layer import remember_opened
from .showing.loading import forget_blank_outputs, name_and_style_opened


class _VirtualDestination(QgsProcessingParameterRasterDestination):
    def clone(self) -> _VirtualDestination:
        twin = _VirtualDestination(self.name())
        twin.fromVariantMap(self.toVariantMap())
        return twin

    def defaultFileExtension(self) -> str:
        return "vrt"


class OpenProductAlgorithm(Algorithm):
    def add_screening(self) -> None:
        """It shows the product as it is."""

    def add_settings(self) -> None:
        self.add(
            QgsProcessingParameterBoolean("MAP_GRID", tr("Put a swath on a map"), False, True),
            tr(
                "Tick this for EMIT, PRISMA L1 and other products that are not yet on a map grid. They are resampled "
                "by nearest neighbour."
            ),
        )
        self.add(
            QgsProcessingParameterExtent("EXTENT", tr("Open only this part"), None, True),
            tr("The layer holds every pixel that the extent touches."),
        )
        self.add(
            bad_bands_parameter(tr("Bad bands")),
            tr(
                "Choose what becomes of the bands that the product flags as bad. If you keep them, they stay flagged "
                "in ENVI's bad-band list (bbl)."
            ),
            advanced=True,
        )
        whole_number = QgsProcessingParameterNumber.Type.Integer
        self.add(
            QgsProcessingParameterNumber("CUBE", tr("Cube to open"), whole_number, None, True, 1, 9999),
            tr(
                "If the file holds several cubes, first run with this empty to see them listed. Then give the number "
                "of one."
            ),
        )

    def add_outputs(self) -> None:
        self.add(
            _VirtualDestination("OUTPUT", tr("Product")),
            tr(
                "A .vrt file points to the product's own files where possible, and so takes no space. Any other "
                "format is a full copy."
            ),
        )
        self.add(
            QgsProcessingParameterRasterDestination("CLOUDS", tr("Clouds"), None, True, False),
            tr(
                "A mask that is 1 where the product flags cloud, and 0 elsewhere. You can give it to a denoiser as "
                "the pixels to leave out."
            ),
        )

    def open_input(self, raster: RasterInput, values: Values, context: QgsProcessingContext) -> Source:
        number = optional_number(self.parameterDefinition("CUBE"), values, context)
        try:
            source = Source(raster.name, raster.nodata)
        except SeveralCubes as several:
            if number is None or number > len(several.names):
                raise
            return Source(several.names[int(number) - 1], raster.nodata)
        if number not in (None, 1):
            source.close()
            raise DenoiseError(tr('{} holds only one cube. Leave "Cube to open" empty.').format(raster.name))
        return source

    def execute(self, run: Run) -> Values:
        roles = {"OUTPUT": SIGNAL, "CLOUDS": CLOUDS}
        paths = {name: path for name in roles if (path := self.parameterAsOutputLayer(run.values, name, run.context))}
        forget_blank_outputs(run.context)
        outputs = Outputs(
            {roles[name]: Path(path).absolute() for name, path in paths.items()},
            release=run.release,
            extent=extent(self, run),
            map_grid=self.parameterAsBoolean(run.values, "MAP_GRID", run.context),
            bad_bands=BAD_BANDS[self.parameterAsEnum(run.values, "BAD_BANDS", run.context)],
        )
        write_plain(run.source, outputs, run.feedback)
        if not outputs.extent:
            remember_opened(run.source, outputs.map_grid, paths["OUTPUT"])
        for name, path in paths.items():
            if run.context.willLoadLayerOnCompletion(path):
                name_and_style_opened(run, path, self.parameterDefinition(name).description(), name == "CLOUDS")
        return dict(paths)
