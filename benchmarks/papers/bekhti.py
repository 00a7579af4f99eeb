"""Bekhti et al. 2016: Figure 1, the variance that one or two Gabor scales explain."""

import mne
import numpy as np
from common import header, options, record, row

import mne_sparse_inverse as msi
from mne_sparse_inverse import simulation
from mne_sparse_inverse.simulation import wave

TIMES = np.arange(-50, 250) / 1000
SCALES = {"64 / 4": (64, 4), "16 / 2": (16, 2), "both": ([64, 16], [4, 2])}
COURSES = {  # primary and secondary somatosensory cortex
    (0.045, 0.0, 0.09): wave(TIMES, 0.04, 0.002) - 0.6 * wave(TIMES, 0.07, 0.012),
    (0.052, 0.012, 0.062): 0.7 * wave(TIMES, 0.1, 0.015)
    - 0.5 * wave(TIMES, 0.15, 0.02),
}

if __name__ == "__main__":
    run = options(__doc__, trials=3)
    head = msi.datasets.template_head(
        spacing="oct5" if run.quick else "oct6", sfreq=1000
    )
    magnetometers = mne.pick_info(head.info, mne.pick_types(head.info, meg="mag"))
    sources = [simulation.point(head.forward, p, 4e-8 * c) for p, c in COURSES.items()]
    trials = [
        record(head, TIMES, sources, magnetometers, snr=-6, noise="white", seed=seed)
        for seed in run.seeds
    ]

    def explained(sim, inputs, alpha, l1_ratio, wsize, tstep):
        fit = msi.tf_mxne(
            *inputs, alpha=alpha, wsize=wsize, tstep=tstep, l1_ratio=l1_ratio,
            loose=0, debias=False, output="fit",
        )  # fmt: skip
        return 100 * msi.metrics.explained_variance(
            sim.clean, fit.predicted, sim.noise_cov
        )

    alphas = [30] if run.quick else [12, 18, 27, 40, 60]
    for ratio in (0.05, 0.3):
        header(f"Explained (%), l1_ratio {ratio}, alpha", alphas)
        for name, scale in SCALES.items():
            scores = [[explained(*t, a, ratio, *scale) for a in alphas] for t in trials]
            row(name, np.mean(scores, axis=0))
