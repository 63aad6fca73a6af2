"""The real QGIS desktop, under Xvfb."""

import os
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import polishing
import pytest
import surveys
from osgeo import gdal

import hsi_denoise as hsi
from desktop import Desktop
from hsi_denoise.ui.result_files import ResultFiles
from support.products import COLUMNS, pixels, write_emit, write_enmap, write_order, write_prisma
from support.rasters import read, write_tiff
from support.scenes import made_up_scene, real_file, with_noise

HERE = Path(__file__).parent
NOISY = with_noise(made_up_scene())
PLACE = 500045, 5799925  # In row 2, column 1.


def write_output(path, cube, **keys):
    items = {f"HSI_DENOISE_{key}": value for key, value in keys.items()}
    return str(write_tiff(path, cube, edit=lambda made: made.SetMetadata(items)))


@pytest.fixture(scope="module")
def desktop():
    with closing(Desktop()) as desktop:
        yield desktop


def test_the_batch_dialog(desktop, tmp_path):
    first, second = write_tiff(tmp_path / "a.tif", NOISY), write_tiff(tmp_path / "b.tif", NOISY[:20])
    desktop.run(HERE / "dialogs.py", "batch", first=first, second=second, folder=tmp_path)
    np.testing.assert_allclose(read(tmp_path / "signal0.tif"), hsi.denoise_array(NOISY, hsi.PCA(3)).signal, atol=1e-6)
    np.testing.assert_allclose(
        read(tmp_path / "signal1.tif"), hsi.denoise_array(NOISY[:20], hsi.PCA()).signal, atol=1e-6
    )


def test_runs_are_named_and_compared_on_a_laptops_screen(desktop, tmp_path):
    cube = NOISY.copy()
    cube[27] = np.random.default_rng(0).normal(0, 500, cube.shape[1:])
    desktop.run(HERE / "inspecting.py", "compare_runs", scene=write_tiff(tmp_path / "in.tif", cube))


def test_a_preview_a_full_run_and_a_rerun_have_names_of_their_own(desktop, tmp_path):
    desktop.run(HERE / "reruns.py", "name_runs", source=write_tiff(tmp_path / "in.tif", NOISY), folder=tmp_path)


def test_after_a_rerun_the_spectra_add_up_or_the_inspector_says_so(desktop, tmp_path):
    desktop.run(HERE / "reruns.py", "pair_after_reruns", source=write_tiff(tmp_path / "in.tif", NOISY), folder=tmp_path)


def test_pins_selected_features_and_a_bad_library(desktop, tmp_path):
    source = write_tiff(tmp_path / "in.tif", NOISY, wavelengths=400 + 10 * np.arange(32))
    desktop.run(HERE / "inspecting.py", "compare_places", source=source, folder=tmp_path)


def test_a_saved_project_has_the_layers_own_styles(desktop, tmp_path):
    source = write_tiff(tmp_path / "in.tif", NOISY, wavelengths=400 + 10 * np.arange(32))
    desktop.run(HERE / "inspecting.py", "save_with_borrowed_styles", source=source, folder=tmp_path)


def test_products_can_be_chosen_in_the_dialog_a_model_and_a_batch(desktop, tmp_path):
    with zipfile.ZipFile(tmp_path / "order.zip", "w") as archive:
        archive.write(prisma := write_prisma(tmp_path / "PRS.he5")[0], prisma.name)
    files = [prisma, tmp_path / "order.zip", write_emit(tmp_path / "emit.nc", pixels(32))[0]]
    desktop.run(HERE / "dialogs.py", "products_in_every_dialog", files=files, folder=tmp_path)


def test_the_walkthrough_with_an_emit_swath(desktop, tmp_path):
    (downloads := tmp_path / "downloads").mkdir()
    files = [write_emit(downloads / f"EMIT_L2A_RFL_{seed}.nc", pixels(32, seed=seed))[0] for seed in (0, 1)]
    steps = {"file": files[0], "downloads": downloads, "pattern": "*_RFL_*", "is_swath": True, "folder": tmp_path}
    desktop.run(
        HERE / "walkthrough.py", "every_step", library=real_file("spectra/usgs_splib07.sli"), feature=550, **steps
    )


def test_the_walkthroughs_batch_learns_from_a_mosaic_and_does_not_denoise_it(desktop, tmp_path):
    (downloads := tmp_path / "downloads").mkdir()
    for side in 0, 1:
        transform = (500000 + 30 * COLUMNS * side, 30, 0, 5800000, 0, -30)
        image = write_enmap(tmp_path / str(side), pixels(218, np.int16, side), transform=transform)
        write_order(downloads / f"{side}.tar.gz", image)
    steps = {"downloads": downloads, "pattern": "*.tar.gz", "is_swath": False, "has_mosaic": True, "folder": tmp_path}
    desktop.run(HERE / "walkthrough.py", "a_folder", algorithm="pca", **steps)


def test_forward_and_inverse_mnf_as_the_manual_has_them(desktop, tmp_path):
    scene = write_tiff(tmp_path / "in.tif", NOISY, wavelengths=400 + 10 * np.arange(32))
    desktop.run(HERE / "mnf_workflow.py", "forward_look_and_invert", scene=scene, folder=tmp_path)


def test_every_dialog_opens_with_its_defaults(desktop):
    desktop.run(HERE / "dialogs.py", "every_dialog")


def test_partners_are_found_after_their_folder_moves_and_one_is_lost(tmp_path):
    (old := tmp_path / "old").mkdir()
    source = write_tiff(old / "in.tif", NOISY, transform=(100, 18, 24, 200, 24, -18))
    hsi.denoise_file(source, old / "s.img", noise=old / "n.tif")
    new = old.rename(tmp_path / "new")
    assert len(ResultFiles.around(str(new / "in.tif"), [str(new / "n.tif")]).names) == 3
    (new / "in.tif").unlink()
    files = ResultFiles.around(str(new / "s.img"), [])
    pixel = files.pixel(100 + 18 * 5.5 + 24 * 9.5, 200 + 24 * 5.5 - 18 * 9.5)
    np.testing.assert_allclose(pixel.spectra["input"], NOISY[:, 9, 5], atol=1e-6)
    assert files.pixel(0, 0) is None


def test_the_outputs_of_version_1_0_are_still_a_run(tmp_path):
    keys = {"VERSION": "1.0.0", "ALGORITHM": "pca", "INPUT": "in.tif", "SIGNAL": "s.tif", "NOISE": "n.tif"}
    write_tiff(tmp_path / "in.tif", NOISY)
    for role, share in ("signal", 0.75), ("noise", 0.25):
        write_output(tmp_path / keys[role.upper()], share * NOISY, **keys, ROLE=role)
    files = ResultFiles.around(str(tmp_path / "n.tif"), [])
    assert (files.run.algorithm, list(files.names)) == ("pca", ["input", "signal", "noise"])
    np.testing.assert_allclose(files.pixel(*PLACE).spectra["signal"], 0.75 * NOISY[:, 2, 1])


@pytest.mark.parametrize("rerun", [{"PARAMETERS": '{"COMPONENTS": 2}'}, {"NOISE": "other.tif"}])
def test_an_older_noise_layer_of_version_1_1_is_not_paired_with_a_newer_signal(tmp_path, rerun):
    keys = {"VERSION": "1.1.0", "ALGORITHM": "pca", "INPUT": "in.tif", "SIGNAL": "s.tif", "NOISE": "n.tif"}
    source = str(write_tiff(tmp_path / "in.tif", NOISY))
    noise = write_output(tmp_path / "n.tif", 0.25 * NOISY, **keys, ROLE="noise")
    signal = write_output(tmp_path / "s.tif", 0.5 * NOISY, **keys | rerun, ROLE="signal")
    for chosen, share in (source, 0.5), (signal, 0.5), (noise, 0.25):
        spectra = ResultFiles.around(chosen, [noise, signal]).pixel(*PLACE).spectra
        expected = np.outer([share, 1 - share], NOISY[:, 2, 1])
        np.testing.assert_allclose([spectra["noise"], spectra["signal"]], expected, rtol=1e-6)


@pytest.mark.parametrize("algorithm", ["inversemnf", "addnoise"])
def test_only_a_denoisers_output_is_paired_with_its_input(tmp_path, algorithm):
    source = str(write_tiff(tmp_path / "in.tif", NOISY))
    keys = {"ALGORITHM": algorithm, "INPUT": "in.tif", "SIGNAL": "s.tif", "ROLE": "signal"}
    output = write_output(tmp_path / "s.tif", 2 * NOISY, **keys)
    for chosen in source, output:
        spectra = ResultFiles.around(chosen, [output, source]).pixel(*PLACE).spectra
        np.testing.assert_array_equal(list(spectra.values()), [read(chosen)[:, 2, 1]])


def test_a_signal_that_was_rounded_to_integers_adds_up(tmp_path):
    source = write_tiff(tmp_path / "in.tif", (200 * NOISY).astype(np.int16))
    hsi.denoise_file(source, tmp_path / "s.tif", hsi.PCA(3), noise=tmp_path / "n.tif", data_type="input")
    files = ResultFiles.around(str(tmp_path / "s.tif"), [])
    assert (len(files.names), files.pixel(*PLACE).adds_up) == (3, True)


@pytest.mark.parametrize(("name", "as_windows"), [("s.tif", False), ("s.tif", True), ("s.vrt", True)])
@pytest.mark.sweep
def test_a_rerun_to_a_loaded_output_shows_the_new_result(desktop, tmp_path, name, as_windows):
    source = write_tiff(tmp_path / "in.tif", NOISY[:, :47, :39])
    files = {"source": source, "output": tmp_path / name, "table": tmp_path / "table.csv"}
    desktop.run(HERE / "reruns.py", "rerun", **files, as_windows=as_windows)


@pytest.mark.parametrize("name", ["s.tif", "s.vrt"])
def test_a_rerun_while_the_map_is_being_drawn_shows_the_new_result(desktop, tmp_path, name):
    source = write_tiff(tmp_path / "in.tif", NOISY)
    desktop.run(HERE / "reruns.py", "rerun_while_drawing", source=source, output=tmp_path / name)


def test_denoise_inspect_unload_and_reload(desktop, tmp_path):
    gdal.Translate(str(tmp_path / "enmap.tif"), str(real_file("scenes/enmap.tif")), srcWin=[0, 0, 40, 48])
    desktop.run(HERE / "inspecting.py", "denoise_and_inspect", scene=tmp_path / "enmap.tif")
    desktop.close()  # It has a dark theme now.


def test_from_flight_lines_to_a_table_of_plots(desktop, tmp_path):
    known = polishing.library(real_file("spectra"))
    truth, wavelengths = known.scene("fields", 1, 144)[::4], known.wavelengths[::4]
    panels = {"dark": (60, 60, 0.05), "grey": (60, 72, 0.25), "white": (72, 66, 0.55)}
    (spectra := tmp_path / "panels").mkdir()
    for name, (row, column, value) in panels.items():
        truth[:, row : row + 8, column : column + 8] = value
        (spectra / f"{name}.csv").write_text("wavelength,reflectance\n" + f"350,{value}\n2500,{value}\n")
    cubes = surveys.fly(truth, wavelengths, surveys.Flight())[0]
    files = {
        "lines": [surveys.write_line(tmp_path / f"line{n}.tif", cube, wavelengths) for n, cube in enumerate(cubes)],
        "panels": surveys.write_squares(tmp_path / "panels.gpkg", {name: (*at[:2], 8) for name, at in panels.items()}),
        "plots": surveys.write_squares(tmp_path / "plots.gpkg", {f"plot {n}": (100, 14 * n, 12) for n in range(9)}),
    }
    pictures = os.environ.get("PICTURES")
    desktop.run(HERE / "surveying.py", "the_whole_job", **files, spectra=spectra, folder=tmp_path, pictures=pictures)
