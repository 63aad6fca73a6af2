"""The scripts, models and outputs of earlier releases still work. earlier_versions/make.py stored them."""

import csv
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from qgis.core import QgsProcessingModelAlgorithm

from hsi_denoise.ui.result_files import ResultFiles
from support.host import Recorder
from support.rasters import band_metadata, gaps_of, open_dataset, read, write_tiff
from support.scenes import made_up_scene, rms, with_noise

RELEASES = ["1.0.0", "1.1.0", "1.2.0", "1.3.0"]
every_release = pytest.mark.parametrize("release", RELEASES, indirect=True)
since_1_1, since_1_2, since_1_3 = (pytest.mark.parametrize("release", RELEASES[n:], indirect=True) for n in (1, 2, 3))
ROW, COLUMN, X, Y = 13, 6, 500195, 5799595
"""One pixel of the stored cube."""
OLD_MNF = {"COMPONENTS": 3, "NOISE_ESTIMATE": 0}
"""The stored runs, with the upgrade step that CHANGELOG.md gives for 1.4."""


@pytest.fixture
def release(request, tmp_path, monkeypatch):
    """The release's files are in the working folder, which is not where they were written."""
    shutil.unpack_archive(Path(__file__).with_name("earlier_versions") / f"{request.param}.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    return request.param


def values(path):
    return np.where(gaps_of(path), np.nan, read(path))


def columns(path):
    return {name: cells for name, *cells in zip(*csv.reader(Path(path).read_text("utf-8-sig").splitlines()))}


@every_release
def test_its_models_run(qgis, release, tmp_path):
    import processing

    cube, paths = tmp_path / "cube.tif", sorted(tmp_path.glob("*.model3"))
    assert len(paths) >= 2
    for path in paths:
        model = QgsProcessingModelAlgorithm()
        assert model.fromFile(str(path))
        assert model.validate() == (True, [])
        outputs = {
            output.name(): str(tmp_path / f"{path.stem}_{output.description()}.{output.defaultFileExtension()}")
            for output in model.destinationParameterDefinitions()
        }
        processing.run(model, {"INPUT": str(cube), "FIT_ON": str(cube), **outputs}, feedback=Recorder())
        assert all(Path(file).exists() for file in outputs.values())
        assert 50 < rms(values(tmp_path / f"{path.stem}_Signal.tif") - values(cube)) < 400  # The noise's sigma is 200.


@every_release
def test_the_scripts_of_its_manual_run(qgis, release):
    """The commands run in this process, with their values as text. test_docs.py starts qgis_process itself."""
    for name, width in ("cube.tif", 40), ("line.tif", 20):
        write_tiff(name, with_noise(made_up_scene())[..., :width], wavelengths=1300 + 10 * np.arange(32))
    text = Path("scripting.md").read_text("utf-8").partition("## A Dask cluster")[0]
    commands = re.findall(r"(?m)^qgis_process .*run hsidenoise:(\w+) -- (.*)", text)
    assert len(commands) >= 3
    for algorithm, arguments in commands:
        parameters = dict(argument.split("=") for argument in shlex.split(arguments))
        Path(parameters["OUTPUT"]).unlink(missing_ok=True)
        qgis.run(algorithm, **parameters)
        assert Path(parameters["OUTPUT"]).exists()
    exec(re.search("```python\n(.*?)```", text, re.DOTALL)[1], script := {})
    assert script["result"].signal.shape == script["cube"].shape
    np.testing.assert_allclose(read("api_signal.tif") + read("api_noise.tif"), read("cube.tif"), atol=1e-6)


@every_release
def test_its_rasters_are_inputs_with_their_gaps_place_and_wavelengths(qgis, release, tmp_path):
    rasters = [path for path in tmp_path.iterdir() if path.suffix in (".tif", ".img", ".vrt")]
    assert len(rasters) >= 5
    (folder := tmp_path / "today").mkdir()
    for path in rasters:
        qgis.denoise("pca", path, folder, COMPONENTS=2)
        np.testing.assert_allclose(values(folder / "s.tif") + values(folder / "n.tif"), values(path), atol=0.01)
        assert open_dataset(folder / "s.tif").GetGeoTransform() == open_dataset(path).GetGeoTransform()
        assert band_metadata(folder / "s.tif", 2).get("wavelength") == band_metadata(path, 2).get("wavelength")
        assert open_dataset(folder / "s.tif").GetMetadataItem("HSI_DENOISE_ALGORITHM") == "pca"


@every_release
@pytest.mark.parametrize(("signal", "noise"), [("signal.tif", "noise.img"), ("mnf.vrt", "mnf_noise.vrt")])
def test_its_results_are_judged_compared_and_inspected(qgis, release, tmp_path, signal, noise):
    names = {"input": "cube.tif", "signal": signal, "noise": noise}
    if signal == "signal.tif" and release != "1.0.0":
        names["uncertainty"] = "uncertainty.tif"
    names = {role: str(tmp_path / name) for role, name in names.items()}
    assert 0.4 < qgis.run("judge", INPUT=names["input"], SIGNAL=names["signal"], REPORT=None)["NOISE_REMOVED"] < 1.5
    scores = qgis.run("compare", INPUT=names["signal"], REFERENCE=names["input"], OUTPUT=None)
    assert scores["RMSE"] == pytest.approx(rms(values(noise)), rel=1e-4)
    for chosen in names.values():
        files = ResultFiles.around(chosen, list(names.values()))
        assert files.names == names
        spectra = files.pixel(X, Y).spectra
        for role, name in names.items():
            np.testing.assert_allclose(spectra[role], read(name)[:, ROW, COLUMN])


@since_1_1
@pytest.mark.parametrize("chosen", ["cube.tif", "part.img", "part_noise.tif"])
def test_its_preview_without_bad_bands_lines_up_with_the_input(release, tmp_path, chosen):
    spectra = ResultFiles.around(str(tmp_path / chosen), [str(tmp_path / "part.img")]).pixel(X, Y).spectra
    np.testing.assert_array_equal(spectra["input"], np.delete(read("cube.tif")[:, ROW, COLUMN], [1, 11]))
    np.testing.assert_array_equal(spectra["signal"], read("part.img")[:, ROW - 8, COLUMN - 4])
    np.testing.assert_array_equal(spectra["noise"], read("part_noise.tif")[:, ROW - 8, COLUMN - 4])


@every_release
def test_the_same_mnf_run_replaces_its_outputs_with_the_same_values(qgis, release, tmp_path):
    files = {"OUTPUT": "mnf.vrt", "NOISE": "mnf_noise.vrt", "COMPONENT_IMAGES": "components.tif"}
    before = {name: values(name) for name in files.values() if Path(name).exists()}
    paths = {key: tmp_path / name for key, name in files.items()}
    qgis.run("mnf", INPUT=tmp_path / "cube.tif", **OLD_MNF, **paths)
    for name, old in before.items():
        np.testing.assert_allclose(values(name), old, atol=1e-4 * np.nanmax(np.abs(old)))
    assert len(list(Path("mnf.vrt.parts").iterdir())) == 1  # It had two.


@every_release
def test_the_noise_table_keeps_its_columns(qgis, release, tmp_path):
    qgis.run("estimatenoise", INPUT=tmp_path / "cube.tif", OUTPUT=tmp_path / "today.csv", REPORT=None)
    old, new = columns("bands.csv"), columns("today.csv")
    assert list(new)[: len(old)] == list(old)
    assert all(new[name] == old[name] for name in ("band", "name", "wavelength_nm", "usable"))
    assert np.median(np.double(new["sigma"]) / np.double(old["sigma"])) == pytest.approx(1, abs=0.25)


@since_1_1
def test_the_eigenvalue_table_keeps_its_columns_and_values(qgis, release, tmp_path):
    qgis.denoise("mnf", tmp_path / "cube.tif", tmp_path, **OLD_MNF, EIGENVALUES=tmp_path / "today.csv")
    old, new = columns("eigenvalues.csv"), columns("today.csv")
    assert list(new)[: len(old)] == list(old)
    for name, cells in old.items():
        np.testing.assert_allclose(np.double(new[name]), np.double(cells), rtol=1e-4)


@since_1_2
def test_its_transform_and_companions_give_the_cube_back(qgis, release, tmp_path):
    files = {"INPUT": "later/components.tif", "TRANSFORM": "later/transform.csv", "OUTPUT": "back.tif"}
    qgis.run("inversemnf", log := Recorder(), **{key: tmp_path / file for key, file in files.items()})
    np.testing.assert_allclose(values("back.tif"), values("cube.tif"), atol=0.5)
    assert "Warning" not in log.textLog()


@since_1_2
@pytest.mark.parametrize("chosen", ["later/signal.tif", "later/opened.tif"])
def test_the_inspector_finds_its_input_in_another_folder(release, tmp_path, chosen):
    files = ResultFiles.around(str(tmp_path / chosen), [str(tmp_path / "later/noise.tif")])
    assert files.names["input"] == str(tmp_path / "cube.tif")
    np.testing.assert_array_equal(files.pixel(X, Y).spectra["input"], read("cube.tif")[:, ROW, COLUMN])


@since_1_3
def test_its_polished_result_is_inspected_and_its_tables_keep_their_columns(qgis, release, tmp_path):
    later, source = tmp_path / "later", tmp_path / "later/reflectance.tif"
    files = ResultFiles.around(str(later / "polished.tif"), [])
    assert (files.run.is_polished, set(files.names)) == (True, {"input", "signal", "uncertainty"})
    qgis.run("judge", INPUT=source, SIGNAL=later / "polished.tif", TABLE=tmp_path / "verdict.csv", REPORT=None)
    qgis.denoise("polish", source, tmp_path, CORRECTION=tmp_path / "gains.csv")
    for table in "verdict.csv", "gains.csv":
        assert list(columns(table))[: len(columns(later / table))] == list(columns(later / table))
