"""The DOBSP paper's simulation."""

import pytest
from cubes import dobsp_simulation, variance_snr

import hsi_denoise as hsi
from support.scenes import real_file


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.usefixtures("no_verdict")
@pytest.mark.sweep
def test_dobsp_reaches_the_papers_figure_where_pca_cannot(seed):
    clean, noisy = dobsp_simulation(real_file("usgs_five_minerals.csv"), seed)
    result = hsi.denoise_array(noisy, hsi.DOBSP())
    assert variance_snr(clean, result.signal) > 33
    assert result.decisions == {
        "COMPONENTS": 4,
        "NOISE_FIRST": 1,
        "NOISE_LAST": 1,
        "SUBSPACE_ANGLE": pytest.approx(0.34, abs=0.02),
    }
    assert variance_snr(clean, hsi.denoise_array(noisy, hsi.PCA(4)).signal) == pytest.approx(20.1, abs=0.7)
