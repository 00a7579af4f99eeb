"""Real responses with a known source.

Every call has the defaults, and the template unless the recording has its own head.
"""

from dataclasses import dataclass

import mne
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from mne_sparse_inverse._batch.registry import METHODS

from ..shared import backgrounds, people
from ..shared.people import AUDITORY, head_for, is_orbital, to_mni
from ..shared.running import in_parallel
from ..shared.tables import condensed, publish
from ..shared.verdicts import report

PEERS = ("eLORETA", "fit_dipole")
NEAR, MIDLINE = 25, 15  # mm


@dataclass
class Found:
    """Some regions' MNI coordinates and radii, in mm, and how many have a twin."""

    places: np.ndarray
    radii: np.ndarray
    n_twins: int = 0


def find(name, data, noise_cov=None, **options):
    head = head_for(data)
    if name in PEERS:
        places = peer(
            name, data, head.forward, noise_cov or head.noise_cov, head, **options
        )
        return Found(to_mni(head, places), np.zeros(len(places)))
    regions = METHODS[name](
        data, head.forward, noise_cov, output="fit", **options
    ).regions()
    return Found(
        to_mni(head, [region.center for region in regions]),
        1e3 * np.array([region.confidence_radius for region in regions]),
        sum(region.twin is not None for region in regions),
    )


def peer(name, evoked, forward, noise_cov, head=None, tmin=0.07, tmax=0.2):
    """Return a dipole, or eLORETA's two highest peaks, where the field is strongest."""
    part = evoked.copy().crop(tmin, tmax)
    peak = part.times[np.argmax(part.data.std(axis=0))]
    part.crop(peak, peak)
    if name == "fit_dipole":
        for channel, placed in zip(part.info["chs"], head.info["chs"], strict=True):
            channel["loc"] = placed["loc"]
        return mne.fit_dipole(part, noise_cov, head.bem, head.trans)[0].pos
    inverse = mne.minimum_norm.make_inverse_operator(
        part.info, forward, noise_cov, depth=None
    )
    heights = mne.minimum_norm.apply_inverse(part, inverse, 1 / 9, "eLORETA").data[:, 0]
    places = forward["source_rr"]
    first = places[np.argmax(heights)]
    far = np.linalg.norm(places - first, axis=1) > 0.04
    return np.array([first, places[far][np.argmax(heights[far])]])


def tones(name, study):
    both = first = misled = 0
    counts = []
    for evoked in people.auditory(f"{study}-tones"):
        found = find(name, evoked)
        counts.append(len(found.places))
        if len(found.places):
            distances = cdist(found.places, AUDITORY)
            both += distances.min(axis=0).max() < NEAR
            first += distances[0].min() < NEAR
            midline = abs(found.places[0, 0]) < MIDLINE
            misled += midline and distances[0].min() > found.radii[0]
    return {
        f"{study}: both": both,
        f"{study}: first": first,
        f"{study}: midline": misled,
        f"{study}: regions": np.mean(counts),
    }


def grand_average(name):
    places = find(name, mne.grand_average(people.auditory("adults-tones"))).places[:2]
    return {"grand average, mm": cdist(places, AUDITORY).min(axis=0, initial=99).max()}


def saccades(name):
    options = {"tmin": 0.2, "tmax": 0.45} if name in PEERS else {}
    found = [find(name, *people.saccade(person), **options) for person in people.MOTOR]
    return {"saccades: orbital": sum(is_orbital(one.places).any() for one in found)}


def pulse(name):
    if name == "fit_dipole":  # which needs a conductor; this head has only its gain
        return {}
    if name == "eLORETA":
        places = peer(name, *people.pulse(), tmin=-0.001, tmax=0.001)[:1]
        return {"pulse, mm": np.linalg.norm(1e3 * places[0] - people.PULSE)}
    regions = METHODS[name](*people.pulse(), output="fit").regions()
    errors = [np.linalg.norm(1e3 * region.center - people.PULSE) for region in regions]
    return {"pulse: regions": len(regions), "pulse, mm": max(errors, default=99)}


def spikes(name):
    forms = [people.spikes(), people.spikes().average()]
    firsts = [find(name, data, tmin=-0.1, tmax=0.05).places[:1] for data in forms]
    inside = [x < -20 and -45 < y < 25 and z < 0 for one in firsts for x, y, z in one]
    return {"spikes: left temporal": sum(inside)}


def narrowed(name):
    return {
        f"{study}, 0 to 140 ms: empty": sum(
            not len(find(name, evoked, tmin=0, tmax=0.14).places)
            for evoked in people.auditory(study)
        )
        for study in ("adults-novel", "children-tones")
    }


def plant(seed, orbital):
    """Return a patch at 3x in someone's uncleaned noise, a covariance, and its MNI place."""
    rng = np.random.default_rng([seed, orbital])
    epochs = people.no_event(people.EVERYONE[seed % len(people.EVERYONE)], rng)
    truth, head = backgrounds.true_forward("EEG"), head_for(epochs)
    mni = to_mni(head, truth["source_rr"])
    # Half of the others lie on the medial face, above the wall.
    medial = (abs(mni[:, 0]) < MIDLINE) & (mni[:, 2] > 35)
    lateral = (abs(mni[:, 0]) > 35) & (mni[:, 2] > -10)
    among = is_orbital(mni) if orbital else medial if seed // 10 % 2 else lateral
    noise_cov = mne.compute_covariance(epochs, tmax=0, method="oas")
    noise = backgrounds.Draw(epochs.average(), noise_cov, head.forward, epochs)
    field, centre = backgrounds.field_at(
        noise, truth, rng.choice(truth["source_rr"][among]), seed
    )
    given = backgrounds.with_spike(noise, field, 3)
    return (
        given.epochs if seed % 3 == 0 else given.evoked,
        noise_cov,
        to_mni(head, centre),
    )


def planted(name, seeds):
    kept, twins = [], []
    for seed in seeds:
        *inputs, centre = plant(seed, orbital=True)
        kept.append((cdist(find(name, *inputs).places, centre) < 30).any())
        twins.append(find(name, *plant(seed, orbital=False)[:2]).n_twins > 0)
    return {
        "orbital kept, %": 100 * np.mean(kept),
        "lone with a twin, %": 100 * np.mean(twins),
    }


# A measure, its floor, whether that is a most, and whether it binds all methods.
FLOORS = [
    ("adults: both", 15, False, False),
    ("children: both", 13, False, False),
    ("adults: regions", 3.2, True, False),
    ("children: regions", 5.5, True, False),
    ("adults: midline", 1, True, False),
    ("children: midline", 1, True, False),
    ("grand average, mm", 20, True, False),
    ("saccades: orbital", 1, True, False),
    ("orbital kept, %", 90, False, False),
    ("lone with a twin, %", 5, True, False),
    ("pulse: regions", 1, True, True),
    ("pulse, mm", 10, True, True),
    ("spikes: left temporal", 2, False, True),
    ("adults-novel, 0 to 140 ms: empty", 2, True, True),
    ("children-tones, 0 to 140 ms: empty", 5, True, True),
]
SHOWN = {
    "adults: both": "Tones, of 16 adults: both auditory cortices",
    "children: both": "Of 16 children",
    "grand average, mm": "The adults' grand average: the worse side, mm",
    "saccades: orbital": "Saccades, of 8 people: a false orbital region",
    "pulse, mm": "A current pulse: the error, mm",
}


def scores(name, seeds):
    row = tones(name, "adults") | tones(name, "children") | grand_average(name)
    row |= saccades(name) | pulse(name)
    if name not in PEERS:
        row |= spikes(name) | narrowed(name) | planted(name, seeds)
    return row


def run(options):
    names, seeds = (
        [*options.methods, *PEERS * (not options.no_peers)],
        range(options.first_seed, options.first_seed + 40),
    )
    rows = in_parallel(scores, [(name, seeds) for name in names], options.jobs)
    table = pd.DataFrame(rows, names).astype(float)
    print(table.T.round(1).to_string())
    shown = table[[*SHOWN]].rename(columns=SHOWN)
    publish(options, "real_people", condensed(shown, [0] * len(SHOWN)).T)
    for measure, floor, at_most, binds_all in FLOORS:
        bound = table.index.intersection(
            METHODS if binds_all else ["patch_sbl", "tf_mxne", "fit_dipoles"]
        )
        if len(bound):
            worst = table.loc[bound, measure].agg("max" if at_most else "min")
            yield report(measure, worst, floor, at_most=at_most)
