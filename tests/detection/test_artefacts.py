"""Sources outside the brain are removed or doubted, and the cortex beside them is kept."""

import mne
import numpy as np
import pytest
from scenes import EARLY, LATE, LEFT, RIGHT, clinic, distances, ongoing, record, visible
from scipy.linalg import subspace_angles

import mne_sparse_inverse as msi
from benchmarks.accuracy import artefacts as benchmark
from benchmarks.shared import artefacts, people
from mne_sparse_inverse import simulation
from mne_sparse_inverse._adapter.outside_sources import (
    distant_fields,
    eye_fields,
    eye_positions,
)
from mne_sparse_inverse._viz.paragraph import methods_paragraph

pytestmark = pytest.mark.usefixtures("shared")
EMPTY = pytest.mark.filterwarnings("ignore:The estimate is empty")


@pytest.fixture(scope="module")
def cap():
    return msi.datasets.template_head(None, "biosemi64", "oct4")


def late_source(head):
    source = simulation.point(head.forward, visible(head.forward, LEFT), LATE)
    return record(head, [source], snr=3)


def fit(head, sim, evoked=None, **options):
    evoked = sim.evoked if evoked is None else evoked
    return msi.fit_dipoles(evoked, head.forward, sim.noise_cov, output="fit", **options)


def electrodes(head):
    return np.array([channel["loc"][:3] for channel in head.info["chs"]])


def assert_is_control(head, sim, evoked, cause):
    with pytest.warns(RuntimeWarning, match=f"artefact from {cause}.* set aside"):
        disturbed = fit(head, sim, evoked)
    assert benchmark.agrees(fit(head, sim).regions(), disturbed.regions())
    assert disturbed.checks().passed.all()
    assert (
        f"attributed to {cause}"
        in methods_paragraph(disturbed._listing(None, "aparc"))[0]
    )


@pytest.mark.parametrize("position", [(0.02, 0.03, -0.3), (1.5, -2, 1)])
def test_a_distant_magnet_is_removed(meg, position):
    sim = late_source(meg)
    field = artefacts.far_field(meg.info, position, np.array([1.0, 2, -1]))
    field = benchmark.scaled(
        field, sim.evoked, sim.noise_cov, 30 / sim.evoked.nave**0.5
    )
    evoked = artefacts.plus(sim.evoked, field, EARLY / abs(EARLY).max())
    assert_is_control(meg, sim, evoked, "the heart or another distant source")


@pytest.mark.filterwarnings("ignore:Left out as")
def test_a_stimulus_pulse_neither_replaces_nor_hides_the_response(cap):
    sim = late_source(cap)
    size, rng = 1000 * abs(sim.evoked.data).max(), np.random.default_rng(0)
    evoked = artefacts.with_pulse(sim.evoked, electrodes(cap), size, rng)
    assert_is_control(cap, sim, evoked, "a stimulus pulse")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_removed_pulse_leaves_the_radius_and_the_moment(real):
    data, forward, cov, _ = benchmark.planted_meg("grad", 0)
    positions = np.array([channel["loc"][:3] for channel in data.info["chs"]])
    size, rng = 1500 * abs(data.data).max(), np.random.default_rng(0)
    (control,), (region,) = (
        msi.patch_sbl(one, forward, cov, output="fit").regions()
        for one in (data, artefacts.with_pulse(data, positions, size, rng))
    )
    assert region.confidence_radius < 1.5 * control.confidence_radius
    assert region.peak_moment == pytest.approx(control.peak_moment, rel=0.25)


def test_a_brief_response_of_the_cortex_at_time_zero_is_no_pulse(cap):
    course = 50e-9 * artefacts.bump(late_source(cap).evoked.times, 0, 0.004)
    sim = record(cap, [simulation.point(cap.forward, RIGHT, course)])
    (region,) = fit(cap, sim).regions()
    assert distances([RIGHT], [region.center]) < 15


@pytest.mark.filterwarnings("ignore:Left out as")
def test_an_implant_is_removed(cap):
    sim, positions = late_source(cap), electrodes(cap)
    squares = np.sum(
        (positions - positions[cap.info.ch_names.index("P8")]) ** 2, axis=1
    )
    field = 2 * abs(sim.evoked.data).max() * np.exp(-squares / 2 / 0.02**2)
    evoked = artefacts.plus(sim.evoked, field, EARLY / abs(EARLY).max())
    assert_is_control(cap, sim, evoked, "an electrode")


def test_a_blink_that_is_fitted_as_cortex_fails_the_check(cap):
    sim = late_source(cap)
    blink = eye_fields(cap.forward, sim.evoked.ch_names)[0][[2, 5]].sum(axis=0)
    course = 20e-9 * artefacts.bump(sim.evoked.times, -0.01, 0.035)
    evoked = artefacts.plus(sim.evoked, blink, course)
    with pytest.warns(RuntimeWarning) as warned:
        plain = msi.mxne(evoked, cap.forward, sim.noise_cov, alpha=30, output="fit")
    assert any(str(one.message).startswith("Check failed: artefact") for one in warned)
    checks = plain.checks().query("check == 'artefact'")
    is_real = [distances([LEFT], [one.center])[0] < 20 for one in plain.regions()]
    assert set(is_real) == {True, False}
    assert checks.passed.tolist() == is_real
    assert checks.message[~checks.passed].str.contains("the eyes").all()


def test_cortex_outside_the_labels_is_no_artefact_and_lends_no_p_value(meg):
    sim = record(meg, [simulation.point(meg.forward, visible(meg.forward, LEFT), LATE)])
    behind = 1.0 * (meg.forward["source_rr"][:, 1] < -0.05)
    with pytest.warns(RuntimeWarning, match="empty.*weights exclude it"):
        restricted = fit(meg, sim, weights=behind)
    assert not restricted._record.steps
    assert not restricted.checks().passed[0]
    (forced,) = fit(meg, sim, weights=behind, n_regions=1).regions()
    assert not forced.significant
    inputs = sim.evoked, meg.forward, sim.noise_cov
    unguided = msi.mxne(*inputs, weights=behind, guided=False, output="fit")
    assert unguided.regions()
    assert not any(region.significant for region in unguided.regions())


def test_distant_fields_span_mnes_harmonics(meg):
    harmonics = mne.preprocessing.compute_proj_hfc(meg.info, order=2)
    theirs = np.vstack([harmonic["data"]["data"] for harmonic in harmonics])
    ours = distant_fields(meg.forward, meg.info.ch_names)
    assert subspace_angles(ours.T, theirs.T).max() < 0.01


def test_the_eyes_in_axial_gradiometers_are_those_of_mnes_sphere(head):
    info = mne.pick_info(head.info, mne.pick_types(head.info, meg=True, ref_meg=False))
    eyes = eye_positions(head.forward["source_rr"])
    src = mne.setup_volume_source_space(pos={"rr": eyes, "nn": np.eye(3)[:2]})
    sphere = mne.make_sphere_model((0, 0, 0.04), None)
    theirs = mne.make_forward_solution(info, None, src, sphere)["sol"]["data"].T
    ours = eye_fields(head.forward, info.ch_names)[0]
    assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.995


@EMPTY
@pytest.mark.filterwarnings("ignore:The eyes")
def test_marked_blinks_give_no_focus():
    head, marks = clinic(), np.arange(1.5, 16, 1.5)
    raw, _ = ongoing(head, 18, {})
    blink = eye_fields(head.forward, raw.ch_names)[0][[2, 5]].sum(axis=0)
    course = sum(artefacts.bump(raw.times, mark, 0.06) for mark in marks)
    raw = artefacts.plus(raw, 150e-6 * blink / abs(blink).max(), course)
    with pytest.warns(RuntimeWarning, match="probably not spikes: the eyes"):
        (blinks,) = msi.fit_spikes(raw, head.forward, marks=marks, method="fit_dipoles")
    assert not blinks.fit.regions()
    assert not blinks.fit.noise.dropped


@pytest.mark.usefixtures("real")
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["mag", "grad", "eeg"])
def test_real_cardiac_and_ocular_fields_give_no_region(kind):
    for cause in ("ecg", "eog"):
        assert not benchmark.outside_alone(cause, kind, 1)["region"]


@pytest.mark.usefixtures("real")
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("span", [(-0.1, 0.05), (-0.2, 0.3), (-0.3, 0.1)])
def test_a_real_temporal_spike_is_no_artefact(span):
    spikes = people.spikes().copy().set_eeg_reference(projection=True)
    forward = people.head_for(spikes).forward
    found = msi.fit_dipoles(spikes, forward, tmin=span[0], tmax=span[1], output="fit")
    assert found.regions()[0].center[0] < -0.02
    assert not found.noise.eyes
