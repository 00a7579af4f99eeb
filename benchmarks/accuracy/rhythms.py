"""power_contrast beside DICS with a common filter.

DICS is told how many sources there are, and gives its strongest peaks, 3 cm apart. Our
method was tuned on the draws from 100 up.
"""

from functools import cache
from itertools import product

import mne
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import mne_sparse_inverse as msi

from ..shared import people
from ..shared.running import in_parallel
from ..shared.tables import publish
from ..shared.trials import shallow_places
from ..shared.verdicts import report, within
from ..shared.wrong_heads import as_own_head, true_forward

BAND = (8, 30)
KINDS = {"one": 1, "two": 2, "two, coherent": 2}
STRENGTHS = {"weak": 0.003, "strong": 0.03}  # of the background's power in the band


def ours(data, forward, reference):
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


def places(kind, strength, seed):
    """Return a trial's OSPAs, and whether each radius holds a centre."""
    data, reference, centres = planted(kind, strength, seed)
    forward = people.head_for(data).forward
    with as_own_head():
        regions, held = ours(data, forward, reference), []
    found = {"ours": regions, "DICS": dics(data, forward, reference, len(centres))}
    scores = {name: 1e3 * msi.metrics.ospa(centres, x) for name, x in found.items()}
    for region in regions:
        error, radius = cdist([region.center], centres).min(), region.confidence_radius
        held.append(error <= radius)
    return {"kind": kind, "strength": strength, "count": len(regions)} | scores, held


def random_halves(seed):
    data, reference = halves(people.MOTOR[seed % 8], np.random.default_rng(seed))
    return bool(ours(data, people.head_for(data).forward, reference))


def next_minute(person, start):
    raw = people.ongoing(person)
    early, late = (raw.copy().crop(start + t, start + t + 58) for t in (0, 58))
    return bool(ours(early, people.head_for(raw).forward, late))


def run(options):
    print((real := hands(people.MOTOR)).to_string())
    yield report(
        "people with a hand", real["a hand"].ours, 6, aim=real["a hand"].DICS + 1
    )
    yield report("people with both", real["both"].ours, real["both"].DICS + 1)
    seeds = range(options.first_seed, options.first_seed + 128)
    trials = [
        (*kind, seed) for seed in seeds[:16] for kind in product(KINDS, STRENGTHS)
    ]
    rows, marks = zip(*in_parallel(places, trials, options.jobs), strict=True)
    table = pd.DataFrame(rows).groupby(["kind", "strength"]).mean()
    held = 100 * np.mean([mark for own in marks for mark in own])
    print(table.round(1).to_string())
    shown = table[["ours", "DICS"]].set_axis([": ".join(key) for key in table.index]).T
    for column, title in [("a hand", "Real: a hand area"), ("both", "Real: both")]:
        shown[title] = real[column].astype(str)
    publish(options, "rhythms", shown.rename({"ours": "``power_contrast``"}))
    ratio = (table.ours / table.DICS).max()
    yield report("OSPA over DICS's, most", ratio, 1, at_most=True, aim=0.7)
    yield from within("radius holds", held, 85, 95)
    minutes = product(people.MOTOR, (0, 125, 250))
    for name, function, cases in [
        ("random halves", random_halves, zip(seeds)),
        ("a minute against the next", next_minute, minutes),
    ]:
        share = 100 * np.mean(in_parallel(function, cases, options.jobs))
        yield report(f"{name}: a region", share, 8, at_most=True, unit="%")
