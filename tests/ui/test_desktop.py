"""The real QGIS desktop, under Xvfb."""

import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

import hsi_denoise as hsi
from desktop import run_in_desktop
from hsi_denoise.ui.result_files import ResultFiles
from support.products import pixels, write_emit, write_prisma
from support.rasters import read, write_tiff
from support.scenes import made_up_scene, real_file, with_noise

SCENARIOS = Path(__file__).with_name("scenarios.py")
NOISY = with_noise(made_up_scene())


def test_denoise_inspect_unload_and_reload(tmp_path):
    for name in "enmap.tif", "enmap.tif.aux.xml":  # QGIS writes its statistics beside a layer.
        shutil.copyfile(real_file(f"scenes/{name}"), tmp_path / name)
    run_in_desktop(SCENARIOS, "denoise_and_inspect", scene=tmp_path / "enmap.tif")


def test_the_batch_dialog(tmp_path):
    first, second = write_tiff(tmp_path / "a.tif", NOISY), write_tiff(tmp_path / "b.tif", NOISY[:20])
    run_in_desktop(SCENARIOS, "batch", first=first, second=second, folder=tmp_path)
    np.testing.assert_allclose(read(tmp_path / "signal0.tif"), hsi.denoise_array(NOISY, hsi.PCA(3)).signal, atol=1e-6)
    np.testing.assert_allclose(
        read(tmp_path / "signal1.tif"), hsi.denoise_array(NOISY[:20], hsi.PCA()).signal, atol=1e-6
    )


def test_runs_are_named_and_compared_on_a_laptops_screen(tmp_path):
    cube = NOISY.copy()
    cube[27] = np.random.default_rng(0).normal(0, 500, cube.shape[1:])
    run_in_desktop(SCENARIOS, "compare_runs", scene=write_tiff(tmp_path / "in.tif", cube))


def test_products_can_be_chosen_in_the_dialog_a_model_and_a_batch(tmp_path):
    with zipfile.ZipFile(tmp_path / "order.zip", "w") as archive:
        archive.write(prisma := write_prisma(tmp_path / "PRS.he5")[0], prisma.name)
    files = [prisma, tmp_path / "order.zip", write_emit(tmp_path / "emit.nc", pixels(32))[0]]
    run_in_desktop(SCENARIOS, "products_in_every_dialog", files=files, folder=tmp_path)


def test_the_walkthrough_with_an_emit_swath(tmp_path):
    (downloads := tmp_path / "downloads").mkdir()
    files = [write_emit(downloads / f"EMIT_L2A_RFL_{seed}.nc", pixels(32, seed=seed))[0] for seed in (0, 1)]
    steps = {"file": files[0], "downloads": downloads, "pattern": "*_RFL_*", "is_swath": True, "folder": tmp_path}
    run_in_desktop(SCENARIOS.with_name("walkthrough.py"), "every_step", **steps)


def test_every_dialog_opens_with_its_defaults():
    run_in_desktop(SCENARIOS, "every_dialog")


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
        items = {f"HSI_DENOISE_{key}": value for key, value in {**keys, "ROLE": role}.items()}
        write_tiff(tmp_path / keys[role.upper()], share * NOISY, edit=lambda made, items=items: made.SetMetadata(items))
    files = ResultFiles.around(str(tmp_path / "n.tif"), [])
    assert (files.run.algorithm, list(files.names)) == ("pca", ["input", "signal", "noise"])
    np.testing.assert_allclose(files.pixel(500045, 5799925).spectra["signal"], 0.75 * NOISY[:, 2, 1])


@pytest.mark.parametrize(("name", "as_windows"), [("s.tif", False), ("s.tif", True), ("s.vrt", True)])
def test_a_rerun_to_a_loaded_output_shows_the_new_result(tmp_path, name, as_windows):
    source = write_tiff(tmp_path / "in.tif", NOISY[:, :47, :39])
    files = {"source": source, "output": tmp_path / name, "table": tmp_path / "table.csv"}
    run_in_desktop(SCENARIOS, "rerun", **files, as_windows=as_windows)
