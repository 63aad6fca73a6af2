"""The manual stays in step with the code."""

import configparser
import os
import re
import subprocess
import sys

import numpy as np

from scratch_profile import ROOT, ScratchProfile
from support.rasters import write_tiff
from support.reference import parameter_reference
from support.scenes import made_up_scene, with_noise


def test_the_parameter_reference_is_current(qgis):
    page = ROOT / "docs/parameters.md"
    if os.environ.get("UPDATE_DOCS"):
        page.write_text(parameter_reference(), "utf-8")
    assert page.read_text("utf-8") == parameter_reference(), "run: UPDATE_DOCS=1 scripts/test -k parameter_reference"


def test_links_lead_somewhere():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    links = [page.parent / link for page in pages for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))]
    assert {link.resolve() for link in links} >= set(ROOT.glob("docs/*"))
    assert [link for link in links if not link.exists()] == []


def test_the_scripting_examples_run(tmp_path):
    """All but the cluster's, whose commands stay running."""
    profile = ScratchProfile(tmp_path / "profile", link_checkout=False)
    (profile.plugins / "hsi_denoise").symlink_to(ROOT)
    for name, columns in ("cube.tif", 40), ("line.tif", 20):
        write_tiff(tmp_path / name, with_noise(made_up_scene())[..., :columns], wavelengths=1300 + 10 * np.arange(32))
    text = (ROOT / "docs/scripting.md").read_text("utf-8").partition("## A Dask cluster")[0]
    text += (ROOT / "docs/mnf.md").read_text("utf-8")
    blocks = {
        language: "".join(re.findall(f"```{language}\n(.*?)```", text, re.DOTALL)) for language in ("sh", "python")
    }
    commands = re.sub(r"(?m)^pip .*", "", blocks["sh"]).replace("qgis_process", profile.command("denoise")[0])
    subprocess.run(["sh", "-ec", commands], cwd=tmp_path, env=profile.environment, check=True, capture_output=True)
    subprocess.run([sys.executable, "-c", blocks["python"]], cwd=tmp_path, check=True, capture_output=True)
    assert {path.stem for path in tmp_path.iterdir()} >= {
        "signal",
        "noise",
        "report",
        "mnf",
        "bands",
        "api_signal",
        "rebuilt",
    }


def test_the_changelogs_start_with_this_release():
    metadata = configparser.ConfigParser(interpolation=None)
    metadata.read(ROOT / "metadata.txt", encoding="utf-8")
    release = metadata["general"]["version"].rpartition(".")[0]
    assert metadata["general"]["changelog"].startswith(f"{release}: ")
    assert re.findall(r"(?m)^## (.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"))[0] == release
