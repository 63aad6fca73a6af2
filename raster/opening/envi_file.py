"""Open an ENVI file from either of its two names, whatever form its header was saved in."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass

import numpy as np
from osgeo import gdal

from ...algorithms.core.cube import Array, check_shape
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.windows import Window
from ..access.files import link, read_start, siblings
from ..access.gdal_calls import file_size
from ..access.text import decode
from ..metadata.envi_header import number_list, parse_header, render_header, split_list
from .container import HDF4, HDF5, NETCDF, ZARR, container_kind

_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 6: "c8", 9: "c16", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
# Files that may share a header's name without being its data.
_NOT_DATA = {".hdr", ".xml", ".aux", ".ovr", ".msk", ".sta", ".enp", ".qml", ".qmd", ".qgz", ".qgs", ".prj", ".tfw"}
_NOT_DATA |= {".txt", ".csv", ".html", ".json", ".log", ".pdf", ".png", ".jpg", ".jpeg", ".zip", ".parts"}
_SELF_DESCRIBING = {".tif", ".tiff", ".geotiff", ".vrt", ".h5", ".he5", ".nc", ".jp2"}
_RAW = {"", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", ".cube", ".sli"}
_ARRAYS = b"\x93NUMPY", b"MATLAB "
_OTHER_DRIVERS = ("GTiff", "VRT", "HFA", "NITF", "JP2OpenJPEG", "PCIDSK", "GPKG", "PNG", "JPEG")
_CONTAINER_DRIVERS = {HDF4: [HDF4, "HDF4Image"], HDF5: [NETCDF, HDF5, "HDF5Image"], NETCDF: [NETCDF], ZARR: [ZARR]}
_FRAME_OFFSETS = "major frame offsets", "minor frame offsets"
_LARGEST_HEADER = 16_000_000


def _extension(path: str) -> str:
    return os.path.splitext(path)[1].lower()


def _headers_near(data: str) -> list[str]:
    """`x.img.hdr`, and then `x.hdr`. Other formats use the extension too, so look inside."""
    found = []
    for stem in dict.fromkeys([data, os.path.splitext(data)[0]]) if file_size(data) is not None else ():
        for header in (stem + extension for extension in (".hdr", ".HDR", ".Hdr")):
            if file_size(header) and decode(read_start(header, 256)).lstrip("\ufeff \t\r\n")[:4].upper() == "ENVI":
                found.append(header)
                break
    return found


def is_raw(data: str) -> bool:
    """Whether nothing in the file says how to read it."""
    return not (read_start(data, 8).startswith(_ARRAYS) or own_driver(data))


def _has_the_size(data: str, header: str) -> bool:
    try:
        return file_size(data) == EnviFile.read(data, header).needed_bytes
    except DenoiseError:
        return False


def files_of_header(header: str) -> list[str]:
    """The one rule for whose header this is. Of the files that share its name and have no nearer header, it is:

    - that of the raw ones, and among those, of the ones with the size that it states, if there are any;
    - or else that of a TIFF, HDF or similar file, which takes only its wavelengths and the like from it.

    A file of another size is taken for a damaged raw one, unless it has an unknown ending and such a file is there.
    """
    stem = os.path.basename(header)[:-4]
    sharing = [
        path
        for path in siblings(header)
        if stem in (name := os.path.basename(path), os.path.splitext(name)[0])
        and _extension(path) not in _NOT_DATA
        and file_size(path) is not None
        and all(os.path.basename(nearest)[:-4] == stem for nearest in _headers_near(path)[:1])
    ]
    raw = [path for path in sharing if is_raw(path)]
    return (
        [path for path in raw if _has_the_size(path, header)]
        or [path for path in raw if _extension(path) in _RAW]
        or [path for path in sharing if own_driver(path)]
        or [path for path in raw if _extension(path) not in _SELF_DESCRIBING]  # Those are damaged, rather than raw.
    )


def find_header(data: str) -> str | None:
    """The ENVI header that belongs to a file."""
    for header in _headers_near(data)[:1]:
        if is_raw(data) and _has_the_size(data, header):  # The usual case needs no list of the folder.
            return header
        if os.path.basename(data).lower() in (os.path.basename(path).lower() for path in files_of_header(header)):
            return header
    return None


def find_data_file(header: str) -> str:
    if file_size(header) is None:
        raise DenoiseError(f"The header {header} does not exist.")
    if len(candidates := files_of_header(header)) != 1:
        found = f"could be any of {', '.join(candidates)}" if candidates else "is not beside it"
        raise DenoiseError(f"The data file of the header {header} {found}. Choose the data file itself.")
    return candidates[0]


def own_driver(data: str) -> list[str]:
    """The drivers for a file that describes itself, whatever header lies beside it. None for a raw file."""
    if kind := container_kind(data):
        return _CONTAINER_DRIVERS[kind]
    known = [name for name in _OTHER_DRIVERS if gdal.GetDriverByName(name)]
    driver = gdal.IdentifyDriverEx(data, gdal.OF_RASTER, known) if file_size(data) else None
    return [] if driver is None else [driver.ShortName]


def drivers_for(data: str) -> list[str]:
    """Left to choose, GDAL would read a file as raw bytes by any header of its name. None leaves it the choice."""
    if (own := own_driver(data)) or not _headers_near(data):
        return own
    every = (gdal.GetDriver(index).ShortName for index in range(gdal.GetDriverCount()))
    return ["ENVI"] if find_header(data) else [name for name in every if name != "ENVI"]


@dataclass(frozen=True)
class EnviFile:
    data: str
    header: str
    fields: dict[str, str]
    is_plain: bool
    """Whether GDAL reads the header as it stands."""

    @classmethod
    def read(cls, data: str, header: str) -> EnviFile:
        raw = read_start(header, _LARGEST_HEADER)
        try:
            fields = parse_header(decode(raw))
        except DenoiseError as error:
            raise DenoiseError(f"Cannot read {header}. {error} Correct it in a text editor.") from None
        lines = raw.replace(b"\r\n", b"\n").split(b"\n")
        keys = {line.partition(b"=")[0].rstrip(b" ") for line in lines}
        is_plain = raw.startswith(b"ENVI") and raw.isascii() and b"\t" not in raw and max(map(len, lines)) < 9000
        is_plain = is_plain and keys >= {name.encode() for name in fields} and len(_headers_near(data)) < 2
        unpadded = [name for name in _FRAME_OFFSETS if set(split_list(fields.get(name, "1"))) <= {"0"}]
        return cls(data, header, {name: fields[name] for name in fields if name not in unpadded}, is_plain)

    def _integer(self, name: str, default: str = "") -> int:
        value = self.fields.get(name, default)
        if not (value.isascii() and value.isdigit() and len(value) < 19):
            raise DenoiseError(f"The header {self.header} needs a whole number for {name!r}, and has {value!r}.")
        return int(value)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self._integer("bands"), self._integer("lines"), self._integer("samples")

    def fits(self, shapes: list[tuple[int, int, int]]) -> bool:
        """Whether the sizes that it states, if any, are those of one of these."""
        stated = [(axis, name) for axis, name in enumerate(("bands", "lines", "samples")) if name in self.fields]
        return any(all(shape[axis] == self._integer(name) for axis, name in stated) for shape in shapes)

    @property
    def dtype(self) -> np.dtype:
        if (code := self._integer("data type")) not in _TYPES:
            raise DenoiseError(f"The header {self.header} has the data type {code}, which ENVI does not define.")
        return np.dtype((">" if self._integer("byte order", "0") else "<") + _TYPES[code])

    @property
    def interleave(self) -> str:
        if (interleave := self.fields.get("interleave", "bsq").lower()) not in ("bsq", "bil", "bip"):
            raise DenoiseError(f"The header {self.header} has the interleave {interleave!r}: use bsq, bil or bip.")
        return interleave

    @property
    def _frame_offsets(self) -> list[int]:
        """The bytes before and after each line."""
        return [int(size) for size in number_list(_FRAME_OFFSETS[0], self.fields.get(_FRAME_OFFSETS[0], "0 0"), 2)]

    @property
    def needed_bytes(self) -> int:
        (bands, rows, columns), (before, after) = self.shape, self._frame_offsets
        line = before + bands * columns * self.dtype.itemsize + after
        return int(self._integer("header offset", "0") + rows * line - after)

    @property
    def is_compressed(self) -> bool:
        return self.fields.get("file compression", "0") != "0"

    @property
    def is_contiguous(self) -> bool:
        return not self.is_compressed and "major frame offsets" not in self.fields

    def check(self, notes: list[str]) -> None:
        """GDAL would read the missing end of a short file as zeros, and ignore the rest of a long one."""
        size, (bands, rows, columns) = file_size(self.data) or 0, self.shape
        if self.is_compressed:  # It is checked once it is unpacked.
            size = self.needed_bytes
        for name in _FRAME_OFFSETS if self.interleave == "bsq" else _FRAME_OFFSETS[1:]:
            if name in self.fields:
                raise DenoiseError(
                    f"The header {self.header} has {name!r}, and GDAL would take those bytes for pixels in a "
                    f"{self.interleave.upper()} file. Save the cube without them, in ENVI or the camera's software."
                )
        if size < self.needed_bytes:
            raise DenoiseError(
                f"{self.data} is shorter than its header says: it has {size} bytes, and {rows} rows, {columns} columns "
                f"and {bands} bands need {self.needed_bytes}. Copy or download it again, or correct the header."
            )
        check_shape(bands, rows, columns)
        if size > self.needed_bytes + self._frame_offsets[1]:
            notes.append(
                f"Warning: {self.data} is longer than its header says: it has {size} bytes, and {rows} rows, {columns} "
                f"columns and {bands} bands need {self.needed_bytes}. The header's {self._suspect(size)} may be wrong, "
                "and the values are then garbage. Look at the input before you use the result."
            )

    def _suspect(self, size: int) -> str:
        """The field that would explain a larger file."""
        surplus, values = size - self.needed_bytes, math.prod(self.shape) * self.dtype.itemsize
        if surplus in (values, 3 * values, 7 * values):
            return '"data type"'
        axes = zip(("bands", "lines", "samples"), self.shape)
        whole = [f'"{name}"' for name, length in axes if values and surplus % (values // length) == 0]
        return " or ".join(whole) or '"header offset"'

    def plain_copy(self, stem: str, auxiliary: str | None = None) -> str:
        """A name that GDAL opens: the same data with a plain header, in a scratch folder."""
        gdal.FileFromMemBuffer(stem + ".txt", render_header({**self.fields, "interleave": self.interleave}).encode())
        link(stem + ".hdr", stem + ".txt")
        if auxiliary and file_size(auxiliary):
            link(stem + ".img.aux.xml", auxiliary)
        return link(stem + ".img", self.data)

    def read_window(self, window: Window) -> Array:
        """With one read for each band of BSQ, or for each line. GDAL would make one for each line of each band."""
        (bands, rows, columns), lines = self.shape, np.arange(window.rows, dtype=np.int64) + window.row
        planes, across = np.arange(bands, dtype=np.int64) * rows, window.slices[1]
        # The samples at which reads start, the shape of one, what is wanted of it, and the axes of the result.
        starts, shape, wanted, axes = {
            "bsq": ((planes + window.row) * columns, (window.rows, columns), across, (0, 1, 2)),
            "bil": (lines * columns * bands, (bands, columns), across, (1, 0, 2)),
            "bip": ((lines * columns + window.column) * bands, (window.columns, bands), slice(None), (2, 0, 1)),
        }[self.interleave]
        piece, offset = np.empty(shape, self.dtype), self._integer("header offset", "0")
        stored = np.empty((len(starts), *piece[:, wanted].shape), piece.dtype.newbyteorder("="))
        with open(self.data, "rb", buffering=0) as file:
            for start, part in zip(starts, stored):
                file.seek(offset + int(start) * piece.itemsize)
                if file.readinto(piece.data) != piece.nbytes:
                    raise RuntimeError("it has become shorter since it was opened")
                part[...] = piece[:, wanted]
        return stored.transpose(axes)
