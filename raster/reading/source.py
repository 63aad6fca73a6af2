"""Open a raster as a cube, or refuse it with the reason."""

from __future__ import annotations

import os
import threading
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from ...algorithms.core.cube import Array, with_gaps
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.flags import Flags
from ...algorithms.core.scene import Bands
from ...algorithms.core.windows import Window
from ..access.gdal_calls import reporting
from ..access.readers import OPEN_OPTIONS
from ..formats import open_cube
from ..metadata.version import VERSION
from ..opening.archives import Unpacked, archive_of
from ..opening.given import Given, SeveralCubes, resolve, split_subdataset
from .quality_flags import read_flags
from .stamps import stamp_of


class Source:
    """A raster as a `Cube`. It pickles as its name, so that a cluster's workers read their own windows."""

    def __init__(self, name: str | os.PathLike[str], nodata: float | None = None) -> None:
        """`nodata` is a fill value that the file does not declare."""
        with ExitStack() as resources:
            self.named = (unpacked := Unpacked(resources)).named
            """Puts the names of an archive's members in place of those of their temporary copies."""
            with self._naming(), reporting(f"Cannot open {os.fspath(name)}", strict=False, **OPEN_OPTIONS):
                stored = open_cube(given := Given(resolve(os.fspath(name)), resources), unpacked)
            self.stored = stored = replace(stored, planes=[]) if unpacked.archives else stored
            self._resources = resources.pop_all()
        self.name, self.product, self.lookup = self.named(stored.name), stored.product, stored.lookup
        self.notes = [f"Recognised the product: {stored.product}."] * bool(stored.product) + [
            *map(self.named, given.notes)
        ]
        arrays = stored.description.georeference.domains.get("GEOLOCATION", {})
        places = [split_subdataset(arrays[key])[0] for key in ("X_DATASET", "Y_DATASET") if key in arrays]
        files = list(map(self.named, [*stored.files, *stored.companions, *places]))
        self.files = [*files, *filter(None, map(archive_of, files))]
        """Every file of the input, with its sidecars and quality layers. No output may take the place of one."""
        self.description, self.extra_nodata, self._token = stored.description, nodata, uuid.uuid4().hex
        self.shape, declared = stored.description.shape, stored.description.nodata
        self._nodata = [] if np.isnan(declared).all() or stored.fill_groups else [declared]
        self.detectors_are_rows = stored.detectors_are_rows
        self._flags: Flags | None = None
        self._flags_lock = threading.Lock()
        if nodata is not None:
            self._nodata.append(np.array(nodata, float))
            self.description = replace(self.description, nodata=np.where(np.isnan(declared), nodata, declared))

    @contextmanager
    def _naming(self) -> Iterator[None]:
        try:
            yield
        except SeveralCubes as error:
            raise SeveralCubes(
                self.named(error.why), [*map(self.named, error.names)], self.named(error.remark)
            ) from None
        except DenoiseError as error:
            error.args = (self.named(str(error)),)
            raise

    @property
    def flags(self) -> Flags | None:
        """Read only when asked for, since that takes a pass over them."""
        with self._flags_lock:
            self._flags = self._flags or read_flags(self.stored, self.named)
            return self._flags

    @property
    def stamp(self) -> object:
        """Stands for the cube's values, so that a fit is reused only while they stay the same."""
        return self.name, self.shape, self._nodata, stamp_of(self.files)

    def bands(self, excluded: str = "") -> Bands:
        spectrum = self.description.spectrum
        bad, widths = None if spectrum.good is None else ~spectrum.good, spectrum.widths_in_nanometres
        calibration = np.nan if widths is None else widths, self.description.scales, self.description.offsets
        return Bands(spectrum.nanometres, bad, excluded, self.description.alpha, *calibration, spectrum.spectrometers)

    def read(self, window: Window) -> Array:
        place = f"rows {window.row + 1} to {window.bottom}, columns {window.column + 1} to {window.right}"
        failure = f"Cannot read {self.name} at {place}. The file may be damaged"
        with reporting(failure, strict=True, **self.stored.options):
            stored = self.stored.read(window)
            data = with_gaps(stored, self._nodata)
            for bands, read_mask in self.stored.masks:
                np.copyto(data[bands], np.nan, where=read_mask(window))
        for group in self.stored.fill_groups:
            own = stored if len(group) == len(stored) else stored[group]
            rows, columns = np.nonzero((own == stored.dtype.type(self.description.nodata[0])).all(0))
            data[group[:, None], rows, columns] = np.nan
        if (alpha := self.description.alpha) is not None and alpha.any():
            np.copyto(data, np.nan, where=(stored[alpha] == 0).any(0) & ~alpha[:, None, None])
        return data

    def in_reading_order(self, windows: list[Window]) -> list[Window]:
        """Finish each compressed chunk before the next, so that it is decoded once."""
        return sorted(windows, key=lambda window: (window.row // self.stored.chunk_rows, window.column, window.row))

    def close(self) -> None:
        with reporting(f"Cannot close {self.name}"):
            self._resources.close()

    def __enter__(self) -> Source:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen, (self.name, self.extra_nodata, self._token, VERSION)


def files_of(name: str) -> list[str]:
    if archive := archive_of(name):
        return [name, archive]
    with Source(name) as source:
        return source.files


@lru_cache(maxsize=3)
def _reopen(name: str, nodata: float | None, _token: str, version: str) -> Source:
    """On a worker. The token keeps a later run from reusing what an earlier one read."""
    if version != VERSION:
        raise DenoiseError(f"A worker has version {VERSION} of hsi_denoise and this machine has {version}.")
    return Source(name, nodata)
