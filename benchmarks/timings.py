"""Time and peak memory. Commands take turns within each round, so that the machine's moods fall on all alike."""

import os
import shutil
import subprocess
import sys
import time
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from cubes import enlarged, normalised, print_table, richest_scene, write_benchmark_cube
from lifelike_cube import write_lifelike_cube
from osgeo import gdal

import hsi_denoise as hsi
from scratch_profile import ScratchProfile

YARDSTICK = "Spectral Python MNF"


class Bench:
    def __init__(self, folder, scenes, rounds):
        self.folder, self.out, self.rounds = folder, folder / "out", rounds
        self.scene, self.profile = richest_scene(scenes), ScratchProfile(folder / "profile")

    @cached_property
    def cube(self):
        return write_benchmark_cube(self.folder / "cube.img", self.scene, 1000)

    @cached_property
    def lifelike(self):
        return write_lifelike_cube(self.folder / "lifelike.img", self.scene)

    def ours(self, algorithm, source=None, extension="tif", **parameters):
        files = {"OUTPUT": self.out / f"signal.{extension}", "NOISE": self.out / f"noise.{extension}"}
        return self.profile.command(algorithm, INPUT=source or self.cube, **files, **parameters)

    def yardstick(self, source=None):
        script = Path(__file__).with_name("spectral_python_mnf.py")
        return [sys.executable, script, (source or self.cube).with_suffix(".hdr"), self.out / "signal.hdr"]

    def measure(self, command):
        """Seconds, CPU seconds and peak gigabytes of one whole process."""
        self.out.mkdir()
        os.sync()
        timed = ["/usr/bin/time", "-o", self.folder / "time", "-f", "%e %U %S %M", *command]
        done = subprocess.run(timed, env=self.profile.environment, capture_output=True, text=True)
        if done.returncode:
            sys.exit(done.stdout + done.stderr)
        shutil.rmtree(self.out)
        seconds, user, system, kilobytes = map(float, (self.folder / "time").read_text().split())
        return seconds, user + system, kilobytes * 1024 / 1e9

    def compare(self, commands):
        """Each command against the first."""
        runs = np.array([[self.measure(command) for command in commands.values()] for _ in range(self.rounds)])
        seconds, cpu = np.median(runs[..., :2], axis=0).T
        columns = zip(commands, seconds, runs[..., 0].min(0), runs[..., 0].max(0), cpu, runs[..., 2].max(0))
        print_table(
            ["Run", "Seconds (range)", "Ratio", "CPU seconds", "Peak GB"],
            (
                [
                    name,
                    f"{median:.1f} ({low:.1f}-{high:.1f})",
                    f"{median / seconds[0]:.2f}",
                    f"{busy:.1f}",
                    f"{peak:.2f}",
                ]
                for name, median, low, high, busy, peak in columns
            ),
        )


def speed(bench):
    ours = partial(bench.ours, "denoise", bench.lifelike)
    bench.compare(
        {
            YARDSTICK: bench.yardstick(bench.lifelike),
            "The floor": [sys.executable, Path(__file__).with_name("floor.py"), bench.lifelike, bench.out],
            "Starting `qgis_process`": [ours()[0], "help", "hsidenoise:denoise"],
            "`denoise`": ours(),
            "`denoise`, with a report": ours(REPORT=bench.out / "report.html"),
            "`denoise`, with uncertainty": ours(UNCERTAINTY=bench.out / "uncertainty.tif"),
            "`denoise`, a preview of 200 x 200": ours(EXTENT="372000,378000,5792000,5798000"),
        }
    )


def plain(bench):
    bench.compare(
        {
            YARDSTICK: bench.yardstick(),
            "`denoise`": bench.ours("denoise"),
            "`denoise`, to ENVI": bench.ours("denoise", extension="img"),
        }
    )


def methods(bench):
    names = ["pca", "mnf", "savgol", "destripe", "dobsp", "sbsr", "mlrwavelet", "curveletmlr", "waveletspline"]
    commands = {YARDSTICK: bench.yardstick(), **{f"`{name}`": bench.ours(name) for name in names}}
    commands["`fasthyde`, built-in filter"] = bench.ours("fasthyde", DENOISER=2)
    commands["`fasthyde`, bm3d"] = bench.ours("fasthyde", DENOISER=1)
    bench.compare(commands)


def layouts(bench):
    options = {
        "ENVI BIL": "-of ENVI -co INTERLEAVE=BIL",
        "ENVI BIP": "-of ENVI -co INTERLEAVE=BIP",
        "GeoTIFF, striped by band": "-of GTiff -co INTERLEAVE=BAND",
        "GeoTIFF, striped by pixel": "-of GTiff -co INTERLEAVE=PIXEL",
        "GeoTIFF, tiled by band": "-of GTiff -co INTERLEAVE=BAND -co TILED=YES",
        "GeoTIFF, tiled by pixel": "-of GTiff -co INTERLEAVE=PIXEL -co TILED=YES",
        "GeoTIFF, tiled by pixel, deflated": "-of GTiff -co INTERLEAVE=PIXEL -co TILED=YES -co COMPRESS=DEFLATE",
    }
    commands = {"ENVI BSQ": bench.ours("denoise")}
    for number, (name, flags) in enumerate(options.items()):
        path = bench.folder / f"layout{number}.{'img' if 'ENVI' in name else 'tif'}"
        gdal.Translate(str(path), str(bench.cube), options=flags)
        commands[name] = bench.ours("denoise", path)
    bands = [str(bench.folder / f"band{number}.tif") for number in range(1, 225)]
    for number, band in enumerate(bands, 1):
        gdal.Translate(band, str(bench.cube), bandList=[number])
    gdal.BuildVRT(str(bench.folder / "stack.vrt"), bands, separate=True)
    commands["VRT over a file for each band"] = bench.ours("denoise", bench.folder / "stack.vrt")
    bench.compare(commands)


def scaling(bench):
    """It needs 30 GB of disk."""
    large = write_lifelike_cube(bench.folder / "large.img", bench.scene, (2846, 2846))
    line = write_lifelike_cube(bench.folder / "line.img", bench.scene, (10_000, 700), on_a_map=False)
    cubes = {"The lifelike cube": bench.lifelike, "Ten times its area": large, "A flight line of 10,000 x 700": line}
    bench.compare({name: bench.ours("denoise", cube) for name, cube in cubes.items()})
    large.unlink()
    line.unlink()


def transform(bench):
    """Forward and inverse MNF against `mnf`, which does both at once. It needs 30 GB of disk."""
    large = write_lifelike_cube(bench.folder / "large.img", bench.scene, (2846, 2846))
    commands = {"`mnf`": bench.ours("mnf", bench.lifelike, NOISE_ESTIMATE=2, COMPONENTS=20)}
    for size, cube in ("", bench.lifelike), (", ten times the area", large):
        components, table = cube.with_suffix(".mnf.tif"), cube.with_suffix(".csv")
        forward = partial(bench.profile.command, "forwardmnf", INPUT=cube)
        first_run = forward(OUTPUT=components, TRANSFORM=table)
        subprocess.run(first_run, env=bench.profile.environment, check=True, capture_output=True)
        commands[f"`forwardmnf`{size}"] = forward(OUTPUT=bench.out / "c.tif", TRANSFORM=bench.out / "t.csv")
        commands[f"`inversemnf`{size}"] = bench.profile.command(
            "inversemnf", INPUT=components, TRANSFORM=table, KEEP="1-20", OUTPUT=bench.out / "back.tif"
        )
    bench.compare(commands)
    for file in bench.folder.glob("large.*"):
        file.unlink()


def cluster(bench):
    from distributed import LocalCluster

    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as workers:
        address = workers.scheduler_address
        bench.compare(
            {
                "This machine's threads": bench.ours("denoise"),
                "Two workers, the client writes a GeoTIFF": bench.ours("denoise", SCHEDULER=address),
                "Two workers write the parts of a VRT": bench.ours("denoise", extension="vrt", SCHEDULER=address),
            }
        )


def published_fasthyde(noisy, sigma, rank=10):
    """Algorithm 1 of the paper, given the true sigma, on bm3d's default profile."""
    import bm3d

    pixels = noisy.reshape(len(noisy), -1)
    basis = np.linalg.eigh(pixels @ pixels.T)[1][:, -rank:]
    images = (basis.T @ pixels).reshape(rank, *noisy.shape[1:])
    denoised = [bm3d.bm3d((z - z.min()) / np.ptp(z), sigma / np.ptp(z)) * np.ptp(z) + z.min() for z in images]
    return np.tensordot(basis, denoised, 1)


def memory(bench):
    clean = np.array([enlarged(band, 256) for band in normalised(bench.scene[:191])])
    noisy = clean + 0.04 * np.random.default_rng(0).standard_normal(clean.shape, np.float32)
    calls = {
        "`denoise`": lambda: hsi.denoise_array(noisy),
        "FastHyDe, rank 10, bm3d's default profile": lambda: published_fasthyde(noisy, 0.04),
        "Our `fasthyde`, rank 10, on bm3d": lambda: hsi.denoise_array(
            noisy, hsi.FastHyDe(components=10, denoiser="bm3d")
        ),
    }

    def seconds_for(call):
        start = time.perf_counter()
        call()
        return time.perf_counter() - start

    medians = np.median([[seconds_for(call) for call in calls.values()] for _ in range(bench.rounds)], axis=0)
    rows = ([name, f"{seconds:.2f}", f"{seconds / medians[0]:.1f}"] for name, seconds in zip(calls, medians))
    print_table([" x ".join(map(str, clean.shape[::-1])), "Seconds", "Ratio"], rows)
