"""Outputs can be passed on: they name none of the user's folders, and the inspector still finds their inputs."""

import shutil
import zipfile

import numpy as np
import pytest
from qgis.core import (
    QgsApplication,
    QgsProcessingContext,
    QgsProcessingOutputLayerDefinition,
    QgsProject,
    QgsRasterLayer,
)
from surveys import write_line, write_squares

from hsi_denoise.processing_provider.framework.whereabouts import recall
from hsi_denoise.raster.geometry.swath import lookup_of
from hsi_denoise.raster.metadata.provenance import whereabouts
from hsi_denoise.raster.reading.source import Source
from hsi_denoise.ui.result_files import ResultFiles
from support.host import Recorder
from support.products import write_prisma
from support.rasters import write_tiff
from support.scenes import made_up_scene, real_file, with_noise

PRIVATE, WAVELENGTHS = "Secret Client", 400 + 25 * np.arange(24)
CUBE = with_noise(made_up_scene(24)).astype(np.float32)


def assert_names_no_folder(folder):
    files = [file for file in folder.rglob("*") if file.is_file()]
    assert files
    assert not [file.name for file in files if b"Secret" in file.read_bytes() or b".hsi-" in file.read_bytes()]


@pytest.mark.parametrize("ending", ["tif", "img"])
def test_no_algorithm_names_the_folder_of_any_input(qgis, tmp_path, ending):
    (private := tmp_path / PRIVATE).mkdir()
    cube, other = (write_line(private / f"{name}.tif", CUBE, WAVELENGTHS) for name in ("cube", "other"))
    squares = write_squares(private / "squares.gpkg", {"a": (2, 2, 12)})
    (private / "a.csv").write_text("nm,a\n300,0.5\n1200,0.5\n")
    (private / "cube.hdr").write_text("ENVI\nsamples = 3\n")  # Its warning names it, and is in the report.
    qgis.run("forwardmnf", INPUT=cube, OUTPUT=private / "components.tif", TRANSFORM=private / "transform.csv")
    inputs = {"INPUT": cube, "INPUTS": [cube, other], "NAME_FIELD": "name", "SPECTRA": private / "a.csv"}
    inputs |= dict.fromkeys(["FIT_ON", "SIGNAL", "REFERENCE", "NOISE_SAMPLE"], other)
    inputs |= dict.fromkeys(["EXCLUDE_PIXELS", "TARGETS", "ZONES"], squares) | {"TRANSFORM": private / "transform.csv"}
    for algorithm in QgsApplication.processingRegistry().providerById("hsidenoise").algorithms():
        (folder := tmp_path / "shared" / algorithm.name()).mkdir(parents=True)
        given = {each.name(): inputs[each.name()] for each in algorithm.parameterDefinitions() if each.name() in inputs}
        for each in algorithm.destinationParameterDefinitions():
            own = ending if each.type() == "rasterDestination" else "csv" if each.type() == "sink" else None
            given[each.name()] = folder / f"{each.name()}.{own or each.defaultFileExtension()}"
        given |= {"INPUT": private / "components.tif"} if algorithm.name() == "inversemnf" else {}
        qgis.run(algorithm.name(), **given)
        assert_names_no_folder(folder)


@pytest.mark.parametrize("form", ["plain", "zipped", "subdataset"])
def test_a_swath_takes_its_geolocation_along_and_its_input_is_found(qgis, tmp_path, form):
    for name in PRIVATE, "shared":
        (tmp_path / name).mkdir()
    source = str(write_prisma(tmp_path / PRIVATE / "PRS_L2C_STD.he5", "L2C")[0])
    if form == "zipped":
        with zipfile.ZipFile(source + ".zip", "w") as archive:
            archive.write(source, "PRS_L2C_STD.he5")
        source += ".zip"
    elif form == "subdataset":
        source = f'HDF5:"{source}"://HDFEOS/SWATHS/PRS_L2C_HCO/Data_Fields/VNIR_Cube'
    qgis.denoise("pca", source, tmp_path / "shared", REPORT=tmp_path / "shared/r.html")
    assert_names_no_folder(tmp_path / "shared")
    whereabouts.clear()  # As after QGIS was started again.
    recall()
    assert set(ResultFiles.around(str(tmp_path / "shared/s.tif"), []).names) == {"input", "signal", "noise"}
    moved = shutil.move(tmp_path / "shared", tmp_path / "moved")
    with Source(source) as original, Source(moved / "s.tif") as signal:
        expected = lookup_of(original).pixels
        shutil.rmtree(tmp_path / PRIVATE)
        np.testing.assert_array_equal(lookup_of(signal).pixels, expected)


def test_on_another_computer_the_input_is_found_among_the_layers_or_beside_the_result(qgis, tmp_path):
    for name in PRIVATE, "shared":
        (tmp_path / name).mkdir()
    source = str(write_tiff(tmp_path / PRIVATE / "cube.tif", CUBE))
    qgis.denoise("pca", source, tmp_path / "shared")
    signal = str(shutil.move(tmp_path / "shared", tmp_path / "sent") / "s.tif")
    assert "input" not in ResultFiles.around(signal, []).names
    assert ResultFiles.around(signal, [source]).names["input"] == source
    assert ResultFiles.around(source, [signal]).names["signal"] == signal
    beside = str(shutil.copy(source, tmp_path / "sent"))
    assert ResultFiles.around(signal, []).names["input"] == beside


def test_a_report_that_fails_is_a_warning(qgis, tmp_path):
    (reports := tmp_path / "reports").mkdir()
    (feedback := Recorder()).progressChanged.connect(lambda percent: percent > 50 and shutil.rmtree(reports, True))
    source = write_tiff(tmp_path / "in.tif", CUBE)
    said = qgis.run("pca", feedback, INPUT=source, OUTPUT=tmp_path / "s.tif", REPORT=reports / "r.html")
    assert "the report could not be written" in said["WARNINGS"]
    assert (tmp_path / "s.tif").exists()


def test_a_run_names_its_layers_from_the_project_as_it_was_at_the_start(qgis, tmp_path):
    project, context, source = QgsProject(), QgsProcessingContext(), str(write_tiff(tmp_path / "in.tif", CUBE))
    project.addMapLayer(QgsRasterLayer(source, "in: signal (PCA)"))
    context.setProject(project)
    given = {"INPUT": source, "OUTPUT": QgsProcessingOutputLayerDefinition(str(tmp_path / "s.tif"), project)}
    (algorithm := qgis.algorithm("pca")).prepare(given, context, feedback := Recorder())
    project.removeAllMapLayers()
    algorithm.runPrepared(given, context, feedback)
    algorithm.postProcess(context, feedback)
    assert context.layersToLoadOnCompletion()[str(tmp_path / "s.tif")].name == "in: signal 2 (PCA)"


def test_the_log_of_enmap_is_short_and_in_physical_units_and_the_report_has_the_rest(qgis, tmp_path):
    files = {"REPORT": tmp_path / "r.html", "CORRECTION": tmp_path / "c.csv"}
    log = qgis.denoise("denoise", real_file("scenes/enmap.tif"), tmp_path, **files)[2].partition("The report was")[0]
    assert len(log.split()) < 220
    assert all(words in log for words in ("(sigma) of 0.0007", "band 164 (1939 nm)", "found no loss"))
    assert "grows with the signal" not in log
    assert "grows with the signal" in files["REPORT"].read_text("utf-8")
    assert files["CORRECTION"].read_bytes().startswith(b"\xef\xbb\xbfband,")


def test_floats_that_were_read_as_integers_get_no_green_verdict(qgis, tmp_path):
    log = qgis.denoise("denoise", real_file("files/misread_floats.tif"), tmp_path, REPORT=tmp_path / "r.html")[2]
    assert "no scene to check" in log
    assert "found nothing wrong" not in (tmp_path / "r.html").read_text("utf-8")
    said = qgis.run("judge", INPUT=real_file("files/misread_floats.tif"), SIGNAL=tmp_path / "s.tif", REPORT=None)
    assert "no scene to check" in said["WARNINGS"]
