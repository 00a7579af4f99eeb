"""The calls whose results are recorded.

A case is a function without arguments that returns any of the package's results, or lists
and dictionaries of them. Most names have the form ``data/method/mode``. Those that start
with ``real/`` need ``MSI_DATA``.
"""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import mne
import numpy as np

import mne_sparse_inverse as msi

from . import inputs
from .outputs import file_layout, flatten

CASES = {}

# The methods, and those variants of them that have a name of their own in the literature.
METHODS = {
    "fit_dipoles": msi.fit_dipoles,
    "mxne": partial(msi.mxne, n_reweight=0),
    "irmxne": msi.mxne,
    "tf_mxne": partial(msi.tf_mxne, wsize=16, tstep=4, n_reweight=0),
    "tf_mxne_multiscale": partial(msi.tf_mxne, n_reweight=0),
    "irtf_mxne": msi.tf_mxne,
    "sts": msi.sts,
    "svb_sccd": msi.svb_sccd,
    "sbl": msi.sbl,
    "sgw_sbl": msi.sgw_sbl,
    "patch_sbl": msi.patch_sbl,
}
CONVEX = (
    "mxne",
    "irmxne",
    "tf_mxne",
    "tf_mxne_multiscale",
    "irtf_mxne",
    "sts",
    "svb_sccd",
)
DEFAULT_VARIANTS = (
    *("fit_dipoles", "irmxne", "irtf_mxne", "sts"),
    *("svb_sccd", "sbl", "sgw_sbl", "patch_sbl"),
)
SOLVERS = DEFAULT_VARIANTS[1:]
A_FEW = "irmxne", "patch_sbl"  # enough for the steps that all methods share
SEIZURE_SPAN = {"tmin": 8.5, "tmax": 9.2}


def fit(method, load, **options):
    """Return the fit of one of `METHODS` to the inputs that ``load`` returns."""
    return METHODS[method](*load(), output="fit", **options)


def add(name, function, *args, **options):
    """Add a case that calls a function with these arguments."""
    if name in CASES:
        raise ValueError(f"There are two cases named {name}.")
    CASES[name] = partial(function, *args, **options)


def add_fits(data, methods, mode, load, **options):
    """Add a case for each of several methods, with the same inputs and options."""
    for method in methods:
        add(f"{data}/{method}/{mode}", fit, method, load, **options)


def add_modes(data, load):
    """Add every method in each of its ways of choosing the penalty and the regions."""
    add_fits(data, METHODS, "default", load)
    add_fits(data, list(METHODS)[1:], "unguided", load, guided=False)
    add_fits(data, CONVEX, "given", load, alpha=40)
    add_fits(data, CONVEX, "given_guided", load, alpha=40, guided=True)
    add_fits(data, DEFAULT_VARIANTS, "n_regions", load, n_regions=3)


def with_weights(method):
    """Fit with weights that favour the left hemisphere and exclude the far right."""
    x = inputs.meg_eeg_head().forward["source_rr"][:, 0]
    return fit(method, inputs.evoked, weights=np.exp(-10 * x), weights_min=0.55)


def with_estimate_as_weights(method):
    """Fit with the true source estimate as the weights."""
    return fit(method, inputs.evoked, weights=inputs.two_sources().stc)


def in_left_hemisphere(method):
    """Fit only the sources in a label that covers the left hemisphere."""
    head = inputs.meg_eeg_head()
    label = mne.Label(head.forward["src"][0]["vertno"], hemi="lh", subject=head.subject)
    return fit(method, inputs.evoked, labels=label)


def derived_results(method):
    """Return what can be computed from a fit with its anatomy, and the other outputs."""
    result = fit(method, inputs.evoked)
    subjects_dir = inputs.meg_eeg_head().subjects_dir
    labels = [region.label for region in result.regions()]
    return {
        "table": result.to_data_frame(subjects_dir),
        "predicted": result.predicted,
        "dense": result.to_stc(dense=True),
        "label_time_course": result.label_time_course(
            labels, subjects_dir=subjects_dir
        ),
        "morph": result.morph("fsaverage5", subjects_dir=subjects_dir, spacing=3),
        "vector": METHODS[method](*inputs.evoked(), pick_ori="vector"),
        "normal": METHODS[method](*inputs.evoked(), pick_ori="normal"),
        "dipoles": METHODS[method](*inputs.evoked(), output="dipoles"),
    }


def single_trials(method, load, **options):
    """Fit the average of Epochs, and apply the fit to each trial."""
    result, epochs = fit(method, load, **options), load()[0]
    return {
        "fit": result,
        "region_time_courses": result.region_time_courses(epochs),
        "trials_to_data_frame": result.trials_to_data_frame(epochs),
        "apply": result.apply(epochs[:3]),
    }


def power_contrast(load, **options):
    """Return the fit of a change in a band's power."""
    return msi.power_contrast(*load(), output="fit", **options)


def two_conditions(seed=0):
    """Return the simulated trials with a rhythm, a forward solution, and those without."""
    epochs, forward = inputs.trials(seed)
    return epochs["a"], forward, epochs["b"]


def fit_spikes(load, **options):
    """Return the types of the marked spikes."""
    return msi.fit_spikes(*load(), **options)


def fit_group(method, load, people, **options):
    """Return the fit of a group, of which ``load`` returns each person's inputs."""
    jobs = {str(person): load(person) for person in people}
    return msi.fit_group(method, jobs, n_jobs=1, **options)


def fit_batch():
    """Run a batch in which one job fails, and then resume it from its saved fits."""
    jobs = {"sources": inputs.evoked(), "noise": inputs.noise_only()}
    with TemporaryDirectory() as folder:
        jobs["absent"] = Path(folder) / "absent-ave.fif", *inputs.evoked()[1:]
        runs = [msi.fit_batch("mxne", jobs, out_dir=folder, n_jobs=1) for _ in range(2)]
        return dict(flatten({"first": runs[0], "resumed": runs[1]}))


def compat(function, load, **options):
    """Call a replacement for an ``mne.inverse_sparse`` function, with the residual."""
    return getattr(msi.compat, function)(*load(), return_residual=True, **options)


def saved_and_read(case):
    """Save another case's fit, and return the file's layout and the fit that is read."""
    result = CASES[case]()
    if isinstance(result, list):  # the types of spikes
        result = result[0].fit
    with TemporaryDirectory() as folder:
        result.save(path := Path(folder) / "fit.h5")
        # A group reads its people's fits on demand, so flatten while the file exists.
        return dict(flatten({"layout": file_layout(path), "read": msi.read_fit(path)}))


# Every method and mode, on a simulated response in MEG and EEG.
add_modes("simulated", inputs.evoked)
for method, mode, options in [
    ("mxne", "l1", {"norm": "l1"}),
    ("mxne", "no_debiasing", {"debias": False, "depth": None}),
    (
        "irmxne",
        "span_and_rank",
        {"tmin": 0, "tmax": 0.08, "rank": "info", "level": 0.01},
    ),
    ("irtf_mxne", "single_scale", {"wsize": 16, "tstep": 4, "window": 0.02}),
    ("sts", "knee", {"alpha": "knee"}),
    (
        "sts",
        "two_radii",
        {"radius": (0.015, 0.03), "n_spatial": (2, 3), "debias": False},
    ),
    ("svb_sccd", "discrepancy", {"alpha": "discrepancy"}),
    ("svb_sccd", "vb_sccd", {"sparsity": 0, "alpha": 40}),
    ("svb_sccd", "l1", {"norm": "l1"}),
    ("sbl", "mackay", {"update": "mackay"}),
    ("sbl", "em", {"update": "em"}),
    ("sbl", "covariance", {"noise": "covariance", "tol": 1e-2}),
    (
        "sgw_sbl",
        "published",
        {"cutoff": 20, "noise": "covariance", "depth": None, "loose": 0},
    ),
    ("sgw_sbl", "l2", {"prior": "l2"}),
    ("sgw_sbl", "l1", {"prior": "l1"}),
    ("patch_sbl", "no_density", {"density": None, "radii": (0, 0.015, 0.03)}),
]:
    add_fits("simulated", [method], mode, inputs.evoked, **options)

# Orientations, source spaces, and the other kinds of input.
for mode, loose in [("fixed", 0), ("loose", 0.5), ("free", 1)]:
    add_fits("simulated", SOLVERS, mode, inputs.evoked, loose=loose)
add_fits("simulated", DEFAULT_VARIANTS, "volume", inputs.volume)
add_fits("simulated", DEFAULT_VARIANTS, "mixed", inputs.mixed)
add_fits("simulated", DEFAULT_VARIANTS, "list", inputs.evoked_list)
add_fits("simulated", DEFAULT_VARIANTS, "noise_only", inputs.noise_only)
add_fits("simulated", A_FEW, "noise_only_unguided", inputs.noise_only, guided=False)
add_fits("simulated", A_FEW, "noise_only_n_regions", inputs.noise_only, n_regions=1)
add_fits("simulated", A_FEW, "noise_span", inputs.evoked, tmin=0, noise_span=(None, 0))
add_fits("simulated", DEFAULT_VARIANTS, "raw", inputs.seizure, **SEIZURE_SPAN)
add_fits(
    "simulated",
    A_FEW,
    "raw_noise_span",
    inputs.seizure,
    noise_span=(0, 6),
    **SEIZURE_SPAN,
)
add_fits("simulated", A_FEW, "bipolar", inputs.bipolar_seizure, **SEIZURE_SPAN)
add_fits("simulated", A_FEW, "discharge", inputs.discharge)
add_fits("simulated", A_FEW, "contrast", inputs.trials, contrast=("a", "b"), tmax=0.25)
for method in DEFAULT_VARIANTS:
    add(f"simulated/{method}/weights", with_weights, method)
    add(f"simulated/{method}/trials", single_trials, method, inputs.trials, tmax=0.25)
for method in A_FEW:
    add(f"simulated/{method}/estimate_as_weights", with_estimate_as_weights, method)
    add(f"simulated/{method}/labels", in_left_hemisphere, method)
    add(f"simulated/{method}/derived", derived_results, method)

# Rhythms, spikes, groups and batches.
BETA = {"band": (15, 25), "tmin": 0.25}
for mode, load, options in [
    ("default", two_conditions, BETA),
    ("n_regions", two_conditions, BETA | {"n_regions": 2}),
    ("baseline", inputs.trials, BETA | {"reference": (-0.3, 0.05)}),
    ("flanks", inputs.trials, {"band": (15, 25)}),
    ("raw", inputs.seizure, {"band": (6, 14), "tmin": 8, "reference": (0, 7)}),
]:
    add(f"simulated/power_contrast/{mode}", power_contrast, load, **options)
add(
    "simulated/fit_spikes/raw", fit_spikes, inputs.spike_train, marks=inputs.SPIKE_TIMES
)
for mode, method, load, options in [
    ("epochs", "patch_sbl", inputs.trials, {"tmax": 0.25}),
    ("contrast", "mxne", inputs.trials, {"contrast": ("a", "b")}),
    ("band", "power_contrast", two_conditions, BETA),
]:
    add(f"simulated/fit_group/{mode}", fit_group, method, load, range(3), **options)
add("simulated/fit_batch/resumed", fit_batch)

# The replacements for MNE's functions.
TIME_FREQUENCY = {"alpha": 40, "l1_ratio": 0.05, "wsize": 16}
for function, mode, options in [
    ("mixed_norm", "given", {"alpha": 40}),
    ("mixed_norm", "sure", {"sure_alpha_grid": [80, 60, 40, 20], "random_state": 0}),
    (
        "mixed_norm",
        "reweighted",
        {"alpha": 30, "n_mxne_iter": 5, "return_as_dipoles": True},
    ),
    ("tf_mixed_norm", "given", TIME_FREQUENCY),
    ("tf_mixed_norm", "reweighted", TIME_FREQUENCY | {"n_tfmxne_iter": 3}),
    ("gamma_map", "given", {"alpha": 1.0}),
    ("gamma_map", "convex", {"alpha": 1.0, "update_mode": 2, "xyz_same_gamma": False}),
]:
    add(
        f"simulated/compat/{function}_{mode}",
        compat,
        function,
        inputs.evoked,
        **options,
    )

# The saved format, for each kind of content that a file can have.
for case in [
    *(f"{method}/default" for method in DEFAULT_VARIANTS),
    *("sts/knee", "irmxne/list", "irmxne/noise_only", "irmxne/mixed", "irmxne/bipolar"),
    *("patch_sbl/contrast", "power_contrast/default", "fit_spikes/raw"),
    *("fit_group/contrast", "fit_group/band"),
]:
    add(
        f"simulated/saved/{case.replace('/', '_')}", saved_and_read, f"simulated/{case}"
    )

# Real recordings.
add_modes("real/meg", inputs.sample)
add_fits("real/meg", ["sts"], "knee", inputs.sample, alpha="knee")
add_fits("real/meg", ["svb_sccd"], "discrepancy", inputs.sample, alpha="discrepancy")
for function, options in [
    ("mixed_norm", {"sure_alpha_grid": [80, 60, 40], "random_state": 0}),
    ("tf_mixed_norm", TIME_FREQUENCY),
    ("gamma_map", {"alpha": 0.2}),
]:
    add(f"real/meg/compat/{function}", compat, function, inputs.sample, **options)
for data, load in [
    ("real/meg_eeg", partial(inputs.sample, eeg=True)),
    ("real/motor", inputs.cues),
    ("real/auditory", inputs.tones),
]:
    add_fits(data, DEFAULT_VARIANTS, "default", load)
    add_fits(data, A_FEW, "unguided", load, guided=False)
    add_fits(data, A_FEW, "n_regions", load, n_regions=2)
    add_fits(data, ["irmxne"], "given", load, alpha=40)
    add_fits(data, ["irmxne"], "given_guided", load, alpha=40, guided=True)
# S002 and S006 look towards the cues, which leaves an ocular artefact in the contrast.
# S009 has outlier channels.
CUES = {"contrast": ("T1", "T2")}
add_fits("real/motor", A_FEW, "contrast", partial(inputs.cues, "S009"), **CUES)
add_fits("real/motor", A_FEW, "contrast_ocular", inputs.cues, **CUES)
add_fits(
    "real/motor", DEFAULT_VARIANTS, "ocular_n_regions", inputs.cues, n_regions=2, **CUES
)
add_fits("real/motor", A_FEW, "ocular_evoked", inputs.saccade)
add_fits("real/motor", ["irmxne"], "ocular_given", inputs.saccade, alpha=40)
add_fits(
    "real/motor", ["irmxne"], "ocular_unguided", inputs.saccade, alpha=40, guided=False
)
add("real/motor/patch_sbl/trials", single_trials, "patch_sbl", inputs.cues)
for person in ("S004", "S009"):  # Both have outlier channels.
    add_fits("real/motor", ["fit_dipoles"], person, partial(inputs.cues, person))
add("real/motor/power_contrast/default", power_contrast, inputs.fists, band=(8, 30))
add("real/motor/saved/patch_sbl", saved_and_read, "real/motor/patch_sbl/default")
add("real/clinical/fit_spikes/epochs", fit_spikes, inputs.interictal_spikes)
add("real/auditory/fit_group/evoked", fit_group, "patch_sbl", inputs.tones, range(6))
for mode, method, load, options in [
    (
        "contrast",
        "fit_dipoles",
        inputs.cues,
        CUES | {"n_regions": 2},
    ),
    ("band", "power_contrast", inputs.fists, {"band": (8, 30)}),
]:
    people = "S002", "S003", "S004"
    add(f"real/motor/fit_group/{mode}", fit_group, method, load, people, **options)
