"""Time and peak memory. Commands take turns within each round, so that the machine's moods fall on all alike."""

import json
import os
import shutil
import subprocess
import sys
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from cubes import print_table, richest_scene, varying_bands, write_benchmark_cube
from lifelike_cube import write_lifelike_cube
from osgeo import gdal

from scratch_profile import ScratchProfile

YARDSTICK = "Spectral Python MNF"


class Bench:
    def __init__(self, folder, scenes, rounds):
        self.folder, self.out, self.rounds = folder, folder / "out", rounds
        self.scenes = scenes
        self.scene, self.profile = richest_scene(scenes), ScratchProfile(folder / "profile")

    @cached_property
    def cube(self):
        return write_benchmark_cube(self.folder / "cube.img", self.scene, 1000)

    @cached_property
    def lifelike(self):
        return write_lifelike_cube(self.folder / "lifelike.img", self.scene)

    @cached_property
    def lifelike_cubes(self):
        others = {"Jasper Ridge": "scenes/jasper.tif", "A freeway": "ground/aviris_freeway.tif"}
        return {"Potsdam": self.lifelike} | {
            name: write_lifelike_cube(self.folder / f"{Path(file).stem}.img", varying_bands(self.scenes.parent / file))
            for name, file in others.items()
        }

    def with_wavelengths(self):
        """The lifelike cube, with those of the scene that it was made from."""
        dataset, cube = gdal.Open(str(self.scenes / "enmap.tif")), self.folder / "with_wavelengths.img"
        varying = np.flatnonzero(np.ptp(dataset.ReadAsArray(), axis=(1, 2))).tolist()
        bands = [dataset.GetRasterBand(index + 1) for index in varying]
        lists = "".join(
            f"{key} = {{{', '.join(band.GetMetadataItem(key) for band in bands)}}}\n" for key in ("wavelength", "fwhm")
        )
        cube.hardlink_to(self.lifelike)
        cube.with_suffix(".hdr").write_text(self.lifelike.with_suffix(".hdr").read_text() + lists)
        return cube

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
        first = np.median(runs[:, 0, 0])
        print_table(
            ["Run", "Seconds (range)" if self.rounds > 1 else "Seconds", "Ratio", "CPU seconds", "Peak GB"],
            (
                [
                    name,
                    _with_range(seconds),
                    f"{np.median(seconds) / first:.2f}",
                    f"{np.median(cpu):.1f}",
                    f"{peak.max():.2f}",
                ]
                for name, (seconds, cpu, peak) in zip(commands, runs.transpose(1, 2, 0))
            ),
        )


def _with_range(seconds):
    return f"{np.median(seconds):.1f}" + f" ({seconds.min():.1f}-{seconds.max():.1f})" * (len(seconds) > 1)


def speed(bench):
    cubes = {**bench.lifelike_cubes, "Plain noise": bench.cube}
    pairs = [(bench.yardstick(cube), bench.ours("denoise", cube)) for cube in cubes.values()]
    runs = np.array([[list(map(bench.measure, pair)) for pair in pairs] for _ in range(bench.rounds)])

    def row(name, theirs, ours):
        ratio = np.median(ours[:, 0]) / np.median(theirs[:, 0])
        memory = (f"{each[:, 2].max():.2f}" for each in (theirs, ours))
        return [name, _with_range(theirs[:, 0]), _with_range(ours[:, 0]), f"{ratio:.2f}", *memory]

    header = ["Cube", "Its seconds (range)", "Ours", "Ratio", "Its peak GB", "Ours"]
    print_table(header, (row(name, *pair) for name, pair in zip(cubes, runs.transpose(1, 2, 0, 3))))


def previews(bench):
    session = [sys.executable, Path(__file__).with_name("one_session.py"), bench.lifelike, bench.out]

    def one_round():
        theirs = bench.measure(bench.yardstick(bench.lifelike))[0]
        bench.out.mkdir()
        os.sync()
        environment = {**bench.profile.environment, "PYTHONPATH": os.environ["PYTHONPATH"]}
        printed = subprocess.check_output(session, env=environment, text=True)
        shutil.rmtree(bench.out)
        return {YARDSTICK: theirs, **json.loads(printed.splitlines()[-1])}

    rounds = [one_round() for _ in range(bench.rounds)]
    times = np.array([list(each.values()) for each in rounds]).T
    medians = np.median(times, axis=1)
    print_table(
        ["Run", "Seconds (range)", "Over Spectral Python", "Over the first preview"],
        (
            [name, _with_range(each), f"{median / medians[0]:.2f}", f"{median / medians[1]:.2f}"]
            for name, each, median in zip(rounds[0], times, medians)
        ),
    )


def options(bench):
    ours = partial(bench.ours, "denoise", cube := bench.with_wavelengths())
    bench.compare(
        {
            "`denoise`": ours(),
            "With a report": ours(REPORT=bench.out / "report.html"),
            "With the uncertainty layer": ours(UNCERTAINTY=bench.out / "uncertainty.tif"),
            "With `POLISH`": ours(POLISH="true"),
            "To ENVI files": ours(extension="img"),
            "`polish` alone": bench.ours("polish", cube),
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
        "GeoTIFF, striped by pixel": "-of GTiff -co INTERLEAVE=PIXEL",
        "GeoTIFF, tiled by band": "-of GTiff -co INTERLEAVE=BAND -co TILED=YES",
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
