"""Pairs, the eyes, weak sources and n_regions, in simulations."""

import mne
import numpy as np
import pytest
from scenes import (
    EARLY,
    LATE,
    LEFT,
    METHODS,
    RIGHT,
    distances,
    noise_alone,
    positions,
    record,
    visible,
)

import mne_sparse_inverse as msi
from mne_sparse_inverse._adapter.outside_sources import eye_fields, eye_positions
from mne_sparse_inverse._anatomy.source_space import medial_wall
from mne_sparse_inverse._detection.ocular import EOG
from mne_sparse_inverse.datasets import template_head
from mne_sparse_inverse.simulation import point

pytestmark = pytest.mark.usefixtures("shared")
every_method = pytest.mark.parametrize("method", METHODS)
SIDES = np.array([(-0.05, 0.01, 0.06), (0.05, 0.01, 0.06)])


def planted(head, places, courses, **options):
    pairs = zip(places, courses, strict=True)
    sources = [point(head.forward, visible(head.forward, p), c) for p, c in pairs]
    return record(head, sources, **options)


@every_method
@pytest.mark.parametrize("kind", ["surface", "volume"])
def test_each_side_of_a_pair_keeps_its_place_and_size(head, forwards, method, kind):
    sim = planted(head, SIDES, [EARLY, 0.5 * EARLY], snr=6)
    left, right = method(
        sim.evoked, forwards[kind], sim.noise_cov, output="fit"
    ).regions()
    assert (left.twin, right.twin) == (1, 0)
    truth = positions(sim.stc, head.forward)
    assert distances(truth, [left.center, right.center]).max() < 20
    assert left.center[0] < 0 < right.center[0]
    assert left.explained > 1.5 * right.explained


@pytest.mark.parametrize("sensors", ["eeg", "mag"])
@pytest.mark.parametrize("place", [SIDES[0], (0.003, 0.0, 0.1), (0.0, -0.05, 0.07)])
def test_a_lone_source_stays_one(head, sensors, place):
    sim = planted(head, [place], [EARLY])
    fit = msi.sbl(sim.evoked.pick(sensors), head.forward, sim.noise_cov, output="fit")
    (region,) = fit.regions()
    assert region.twin is None
    assert distances(positions(sim.stc, head.forward), [region.center])[0] < 15


def test_the_report_says_when_a_deep_source_may_be_a_pair():
    head = template_head(None, "biosemi16", "oct5")
    source = point(head.forward, (0.003, 0.01, 0.075), EARLY, (0, 0, 1))
    sim = record(head, [source], snr=3)
    fit, report = (
        msi.mxne(sim.evoked, head.forward, sim.noise_cov, output="fit"),
        mne.Report(),
    )
    fit.add_to_report(report)
    assert fit.regions()[0].confidence_radius > 0.03
    assert "cannot tell" in "".join(report.html)


def test_no_region_lies_on_the_medial_wall(meg):
    wall = medial_wall(meg.forward)
    assert 0.05 < wall.mean() < 0.15
    sim = record(meg, [point(meg.forward, int(np.flatnonzero(wall)[20]), EARLY)])
    fit = msi.mxne(sim.evoked, meg.forward, sim.noise_cov, output="fit")
    for place in [*fit.positions, *(region.center for region in fit.regions())]:
        assert not wall[
            np.linalg.norm(meg.forward["source_rr"] - place, axis=1).argmin()
        ]
    by_hand = msi.mxne(sim.evoked, meg.forward, sim.noise_cov, alpha=50, output="fit")
    assert (
        not by_hand.to_data_frame(meg.subjects_dir)
        .anatomy.str.contains("unknown")
        .any()
    )


def test_the_eyes_magnetic_fields_are_those_of_mnes_sphere(meg):
    eyes = eye_positions(meg.forward["source_rr"])
    src = mne.setup_volume_source_space(pos={"rr": eyes, "nn": np.eye(3)[:2]})
    sphere = mne.make_sphere_model((0, 0, 0.04), None)
    theirs = mne.make_forward_solution(meg.info, None, src, sphere)["sol"]["data"].T
    ours = eye_fields(meg.forward, meg.info.ch_names)[0]
    for kind in ("mag", "grad"):
        picks = mne.pick_types(meg.info, meg=kind)
        assert (
            np.corrcoef(ours[:, picks].ravel(), theirs[:, picks].ravel())[0, 1] > 0.98
        )


@every_method
def test_the_eyes_are_set_aside_and_the_cortex_beside_them_is_found(head, method):
    sim = planted(head, [LEFT], [EARLY])
    blink = eye_fields(head.forward, sim.evoked.ch_names)[0][[2, 5]].sum(axis=0)
    sim.evoked.data += np.outer(blink, 3 * LATE)
    with pytest.warns(RuntimeWarning, match="The eyes.* set aside"):
        fit = method(sim.evoked, head.forward, sim.noise_cov, output="fit")
    (region,) = fit.regions()
    assert distances(positions(sim.stc, head.forward), [region.center])[0] < 15
    assert 0.2 < fit.noise.eyes < 1
    assert region.peak_time == pytest.approx(0.04, abs=0.01)


@pytest.mark.parametrize(
    ("eog", "verdict"),
    [([], 0), ([3.0], 1), ([0.1], 0), ([0.1, 0.1], -1), ([0.1, -2], 1)],
)
def test_eog_channels_speak_for_the_eyes_or_against(eog, verdict):
    info = mne.create_info(2 + len(eog), 600, ["eeg"] * 2 + ["eog"] * len(eog))
    evoked = mne.EvokedArray(np.outer([1, -1, *eog], 1e3 * LATE), info)
    assert EOG([evoked], info.ch_names[:2]).verdict(LATE) == verdict


@every_method
@pytest.mark.parametrize("seed", [0, 1])
def test_what_the_test_finds_the_estimate_holds(head, method, seed):
    courses = [EARLY, EARLY[::-1] / 10]
    sim = planted(head, [LEFT, RIGHT][:: 1 - 2 * seed], courses, snr=20, seed=seed)
    fit = method(sim.evoked, head.forward, sim.noise_cov, output="fit")
    assert len(fit.regions()) == 2
    assert distances(positions(sim.stc, head.forward), fit.positions).max() < 20


@every_method
@pytest.mark.parametrize("count", [1, 3])
def test_n_regions_gives_so_many_with_the_significant_ones_first(
    head, sim, method, count
):
    fit = method(sim.evoked, head.forward, sim.noise_cov, n_regions=count, output="fit")
    table = fit.to_data_frame()
    assert table.significant.tolist() == [True, True, False][:count]
    assert ("not significant" in repr(fit.regions()[-1])) == (count == 3)


@every_method
def test_n_regions_gets_past_the_test_with_honest_p_values(head, method):
    inputs = noise_alone(head, "coloured", 0)
    regions = method(*inputs, n_regions=2, output="fit").regions()
    assert [region.p_value > 0.02 for region in regions] == [True, True]


def test_more_regions_than_the_sensors_can_tell_are_refused(head, sim):
    with pytest.raises(ValueError, match=r"n_regions=11.* at most 10"):
        msi.mxne(
            sim.evoked.copy().pick("eeg"), head.forward, sim.noise_cov, n_regions=11
        )


def test_twins_and_the_eyes_share_are_saved(head, tmp_path):
    sim = planted(head, SIDES, [EARLY, EARLY])
    fit = msi.mxne(sim.evoked, head.forward, sim.noise_cov, output="fit")
    fit.save(tmp_path / "fit.h5")
    back = msi.read_fit(tmp_path / "fit.h5")
    assert back.to_data_frame().twin.tolist() == [2, 1]
    assert back.noise.eyes == fit.noise.eyes == 0
