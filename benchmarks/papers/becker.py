"""Becker et al. 2014: Table 1, three correlated patches from far apart to close."""

import mne
import numpy as np
from common import header, options, record, row

import mne_sparse_inverse as msi
from mne_sparse_inverse import metrics, simulation

TIMES, PEAK = np.arange(-70, 130) / 256, 0.125
SUPERIOR_FRONTAL, INFERIOR_FRONTAL = (-0.015, 0.06, 0.092), (-0.048, 0.055, 0.048)
SUPERIOR_OCCIPITAL, INFERIOR_PARIETAL = (-0.02, -0.06, 0.072), (-0.046, -0.03, 0.08)
MID_TEMPORAL, OCCIPITOTEMPORAL = (-0.062, -0.01, 0.034), (-0.046, -0.043, 0.036)
SCENARIOS = {
    "far": (SUPERIOR_FRONTAL, INFERIOR_FRONTAL, SUPERIOR_OCCIPITAL),
    "mixed": (SUPERIOR_OCCIPITAL, INFERIOR_PARIETAL, INFERIOR_FRONTAL),
    "close": (INFERIOR_PARIETAL, MID_TEMPORAL, OCCIPITOTEMPORAL),
}
AT_PEAK = {"norm": "l1", "tmin": PEAK, "tmax": PEAK, "time_rank": None}
VARIANTS = {
    "VB-SCCD": {"sparsity": 0, **AT_PEAK},
    "SVB-SCCD": AT_PEAK,
    "L1,2-VB-SCCD": {"sparsity": 0},
    "L1,2-SVB-SCCD": {},
}


def spreading_spike(forward, places, rng):
    """Delay the spike by 0.2 ms per mm, and vary it a little within each patch."""
    sources = []
    for place in places:
        members = simulation.patch(forward, place, 6.4e-4, TIMES).indices
        delay = 0.2 * np.linalg.norm(np.subtract(place, places[0]))
        peaks = PEAK + delay + rng.normal(0, 0.001, (len(members), 1))
        sizes = rng.normal(1e-9, 1e-10, (len(members), 1))
        sources.append(
            simulation.Source(members, sizes * simulation.spike(TIMES, peaks, 0.016))
        )
    return sources


def scores(head, info, places, seed):
    rng = np.random.default_rng(seed)
    sources = spreading_spike(head.forward, places, rng)
    sim, inputs = record(head, TIMES, sources, info, snr=0, noise="brain", seed=rng)
    for variant in VARIANTS.values():
        fit = msi.svb_sccd(*inputs, tol=2e-3, output="fit", **variant)
        stc = fit.apply(sim.evoked) if "tmin" in variant else fit.to_stc()
        correlation = metrics.time_course_correlation(sim.stc, stc, head.forward)
        error = metrics.localization_error(sim.stc, fit.to_stc(), head.forward)
        yield 1e3 * error, 100 * correlation


if __name__ == "__main__":
    run = options(__doc__, trials=3)
    head = msi.datasets.template_head(
        None, "biosemi128", "oct4" if run.quick else "ico5", sfreq=256
    )
    info = mne.pick_info(head.info, np.linspace(0, 127, 91).round().astype(int))
    table = np.mean(
        [
            [list(scores(head, info, p, seed)) for p in SCENARIOS.values()]
            for seed in run.seeds
        ],
        axis=0,
    )
    for title, figures in zip(("DLE (mm)", "Correlation (%)"), table.T, strict=True):
        header(title, SCENARIOS)
        for name, values in zip(VARIANTS, figures, strict=True):
            row(name, values, 1)
