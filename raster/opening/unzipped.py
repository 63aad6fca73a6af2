"""An image that is compressed in a ZIP, unpacked once when its first pixel is read, and so held to its checksum."""

from __future__ import annotations

import os
import tempfile
import threading
from contextlib import ExitStack

import numpy as np
from osgeo import gdal

from ..access.files import link, scratch_folder
from ..access.gdal_calls import text
from ..access.readers import DatasetReader
from .integrity import Member


class UnzippedReader(DatasetReader):
    def __init__(self, member: Member, packed: gdal.Dataset, dtype: np.dtype) -> None:
        super().__init__("", packed, dtype)
        self._idle.clear()
        self._member, self._files = member, [text(file) for file in packed.GetFileList()]
        self._lock, self._resources = threading.Lock(), ExitStack()

    def _open(self) -> gdal.Dataset:
        with self._lock:
            self._name = self._name or self._unpack()
        return super()._open()

    def _unpack(self) -> str:
        """The copy has a name of our own, and is seen with the image's header and mask beside it."""
        with ExitStack() as stack:
            copy = os.path.join(stack.enter_context(tempfile.TemporaryDirectory(prefix="hsi_denoise_")), "image")
            with open(copy, "wb") as file:
                self._member.unpack(file.write)
            folder, targets = stack.enter_context(scratch_folder()), [copy, *self._files[1:]]
            names = [link(f"{folder}/{os.path.basename(name)}", target) for name, target in zip(self._files, targets)]
            self._resources.push(stack.pop_all())
        return names[0]

    def close(self) -> None:
        super().close()
        self._resources.close()
