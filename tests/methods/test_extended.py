"""The methods for extended sources, on known patches."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenes import (
    EARLY,
    EXTENDED,
    LATE,
    LEFT,
    RIGHT,
    TIMES,
    distances,
    record,
)

import mne_sparse_inverse as msi
from benchmarks.shared.trials import shallow_places
from mne_sparse_inverse.datasets import template_head
from mne_sparse_inverse.simulation import patch

pytestmark = pytest.mark.usefixtures("shared")
extended = pytest.mark.parametrize("method", EXTENDED)
PLACES = [
    LEFT,
    RIGHT,
    (-0.04, -0.045, 0.075),
    (0.035, 0.06, 0.075),
    (0.03, -0.02, 0.11),
]


@pytest.fixture(scope="module")
def two_patches(meg):
    sources = [
        patch(meg.forward, LEFT, 6e-4, 3 * EARLY),
        patch(meg.forward, RIGHT, 6e-4, 3 * LATE),
    ]
    sim = record(meg, sources)
    return sim.evoked, meg.forward, sim.noise_cov


@pytest.mark.parametrize("method", [msi.svb_sccd, msi.sts])
@pytest.mark.parametrize("sensors", [("neuromag", None), (None, "biosemi64")])
def test_a_patch_is_found_with_its_area(method, sensors):
    head, errors, areas = template_head(*sensors, "ico4"), [], []
    for seed, where in enumerate(shallow_places(np.random.default_rng(0), 11)):
        source = patch(head.forward, where, 10e-4, LATE)
        sim = record(head, [source], snr=0, seed=seed)
        region = method(
            sim.evoked, head.forward, sim.noise_cov, output="fit"
        ).regions()[0]
        centre = head.forward["source_rr"][source.indices].mean(axis=0)
        errors.append(np.linalg.norm(region.center - centre))
        areas.append(region.area)
    assert np.median(errors) < 0.01
    assert 5e-4 < np.median(areas) < 20e-4


@extended
def test_free_orientations_and_dipoles(two_patches, method):
    fit = method(*two_patches, loose=1, output="fit")
    dipoles = fit.to_dipoles()
    assert_allclose([d.pos[0] for d in dipoles], [r.center for r in fit.regions()])
    assert distances([LEFT, RIGHT], [d.pos[0] for d in dipoles[:3]]).max() < 20
    assert len(fit.to_stc().data) == two_patches[1]["nsource"]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sparsity": 0},
        {"time_rank": None},
        {"time_rank": 3},
        {"norm": "l1"},
        {"norm": "l1", "sparsity": 0},
        {"alpha": "discrepancy"},
    ],
    ids=str,
)
def test_svb_variants_give_moments_in_ampere_metres(two_patches, options):
    evoked, *rest = two_patches
    fit = msi.svb_sccd(evoked.copy().decimate(1), *rest, output="fit", **options)
    assert np.mean(fit.to_stc().data != 0, axis=0).max() < 0.3
    for where, course in [(LEFT, 3 * EARLY), (RIGHT, 3 * LATE)]:
        region = min(fit.regions()[:3], key=lambda r: np.linalg.norm(r.center - where))
        assert np.linalg.norm(region.center - where) < 0.015
        assert abs(np.corrcoef(region.time_course, course)[0, 1]) > 0.95
        assert 0.33 < abs(region.time_course).max() / course.max() < 3
    if options.get("alpha"):
        path = fit.alpha_path
        assert 0.95 <= path.values[path.alphas == fit.alpha][0] <= 0.99


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"alpha": "knee"},
        {"radius": [0.01, 0.02], "n_spatial": [2, 4]},
        {"debias": False},
    ],
    ids=str,
)
def test_sts_events_have_the_right_place_and_time(two_patches, options):
    fit = msi.sts(*two_patches, output="fit", **options)
    for where, peak in [(LEFT, 0.04), (RIGHT, 0.11)]:
        event = next(e for e in fit.events if e.center[0] * where[0] > 0)
        assert np.linalg.norm(event.center - where) < 0.02
        assert event.tmin < peak < event.tmax < event.tmin + 0.075
        assert 5e-9 < event.strength < 2e-7
    assert (fit.alpha_path is not None) == ("alpha" in options)


def test_sts_with_labels_and_given_bases(two_patches):
    forward = two_patches[1]
    labels = [
        mne.Label(s["vertno"][distances(s["rr"][s["vertno"]], [where]) < 20], hemi=hemi)
        for where in PLACES
        for s, hemi in zip(forward["src"], ("lh", "rh"), strict=True)
    ]
    bases = [
        np.column_stack([EARLY, np.gradient(EARLY)]),
        LATE[:, None],
        TIMES[:, None],
    ]
    fit = msi.sts(*two_patches, patches=labels, temporal_bases=bases, output="fit")
    found = {tuple(np.concatenate(event.vertices)) for event in fit.events[:2]}
    assert found == {tuple(labels[0].vertices), tuple(labels[3].vertices)}
    with pytest.raises(ValueError, match=r"n_times=\[160\]"):
        msi.sts(*two_patches, temporal_bases=[np.ones((5, 1))])
    with pytest.warns(RuntimeWarning, match="empty"):
        assert msi.sts(*two_patches, alpha=100, output="fit").events == []


@pytest.mark.parametrize(
    "options",
    [
        {"prior": "l2"},
        {"prior": "l1"},
        {"update": "mackay", "n_scales": 2, "cutoff": 5},
    ],
    ids=str,
)
def test_wavelet_variants_peak_at_the_sources(two_patches, options):
    stc = msi.sgw_sbl(*two_patches, **options)
    for where, course in [(LEFT, EARLY), (RIGHT, LATE)]:
        peak = np.argmax(np.abs(stc.data[:, np.argmax(course)]))
        assert np.linalg.norm(two_patches[1]["source_rr"][peak] - where) < 0.02


def test_the_snr_rule_fits_more_as_the_snr_rises(two_patches):
    fits = [
        msi.sgw_sbl(*two_patches, prior="l2", snr=snr, output="fit") for snr in (1.1, 9)
    ]
    assert fits[0].explained_variance < fits[1].explained_variance - 0.05


@pytest.mark.parametrize(
    ("area", "least", "most"),
    [(1e-5, 0, 3e-4), (12e-4, 6e-4, 24e-4), (35e-4, 18e-4, 60e-4)],
)
def test_patch_sbl_tells_points_from_patches(area, least, most):
    """With EEG too, as in MEG a patch that cancels itself passes for a smaller one."""
    head = template_head("ctf151", "biosemi64", "oct5")
    errors, areas = [], []
    for seed, where in enumerate(shallow_places(np.random.default_rng(0), 9)):
        sim = record(head, [patch(head.forward, where, area, EARLY)], seed=seed)
        fit = msi.patch_sbl(sim.evoked, head.forward, sim.noise_cov, output="fit")
        errors.append(
            msi.metrics.earth_movers_distance(sim.stc, fit.to_stc(), head.forward)
        )
        areas.append(fit.regions()[0].area)
    assert np.median(errors) < 0.006
    assert least < np.median(areas) < most
