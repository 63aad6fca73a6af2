"""Polishing and the order of the bands, through QGIS and on real products."""

import numpy as np
import polishing
import pytest
from qgis.core import QgsProcessingException

from indian_pines import indian_pines
from support.host import Recorder
from support.rasters import bands_of, open_dataset, read, write_tiff
from support.scenes import CACHE, made_up_scene, real_file, rms, with_noise


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True, encoding="utf-8-sig")


def teeth(cube, wavelengths, low, high):
    """The median pixel's second differences along the sorted spectrum."""
    bands = [band for band in np.argsort(wavelengths) if low < wavelengths[band] < high]
    return np.median(np.abs(np.diff(cube[bands].astype(float), 2, axis=0)).mean(0))


def test_real_enmap_loses_its_teeth_and_no_verdict_calls_that_harm(qgis, tmp_path):
    source, files = real_file("scenes/enmap.tif"), {"CORRECTION": tmp_path / "c.csv", "REPORT": tmp_path / "r.html"}
    signal, noise, log = qgis.denoise("denoise", source, tmp_path, POLISH=True, **files)
    given, rows = read(source), table(files["CORRECTION"])
    for span, most in ((895, 1000), 0.3), ((1090, 1170), 0.4), ((1970, 2110), 0.5), ((2300, 2450), 0.5):
        assert teeth(signal, rows["wavelength_nm"], *span) < most * teeth(given, rows["wavelength_nm"], *span)
    good = ~np.isnan(noise).any((1, 2))
    expected = (rows["gain"] * given.mean((1, 2)) + rows["offset"])[good]
    assert rms(signal[good].mean((1, 2)) - expected) < 0.15 * rms(noise[good].mean((1, 2)))
    assert signal[good].min() >= 0
    assert "overlap from 902 to 993 nm" in log
    assert "Warning" not in log
    page = files["REPORT"].read_text("utf-8")
    assert "What polishing changed" in page
    assert "The part that varies" in page
    assert qgis.run("judge", INPUT=source, SIGNAL=tmp_path / "s.tif", REPORT=None)["BANDS_HARMED"] == 0


def test_real_neon_loses_the_dips_of_water_vapour(qgis, tmp_path):
    wavelengths = 383.5 + 5.009 * np.arange(426)
    source = write_tiff(tmp_path / "in.tif", read(real_file("files/neon_no_crs.tif")), wavelengths=wavelengths)
    signal, _, log = qgis.denoise("polish", source, tmp_path, REPORT=tmp_path / "r.html")
    left, dip, right = np.interp([1075, 1135, 1250], wavelengths, signal.mean((1, 2)))
    assert 0.85 < 2 * dip / (left + right) < 1.03
    assert "Warning" not in log
    assert "found nothing wrong" in (tmp_path / "r.html").read_text("utf-8")
    before, after = (np.abs(np.diff(each.mean((1, 2)))) for each in (read(source), signal))
    assert (after - before)[np.abs(wavelengths[1:, None] - [1352, 1458, 1792, 1958]).min(1) < 12].max() < 50


def test_enmap_in_dlrs_order_gets_the_same_and_the_log_names_an_excluded_area(qgis, tmp_path):
    dataset = open_dataset(real_file("scenes/enmap.tif"))
    wavelengths = np.array([float(band.GetMetadataItem("wavelength")) for band in bands_of(dataset)])
    good = np.flatnonzero((cube := dataset.ReadAsArray()).min((1, 2)) >= 0)
    signals = []
    for bands in good, good[wavelengths[good].argsort()]:
        source = write_tiff(tmp_path / "in.tif", cube[bands], wavelengths=wavelengths[bands])
        signal, noise, log = qgis.denoise("polish", source, tmp_path)
        signals.append(signal[bands.argsort()])
        assert "overlap from 902 to 993 nm" in log
        assert "leave out" not in log
    assert rms(signals[0] - signals[1]) < 0.02 * rms(noise)
    mask = write_tiff(tmp_path / "mask.tif", np.uint8(cube[None, 70] < 300))
    assert '"Pixels to leave out" were not polished' in qgis.denoise("polish", source, tmp_path, EXCLUDE_PIXELS=mask)[2]


def test_a_real_radiance_is_refused_although_its_wavelengths_are_rough(qgis, tmp_path):
    wavelengths = np.delete(400 + 9.6 * np.arange(220), np.r_[103:108, 149:163, 219])
    source = write_tiff(tmp_path / "in.tif", read(indian_pines(CACHE))[:, :40, :40], wavelengths=wavelengths)
    with pytest.raises(QgsProcessingException, match="radiance"):
        qgis.denoise("polish", source, tmp_path)


def test_each_bands_scale_and_offset_are_allowed_for(qgis, tmp_path):
    known = polishing.library(real_file("spectra"))
    given = known.delivered(known.scene("fields", side=48), ["gains", "offsets"])
    scales = np.where(known.wavelengths < 1000, 1e-4, 3e-5)[:, None, None]

    def describe(dataset):
        for band, scale in zip(bands_of(dataset), scales.ravel()):
            band.SetScale(scale)
            band.SetOffset(-0.1)

    plain = qgis.denoise("polish", write_tiff(tmp_path / "a.tif", given, wavelengths=known.wavelengths), tmp_path)
    stored = write_tiff(tmp_path / "b.tif", (given + 0.1) / scales, wavelengths=known.wavelengths, edit=describe)
    assert rms(qgis.denoise("polish", stored, tmp_path)[0] * scales - 0.1 - plain[0]) < 0.02 * rms(plain[1])


def test_without_polishing_the_table_changes_nothing(qgis, tmp_path):
    qgis.denoise(
        "denoise",
        write_tiff(tmp_path / "in.tif", with_noise(made_up_scene(8))),
        tmp_path,
        CORRECTION=tmp_path / "c.csv",
    )
    assert table(tmp_path / "c.csv")[["gain", "offset"]].tolist() == [(1, 0)] * 8


@pytest.mark.parametrize(("name", "layer"), [("denoise", "UNCERTAINTY"), ("pca", "COMPONENT_IMAGES")])
@pytest.mark.parametrize("bad_bands", [0, 2])
def test_bands_are_sorted_with_their_metadata(qgis, tmp_path, name, layer, bad_bands):
    wavelengths, cube = np.r_[400:600:10, 555:700:12], with_noise(made_up_scene(33))
    source = write_tiff(
        tmp_path / "in.tif", cube, wavelengths=wavelengths, edit=lambda d: d.GetRasterBand(21).SetDescription("x")
    )
    asked = {layer: tmp_path / "e.tif", "EXCLUDE_BANDS": "3", "BAD_BANDS": bad_bands}
    stored = *qgis.denoise(name, source, tmp_path, **{**asked, "BAD_BANDS": 0})[:2], read(tmp_path / "e.tif")
    ordered = *qgis.denoise(name, source, tmp_path, BAND_ORDER=1, **asked)[:2], read(tmp_path / "e.tif")
    order = [band for band in np.argsort(wavelengths) if band != 2 or not bad_bands]
    for before, after, has_bands in zip(stored, ordered, (True, True, name == "denoise")):
        np.testing.assert_array_equal(before[order] if has_bands else before, after)
    written = open_dataset(tmp_path / "s.tif")
    assert [float(band.GetMetadataItem("wavelength")) for band in bands_of(written)] == wavelengths[order].tolist()
    assert written.GetRasterBand(order.index(20) + 1).GetDescription() == "x"
    assert written.GetMetadataItem("HSI_DENOISE_BANDS").split() == [str(band + 1) for band in order]


def test_a_sorted_result_is_judged_and_compared_band_for_band(qgis, tmp_path):
    wavelengths, clean = np.r_[400:600:10, 555:700:12], made_up_scene(33)
    source, truth = (
        write_tiff(tmp_path / f"{n}.tif", cube, wavelengths=wavelengths)
        for n, cube in enumerate((with_noise(clean), clean))
    )
    scores = []
    for order in 0, 1:
        qgis.denoise("denoise", source, tmp_path, BAND_ORDER=order)
        judged = qgis.run("judge", INPUT=source, SIGNAL=tmp_path / "s.tif", REPORT=None)
        scores.append(
            (judged["NOISE_REMOVED"], qgis.run("compare", INPUT=tmp_path / "s.tif", REFERENCE=truth)["MPSNR"])
        )
    assert scores[0] == pytest.approx(scores[1])


def test_without_wavelengths_the_order_stays_and_the_log_says_so(qgis, tmp_path):
    source = write_tiff(tmp_path / "in.tif", with_noise(made_up_scene(8)))
    qgis.run("pca", feedback := Recorder(), INPUT=source, OUTPUT=tmp_path / "s.tif", BAND_ORDER=1)
    assert "no wavelengths to sort by" in feedback.textLog()
