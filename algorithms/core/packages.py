"""Optional packages: imported late, and named with their install command when missing."""

from __future__ import annotations

import importlib
import sys
from pathlib import Path
from types import ModuleType

from .errors import DenoiseError

# No dependencies where they would pull in a second NumPy, which breaks QGIS's GDAL bindings.
_PIP_ARGUMENTS = {
    "pywt": "--no-deps PyWavelets",
    "bm3d": "--no-deps bm3d bm4d PyWavelets",
    "bm4d": "--no-deps bm3d bm4d PyWavelets",
    "matplotlib": "matplotlib",
    "distributed": "dask distributed",
}


def require(module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:  # bm3d raises OSError where it has no binary.
        raise DenoiseError(
            f"This needs the optional Python package {module}, which did not load ({error}). "
            f"Install it, then restart QGIS. {install_command(module)}"
        ) from error


def is_installed(module: str) -> bool:
    try:
        require(module)
    except DenoiseError:
        return False
    return True


def install_command(module: str) -> str:
    arguments = f"-m pip install {_PIP_ARGUMENTS[module]}"
    if sys.platform == "win32":
        return f"In the OSGeo4W Shell, run: python {arguments}"
    # Inside QGIS, sys.executable can be QGIS itself.
    beside = [Path(sys.prefix, "bin", "python3"), Path(sys.executable).with_name("python")]
    python = next((str(path) for path in beside if path.exists()), "python3")
    managed = Path(sys.prefix, "lib", "python{}.{}".format(*sys.version_info), "EXTERNALLY-MANAGED").exists()
    return f"In a terminal, run: {python} {arguments}" + " --user --break-system-packages" * managed
