"""fit_group on real people, and beside the usual route: python benchmarks/groups.py.

It needs ``MSI_DATA``, and exits non-zero if a floor is missed. The ten people with ongoing
EEG stand for more by giving other trials. The usual route is dSPM's magnitude, less that of
a later window, in MNE's one-sample cluster test; it is told the source's latency.
"""

import argparse
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import cache

import mne
import numpy as np
import people
from measure import report
from scipy.spatial.distance import cdist
from trials import shallow_places
from wrong_heads import true_forward

import mne_sparse_inverse as msi
from mne_sparse_inverse._common.memo import sharing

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


def real():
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


def false_alarms(seeds):
    alarms = {}
    for seed in seeds:
        rng = np.random.default_rng([1, seed])
        everyone = noise(8, rng)
        if seed % 2:
            plant(everyone[seed % 8], shallow_places(rng, 1)[0], 20, rng)
        for kind, data in [
            ("Epochs", everyone),
            ("Evoked", [one.average() for one in everyone]),
        ]:
            found = bool(msi.fit_group("mxne", jobs_of(data), seed=seed).regions())
            alarms.setdefault(kind, []).append(found)
    for kind, own in alarms.items():
        detail = (
            f"of {len(own)}; {sum(own[seeds[0] % 2 == 0 :: 2])} with one strong person"
        )
        yield report(
            f"no event, {kind}",
            100 * np.mean(own),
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


def weak(seeds):
    rows, singles = {"ours": [], "dSPM": []}, []
    for seed in seeds:
        rng = np.random.default_rng([2, seed])
        everyone, where = noise(16, rng), shallow_places(rng, 1)[0]
        model = head(tuple(everyone[0].ch_names))
        centre = people.to_mni(
            model, np.mean([plant(one, where, WEAK, rng) for one in everyone], axis=0)
        )
        start = time.perf_counter()
        regions = msi.fit_group("mxne", jobs_of(everyone)).regions()
        error = cdist(
            1e3 * np.reshape([r.center for r in regions[:1]], (-1, 3)), centre
        ).min(initial=np.inf)
        held = bool(regions) and error <= 1e3 * regions[0].confidence_radius
        rows["ours"].append((error, time.perf_counter() - start, held))
        start = time.perf_counter()
        peaks = people.to_mni(model, cluster_test(everyone, model.forward))
        rows["dSPM"].append(
            (cdist(peaks, centre).min(initial=np.inf), time.perf_counter() - start, 0)
        )
        with sharing():
            fits = [
                msi.mxne(one, model.forward, output="fit")
                for one in everyone[seed % 4 :: 4]
            ]
        singles += [bool(fit.regions()) for fit in fits]
    for name, own in rows.items():
        errors, seconds, held = np.transpose(own)
        print(
            f"{name}: significant in {np.isfinite(errors).sum()} of {len(errors)}, a median "
            f"{np.median(errors[np.isfinite(errors)]):.1f} mm off, within 10 mm in "
            f"{np.sum(errors < 10)}, within its radius in {held.sum():.0f}; "
            f"{np.median(seconds):.0f} s"
        )
    yield report(
        "single fits that find it", 100 * np.mean(singles), 25, at_most=True, unit="%"
    )
    yield report(
        "found within 10 mm",
        100 * np.mean(np.array(rows["ours"])[:, 0] < 10),
        90,
        unit="%",
    )


def growth():
    """Show the time and the peak of memory for 20 and 200 people, from files of averages."""
    rng, costs = np.random.default_rng(3), []
    with tempfile.TemporaryDirectory() as folder:
        where, paths = (
            shallow_places(rng, 1)[0],
            [f"{folder}/{k}-ave.fif" for k in range(20)],
        )
        for epochs, path in zip(noise(20, rng), paths, strict=True):
            plant(epochs, where, 5 * WEAK, rng)
            epochs.average().save(path)
        forward = head(tuple(epochs.ch_names)).forward
        for repeats in (1, 10):
            tracemalloc.start()
            start = time.perf_counter()
            jobs = [(path, forward) for path in paths * repeats]
            msi.fit_group("mxne", jobs, n_regions=1, out_dir=f"{folder}/{repeats}")
            costs.append(
                (time.perf_counter() - start, tracemalloc.get_traced_memory()[1] / 1e6)
            )
            tracemalloc.stop()
    for what, unit, most, (small, large) in zip(
        ("time", "memory"), ("s", "MB"), (12, 2), np.transpose(costs), strict=True
    ):
        detail = f"{small:.0f} to {large:.0f} {unit}"
        yield report(
            f"200 people over 20: {what}",
            large / small,
            most,
            at_most=True,
            detail=detail,
        )


if __name__ == "__main__":
    parts = ["real", "null", "weak", "growth"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 12))
    options = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    seeds = range(*options.seeds)
    runs = dict(
        zip(parts, [real(), false_alarms(seeds), weak(seeds), growth()], strict=True)
    )
    verdicts = [met for part in options.parts for met in runs[part]]
    sys.exit(not all(verdicts))
