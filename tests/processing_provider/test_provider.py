"""The provider as the toolbox, the model builder and qgis_process meet it."""

import csv
import os
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

import numpy as np
import pytest
from qgis.core import (
    QgsApplication,
    QgsProcessingException,
    QgsProcessingModelAlgorithm,
    QgsProcessingParameterDefinition,
    QgsRasterLayer,
    QgsRasterRange,
)

import hsi_denoise as hsi
from hsi_denoise.algorithms.core import windows
from hsi_denoise.algorithms.filters import segments
from hsi_denoise.raster.reading.source import Source
from scratch_profile import ROOT
from support.host import NOISE_REMOVER_IDS, Recorder
from support.rasters import TRANSFORM, bands_of, gaps_of, open_dataset, read, snapshot, write_envi, write_tiff
from support.scenes import made_up_scene, real_file, rms, with_noise

CLEAN = made_up_scene(24).astype(np.float32)
NOISY = with_noise(CLEAN)
REAL_FILES = [
    "aviris_constant_bands.tif",
    "aviris_nan_bands.tif",
    "aviris_ng_rotated_tiny.hdr",
    "lab_corn_bil.raw",
    "neon_bands_last.h5",
    "neon_no_crs.tif",
    "pavia_noisy.tif",
]


def algorithms():
    return QgsApplication.processingRegistry().providerById("hsidenoise").algorithms()


def test_everything_has_help_and_advanced_settings_are_hidden(qgis):
    for algorithm in algorithms():
        assert len(algorithm.shortHelpString()) > 80
        assert not algorithm.icon().isNull()
        for parameter in algorithm.parameterDefinitions():
            assert len(parameter.help()) > 15, (algorithm.id(), parameter.name())
            if parameter.name() in ("NODATA", "DATA_TYPE", "CREATION_OPTIONS", "SCHEDULER"):
                assert parameter.flags() & QgsProcessingParameterDefinition.Flag.FlagAdvanced
        if algorithm.groupId() in ("published", "classic"):
            assert all(
                heading in algorithm.shortHelpString() for heading in ("assumes", "differs from the paper", "Cite")
            )
    assert {"noise", "MNF", "stripes"} <= set(qgis.algorithm("denoise").tags())


def test_a_new_user_sees_at_most_five_settings_and_help_has_a_page(qgis):
    for algorithm in algorithms():
        settings = [
            one for one in algorithm.parameterDefinitions() if not one.isDestination() and one.name() != "INPUT"
        ]
        visible = [
            one.name() for one in settings if not one.flags() & QgsProcessingParameterDefinition.Flag.FlagAdvanced
        ]
        assert len(visible) <= 5, (algorithm.id(), visible)
        assert algorithm.name() in Path(url2pathname(urlparse(algorithm.helpUrl()).path)).read_text("utf-8")


def test_it_unloads_and_loads_again(qgis):
    qgis.plugin.unload()
    assert QgsApplication.processingRegistry().providerById("hsidenoise") is None
    qgis.plugin.initProcessing()
    assert len(algorithms()) == 23


@pytest.mark.parametrize("file", REAL_FILES)
@pytest.mark.sweep
def test_every_real_file_gets_a_sound_result_as_a_whole(qgis, tmp_path, file):
    """`test_real_defaults.py` holds every method to this on a crop of each."""
    path = real_file(f"files/{file}")
    with Source(path) as source:
        cube = source.read(windows.Window(0, 0, *source.shape[1:]))
    signal, noise, _ = qgis.denoise("denoise", path, tmp_path)
    assert np.array_equal(gaps_of(tmp_path / "s.tif"), np.isnan(cube))
    assert np.array_equal(np.isnan(noise), np.isnan(cube))
    np.testing.assert_allclose(signal + noise, cube, atol=1e-5 * np.nanmax(np.abs(cube)))
    shares = [rms(removed) / np.nanstd(band) for removed, band in zip(noise, cube) if np.nan_to_num(removed).any()]
    assert np.median(shares or [0]) < 0.3


@pytest.mark.parametrize("name", NOISE_REMOVER_IDS)
def test_the_two_band_files_name_the_minimum(qgis, tmp_path, name):
    for path in real_file("files/wavelength_styles").glob("*.[tb][is][fq]"):
        with pytest.raises(QgsProcessingException, match=r"needs at least \d+"):
            qgis.denoise(name, path, tmp_path)


def test_enmap_through_qgis_process(profile, tmp_path):
    source = real_file("files/enmap_gaps.tif")
    results = profile.run("denoise", INPUT=source, OUTPUT=tmp_path / "s.tif", NOISE=tmp_path / "n.img")
    assert results["COMPONENTS"] >= 10
    original, gaps = open_dataset(source), read(source) == -32768
    for path in results["OUTPUT"], results["NOISE"]:
        output = open_dataset(path)
        assert output.GetGeoTransform() == original.GetGeoTransform()
        assert output.GetSpatialRef().IsSame(original.GetSpatialRef())
        assert np.array_equal(gaps_of(path), gaps)
        for key in "wavelength", "fwhm", "bbl":
            ours, theirs = ([float(band.GetMetadataItem(key)) for band in bands_of(d)] for d in (output, original))
            assert ours == theirs


@pytest.mark.parametrize("name", ["denoise", "fasthyde", "waveletspline", "mnf"])
@pytest.mark.sweep
def test_qgis_process_gives_what_python_gives(qgis, profile, tmp_path, name):
    """There, NumPy's matrix products go to GSL, and the optional packages load beside QGIS's libraries."""
    source = write_tiff(tmp_path / "in.tif", NOISY)
    profile.run(name, INPUT=source, OUTPUT=tmp_path / "process.tif")
    assert rms(read(tmp_path / "process.tif") - qgis.denoise(name, source, tmp_path)[0]) < 2e-4


def test_a_header_and_an_error_through_qgis_process(profile, tmp_path):
    write_envi(tmp_path / "in.img", NOISY)
    assert profile.run("pca", INPUT=tmp_path / "in.hdr", OUTPUT=tmp_path / "s.tif", COMPONENTS=3)["COMPONENTS"] == 3
    with pytest.raises(RuntimeError, match="from 1 to 24") as raised:
        profile.run("pca", INPUT=tmp_path / "in.hdr", OUTPUT=tmp_path / "s.tif", COMPONENTS=30)
    assert "Traceback" not in str(raised.value)


def model_outputs(profile, model, source, inputs=(), **outputs):
    """A model's outputs are named after their algorithm up to QGIS 3.24, and by their labels alone after it."""
    path, saved = str(ROOT / "models" / model), QgsProcessingModelAlgorithm()
    assert saved.fromFile(path)
    assert saved.validate() == (True, [])
    names = {name: file for key, file in outputs.items() for name in (key.replace("_", ":"), key.split("_")[1].lower())}
    profile.run(path, INPUT=source, **dict(inputs), **names)


def test_the_model_that_leaves_out_unusable_bands(qgis, profile, tmp_path):
    cube = with_noise(CLEAN, np.where(np.arange(24) == 7, 0.6, 0.02))
    files = {
        "estimatenoise_Table": tmp_path / "t.csv",
        "denoise_Signal": tmp_path / "s.tif",
        "denoise_Noise": tmp_path / "n.tif",
    }
    model_outputs(profile, "denoise_usable_bands.model3", write_tiff(tmp_path / "in.tif", cube), **files)
    assert np.flatnonzero(~read(tmp_path / "n.tif").any((1, 2))).tolist() == [7]
    model_outputs(profile, "denoise_usable_bands.model3", write_tiff(tmp_path / "in.tif", NOISY), **files)
    assert read(tmp_path / "n.tif").any((1, 2)).all()


def test_the_model_that_adds_noise_denoises_and_compares(qgis, profile, tmp_path):
    files = {"denoise_Signal": tmp_path / "s.tif", "compare_Scores": tmp_path / "t.csv"}
    model_outputs(profile, "add_noise_denoise_compare.model3", write_tiff(tmp_path / "in.tif", CLEAN), **files)
    with open(tmp_path / "t.csv") as table:
        assert 30 < np.mean([float(row["snr"]) for row in csv.DictReader(table)]) < 50


def test_the_model_that_shares_its_fit_and_drops_bad_bands(qgis, profile, tmp_path):
    cube = NOISY.copy()
    cube[7] = 0.5
    line, mosaic = write_tiff(tmp_path / "line.tif", cube[..., :16]), write_tiff(tmp_path / "mosaic.tif", cube)
    files = {"denoise_Signal": tmp_path / "s.tif", "denoise_Noise": tmp_path / "n.tif"}
    model_outputs(profile, "denoise_with_shared_model.model3", line, {"FIT_ON": mosaic}, **files)
    expected = hsi.denoise_array(cube[..., :16], fit_on=cube).signal
    np.testing.assert_allclose(read(tmp_path / "s.tif"), np.delete(expected, 7, 0), atol=1e-3)


def test_a_rotated_layer_is_not_warped_and_its_nodata_counts(qgis, tmp_path):
    transform, cube = (5e5, 18.0, 24.0, 58e5, 24.0, -18.0), NOISY.copy()
    cube[2, :5] = -5
    layer = QgsRasterLayer(str(write_tiff(tmp_path / "in.tif", cube, transform=transform)))
    layer.dataProvider().setUserNoDataValue(1, [QgsRasterRange(-5, -5)])
    assert np.array_equal(np.isnan(qgis.denoise("denoise", layer, tmp_path)[1]), cube == -5)
    assert open_dataset(tmp_path / "s.tif").GetGeoTransform() == transform


def test_temporary_outputs(qgis, tmp_path):
    results = qgis.run(
        "pca", INPUT=write_tiff(tmp_path / "in.tif", NOISY), OUTPUT="TEMPORARY_OUTPUT", NOISE="TEMPORARY_OUTPUT"
    )
    np.testing.assert_allclose(read(results["OUTPUT"]) + read(results["NOISE"]), NOISY, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("denoise", {"STRENGTH": 9}, "STRENGTH must be a number from 0 to 4"),
        ("pca", {"COMPONENTS": 0}, "COMPONENTS must be a number from 1"),
        ("pca", {"COMPONENTS": "many"}, "COMPONENTS must be a number"),
        ("fasthyde", {"NOISE_MODEL": 7}, r"one of 0 .* 2 \(Poisson\)"),
        ("dobsp", {"NOISE_FIRST": 9, "NOISE_LAST": 3}, "rising range"),
        ("denoise", {"REPORT": "in.tif"}, "belongs to the input"),
        ("denoise", {"REPORT": "absent/report.html"}, "its folder does not exist"),
    ],
)
def test_wrong_parameters_are_named(qgis, tmp_path, name, parameters, message):
    source = write_tiff(tmp_path / "in.tif", NOISY)
    before = snapshot(tmp_path)
    with pytest.raises(QgsProcessingException, match=message):
        qgis.denoise(name, source, tmp_path, **{k: tmp_path / v if k == "REPORT" else v for k, v in parameters.items()})
    assert snapshot(tmp_path) == before


def test_a_web_layer_is_refused(qgis, tmp_path):
    layer = QgsRasterLayer(f"type=xyz&url=file://{tmp_path}/{{z}}/{{x}}/{{y}}.png", "tiles", "wms")
    with pytest.raises(QgsProcessingException, match="web layer"):
        qgis.denoise("denoise", layer, tmp_path)


def test_text_from_a_file_is_escaped_in_the_log(qgis, tmp_path):
    source = write_envi(tmp_path / "in.img", NOISY, fields="fwhm = {<b>wide</b>}\n")
    qgis.run("pca", feedback := Recorder(), INPUT=source, OUTPUT=tmp_path / "s.tif")
    assert "&lt;b&gt;wide" in feedback.htmlLog()


def test_dobsp_writes_its_segments_and_its_own_noise_across_tiles(qgis, tmp_path, monkeypatch):
    monkeypatch.setattr(windows, "TILE_SAMPLES", 1)
    cube, extras = NOISY.copy(), {"SEGMENTS": tmp_path / "segments.tif", "PROJECTED_NOISE": tmp_path / "projected.tif"}
    cube[:, :33, :33] = np.nan
    bases = {"COMPONENTS": 4, "NOISE_FIRST": 5, "NOISE_LAST": 24}
    noise = qgis.denoise("dobsp", write_tiff(tmp_path / "in.tif", cube), tmp_path, ANGLE=0.08, **bases, **extras)[1]
    valid, labels = ~np.isnan(cube[0]), read(extras["SEGMENTS"])
    roots = segments.roots(segments.links(np.nan_to_num(cube), valid, 0.08))
    assert np.array_equal(labels[valid] - 1, np.unique(roots[valid], return_inverse=True)[1])
    assert not labels[~valid].any()
    assert open_dataset(extras["SEGMENTS"]).GetGeoTransform() == TRANSFORM
    # These bases span every band, so the paper's noise is the input minus the signal.
    np.testing.assert_allclose(read(extras["PROJECTED_NOISE"]), noise, atol=1e-5)


def test_without_the_optional_packages(profile, tmp_path):
    """Each is hidden behind a module that fails as a missing one does."""
    for module in "pywt", "bm3d", "bm4d", "matplotlib", "distributed":
        (tmp_path / f"{module}.py").write_text(f"raise ModuleNotFoundError('No module named {module}')")
    files = {"INPUT": write_tiff(tmp_path / "in.tif", NOISY), "OUTPUT": tmp_path / "s.tif"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(profile.environment, "PYTHONPATH", str(tmp_path))
        assert profile.run("fasthyde", **files, REPORT=tmp_path / "r.html")["DENOISER"] == "builtin"
        assert "no pictures" in (tmp_path / "r.html").read_text()
        for name, parameters, command in [
            ("mlrwavelet", {}, f'-m pip install PyWavelets "numpy=={np.__version__}"'),
            ("blockmatching", {}, "numpy==.* && .*-m pip install --no-deps bm3d bm4d"),
            ("denoise", {"SCHEDULER": "tcp://127.0.0.1:9"}, '-m pip install dask distributed "numpy=='),
        ]:
            with pytest.raises(RuntimeError, match=command):
                profile.run(name, **files, **parameters)


def test_the_default_method_imports_nothing_optional(tmp_path):
    code = "import sys, hsi_denoise as h; h.denoise_file(*sys.argv[1:]); print(*sys.modules)"
    files = write_tiff(tmp_path / "in.tif", NOISY), tmp_path / "s.tif"
    modules = subprocess.check_output([sys.executable, "-c", code, *files], text=True, env=os.environ).split()
    assert not {"qgis", "pywt", "bm3d", "dask", "distributed", "matplotlib"} & set(modules)


@pytest.mark.parametrize("where", ["matplotlib/__init__.py", "matplotlib/figure.py"])
@pytest.mark.sweep
def test_a_broken_package_counts_as_missing(tmp_path, profile, where):
    """As one does that was built for another NumPy."""
    (tmp_path / "matplotlib").mkdir()
    (tmp_path / "matplotlib/__init__.py").touch()
    for module in "pywt.py", "bm3d.py", where:
        (tmp_path / module).write_text("raise ValueError('numpy.dtype size changed')")
    files = {"INPUT": write_tiff(tmp_path / "in.tif", NOISY), "OUTPUT": tmp_path / "s.tif"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(profile.environment, "PYTHONPATH", str(tmp_path))
        assert profile.run("fasthyde", **files, REPORT=tmp_path / "r.html")["DENOISER"] == "builtin"
        for package in "Matplotlib", "bm3d":
            assert f"{package} did not load (ValueError: numpy.dtype size" in (tmp_path / "r.html").read_text()
        with pytest.raises(
            RuntimeError, match=r"size changed\). Install it again.*--upgrade PyWavelets .numpy=="
        ) as raised:
            profile.run("mlrwavelet", **files)
    assert "Traceback" not in str(raised.value)


def test_qgis_3_and_4_are_offered_the_same_formats(qgis):
    provider = qgis.plugin.provider
    pairs = provider.supportedOutputRasterLayerFormatAndExtensions()
    assert [extension for _, extension in pairs] == provider.supportedOutputRasterLayerExtensions()
    assert pairs[0] == (provider.defaultRasterFileFormat(), provider.defaultRasterFileExtension()) == ("GTiff", "tif")
    assert {driver for driver, _ in pairs} == {"GTiff", "ENVI", "VRT"}
