"""Many sources whose time courses overlap, through a wrong head model.

A scene has 4, 8 or 12 patches with a radius of 3 to 8 mm. They lie at least 35 mm apart,
in the better seen half of the cortex. Each has a net moment of 15 to 40 nAm and a Gaussian
time course with a standard deviation of 30 to 45 ms, which peaks 8 to 22 ms after the
previous one. The data are an average of 100 trials, with the sample subject's sensors and
covariance, and noise that is coloured in time. All of it needs ``MSI_DATA``.
"""

from functools import cache

import mne
import numpy as np
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from .neighbours import SENSORS, model, sensors_of, true_head

COUNTS = (4, 8, 12)
TIMES = np.arange(-60, 181) / 300
NAVE = 100
_APART = 0.035


def trial(kind, count, seed):
    """Return a method's three inputs, and the sources' centres.

    Twelve seeds in a row share a wrong head.
    """
    rng = np.random.default_rng([7, seed, SENSORS.index(kind), count])
    forward, fields, whitener, colourer, _ = true_head(kind, seed // 12)
    positions, (info, noise_cov) = forward["source_rr"], sensors_of(kind)
    normals = np.vstack([space["nn"][space["vertno"]] for space in forward["src"]])
    visibility = _visibility(kind, seed // 12)
    free = visibility > np.median(visibility)

    white = rng.standard_normal((len(whitener), 20 + len(TIMES)))
    data = colourer @ lfilter([0.8], [1, -0.6], white)[:, 20:] / np.sqrt(NAVE)
    centres, latency = [], 0.08
    for _ in range(count):
        index = rng.choice(np.flatnonzero(free))
        distances = cdist(positions[[index]], positions)[0]
        free &= distances >= _APART
        on_one_wall = normals @ normals[index] > 0
        members = (distances <= rng.uniform(3e-3, 8e-3)) & on_one_wall
        net_moment = np.linalg.norm(normals[members].sum(axis=0))
        field = fields[:, members].sum(axis=1) / net_moment
        latency += rng.uniform(0.008, 0.022)
        course = np.exp(-0.5 * ((TIMES - latency) / rng.uniform(0.03, 0.045)) ** 2)
        data += rng.uniform(15e-9, 40e-9) * np.outer(field, course)
        centres.append(positions[members].mean(axis=0))
    with mne.use_log_level("error"):
        evoked = mne.EvokedArray(data, info, TIMES[0], nave=NAVE, baseline=(None, 0))
    return (evoked, model(kind), noise_cov), np.array(centres)


@cache
def _visibility(kind, head):
    """Return the norm of the whitened field of each source of a wrong head."""
    _, fields, whitener, *_ = true_head(kind, head)
    return np.linalg.norm(whitener @ fields, axis=0)
