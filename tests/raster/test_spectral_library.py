"""Reference spectra, as people and programs save them."""

import numpy as np
import pytest

from hsi_denoise import DenoiseError
from hsi_denoise.raster.libraries.spectral_library import read_library
from support.scenes import real_file

NANOMETRES, VALUES = [400.5, 1000, 2200, 2300], [[0.1, 0.2, np.nan, 0.25], [0.5, 0.25, 0.75, 0.5]]
CSV = "wavelength,dry clay,grün\n400.5,0.1,0.5\n1000,0.2,0.25\n2200,,0.75\n2300,0.25,0.5\n"
SPACED = "0.4005 0.1 0.5\n1.0  0.2 0.25\n  2.2 -1.23e34 0.75\n2.3 0.25 0.5\n"
HEADER = (
    "ENVI\nsamples = 4\nlines = 2\nbands = 1\nfile type = ENVI Spectral Library\ndata type = 2\nbyte order = 1\n"
    "header offset = 3\nreflectance scale factor = 10000\ndata ignore value = -1\nwavelength units = Micrometers\n"
    "wavelength = {0.4005, 1, 2.2, 2.3}\nspectra names = {dry clay, grün}\n"
)
STORED = b"abc" + np.nan_to_num(10_000 * np.array(VALUES), nan=-1).astype(">i2").tobytes()
TABLES = {
    "plain": CSV.encode(),
    "excel": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "unicode text": CSV.replace(",", "\t").encode("utf-16"),
    "german": CSV.replace(",", ";").replace(".", ",").encode("cp1252"),
    "titles": ("Field day, 3 May\n\n" + CSV + ",,\nMeasured at noon\n").encode(),
    "fill": CSV.replace(",,", ",-9999,").encode(),
    "band numbers": "".join(f"{n or 'band'},{line}\n" for n, line in enumerate(CSV.splitlines())).encode(),
    "rows": "name,400.5,1000,2200,2300\ndry clay,0.1,0.2,NA,0.25\ngrün,0.5,0.25,0.75,0.5".encode(),
    "rows with notes": b'name,site,400.5,1000,2200,2300,notes\ndry clay,7,0.1,0.2,NA,0.25,"a, b"\n'
    + "grün,8,0.5,0.25,0.75,0.5,".encode(),
    "a column of notes": CSV.replace("grün", "grün,notes").replace("0.75", "0.75,wet since 3 May").encode(),
    "uneven tabs": CSV.replace(",", "\t").replace("0.5\n1000", "0.5\t\t\n1000").replace("0.75", "0.75\t").encode(),
    "aligned": ("Wavelength (µm)  dry clay  grün\n" + SPACED).encode(),
    "envi plot": f"ENVI ASCII Plot File\nColumn 1: X Axis\nColumn 2: dry clay~~2\nColumn 3: grün~~3\n{SPACED}".encode(),
}


def assert_is_the_sample(library):
    assert [one.name for one in library] == ["dry clay", "grün"]
    np.testing.assert_allclose([one.values for one in library], VALUES, rtol=1e-6)
    np.testing.assert_allclose(library[0].nanometres, NANOMETRES)


@pytest.mark.parametrize("form", TABLES)
def test_a_table_in_any_form(tmp_path, form):
    (path := tmp_path / "a.csv").write_bytes(TABLES[form])
    assert_is_the_sample(read_library(str(path)))


@pytest.mark.parametrize(("chosen", "encoding"), [("a.sli", "utf-8"), ("a.hdr", "utf-16")])
def test_an_envi_library_by_either_name(tmp_path, chosen, encoding):
    (tmp_path / "a.sli").write_bytes(STORED)
    (tmp_path / "a.hdr").write_text(HEADER, encoding)
    assert_is_the_sample(read_library(str(tmp_path / chosen)))


def test_a_file_of_the_ecostress_library(tmp_path):
    head = (
        "Name: Calcite, coarse\nX Units: Wavelength (micrometers)\nY Units:Reflectance (percent)\nFirst X Value: 2.5\n"
    )
    (path := tmp_path / "a.txt").write_text(head + "\n 2.5000\t40.0\n 2.4000\t50.0\n")
    (found,) = read_library(str(path))
    assert (found.name, found.nanometres.tolist(), found.values.tolist()) == (
        "Calcite, coarse",
        [2500, 2400],
        [0.4, 0.5],
    )


def test_the_usgs_library_has_only_its_spectra_and_none_of_its_fill():
    library = read_library(str(real_file("spectra/usgs_splib07.sli")))
    assert library[0].name == "Acmite NMNH133746 Pyroxene BECKa AREF"
    assert not [one.name for one in library if "error bars" in one.name or "microns 224ch" in one.name]
    assert min(np.nanmin(one.values) for one in library) > -1
    np.testing.assert_allclose([library[0].nanometres[0], library[0].widths[0]], [383.15, 9.94])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no table of numbers"),
        ("splib07a Record=1: Acmite\n0.1\n0.2\n", "no table of numbers"),
        ("PK\3\4\0\0", "not text"),
        (CSV.replace("0.2,", "0.2x,"), "Line 3 has '0.2x'"),
        (CSV.replace("400.5", "400.5x"), "Line 2 has '400.5x'"),
        (CSV.replace("2300", "2300x"), "Line 5 has '2300x'"),
        (CSV[:-10], "Line 5 has 1 values"),
        (CSV.replace("1000", ""), "Line 3 has no wavelength"),
        ("nm,clay\n400,0,1\n500,0,2\n", "decimal commas"),
        ("nm;clay\n900;0,1\n1.000;0,2\n", "thousands separators"),
        ("Wavenumber (cm-1),clay\n4000,0.1\n3000,0.2\n", "Convert that"),
        ("x,401,402,403\n400,1,2,3\n500,1,2,3\n600,1,2,3\n", "first row and its first column"),
        ("nm;clay\n400;900\n500;1.000\n", "Line 3 has 1.000"),
        ("x,clay\n1,0.1\n2,0.2\n5,0.2\n", "band numbers"),
        ("band,clay\n1,0.1\n2,0.2\n", "band numbers"),
        ("wavelength,a,wavelength,b\n400,1,410,1\n500,1,510,1\n", "several columns of wavelengths"),
        (CSV.replace("400.5", "#REF!"), "Line 2 has '#REF!'"),
        ("id,wavelength,a\n1,400,0.1\n1,500,0.2\n2,400,0.3\n2,500,0.4\n", "wavelengths repeat"),
        ("wavelength,a\n400,\n500,\n", "no spectrum"),
        pytest.param("400,1\n" * 4_000_000, "larger than 20 MB", id="huge"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, content, cause):
    (path := tmp_path / "a.csv").write_text(content, "utf-8")
    with pytest.raises(DenoiseError, match=f"a.csv.*{cause}"):
        read_library(str(path))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("lines = 2", "lines = 3", "has 19 bytes"),
        ("lines = 2", "lines = 2000000000", "larger than"),
        ("bands = 1", "bands = 2", "describes an image"),
        ("dry clay", "dry, clay", "3 names for 2 spectra"),
        ("2.2, ", "", "3 numbers for 4 bands"),
        ("wavelength = ", "other = ", "no wavelengths"),
        ("ENVI\n", "", "no ENVI header"),
    ],
)
def test_a_bad_envi_library_is_refused_with_its_cause(tmp_path, old, new, cause):
    (tmp_path / "a.sli").write_bytes(STORED)
    (tmp_path / "a.hdr").write_text(HEADER.replace(old, new, 1), "utf-8")
    with pytest.raises(DenoiseError, match=cause):
        read_library(str(tmp_path / "a.sli"))


def test_a_wrong_byte_order_is_noticed(tmp_path):
    real = real_file("spectra/usgs_splib07.sli")
    (tmp_path / "a.sli").write_bytes(real.read_bytes())
    (tmp_path / "a.hdr").write_text(real.with_suffix(".hdr").read_text().replace("byte order = 0", "byte order = 1"))
    with pytest.raises(DenoiseError, match="byte order"):
        read_library(str(tmp_path / "a.sli"))
