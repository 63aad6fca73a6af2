"""`judge` on results as other software writes them, its table, and the warnings that algorithms return."""

import csv

import numpy as np
import pytest
from qgis.core import QgsProcessingException

from support.rasters import TRANSFORM, bands_of, write_envi, write_tiff
from support.scenes import made_up_scene, with_noise

CLEAN = made_up_scene(30, 60, 60)
NOISY, WAVELENGTHS = with_noise(CLEAN), 400.3 + 10 * np.arange(30)
KEPT = np.r_[2:12, 15:30]


def judge(qgis, folder, source, signal):
    results = qgis.run("judge", INPUT=source, SIGNAL=signal, REPORT=None, TABLE=folder / "t.csv")
    with open(results["TABLE"], encoding="utf-8-sig") as file:
        return results, list(csv.DictReader(file))


def naming(bands):
    def edit(dataset):
        for band, index in zip(bands_of(dataset), bands):
            band.SetDescription(f"Kanal {index}")

    return edit


def listed(name, values):
    return f"{name} = {{{', '.join(map(str, values))}}}\n"


@pytest.mark.parametrize("by", ["wavelength", "name", "bad band list"])
def test_a_result_without_its_bad_bands_is_matched(qgis, tmp_path, by):
    signal = CLEAN.copy()
    signal[20] += 0.1
    signal = np.float32(signal[KEPT])
    if by == "wavelength":
        source = write_tiff(tmp_path / "in.tif", NOISY, wavelengths=WAVELENGTHS)
        fields = listed("wavelength", WAVELENGTHS[KEPT].round() / 1000) + "wavelength units = Micrometers\n"
        result = write_envi(tmp_path / "s.img", signal, fields=fields)
    elif by == "name":
        source = write_tiff(tmp_path / "in.tif", NOISY, edit=naming(range(30)))
        result = write_tiff(tmp_path / "s.tif", signal, edit=naming(KEPT))
    else:
        source = write_envi(tmp_path / "in.img", NOISY, fields=listed("bbl", 1 * np.isin(range(30), KEPT)))
        result = write_tiff(tmp_path / "s.tif", signal)
    results, rows = judge(qgis, tmp_path, source, result)
    assert results["BANDS_HARMED"] == 1
    assert [row["found"].partition(" (")[0].partition(";")[0] for row in rows] == [
        "real detail removed" if band == 20 else "nothing" if band in KEPT else "not checked" for band in range(30)
    ]


def test_bands_that_cannot_be_matched_are_refused(qgis, tmp_path):
    files = write_tiff(tmp_path / "in.tif", NOISY), write_tiff(tmp_path / "s.tif", NOISY[KEPT])
    with pytest.raises(QgsProcessingException, match="cannot be matched by wavelength or by name"):
        judge(qgis, tmp_path, *files)


def test_the_table_and_the_warning_give_wavelengths_and_figures(qgis, tmp_path):
    signal = np.float32((CLEAN + NOISY) / 2)
    signal[4:7] = np.nan
    files = (
        write_tiff(tmp_path / name, cube, wavelengths=WAVELENGTHS)
        for name, cube in (("a.tif", NOISY), ("b.tif", signal))
    )
    results, rows = judge(qgis, tmp_path, *files)
    assert "bands 5-7 (440-460 nm)" in results["WARNINGS"]
    assert [row["band"] for row in rows if row["found"] == "values lost"] == ["5", "6", "7"]
    figures = [float(rows[20][name]) for name in ("wavelength_nm", "sigma", "snr_before", "snr_after")]
    assert figures == pytest.approx([600.3, 0.02, CLEAN[20].mean() / 0.02, CLEAN[20].mean() / 0.01], rel=0.15)


@pytest.mark.parametrize(
    ("differences", "remark"),
    [
        ({}, ""),
        ({"transform": None}, ""),
        ({"transform": (TRANSFORM[0] + 15, *TRANSFORM[1:])}, "grid"),
        ({"wavelengths": WAVELENGTHS + 4}, "wavelengths differ from the input's, by up to 4 nm"),
    ],
)
def test_another_grid_or_other_wavelengths_are_remarked_on(qgis, tmp_path, differences, remark):
    source = write_tiff(tmp_path / "in.tif", NOISY, wavelengths=WAVELENGTHS)
    result = write_tiff(
        tmp_path / "s.tif", np.float32(CLEAN + (NOISY - CLEAN) / 10), **{"wavelengths": WAVELENGTHS, **differences}
    )
    warnings = judge(qgis, tmp_path, source, result)[0]["WARNINGS"]
    assert remark in warnings if remark else warnings == ""


def test_a_denoiser_returns_its_warnings(qgis, tmp_path):
    files = {"INPUT": write_tiff(tmp_path / "in.tif", NOISY), "OUTPUT": tmp_path / "s.tif"}
    assert qgis.run("denoise", **files)["WARNINGS"] == ""
    assert qgis.run("pca", COMPONENTS=1, **files)["WARNINGS"].startswith("Real detail was removed")
