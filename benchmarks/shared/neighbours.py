"""Close and many sources, on the sample subject's sensors, through a wrong head model.

Each source is a patch with a radius of 3 to 8 mm, in the better seen 60% of the cortex. Its
bump comes 20 to 47 ms after the last one's. All of it needs ``MSI_DATA``.
"""

from functools import cache

import mne
import numpy as np
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from mne_sparse_inverse import simulation

from .workloads import DATA, cached_forward, sample_layers

SENSORS = ("EEG", "MEG")
SCENES = {  # how many sources, and how far apart: a pair exactly, more at least
    "20 mm": (2, 0.02),
    "30 mm": (2, 0.03),
    "45 mm": (2, 0.045),
    "four": (4, 0.03),
    "six": (6, 0.03),
}
TIMES = np.arange(-30, 120) / 300
NAVE = 50


@cache
def sensors_of(kind):
    """Return the sample's 59 EEG or 305 MEG channels at 300 Hz, and their covariance."""
    with mne.use_log_level("error"):
        evoked = mne.read_evokeds(DATA / "sample-ave.fif.gz", 0)
        evoked.pick(kind.lower(), exclude=["MEG 2443", "EEG 053"]).resample(300)
        noise_cov = mne.read_cov(DATA / "sample-cov.fif")
        return evoked.info, mne.pick_channels_cov(noise_cov, evoked.ch_names)


def _cortex(spacing):
    return mne.setup_source_space(
        "sample", spacing, "white", DATA / "subjects", "patch"
    )


@cache
def model(kind):
    """Return the forward to invert with."""

    def make():
        bem = mne.make_bem_solution(sample_layers())
        inputs = sensors_of(kind)[0], DATA / "sample-trans.fif", _cortex("oct6"), bem
        return mne.make_forward_solution(*inputs, mindist=3)

    with mne.use_log_level("error"):
        return cached_forward(f"neighbours-{kind}", make)


@cache
def true_head(kind, head):
    """Return a wrong head's forward, its fields, the whitener and the well seen sources."""
    info, noise_cov = sensors_of(kind)

    def make():
        inputs = info, DATA / "sample-trans.fif", _cortex("ico5"), sample_layers()
        return simulation.wrong_forward(*inputs, seed=head)

    with mne.use_log_level("error"):
        forward = cached_forward(f"neighbours-{kind}-{head}", make)
        fields = mne.convert_forward_solution(forward, force_fixed=True)["sol"]["data"]
        whitener, _, colourer = mne.cov.compute_whitener(
            noise_cov, info, pca=True, return_colorer=True
        )
    sizes = np.linalg.norm(whitener @ fields, axis=0)
    seen = np.flatnonzero(sizes > np.quantile(sizes, 0.4))
    return forward, fields, whitener, colourer, seen


def _seeds(positions, count, apart, rng):
    chosen = [rng.integers(len(positions))]
    while len(chosen) < count:
        gaps = cdist(positions, positions[chosen]).min(axis=1)
        allowed = abs(gaps - apart) < 0.002 if count == 2 else gaps >= apart
        chosen.append(rng.choice(np.flatnonzero(allowed)))
    return chosen


def trial(kind, scene, seed):
    """Return a method's three inputs, and the sources' centres.

    A peak is 12 or 24 deviations of the noise along its own field, times 0.6 to 1.4. Twelve
    seeds in a row share a head.
    """
    rng = np.random.default_rng([seed, SENSORS.index(kind), [*SCENES].index(scene)])
    forward, fields, whitener, colourer, seen = true_head(kind, seed // 12)
    positions, (info, noise_cov) = forward["source_rr"], sensors_of(kind)
    memory = np.exp(-1 / (0.008 * info["sfreq"]))
    draws = rng.standard_normal((len(whitener), 50 + len(TIMES)))
    data = colourer @ lfilter([np.sqrt(1 - memory**2)], [1, -memory], draws)[:, 50:]
    centres, latency = [], 0.05
    for index in _seeds(positions[seen], *SCENES[scene], rng):
        near = cdist(positions[seen[[index]]], positions)[0] <= rng.uniform(3e-3, 8e-3)
        normals = np.vstack([space["nn"][space["vertno"]] for space in forward["src"]])
        members = near & (normals @ normals[seen[index]] > 0)  # on one wall of a fold
        field = fields[:, members].sum(axis=1)
        latency += rng.uniform(0.02, 0.047)
        course = simulation.wave(TIMES, latency, rng.uniform(0.017, 0.033))
        course *= np.cos(2 * np.pi * rng.uniform(2, 6) * (TIMES - latency))
        height = 12 * (1 + seed % 2) * rng.uniform(0.6, 1.4)
        data += np.outer(height * field / np.linalg.norm(whitener @ field), course)
        centres.append(positions[members].mean(axis=0))
    with mne.use_log_level("error"):
        evoked = mne.EvokedArray(data / np.sqrt(NAVE), info, TIMES[0], nave=NAVE)
    return (evoked, model(kind), noise_cov), np.array(centres)
