"""Optional packages: imported late, and named with their install command when missing or broken."""

from __future__ import annotations

import importlib
import shlex
import sys
from pathlib import Path
from types import ModuleType

import numpy as np

from .errors import DenoiseError

_PIP_NAMES = {
    "pywt": "PyWavelets",
    "bm3d": "PyWavelets",
    "bm4d": "PyWavelets",
    "matplotlib": "matplotlib",
    "distributed": "dask distributed",
}
# These two ask for a newer SciPy than they need, and are built for no particular NumPy.
_WITHOUT_DEPENDENCIES = ("bm3d", "bm4d")
# Matplotlib loads its compiled parts only with these.
_PARTS = {"matplotlib": ["matplotlib.figure", "matplotlib.backends.backend_agg"]}


def require(module: str) -> ModuleType:
    try:
        package = importlib.import_module(module)
        for part in _PARTS.get(module, []):
            importlib.import_module(part)
        return package
    except (Exception, SystemExit) as error:  # One that was built for another NumPy or processor may raise anything.
        is_absent = isinstance(error, ModuleNotFoundError) and "." not in (error.name or "")
        raise DenoiseError(
            f"The optional Python package {module} is needed, and did not load ({type(error).__name__}: {error}). "
            f"Install it{'' if is_absent else ' again'}, then restart QGIS. {install_command(module, not is_absent)}"
        ) from error


def why_missing(module: str) -> str | None:
    """None if the package loads."""
    try:
        require(module)
    except DenoiseError as error:
        return f"{type(error.__cause__).__name__}: {error.__cause__}"
    return None


def install_command(module: str, again: bool = False) -> str:
    """With NumPy pinned: a second one breaks GDAL's bindings, and the newest packages refuse an old one."""
    installs = [f'{"--upgrade " * again}{_PIP_NAMES[module]} "numpy=={np.__version__}"']
    if module in _WITHOUT_DEPENDENCIES:
        installs.append(f"{'--force-reinstall ' * again}--no-deps {' '.join(_WITHOUT_DEPENDENCIES)}")
    if sys.platform == "win32":
        return "In the OSGeo4W Shell, run: " + " && ".join(f"python -m pip install {one}" for one in installs)
    # Inside QGIS, sys.executable can be QGIS itself.
    beside = [Path(sys.prefix, "bin", "python3"), Path(sys.executable).with_name("python")]
    python = shlex.quote(next((str(path) for path in beside if path.exists()), "python3"))
    managed = Path(sys.prefix, "lib", "python{}.{}".format(*sys.version_info), "EXTERNALLY-MANAGED").exists()
    flags = " --user --break-system-packages" * managed
    return "In a terminal, run: " + " && ".join(f"{python} -m pip install {one}{flags}" for one in installs)
