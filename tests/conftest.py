import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.configuration import set_hypothesis_home_dir

from scratch_profile import ScratchProfile, make_importable

SCRATCH = Path(tempfile.mkdtemp(prefix="hsi_denoise_tests_"))
make_importable(SCRATCH)
os.environ.update(QT_QPA_PLATFORM="offscreen", QGIS_CUSTOM_CONFIG_PATH=str(SCRATCH), XDG_RUNTIME_DIR=str(SCRATCH))

set_hypothesis_home_dir(SCRATCH / "hypothesis")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def qgis():
    from support.host import Host

    return Host()


@pytest.fixture(scope="session")
def profile(tmp_path_factory):
    return ScratchProfile(tmp_path_factory.mktemp("profile"))


@pytest.fixture
def no_verdict():
    """For a test that reads no verdict, on a cube that holds no surprise for it."""
    from support.verdict import without_verdict

    with without_verdict():
        yield


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_cmdline_main():
    """Leave without QGIS's teardown, which can crash at interpreter exit."""
    status = yield
    shutil.rmtree(SCRATCH, ignore_errors=True)
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(int(status))
