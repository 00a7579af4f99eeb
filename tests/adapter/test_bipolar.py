"""A bipolar chain is a linear map of the electrodes."""

from functools import cache

import mne
import numpy as np
import pytest
from scenes import LEFT, SINGLE, assert_close, clinic, distances, ongoing, spikes_at

import mne_sparse_inverse as msi
from benchmarks.shared.patients import BANANA, double_banana, epochs_at
from mne_sparse_inverse._adapter.bipolar import BipolarMontage
from mne_sparse_inverse._app import cli
from mne_sparse_inverse._io.sensors import bipolar_pairs, canonical_name

MARKS = np.arange(1, 20, 1.2)


@cache
def recorded():
    return ongoing(clinic(), 21, {LEFT: spikes_at(MARKS)})


def centre(raw, forward, noise_cov=None):
    data = epochs_at(raw, MARKS)
    fit = msi.fit_dipoles(data, forward, noise_cov, output="fit")
    assert fit.residual.ch_names == fit.noise.channels
    assert {*fit.noise.channels} <= {*raw.ch_names}
    return fit.regions()[0].center


def eeg(names):
    return mne.create_info(names, 200.0, "eeg")


def test_names_give_their_electrodes():
    names = ["Fp1-F7", "EEG FP1-F3", "T3 - T5", "C3-A2", "T8-P8-0", "T8-P8-1", "ECG"]
    pairs, others = bipolar_pairs(eeg(names))
    assert [*pairs.values()] == [
        ("Fp1", "F7"), ("Fp1", "F3"), ("T3", "T5"), ("C3", "A2"), ("T8", "P8"), ("T8", "P8"),
    ]  # fmt: skip
    assert others == ["ECG"]
    assert bipolar_pairs(eeg(["C3-A2", "C4-A2", "EEG O1-Ref"])) == ({}, [])
    assert bipolar_pairs(eeg(["C3", "C4", "Cz", "Fp1-F7", "T1-T2"])) == (
        {},
        ["Fp1-F7", "T1-T2"],
    )


def test_the_gain_is_the_difference_of_the_electrodes():
    forward = clinic().forward
    gain = dict(zip(forward.ch_names, forward["sol"]["data"], strict=True))
    montage = BipolarMontage.of(bipolar_pairs(eeg(["T3-T5", "EEG FP1-F7"]))[0], forward)
    expected = [gain["T7"] - gain["P7"], gain["Fp1"] - gain["F7"]]
    assert_close(montage.make_forward()["sol"]["data"], np.array(expected), SINGLE)
    assert forward.ch_names == [*gain]


@pytest.mark.parametrize("noise", ["learned", "of the electrodes", "of the chain"])
def test_a_chain_lands_where_its_electrodes_do(noise):
    (raw, truth), head = recorded(), clinic()
    chain = double_banana(raw)
    noise_cov = {
        "learned": None,
        "of the electrodes": head.noise_cov,
        "of the chain": mne.make_ad_hoc_cov(chain.info),
    }[noise]
    found = centre(chain, head.forward, noise_cov)
    assert distances([found], [centre(raw, head.forward)]) < 5
    assert distances([found], truth) < 10


def test_repeated_pairs_and_mnes_own_chains_and_the_template():
    raw, forward = recorded()[0], clinic().forward
    expected = centre(double_banana(raw), forward)
    anodes, cathodes = (
        [x for c in BANANA for x in c[k]] for k in (np.s_[:-1], np.s_[1:])
    )
    chain = mne.set_bipolar_reference(
        raw.copy().del_proj(), [*anodes, "P7"], [*cathodes, "T7"]
    )
    own = msi.datasets.template_head(info=chain.info, spacing="oct5").forward
    assert sorted(own.ch_names) == sorted(raw.ch_names)
    fit = msi.fit_dipoles(epochs_at(chain, MARKS), own, output="fit")
    assert fit.noise.rank == 16  # 19 electrodes in three pieces
    assert distances([expected], [fit.regions()[0].center]) < 2
    assert fit.region_time_courses(chain).shape == (1, raw.n_times)


def test_what_cannot_be_formed_is_named():
    raw, forward = recorded()[0], clinic().forward
    chain = double_banana(raw).rename_channels({"EEG CZ-PZ": "Cz-A1"})
    with pytest.warns(RuntimeWarning, match="Missing from the forward: Cz-A1"):
        centre(chain, forward)
    with pytest.raises(ValueError, match="the forward lacks their electrodes"):
        centre(chain, mne.pick_channels_forward(forward, ["Fz", "O1"]))
    raw = raw.copy().del_proj().rename_channels({"Cz": "Cz-Pz", "Fz": "Fz-Cz"})
    with pytest.warns(RuntimeWarning, match="bipolar, unlike the others: Fz-Cz, Cz-Pz"):
        centre(raw.set_eeg_reference(projection=True), forward)


def test_the_command_neither_renames_nor_references_a_chain(tmp_path):
    raw, truth = recorded()
    chain = double_banana(raw).set_annotations(mne.Annotations(MARKS, 0, "x"))
    chain.save(data := tmp_path / "chain-raw.fif")
    mne.write_forward_solution(forward := tmp_path / "a-fwd.fif", clinic().forward)
    words = [data, forward, "--epoch", -0.4, 0.3, "--out", out := tmp_path / "fit.h5"]
    assert (
        cli.main(["fit", *map(str, words), "--method", "mxne", "--reject", "1e-3"]) == 0
    )
    fit = msi.read_fit(out)
    assert fit.noise.channels == chain.ch_names
    assert not fit.residual.info["projs"]
    assert distances(truth, [fit.regions()[0].center]) < 12


def test_one_pair_among_referential_channels_is_no_electrode():
    names = ["EEG Fp1-Ref", "EEG Fp2-Ref", "EEG C3-Ref", "EEG C4-Ref", "EEG A2-A1"]
    assert bipolar_pairs(eeg(names)) == ({}, ["EEG A2-A1"])
    assert bipolar_pairs(eeg(["F7-CS2", "T7-CS2", "C3-CS2"])) == ({}, [])
    assert canonical_name("F7-CS2") == canonical_name("F7")
