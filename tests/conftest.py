import math
import os
import shutil
import sys
import tempfile
import zlib
from collections import defaultdict
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.configuration import set_hypothesis_home_dir

from scratch_profile import ScratchProfile, make_importable

SCRATCH = Path(tempfile.mkdtemp(prefix="hsi_denoise_tests_"))
make_importable(SCRATCH)
os.environ.update(QT_QPA_PLATFORM="offscreen", QGIS_CUSTOM_CONFIG_PATH=str(SCRATCH), XDG_RUNTIME_DIR=str(SCRATCH))

set_hypothesis_home_dir(SCRATCH / "hypothesis")


@pytest.fixture(scope="session")
def qgis():
    from support.host import Host

    return Host()


@pytest.fixture(scope="session")
def profile(tmp_path_factory):
    return ScratchProfile(tmp_path_factory.mktemp("profile"))


@pytest.fixture(autouse=True)
def _no_fit_of_another_test():
    """Within a test, fits are reused as users have it. To compare two fits, call `forget_fit` between them."""
    from hsi_denoise import forget_fit

    forget_fit()


@pytest.fixture
def monkeypatch(monkeypatch):
    """A fit's key knows nothing of patched constants, so each patch drops the kept fit."""
    from hsi_denoise import forget_fit

    patch = monkeypatch.setattr
    monkeypatch.setattr = lambda *given, **named: (patch(*given, **named), forget_fit())[0]
    return monkeypatch


@pytest.fixture
def no_verdict():
    """For a test that reads no verdict, on a cube that holds no surprise for it."""
    from support.verdict import without_verdict

    with without_verdict():
        yield


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run every case of the tests that are marked as sweeps")


def pytest_configure(config):
    settings.register_profile(
        "seeded",
        max_examples=100 if config.option.all else 30,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    settings.load_profile("seeded")


def pytest_collection_modifyitems(config, items):
    """Without --all, a sweep runs a fixed sample of its cases. A test that is asked for by name runs all of them."""
    if config.option.all or config.option.keyword or any("::" in argument for argument in config.args):
        return
    sweeps, left_out = defaultdict(list), []
    for item in items:
        if marker := item.get_closest_marker("sweep"):
            sweeps[item.function, marker.kwargs.get("one_in", 3)].append(item)
    for (_, one_in), cases in sweeps.items():
        cases.sort(key=lambda case: zlib.crc32(case.name.encode()))
        left_out += cases[math.ceil(len(cases) / one_in) :]
    items[:] = [item for item in items if item not in left_out]
    config.hook.pytest_deselected(items=left_out)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_cmdline_main():
    """Leave without QGIS's teardown, which can crash at interpreter exit."""
    status = yield
    shutil.rmtree(SCRATCH, ignore_errors=True)
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(int(status))
