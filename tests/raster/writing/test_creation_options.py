import numpy as np
import pytest

import hsi_denoise as hsi
from support.rasters import open_dataset, read, write_tiff
from support.scenes import made_up_scene, with_noise

CUBE = (10_000 * with_noise(made_up_scene(16))).astype(np.int16)


def predictor(path):
    return open_dataset(path).GetMetadata("IMAGE_STRUCTURE").get("PREDICTOR", "1")


@pytest.mark.parametrize(
    ("cog", "given", "of_integers", "of_floats"),
    [
        (True, "3", "2", "3"),
        (True, "2", "2", "2"),
        (True, "1", "1", "1"),
        (True, "floating_point", "2", "3"),
        (True, "TRUE|BIGTIFF=off", "2", "3"),
        (False, "3", "2", "3"),
    ],
)
def test_every_spelling_of_a_predictor(tmp_path, cog, given, of_integers, of_floats):
    signal, noise = tmp_path / "s.tif", tmp_path / "n.tif"
    options = {"creation_options": f"COMPRESS=DEFLATE|PREDICTOR={given}", "cloud_optimized": cog, "data_type": "input"}
    hsi.denoise_file(write_tiff(tmp_path / "in.tif", CUBE), signal, hsi.PCA(3), noise=noise, **options)
    assert (predictor(signal), predictor(noise)) == (of_integers, of_floats)
    assert np.array_equal(read(signal) + read(noise), CUBE)


def test_a_value_that_gdal_would_ignore_is_refused(tmp_path):
    source = write_tiff(tmp_path / "in.tif", CUBE)
    with pytest.raises(hsi.DenoiseError, match=r"PREDICTOR must be one of .*, not 9"):
        hsi.denoise_file(source, tmp_path / "s.tif", creation_options="PREDICTOR=9", cloud_optimized=True)
