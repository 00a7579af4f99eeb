"""A weak source keeps its region, its time course and its moment beside a strong one."""

import numpy as np
import pytest
from scenes import (
    EARLY,
    LATE,
    LEFT,
    METHODS,
    RIGHT,
    assert_close,
    distances,
    project,
    record,
    visible,
)

import mne_sparse_inverse as msi
from mne_sparse_inverse._adapter.forward import source_normals
from mne_sparse_inverse._detection.levelling import _levelling
from mne_sparse_inverse._utils.linalg import unit
from mne_sparse_inverse.simulation import point

pytestmark = pytest.mark.usefixtures("shared")


def scene(head, factor, error=0.0):
    """Return the inputs for a weak source and ``factor`` times another with a wrong field."""
    forward = head.forward
    sim = record(head, [point(forward, visible(forward, RIGHT), LATE)])
    strong = [visible(forward, LEFT)]
    moments = source_normals(forward)[strong, :, None] * factor * EARLY
    gains = 1 + error * np.random.default_rng(0).standard_normal(
        sim.evoked.info["nchan"]
    )
    field = gains[:, None] * project(forward, strong, moments, sim.evoked)
    sim.evoked.data += field
    return sim.evoked, forward, sim.noise_cov


def weak_region(head, fit):
    place = head.forward["source_rr"][[visible(head.forward, RIGHT)]]
    (region,) = [r for r in fit.regions() if distances(place, [r.center])[0] < 20]
    return region


@pytest.mark.parametrize("error", [0.0, 0.1])
@pytest.mark.parametrize("method", METHODS)
def test_a_hundredfold_source_leaves_the_weak_one_as_it_is(head, method, error):
    similar, unequal = (
        method(*scene(head, factor, error), output="fit") for factor in (1, 100)
    )
    assert len(unequal.regions()) == 2
    weak = weak_region(head, unequal)
    assert abs(np.corrcoef(weak.time_course, LATE)[0, 1]) > 0.9
    assert weak.peak_moment == pytest.approx(
        weak_region(head, similar).peak_moment, 0.5
    )
    strongest = max(region.peak_moment for region in similar.regions())
    assert unequal.regions()[0].peak_moment == pytest.approx(100 * strongest, 0.3)


@pytest.mark.parametrize(
    ("course", "error"),
    [(EARLY, 0.1), (np.roll(LATE, -15), 0.0)],
    ids=["leak", "shared"],
)
def test_levelling_removes_an_error_but_not_shared_activity(course, error):
    rng = np.random.default_rng(0)
    strong, weak, wrong = unit(rng.standard_normal((3, 40)))
    activity = 100 * unit(LATE)
    data = np.outer(strong + error * wrong, 1e5 * unit(course)) + np.outer(
        weak, activity
    )
    data += rng.standard_normal(data.shape)
    factors, matrix = _levelling(data, [strong[None], weak[None]], [len(LATE)])
    courses = np.linalg.pinv(np.c_[strong, weak]) @ matrix @ data / factors[:, None]
    assert_close(courses[0], 1e5 * unit(course), 0.05)
    assert_close(courses[1], activity, 0.25)


@pytest.mark.parametrize("method", [msi.mxne, msi.svb_sccd])
def test_the_reported_alpha_repeats_a_levelled_fit(head, method):
    inputs = scene(head, 100, 0.1)
    fit = method(*inputs, output="fit")
    again = method(*inputs, alpha=fit.alpha, guided=True)
    assert_close(again.data, fit.to_stc().data, 1e-6)


@pytest.mark.parametrize("method", [msi.fit_dipoles, msi.sbl])
def test_the_operator_of_a_levelled_fit_takes_the_data_as_recorded(head, method):
    inputs = scene(head, 100, 0.1)
    fit = method(*inputs, output="fit")
    assert_close(fit.apply(inputs[0]).data, fit.to_stc().data, 1e-4)
