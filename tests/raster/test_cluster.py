"""A real Dask cluster of two worker processes, on loopback."""

import os
import shutil
import socket
import subprocess
import sys
import threading
from functools import cache

import numpy as np
import products
import pytest
from distributed import Client, Event, LocalCluster
from osgeo import gdal

import hsi_denoise as hsi
from hsi_denoise.algorithms.core import sampling, windows
from hsi_denoise.raster.running import cluster as ours
from scratch_profile import ROOT
from support.rasters import read, snapshot, write_envi, write_tiff
from support.scenes import made_up_scene, with_noise
from support.verdict import without_verdict

CUBE = with_noise(made_up_scene(16, 160, 136))
CUBE[3, :, ::11] += 0.1
CUBE[:, :40, :70] = np.nan
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=2, **LOOPBACK) as running:
        yield running


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.setattr(windows, "TILE_SAMPLES", 16 * 32 * 64)
    return write_envi(tmp_path / "in.img", CUBE)


@cache
def on_one_machine():
    with without_verdict():
        return hsi.denoise_array(CUBE)


@pytest.mark.parametrize("extension", ["tif", "img", "vrt"])
@pytest.mark.sweep
def test_the_result_is_the_single_machine_one(qgis, cluster, source, tmp_path, extension):
    local = on_one_machine()
    outputs = {"OUTPUT": tmp_path / f"s.{extension}", "NOISE": tmp_path / f"n.{extension}"}
    with Client(cluster, set_as_default=False) as client:
        executed = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        qgis.run("denoise", INPUT=source, SCHEDULER=cluster.scheduler_address, **outputs)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= executed + 8
        assert not any(client.run(lambda: "qgis" in sys.modules).values())
    np.testing.assert_allclose(read(outputs["OUTPUT"]), local.signal, atol=1e-6)
    np.testing.assert_allclose(read(outputs["NOISE"]), local.noise, atol=1e-6)


@pytest.mark.parametrize(
    "method", [hsi.DOBSP(0.2), hsi.WaveletSpline(), hsi.MLRWavelet(), hsi.CurveletMLR(), hsi.SBSR()], ids=str
)
@pytest.mark.usefixtures("no_verdict")
@pytest.mark.sweep
def test_other_models_travel_too(cluster, source, tmp_path, method):
    hsi.denoise_file(source, tmp_path / "s.tif", method, scheduler=cluster.scheduler_address)
    np.testing.assert_allclose(read(tmp_path / "s.tif"), hsi.denoise_array(CUBE, method).signal, atol=1e-5)


def test_a_mask_a_shared_fit_and_a_preview_travel_too(cluster, source, tmp_path):
    mask = write_tiff(tmp_path / "mask.tif", np.uint8(CUBE[:1] > 0.6))
    guided = {"exclude_pixels": mask, "fit_on": write_envi(tmp_path / "other.img", CUBE[:, :128] / 2)}
    guided |= {"extent": (501000, 5796000, 504000, 5799000), "exclude_bands": "7", "bad_bands": "drop"}
    guided["reuse_fit"] = False
    for place, scheduler in ("here", None), ("there", cluster.scheduler_address):
        layers = {"uncertainty": tmp_path / f"{place}_errors.tif"}
        hsi.denoise_file(source, tmp_path / f"{place}.vrt", layers=layers, scheduler=scheduler, **guided)
    for ending in ".vrt", "_errors.tif":
        np.testing.assert_allclose(read(tmp_path / f"there{ending}"), read(tmp_path / f"here{ending}"), atol=1e-6)


@pytest.mark.usefixtures("no_verdict")
def test_tilted_stripes_are_measured_alike_on_a_cluster(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_VALUES", 1)
    noisy = products.CASES["swaying_stripes"](made_up_scene(24, 150, 150), np.random.default_rng(0))[1]
    summary = hsi.denoise_file(
        write_envi(tmp_path / "in.img", noisy), tmp_path / "s.tif", scheduler=cluster.scheduler_address
    )
    assert "swaying" in " ".join(summary.log)
    np.testing.assert_allclose(read(tmp_path / "s.tif"), hsi.denoise_array(noisy).signal, atol=1e-5)


@pytest.mark.parametrize("extension", ["tif", "vrt"])
@pytest.mark.usefixtures("no_verdict")
@pytest.mark.sweep
def test_a_worker_killed_mid_run(cluster, source, tmp_path, extension):
    with Client(cluster, set_as_default=False) as client:
        client.wait_for_workers(2, 60)
        victims = list(client.run(os.getpid).values())[:1]
        feedback = hsi.Feedback(progress=lambda share: share > 0.3 and victims and os.kill(victims.pop(), 9))
        hsi.denoise_file(source, tmp_path / f"s.{extension}", scheduler=client, feedback=feedback)
        assert not victims
        client.wait_for_workers(2, 60)
    np.testing.assert_allclose(read(tmp_path / f"s.{extension}"), on_one_machine().signal, atol=1e-6)


@pytest.mark.parametrize("extension", ["tif", "vrt"])
@pytest.mark.sweep
def test_progress_and_cancel(cluster, source, tmp_path, extension):
    before, shares = snapshot(tmp_path), [0]
    feedback = hsi.Feedback(shares.append, cancelled=lambda: shares[-1] > 0.5)
    with pytest.raises(hsi.Cancelled):
        hsi.denoise_file(source, tmp_path / f"s.{extension}", scheduler=cluster.scheduler_address, feedback=feedback)
    assert 0.5 < shares[-1] < 0.7
    assert snapshot(tmp_path) == before


def test_an_unreachable_scheduler(source, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for address in f"tcp://127.0.0.1:{closed.getsockname()[1]}", "nonsense://":
            with pytest.raises(hsi.DenoiseError, match="Cannot reach a Dask scheduler"):
                hsi.denoise_file(source, tmp_path / "s.tif", scheduler=address)


def test_an_input_that_workers_cannot_see(cluster, source, tmp_path):
    from osgeo import gdal

    gdal.Translate("/vsimem/only_here.tif", str(source))
    with pytest.raises(hsi.DenoiseError, match=r"cannot see the input.*only_here.*shared storage"):
        hsi.denoise_file("/vsimem/only_here.tif", tmp_path / "s.tif", scheduler=cluster.scheduler_address)
    gdal.Unlink("/vsimem/only_here.tif")


def test_an_output_folder_that_workers_cannot_see(cluster, source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # /proc/self/cwd is then another folder in each process.
    with pytest.raises(hsi.DenoiseError, match="cannot see or write the output folder"):
        hsi.denoise_file(source, "/proc/self/cwd/s.vrt", scheduler=cluster.scheduler_address)


@pytest.mark.parametrize(("version", "message"), [("0.0.1", "has version 0.0.1"), (None, "cannot load hsi_denoise")])
def test_a_worker_with_another_version_or_none(source, tmp_path, monkeypatch, version, message):
    if version:
        shutil.copytree(ROOT, tmp_path / "other/hsi_denoise", ignore=shutil.ignore_patterns(".*", "tests", "docs"))
        (tmp_path / "other/hsi_denoise/metadata.txt").write_text(f"[general]\nversion={version}\n")
    with LocalCluster(n_workers=0, **LOOPBACK) as empty, Client(empty, set_as_default=False) as client:
        with monkeypatch.context() as patch, pytest.raises(hsi.DenoiseError, match="no workers"):  # noqa: PT012
            patch.setattr(ours, "_SECONDS_WITHOUT_WORKERS", 0.2)
            hsi.denoise_file(source, tmp_path / "s.tif", scheduler=client)
        command = [sys.executable, "-m", "dask", "worker", empty.scheduler_address, "--host", "127.0.0.1"]
        environment = {**os.environ, "PYTHONPATH": str(tmp_path / "other")}
        worker = subprocess.Popen([*command, "--no-nanny", "--no-dashboard"], env=environment, cwd=tmp_path)
        try:
            client.wait_for_workers(1, 60)
            with pytest.raises(hsi.DenoiseError, match=message):
                hsi.denoise_file(source, tmp_path / "s.tif", scheduler=client)
        finally:
            worker.kill()
            worker.wait()


@pytest.mark.usefixtures("no_verdict")
def test_an_adaptive_cluster_starts_with_no_worker(source, tmp_path):
    lines = []
    with LocalCluster(n_workers=0, **LOOPBACK) as adaptive:
        adaptive.adapt(minimum=0, maximum=1, interval="100ms")
        options = {"scheduler": adaptive.scheduler_address, "feedback": hsi.Feedback(log=lines.append)}
        hsi.denoise_file(source, tmp_path / "s.tif", hsi.PCA(3), **options)
    assert "Waiting" in lines[0]
    np.testing.assert_allclose(read(tmp_path / "s.tif"), hsi.denoise_array(CUBE, hsi.PCA(3)).signal, atol=1e-6)


def test_tiles_in_flight_follow_workers_that_join():
    """The first task ends only once the sixth has started, which one thread's share of two would never allow."""

    def task(number):
        if number == 5:
            Event("sixth").set()
        return Event("sixth").wait(60) if number == 0 else True

    with LocalCluster(n_workers=1, **LOOPBACK) as small, Client(small, set_as_default=False) as client:
        threading.Timer(1, small.scale, [3]).start()
        assert all(ours.Cluster(client).map(task, range(8), hsi.Feedback()))


def test_a_large_model_makes_no_large_graph(cluster, recwarn):
    model = np.random.default_rng(0).random(3_000_000)
    with Client(cluster, set_as_default=False) as client:
        assert list(ours.Cluster(client).map(model.item, [0, -1], hsi.Feedback())) == [model[0], model[-1]]
    assert not [warning for warning in recwarn if "large" in str(warning.message).lower()]


def test_tls_without_certificates(source, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(hsi.DenoiseError, match="TLS needs your certificates"):
            hsi.denoise_file(source, tmp_path / "s.tif", scheduler=f"tls://127.0.0.1:{closed.getsockname()[1]}")


@pytest.mark.parametrize(("name", "cog"), [("s.vrt", False), ("s.tif", False), ("s.tif", True), ("s.img", False)])
@pytest.mark.usefixtures("no_verdict")
def test_outputs_are_complete_while_a_profiler_holds_their_datasets(source, tmp_path, name, cog):
    """A Dask worker samples its threads' frames, which keeps their variables alive for a while."""
    held = []

    def hold(_frame, event, value):
        if event == "return" and isinstance(value, gdal.Dataset) and ".hsi-" in value.GetDescription():
            held.append(value)

    threading.setprofile(hold)
    sys.setprofile(hold)
    try:
        hsi.denoise_file(source, tmp_path / name, cloud_optimized=cog)
    finally:
        sys.setprofile(None)
        threading.setprofile(None)
    assert held
    np.testing.assert_allclose(read(tmp_path / name), on_one_machine().signal, atol=1e-6)
    assert gdal.Open(str(tmp_path / name)).GetMetadataItem("HSI_DENOISE_ROLE", "ENVI" if name == "s.img" else "")
