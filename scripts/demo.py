"""The work of scripts/demo: run `denoise` through qgis_process, and draw what it did."""

from __future__ import annotations

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from osgeo import gdal

from indian_pines import CREDIT, indian_pines
from scratch_profile import ScratchProfile


def overview(path: Path) -> np.ndarray:
    """Every band, thinned to at most 400 pixels a side, with NaN gaps."""
    dataset = gdal.Open(str(path))
    step = -(-max(dataset.RasterXSize, dataset.RasterYSize) // 400)
    size = {"buf_xsize": -(-dataset.RasterXSize // step), "buf_ysize": -(-dataset.RasterYSize // step)}
    return dataset.ReadAsArray(**size)


def draw(signal_path: Path, noise_path: Path, picture: Path, credit: str = "") -> None:
    """The noisiest band of each half of the spectrum."""
    signal, noise = overview(signal_path), overview(noise_path)
    shares = {
        band: noise[band][valid].std() / signal[band][valid].std()
        for band, valid in enumerate(~np.isnan(noise))
        if noise[band][valid].any() and signal[band][valid].std() > 0
    }
    halves = np.array_split(np.arange(len(noise)), 2)
    figure = Figure((9.6, 6.9), dpi=100, layout="constrained")
    for panels, band in zip(
        figure.subplots(2, 3), (max(half, key=lambda band: shares.get(band, 0)) for half in halves)
    ):
        before, after = signal[band] + noise[band], signal[band] + 0 * noise[band]
        (low, high), limit = np.nanpercentile(before, [1, 99]), np.nanpercentile(np.abs(noise[band]), 98)
        images = (before, "gray", low, high), (after, "gray", low, high), (noise[band], "RdBu_r", -limit, limit)
        for panel, title, (image, colours, least, most) in zip(panels, ("before", "after", "noise"), images):
            panel.imshow(image, cmap=colours, vmin=least, vmax=most, interpolation="nearest")
            panel.set_title(f"Band {band + 1}: {title}")
            panel.set_axis_off()
    figure.supxlabel(credit, fontsize=8)
    figure.savefig(picture)


def main(cache: str, raster: str | None = None) -> None:
    gdal.UseExceptions()
    source = indian_pines(Path(cache)) if raster is None else raster
    folder = Path(tempfile.mkdtemp(prefix="hsi_denoise_demo_"))
    signal, noise, picture = folder / "signal.tif", folder / "noise.tif", folder / "before_and_after.png"
    with tempfile.TemporaryDirectory() as scratch:
        profile = ScratchProfile(Path(scratch))
        command = profile.command("denoise", INPUT=source, OUTPUT=signal, NOISE=noise)
        if subprocess.run(command, env=profile.environment).returncode:
            folder.rmdir()
            sys.exit("The run failed; the reason is above.")
    draw(signal, noise, picture, "" if raster else CREDIT)
    print(f"\nSignal:  {signal}\nNoise:   {noise}\nPicture: {picture}")


if __name__ == "__main__":
    main(*sys.argv[1:])
