"""Refusals and faults: the cause is named, and nothing is written or lost."""

import errno
import os
import shutil
import signal
import socket
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

import numpy as np
import pytest
from osgeo import gdal

import hsi_denoise as hsi
from hsi_denoise.algorithms.core import sampling, windows
from hsi_denoise.raster.reading.source import Source
from hsi_denoise.raster.running.job import process
from hsi_denoise.raster.running.outputs import Outputs
from hsi_denoise.raster.running.side_inputs import SideInputs
from support.rasters import read, snapshot, write_envi, write_tiff
from support.scenes import made_up_scene, with_noise
from support.verdict import without_verdict

CUBE = with_noise(made_up_scene(16, 200, 150))
once = pytest.mark.parametrize("gdal_exceptions", [False], ids=["quiet"], indirect=True)
"""For a test whose run is in another process, which does not inherit the setting."""


@pytest.fixture(autouse=True, params=[False, True], ids=["quiet", "exceptions"])
def gdal_exceptions(request, monkeypatch):
    """Everything here holds with GDAL's exceptions on and off, and leaves the global settings as they were."""
    monkeypatch.setattr(windows, "TILE_SAMPLES", 16 * 64 * 64)
    monkeypatch.setattr(sampling, "SAMPLE_VALUES", 1)

    def settings():
        options = [gdal.GetConfigOption(name) for name in ("GDAL_ONE_BIG_READ", "GTIFF_DIRECT_IO")]
        return gdal.GetUseExceptions(), gdal.GetCacheMax(), options, np.geterr(), np.random.get_state()[1].sum()

    was = gdal.GetUseExceptions()
    (gdal.UseExceptions if request.param else gdal.DontUseExceptions)()
    before = settings()
    yield
    assert settings() == before
    (gdal.UseExceptions if was else gdal.DontUseExceptions)()


@pytest.fixture
def source(tmp_path):
    """An input, with the outputs of an earlier run beside it."""
    path = write_envi(tmp_path / "in.img", CUBE)
    with without_verdict():
        hsi.denoise_file(path, tmp_path / "s.tif", hsi.PCA(2), noise=tmp_path / "n.img")
    return path


def refused(message, folder, source, output="s.tif", method=None, **options):
    before = snapshot(folder)
    with pytest.raises(hsi.DenoiseError, match=message):
        hsi.denoise_file(source, folder / output, method or hsi.PCA(3), **options)
    assert snapshot(folder) == before


def run_python(code, *arguments, prefix=()):
    command = [
        *prefix,
        sys.executable,
        "-c",
        "import sys, hsi_denoise as hsi\n" + textwrap.dedent(code),
        *map(str, arguments),
    ]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


def test_a_short_envi_file(source, tmp_path):
    gdal.Translate(str(tmp_path / "in.vrt"), str(source))
    os.truncate(source, 1_000_000)
    for name in source, tmp_path / "in.vrt":
        refused("has 1000000 bytes.*need 1920000", tmp_path, name)


@pytest.mark.parametrize("options", [["COMPRESS=DEFLATE"], ["INTERLEAVE=BAND"], ["INTERLEAVE=PIXEL"], ["TILED=YES"]])
def test_a_block_that_fails_to_read(source, tmp_path, options):
    gdal.Translate(str(path := tmp_path / "cut.tif"), str(source), creationOptions=options)
    os.truncate(path, path.stat().st_size // 2)
    refused(r"Cannot read .*cut.tif at rows \d+ to \d+", tmp_path, path)


@pytest.mark.parametrize("interleave", ["bsq", "bip"])
def test_an_input_that_fails_half_way(source, tmp_path, interleave):
    failing = write_envi(tmp_path / "failing.img", CUBE, interleave)
    feedback = hsi.Feedback(progress=lambda share: share > 0.3 and os.truncate(failing, 1000))
    before = snapshot(tmp_path)
    with pytest.raises(hsi.DenoiseError, match=r"Cannot read .* at rows"):
        hsi.denoise_file(failing, tmp_path / "s.tif", hsi.PCA(3), noise=tmp_path / "n.img", feedback=feedback)
    assert {name for name, content in snapshot(tmp_path).items() if before.get(name) != content} == {
        failing.relative_to(tmp_path)
    }


def test_inputs_that_are_not_cubes(tmp_path):
    (tmp_path / "classes.vrt").write_text(
        '<VRTDataset rasterXSize="9" rasterYSize="9"><VRTRasterBand dataType="Byte" band="1"><ColorInterp>Palette'
        '</ColorInterp><ColorTable><Entry c1="255" c2="0" c3="0" c4="255"/></ColorTable></VRTRasterBand></VRTDataset>'
    )
    (tmp_path / "text.tif").write_text("not a raster")
    (tmp_path / "lonely.hdr").write_text("ENVI\n")
    refused("Cannot open .*text.tif", tmp_path, tmp_path / "text.tif")
    refused("Cannot open .*absent.tif", tmp_path, tmp_path / "absent.tif")
    refused("data file .* is not beside it", tmp_path, tmp_path / "lonely.hdr")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        refused("web layer", tmp_path, f"/vsicurl/http://127.0.0.1:{closed.getsockname()[1]}/cube.tif")
    refused("complex", tmp_path, write_tiff(tmp_path / "a.tif", CUBE.astype(np.complex64)))
    refused("paletted", tmp_path, tmp_path / "classes.vrt")
    refused("no valid pixel", tmp_path, write_tiff(tmp_path / "a.tif", CUBE * np.nan))
    refused("no usable band.*constant: 1-16", tmp_path, write_tiff(tmp_path / "a.tif", np.ones_like(CUBE)))
    refused("no usable band.*excluded: 1-16", tmp_path, write_tiff(tmp_path / "a.tif", CUBE), exclude_bands="1-16")
    refused("'samples'", tmp_path, write_envi(tmp_path / "b.img", CUBE, fields="samples = many\n"))
    refused("no closing brace", tmp_path, write_envi(tmp_path / "b.img", CUBE, fields="fwhm = {1, 2\n"))


@pytest.mark.usefixtures("no_verdict")
def test_outputs_that_clash(source, tmp_path):
    gdal.Translate(str(tmp_path / "inner.vrt"), str(tmp_path / "s.tif"))
    gdal.BuildVRT(str(tmp_path / "outer.vrt"), [str(tmp_path / "inner.vrt")])
    (tmp_path / "link.img").symlink_to(source)
    hsi.denoise_file(source, tmp_path / "parts.vrt", hsi.PCA(2))
    refused("in.img, which belongs to the input", tmp_path, source, "in.img")
    refused("link.img, which belongs to the input", tmp_path, source, "link.img")
    refused("in.hdr, which belongs to the input", tmp_path, source, "in.dat")
    refused("s.tif, which belongs to the input", tmp_path, tmp_path / "outer.vrt", "s.tif")
    refused("belongs to the input", tmp_path, next((tmp_path / "parts.vrt.parts").iterdir()), "parts.vrt")
    refused("n.hdr, the header of .*n.img", tmp_path, source, "n.dat")
    refused("OUTPUT and NOISE .* same file", tmp_path, source, noise=tmp_path / "s.tif")
    refused("OUTPUT and NOISE .* same file, .*x.hdr", tmp_path, source, "x.img", noise=tmp_path / "x.dat")


@pytest.mark.usefixtures("no_verdict")
def test_a_geotiff_beside_an_envi_input_leaves_its_header(source, tmp_path):
    for _ in range(2):
        hsi.denoise_file(source, tmp_path / "in.tif", hsi.PCA(2))
    assert np.array_equal(read(source), CUBE)


def test_outputs_that_cannot_be_written(source, tmp_path):
    refused("absent/s.tif: its folder", tmp_path, source, "absent/s.tif")
    refused("/proc", tmp_path, source, "/proc/s.tif")
    for name in "s.png", "s.jpg":
        refused(r"GeoTIFF \(.tif\), ENVI", tmp_path, source, name)
    refused("COMPRES is not a creation option", tmp_path, source, creation_options="COMPRES=LZW")
    refused("COMPRESS.*LZX", tmp_path, source, creation_options="COMPRESS=LZX")
    refused("Cannot write", tmp_path, source, creation_options="COMPRESS=JPEG")
    refused("NAME=VALUE", tmp_path, source, creation_options="deflate")
    refused("ends in .tif", tmp_path, source, "s.img", cloud_optimized=True)


@pytest.mark.parametrize(
    ("columns", "bands", "message"),
    [(10, 5000, "limit is 4,096"), (60_000, 4000, "free space"), (2_000_000_000, 3, "limit is")],
)
@once
def test_huge_claims_are_refused_under_a_cap_on_memory(tmp_path, columns, bands, message):
    listed = "".join(f'<VRTRasterBand dataType="Float32" band="{n + 1}"/>' for n in range(bands))
    (tmp_path / "huge.vrt").write_text(
        f'<VRTDataset rasterXSize="{columns}" rasterYSize="{columns}">{listed}</VRTDataset>'
    )
    write_envi(tmp_path / "huge.img", CUBE, fields=f"samples = {columns}\nlines = {columns}\nbands = {bands}\n")
    code = """
        import resource
        resource.setrlimit(resource.RLIMIT_DATA, (1 << 30, 1 << 30))
        for name in "huge.vrt", "huge.img":
            try:
                hsi.denoise_file(f"{sys.argv[1]}/{name}", f"{sys.argv[1]}/s.tif")
            except hsi.DenoiseError as error:
                print(error)
    """
    virtual, raw = run_python(code, tmp_path, prefix=["env", "OPENBLAS_NUM_THREADS=1"]).stdout.splitlines()
    assert message in virtual
    assert "shorter than its header says" in raw or message in raw
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize(("output", "cog"), [("s.tif", False), ("s.tif", True), ("n.img", False), ("new.vrt", False)])
@pytest.mark.sweep
def test_cancel_at_any_stage(source, tmp_path, output, cog):
    for limit in 0, 0.06, 0.15, 0.24, 0.3, 0.7, 0.98:
        hsi.forget_fit()
        shares = [0]
        feedback = hsi.Feedback(shares.append, cancelled=lambda shares=shares, limit=limit: shares[-1] >= limit)
        refused("cancelled", tmp_path, source, output, hsi.SBSR(3), cloud_optimized=cog, feedback=feedback)


@once
def test_a_killed_process_leaves_the_earlier_outputs(source, tmp_path):
    before = snapshot(tmp_path)
    code = """
        import os
        from hsi_denoise.algorithms.core import windows
        windows.TILE_SAMPLES = 1
        feedback = hsi.Feedback(progress=lambda share: share > 0.6 and os.kill(os.getpid(), 9))
        hsi.denoise_file(sys.argv[1], sys.argv[2], hsi.PCA(5), noise=sys.argv[3], feedback=feedback)
    """
    assert run_python(code, source, tmp_path / "s.tif", tmp_path / "n.img").returncode == -signal.SIGKILL
    assert {
        name: content for name, content in snapshot(tmp_path).items() if not name.parts[0].startswith(".")
    } == before
    assert len(list(tmp_path.rglob("s.tif"))) == 1

    leftovers = list(tmp_path.glob(".*"))
    for path in leftovers[0], *leftovers[0].iterdir():
        os.utime(path, (time.time() - 2 * 86400,) * 2)
    hsi.denoise_file(source, tmp_path / "s.tif", hsi.PCA(2))
    assert list(tmp_path.glob(".*")) == leftovers[1:]


def small_disk(disk):
    """A prefix for a command, which then has a real file system of 8 MB in that folder."""
    disk.mkdir()
    mount = ["unshare", *(["-r"] if os.geteuid() else []), "-m"]
    mount += ["sh", "-c", 'mount -t tmpfs -o size=8m none "$0" && exec "$@"', str(disk)]
    if not os.environ.get("CI") and (not shutil.which("unshare") or run_python("", prefix=mount).returncode):
        pytest.skip("this user may not mount a file system")
    return mount


@once
def test_a_disk_that_is_full_at_any_step_of_an_envi_output(tmp_path):
    """At its creation, among its pixels, or only for its header or its .aux.xml."""
    source = write_tiff(tmp_path / "in.tif", CUBE[:, :32, :32], wavelengths=400 + np.arange(16))
    code = """
        import pathlib, shutil
        from hsi_denoise.algorithms.assess import audit
        audit.judge = lambda *_, **__: None
        disk = pathlib.Path(sys.argv[2])
        for pages in 0, 1, 2, 16, 17, 18, 19, 20, 21, 22:
            def fill(share):
                if share and not (disk / "filler").exists():
                    (disk / "filler").write_bytes(bytes(shutil.disk_usage(disk).free - 4096 * pages))
            try:
                hsi.denoise_file(sys.argv[1], disk / "s.img", hsi.PCA(2), feedback=hsi.Feedback(fill))
                print((disk / "s.img.aux.xml").read_text().split()[-1:], "wavelength" in (disk / "s.hdr").read_text())
            except hsi.DenoiseError as error:
                print(str(error).rpartition(": ")[2], [file.name for file in disk.iterdir()])
            for file in disk.iterdir():
                file.unlink()
    """
    done = run_python(code, source, tmp_path / "disk", prefix=small_disk(tmp_path / "disk"))
    assert set(done.stdout.splitlines()) == {"the disk is full. ['filler']", "['</PAMDataset>'] True"}, done.stderr
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(("name", "options"), [("s.tif", ""), ("s.tif", "COMPRESS=LZW"), ("s.img", ""), ("s.vrt", "")])
@once
@pytest.mark.sweep
def test_a_disk_that_fills(source, tmp_path, name, options):
    """On a small real file system, which something else fills during the run."""
    mount = small_disk(disk := tmp_path / "disk")
    code = """
        import contextlib, pathlib
        from hsi_denoise.algorithms.core import windows
        windows.TILE_SAMPLES = 1
        output = pathlib.Path(sys.argv[2])
        hsi.denoise_file(sys.argv[1], output, hsi.PCA(2))
        contents = lambda: {p: p.is_file() and p.read_bytes() for p in output.parent.rglob("*") if p.name != "filler"}
        def fill(share):
            with contextlib.suppress(OSError), open(output.with_name("filler"), "ab", 0) as file:
                while share > 0.4:
                    file.write(bytes(4096))
        before = contents()
        for _ in "during the run", "before it":
            try:
                options = {"creation_options": sys.argv[3], "feedback": hsi.Feedback(fill)}
                hsi.denoise_file(sys.argv[1], output, hsi.PCA(5), **options)
            except hsi.DenoiseError as error:
                print(contents() == before, error)
                fill(1)
    """
    done = run_python(code, source, disk / name, options, prefix=mount)
    assert done.stdout.startswith(f"True Cannot write {disk / name}. Check the disk"), done.stderr
    assert f"\nTrue The outputs need 2 MB, and the disk of {disk}" in done.stdout or options


def test_a_failed_move_puts_the_earlier_outputs_back(source, tmp_path):
    """The noise's name is long enough for the data file, and too long for its companion."""
    refused("Cannot put the result in place.*shorter name", tmp_path, source, noise=tmp_path / ("n" * 249 + ".img"))


@pytest.mark.parametrize("ending", [".tif", ".img", ".vrt"])
def test_a_name_that_is_too_long(source, tmp_path, ending):
    refused(f"Cannot write OUTPUT .*{os.strerror(errno.ENAMETOOLONG)}", tmp_path, source, "n" * 256 + ending)


@pytest.mark.parametrize("name", ["s.tif", "new.img"])
@pytest.mark.usefixtures("no_verdict")
def test_of_two_runs_to_one_output_the_later_says_so_and_both_results_stay(source, tmp_path, name):
    others = []

    def other_run(share):
        if share > 0.1 and not others:
            others.append(name)
            hsi.denoise_file(source, tmp_path / name, hsi.PCA(3))

    with pytest.raises(hsi.DenoiseError, match=f"Another run or program wrote .*{name} .* is kept as"):
        hsi.denoise_file(source, tmp_path / name, hsi.PCA(4), feedback=hsi.Feedback(other_run))
    for path, rank in (tmp_path / name, 3), (next(tmp_path.glob(f"denoised-*/{name}")), 4):
        np.testing.assert_allclose(read(path), hsi.denoise_array(CUBE, hsi.PCA(rank)).signal, atol=1e-5)


def test_a_verdict_that_fails_leaves_a_finished_run(source, tmp_path):
    @contextmanager
    def release(paths):
        """The output has taken its name when this ends."""
        yield
        (tmp_path / "new.tif").rename(tmp_path / "moved.tif")

    lines, outputs = [], Outputs({"signal": tmp_path / "new.tif"}, release=release)
    with Source(source) as opened:
        done = process(hsi.PCA(2), opened, SideInputs(), outputs, hsi.Feedback(log=lines.append))
    assert done.verdict is None
    assert lines[-1].startswith("Warning: The outputs are complete, but they could not be checked: Cannot open")
    assert lines[-1] in done.scene.findings.warnings
    np.testing.assert_array_equal(read(tmp_path / "moved.tif"), read(tmp_path / "s.tif"))


@cache
def run_alone(method):
    with without_verdict():
        return hsi.denoise_array(CUBE[:, :100, :70], method).signal


@pytest.mark.parametrize(
    "methods", [(hsi.Denoise(), hsi.MNF()), (hsi.FastHyDe(components=2), hsi.FastHyDe(components=3))]
)
@pytest.mark.sweep
def test_two_runs_at_once(tmp_path, methods):
    source = write_tiff(tmp_path / "in.tif", CUBE[:, :100, :70])
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda n: hsi.denoise_file(source, tmp_path / f"{n}.tif", methods[n]), (0, 1), timeout=120))
    for number, method in enumerate(methods):
        np.testing.assert_allclose(read(tmp_path / f"{number}.tif"), run_alone(method), atol=2e-3)


@once
def test_a_disk_that_fills_at_any_step_of_a_mosaic(tmp_path):
    places = [(500_000 + 30 * left, 30, 0, 5_800_000, 0, -30) for left in (0, 16.5)]
    lines = [write_tiff(tmp_path / f"{n}.tif", CUBE[:4, :32, :32], transform=each) for n, each in enumerate(places)]
    code = """
        import contextlib, pathlib
        from hsi_denoise.raster.running.outputs import Outputs
        from hsi_denoise.raster.surveys.mosaic import GivenLine, write_mosaic
        disk, lines = pathlib.Path(sys.argv[1]), [GivenLine(name, "line") for name in sys.argv[2:]]
        for step in 0.1, 0.3, 0.6:
            def fill(share):
                with contextlib.suppress(OSError), open(disk / "filler", "ab", 0) as file:
                    while share > step:
                        file.write(bytes(4096))
            try:
                write_mosaic(lines, None, True, Outputs({"signal": disk / "m.tif"}), hsi.Feedback(fill))
            except hsi.DenoiseError as error:
                print("free space" in str(error), [file.name for file in disk.iterdir()])
            (disk / "filler").unlink()
    """
    done = run_python(code, tmp_path / "disk", *lines, prefix=small_disk(tmp_path / "disk"))
    assert done.stdout.splitlines() == ["True ['filler']"] * 3, done.stderr
