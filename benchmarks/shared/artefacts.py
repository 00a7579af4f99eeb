"""Real and simulated artefacts, to add to Epochs or to an Evoked."""

import mne
import numpy as np
from scipy.signal import find_peaks

from .workloads import DATA


def plus(data, field, course):
    """Return a copy of an Evoked or of Epochs with a field added to every trial."""
    signal = np.outer(field, course)
    return data.copy().apply_function(lambda x: x + signal, "all", channel_wise=False)


def bump(times, latency=0.1, width=0.02):
    return np.exp(-0.5 * ((times - latency) / width) ** 2)


def real_field(kind, names):
    """Return the sample subject's first "ecg" or "eog" component on channels of one type."""
    for projector in mne.read_proj(
        DATA / f"artefacts/{kind}-proj.fif", verbose="error"
    ):
        columns = projector["data"]["col_names"]
        if projector["desc"].endswith("01") and names[0] in columns:
            return projector["data"]["data"][0][[columns.index(name) for name in names]]
    raise ValueError(f"No component has the channel {names[0]}.")


def far_field(info, position, moment):
    """Return the field of a magnetic dipole at point-like MEG sensors, up to a factor."""

    def along(points, normals):
        offsets = points - position
        distances = np.linalg.norm(offsets, axis=1)
        radial = 3 * (offsets @ moment) * np.vecdot(offsets, normals) / distances**2
        return (radial - normals @ moment) / distances**3

    locations = np.array([channel["loc"] for channel in info["chs"]])
    points, across, normals = locations[:, :3], locations[:, 3:6], locations[:, 9:]
    sides = [along(points + step * across, normals) for step in (0.0084, -0.0084)]
    is_planar = np.equal(info.get_channel_types(), "grad")
    return np.where(is_planar, (sides[0] - sides[1]) / 0.0168, along(points, normals))


def with_line_noise(data, size, rng, frequency=50.0):
    """Add a sinusoid of about ``size`` in each channel, in step with the events."""
    pickup = size * rng.lognormal(0, 0.6, len(data.ch_names))
    phase = rng.uniform(0, 2 * np.pi)
    return plus(data, pickup, np.sin(2 * np.pi * frequency * data.times + phase))


def with_pulse(data, positions, size, rng):
    """Add a pulse of 14 ms at time zero, which is uneven and largest around one sensor."""
    squares = np.sum((positions - rng.choice(positions)) ** 2, axis=1)
    field = size * np.exp(-squares / 2 / 0.04**2) * rng.normal(1, 1, len(positions))
    return plus(data, field, abs(data.times - 0.003) < 0.007)


def reduced(data, n_components):
    """Return the data in their leading principal components, as is common before ICA."""
    samples = data.get_data()
    samples = np.hstack(samples) if samples.ndim == 3 else samples
    axes = np.linalg.svd(samples, full_matrices=False)[0][:, :n_components]
    return data.copy().apply_function(lambda x: axes @ axes.T @ x, channel_wise=False)


def blink_marks(raw, count=15):
    """Return the times of the largest frontal peaks, at least a second apart."""
    sfreq = round(raw.info["sfreq"])
    frontal = raw.get_data(["Fp1", "Fp2"]).mean(axis=0)
    peaks = 2 * sfreq + find_peaks(frontal[2 * sfreq : -2 * sfreq], distance=sfreq)[0]
    return np.sort(peaks[np.argsort(-frontal[peaks])[:count]]) / sfreq
