"""Forward and inverse MNF: the round trip, what other tools do to the components, and spreadsheets to the table."""

import csv
import shutil
import zipfile

import numpy as np
import pytest
import xarray as xr
from osgeo import gdal
from qgis.core import QgsProcessingException, QgsVectorLayer

from hsi_denoise.algorithms.core.windows import Window
from hsi_denoise.raster.reading.source import Source
from support.host import Recorder
from support.rasters import TRANSFORM, bands_of, listed, open_dataset, read, snapshot, write_envi, write_tiff
from support.scenes import made_up_scene, psnr, real_file, with_noise

CLEAN = made_up_scene(32, 48, 40)
NOISY = with_noise(CLEAN)
WAVELENGTHS = np.round(0.4 + 0.0123 * np.arange(32), 4)


def whole(path):
    with Source(path) as source:
        return source.read(Window(0, 0, *source.shape[1:]))


def assert_same(found, wanted):
    np.testing.assert_allclose(found, wanted, 0, 3e-5 * np.nanpercentile(np.abs(wanted), 99))


class Steps:
    def __init__(self, qgis, folder, source, name="c.tif", **settings):
        self.qgis, self.folder, self.source, log = qgis, folder, source, Recorder()
        self.components, self.table = folder / name, folder / "t.csv"
        self.done = qgis.run("forwardmnf", log, INPUT=source, OUTPUT=self.components, TRANSFORM=self.table, **settings)
        self.log = log.textLog()

    def inverse(self, name="back.tif", **settings):
        log, given = Recorder(), {"INPUT": self.components, "TRANSFORM": self.table, **settings}
        self.qgis.run("inversemnf", log, OUTPUT=self.folder / name, **given)
        self.log = log.textLog()
        return whole(self.folder / name)

    def mnf(self, components, **settings):
        given = {"INPUT": self.source, "OUTPUT": self.folder / "mnf.tif", "NOISE_ESTIMATE": 2, **settings}
        return whole(self.qgis.run("mnf", COMPONENTS=components, **given)["OUTPUT"])


@pytest.fixture(scope="module")
def steps(qgis, tmp_path_factory):
    folder = tmp_path_factory.mktemp("steps")
    fields = {
        "wavelength": listed(WAVELENGTHS),
        "fwhm": listed([0.011] * 32),
        "wavelength units": "Micrometers",
        "band names": listed(f"=Bänd; {number}" for number in range(32)),
        "data gain values": listed([2.75e-5] * 32),
        "data offset values": listed([-0.2] * 32),
        "reflectance scale factor": 10000,
        "data ignore value": -9999,
    }
    cube = NOISY.astype("f4")
    cube[:, :5, :7] = -9999
    text = "".join(f"{name} = {value}\n" for name, value in fields.items())
    return Steps(qgis, folder, write_envi(folder / "in.img", cube, fields=text), EIGENVALUES=folder / "e.csv")


@pytest.mark.parametrize("estimate", [0, 3], ids=["diagonal", "ENVI's"])
def test_the_components_are_greens(qgis, tmp_path, estimate):
    """They are uncorrelated, in falling order of variance, and the noise of shift differences is white in them."""
    table = tmp_path / "e.csv"
    made = Steps(qgis, tmp_path, write_tiff(tmp_path / "in.tif", NOISY), NOISE_ESTIMATE=estimate, EIGENVALUES=table)
    images, eigenvalues = read(made.components), np.genfromtxt(table, delimiter=",", names=True)["eigenvalue"]
    assert (np.diff(eigenvalues) <= 0).all()
    scaled = images.reshape(32, -1) / np.sqrt(eigenvalues)[:, None]
    np.testing.assert_allclose(np.cov(scaled), np.eye(32), atol=2e-3)
    own, below, right, diagonal = images[:, :-1, :-1], images[:, 1:, :-1], images[:, :-1, 1:], images[:, 1:, 1:]
    differences, variance = (((own - below) + (own - right)) / 2, 1.5) if estimate else (own - diagonal, 2)
    np.testing.assert_allclose(np.cov(differences.reshape(32, -1)) / variance, np.eye(32), atol=2e-3)


def test_the_suggested_components_denoise(steps):
    rank = steps.done["COMPONENTS"]
    back = steps.inverse(KEEP=f"1-{rank}")
    assert psnr(CLEAN[:, 5:], back[:, 5:]) > psnr(CLEAN, NOISY) + 6
    assert "Warning" not in steps.log
    steps.inverse(KEEP="1")
    assert "Warning" in steps.log


@pytest.mark.parametrize("estimate", [0, 1, 2, 3])
def test_an_awkward_cube_comes_back_or_equals_mnf(qgis, tmp_path, estimate):
    cube = np.round(np.maximum(5000 * (NOISY - np.quantile(NOISY, 0.2)), 0)).astype("f4")
    cube[3], cube[4], cube[10] = np.nan, 7, np.round((cube[9] + cube[11]) / 2)
    cube[:, :6, :6], cube[:, -6:, :6], cube[20:23, 30:33, 9] = np.nan, -1, np.nan
    cube[15, 20, 20] = 1e6
    mask = np.zeros((1, 48, 40), "u1")
    mask[:, 10:14, 25:] = 1
    shared = {"EXCLUDE_BANDS": "30", "EXCLUDE_PIXELS": write_tiff(tmp_path / "m.tif", mask), "NOISE_ESTIMATE": estimate}
    made = Steps(qgis, tmp_path, write_tiff(tmp_path / "in.tif", cube), **shared)
    assert {path.name for path in tmp_path.glob("t.*.tif")} >= {"t.unchanged.tif", "t.outliers.tif"}
    assert_same(made.inverse(), cube)
    assert_same(made.inverse(KEEP="1-5"), made.mnf(5, **shared))

    (tmp_path / "t.unchanged.tif").unlink()
    assert np.isnan(made.inverse()[29]).all()
    assert "Warning: The file t.unchanged.tif is not in the same folder" in made.log


@pytest.mark.parametrize("name", ["files/neon_no_crs.tif", "ground/aviris_runway.tif", "scenes/enmap.tif"])
def test_a_real_cube_comes_back_or_equals_mnf(qgis, tmp_path, name):
    """They have garbage and clipped bands, bands interpolated from others, and empty bands."""
    source = tmp_path / "in.tif"
    gdal.Translate(str(source), str(real_file(name)), srcWin=[0, 0, 40, 40])
    made = Steps(qgis, tmp_path, source)
    assert_same(made.inverse(), whole(source))
    assert_same(made.inverse(KEEP="1-20"), made.mnf(20))


def test_a_noise_sample_gives_mnfs_transform(qgis, tmp_path):
    dark = write_tiff(tmp_path / "dark.tif", with_noise(np.zeros_like(CLEAN), np.geomspace(0.001, 0.1, 32)))
    made = Steps(qgis, tmp_path, write_tiff(tmp_path / "in.tif", NOISY), NOISE_SAMPLE=dark)
    back = made.inverse(KEEP="1-4")
    assert_same(back, made.mnf(4, NOISE_SAMPLE=dark))
    assert np.abs(back - made.mnf(4)).max() > 0.01


@pytest.mark.parametrize("name", ["c.img", "c.vrt"])
def test_a_cube_of_many_tiles_in_other_formats(qgis, tmp_path, name):
    cube = with_noise(np.tile(CLEAN[:6], (1, 12, 14))).astype("f4")
    cube[:, :300] = np.nan
    made = Steps(qgis, tmp_path, write_tiff(tmp_path / "in.tif", cube), name, EXCLUDE_BANDS="2")
    assert_same(made.inverse("back" + name[1:]), cube)


def test_stripped_components_get_the_bands_description_back(steps, tmp_path):
    images = read(steps.components)
    edited = write_tiff(tmp_path / "edited.tif", np.nan_to_num(images) * (np.arange(32) != 2)[:, None, None])
    assert_same(steps.inverse(INPUT=edited), steps.inverse("kept.tif", KEEP="1-2, 4-32"))
    with Source(steps.source) as before, Source(steps.folder / "back.tif") as after:
        wanted, found = before.description, after.description
    assert (found.spectrum.bare_names(), found.spectrum.unit) == (wanted.spectrum.bare_names(), "Micrometers")
    assert np.array_equal([found.spectrum.wavelengths, found.spectrum.fwhm], [WAVELENGTHS, [0.011] * 32])
    assert np.array_equal([found.scales, found.offsets, found.nodata], [wanted.scales, wanted.offsets, wanted.nodata])
    assert (found.header["reflectance scale factor"], found.georeference.transform) == ("10000", TRANSFORM)


def test_some_of_the_components_are_known_by_name_or_by_order(steps, tmp_path):
    gdal.Translate(str(tmp_path / "named.tif"), str(steps.components), bandList=[5, 1, 2])
    assert_same(steps.inverse(INPUT=tmp_path / "named.tif"), steps.inverse(KEEP="1-2, 5"))
    first = write_tiff(tmp_path / "first.tif", read(steps.components)[:4])
    assert_same(steps.inverse(KEEP="1-4"), steps.inverse(INPUT=first))
    assert "taken as 1 to 4" in steps.log


def test_components_that_were_packed_into_whole_numbers(steps, tmp_path):
    def scale(dataset):
        for band in bands_of(dataset):
            band.SetScale(1e-4)

    packed = np.nan_to_num(np.round(read(steps.components) * 1e4), nan=-(2**31)).astype("i4")
    path = write_tiff(tmp_path / "packed.tif", packed, nodata=-(2**31), edit=scale)
    assert_same(steps.inverse(INPUT=path), whole(steps.source))


def test_cropped_components_get_their_part_of_the_excluded_band(qgis, tmp_path):
    made = Steps(qgis, tmp_path, write_tiff(tmp_path / "in.tif", NOISY), EXCLUDE_BANDS="2")
    gdal.Translate(str(tmp_path / "part.tif"), str(made.components), srcWin=[3, 5, 20, 30])
    assert_same(made.inverse(INPUT=tmp_path / "part.tif"), NOISY[:, 5:35, 3:23])
    Steps(qgis, tmp_path, tmp_path / "in.tif")
    assert not list(tmp_path.glob("t.*.tif"))


def saved_again(table, target, number=str, rows=list, encoding="utf-8", **dialect):
    def cell(text):
        try:
            return number(float(text))
        except ValueError:
            return text

    heading, *body = csv.reader(table.read_text("utf-8-sig").splitlines())
    with target.open("w", encoding=encoding, newline="") as file:
        csv.writer(file, **dialect).writerows(rows([heading, *([cell(text) for text in row] for row in body)]))
    return target


SURVIVED = {
    "six digits": {"number": "{:.6G}".format, "encoding": "cp1252"},
    "decimal commas": {"number": lambda value: f"{value:.10g}".replace(".", ","), "delimiter": ";"},
    "all quoted": {"number": lambda value: str(value).replace(".", ","), "quoting": csv.QUOTE_ALL},
    "unicode text": {"encoding": "utf-16", "delimiter": "\t"},
    "sorted": {"rows": lambda rows: [row[::-1] for row in [rows[0], *rows[:0:-1]]]},
    "padded": {"rows": lambda rows: [["sep=,"], *([*row, "", "a note"] for row in rows), [""] * 60]},
}
REFUSED = {
    "rounded to fewer than six": {"number": lambda value: f"{value:.3g}"},
    "band 1 were changed": {
        "rows": lambda rows: [[cell.replace("2.75e-05", "0.00003") for cell in row] for row in rows]
    },
    "column mnf_32 is missing": {"rows": lambda rows: [row[:-1] for row in rows]},
    "it has 31 rows": {"rows": lambda rows: rows[:-1]},
    "an empty cell for a number": {"rows": lambda rows: [*rows[:-1], rows[-1][:-3]]},
    "'1.234.567' for a number": {"rows": lambda rows: [*rows[:-1], [*rows[-1][:-1], "1.234.567"]]},
    "band 32 were changed": {"rows": lambda rows: [*rows[:-1], [*rows[-1][:-1], "0.5"]]},
    "of version 2": {"rows": lambda rows: [rows[0], *([row[0], "2", *row[2:]] for row in rows[1:])]},
    "more than one column called wavelength": {
        "rows": lambda rows: [[*rows[0], "Wavelength"], *([*row, "500"] for row in rows[1:])]
    },
    "not a transform table": {"rows": lambda rows: rows[1:]},
}


@pytest.mark.parametrize("habit", SURVIVED)
def test_the_table_survives_a_spreadsheet(steps, tmp_path, habit):
    table = saved_again(steps.table, tmp_path / "again.csv", **SURVIVED[habit])
    assert_same(steps.inverse(TRANSFORM=table), whole(steps.source))
    assert open_dataset(steps.folder / "back.tif").GetMetadataItem("wavelength", "ENVI").startswith("{0.4, 0.4123")


@pytest.mark.parametrize("cause", REFUSED)
def test_a_damaged_table_is_refused_with_the_cause(steps, tmp_path, cause):
    with pytest.raises(QgsProcessingException, match=cause):
        steps.inverse("never.tif", TRANSFORM=saved_again(steps.table, tmp_path / "again.csv", **REFUSED[cause]))
    assert not (steps.folder / "never.tif").exists()


def test_a_table_of_version_1_stays_readable(qgis, tmp_path):
    """Written out here, as docs/mnf.md defines it. The check is 10 + 3 * 2 * cos(1), and 20 - 1 * 2 * cos(1)."""
    shared = "1,mnf-0,2,Nanometers,,,,"
    (tmp_path / "t.csv").write_text(
        "band,mnf_transform_version,run,bands,wavelength_unit,reflectance_scale_factor,unchanged_file,outliers_file,"
        "remainders_file,name,unit,sum_of,wavelength,fwhm,good,scale,offset,scale_check,nodata,floor,ceiling,eigenvalue,"
        f"check,mean,mnf_1\n1,{shared},a,,b2*2,500,,,1,0,1,,,,4,13.241814,10,3\n"
        f"2,{shared},b,,,600,,,0.5,0,2,,19,,,18.919395,20,-1\n"
    )
    components = write_tiff(tmp_path / "c.tif", np.array([[[-2, 0, 3]]], "f4"))
    done = qgis.run("inversemnf", INPUT=components, TRANSFORM=tmp_path / "t.csv", OUTPUT=tmp_path / "back.tif")
    assert read(done["OUTPUT"]).tolist() == [[[4, 10, 23]], [[22, 20, 19]]]


def test_what_does_not_belong_to_the_transform_is_refused(qgis, steps, tmp_path):
    other = Steps(qgis, tmp_path, steps.source, NOISE_ESTIMATE=0)
    other.mnf(32, COMPONENT_IMAGES=tmp_path / "of_mnf.tif", NOISE_ESTIMATE=1)
    images = np.nan_to_num(read(steps.components))
    for cause, settings in [
        ("same run", {"INPUT": other.components}),
        ("same run", {"INPUT": tmp_path / "of_mnf.tif"}),
        ("it has wavelengths", {"INPUT": steps.source}),
        ("it has 33 bands", {"INPUT": write_tiff(tmp_path / "more.tif", images[[*range(32), 0]])}),
        ("stretched", {"INPUT": write_tiff(tmp_path / "bytes.tif", (128 + 30 * images).clip(0, 255).astype("u1"))}),
        ("input lacks: 5-6", {"INPUT": write_tiff(tmp_path / "few.tif", images[:4]), "KEEP": "1-6"}),
        ("from 1 to 32", {"KEEP": "1-33"}),
        ("from 1 to 32", {"KEEP": "500 nm"}),
        ("not a transform table", {"TRANSFORM": steps.folder / "e.csv"}),
        ("Cannot read the transform table", {"TRANSFORM": tmp_path / "absent.csv"}),
    ]:
        with pytest.raises(QgsProcessingException, match=cause):
            steps.inverse("never.tif", **settings)
    with pytest.raises(QgsProcessingException, match="belongs to the input"):
        steps.inverse(steps.components.name)


@pytest.mark.parametrize("name", ["c.tif", "c.img"])
def test_components_stay_tied_to_their_run_in_a_zip_and_through_open_product(qgis, steps, tmp_path, name):
    own = Steps(qgis, tmp_path, steps.source, name, NOISE_ESTIMATE=0)
    with zipfile.ZipFile(tmp_path / "c.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for file in {own.components, *tmp_path.glob("c.hdr")}:
            archive.write(file, file.name)
    opened = qgis.run("openproduct", INPUT=own.components, OUTPUT=tmp_path / "opened.vrt")["OUTPUT"]
    for components in tmp_path / "c.zip", opened:
        assert_same(own.inverse(INPUT=components), whole(steps.source))
        with pytest.raises(QgsProcessingException, match="same run"):
            steps.inverse("never.tif", INPUT=components)


def test_unsigned_or_repeated_components_are_refused(steps, tmp_path):
    def offset(dataset):
        for band in bands_of(dataset):
            band.SetScale(1e-4)
            band.SetOffset(-1000)

    images = np.nan_to_num(read(steps.components))
    gdal.Translate(str(tmp_path / "unsigned.tif"), str(steps.components), outputType=gdal.GDT_UInt16, noData="none")
    gdal.Translate(str(tmp_path / "named.tif"), str(steps.components), bandList=[1, 2, 2, 4])
    write_tiff(tmp_path / "unnamed.tif", images[[0, 1, 1, 3]])
    write_tiff(tmp_path / "mixed.tif", images[[0, 4]], edit=lambda file: file.GetRasterBand(2).SetDescription("MNF 5"))
    causes = {"unsigned": "unsigned integers", "mixed": "named as component 5"}
    for name, cause in (causes | dict.fromkeys(("named", "unnamed"), "twice, in its bands 2 and 3")).items():
        with pytest.raises(QgsProcessingException, match=cause):
            steps.inverse("never.tif", INPUT=tmp_path / f"{name}.tif")
    shifted = write_tiff(tmp_path / "shifted.tif", np.round(images * 1e4 + 1e7).astype("u4"), edit=offset)
    assert_same(steps.inverse(INPUT=shifted), whole(steps.source))
    blanked = write_tiff(tmp_path / "blanked.tif", images * (np.arange(32) < 5)[:, None, None])
    assert_same(steps.inverse(INPUT=blanked), steps.inverse(KEEP="1-5"))


def test_a_users_files_with_the_names_of_those_set_aside_stay(qgis, tmp_path):
    source = write_tiff(tmp_path / "in.tif", NOISY)
    own = [
        write_tiff(tmp_path / "t.outliers.tif", CLEAN),
        tmp_path / "t.unchanged.tif",
        tmp_path / "t.remainders.tif.ovr",
    ]
    for file in own[1:]:
        file.write_text("mine")
    before = [file.read_bytes() for file in own]
    for _ in range(2):
        made = Steps(qgis, tmp_path, source, EXCLUDE_BANDS="2")
    assert {*tmp_path.glob("t.*.tif*")} == {*own, tmp_path / "t.unchanged-2.tif"}
    assert_same(made.inverse(), NOISY)
    with pytest.raises(QgsProcessingException, match="belongs to the input"):
        made.inverse("t.unchanged-2.tif")
    Steps(qgis, tmp_path, source)
    assert {file: file.read_bytes() for file in tmp_path.glob("t.*.tif*")} == dict(zip(own, before))


def test_the_table_does_not_replace_a_layers_polygons(qgis, tmp_path):
    ring = "500000 5800000, 500200 5800000, 500200 5799800, 500000 5800000"
    (table := tmp_path / "t.csv").write_text(f'name,WKT\nlake,"POLYGON (({ring}))"\n')
    layer = QgsVectorLayer(f"{table}|geometrytype=Polygon")
    with pytest.raises(QgsProcessingException, match=r"t\.csv, which belongs to the input"):
        Steps(qgis, tmp_path, write_tiff(tmp_path / "in.tif", NOISY), EXCLUDE_PIXELS=layer)


@pytest.mark.parametrize("layout", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_dark_frame_in_netcdf_is_a_raster(qgis, tmp_path, layout):
    dark = with_noise(np.zeros_like(CLEAN), np.geomspace(0.001, 0.1, 32))
    data = xr.Dataset(
        {"dark": (("wavelength", "y", "x"), dark)}, {"wavelength": WAVELENGTHS}, {"Conventions": "CF-1.6"}
    )
    data.to_netcdf(tmp_path / "dark.nc", format=layout)
    assert gdal.OpenEx(str(tmp_path / "dark.nc"), gdal.OF_VECTOR).GetLayerCount()
    made = Steps(qgis, tmp_path, write_tiff(tmp_path / "in.tif", NOISY), NOISE_SAMPLE=tmp_path / "dark.nc")
    assert_same(made.inverse(KEEP="1-4"), made.mnf(4, NOISE_SAMPLE=write_tiff(tmp_path / "dark.tif", dark)))


@pytest.mark.parametrize("name", ["forwardmnf", "inversemnf"])
def test_a_cancel_leaves_what_was_there(qgis, steps, tmp_path, name):
    table = shutil.copy(steps.table, tmp_path)
    (tmp_path / "old.tif").write_text("old")
    before, source = snapshot(tmp_path), steps.source if name == "forwardmnf" else steps.components
    with pytest.raises(QgsProcessingException, match="ancel"):
        qgis.run(name, Recorder(cancel_at=50), INPUT=source, TRANSFORM=table, OUTPUT=tmp_path / "old.tif")
    assert snapshot(tmp_path) == before
