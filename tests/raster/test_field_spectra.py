"""Spectra as field instruments and spreadsheets write them."""

import numpy as np
import pytest

from hsi_denoise import DenoiseError
from hsi_denoise.raster.libraries.spectral_library import read_library
from support.scenes import real_file

INSTRUMENTS = {
    "fieldspec.asd": (350, 0.98379369),
    "fieldspec.asd.txt": (350, 0.98379369),
    "psr.sed": (350, 0.233105),
    "svc_german.sig": (338.5, 0.0625),
    "svc_overlap.sig": (338.2, 0.0856),
    "viewspec_panel.tsv": (350, 0.51848123),
}


def read(name):
    return read_library(str(real_file(f"field/{name}")))


@pytest.mark.parametrize("name", INSTRUMENTS)
def test_an_instruments_file_is_one_named_reflectance(name):
    (found,) = read(name)
    assert (found.name, found.is_reflectance) == (name.partition(".")[0], True)
    assert (found.nanometres[0], found.values[0]) == pytest.approx(INSTRUMENTS[name])
    assert (np.diff(found.nanometres) > 0).all()
    assert found.nanometres[-1] > 2499


def test_asds_binary_file_has_what_viewspec_exports():
    np.testing.assert_allclose(read("fieldspec.asd")[0].values, read("fieldspec.asd.txt")[0].values, rtol=1e-12)


def test_what_had_no_white_reference_is_no_reflectance(tmp_path):
    (sky,) = read("viewspec_sky.csv")
    assert (sky.is_reflectance, sky.values[0]) == (False, pytest.approx(0.219226658))
    raw = bytearray(real_file("field/fieldspec.asd").read_bytes())
    raw[186], raw[484 + 8 * 2151 : 486 + 8 * 2151] = 0, bytes(2)
    (path := tmp_path / "dark.001").write_bytes(raw)
    assert not read_library(str(path))[0].is_reflectance


@pytest.mark.parametrize("name", ["fieldspec.asd", "psr.sed", "svc_overlap.sig"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, name):
    (path := tmp_path / name).write_bytes(real_file(f"field/{name}").read_bytes()[:20_013])
    with pytest.raises(DenoiseError, match=r"cut short|Line \d+ has|of its 2151 channels"):
        read_library(str(path))


@pytest.mark.parametrize(
    ("name", "names"),
    [("band_numbers.csv", "A"), ("percent.csv", "AB"), ("rows_from_r.csv", "AB"), ("rows_with_ids.csv", "125")],
)
def test_ordinary_tables(name, names):
    found = read(name)
    assert [each.name for each in found] == list(names)
    np.testing.assert_allclose(found[0].nanometres, np.arange(400, 2401, 100))
    np.testing.assert_allclose(found[0].values, np.linspace(0.1, 0.5, 21))


def test_thousands_are_refused_as_ambiguous():
    with pytest.raises(DenoiseError, match="Line 2 has 2,500"):
        read("thousands.csv")
