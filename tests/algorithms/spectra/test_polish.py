"""The shared errors go, the ground stays, and what is no reflectance is refused."""

import numpy as np
import polishing
import products
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hsi_denoise as hsi
from hsi_denoise.algorithms.core import sampling, windows
from support.scenes import real_file, rms

pytestmark = pytest.mark.usefixtures("no_verdict")


@pytest.fixture(scope="module")
def known():
    return polishing.library(real_file("spectra"))


def polish(known, cube, bands=np.s_[:], method=None, **more):
    return hsi.denoise_array(cube[bands], method or hsi.Polish(), wavelengths=known.wavelengths[bands], fwhm=10, **more)


def share_left(result, truth, given, noise=0):
    """Of the error that is not random."""
    return np.sqrt((rms(result - truth) ** 2 - noise**2) / (rms(given - truth) ** 2 - noise**2))


@pytest.mark.parametrize("mix", ["fields", "town", "desert"])
@pytest.mark.parametrize("error", polishing.ERRORS)
@pytest.mark.parametrize("bands", [np.s_[:], np.s_[:61]], ids=["to 2450", "to 1000"])
@pytest.mark.sweep(one_in=5)
def test_most_of_each_error_goes(known, mix, error, bands):
    given = known.delivered(truth := known.scene(mix, 3), [error], 3)
    result = polish(known, given, bands)
    assert share_left(result.signal, truth[bands], given[bands], polishing.SIGMA) < 0.6
    assert not any(line.startswith("Warning") for line in result.log)


@pytest.mark.parametrize("mix", polishing.MIXES)
def test_a_clean_cube_comes_back_as_it_was(known, mix):
    result = polish(known, known.delivered(known.scene(mix, 4), []))
    assert not result.noise.any()
    assert (result.correction["gain"] == 1).all()


@pytest.mark.parametrize("mineral", ["alunite", "kaolinite", "gypsum", "buddingtonite", "calcite", "muscovite"])
def test_so_does_one_mineral_in_a_laboratory(known, mineral):
    shade = np.exp(0.1 * polishing.waves(np.random.default_rng(0), 40, 3))
    sample = known.delivered(known.surfaces[f"mineral {mineral}"][:, None, None] * shade, [])
    assert np.abs(polish(known, sample).noise).max() < 0.003


@settings(max_examples=8)
@given(
    st.sampled_from(list(polishing.MIXES)),
    st.integers(0, 130),
    st.integers(1, 3),
    st.sets(st.sampled_from(polishing.ERRORS)),
    st.integers(0, 99),
)
def test_no_range_of_bands_gets_worse(known, mix, first, step, errors, seed):
    bands = np.s_[first::step]
    given = known.delivered(truth := known.scene(mix, seed, 48), sorted(errors), seed)
    assert rms(polish(known, given, bands).signal - truth[bands]) < 1.05 * rms((given - truth)[bands])


def test_clay_in_every_pixel_and_an_absorption_in_one_keep_their_depth(known):
    truth = known.scene("clay", 2)
    truth[:, 30, 40] *= 1 - (line := 0.2 * np.exp(-(((known.wavelengths - 1650) / 12) ** 2)))
    signal = polish(known, known.delivered(truth, polishing.ERRORS)).signal
    assert known.clay_depth(signal) == pytest.approx(known.clay_depth(truth), rel=0.12)
    assert signal[line.argmax(), 30, 40] == pytest.approx(truth[line.argmax(), 30, 40], rel=0.03)


def test_a_smooth_patch_of_a_rare_mineral_is_no_atmosphere(known):
    truth, distance = known.scene("fields", 1), np.hypot(*np.indices((80, 80)) - 40)
    truth += 0.5 * np.exp(-((distance / 15) ** 2)) * (known.surfaces["mineral buddingtonite"][:, None, None] - truth)
    assert rms(polish(known, known.delivered(truth, [])).noise) < 0.0003


def test_smile_goes_on_a_map_from_a_sample_and_tiles_leave_no_seam(known, monkeypatch):
    truth, bands = known.scene("town", side=160), np.s_[::3]
    truth, given = (products.project(cube, 25) for cube in (truth, known.delivered(truth, ["smile"])))
    monkeypatch.setattr(sampling, "SAMPLE_VALUES", 1)
    whole = polish(known, given, bands)
    assert share_left(whole.signal, truth[bands], given[bands], 2 / 3 * polishing.SIGMA) < 0.5
    monkeypatch.setattr(windows, "TILE_SAMPLES", 1)
    np.testing.assert_allclose(polish(known, given, bands).signal, whole.signal, atol=1e-5)
    part = np.s_[61:110, 77:131]
    np.testing.assert_allclose(polish(known, given, bands, extent=part).signal, whole.signal[(..., *part)], atol=1e-5)


def test_the_table_is_the_correction_in_any_units(known):
    given = known.delivered(known.scene("fields"), ["gains", "offsets"])
    result, scaled = polish(known, given), polish(known, given * 10_000)
    gain, offset = (result.correction[name][:, None, None] for name in ("gain", "offset"))
    assert rms(gain * given + offset - result.signal) < 0.02 * rms(result.noise)
    assert rms(scaled.signal / 10_000 - result.signal) < 0.01 * rms(result.noise)


def test_gaps_fill_garbage_and_copies_do_not_disturb_it(known):
    given, rng = known.delivered(truth := known.scene("town"), ["gains", "smile"]), np.random.default_rng(0)
    given[50], given[120] = (given[49] + given[51]) / 2, rng.normal(0, 50, given.shape[1:])
    given[rng.random(given.shape) < 0.002], given[:, :6] = np.nan, -9999
    signal, inside = polish(known, given).signal, np.s_[np.arange(180) != 120, 6:]
    assert np.array_equal(np.isnan(signal), np.isnan(given))
    assert (signal[:, :6] == -9999).all()
    assert share_left(signal[inside], truth[inside], given[inside], polishing.SIGMA) < 0.5
    assert rms(signal[50] - (signal[49] + signal[51]) / 2) < 0.1 * polishing.SIGMA


def test_zeros_stay_zero(known):
    given = known.delivered(known.scene("fields"), ["offsets"])
    given[60:, :20, :30] = 0
    signal = polish(known, given).signal
    assert not signal[60:, :20, :30].any()


def test_bands_without_a_prior_pass_through_and_are_named(known):
    given = known.delivered(known.scene("fields"), ["gains"])
    wavelengths = np.r_[360, known.wavelengths[1:96], 1400, known.wavelengths[97:-1], 2490]
    result = hsi.denoise_array(given, hsi.Polish(), wavelengths=wavelengths)
    assert np.flatnonzero(~result.noise.any((1, 2))).tolist() == [0, 96, 179]
    assert "outside 400 to 2450 nm: bands 1, 97, 180 (360 to 2490 nm)." in " ".join(result.log)


@pytest.mark.parametrize("bands", [np.s_[:], np.s_[:61], np.s_[61:], np.s_[41:84], np.s_[::2]])
def test_a_radiance_is_refused_whatever_its_range(known, bands):
    with pytest.raises(hsi.DenoiseError, match="radiance"):
        polish(known, known.delivered(known.scene("town", side=24), []) * known.measured["irradiance"], bands)


@pytest.mark.parametrize(
    ("cause", "count", "has_wavelengths"), [("too few bands", 12, True), ("wavelength", 40, False)]
)
def test_what_polish_refuses_denoise_leaves_unpolished(known, cause, count, has_wavelengths):
    cube, wavelengths = known.delivered(known.scene("town", side=32), ["gains"])[:count], known.wavelengths[:count]
    given = {"cube": cube, "wavelengths": wavelengths if has_wavelengths else None}
    with pytest.raises(hsi.DenoiseError, match=cause):
        hsi.denoise_array(method=hsi.Polish(), **given)
    result = hsi.denoise_array(method=hsi.Denoise(polish=True), **given)
    assert any(line.startswith("Warning") and cause in line for line in result.log)
    assert np.array_equal(result.signal, hsi.denoise_array(**given).signal)


@pytest.mark.parametrize("errors", [[], ["gains"], ["smile"]], ids=str)
def test_denoise_says_what_to_tick_only_if_that_would_help(known, errors):
    result = polish(known, given := known.delivered(known.scene("fields", side=64), errors), method=hsi.Denoise())
    assert ("POLISH" in " ".join(result.log)) == bool(errors)
    np.testing.assert_allclose(result.signal.mean((1, 2)), given.mean((1, 2)), atol=2e-4)


def test_the_uncertainty_includes_the_corrections(known):
    given = known.delivered(truth := known.scene("town", side=64), ["gains", "atmosphere"])
    result = polish(known, given, method=hsi.Denoise(polish=True), layers=["uncertainty"])
    assert 0.85 < np.mean(np.abs(result.signal - truth) < 2 * result.layers["uncertainty"]) < 0.995


def test_an_implausible_correction_is_warned_of(known):
    gains = np.exp(np.random.default_rng(0).normal(0, 0.12, (180, 1, 1)))
    log = polish(known, known.delivered(known.scene("town", side=40) * gains, [])).log
    assert any(line.startswith("Warning: Polishing changed") for line in log)
