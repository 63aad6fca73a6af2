"""Run benchmarks by name, and print each as a Markdown table."""

import argparse
import tempfile
from pathlib import Path

from osgeo import gdal

from scratch_profile import ROOT, make_importable

TIMINGS = ["speed", "methods", "layouts", "scaling", "cluster", "memory"]
QUALITY = ["table", "papers"]

parser = argparse.ArgumentParser(prog="benchmarks/run", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {', '.join(TIMINGS + QUALITY)} (default: speed)")
parser.add_argument(
    "--scenes", type=Path, default=ROOT.parent / "shared/data/scenes", help="a folder of clean GeoTIFF cubes"
)
parser.add_argument("--minerals", type=Path, default=ROOT.parent / "shared/data/usgs_five_minerals.csv")
parser.add_argument("--rounds", type=int, default=3, help="how often each command is timed; the median counts")

if __name__ == "__main__":
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - {*TIMINGS, *QUALITY}:
        parser.error(f"no benchmark is called {', '.join(unknown)}")
    if not any(arguments.scenes.glob("*.tif")):
        parser.error(f"there is no .tif in {arguments.scenes}; name a folder of cubes with --scenes")
    gdal.UseExceptions()
    with tempfile.TemporaryDirectory(prefix="hsi_denoise_benchmark_") as scratch:
        make_importable(Path(scratch))
        import quality
        import timings

        bench = timings.Bench(Path(scratch), arguments.scenes, arguments.rounds)
        for name in arguments.names or ["speed"]:
            print(f"\n## {name}\n", flush=True)
            if name in TIMINGS:
                getattr(timings, name)(bench)
            else:
                getattr(quality, name)(arguments.scenes, arguments.minerals)
