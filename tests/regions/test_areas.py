"""A source's moment tells its area."""

import numpy as np
import pytest
from scenes import LEFT, clinic

import mne_sparse_inverse as msi
from mne_sparse_inverse import simulation

TIMES = np.arange(-40, 20) / 200


def fit(area, moment, **options):
    head = clinic()
    source = simulation.patch(
        head.forward, LEFT, area, moment * simulation.spike(TIMES, 0)
    )
    sim = simulation.simulate(
        head.forward, head.info, head.noise_cov, TIMES, [source], snr=5, seed=0
    )
    return msi.patch_sbl(
        sim.evoked, head.forward, sim.noise_cov, output="fit", **options
    )


@pytest.mark.parametrize("area", [3e-4, 12e-4, 35e-4])
def test_an_area_is_one_that_cortex_could_have(area):
    (region,) = fit(area, 3e-4 * area).regions()
    low, high = region.area_interval
    assert region.peak_moment / 2e-3 < low < area < high < 0.02
    assert area / 2.5 < region.area < area * 2.5


def test_a_known_density_narrows_the_interval_and_none_opens_it():
    ranges = (2.5e-4, 3.5e-4), (1e-4, 1e-3), None
    lows, highs = np.transpose(
        [fit(12e-4, 360e-9, density=one).regions()[0].area_interval for one in ranges]
    )
    assert 12e-4 > lows[0] > lows[1] > lows[2]
    assert 12e-4 < highs[0] < highs[1]
    for density in [(0.1, 1), (1e-3, 1e-4), (0, 1e-3), (None, 1e-3), 1e-3]:
        with pytest.raises(ValueError, match="density must be"):
            fit(12e-4, 360e-9, density=density)


def test_a_moment_that_no_cortex_gives_is_not_half_a_brain():
    with pytest.warns(RuntimeWarning, match="more than cortex gives.*stimulating"):
        (region,) = fit(2e-4, 5e-5).regions()
    assert region.area == fit(2e-4, 5e-5, density=None).regions()[0].area
