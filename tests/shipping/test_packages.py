"""The two ZIPs, a clone and the wheel, each installed outside the checkout and run on a real file."""

import configparser
import os
import re
import shutil
import subprocess
import sys
import zipfile
from contextlib import closing
from pathlib import PurePosixPath

import pytest

from desktop import Desktop
from hsi_denoise.raster.metadata.version import VERSION
from scratch_profile import ROOT, ScratchProfile
from support.rasters import read
from support.scenes import real_file, rms


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    with zipfile.ZipFile(
        call(sys.executable, ROOT / "scripts/package", tmp_path_factory.mktemp("dist")).strip()
    ) as file:
        yield file


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree as it stands, committed to a repository of its own."""
    folder = tmp_path_factory.mktemp("repository") / "source"
    shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(".git", "dist", "build", "__pycache__"))
    for arguments in ["init"], ["add", "."], ["commit", "-m", "Snapshot"]:
        call("git", "-c", "user.name=Tests", "-c", "user.email=tests@example.org", *arguments, cwd=folder)
    return folder


def assert_denoised(path):
    assert 0.002 < rms(read(path) - read(real_file("files/pavia_noisy.tif"))) < 0.02


def test_the_zip_meets_the_plugin_repositorys_rules(archive):
    assert archive.filename.endswith(f"hsi_denoise-{VERSION}.zip")
    assert os.path.getsize(archive.filename) < 25e6
    names = [PurePosixPath(name) for name in archive.namelist()]
    assert {name.parts[0] for name in names} == {"hsi_denoise"}
    assert {name.suffix for name in names} == {"", ".py", ".txt", ".md", ".svg", ".png", ".model3", ".npz"}
    priors = [entry for entry in archive.infolist() if "/spectra/priors/" in entry.filename]
    assert len(priors) == 2
    assert sum(entry.file_size for entry in priors) < 400_000
    assert not {"tests", "benchmarks", "scripts", "__pycache__"} & {part for name in names for part in name.parts}
    metadata = configparser.ConfigParser(interpolation=None)
    metadata.read_string(archive.read("hsi_denoise/metadata.txt").decode())
    needed = "name description about version qgisMinimumVersion author email repository tracker homepage"
    assert all(metadata["general"][key] for key in needed.split())
    assert {"hsi_denoise/LICENSE", f"hsi_denoise/{metadata['general']['icon']}"} <= set(archive.namelist())


def test_bandit_finds_nothing_in_the_zip(archive, tmp_path):
    archive.extractall(tmp_path)
    output = call(sys.executable, "-m", "bandit", "--ignore-nosec", "-r", tmp_path)
    assert int(re.search(r"Total lines of code: (\d+)", output)[1]) > 3000


@pytest.mark.parametrize("origin", ["zip", "clone"])
@pytest.mark.sweep
def test_the_plugin_runs_in_a_new_profile(archive, repository, tmp_path, origin):
    profile = ScratchProfile(tmp_path / "profile", link_checkout=False)
    profile.environment["PYTHONPATH"] = ""
    if origin == "zip":
        archive.extractall(profile.plugins)
    else:
        call("git", "clone", repository, profile.plugins / "hsi_denoise")
    profile.enable()
    profile.run(
        "denoise", INPUT=real_file("files/pavia_noisy.tif"), OUTPUT=tmp_path / "s.tif", REPORT=tmp_path / "r.html"
    )
    assert_denoised(tmp_path / "s.tif")


def test_the_source_zip_installs_through_the_plugin_manager(repository, tmp_path):
    """A code host names the top folder after the repository and the branch."""
    call("git", "archive", "--prefix=hsi-denoise-main/", "-o", tmp_path / "main.zip", "HEAD", cwd=repository)
    files = {"source": real_file("files/pavia_noisy.tif"), "output": tmp_path / "s.tif"}
    with closing(Desktop(link_checkout=False)) as desktop:
        desktop.run(ROOT / "tests/ui/installing.py", "install_and_denoise", archive=tmp_path / "main.zip", **files)
    assert_denoised(tmp_path / "s.tif")


@pytest.mark.parametrize("origin", ["wheel", "git"])
@pytest.mark.sweep
def test_the_python_api_runs_without_qgis(archive, repository, tmp_path, origin):
    environment, requirement = {**os.environ, "PYTHONPATH": ""}, f"git+file://{repository}"
    if origin == "wheel":
        call(sys.executable, "-m", "build", "--no-isolation", "-o", tmp_path, repository, env=environment)
        requirement = tmp_path / f"hsi_denoise-{VERSION}-py3-none-any.whl"
        with zipfile.ZipFile(requirement) as wheel:
            code = [{name for name in file.namelist() if name.endswith(".py")} for file in (wheel, archive)]
            extras = re.findall(
                "Provides-Extra: (.*)", wheel.read(f"hsi_denoise-{VERSION}.dist-info/METADATA").decode()
            )
        assert code[0] == code[1]
        assert extras == ["wavelets", "bm3d", "dask"]
    install = ["install", "--no-deps", "--no-index", "--no-build-isolation", "--target", tmp_path / "site", requirement]
    call(sys.executable, "-m", "pip", *install, env=environment)
    script = "import sys, hsi_denoise as h; h.denoise_file(*sys.argv[1:]); print(h.__file__, 'qgis' in sys.modules)"
    files = real_file("files/pavia_noisy.tif"), tmp_path / "s.tif"
    output = call(sys.executable, "-c", script, *files, cwd=tmp_path / "site", env=environment)
    assert output.split() == [str(tmp_path / "site/hsi_denoise/__init__.py"), "False"]
    assert_denoised(tmp_path / "s.tif")
