"""Imports point one way: each folder imports only those listed after it."""

import ast

import pytest

from scratch_profile import ROOT

FOLDERS = [
    ".",
    "ui",
    *("processing_provider" + part for part in ("", "/catalogue", "/report", "/showing", "/framework")),
    *("raster" + part for part in ("", "/surveys", "/mnf", "/running", "/writing", "/geometry", "/libraries")),
    *("raster" + part for part in ("/reading", "/formats", "/opening", "/metadata", "/access")),
    *("algorithms" + part for part in ("", "/assess", "/assess/verdict", "/methods", "/estimates", "/signal")),
    "algorithms/radiometry",
    *("algorithms" + part for part in ("/spectra", "/noise", "/stripes", "/filters", "/core", "/screen", "/linalg")),
]
FORBIDDEN = {"algorithms": ("qgis", "osgeo"), "raster": ("qgis",), "processing_provider": ("qgis.gui", "qgis.utils")}


def imports(file):
    """The folders of the project that a module imports, and the outside modules."""
    folders, outside = set(), set()
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            outside.update(name.name for name in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            outside.update(f"{node.module}.{name.name}" for name in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = file.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for name in node.names:
                folder = next(path for path in (module / name.name, module, module.parent) if path.is_dir())
                folders.add(folder.relative_to(ROOT).as_posix())
    return folders, outside


def test_every_folder_has_its_place():
    found = {
        file.parent.relative_to(ROOT).as_posix() for top in ("ui", *FORBIDDEN) for file in (ROOT / top).rglob("*.py")
    }
    assert found == set(FOLDERS[1:])


@pytest.mark.parametrize("folder", FOLDERS)
def test_imports_point_down(folder):
    allowed, forbidden = set(FOLDERS[FOLDERS.index(folder) :]), FORBIDDEN.get(folder.partition("/")[0], ())
    if folder.startswith("raster"):
        allowed.remove("algorithms/methods")
    for file in (ROOT / folder).glob("*.py"):
        folders, outside = imports(file)
        assert folders <= allowed, file
        assert not [module for module in outside if module.startswith((*forbidden, "hsi_denoise"))], file
