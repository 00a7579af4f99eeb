"""Contrasts, single trials and tables, in real people's ongoing EEG.

Sources are planted through a wrong head. The peers are told their latency or their place.
"""

import mne
import numpy as np
from scipy.stats import ttest_rel

import mne_sparse_inverse as msi

from ..shared import damage, people
from ..shared.running import in_parallel
from ..shared.trials import shallow_places
from ..shared.verdicts import report
from ..shared.wrong_heads import true_forward
from .groups import head
from .rhythms import halves


def forward_for(epochs):
    return head(tuple(epochs.ch_names)).forward


def labelled(epochs, n_rare, rng):
    """Call so many trials, at random, rare."""
    epochs.events[:, 2], epochs.event_id = 2, {"rare": 1, "frequent": 2}
    epochs.events[rng.choice(len(epochs), n_rare, replace=False), 2] = 1
    return epochs


def plant(epochs, where, sizes, latency):
    """Add a patch of 4 cm² to each trial, at sizes relative to its noise; return its centre."""
    truth = true_forward("template", "real EEG", 4)
    course = msi.simulation.wave(epochs.times, latency, 0.025)
    patch = msi.simulation.patch(truth, where, 4e-4, course)
    inputs = truth, epochs.info, mne.make_ad_hoc_cov(epochs.info), epochs.times
    signal = msi.simulation.simulate(*inputs, [patch]).clean.data
    signal -= signal.mean(axis=0)
    level = np.median(np.linalg.norm(epochs.get_data(), axis=1))
    signal *= level / np.linalg.norm(signal, axis=0).max()
    epochs.apply_function(
        lambda x: x + np.c_[sizes][:, None] * signal, channel_wise=False
    )
    return truth["source_rr"][patch.indices].mean(axis=0)


def contrast(epochs):
    return msi.fit_dipoles(
        epochs, forward_for(epochs), contrast=("rare", "frequent"), output="fit"
    ).regions()


def no_difference(seed):
    """Both conditions have one response. For an odd seed, the rare one has twice the noise."""
    rng = np.random.default_rng([5, seed])
    epochs = labelled(people.no_event(people.MOTOR[seed // 2 % 8], rng, 45), 9, rng)
    factors = np.where(epochs.events[:, 2] == 1, 1 + seed % 2, 1)[:, None, None]
    epochs.apply_function(lambda x: factors * x, channel_wise=False)
    plant(epochs, shallow_places(rng, 1)[0], np.full(len(epochs), 0.3), 0.15)
    return bool(contrast(epochs))


def difference(seed):
    """Tell whether we find it within 25 mm, and whether the sensors' cluster test finds any."""
    rng = np.random.default_rng([6, seed])
    epochs = labelled(people.no_event(people.MOTOR[seed % 8], rng, 100), 25, rng)
    sizes = 0.15 * (1 + seed // 8 % 3) * (epochs.events[:, 2] == 1)
    centre = plant(epochs, shallow_places(rng, 1)[0], sizes, 0.15)
    ours = any(np.linalg.norm(one.center - centre) < 0.025 for one in contrast(epochs))
    adjacency = mne.channels.find_ch_adjacency(
        head(tuple(epochs.ch_names)).info, "eeg"
    )[0]
    sides = [epochs[name].get_data(tmin=0).swapaxes(1, 2) for name in epochs.event_id]
    chances = mne.stats.spatio_temporal_cluster_test(
        sides, n_permutations=200, adjacency=adjacency, seed=0
    )[2]
    return ours, chances.min(initial=1) < 0.05


def single_trials(seed):
    """Return, for each route, the share of two neighbours' amplitudes that it gets wrong."""
    rng = np.random.default_rng([7, seed])
    epochs = people.no_event(people.MOTOR[seed % 8], rng, 80)
    forward, first = forward_for(epochs), shallow_places(rng, 1)[0]
    others = true_forward("template", "real EEG", 4)["source_rr"]
    apart = abs(np.linalg.norm(others - first, axis=1) - 0.04) < 0.002
    second = max(
        others[apart], key=lambda place: np.linalg.norm(place - (0, 0.012, 0.045))
    )
    sizes, latencies = rng.normal(0.5, 0.25, (2, len(epochs))), (0.13, 0.17)
    centres = [*map(plant, [epochs] * 2, (first, second), sizes, latencies)]
    fit = msi.patch_sbl(epochs, forward, n_regions=2, output="fit")
    found = np.array([region.center for region in fit.regions()])
    own = [np.argmin(np.linalg.norm(found - centre, axis=1)) for centre in centres]
    courses = {"ours": fit.region_time_courses(epochs)[:, own]}

    noise, whole = (
        mne.compute_covariance(epochs, tmax=t, method="shrunk") for t in (0, None)
    )
    inverse = mne.minimum_norm.make_inverse_operator(epochs.info, forward, noise)
    filters = mne.beamformer.make_lcmv(
        epochs.info, forward, whole, 0.05, noise, pick_ori="max-power"
    )
    peers = {
        "dSPM": mne.minimum_norm.apply_inverse_epochs(
            epochs, inverse, 1 / 9, pick_ori="normal"
        ),
        "LCMV": mne.beamformer.apply_lcmv_epochs(epochs, filters),
    }
    near = [np.linalg.norm(forward["source_rr"] - c, axis=1) < 0.012 for c in centres]
    for name, stcs in peers.items():
        labels = [np.array([stc.data[rows] for stc in stcs]) for rows in near]
        axes = [np.linalg.svd(label.mean(axis=0))[0][:, 0] for label in labels]
        courses[name] = np.stack(
            [u @ x for u, x in zip(axes, labels, strict=True)], axis=1
        )
    shapes = np.array([msi.simulation.wave(epochs.times, t, 0.025) for t in latencies])
    amplitudes = (np.einsum("ert,rt->re", one, shapes) for one in courses.values())
    return [
        np.mean(
            [
                np.sqrt(1 - np.corrcoef(*pair)[0, 1] ** 2)
                for pair in zip(x, sizes, strict=True)
            ]
        )
        for x in amplitudes
    ]


def paired_tests(seed):
    """Return the p-values of 9 against 36 random cues, for the mean and for the peak."""
    rng = np.random.default_rng([8, seed])
    everyone = [people.cues(person).crop(None, 0.225) for person in people.MOTOR]
    jobs = [(labelled(one, 9, rng), forward_for(one)) for one in everyone]
    group = msi.fit_group(
        "fit_dipoles", jobs, condition=["rare", "frequent"], tmin=0, n_regions=1
    )
    table = group.to_data_frame(long=True).pivot(index="person", columns="condition")
    return [
        ttest_rel(*table[name].T.to_numpy(float)).pvalue
        for name in ("mean_amplitude", "amplitude")
    ]


def damaged(harm, seed):
    """Tell whether random halves of rest give a region, if one of them is harmed."""
    rng = np.random.default_rng([9, seed])
    one, other = halves(people.MOTOR[seed % 8], rng)
    sides = harm(one, rng), other
    if harm is damage.muscle:
        sides = [side.filter(None, 30) for side in sides]
    fit = msi.power_contrast(
        sides[0], forward_for(one), sides[1], band=(8, 30), output="fit"
    )
    return bool(fit.regions())


def run(options):
    def each(function, count, *given):
        seeds = range(options.first_seed, options.first_seed + count)
        return np.array(
            in_parallel(function, [(*given, s) for s in seeds], options.jobs)
        )

    alarms = each(no_difference, 160)
    for name, own in [("equal", alarms[::2]), ("unequal", alarms[1::2])]:
        yield report(
            f"random labels, {name} noise",
            100 * own.mean(),
            5,
            at_most=True,
            unit="%",
            aim=2,
        )
    ours, theirs = 100 * each(difference, 24).mean(axis=0)
    yield report("a difference is found", ours, theirs + 1, unit="%", aim=2 * theirs)
    ours, *peers = each(single_trials, 8).mean(axis=0)
    for name, error in zip(("dSPM", "LCMV"), peers, strict=True):
        yield report(
            f"single trials' error over {name}'s",
            ours / error,
            1,
            at_most=True,
            aim=0.7,
            detail=f"{ours:.2f}",
        )
    for harm in (*damage.LACKS, damage.muscle):
        yield report(
            f"{harm.__name__}: a region, of 14",
            each(damaged, 14, harm).sum(),
            1,
            at_most=True,
        )
    means, peaks = 100 * np.mean(each(paired_tests, 20) < 0.05, axis=0)
    yield report(
        "9 against 36 trials: p < 0.05",
        means,
        10,
        at_most=True,
        unit="%",
        aim=5,
        detail=f"the peak: {peaks:.0f}%",
    )
