"""Run benchmarks by name, and print each as a Markdown table."""

import argparse
import os
import tempfile
from functools import cache
from pathlib import Path

from osgeo import gdal

from scratch_profile import ROOT, make_importable

TIMINGS = ["speed", "previews", "options", "methods", "layouts", "scaling", "cluster"]
QUALITY = ["tasks", "table", "peers", "delivered", "papers", "classify", "realnoise", "faint", "polish", "verdict"]
NAMES = [*TIMINGS, "containers", "noblas", "surveys", *QUALITY, "bars", "mosaics"]
# The folder that scripts/setup.sh makes, where the demo keeps Indian Pines too.
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "hsi_denoise")

parser = argparse.ArgumentParser(prog="benchmarks/run", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {', '.join(NAMES)} (default: speed)")
parser.add_argument(
    "--scenes",
    type=Path,
    default=ROOT.parent / "shared/data/scenes",
    help="a folder of clean GeoTIFF cubes, for all but classify; some read named files in and beside it",
)
parser.add_argument(
    "--minerals",
    type=Path,
    default=ROOT.parent / "shared/data/usgs_five_minerals.csv",
    help="five mineral spectra, for tasks and papers",
)
parser.add_argument("--rounds", type=int, default=3, help="how often each command is timed; the median counts")


def benchmarks(arguments, scratch):
    """A call for each name. These modules import the plugin, so they wait until it is importable."""
    import classification
    import containers
    import error_bars
    import faint_features
    import leads
    import polishing
    import quality
    import real_noise
    import survey_timings
    import surveys
    import tasks
    import timings
    import verdicts
    import without_blas

    # Only timings need the QGIS profile that it makes.
    bench = cache(lambda: timings.Bench(scratch, arguments.scenes, arguments.rounds))
    return {
        **{name: lambda name=name: getattr(timings, name)(bench()) for name in TIMINGS},
        "containers": lambda: containers.containers(bench()),
        "polish": lambda: polishing.polishing(arguments.scenes.parent / "spectra"),
        "mosaics": lambda: surveys.mosaics(arguments.scenes.parent / "spectra", scratch),
        "surveys": lambda: survey_timings.surveys(bench()),
        "verdict": lambda: verdicts.verdicts(arguments.scenes),
        "noblas": lambda: without_blas.without_blas(bench()),
        "tasks": lambda: tasks.tasks(arguments.scenes.parent, arguments.minerals, CACHE),
        "table": lambda: quality.table(arguments.scenes),
        "peers": lambda: leads.peers(arguments.scenes),
        "delivered": lambda: leads.delivered(arguments.scenes),
        "papers": lambda: quality.papers(arguments.scenes, arguments.minerals),
        "classify": lambda: classification.classify(CACHE),
        "realnoise": lambda: real_noise.real_noise(arguments.scenes.parent),
        "faint": lambda: faint_features.faint_features(arguments.scenes),
        "bars": lambda: error_bars.error_bars(arguments.scenes, scratch),
    }


if __name__ == "__main__":
    arguments = parser.parse_args()
    names = arguments.names or ["speed"]
    if unknown := set(names) - set(NAMES):
        parser.error(f"no benchmark is called {', '.join(unknown)}")
    if set(names) != {"classify"} and not any(arguments.scenes.glob("*.tif")):
        parser.error(f"there is no .tif in {arguments.scenes}; name a folder of cubes with --scenes")
    gdal.UseExceptions()
    with tempfile.TemporaryDirectory(prefix="hsi_denoise_benchmark_") as scratch:
        make_importable(Path(scratch))
        calls = benchmarks(arguments, Path(scratch))
        for name in names:
            print(f"\n## {name}\n", flush=True)
            calls[name]()
