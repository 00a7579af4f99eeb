"""Many, slow, cropped and pooled sources are all found."""

import mne
import numpy as np
import pytest
from scenes import AUDITORY, LEFT, RIGHT, distances, visible

import mne_sparse_inverse as msi
from benchmarks.shared import people, workloads
from mne_sparse_inverse import simulation
from mne_sparse_inverse._adapter.prepare import prepare
from mne_sparse_inverse._detection.detect import detect

pytestmark = pytest.mark.usefixtures("shared")
TIMES = np.arange(-120, 481) / 600


def simulated(head, courses, seed=0):
    """Return the inputs for point sources, given as a course for each position; and those."""
    indices = [visible(head.forward, where) for where in courses]
    sources = [
        simulation.point(head.forward, index, course)
        for index, course in zip(indices, courses.values(), strict=True)
    ]
    sim = simulation.simulate(
        head.forward,
        head.info,
        head.noise_cov,
        TIMES,
        sources,
        nave=100,
        baseline=(None, 0),
        seed=seed,
    )
    return (sim.evoked, head.forward, sim.noise_cov), head.forward["source_rr"][indices]


def centres(*inputs, **options):
    regions = msi.fit_dipoles(*inputs, output="fit", **options).regions()
    return np.reshape([region.center for region in regions], (-1, 3))


def spread_out(forward, count):
    """Return positions on the upper cortex, each as far as possible from the earlier ones."""
    positions = forward["source_rr"][forward["source_rr"][:, 2] > 0.05]
    chosen = [positions[0]]
    while len(chosen) < count:
        chosen.append(positions[np.argmax(distances(positions, chosen))])
    return map(tuple, chosen)


@pytest.mark.parametrize(
    ("count", "step", "width"), [(12, 0.015, 0.04), (15, 0.04, 0.015)]
)
def test_many_sources_are_found_whether_they_overlap_or_not(meg, count, step, width):
    courses = {
        where: 40e-9 * np.exp(-0.5 * ((TIMES - 0.1 - step * k) / width) ** 2)
        for k, where in enumerate(spread_out(meg.forward, count))
    }
    inputs, truth = simulated(meg, courses)
    found = centres(*inputs)
    assert np.sum(distances(truth, found) < 15) >= count - 2
    assert np.sum(distances(found, truth) > 15) <= 2


@pytest.mark.parametrize("noise_span", [None, (None, 0)])
@pytest.mark.parametrize("has_covariance", [True, False])
def test_a_sustained_field_is_no_noise(meg, noise_span, has_covariance):
    transient = 40e-9 * simulation.wave(TIMES, 0.1, 0.02)
    sustained = 30e-9 / (1 + np.exp((0.2 - TIMES) / 0.04))
    (evoked, forward, cov), truth = simulated(meg, {LEFT: transient, RIGHT: sustained})
    found = centres(
        evoked, forward, cov if has_covariance else None, noise_span=noise_span
    )
    assert len(found) == 2
    assert distances(truth, found).max() < 10


def test_a_list_says_in_which_conditions_each_region_is_active(meg):
    course = 40e-9 * simulation.wave(TIMES, 0.1, 0.02)
    scenes = [{LEFT: course}, {RIGHT: course}, {LEFT: course, RIGHT: course[::-1]}]
    evokeds = [simulated(meg, scene, seed)[0][0] for seed, scene in enumerate(scenes)]
    fit = msi.fit_dipoles(evokeds, meg.forward, meg.noise_cov, output="fit")
    left, right = sorted(fit.regions(), key=lambda region: region.center[0])
    assert np.less(left.condition_p_values, 0.02).tolist() == [True, False, True]
    assert np.less(right.condition_p_values, 0.02).tolist() == [False, True, True]


def test_the_head_models_error_depends_on_the_head(real, meg, head, sim):
    def error(*inputs):
        return detect(prepare(*inputs, {}), n_regions=0).dipoles.candidates.head_error

    on_template = simulated(meg, {})[0]
    individual = real["auditory"], real["forward"], real["noise_cov"]
    with_eeg = sim.evoked, head.forward, sim.noise_cov
    assert error(*individual) < error(*on_template) < error(*with_eeg)


def test_a_real_response_survives_cropping(real):
    cropped = real["right ear"].copy().crop(0.05, 0.15)
    found = centres(cropped, real["forward"], real["noise_cov"])
    assert distances(AUDITORY, found).max() < 20


@pytest.mark.parametrize("conditions", [[1], [0, 1, 2, 3]])
def test_more_real_data_keep_both_auditory_cortices(real, conditions):
    evokeds, forward = workloads.real_meg_and_eeg()
    found = centres([evokeds[k] for k in conditions], forward, real["noise_cov"])
    assert distances(AUDITORY, found).max() < 20


@pytest.mark.usefixtures("real")
def test_no_real_p3_is_empty():
    for evoked in people.p3():
        assert len(centres(evoked, people.head_for(evoked).forward))


@pytest.mark.filterwarnings("ignore:The estimate is empty")
def test_only_data_with_no_known_noise_give_an_untested_source(meg):
    (evoked, forward, cov), _ = simulated(meg, {})
    after_zero = mne.EvokedArray(evoked.data, evoked.info, nave=evoked.nave)
    assert not len(centres(evoked, forward))  # The baseline shows the noise.
    assert not len(centres(after_zero, forward, cov))
    with pytest.warns(RuntimeWarning, match="without a test"):
        regions = msi.fit_dipoles(after_zero, forward, output="fit").regions()
    assert regions
    assert all(region.p_value is None for region in regions)


@pytest.mark.usefixtures("real")
def test_the_sides_of_a_pair_are_not_merged_into_the_midline():
    evoked = people.auditory("adults-tones")[12]
    head = people.head_for(evoked)
    regions = msi.fit_dipoles(evoked, head.forward, output="fit").regions()
    assert regions[0].twin == 1
    assert min(abs(region.center[0]) for region in regions[:2]) > 0.025
