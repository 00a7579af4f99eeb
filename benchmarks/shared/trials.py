"""Random sources, and trials whose head model is right but for its finer mesh."""

from functools import cache
from itertools import product

import numpy as np

from mne_sparse_inverse import datasets, simulation

SENSORS = {"MEG": ("neuromag", None), "EEG": (None, "biosemi64")}
AREAS = {  # of each source, in cm²
    "two points": (0, 0),
    "small patch": (1.5,),
    "large patch": (10,),
    "three patches": (6, 6, 6),
}
SIZES = {f"{area} cm²": (area,) for area in (0, 1.5, 5, 10, 20, 30, 40)}
PAIRS = {  # the weaker side's moment over the other's, and the m out of symmetry
    "pair": (1, 0),
    "unequal pair": (0.5, 0),
    "shifted pair": (1, 0.01),
}
SNRS = (-6, 6)
CELLS = list(product(SENSORS, AREAS, SNRS))
TIMES = np.arange(-90, 151) / 600


@cache
def head(sensors, spacing="oct6"):
    return datasets.template_head(*SENSORS[sensors], spacing, verbose="error")


def shallow_places(rng, n_places):
    """Draw points of the cortex, 4 cm apart and within 3.5 cm of an electrode."""
    positions = head("EEG", "ico5").forward["source_rr"]
    electrodes = np.array([channel["loc"][:3] for channel in head("EEG").info["chs"]])
    places = []
    while len(places) < n_places:
        place = positions[rng.integers(len(positions))]
        shallow = np.linalg.norm(electrodes - place, axis=1).min() < 0.035
        if shallow and all(np.linalg.norm(other - place) > 0.04 for other in places):
            places.append(place)
    return places


def draw_pair(forward, ratio, shift, times, rng):
    """Return patches of 4 cm² at mirrored places over 3 cm from the midline, in step."""
    while abs((place := shallow_places(rng, 1)[0])[0]) < 0.03:
        pass
    way = rng.standard_normal(3)
    other = place * [-1, 1, 1] + shift * way / np.linalg.norm(way)
    course = 50e-9 * simulation.spike(times, 0.06, rng.uniform(0.008, 0.014))
    return [
        simulation.patch(forward, where, 4e-4, size * course, ragged=True, seed=rng)
        for where, size in [(place, 1), (other, ratio)]
    ]


def draw_sources(forward, family, times, rng):
    """Return ragged patches, or points, whose time courses overlap."""
    if family in PAIRS:
        return draw_pair(forward, *PAIRS[family], times, rng)
    sources, areas = [], (AREAS | SIZES)[family]
    for order, (where, area) in enumerate(
        zip(shallow_places(rng, len(areas)), areas, strict=True)
    ):
        peak = 0.05 + 0.025 * order + rng.uniform(0, 0.01)
        course = 50e-9 * simulation.spike(times, peak, rng.uniform(0.008, 0.014))
        sources.append(
            simulation.patch(forward, where, area / 1e4, course, ragged=True, seed=rng)
            if area
            else simulation.point(forward, where, course)
        )
    return sources


def trial(sensors, family, snr, seed):
    """Return a simulation on ico-5, to be inverted on oct-6."""
    rng = np.random.default_rng([seed, CELLS.index((sensors, family, snr))])
    fine = head(sensors, "ico5")
    sources = draw_sources(fine.forward, family, TIMES, rng)
    return simulation.simulate(
        fine.forward, fine.info, fine.noise_cov, TIMES, sources, snr=snr, seed=rng
    )
