"""fit_group on real people, and beside the usual route.

The eight people with ongoing EEG stand for more by giving other trials. The usual route is
dSPM's magnitude, less that of a later window, in MNE's one-sample cluster test; it is told
the source's latency.
"""

import time
from functools import cache

import mne
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import mne_sparse_inverse as msi
from mne_sparse_inverse._adapter.forward import source_normals

from ..shared import people
from ..shared.running import in_parallel
from ..shared.tables import publish
from ..shared.trials import shallow_places
from ..shared.verdicts import report
from ..shared.wrong_heads import true_forward

WEAK = 0.17  # the norm of a source's peak, over the median norm of the average's noise


@cache
def head(names):
    return msi.datasets.template_head(
        info=mne.create_info([*names], 100, "eeg"), spacing="ico4"
    )


def jobs_of(everyone, *more):
    return [
        (one, head(tuple(one.ch_names)).forward, *rest)
        for one, *rest in zip(everyone, *more, strict=True)
    ]


def places_of(group):
    return 1e3 * np.reshape([region.center for region in group.regions()], (-1, 3))


def real(_):
    for cue, side in [("T1", 1), ("T2", -1)]:
        jobs = jobs_of([people.cues(person)[cue] for person in people.MOTOR])
        group = msi.fit_group("mxne", jobs, tmin=0, tmax=0.225)
        x, y, z = places_of(group).T
        count = np.sum((side * x > 0) & (y < -55) & (z < 35))
        yield report(
            f"cue {cue}: opposite occipital regions",
            count,
            1,
            detail=str(group.regions()),
        )
    for study in ("adults", "children"):
        group = msi.fit_group("mxne", jobs_of(people.auditory(f"{study}-tones")))
        error = (
            cdist(places_of(group)[:2], people.AUDITORY).min(axis=0, initial=99).max()
        )
        yield report(
            f"{study}' tones",
            error,
            20,
            at_most=True,
            unit=" mm",
            detail=str(group.regions()),
        )
    jobs = jobs_of(*zip(*map(people.fists, people.MOTOR), strict=True))
    group = msi.fit_group("power_contrast", jobs, band=(8, 30))
    falls = places_of(group)[[region.power_change < 0 for region in group.regions()]]
    error = cdist(falls, people.HANDS).min(axis=0, initial=99).max()
    yield report(
        "fists", error, 20, at_most=True, unit=" mm", detail=str(group.regions())
    )


def mean_amplitudes(method, spacing):
    """Return the first region's amplitudes in nAm, for left and right cues in eight people."""
    everyone = [people.cues(person).crop(None, 0.4) for person in people.MOTOR]
    forward = msi.datasets.template_head(info=everyone[0].info, spacing=spacing).forward
    group = msi.fit_group(
        method, [(one, forward) for one in everyone], condition=["T1", "T2"]
    )
    table = group.to_data_frame(long=True, window=(0.15, 0.25)).query("region == 1")
    assert len(table) == 2 * len(everyone)
    return 1e9 * table.mean_amplitude.to_numpy()


def planted_amplitudes(seed):
    """Return how well the table follows eight people's sizes, which differ fourfold."""
    rng = np.random.default_rng([3, seed])
    truth, where = true_forward("template", "real EEG", 4), shallow_places(rng, 1)[0]
    everyone, moments = noise(8, rng), rng.permutation(np.geomspace(1e-7, 4e-7, 8))
    for epochs, moment in zip(everyone, moments, strict=True):
        course = moment * msi.simulation.wave(epochs.times, 0.15, 0.025)
        patch = msi.simulation.patch(
            truth, where + rng.normal(0, 0.002, 3), 4e-4, course
        )
        inputs = truth, epochs.info, mne.make_ad_hoc_cov(epochs.info), epochs.times
        signal = msi.simulation.simulate(*inputs, [patch]).clean.data
        epochs.apply_function(
            lambda x, s=signal: x + s - s.mean(axis=0), channel_wise=False
        )
        moments[moments == moment] *= np.linalg.norm(
            source_normals(truth)[patch.indices].mean(axis=0)
        )
    group = msi.fit_group("fit_dipoles", jobs_of(everyone), n_regions=1)
    table = group.to_data_frame(long=True, window=(0.14, 0.16))
    sizes = abs(table.mean_amplitude)
    return np.corrcoef(sizes, moments)[0, 1], np.median(sizes / moments)


def amplitudes(options):
    settings = [
        ("mxne", "oct6"),
        ("mxne", "oct5"),
        ("patch_sbl", "oct6"),
        ("sbl", "oct5"),
    ]
    values = np.array(in_parallel(mean_amplitudes, settings, options.jobs))
    yield report(
        "across meshes and methods: correlation",
        np.corrcoef(values).min(),
        0.9,
        aim=0.98,
        detail=f"at most {abs(values).max():.0f} nAm",
    )
    seeds = [(options.first_seed + seed,) for seed in range(8)]
    correlations, ratios = np.transpose(
        in_parallel(planted_amplitudes, seeds, options.jobs)
    )
    detail = f"{np.median(ratios):.2f} times the true moment"
    yield report(
        "with planted sizes: median correlation",
        np.median(correlations),
        0.8,
        detail=detail,
    )


def noise(n_people, rng, n_trials=30):
    return [
        people.no_event(people.MOTOR[k % 8], rng, n_trials) for k in range(n_people)
    ]


def plant(epochs, where, size, rng):
    """Add a patch of 4 cm², 8 mm from a place, with a latency and a sign of its own."""
    truth, way = true_forward("template", "real EEG", 4), rng.standard_normal(3)
    course = msi.simulation.wave(
        epochs.times, rng.normal(0.15, 0.01), 0.025
    ) * rng.choice([-1, 1])
    patch = msi.simulation.patch(
        truth, where + 0.008 * way / np.linalg.norm(way), 4e-4, course
    )
    inputs = truth, epochs.info, mne.make_ad_hoc_cov(epochs.info), epochs.times
    signal = msi.simulation.simulate(*inputs, [patch]).clean.data
    signal -= signal.mean(axis=0)
    level = np.median(np.linalg.norm(epochs.average().data, axis=0))
    signal *= size * level / np.linalg.norm(signal, axis=0).max()
    epochs.apply_function(lambda data: data + signal, channel_wise=False)
    return truth["source_rr"][patch.indices].mean(axis=0)


def no_event(seed):
    """Tell whether eight people give a region; for an odd seed, one has a strong source."""
    rng = np.random.default_rng([1, seed])
    everyone = noise(8, rng)
    if seed % 2:
        plant(everyone[seed % 8], shallow_places(rng, 1)[0], 20, rng)
    forms = everyone, [one.average() for one in everyone]
    return [bool(msi.fit_group("mxne", jobs_of(x), seed=seed).regions()) for x in forms]


def false_alarms(options):
    seeds = options.first_seed + np.arange(24)
    alarms = np.array(in_parallel(no_event, np.c_[seeds].tolist(), options.jobs))
    for kind, own in zip(("Epochs", "Evoked"), alarms.T, strict=True):
        detail = f"of {len(own)}; {own[seeds % 2 == 1].sum()} with one strong person"
        yield report(
            f"no event, {kind}",
            100 * own.mean(),
            8,
            at_most=True,
            unit="%",
            detail=detail,
        )


def cluster_test(everyone, forward):
    """Return the peak of the best significant cluster, if any."""
    maps = []
    for epochs in everyone:
        cov = mne.compute_covariance(epochs, tmax=0, method="shrunk")
        inverse = mne.minimum_norm.make_inverse_operator(epochs.info, forward, cov)
        stc = mne.minimum_norm.apply_inverse(epochs.average(), inverse)
        maps.append(
            np.subtract(
                *(stc.copy().crop(t, t + 0.08).data.mean(axis=1) for t in (0.11, 0.3))
            )
        )
    adjacency = mne.spatial_src_adjacency(forward["src"])
    values, clusters, chances, _ = mne.stats.permutation_cluster_1samp_test(
        np.array(maps), n_permutations=500, tail=1, adjacency=adjacency, seed=0
    )
    if not (len(chances) and chances.min() < 0.05):
        return []
    (members,) = clusters[np.argmin(chances)]
    return [forward["source_rr"][members[np.argmax(values[members])]]]


def weak_source(seed):
    """Return both routes' errors and seconds, if our radius holds, and single fits' luck."""
    rng = np.random.default_rng([2, seed])
    everyone, where = noise(16, rng), shallow_places(rng, 1)[0]
    model = head(tuple(everyone[0].ch_names))
    places = [plant(one, where, WEAK, rng) for one in everyone]
    centre = people.to_mni(model, np.mean(places, axis=0))
    start = time.perf_counter()
    group = msi.fit_group("mxne", jobs_of(everyone))
    middle = time.perf_counter()
    peaks = people.to_mni(model, cluster_test(everyone, model.forward))
    seconds = np.diff([start, middle, time.perf_counter()])
    errors = [
        cdist(x, centre).min(initial=np.inf) for x in (places_of(group)[:1], peaks)
    ]
    held = any(errors[0] <= 1e3 * one.confidence_radius for one in group.regions()[:1])
    fits = [
        msi.mxne(one, model.forward, output="fit") for one in everyone[seed % 4 :: 4]
    ]
    return errors, seconds, held, [bool(fit.regions()) for fit in fits]


def weak(options):
    seeds = [(options.first_seed + k,) for k in range(12)]
    rows = in_parallel(weak_source, seeds, options.jobs)
    errors, seconds, held, singles = map(np.array, zip(*rows, strict=True))
    shown = {
        "Significant": np.isfinite(errors).sum(axis=0),
        "Within 10 mm": np.sum(errors < 10, axis=0),
        "Median error, mm": [np.median(own[np.isfinite(own)]) for own in errors.T],
    }
    publish(
        options, "groups", pd.DataFrame(shown, ["``fit_group``", "dSPM and clusters"])
    )
    print(f"Our radius holds the centre in {held.sum()}")
    print(f"Seconds, ours and the peer's: {np.median(seconds, axis=0).round(1)}")
    share = 100 * singles.mean()
    yield report("single fits that find it", share, 40, at_most=True, unit="%", aim=25)
    yield report(
        "found within 10 mm", 100 * np.mean(errors[:, 0] < 10), 65, unit="%", aim=90
    )
