"""power_contrast beside DICS with a common filter: python benchmarks/rhythms.py.

It needs ``MSI_DATA``, and exits non-zero if a floor is missed. DICS is told how many
sources there are, and gives its strongest peaks, 3 cm apart. Our method was tuned on the
draws from 100 up.
"""

import argparse
import sys
import time
import tracemalloc
import warnings
from functools import cache
from itertools import product

import mne
import numpy as np
import pandas as pd
import people
from calibration import within
from measure import report
from scipy.spatial.distance import cdist
from trials import shallow_places
from wrong_heads import true_forward

import mne_sparse_inverse as msi
from mne_sparse_inverse._common.memo import sharing
from mne_sparse_inverse.regions.certainty import head_error

BAND = (8, 30)
KINDS = {"one": 1, "two": 2, "two, coherent": 2}
STRENGTHS = {"weak": 0.003, "strong": 0.03}  # of the background's power in the band


def ours(data, forward, reference, count=None):
    return msi.power_contrast(
        data, forward, reference, band=BAND, output="fit"
    ).regions()


def dics(data, forward, reference, count, sign=0):
    """Return the places of the largest changes in dB; of one sign, if that is given."""
    spectra = [
        mne.time_frequency.csd_fourier(epochs, *BAND).mean()
        for epochs in (data, reference)
    ]
    common = spectra[0].copy()
    common._data = np.average(
        [s._data for s in spectra], 0, [len(data), len(reference)]
    )
    filters = mne.beamformer.make_dics(
        data.info, forward, common, 0.05, pick_ori="max-power", real_filter=True
    )
    first, second = (
        mne.beamformer.apply_dics_csd(s, filters)[0].data[:, 0] for s in spectra
    )
    heights, places = (
        sign * np.log(first / second) if sign else abs(np.log(first / second)),
        [],
    )
    for _ in range(count):
        places.append(forward["source_rr"][np.argmax(heights)])
        heights[
            np.linalg.norm(forward["source_rr"] - places[-1], axis=1) < 0.03
        ] = -np.inf
    return places


def hands(names):
    rows = []
    for person in names:
        task, rest = people.fists(person)
        head = people.head_for(task)
        regions = ours(task, head.forward, rest)
        found = {
            "ours": [region.center for region in regions if region.power_change < 0],
            "DICS": dics(task, head.forward, rest, 2, -1),
        }
        for name, places in found.items():
            near = (
                cdist(people.to_mni(head, places), people.HANDS).min(axis=0, initial=99)
                < 25
            )
            rows.append(
                {
                    "method": name,
                    "a hand": near.any(),
                    "both": near.all(),
                    "regions": len(places),
                }
            )
    return pd.DataFrame(rows).groupby("method").sum()


@cache
def _rest(person):
    return people.fists(person)[1]


def halves(person, rng):
    trials = _rest(person)
    order = rng.permutation(len(trials))
    return trials[np.sort(order[::2])], trials[np.sort(order[1::2])]


def planted(kind, strength, seed):
    """Return rest with patches of 4 cm² in a random half of it, the rest, and their centres."""
    rng = np.random.default_rng(
        [seed, [*KINDS].index(kind), [*STRENGTHS].index(strength)]
    )
    data, reference = halves(people.MOTOR[seed % 8], rng)
    truth = true_forward("template", "real EEG", 4 + seed // 8 % 2)
    shape, sfreq = (len(data), len(data.times)), data.info["sfreq"]
    power = np.median(np.sum(data.copy().filter(*BAND).get_data().var(axis=2), axis=1))
    signal, centres, course = 0, [], None
    for where in shallow_places(rng, KINDS[kind]):
        patch = msi.simulation.patch(
            truth, where, 4e-4, np.ones(2), ragged=True, seed=rng
        )
        inputs = truth, data.info, mne.make_ad_hoc_cov(data.info), data.times[:2]
        field = msi.simulation.simulate(*inputs, [patch]).clean.data[:, 0]
        field = field - field.mean()
        if course is None or "coherent" not in kind:
            course = mne.filter.filter_data(rng.standard_normal(shape), sfreq, 9, 24)
        field *= np.sqrt(STRENGTHS[strength] * power / course.var()) / np.linalg.norm(
            field
        )
        signal = signal + field[:, None] * course[:, None]
        centres.append(truth["source_rr"][patch.indices].mean(axis=0))
    return (
        data.apply_function(lambda x: x + signal, channel_wise=False),
        reference,
        centres,
    )


def places(seeds, peer=True):
    """Return the OSPA of each trial, and whether each region's radius holds a centre."""
    rows, held = [], []
    offset = head_error(False, "fsaverage") ** 2 - head_error(False, None) ** 2
    for seed, kind, strength in product(seeds, KINDS, STRENGTHS):
        data, reference, centres = planted(kind, strength, seed)
        forward = people.head_for(data).forward
        found = {"ours": ours(data, forward, reference)}
        found |= {"DICS": dics(data, forward, reference, len(centres))} if peer else {}
        scores = {name: 1e3 * msi.metrics.ospa(centres, x) for name, x in found.items()}
        rows.append(
            {"kind": kind, "strength": strength, "count": len(found["ours"])} | scores
        )
        for region in found["ours"]:
            error, radius = (
                cdist([region.center], centres).min(),
                region.confidence_radius,
            )
            held.append([error**2 <= radius**2 - offset, error <= radius])
    return pd.DataFrame(rows).groupby(["kind", "strength"]).mean(), 100 * np.mean(
        held, axis=0
    )


def false_alarms(seeds):
    """Return the percentages that give a region: of random halves, and of halves in time."""
    alarms = []
    for seed in seeds:
        data, reference = halves(people.MOTOR[seed % 8], np.random.default_rng(seed))
        alarms.append(bool(ours(data, people.head_for(data).forward, reference)))
    drifts = []
    for person, start in product(people.EVERYONE[2:], (0, 125, 250)):
        raw = people.ongoing(person)
        early, late = (raw.copy().crop(start + t, start + t + 58) for t in (0, 58))
        drifts.append(bool(ours(early, people.head_for(raw).forward, late)))
    return 100 * np.mean(alarms), 100 * np.mean(drifts)


def cost(function, *inputs):
    """Return the median seconds of three calls, and the peak of memory in MB."""
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        function(*inputs, 2)
        seconds.append(time.perf_counter() - start)
    tracemalloc.start()
    function(*inputs, 2)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return np.median(seconds), peak


def speed():
    task, rest = people.fists(people.MOTOR[0])
    forward = people.head_for(task).forward
    (small, little), (peer, _) = (cost(f, task, forward, rest) for f in (ours, dics))
    tenfold = [
        mne.EpochsArray(np.tile(e.get_data(), (10, 1, 1)), e.info) for e in (task, rest)
    ]
    large, much = cost(ours, tenfold[0], forward, tenfold[1])
    print(
        f"Ten times the trials: {small:.2f} to {large:.2f} s, {little:.0f} to {much:.0f} MB"
    )
    detail = f"{small:.2f} s against {peer:.2f} s"
    return report("time over DICS's", small / peer, 3, at_most=True, detail=detail)


def accuracy(seeds):
    real = hands(people.MOTOR)
    print(real.to_string())
    for what in ("a hand", "both"):
        yield report(f"people with {what}", real[what].ours, real[what].DICS + 1)
    table, held = places(seeds)
    print(table.round(1).to_string())
    print(f"With the template's offset the radius holds {held[1]:.0f}%")
    yield report(
        "OSPA over DICS's, most", (table.ours / table.DICS).max(), 1, at_most=True
    )
    yield from within("radius holds", held[0], 85, 95)
    random, in_time = false_alarms(range(seeds[0], seeds[0] + 8 * len(seeds)))
    yield report("random halves give a region", random, 8, at_most=True, unit="%")
    print(f"One minute of a Raw against the next gives a region in {in_time:.0f}%")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 16))
    parser.add_argument("--only", choices=("speed", "accuracy"))
    options = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    met = [speed()] if options.only != "accuracy" else []
    with sharing():
        met += accuracy(range(*options.seeds)) if options.only != "speed" else []
    sys.exit(not all(met))
