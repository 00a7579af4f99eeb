"""Inputs that disagree about the sensors never pass in silence."""

import mne
import numpy as np
import pytest
from mne.io.constants import FIFF
from numpy.testing import assert_allclose
from scenes import SOLVERS, assert_close

import mne_sparse_inverse as msi
from mne_sparse_inverse._adapter.problem import plain_problem
from mne_sparse_inverse._io.sensors import canonical_name
from mne_sparse_inverse._utils import checks


@pytest.mark.parametrize(
    ("name", "same"),
    [
        ("T3", "T7"), ("FP1", "Fp1"), ("Cz..", "CZ"), ("EEG Fp1-Ref", "Fp1"),
        ("EEG T5-LE", "P7"), ("EEG O2-A1", "O2"),
        ("MEG0113", "MEG 0113"), ("EEG 001", "EEG001"),
    ],
)  # fmt: skip
def test_names_are_recognised(name, same):
    assert canonical_name(name) == canonical_name(same)
    assert canonical_name(name) not in {
        canonical_name(other) for other in ("T4", "Fp2", "MEG 0112", "EEG 002")
    }


def test_good_channels_that_an_input_lacks_are_named(head, sim):
    evoked = (
        sim.evoked.copy()
        .del_proj()
        .rename_channels({"T7": "T3", "Fp1": "FP1", "Cz": "X"})
    )
    evoked.set_eeg_reference(projection=True)
    message = (
        r"Only 180 of 183.*the forward: FP1, T3, X\..*FP1 is Fp1, T3 is T7: rename"
    )
    with pytest.warns(RuntimeWarning, match=message):
        msi.mxne(evoked, head.forward, sim.noise_cov)
    evoked.info["bads"] = ["T3", "FP1", "X"]
    msi.mxne(evoked, head.forward, sim.noise_cov)  # and no warning
    cov = mne.pick_channels_cov(sim.noise_cov, exclude=["Oz"])
    with pytest.warns(RuntimeWarning, match="Missing from noise_cov: Oz"):
        msi.mxne(sim.evoked, head.forward, cov)


def test_a_forward_for_one_type_of_sensor_is_a_choice(head, sim):
    forward = mne.pick_types_forward(head.forward, meg=True)
    fit = msi.mxne(sim.evoked, forward, sim.noise_cov, output="fit")
    assert fit.noise.dropped["Cz"] == "missing from the forward"


def test_sensors_that_have_moved_are_reported(head, sim):
    fit = msi.mxne(sim.evoked, head.forward, sim.noise_cov, output="fit")
    evoked = sim.evoked.copy()
    evoked.info["dev_head_t"]["trans"][2, 3] += 0.001
    msi.mxne(evoked, head.forward, sim.noise_cov)  # and no warning
    evoked.info["dev_head_t"]["trans"][2, 3] += 0.009
    with pytest.warns(RuntimeWarning, match=r"head position.*forward.* 10\.0 mm apart"):
        msi.mxne([sim.evoked, evoked], head.forward, sim.noise_cov)
    with pytest.warns(RuntimeWarning, match=r"head position.*than the fit"):
        fit.apply(evoked)

    evoked = sim.evoked.copy()
    evoked.info["chs"][-1]["loc"][0] += 0.02
    with pytest.warns(RuntimeWarning, match=r"electrode positions.* 20\.0 mm at Cz"):
        msi.mxne(evoked, head.forward, sim.noise_cov)
    for channel in evoked.info["chs"][151:]:
        channel["loc"][:] = np.nan
    msi.mxne(evoked, head.forward, sim.noise_cov)  # unknown places have not moved


@pytest.mark.parametrize(
    ("method", "fixed"), [(msi.mxne, False), (msi.patch_sbl, False), (msi.sbl, True)]
)
def test_a_forward_in_the_mri_frame_gives_the_same_fit(
    head, sim, method, fixed, tmp_path
):
    to_mri, turned = head.trans["trans"], head.forward.copy()
    gain = turned["sol"]["data"].reshape(-1, turned["nsource"], 3) @ to_mri[:3, :3].T
    turned["sol"]["data"] = turned["_orig_sol"] = gain.reshape(len(gain), -1)
    turned["coord_frame"] = FIFF.FIFFV_COORD_MRI
    mne.write_forward_solution(tmp_path / "mri-fwd.fif", turned)
    turned = mne.read_forward_solution(tmp_path / "mri-fwd.fif")
    before = turned["source_rr"].copy()
    assert np.abs(before - head.forward["source_rr"]).max() > 0.02
    one, other = (
        method(
            sim.evoked, mne.convert_forward_solution(forward, force_fixed=fixed),
            sim.noise_cov, output="fit",
        )
        for forward in (head.forward, turned)
    )  # fmt: skip
    assert_allclose(other.positions, one.positions, atol=1e-6)
    assert_close(*(fit.to_stc(pick_ori="vector").data for fit in (other, one)), 0.01)
    first, second = (fit.regions()[0] for fit in (one, other))
    assert_allclose(second.center, first.center, atol=2e-4)
    assert_allclose(second.label.pos, first.label.pos, atol=1e-6)
    assert np.array_equal(turned["source_rr"], before)


@pytest.mark.parametrize(
    ("kind", "message"),
    [("csd", "from before compute_current_source"), ("seeg", "inside the skull"),
     ("ecog", "inside the skull"), ("misc", "set_channel_types")],
)  # fmt: skip
def test_other_kinds_of_channel_are_explained(head, kind, message):
    evoked = mne.EvokedArray(np.ones((2, 9)), mne.create_info(["Cz", "Pz"], 100, kind))
    with pytest.raises(ValueError, match=f"of type {kind}.*{message}"):
        msi.mxne(evoked, head.forward)


def test_raw_data_and_paths_are_explained(head, sim):
    raw = mne.io.RawArray(sim.evoked.data, sim.evoked.info)
    for given, message in [
        (raw, r"RawArray\. Cut a Raw into"),
        ("a-ave.fif", "Read the file"),
    ]:
        with pytest.raises(TypeError, match=message):
            msi.mxne(given, head.forward)


@pytest.mark.parametrize("method", SOLVERS)
def test_a_mixed_space_may_be_fixed_on_the_cortex(sim, forwards, method):
    loose, forward = {"surface": 0, "volume": 1}, forwards["mixed"]
    fit = method(sim.evoked, forward, sim.noise_cov, loose=loose, output="fit")
    assert fit.explained_variance > 0.5
    vectors = fit.to_stc(True, "vector").data[:516]
    normals = np.vstack([space["nn"][space["vertno"]] for space in forward["src"][:2]])
    assert_close(normals[:, :, None] * (normals[:, None] @ vectors), vectors, 1e-5)


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [("0::/slurm/job/step", "", "memory.max"),
     ("4:memory:/slurm/job/step", "memory", "memory.limit_in_bytes")],
)  # fmt: skip
def test_the_memory_limit_is_the_tightest_of_nested_groups(
    tmp_path, monkeypatch, line, folder, name
):
    (tmp_path / folder / "slurm/job/step").mkdir(parents=True)
    for group, limit in [
        ("slurm", "900000"),
        ("slurm/job", "700000"),
        ("slurm/job/step", "max"),
    ]:
        (tmp_path / folder / group / name).write_text(f"{limit}\n")
    (tmp_path / "own").write_text(f"3:cpu:/elsewhere\n{line}\n")
    monkeypatch.setattr(checks, "_GROUPS", tmp_path)
    monkeypatch.setattr(checks, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.delenv("MSI_MEMORY_GB", raising=False)
    assert checks.memory_limit() == 700000


def test_a_rank_that_the_covariance_lacks_is_named(head, sim):
    names, eeg = sim.evoked.ch_names, mne.pick_types(sim.evoked.info, eeg=True)
    variances = (
        np.diag(sim.noise_cov.data)
        if sim.noise_cov.data.ndim == 2
        else sim.noise_cov.data
    )
    root = np.diag(np.sqrt(variances))
    root[eeg[1:5]] = root[eeg[0]] + 1e-7 * root[eeg[1:5]]  # Five bridged electrodes.
    cov = mne.Covariance(root @ root.T, names, [], [], 1000)
    with pytest.warns(RuntimeWarning, match="exceeds the rank of the noise covariance"):
        plain_problem(sim.evoked, head.forward, cov, options={"rank": "full"})


def test_a_projector_that_loses_most_of_its_channels_is_named(head, sim):
    evoked = sim.evoked.copy()
    (projector,) = mne.compute_proj_evoked(evoked, n_grad=0, n_mag=1, n_eeg=0)
    evoked.add_proj(projector)
    weights = dict(
        zip(projector["data"]["col_names"], projector["data"]["data"][0], strict=True)
    )
    evoked.info["bads"] = sorted(weights, key=lambda name: -abs(weights[name]))[:40]
    with pytest.warns(RuntimeWarning, match="keep only part of their length"):
        plain_problem(evoked, head.forward, sim.noise_cov)
