"""Caps as laboratories have them: turned, mirrored, idealised, in any unit, with extras."""

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mne.utils import object_hash
from scenes import needs_mne_1_13
from scipy.spatial.transform import Rotation

import mne_sparse_inverse as msi
from benchmarks.shared.workloads import DATA
from mne_sparse_inverse._anatomy.scalp import CENTRE, fiducials
from mne_sparse_inverse._detection.ocular import EOG
from mne_sparse_inverse.datasets import template_head
from mne_sparse_inverse.datasets.template import place_sensors

TEN_TEN = mne.channels.make_standard_montage("biosemi64").ch_names
SOCKETS = [f"{bank}{number}" for bank in "ABCD" for number in range(1, 33)]
NUMBERS = [f"Ch-{number}" for number in range(64)]
EEGLAB_AXES = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]])


def eeg(names, montage=None):
    return mne.create_info(names, 250, "eeg").set_montage(montage)


def placed(info, cap=None):
    """Return the places on the template, in mm."""
    return 1e3 * np.array([*place_sensors(info, cap).cap.positions.values()])


def by_name(info, cap=None):
    places = place_sensors(info, cap).cap.positions
    return {name: 1e3 * np.array(place) for name, place in places.items()}


def gaps(info, cap=None, names=TEN_TEN):
    """Return each electrode's distance from the place of its true name."""
    ours, theirs = by_name(info, cap), by_name(eeg(names))
    pairs = zip(info.ch_names, names, strict=True)
    return np.array([np.linalg.norm(ours[one] - theirs[other]) for one, other in pairs])


def digitised(change=np.asarray, marks=np.asarray, names=TEN_TEN):
    """Return a cap on a narrower head, with 2 mm of error; and changed in some way."""
    points = placed(eeg(TEN_TEN)) / 1e3 * (0.93, 0.98, 0.95)
    points += np.random.default_rng(0).normal(0, 0.002, points.shape)
    landmarks = {n: marks(0.95 * p) for n, p in fiducials().items()} if marks else {}
    places = dict(zip(names, change(points), strict=True))
    with mne.use_log_level("error"):  # of the head's size
        return eeg(
            names,
            mne.channels.make_dig_montage(places, coord_frame="head", **landmarks),
        )


def test_a_good_cap_keeps_its_own_positions_without_a_word():
    info = digitised()
    before = object_hash(info)
    assert 1 < gaps(info).mean() < 6
    assert object_hash(info) == before


@given(
    st.sampled_from(
        [(0, 0, 90), (0, 0, 180), (0, 0, -90), (90, 0, 0), (0, 180, 0), (30, 40, 50)]
    ),
    st.sampled_from([1, 10, 100, 1000]),
    st.floats(-0.2, 0.2),
)
def test_a_turned_cap_is_turned_back_in_any_unit_and_place(angles, factor, shift):
    turn = Rotation.from_euler("xyz", angles, degrees=True)
    info = digitised(lambda points: factor * (turn.apply(points) + shift))
    with pytest.warns(RuntimeWarning) as remarks:
        assert gaps(info).mean() < 6
    text = " ".join(str(remark.message) for remark in remarks)
    assert "turned back" in text
    assert ("converted to metres" in text) == (factor > 1)


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("cap", [None, "biosemi64", "biosemi128", "GSN-HydroCel-129"])
def test_a_mirrored_cap_is_refused(cap, axis):
    info = (
        eeg(mne.channels.make_standard_montage(cap).ch_names, cap)
        if cap
        else digitised()
    )
    for channel in info["chs"]:
        channel["loc"][axis] *= -1
    with pytest.raises(ValueError, match=r"mirrored.*names or the positions"):
        template_head(info=info)


def test_shuffled_positions_are_refused():
    with pytest.raises(ValueError, match="do not match the electrodes' names"):
        template_head(info=digitised(np.random.default_rng(0).permutation))


def test_single_electrodes_that_are_swapped_or_astray_are_named():
    def spoil(points):
        first, second, lost = map(TEN_TEN.index, ["C3", "C5", "O2"])
        points[[first, second]] = points[[second, first]]
        points[lost] += 0.5
        return points

    with pytest.warns(
        RuntimeWarning, match=r"C3 and C5 are swapped, O2 is \d+ mm astray\."
    ):
        assert gaps(digitised(spoil)).max() < 12


def test_fiducials_far_out_and_in_other_axes_are_done_without():
    info = digitised(marks=lambda point: 100 * EEGLAB_AXES @ point)
    with pytest.warns(RuntimeWarning, match=r"fiducials lay .* not used"):
        assert gaps(info).mean() < 6


def test_without_names_the_shape_is_checked_and_the_rest_is_said():
    def turn(points):
        return points @ EEGLAB_AXES.T

    with pytest.warns(
        RuntimeWarning, match="could not be checked whether the cap is mirrored"
    ):
        assert gaps(digitised(turn, turn, NUMBERS)).mean() < 8
    with pytest.raises(ValueError, match="wider than long"):
        template_head(info=digitised(turn, None, NUMBERS))
    with pytest.raises(ValueError, match="top of the head"):
        template_head(info=digitised(lambda points: CENTRE - points, None, NUMBERS))


@pytest.mark.parametrize(
    "cap",
    [pytest.param("spherical_1005", marks=needs_mne_1_13), "biosemi64", "easycap-M1"],
)
def test_idealised_positions_go_where_their_names_do(cap):
    names = [name for name in TEN_TEN if name != "AFz"]
    assert gaps(eeg(names, cap), names=names).max() < 0.1
    assert gaps(eeg(names), cap, names).max() < 0.1


def test_a_sphere_of_sockets_lands_on_the_ten_twenty_places():
    same = {
        "A1": "Cz",
        "A19": "Pz",
        "A23": "Oz",
        "C17": "Fpz",
        "D23": "T7",
        "B22": "C4",
    }
    standard = template_head(None, "biosemi128", "oct2").info
    names = by_name(eeg([*same.values()]))
    for places in (
        by_name(eeg(SOCKETS, "biosemi128")),
        by_name(eeg(SOCKETS), "biosemi128"),
        {channel["ch_name"]: 1e3 * channel["loc"][:3] for channel in standard["chs"]},
    ):
        assert max(np.linalg.norm(places[a] - names[b]) for a, b in same.items()) < 1


def test_names_that_collide_between_systems():
    assert gaps(eeg(SOCKETS[:64]), "biosemi64").max() < 0.1
    numbered = [f"E{number}" for number in range(1, 257)]
    for names, cap, right in [
        (SOCKETS[:64], "biosemi128", "biosemi64"),
        (numbered[:128], "GSN-HydroCel-256", "GSN-HydroCel-128"),
        (numbered, "GSN-HydroCel-128", "256"),
    ]:
        with pytest.raises(ValueError, match=f"names of the cap .*{right}"):
            template_head(eeg=cap, info=eeg(names))
    with pytest.raises(
        ValueError, match=r"cannot be placed: A1, .* those of biosemi128"
    ):
        template_head(info=eeg(SOCKETS))
    info = eeg(SOCKETS, "biosemi128")
    info["chs"][0]["loc"][:3] = np.nan
    assert by_name(info)["A1"][2] > 120  # the vertex, not the ear
    with pytest.warns(RuntimeWarning, match="eeg='biosemi64' only checked them"):
        assert gaps(digitised(), "biosemi64").mean() > 1


def test_other_names_for_known_places():
    same = {
        "CB1": "I1",
        "O10": "I2",
        "T1": "FT9",
        "LM": "M1",
        "RM": "M2",
        "Fp1-M1M2": "Fp1",
    }
    assert gaps(eeg([*same]), names=[*same.values()]).max() < 0.1
    assert placed(eeg(["Nz"]))[0] == pytest.approx(1e3 * fiducials()["nasion"], abs=5)
    assert by_name(eeg([*SOCKETS, "M1", "M2"]), "biosemi128")["M1"][0] < -60
    for last in ("VREF", "E129"):
        names = [*(f"E{number}" for number in range(1, 129)), last]
        assert by_name(eeg(names), "GSN-HydroCel-129")[last][2] > 120


def test_a_mended_cap_with_body_channels_fits_through_a_saved_forward(tmp_path):
    truth = template_head(info=eeg(TEN_TEN), spacing="oct4")
    times = np.arange(-20, 40) / 250
    course = 1e-7 * msi.simulation.wave(times, 0.06, 0.02)
    source = msi.simulation.point(truth.forward, (-0.045, 0, 0.09), course)
    sim = msi.simulation.simulate(
        truth.forward, truth.info, truth.noise_cov, times, [source], snr=15, seed=0
    )
    info = digitised(lambda points: 1e3 * points * (-1, -1, 1))
    body = mne.EvokedArray(
        1e-3 * np.sin([times, 9 * times]), eeg(["ECG", "VEOG"]), times[0]
    )
    evoked = mne.EvokedArray(sim.evoked.data, info, times[0])
    evoked.add_channels([body], force_update_info=True).set_eeg_reference(
        projection=True
    )
    with pytest.warns(RuntimeWarning) as remarks:
        head = template_head(info=evoked.info, spacing="oct4")
    assert "no place on the scalp: ECG, VEOG" in str(remarks[-1].message)

    head.forward.save(tmp_path / "cap-fwd.fif")
    forward = mne.read_forward_solution(tmp_path / "cap-fwd.fif")
    msi.mxne(evoked.apply_proj(), forward, output="fit").save(tmp_path / "fit.h5")
    fit = msi.read_fit(tmp_path / "fit.h5")
    place = truth.forward["source_rr"][source.indices[0]]
    assert np.linalg.norm(fit.regions()[0].center - place) < 0.012
    assert fit.noise.dropped == dict.fromkeys(["ECG", "VEOG"], "not on the scalp")
    assert fit.apply(evoked).data.any()

    left, above, _ = head.plot().axes
    spots = {text.get_text(): text.xy for text in above.texts if hasattr(text, "xy")}
    assert spots["Fp1"][0] < 0 < spots["Fp1"][1]
    assert {"Nose", "Left", "Right"} <= {text.get_text() for text in above.texts}
    assert {"T7", "T8"} & {text.get_text() for text in left.texts} == {"T7"}
    plt.close("all")


@pytest.mark.skipif(DATA is None, reason="set MSI_DATA to the folder of the real caps")
def test_vendors_caps():
    infos = {
        p.name.split("-")[0]: mne.io.read_info(p) for p in (DATA / "caps").iterdir()
    }
    for name, most in {"brainvision": 0.1, "eeglab": 0.1, "captrak": 10}.items():
        assert gaps(infos[name], names=infos[name].ch_names).mean() < most
    with pytest.warns(RuntimeWarning, match="turned by 1[78].°"):
        assert gaps(infos["curry"], names=infos["curry"].ch_names).mean() < 7
    with pytest.raises(ValueError, match="flat drawing"):
        template_head(info=infos["neuroscan"])


def test_an_eye_channel_that_is_typed_as_eeg_marks_the_eyes():
    blink = np.hanning(20)
    evoked = mne.EvokedArray(
        np.outer([2e-5, -1e-5, 1e-4], blink), eeg(["Fp1", "Cz", "VEOG"])
    )
    assert EOG([evoked], ["Fp1", "Cz"]).verdict(blink) == 1
