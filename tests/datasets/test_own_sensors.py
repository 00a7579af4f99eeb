"""The template with a user's own sensors."""

import mne
import numpy as np
import pytest
from mne.utils import object_hash
from numpy.testing import assert_allclose
from scenes import assert_close, distances, needs_mne_1_13, two_points

import mne_sparse_inverse as msi
from benchmarks.shared.workloads import DATA
from mne_sparse_inverse.datasets import template_head
from mne_sparse_inverse.datasets.template import place_sensors

NAMES = [
    "Fp1",
    "Fp2",
    "F7",
    "F8",
    "T7",
    "T8",
    "P7",
    "P8",
    "O1",
    "O2",
    "Cz",
    "Pz",
    "C3",
    "C4",
]


def eeg(names):
    return mne.create_info(names, 250, "eeg")


def on_template(info, cap=None):
    """Return where the electrodes come to lie, in MNI coordinates."""
    placed = place_sensors(info, cap)
    places = [channel["loc"][:3] for channel in placed.modelled["chs"]]
    return mne.transforms.apply_trans(placed.trans, places) / placed.size


def test_clinical_names_alone_give_the_standard_forward():
    old = {"T7": "T3", "T8": "T4", "P7": "T5", "P8": "T6"}
    names = [f"EEG {old.get(name, name).upper()}-Ref" for name in NAMES]
    names[-1] = "EEG   C4-Ref      "  # longer than FIF's names
    info = mne.create_info([*names, "Photic", "EKG"], 250, ["eeg"] * 15 + ["ecg"])
    info["bads"] = ["Photic", names[0]]
    before = object_hash(info)
    head = template_head(info=info, spacing="oct3")
    assert object_hash(info) == before
    assert head.forward.ch_names == head.info.ch_names == names
    assert (head.forward["info"]["bads"], head.info["sfreq"]) == ([], 250)
    standard = template_head(info=eeg(NAMES), spacing="oct3").forward
    assert_allclose(head.forward["sol"]["data"], standard["sol"]["data"])
    left, right = on_template(eeg(["t3.", "A2"]))
    assert left[0] < -0.07 < 0.07 < right[0]


@needs_mne_1_13
def test_a_smaller_head_that_was_digitised_lands_where_the_names_do():
    info = eeg(NAMES).set_montage(
        template_head(None, "fsaverage_1020", "oct2").info.get_montage()
    )
    for channel in info["chs"]:  # no exact copy, which would go by name
        channel["loc"][:3] += 7e-4 * np.sin(1e3 * channel["loc"][:3])
    for point in [
        *(ch["loc"] for ch in info["chs"]),
        *(dig["r"] for dig in info["dig"]),
    ]:
        point *= 0.85
    errors = np.linalg.norm(on_template(info) - on_template(eeg(NAMES)), axis=1)
    assert errors.max() < 0.005

    own = template_head(info=info, spacing="oct3")
    source = msi.simulation.point(own.forward, (-0.05, 0, 0.08), 1e-7 * np.hanning(40))
    sim = msi.simulation.simulate(
        own.forward,
        own.info,
        own.noise_cov,
        np.arange(40) / 250,
        [source],
        snr=20,
        seed=0,
    )
    evoked = mne.EvokedArray(sim.evoked.data, info).set_eeg_reference(projection=True)
    assert msi.sbl(
        evoked, own.forward, sim.noise_cov
    ).data.any()  # and nothing has "moved"


def test_meg_keeps_its_head_position(head):
    info = mne.pick_info(head.info, range(151))
    own = template_head(info=info, spacing="oct4")
    assert_close(own.forward["sol"]["data"], head.forward["sol"]["data"][:151], 0.02)
    for change, message in [(-0.05, "sensors inside"), (0.5, r"median one \d+ mm")]:
        moved = info.copy()
        moved["dev_head_t"]["trans"][2, 3] += change
        with pytest.raises(ValueError, match=message):
            template_head(info=moved)
    info["dev_head_t"] = None
    with pytest.raises(ValueError, match="needs info\\['dev_head_t'\\]"):
        template_head(info=info)


def test_what_cannot_be_placed_is_named():
    with pytest.raises(ValueError, match=r"cannot be placed: E17, ECG\. .* eeg="):
        template_head(info=eeg(["Cz", "E17", "ECG"]))
    assert on_template(eeg(["e17"]), "GSN-HydroCel-129")[0, 1] > 0.07  # the forehead
    with pytest.raises(ValueError, match="inside the skull") as error:
        template_head(
            info=mne.create_info(["LH1", "LH2", "G1"], 1e3, ["seeg", "seeg", "ecog"])
        )
    assert "set_channel_types" not in str(error.value)
    with pytest.raises(TypeError, match="info must be an mne"):
        template_head(info="sub-epo.fif")


@pytest.mark.usefixtures("real")
def test_a_real_head_on_the_template_lies_near_its_own_mni(real):
    info, forward = mne.io.read_info(DATA / "sample-ave.fif.gz"), real["forward"]
    scaled = template_head(
        info=mne.pick_info(info, mne.pick_types(info, eeg=True)), spacing="oct3"
    )
    own, ours = (
        mne.head_to_mni(forward["source_rr"], *anatomy)
        for anatomy in [
            ("sample", forward["mri_head_t"], DATA / "subjects"),
            (scaled.subject, scaled.trans, scaled.subjects_dir),
        ]
    )
    assert np.linalg.norm((own - ours).mean(axis=0)) < 8
    assert distances(own[::50] / 1e3, ours / 1e3).mean() < 8


def test_the_template_follows_an_infants_digitised_head():
    adult = template_head(None, "biosemi32", "oct4")
    points = adult.info.get_montage().get_positions()
    rng = np.random.default_rng(0)
    small = {
        name: 0.7 * xyz + rng.normal(0, 5e-4, 3)
        for name, xyz in points["ch_pos"].items()
    }
    landmarks = {name: 0.7 * points[name] for name in ("nasion", "lpa", "rpa")}
    montage = mne.channels.make_dig_montage(small, coord_frame="head", **landmarks)
    infant = template_head(info=adult.info.copy().set_montage(montage), spacing="oct4")
    assert infant.subject == "fsaverage5-scaled-0.7"
    assert (
        distances(0.7 * adult.forward["source_rr"], infant.forward["source_rr"]).max()
        < 1.5
    )
    # A potential falls with the square of the distance.
    assert_close(
        0.7**2 * infant.forward["sol"]["data"], adult.forward["sol"]["data"], 0.06
    )

    sim = two_points(adult)
    evoked = sim.evoked.copy().set_montage(montage)
    fit = msi.fit_dipoles(evoked, infant.forward, sim.noise_cov, output="fit")
    as_adult = msi.fit_dipoles(sim.evoked, adult.forward, sim.noise_cov, output="fit")
    ours, theirs = (one.to_data_frame(adult.subjects_dir) for one in (fit, as_adult))
    assert_allclose(
        ours[["mni_x", "mni_y", "mni_z"]], theirs[["mni_x", "mni_y", "mni_z"]], atol=3
    )
    assert list(ours.anatomy) == list(theirs.anatomy)
    assert "MNI" in repr(fit.regions()[0])
    assert (
        template_head(info=evoked.info, spacing="oct2", scale=1).subject == "fsaverage5"
    )


def test_a_better_conducting_skull_gives_larger_potentials_and_bad_values_are_named():
    usual, leaky = (
        template_head(None, "biosemi16", "oct3", conductivity=(0.3, skull, 0.3))
        for skull in (0.006, 0.02)
    )
    assert_allclose(
        [s["sigma"] for s in mne.read_bem_surfaces(leaky.bem)], (0.3, 0.02, 0.3)
    )
    gains = [
        np.std(head.forward["sol"]["data"], axis=0).mean() for head in (usual, leaky)
    ]
    assert 1.3 < gains[1] / gains[0] < 2.2
    for conductivity in (
        0.3,
        (0.3,),
        (300, 6, 300),
        (0.006, 0.3, 0.3),
        (0.3, None, 0.3),
    ):
        with pytest.raises(
            ValueError, match=r"conductivity must be .* brain, the skull"
        ):
            template_head(conductivity=conductivity)
    with pytest.raises(ValueError, match="scale must be"):
        template_head(scale=70)
