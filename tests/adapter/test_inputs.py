"""Every method on every ordinary kind of input: it works, or says why not."""

import inspect
import warnings
from functools import cache

import mne
import nibabel
import numpy as np
import pytest
from mne.io.constants import FIFF
from scenes import (
    EARLY,
    LEFT,
    METHODS,
    RIGHT,
    TIMES,
    assert_same_channels,
    distances,
    positions,
    two_points,
    visible,
)

import mne_sparse_inverse as msi
from mne_sparse_inverse import simulation
from mne_sparse_inverse.datasets import template_head

every_method = pytest.mark.parametrize("method", METHODS)
SPHERE = {"r0": (0, 0.012, 0.045), "head_radius": None}
WORKS = {}


def works(case):
    WORKS[case.__name__] = case
    return case


class Inputs:
    """Fresh arguments, and where the left source is."""

    def __init__(self, head, sim):
        self.head, self.options = head, {}
        self.evoked, self.cov = sim.evoked.copy(), sim.noise_cov.copy()
        self.forward = head.forward
        self.left = positions(sim.stc, head.forward)[0]

    def resimulate(self, info, forward, cov):
        index = visible(forward, LEFT)
        source = simulation.point(forward, index, EARLY)
        sim = simulation.simulate(forward, info, cov, TIMES, [source], snr=10, seed=0)
        self.evoked, self.forward, self.cov = sim.evoked, forward, sim.noise_cov
        self.left = forward["source_rr"][index]

    def clean(self, matrix, rows):
        """Apply a spatial filter to data and covariance, through single precision."""
        full = np.eye(len(self.evoked.data))
        full[rows, rows] = matrix
        self.evoked.data = (full @ self.evoked.data).astype("f").astype(float)
        self.cov["data"] = full @ self.cov.data @ full.T
        self.cov["data"] += 1e-12 * np.diag(np.diag(self.cov.data))

    def run(self, method, **options):
        return method(self.evoked, self.forward, self.cov, **self.options | options)


@works
def reordered(x):
    names = x.evoked.ch_names
    x.evoked.reorder_channels(names[::-1])
    x.cov = mne.pick_channels_cov(x.cov, names[50:] + names[:50], ordered=True)
    x.forward = mne.pick_channels_forward(
        x.forward, names[1::2] + names[::2], ordered=True
    )


@works
def extra_channels_in_each(x):
    names = list(x.evoked.ch_names)
    x.evoked.drop_channels(names[:3]).info["bads"] = names[3:9]
    x.cov = mne.pick_channels_cov(x.cov, exclude=names[3:6])
    x.forward = mne.pick_channels_forward(x.forward, exclude=names[6:9])


@works
def bads_in_one_input_each(x):
    names, x.forward = x.evoked.ch_names, x.forward.copy()
    x.evoked.data[[0, 1, -1]] = np.nan
    x.evoked.info["bads"], x.cov["bads"] = names[:1], names[1:2]
    x.forward["info"]["bads"] = names[-1:]


@works
def bads_in_the_second_evoked(x):
    other = x.evoked.copy()
    other.data[4], other.info["bads"] = np.inf, [other.ch_names[4]]
    x.evoked = [x.evoked, other]


@works
def non_data_channels(x):
    info = mne.create_info(["STI", "EOG", "misc"], 600, ["stim", "eog", "misc"])
    extra = mne.EvokedArray(np.full((3, len(TIMES)), np.nan), info, TIMES[0])
    x.evoked.add_channels([extra], force_update_info=True)


@cache
def ctf_with_references():
    head = template_head("ctf151", None, "oct4")
    names, refs = head.info.ch_names, [f"REF{i}" for i in range(5)]
    info = mne.create_info(names + refs, 600, ["mag"] * 151 + ["ref_meg"] * 5)
    for channel, coil in zip(info["chs"], head.info["chs"], strict=False):
        channel.update(coil, coil_type=coil["coil_type"] + (1 << 16))
    for channel, coil in zip(info["chs"][151:], head.info["chs"][::30], strict=False):
        channel["loc"] = coil["loc"] + np.eye(12)[2] * 0.15
        channel["coil_type"] = FIFF.FIFFV_COIL_CTF_REF_MAG
    info["dev_head_t"] = head.info["dev_head_t"]
    weights = np.random.default_rng(0).normal(0, 0.3, (151, 5))
    matrix = {
        "nrow": 151,
        "ncol": 5,
        "row_names": names,
        "col_names": refs,
        "data": weights,
    }
    calibration = {
        "rowcals": np.ones(151),
        "colcals": np.ones(5),
        "save_calibrated": False,
    }
    with info._unlock():
        info["comps"] = [
            {"ctfkind": 0x47314252, "kind": 1, "data": matrix, **calibration}
        ]
    sphere = mne.make_sphere_model(**SPHERE)
    forward = mne.make_forward_solution(info, head.trans, head.forward["src"], sphere)
    return info, forward, head.noise_cov


@works
def ctf_compensated(x):
    info, forward, cov = ctf_with_references()
    x.resimulate(info, forward, cov)
    data = np.vstack([x.evoked.data, np.zeros((5, len(TIMES)))])
    x.evoked = mne.EvokedArray(data, info, TIMES[0], nave=x.evoked.nave)


@works
def point_magnetometers(x):
    info = mne.pick_info(x.head.info, range(0, 151, 2))
    for channel in info["chs"]:
        channel["coil_type"] = FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    sphere = mne.make_sphere_model(**SPHERE)
    forward = mne.make_forward_solution(info, x.head.trans, x.forward["src"], sphere)
    x.resimulate(info, forward, x.head.noise_cov)


@works
def projectors_not_applied(x):
    artefact = x.evoked.copy().pick("meg")
    artefact.data = np.outer(np.cos(np.arange(151)), 1e-11 * np.sin(90 * TIMES))
    x.evoked.data[:151] += artefact.data
    x.evoked.add_proj(mne.compute_proj_evoked(artefact, n_mag=1, n_grad=0, n_eeg=0))


@works
def projectors_applied(x):
    projectors_not_applied(x)
    x.evoked.apply_proj()


@cache
def maxwell_filtered():
    head = template_head(spacing="oct4")
    sim = two_points(head)
    noise = np.random.default_rng(0).standard_normal((306, 3000))
    noise *= np.sqrt(np.diag(sim.noise_cov.data))[:, None]
    raw = mne.io.RawArray(np.hstack([sim.evoked.data, noise]), sim.evoked.info)
    raw = mne.preprocessing.maxwell_filter(raw, SPHERE["r0"], verbose="error")
    evoked = mne.EvokedArray(raw.get_data(stop=160), raw.info, TIMES[0], nave=60)
    cov = mne.compute_raw_covariance(raw, tmin=0.3, verbose="error")
    return evoked, head.forward, cov, positions(sim.stc, head.forward)[0]


@works
def rank_lost_to_maxwell(x):
    x.evoked, x.forward, x.cov, x.left = maxwell_filtered()


@works
def rank_lost_to_ica(x):
    mixing = np.eye(151) + np.random.default_rng(0).normal(0, 0.02, (151, 151))
    x.clean(mixing[:, 4:] @ np.linalg.inv(mixing)[4:], slice(151))


@works
def diagonal_covariance(x):
    x.cov.as_diag()


@works
def contrast_with_fractional_nave(x):
    other = two_points(x.head, seed=5, nave=25, snr=6).evoked
    x.evoked = mne.combine_evoked([x.evoked, other], [1, -0.3])
    assert x.evoked.nave % 1


@works
def no_baseline(x):
    x.evoked.crop(0.005)


@works
def one_sample(x):
    x.evoked.crop(0.04, 0.04)


@works
def shorter_than_a_window(x):
    x.options = {"tmin": 0.03, "tmax": 0.05}


@works
def already_fixed(x):
    x.forward = mne.convert_forward_solution(x.forward, force_fixed=True)


@cache
def forward_of_two_dipoles():
    head = template_head("ctf151", "biosemi32", "oct4")
    fixed = mne.convert_forward_solution(head.forward, force_fixed=True)
    pair = [visible(head.forward, where) for where in (LEFT, RIGHT)]
    dipoles = mne.Dipole(
        [0, 1], fixed["source_rr"][pair], [1, 1], fixed["source_nn"][pair], [1, 1]
    )
    return mne.make_forward_dipole(dipoles, head.bem, head.info, head.trans)[0]


@works
def two_fixed_dipoles(x):
    x.forward = forward_of_two_dipoles()


@works
def source_at_the_centre_of_a_sphere(x):
    points = np.array([SPHERE["r0"], LEFT, RIGHT, (0, -0.05, 0.07)])
    src = mne.setup_volume_source_space(
        pos={"rr": points, "nn": np.tile([0, 1.0, 0], (4, 1))}
    )
    info = mne.pick_info(x.head.info, range(151))
    forward = mne.make_forward_solution(
        info, None, src, mne.make_sphere_model(**SPHERE)
    )
    assert not forward["sol"]["data"][:, :3].any()
    source = simulation.point(forward, 1, EARLY)
    sim = simulation.simulate(forward, info, x.cov, TIMES, [source], snr=10, seed=0)
    x.evoked, x.forward, x.cov, x.left = sim.evoked, forward, sim.noise_cov, LEFT


@works
def restricted_to_labels(x):
    labels = [
        mne.Label(np.flatnonzero(space["rr"][:, 2] > 0.05), hemi=hemi)
        for space, hemi in zip(x.forward["src"], ("lh", "rh"), strict=True)
    ]
    x.forward = mne.forward.restrict_forward_to_label(x.forward, labels)


@every_method
@pytest.mark.parametrize("case", WORKS)
@pytest.mark.usefixtures("shared")
def test_works(head, sim, case, method):
    x = Inputs(head, sim)
    WORKS[case](x)
    fit = x.run(method, output="fit")
    stc = fit.to_stc()[0] if isinstance(x.evoked, list) else fit.to_stc()
    assert np.isfinite(stc.data).all()
    peak = np.argmax(np.abs(stc.data[:, np.argmin(np.abs(stc.times - 0.04))]))
    limit = (
        1 if method in (msi.mxne, msi.tf_mxne, msi.sbl) else 30
    )  # the mesh is coarse
    assert distances([x.left], positions(stc, x.forward)[[peak]])[0] < limit
    assert fit.explained_variance > 0.4


@every_method
def test_subcortical_volumes_and_volume_weights(head, forwards, method):
    for kind, where in [("mixed", (0, 0.012, 0.05)), ("volume", (0.02, 0, 0.06))]:
        forward = forwards[kind]
        source = simulation.point(forward, where, EARLY, (1, 0, 0))
        sim = simulation.simulate(
            forward, head.info, head.noise_cov, TIMES, [source], snr=15, seed=0
        )
        inputs = sim.evoked, forward, sim.noise_cov
        stc = method(*inputs)
        if kind == "volume":
            least = 0.5 * stc.data.max()
            weighted = method(*inputs, weights=stc, weights_min=least)
            assert not weighted.data[stc.data.max(axis=1) <= least].any()
            stc = weighted
        peak = positions(stc, forward)[[np.argmax(stc.data.max(axis=1))]]
        assert distances(forward["source_rr"][source.indices], peak)[0] < 30


def without_eeg_reference(x):
    x.evoked.del_proj()


def with_nan(x):
    x.evoked.data[-1, 7] = np.nan


def other_grade(x):
    ctf_compensated(x)
    for channel in x.evoked.info["chs"]:
        channel["coil_type"] &= 0xFFFF


def renamed(x):
    x.cov["names"] = [name + "!" for name in x.cov["names"]]


def swapped(x):
    x.forward, x.cov = x.cov, x.forward


def no_trials(x):
    x.evoked = mne.EpochsArray(x.evoked.data[None], x.evoked.info).drop([0])


def flat_channel(x):
    x.cov["data"][3, 3] = 0


@every_method
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (without_eeg_reference, r"set_eeg_reference\('average', projection=True\)"),
        (with_nan, "NaN or infinite values in Cz"),
        (
            other_grade,
            r"grade 0 but the forward has grade 1.*apply_gradient_compensation\(1\)",
        ),
        (renamed, "no good MEG or EEG channel in common"),
        (swapped, r"order of the arguments is \(evoked, forward, noise_cov\)"),
        (no_trials, "hold no trial"),
        ({"noise_span": 0.1}, r"noise_span must be \(start, stop\) in seconds"),
        ({"noise_span": (0, -0.1)}, "holds fewer than 10 samples: the data run from"),
        ({"noise_span": (None, 0), "tmax": -0.01}, "covers all that is fitted"),
        (flat_channel, "no finite, positive variance for"),
        ({"weights": np.linspace(1, 2, 516), "weights_min": 3}, "range from 1 to 2"),
        ({"weights": [1, 2]}, "each of the forward's 516 sources"),
        ({"depth": 3}, "depth must be a number from 0 to 1 or None, got 3"),
        ({"loose": -1}, "loose must be"),
        ({"tol": 0}, "tol must be a positive number"),
        ({"max_iter": 0.5}, "max_iter must be an integer"),
        ({"tmin": 100}, "Give both in seconds"),
        ({"output": "tuple"}, "output must be"),
        ({"pick_ori": "up"}, "pick_ori must be"),
        ({"labels": mne.Label([], hemi="lh")}, "labels hold none"),
    ],
)
def test_is_explained_before_solving(head, sim, method, change, message, monkeypatch):
    x = Inputs(head, sim)
    x.options = change if isinstance(change, dict) else change(x) or {}
    if x.options.keys() - inspect.signature(method).parameters:
        message = "got an unexpected keyword argument"
    monkeypatch.setattr("mne_sparse_inverse._solvers.working_set.progress", None)
    with pytest.raises((ValueError, TypeError), match=message):
        x.run(method)


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        (msi.mxne, "alpha", 101),
        (msi.mxne, "norm", "l2"),
        (msi.mxne, "n_reweight", -1),
        (msi.tf_mxne, "l1_ratio", 1.5),
        (msi.tf_mxne, "alpha", np.nan),
        (msi.sts, "radius", 20),
        (msi.sts, "n_windows", 0),
        (msi.svb_sccd, "sparsity", -1),
        (msi.svb_sccd, "time_rank", 0),
        (msi.sbl, "update", "newton"),
        (msi.sgw_sbl, "cutoff", 1),
        (msi.patch_sbl, "radii", []),
    ],
)
def test_own_options_out_of_range(head, sim, method, name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        Inputs(head, sim).run(method, **{name: value})


@every_method
def test_a_job_too_large_for_memory(head, sim, method, monkeypatch):
    x = Inputs(head, sim)
    x.evoked = mne.EvokedArray(np.tile(x.evoked.data, 50), x.evoked.info)
    monkeypatch.setenv("MSI_MEMORY_GB", "0.1")
    with pytest.raises(
        MemoryError, match=r"needs about 0\.\d+ GB.* limit is 0.1 GB.*shorter span"
    ):
        x.run(method)


@pytest.fixture(scope="module")
def volume_morph(head, forwards):
    return mne.compute_source_morph(
        forwards["volume"]["src"], head.subject, head.subject, head.subjects_dir,
        zooms=20, niter_affine=(1,), niter_sdr=(), precompute=True, verbose="error",
    )  # fmt: skip


@every_method
@pytest.mark.parametrize("empty", [False, True])
def test_estimates_go_through_mne(
    head, sim, forwards, volume_morph, method, empty, tmp_path
):
    evoked = sim.evoked.copy()
    evoked.data *= not empty
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # A grid of 20 mm is too coarse to explain these sources, and the checks say so.
        warnings.filterwarnings("ignore", "Check failed")
        fits = [
            method(evoked, forwards[kind], sim.noise_cov, output="fit")
            for kind in ("surface", "volume")
        ]
    assert [str(w.message)[:21] for w in caught] == [
        "The estimate is empty"
    ] * 2 * empty
    surface, volume = (fit.to_stc() for fit in fits)
    if empty:
        assert (fits[0].regions(), fits[0].to_dipoles()) == ([], [])
        assert_same_channels(fits[0].residual.data + 1, evoked.data + 1)

    for name, stc in [("surface", surface), ("volume-vl.stc", volume)]:
        stc.save(tmp_path / name)
        back = mne.read_source_estimate(tmp_path / name)
        np.testing.assert_allclose(back.data, stc.data, rtol=1e-5, atol=1e-30)
    label = mne.Label(np.arange(10242), hemi="lh")
    course = surface.extract_label_time_course(
        label, head.forward["src"], "max", "ignore"
    )
    morph = mne.compute_source_morph(
        surface, head.subject, head.subject, head.subjects_dir,
        spacing=3, smooth=3, warn=False,
    )  # fmt: skip
    src = forwards["volume"]["src"]
    nibabel.save(volume.as_volume(src), tmp_path / "image.nii")
    image = nibabel.load(tmp_path / "image.nii").get_fdata()
    assert np.count_nonzero(image) == np.count_nonzero(volume.data)
    atlas = head.subjects_dir / head.subject / "mri" / "T1.mgz", {"brain": 110}
    outputs = [
        course,
        morph.apply(surface).data,
        volume_morph.apply(volume).data,
        volume.extract_label_time_course(atlas, src, mri_resolution=False),
    ]
    assert [output.any() for output in outputs] == [not empty] * 4
