"""Downloads that were cut short or changed, and files that claim too much: a refusal or the exact cube."""

import gzip
import io
import pickle
import re
import shutil
import subprocess
import sys
import tarfile
import zipfile

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import xarray as xr
import zarr
from osgeo import gdal
from pyhdf.SD import SD, SDC

import hsi_denoise as hsi
from hsi_denoise.algorithms.core.windows import Window
from hsi_denoise.raster.opening.given import SeveralCubes
from hsi_denoise.raster.reading.source import Source
from support.products import COLUMNS, ROWS, filled, pixels, run, whole, write_enmap, write_hdf5
from support.rasters import listed, write_envi, write_tiff

CUBE, WAVELENGTHS = pixels(8), 400.5 + 10 * np.arange(8)
CUBE[5:, 12:] = 0  # A cut among zeros looks like the end of a TAR file.


@pytest.fixture(params=[False, True], ids=["quiet", "exceptions"])
def gdal_exceptions(request):
    was = gdal.GetUseExceptions()
    (gdal.UseExceptions if request.param else gdal.DontUseExceptions)()
    yield
    (gdal.UseExceptions if was else gdal.DontUseExceptions)()


def tiff(folder, *options):
    return write_tiff(folder / "c.tif", CUBE, options, nodata=-1, wavelengths=WAVELENGTHS)


def edited_tiff(folder):
    """GDAL then moves the tags to the end."""
    gdal.Open(str(path := tiff(folder)), gdal.GA_Update).SetMetadataItem("edited", "yes")
    return path


def envi(folder):
    return write_envi(folder / "c.img", CUBE, fields=f"wavelength = {listed(WAVELENGTHS)}\n")


def gzipped_envi(folder):
    path = write_envi(folder / "c.img", CUBE, fields="file compression = 1\n")
    path.write_bytes(gzip.compress(path.read_bytes()))
    return path


def tar(folder, ending=".tar", make=envi, inside="", layout=tarfile.GNU_FORMAT):
    (home := folder / "content").mkdir(exist_ok=True)
    make(home)
    with tarfile.open(path := folder / f"c{ending}", "w:gz" if "gz" in ending else "w", format=layout) as archive:
        for file in sorted(home.iterdir()):
            archive.add(file, inside + file.name)
    return path


def zipped(folder, method=zipfile.ZIP_DEFLATED, make=envi):
    (home := folder / "content").mkdir(exist_ok=True)
    make(home)
    with zipfile.ZipFile(path := folder / "c.zip", "w", method) as archive:
        for file in sorted(home.iterdir()):
            archive.write(file, file.name)
    return path


def netcdf(folder, layout, order=("wavelength", "y", "x"), unlimited=()):
    data = xr.Dataset({"v": (("wavelength", "y", "x"), CUBE)}, {"wavelength": WAVELENGTHS}).transpose(*order)
    data.to_netcdf(path := folder / "c.nc", format=layout, unlimited_dims=unlimited)
    return path


def hdf4(folder):
    file = SD(str(path := folder / "c.hdf"), SDC.WRITE | SDC.CREATE)
    array = file.create("v", SDC.FLOAT32, CUBE.shape)
    for axis, name in enumerate(("band", "y", "x")):
        array.dim(axis).setname(name)
    array[:] = CUBE
    array.endaccess()
    file.end()
    return path


def matlab(folder, **options):
    scipy.io.savemat(path := folder / "c.mat", {"v": CUBE.transpose(1, 2, 0), "wavelength": WAVELENGTHS}, **options)
    return path


def matlab_7_3(folder):
    with h5py.File(path := folder / "c.mat", "w", userblock_size=512) as file:
        file["v"] = CUBE.transpose(0, 2, 1)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def zarr_store(folder):
    options = {} if zarr.__version__.startswith("2") else {"zarr_format": 2}
    xr.Dataset({"v": (("band", "y", "x"), CUBE)}).to_zarr(folder / "c.zarr", **options)
    return folder / "c.zarr/v/0.0.0"


CONTAINERS = {
    "tiff": tiff,
    "tiff, deflate": lambda folder: tiff(folder, "COMPRESS=DEFLATE"),
    "tiff, tags last": edited_tiff,
    "envi": envi,
    "envi, gzip": gzipped_envi,
    "tar": tar,
    "tar.gz": lambda folder: tar(folder, ".tar.gz"),
    "tar.gz, pax": lambda folder: tar(folder, ".tar.gz", inside="long" * 30 + "/", layout=tarfile.PAX_FORMAT),
    "zip in tar": lambda folder: tar(folder, make=lambda home: shutil.copy(zipped(home.parent / "content2"), home)),
    "zip": zipped,
    "tiff in zip": lambda folder: zipped(folder, make=tiff),
    "hdf5 in zip": lambda folder: zipped(folder, make=CONTAINERS["hdf5"]),
    "npy in zip": lambda folder: zipped(folder, make=CONTAINERS["npy"]),
    "zip, stored": lambda folder: zipped(folder, zipfile.ZIP_STORED),
    "netcdf 3": lambda folder: netcdf(folder, "NETCDF3_CLASSIC"),
    "netcdf 3, records": lambda folder: netcdf(folder, "NETCDF3_64BIT", ("y", "x", "wavelength"), ["y"]),
    "netcdf 4": lambda folder: netcdf(folder, "NETCDF4"),
    "hdf5": lambda folder: write_hdf5(folder / "c.h5", {"v": CUBE, "wavelength": WAVELENGTHS}),
    "hdf4": hdf4,
    "mat": matlab,
    "mat, compressed": lambda folder: matlab(folder, do_compression=True),
    "mat 7.3": matlab_7_3,
    "npy": lambda folder: np.save(path := folder / "c.npy", CUBE.transpose(1, 2, 0)) or path,
    "zarr": zarr_store,
}


def outcome(name):
    """All that a run would take from the file, or None for a refusal."""
    try:
        with Source(name) as source:
            known = source.description
            facts = known.spectrum.wavelengths, known.nodata, known.scales, known.georeference.transform
            return source.read(Window(0, 0, *source.shape[1:])), *facts
    except hsi.DenoiseError:
        return None


def outcomes(folder, make, contents):
    """Of the whole file, and of each version of its bytes. Each has its own folder, since GDAL remembers names."""
    for name in "whole", "whole/content2":
        (folder / name).mkdir()
    file = make(folder / "whole")
    entry = file.relative_to(folder / "whole").parts[0]
    yield outcome(folder / "whole" / entry)
    for number, content in enumerate(contents(file.read_bytes())):
        copy = shutil.copytree(folder / "whole", folder / str(number), ignore=shutil.ignore_patterns("content*"))
        (copy / file.relative_to(folder / "whole")).write_bytes(content)
        yield outcome(copy / entry)


def assert_refused_or_exact(results):
    exact, *others = results
    np.testing.assert_array_equal(exact[0], CUBE)
    assert None in others
    for result in filter(None, others):
        np.testing.assert_equal(result, exact)


@pytest.mark.parametrize("kind", CONTAINERS)
@pytest.mark.usefixtures("gdal_exceptions")
def test_a_cut_file_is_refused_or_exact(tmp_path, kind, request):
    def cuts(content):
        random, count, size = np.random.default_rng(0), 12 if request.config.option.all else 3, len(content)
        anywhere, near = random.integers(1, size, count), random.integers(1, 600, count)
        return [content[:end] for end in {size * 3 // 4, *anywhere, *(anywhere // 512 * 512), *near, *(size - near)}]

    assert_refused_or_exact(outcomes(tmp_path, CONTAINERS[kind], cuts))


@pytest.mark.parametrize("kind", [kind for kind in CONTAINERS if re.search("gz|zip|compressed", kind)])
@pytest.mark.usefixtures("gdal_exceptions")
def test_a_changed_byte_fails_the_checksum(tmp_path, kind, request):
    def changes(content):
        for place in np.random.default_rng(0).integers(400, len(content) - 400, 40 if request.config.option.all else 6):
            yield content[:place] + bytes([content[place] ^ 4]) + content[place + 1 :]

    assert_refused_or_exact(outcomes(tmp_path, CONTAINERS[kind], changes))


@pytest.mark.parametrize(
    ("kind", "inside"), [("tar", "/vsitar/{}/c.img"), ("tar.gz", "/vsitar/{}/c.img"), ("netcdf 3", 'NETCDF:"{}":v')]
)
def test_a_cut_download_is_named_as_that_and_opens_once_it_is_whole(tmp_path, kind, inside):
    content = (path := CONTAINERS[kind](tmp_path)).read_bytes()
    gdal.Translate(str(tmp_path / "over.vrt"), inside.format(path))
    path.write_bytes(content[: len(content) * 3 // 4])
    for name in path, inside.format(path), tmp_path / "over.vrt":
        with pytest.raises(hsi.DenoiseError, match=rf"{path.name} is incomplete or damaged.*Download it again"):
            Source(name)
    path.write_bytes(content)
    np.testing.assert_array_equal(whole(path), CUBE)


def test_a_wrong_checksum_is_named_and_a_joined_gzip_is_not_wrong(tmp_path):
    content = tar(tmp_path, ".tar.gz").read_bytes()
    (tmp_path / "wrong.tgz").write_bytes(content[:-8] + bytes(4) + content[-4:])
    with pytest.raises(hsi.DenoiseError, match=r"incomplete or damaged.*checksum"):
        Source(tmp_path / "wrong.tgz")
    plain = gzip.decompress(content)
    (tmp_path / "joined.tgz").write_bytes(gzip.compress(plain[:999]) + gzip.compress(plain[999:]))
    np.testing.assert_array_equal(whole(tmp_path / "joined.tgz"), CUBE)


@pytest.mark.parametrize("mode", ["w", "w:gz"])
def test_long_names_in_the_pax_format(tmp_path, mode):
    images = [write_enmap(tmp_path / name, factor * filled(218)) for factor, name in enumerate("aé", 1)]
    path = tmp_path / ("order.tar.gz" if "gz" in mode else "order.tar")
    with tarfile.open(path, mode, format=tarfile.PAX_FORMAT) as archive:
        for image in images:
            archive.add(image.parent, f"{image.parent.parent.name}/{image.stem}")
    with pytest.raises(SeveralCubes) as raised:
        Source(path)
    for factor, name in enumerate(raised.value.names, 1):
        np.testing.assert_array_equal(np.nan_to_num(whole(name)), factor * filled(218))
    with Source(name) as source:
        assert (source.product, str(path) in source.files) == ("EnMAP L2A", True)
        code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).shape)"  # As a cluster's worker does.
        done = subprocess.run([sys.executable, "-c", code], input=pickle.dumps(source), capture_output=True, check=True)
    assert done.stdout.decode().strip() == str((218, ROWS, COLUMNS))


@pytest.mark.parametrize(
    ("fields", "offset", "suspect"),
    [("data type = 12\n", 0, "data type"), ("header offset = 0\n", 100, "header offset"), ("bands = 7\n", 0, "bands")],
)
@pytest.mark.usefixtures("no_verdict")
def test_an_envi_file_that_is_too_long_gets_a_warning(tmp_path, fields, offset, suspect):
    path = write_envi(tmp_path / "c.img", CUBE, offset=offset, fields=fields)
    gdal.Translate(str(tmp_path / "over.vrt"), str(path))
    needed = {"data type": CUBE.nbytes // 2, "bands": CUBE[:7].nbytes}.get(suspect, CUBE.nbytes)
    for name in path, tmp_path / "over.vrt":
        warning = run(name, tmp_path)[1].partition("Warning: ")[2].partition("\n")[0]
        assert f"it has {path.stat().st_size} bytes" in warning
        assert f'need {needed}. The header\'s "{suspect}" may be wrong' in warning
    with Source(write_envi(path, CUBE, offset=offset)) as source:
        assert not source.notes


def test_oversized_inputs_are_refused_under_a_cap_on_memory(tmp_path):
    """The cap on processor time only ends a run that would otherwise take minutes."""
    for layout, order in ("NETCDF4", "byx"), ("NETCDF4", "yxb"), ("NETCDF3_64BIT_OFFSET", "byx"):
        with netCDF4.Dataset(path := tmp_path / f"{layout}{order}.nc", "w", format=layout) as file:
            names = {"b": "wavelength", "y": "y", "x": "x"}
            for key in order:
                file.createDimension(names[key], 4 if key != "b" else 10**8 if layout == "NETCDF4" else None)
            file.createVariable("v", "f4", [names[key] for key in order])
        if layout != "NETCDF4":
            path.write_bytes((content := path.read_bytes())[:4] + (10**8).to_bytes(4, "big") + content[8:])
    with netCDF4.Dataset(tmp_path / "NETCDF4byx.nc", "a") as file:
        file.createDimension("ballast", 5_000_000)  # A small file is examined in another way.
        file.createVariable("ballast", "u1", "ballast")[:] = 1
    image = write_tiff(tmp_path / "one.tif", CUBE[:1, :2, :2]).read_bytes()
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for number in range(30_000):
            archive.writestr(f"{number}.tif", image)
    (tmp_path / "many.zip").write_bytes(buffer.getvalue())
    (tmp_path / "line.csv").write_text("0.1234," * 40_000)
    (tmp_path / "number.csv").write_text("mnf_transform_version\n" + "1" * 130_000 + "x")
    code = """if True:
        import pathlib, resource, sys
        from hsi_denoise import DenoiseError
        from hsi_denoise.raster.mnf.table import read_table
        from hsi_denoise.raster.reading.source import Source
        resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
        resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
        for path in map(pathlib.Path, sys.argv[1:]):
            try:
                (read_table if path.suffix == ".csv" else Source)(path)
            except DenoiseError as error:
                print(error)
    """
    causes = {"NETCDF4byx.nc": "limit is 4,096", "NETCDF4yxb.nc": "limit is 4,096", "many.zip": "over 5,000 files"}
    causes |= {path.name: "incomplete or damaged", "line.csv": "not a transform table", "number.csv": "for a number"}
    done = subprocess.run([sys.executable, "-c", code, *causes], cwd=tmp_path, capture_output=True, text=True)
    lines = done.stdout.splitlines()
    assert len(lines) == len(causes), done
    for line, cause in zip(lines, causes.values()):
        assert cause in line
