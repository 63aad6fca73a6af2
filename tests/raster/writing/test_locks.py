"""Outputs that are in use, as on Windows, where such a file can be read but not renamed or replaced."""

import os
import re
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import hsi_denoise as hsi
from hsi_denoise.raster.metadata.provenance import read_record
from hsi_denoise.raster.writing import locks
from hsi_denoise.raster.writing.destinations import check_destinations
from support.rasters import read, snapshot, write_tiff
from support.scenes import made_up_scene, with_noise

pytestmark = pytest.mark.usefixtures("no_verdict")

CUBE = with_noise(made_up_scene(16))
NEW = hsi.denoise_array(CUBE, hsi.PCA(5))


@pytest.fixture
def held(monkeypatch):
    """For the start of a file's name, how many more attempts to move that file fail."""
    attempts, replace = {}, os.replace

    def windows_replace(origin, target):
        for start, left in attempts.items():
            if left and any(Path(path).name.startswith(start) and os.path.exists(path) for path in (origin, target)):
                attempts[start] -= 1
                raise PermissionError(13, "The file is being used by another process", str(origin))
        replace(origin, target)

    monkeypatch.setattr(os, "replace", windows_replace)
    monkeypatch.setattr(locks, "_PAUSES", (0,) * len(locks._PAUSES))
    return attempts


def run(folder, name, rank, **options):
    source = folder / "in.tif" if (folder / "in.tif").exists() else write_tiff(folder / "in.tif", CUBE)
    hsi.denoise_file(source, folder / name, hsi.PCA(rank), noise=folder / "n.tif", **options)


@pytest.mark.parametrize(
    ("name", "locked"), [("s.tif", "s.tif"), ("s.img", "s.hdr"), ("s.vrt", "row_"), ("s.tif", "n.")]
)
def test_a_lock_is_found_before_the_work(tmp_path, held, name, locked):
    run(tmp_path, name, 2)
    before, shares, held[locked] = snapshot(tmp_path), [], 1000
    with pytest.raises(hsi.DenoiseError, match=f"Cannot replace .*{locked}.* locked or in use.* close it"):
        run(tmp_path, name, 5, feedback=hsi.Feedback(shares.append))
    assert not shares
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("locked", ["s.tif", "new"])
def test_a_brief_lock_is_outwaited(tmp_path, held, locked):
    run(tmp_path, "s.tif", 2)
    held[locked] = 3
    run(tmp_path, "s.tif", 5, feedback=hsi.Feedback(lambda share: share < 1 and held.update({locked: 3})))
    assert not held[locked]
    np.testing.assert_allclose(read(tmp_path / "s.tif"), NEW.signal, atol=1e-6)


@pytest.mark.parametrize("locked", ["n.tif", "new"])
@pytest.mark.parametrize("name", ["s.tif", "s.img", "s.vrt"])
def test_a_lock_that_comes_during_the_run_loses_neither_result(tmp_path, held, name, locked):
    run(tmp_path, name, 2)
    before = snapshot(tmp_path)
    with pytest.raises(hsi.DenoiseError) as raised:
        run(tmp_path, name, 5, feedback=hsi.Feedback(lambda share: held.update({locked: 1000})))
    signal, noise = re.search("kept as (.*) and (.*) instead", str(raised.value)).groups()
    np.testing.assert_allclose([read(signal), read(noise)], [NEW.signal, NEW.noise], atol=1e-6)
    assert read_record(signal).files["noise"] == noise
    after = snapshot(tmp_path)
    assert {path: after[path] for path in after if path.parts[0] != Path(signal).parent.name} == before


def test_a_lock_that_the_host_can_release_is_no_refusal(tmp_path, held):
    run(tmp_path, "s.tif", 2)
    held["s.tif"] = 1000

    @contextmanager
    def release(paths):
        held["s.tif"] = 0 if tmp_path / "s.tif" in paths else 1000
        yield
        held["s.tif"] = 1

    check_destinations([], {"OUTPUT": tmp_path / "s.tif"}, {}, release)
    assert held == {"s.tif": 1}
