"""The posterior of a region: its radius, its parcels, and whether the sensors cover it."""

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scenes import EARLY, LEFT, record

import mne_sparse_inverse as msi
from benchmarks.shared import patients, people
from mne_sparse_inverse import simulation
from mne_sparse_inverse._regions.posterior import (
    TrueCentre,
    dipole_filter,
    likeliest,
    net_moment,
)
from mne_sparse_inverse.datasets import template_head

SEEDS = st.integers(0, 2**31)


@given(SEEDS, st.floats(0.002, 0.02))
def test_the_radius_holds_nine_in_ten_of_the_distributions_draws(seed, deviation):
    rng = np.random.default_rng(seed)
    positions, probabilities = (
        rng.normal(0, 0.02, (30, 3)),
        rng.dirichlet(np.full(30, 0.2)),
    )
    radius = TrueCentre(positions, probabilities, deviation).radius(positions[0])
    draws = rng.normal(rng.choice(positions, 20_000, p=probabilities), deviation)
    assert np.mean(
        np.linalg.norm(draws - positions[0], axis=1) < radius
    ) == pytest.approx(0.9, abs=0.01)


@given(SEEDS)
def test_thinning_keeps_the_mass_of_a_wide_tail(seed):
    rng = np.random.default_rng(seed)
    probabilities = np.r_[
        0.6 * rng.dirichlet(np.ones(5)), 0.4 * rng.dirichlet(np.ones(5000))
    ]
    kept, weights = likeliest(probabilities)
    assert len(kept) <= 400
    assert weights[kept >= 5].sum() == pytest.approx(0.4, abs=0.02)


@given(SEEDS, st.booleans(), st.floats(0.1, 0.4))
def test_the_interval_holds_nine_in_ten_random_moments(seed, is_silent, error):
    rng = np.random.default_rng(seed)
    lead_field = np.linalg.qr(rng.normal(size=(20, 3)))[0].T * [
        [1],
        [1],
        [0.01 if is_silent else 1],
    ]
    moment_filter, (low, high) = net_moment(
        lead_field[None], np.eye(3)[None], np.ones(1), lead_field[0], error
    )
    assert_allclose(
        moment_filter @ lead_field.T, np.diag([1, 1, 1 - is_silent]), atol=0.01
    )
    radial = rng.uniform(size=20_000) ** (2 / 3)
    moments = np.c_[np.sqrt(1 - radial**2), np.zeros_like(radial), radial]
    found = np.linalg.norm(moments @ lead_field @ dipole_filter(lead_field).T, axis=1)
    ratios = (
        np.linalg.norm(moments, axis=1) / found * rng.lognormal(0, error, len(found))
    )
    # No orientation is ever taken to be wholly seen, which widens a narrow interval a little.
    assert (
        0.885
        < np.mean((low < ratios) & (ratios < high))
        < (0.915 if is_silent else 0.93)
    )


@pytest.mark.parametrize("kind", ["surface", "volume"])
def test_parcels_share_the_probability_and_survive_saving(
    head, sim, forwards, kind, tmp_path
):
    fit = msi.mxne(sim.evoked, forwards[kind], sim.noise_cov, output="fit")
    fit.save(tmp_path / "fit.h5")
    table = msi.read_fit(tmp_path / "fit.h5").parcel_probabilities(head.subjects_dir)
    assert table.equals(fit.parcel_probabilities(head.subjects_dir))
    assert list(table) == ["region", "parcel", "probability"]
    names = fit.to_data_frame(head.subjects_dir).anatomy
    for (_, own), name in zip(table.groupby("region"), names, strict=True):
        assert own.probability.is_monotonic_decreasing
        assert 0.9 < own.probability.sum() < 1.001
        assert len(own) > 1
        assert name in list(own.parcel[:2])
    (tmp_path / head.subject).mkdir()
    with pytest.raises(
        FileNotFoundError, match=r"has no (label/lh.aparc.annot|mri/aseg)"
    ):
        fit.parcel_probabilities(tmp_path)


def test_four_electrodes_give_a_wide_radius_and_fail_the_coverage_check():
    outcomes = []
    for names in (patients.TEN_TWENTY, ["F3", "F4", "P3", "P4"]):
        head = template_head(info=mne.create_info(names, 600, "eeg"), spacing="oct4")
        sim = record(head, [simulation.point(head.forward, LEFT, EARLY)], snr=15)
        fit = msi.fit_dipoles(
            sim.evoked, head.forward, sim.noise_cov, n_regions=1, output="fit"
        )
        passed = fit.checks().set_index("check").passed["coverage"]
        outcomes.append((passed, fit.regions()[0].confidence_radius > 0.06))
    assert outcomes == [(True, False), (False, True)]


@pytest.mark.usefixtures("real")
@pytest.mark.filterwarnings("ignore:Left out")
def test_a_real_inferior_spike_is_beyond_the_clinical_cap():
    spikes = people.spikes()
    info = mne.create_info(patients.TEN_TWENTY, spikes.info["sfreq"], "eeg")
    few = mne.EpochsArray(spikes.get_data(patients.TEN_TWENTY), info, tmin=spikes.tmin)
    found = []
    for epochs in (spikes, few.set_eeg_reference(projection=True)):
        head = people.head_for(epochs)
        (only,) = msi.fit_spikes(epochs, head.forward)
        check = only.checks().query("check == 'coverage'").iloc[0]
        found.append((people.to_mni(head, only.fit.regions()[0].center), check))
    assert [check.passed for _, check in found] == [True, False]
    assert "inferior electrodes" in check.message
    assert (
        np.linalg.norm(found[0][0] - found[1][0])
        < 1e3 * only.fit.regions()[0].confidence_radius
    )
