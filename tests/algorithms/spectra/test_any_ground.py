"""Polishing on ground other than clear land: water, clouds, seams, narrow lines, and plumes."""

import numpy as np
import polishing
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hsi_denoise as hsi
from hsi_denoise.algorithms.core import windows
from hsi_denoise.algorithms.spectra.prior import methane_absorption
from support.scenes import real_file, rms

pytestmark = pytest.mark.usefixtures("no_verdict")
RANGES = {"VNIR": np.s_[:61], "SWIR": np.s_[60:], "full": np.s_[:]}


@pytest.fixture(scope="module")
def known():
    return polishing.library(real_file("spectra"))


def polish(known, cube, bands=np.s_[:], method=None, **more):
    return hsi.denoise_array(cube[bands], method or hsi.Polish(), wavelengths=known.wavelengths[bands], fwhm=10, **more)


def with_vapour(known, cube, amount):
    return cube * np.exp(amount * known.measured["log_change_for_more_water"])


@pytest.mark.parametrize("bands", RANGES.values(), ids=RANGES)
@settings(max_examples=15)
@given(st.integers(1, 3), st.integers(0, 10**6))
def test_no_band_of_a_few_clean_materials_moves(known, bands, count, seed):
    rng = np.random.default_rng(seed)
    members, shares = rng.choice([*known.surfaces.values()], count), np.exp(polishing.waves(rng, 32, 3, count))
    truth = np.tensordot(members.T, shares / shares.sum(0), 1) * np.exp(0.1 * polishing.waves(rng, 32, 2))
    assert np.abs(polish(known, known.delivered(truth, [], seed), bands).noise).max() < 0.01


@pytest.mark.parametrize("kind", range(5))
def test_a_lake_is_no_radiance_and_gets_no_worse_but_its_radiance_is_refused(known, kind):
    truth, bands = known.lake(kind, 40), known.wavelengths < 900
    assert not polish(known, known.delivered(truth, [], sigma=2e-4), bands).noise.any()
    given = known.delivered(truth + known.haze, ["atmosphere"], sigma=2e-4) - known.haze
    assert rms(polish(known, given, bands).signal - truth[bands]) < rms((given - truth)[bands])
    with pytest.raises(hsi.DenoiseError, match="radiance"):
        polish(known, known.delivered(truth + known.haze, [], sigma=2e-4) * known.measured["irradiance"], bands)


def test_a_lake_whose_infrared_is_about_zero_is_polished(known):
    truth = known.lake(1, 40) * (known.wavelengths < 900)[:, None, None]
    given = known.delivered(truth, ["offsets"], sigma=2e-4)
    assert rms(polish(known, given).signal - truth) < rms(given - truth)


@pytest.mark.parametrize("cover", [0.03, 0.3, 0.7])
def test_clouds_impose_nothing_on_the_ground_and_bring_no_hint(known, cover):
    truth, clear = known.clouded(known.scene("fields"), cover)
    assert rms(polish(known, given := known.delivered(truth, [])).noise[:, clear]) < 0.1 * polishing.SIGMA
    assert "POLISH" not in " ".join(polish(known, given, method=hsi.Denoise()).log)
    result = polish(known, given := known.delivered(truth, ["gains", "atmosphere"]))
    assert rms((result.signal - truth)[:, clear]) < 0.35 * rms((given - truth)[:, clear])
    assert "differs abruptly" in " ".join(result.log)


@pytest.mark.parametrize(("left", "right"), [(0.9, -0.2), (-0.3, 0.6), (0.5, 1)])
def test_every_column_beside_a_seam_improves_in_any_tiling(known, monkeypatch, left, right):
    truth = known.scene("fields", side=140)
    given = known.delivered(with_vapour(known, truth, np.where(np.arange(140) < 53, left, right)), ["smile"])
    signal = polish(known, given).signal
    before, after = (np.linalg.norm(each - truth, axis=(0, 1)) for each in (given, signal))
    assert (after < 0.6 * before).all()
    monkeypatch.setattr(windows, "TILE_SAMPLES", 1)
    np.testing.assert_allclose(polish(known, given).signal, signal, atol=1e-4)


def test_a_mineral_with_a_line_in_vapours_band_is_no_cloud(known):
    truth, _ = known.clouded(known.scene("town"), 0.2)
    place = np.unravel_index(truth[5].argmin(), truth.shape[1:])
    truth[(slice(None), *place)] = 0.4 * (1 - 0.3 * np.exp(-(((known.wavelengths - 1130) / 8) ** 2)))
    assert np.abs(polish(known, known.delivered(truth, [])).noise[(slice(None), *place)]).max() < 0.005


def test_an_area_that_lacks_the_errors_does_not_get_their_inverse(known):
    given = known.delivered(truth := known.scene("town"), ["gains", "offsets"])
    given[:, :12, :16] = known.delivered(truth, [])[:, :12, :16]
    result = polish(known, given)
    assert np.abs(result.noise[:, :12, :16]).max() < 1e-6
    assert rms((result.signal - truth)[:, 12:]) < 0.6 * rms((given - truth)[:, 12:])
    assert "3% of the pixels were not polished" in " ".join(result.log)


@pytest.mark.parametrize("centres", [(580, 740, 800, 870), (1080, 1240, 1550)], ids=["neodymium", "samarium"])
def test_narrow_lines_that_vary_keep_their_depth(known, centres):
    ground, bands = known.scene("desert", 1), np.searchsorted(known.wavelengths, centres)
    lines = np.exp(-0.5 * ((known.wavelengths[:, None] - centres) / 5) ** 2).sum(1)[:, None, None]
    truth = ground * (1 - 0.06 * lines * (1 + 0.3 * polishing.waves(np.random.default_rng(0), 80, 4)))
    without, marked = (polish(known, known.delivered(each, ["gains", "atmosphere"])).signal for each in (ground, truth))
    assert ((without - marked).mean((1, 2))[bands] > 0.8 * (ground - truth).mean((1, 2))[bands]).all()


def test_a_broad_plume_of_methane_stays(known):
    ground, distance = known.scene("desert"), np.hypot(*np.indices((80, 80)) - 40)
    absorbed = (
        8 * methane_absorption(known.wavelengths, np.full(180, 10.0))[:, None, None] * np.exp(-((distance / 16) ** 2))
    )
    without, marked = (
        polish(known, known.delivered(each, ["gains"])).signal for each in (ground, ground * (1 - absorbed))
    )
    assert np.vdot(without - marked, ground * absorbed) > 0.85 * np.sum((ground * absorbed) ** 2)


def test_the_order_of_the_bands_does_not_matter(known):
    given, order = (
        known.delivered(known.scene("town", side=48), polishing.ERRORS),
        np.random.default_rng(0).permutation(180),
    )
    result = polish(known, given)
    assert rms(polish(known, given, order).signal - result.signal[order]) < 0.01 * rms(result.noise)
