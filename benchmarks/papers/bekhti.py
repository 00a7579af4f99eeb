"""Bekhti et al. 2016: Figure 1, the variance that one or two Gabor scales explain."""

from itertools import product

import mne
import numpy as np
import pandas as pd

import mne_sparse_inverse as msi
from mne_sparse_inverse import simulation
from mne_sparse_inverse.simulation import wave

from ..shared.tables import publish
from .common import each, record, seeds_of, summary, template

TIMES = np.arange(-50, 250) / 1000
SCALES = {"64 / 4": (64, 4), "16 / 2": (16, 2), "both": ([64, 16], [4, 2])}
COURSES = {  # primary and secondary somatosensory cortex
    (0.045, 0.0, 0.09): wave(TIMES, 0.04, 0.002) - 0.6 * wave(TIMES, 0.07, 0.012),
    (0.052, 0.012, 0.062): 0.7 * wave(TIMES, 0.1, 0.015)
    - 0.5 * wave(TIMES, 0.15, 0.02),
}

RATIOS, ALPHAS = (0.3, 0.05), (12, 18, 27, 40, 60, "auto")


def explained(run, seed):
    """Return the percentage for each l1_ratio, dictionary and alpha; the last is guided."""
    head = template(spacing="oct5" if run.quick else "oct6", sfreq=1000)
    magnetometers = mne.pick_info(head.info, mne.pick_types(head.info, meg="mag"))
    sources = [simulation.point(head.forward, p, 4e-8 * c) for p, c in COURSES.items()]
    sim, inputs = record(
        head, TIMES, sources, magnetometers, snr=-6, noise="white", seed=seed
    )
    shares, alphas = [], ALPHAS[-2:] if run.quick else ALPHAS
    for l1_ratio, (wsize, tstep), alpha in product(RATIOS, SCALES.values(), alphas):
        fit = msi.tf_mxne(
            *inputs, alpha=alpha, wsize=wsize, tstep=tstep, l1_ratio=l1_ratio,
            loose=0, debias=False, output="fit",
        )  # fmt: skip
        shares.append(
            msi.metrics.explained_variance(sim.clean, fit.predicted, sim.noise_cov)
        )
    return 100 * np.reshape(shares, (len(RATIOS), len(SCALES), -1))


def reproduce(run):
    table = each(run, explained, seeds_of(run)).transpose(1, 2, 0, 3)
    alphas, gains = [f"alpha {alpha}" for alpha in ALPHAS[-table.shape[3] :]], {}
    for ratio, figures in zip(RATIOS, table, strict=True):
        best = np.argmax(figures[:2].mean(axis=1), axis=0)
        rows = dict(zip(SCALES, figures, strict=True))
        rows["gain"] = figures[2] - np.where(best, figures[1], figures[0])
        own = summary(f"Explained (%), l1_ratio {ratio}", alphas, rows)
        gains[f"``l1_ratio={ratio}``"] = own.loc["gain"]
    publish(run, "bekhti", pd.DataFrame(gains).T)
