"""The focal methods, with their defaults, on known sources."""

import mne
import numpy as np
import pytest
from mne.time_frequency import istft
from numpy.testing import assert_allclose
from scenes import (
    AUDITORY,
    EARLY,
    LATE,
    LEFT,
    assert_close,
    distances,
    positions,
    record,
    two_points,
    visible,
)

import mne_sparse_inverse as msi
from mne_sparse_inverse.datasets import template_head

pytestmark = pytest.mark.usefixtures("shared")
focal = pytest.mark.parametrize("method", [msi.mxne, msi.tf_mxne, msi.sbl])


@focal
@pytest.mark.parametrize("spacing", ["oct5", "ico4"])
@pytest.mark.parametrize("snr", [-6, 6, 20])
def test_two_clear_sources_give_those_two(meg, method, spacing, snr):
    truth = template_head(spacing=spacing)
    sim = two_points(truth, snr=snr, seed=snr + 6, baseline=(None, 0))
    found = positions(method(sim.evoked, meg.forward, sim.noise_cov), meg.forward)
    limit = 1 if spacing == "oct5" and snr > 0 else 20  # two steps of the mesh
    assert distances(positions(sim.stc, truth.forward), found).max() < limit
    assert len(found) <= 4


@focal
@pytest.mark.parametrize("loose", [0, 0.2, 1])
def test_a_dipole_keeps_its_moment_and_direction(head, method, loose):
    source = msi.simulation.point(head.forward, visible(head.forward, LEFT), LATE)
    sim = record(head, [source], snr=15)
    (dipole,) = method(
        sim.evoked, head.forward, sim.noise_cov, loose=loose, output="dipoles"
    )
    fixed = mne.convert_forward_solution(head.forward, force_fixed=True)
    peak = np.argmax(LATE)
    assert_allclose(dipole.amplitude[peak], 20e-9, rtol=0.1)
    assert dipole.ori[peak] @ fixed["source_nn"][source.indices[0]] > 0.97


@pytest.mark.parametrize("method", [msi.mxne, msi.tf_mxne])
def test_real_auditory_and_visual_sources(real, method):
    for name, known, limit in [
        ("auditory", AUDITORY, 15),
        ("visual", [(-0.012, -0.053, 0.062)], 20),
    ]:
        stc = method(real[name], real["forward"], real["noise_cov"])
        strongest = np.argsort(-stc.copy().crop(0.085, 0.095).data.max(axis=1))
        found = positions(stc, real["forward"])[strongest[: len(known)]]
        assert distances(known, found).max() < limit


def test_time_frequency_coefficients_give_the_time_courses(head, sim):
    evokeds = [sim.evoked, sim.evoked.copy().crop(None, 0.07)]
    fit = msi.tf_mxne(evokeds, head.forward, sim.noise_cov, output="fit")
    for tfrs, stc in zip(fit.to_tfr(), fit.to_stc(pick_ori="vector"), strict=True):
        courses = sum(istft(tfr.coefs, tfr.tstep, len(stc.times)) for tfr in tfrs)
        assert_close(courses, stc.data, 1e-9)
        loudest = tfrs[0].times[np.argmax(tfrs[0].magnitude[0].sum(axis=0))]
        assert abs(loudest - 0.04) < 0.005


def test_gabor_atoms_denoise_and_no_l1_is_mxne(head):
    sim = two_points(head, snr=-6, noise="white")
    inputs = sim.evoked, head.forward, sim.noise_cov
    options = {"alpha": 40, "loose": 0, "tol": 1e-9}
    plain = msi.mxne(*inputs, **options).data
    assert_close(msi.tf_mxne(*inputs, l1_ratio=0, **options).data, plain, 1e-3)
    smooth = msi.tf_mxne(*inputs, **options).data
    errors = [np.linalg.norm(data - [EARLY, LATE]) for data in (smooth, plain)]
    assert errors[0] < 0.7 * errors[1]


def test_minimum_current_is_sparse_in_time(head, sim):
    stc = msi.mxne(sim.evoked, head.forward, sim.noise_cov, norm="l1")
    assert not stc.data[:, stc.times < 0].any()
    assert (
        distances(positions(sim.stc, head.forward), positions(stc, head.forward)).max()
        < 1
    )


@pytest.mark.parametrize("method", [msi.mxne, msi.tf_mxne])
def test_alpha_is_a_percentage_of_the_empty_level(head, sim, method):
    inputs = sim.evoked, head.forward, sim.noise_cov
    assert method(*inputs, alpha=98).data.any()
    with pytest.warns(RuntimeWarning, match="empty: alpha is too high"):
        assert not method(*inputs, alpha=100).data.any()


def test_long_solves_show_progress(head, sim, capsys, monkeypatch):
    monkeypatch.setattr("mne_sparse_inverse._utils.messages._DELAY", 0)
    msi.mxne(sim.evoked, head.forward, sim.noise_cov)
    assert not capsys.readouterr().err
    msi.mxne(sim.evoked, head.forward, sim.noise_cov, verbose=True)
    assert "Solving" in capsys.readouterr().err


@pytest.mark.parametrize("method", [msi.mxne, msi.tf_mxne])
def test_forced_regions_do_not_lower_the_penalty_on_the_real_ones(head, sim, method):
    inputs = sim.evoked, head.forward, sim.noise_cov
    default, forced = (method(*inputs, n_regions=n, output="fit") for n in (None, 8))
    assert forced.converged
    assert [region.significant for region in forced.regions()] == [True] * 2 + [
        False
    ] * 6
    assert forced.alpha >= default.alpha / 2
    assert len(forced.positions) <= 16
    again = method(*inputs, alpha=forced.alpha, guided=True, n_regions=8, output="fit")
    assert_close(again.to_stc().data, forced.to_stc().data, 1e-3)
