"""estimatenoise, addnoise and compare."""

import csv

import numpy as np
import pytest
from qgis.core import QgsProcessingException
from skimage import metrics

from hsi_denoise.algorithms.core import windows
from support.rasters import bands_of, read, write_tiff
from support.scenes import made_up_scene, real_scene, rms, with_noise

CLEAN = made_up_scene(20, 70, 60).astype(np.float32)


def column(path, name):
    with open(path, encoding="utf-8") as file:
        return np.array([float(row[name] or "nan") for row in csv.DictReader(file)])


def add_noise(qgis, folder, clean=CLEAN, **parameters):
    source = write_tiff(folder / "clean.tif", clean.astype(np.float32))
    return read(qgis.run("addnoise", INPUT=source, OUTPUT=folder / "noisy.tif", **parameters)["OUTPUT"]) - clean


@pytest.mark.parametrize("scene", ["enmap", "urban"])
@pytest.mark.parametrize(
    ("kind", "sparse"), [(0, 0), (1, 0), (4, 0), (1, 0.2)], ids=["white", "band", "correlated", "mixed"]
)
@pytest.mark.sweep
def test_estimatenoise_finds_the_true_sigma(qgis, tmp_path, scene, kind, sparse):
    # A fit's time grows steeply with the bands, and fewer bands make the estimate no easier.
    clean = real_scene(scene)[:: 1 if (scene, kind) == ("enmap", 4) else 3]
    sigma = add_noise(qgis, tmp_path, clean, RANDOM_NOISE=kind, SIGMA=0.05).std((1, 2))
    if sparse:
        shares = dict.fromkeys(("STRIPES", "DEAD_LINES", "IMPULSES"), sparse)
        add_noise(qgis, tmp_path, clean, RANDOM_NOISE=kind, SIGMA=0.05, **shares)
    table = qgis.run("estimatenoise", INPUT=tmp_path / "noisy.tif", OUTPUT=tmp_path / "t.csv")["OUTPUT"]
    errors = np.abs(column(table, "sigma") / sigma - 1)
    assert np.median(errors) < 0.04
    assert np.quantile(errors, 0.9) < 0.1


def test_the_noise_table(qgis, tmp_path):
    cube = with_noise(CLEAN, np.where(np.arange(20) == 4, 0.8, 0.02))
    cube[9] = 0
    cube[12, :, ::5] += 0.1

    def name_a_band(dataset):
        bands_of(dataset)[0].SetDescription('=HYPERLINK("x"),\n1')

    source = write_tiff(tmp_path / "in.tif", cube, wavelengths=400 + np.arange(20), edit=name_a_band)
    results = qgis.run("estimatenoise", INPUT=source, OUTPUT=tmp_path / "t.csv")
    table = results["OUTPUT"]
    assert (results["UNUSABLE_BANDS"], results["COMPONENTS"], results["STRIPED_BANDS"]) == ("5, 10", 4, 1)
    assert results["SIGMA"] == qgis.run("denoise", INPUT=source, OUTPUT=tmp_path / "s.tif")["SIGMA"]
    assert np.flatnonzero(column(table, "usable") == 0).tolist() == [4, 9]
    assert column(table, "wavelength_nm")[3] == 403
    assert column(table, "mean")[0] == pytest.approx(cube[0].mean(), rel=0.01)
    assert column(table, "snr")[0] == pytest.approx(cube[0].mean() / 0.02, rel=0.1)
    assert column(table, "stripe_strength")[12] == pytest.approx(5 * 0.2**0.5, rel=0.15)
    with open(table, encoding="utf-8") as file:
        assert next(csv.DictReader(file))["name"] == '\'=HYPERLINK("x"), 1'


@pytest.mark.parametrize("kind", range(5))
def test_addnoise_meets_its_snr_and_repeats_by_seed(qgis, tmp_path, kind):
    noise = add_noise(qgis, tmp_path, RANDOM_NOISE=kind, SNR=20)
    assert 20 * np.log10(rms(CLEAN) / rms(noise)) == pytest.approx(20, abs=0.15)
    assert np.array_equal(noise, add_noise(qgis, tmp_path, RANDOM_NOISE=kind, SNR=20))
    assert not np.array_equal(noise, add_noise(qgis, tmp_path, RANDOM_NOISE=kind, SNR=20, SEED=1))


def test_each_kind_of_random_noise_has_its_mark(qgis, tmp_path):
    clean = CLEAN * np.linspace(0.2, 2, 20)[:, None, None]
    white, by_band, proportional, poisson, correlated = (
        add_noise(qgis, tmp_path, clean, RANDOM_NOISE=k, SIGMA=0.05) for k in range(5)
    )
    np.testing.assert_allclose(white.std((1, 2)), 0.05, rtol=0.05)
    assert np.ptp(by_band.std((1, 2))) > 0.04
    np.testing.assert_allclose(proportional.var((1, 2)) / clean.mean((1, 2)), 0.05**2 / clean.mean(), rtol=0.1)
    photons = (clean + poisson) * clean.mean() / 0.05**2
    np.testing.assert_allclose(photons, photons.round(), atol=0.01)
    assert np.corrcoef(correlated[8].ravel(), correlated[9].ravel())[0, 1] == pytest.approx(0.78, abs=0.03)


def test_sparse_noise_hits_its_share_across_tiles_and_spares_nodata(qgis, tmp_path, monkeypatch):
    monkeypatch.setattr(windows, "TILE_SAMPLES", 1)
    stripes = add_noise(qgis, tmp_path, RANDOM_NOISE=5, STRIPES=0.5)
    assert sorted((stripes[:, 0] != 0).sum(1)) == [0] * 10 + [6] * 10
    assert np.ptp(stripes, axis=1).max() < 1e-6
    assert (add_noise(qgis, tmp_path, RANDOM_NOISE=5, DEAD_LINES=0.1) + CLEAN == 0).all(1).sum() == 2 * 2
    assert (add_noise(qgis, tmp_path, RANDOM_NOISE=5, IMPULSES=1) != 0).mean() == pytest.approx(0.05, abs=0.005)
    holed = np.where(CLEAN > 0.7, np.nan, CLEAN)
    add_noise(qgis, tmp_path, holed, DEAD_LINES=1, IMPULSES=1)
    assert np.array_equal(np.isnan(read(tmp_path / "noisy.tif")), np.isnan(holed))


def compare(qgis, folder, cube, truth, **parameters):
    files = {"INPUT": write_tiff(folder / "a.tif", cube), "REFERENCE": write_tiff(folder / "b.tif", truth)}
    return qgis.run("compare", OUTPUT=folder / "t.csv", **files, **parameters)


@pytest.mark.parametrize("peak", [None, 1.0])
def test_compare_matches_scikit_image_across_tiles(qgis, tmp_path, monkeypatch, peak):
    monkeypatch.setattr(windows, "TILE_SAMPLES", 1)
    results = compare(qgis, tmp_path, with_noise(CLEAN), CLEAN, PEAK=peak)
    truth, noisy = CLEAN.astype(float), with_noise(CLEAN).astype(float)
    window = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}
    psnr = [metrics.peak_signal_noise_ratio(a, b, data_range=peak or np.ptp(a)) for a, b in zip(truth, noisy)]
    ssim = [metrics.structural_similarity(a, b, data_range=peak or np.ptp(a), **window) for a, b in zip(truth, noisy)]
    cosines = (truth * noisy).sum(0) / np.linalg.norm(truth, axis=0) / np.linalg.norm(noisy, axis=0)
    expected = (
        np.mean(psnr),
        np.mean(ssim),
        20 * np.log10(rms(truth) / rms(noisy - truth)),
        rms(noisy - truth),
        np.arccos(cosines).mean(),
    )
    assert [results[name] for name in ("MPSNR", "MSSIM", "SNR", "RMSE", "SAM")] == pytest.approx(expected, rel=1e-6)
    np.testing.assert_allclose([column(results["OUTPUT"], name) for name in ("psnr", "ssim")], [psnr, ssim], rtol=1e-6)


def test_compare_leaves_out_the_gaps_of_either_side(qgis, tmp_path):
    noisy, truth = with_noise(CLEAN), CLEAN.copy()
    cropped = compare(qgis, tmp_path, noisy[:, 10:, 8:], truth[:, 10:, 8:], PEAK=1)
    noisy[:, :10], truth[:, :, :8] = np.nan, -9999
    assert compare(qgis, tmp_path, noisy, truth, PEAK=1, NODATA=-9999) == pytest.approx(cropped)


def test_compare_refuses_other_sizes_and_scores_equal_cubes(qgis, tmp_path):
    assert compare(qgis, tmp_path, CLEAN, CLEAN)["MPSNR"] == np.inf
    with pytest.raises(QgsProcessingException, match=r"69 rows, 60 columns and 20 bands, but the reference has 70"):
        compare(qgis, tmp_path, CLEAN[:, 1:], CLEAN)
