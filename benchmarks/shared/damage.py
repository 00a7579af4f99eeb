"""What may befall one of two conditions. Each takes Epochs, and returns a damaged copy."""

import mne
import numpy as np


def _applied(epochs, function, picks=None):
    if picks is None:
        return epochs.copy().apply_function(function, channel_wise=False)
    damaged = epochs.copy()  # With picks, apply_function is wrong in MNE 1.12.
    rows = [epochs.ch_names.index(p) if isinstance(p, str) else p for p in picks]
    data = damaged.get_data(copy=False)
    data[:, rows] = function(data[:, rows])
    return damaged


def _channel(epochs, rng):
    """Return one at random, and its distance from each."""
    places = mne.channels.make_standard_montage("biosemi64").get_positions()["ch_pos"]
    known = [name for name in epochs.ch_names if name in places]
    name = known[rng.integers(len(known))]
    gaps = [
        np.linalg.norm(places.get(n, np.ones(3)) - places[name])
        for n in epochs.ch_names
    ]
    return name, np.array(gaps)


def flat(epochs, rng):
    return _applied(epochs, lambda x: 0 * x, [_channel(epochs, rng)[0]])


def bridged(epochs, rng):
    pair = np.argsort(_channel(epochs, rng)[1])[:2]
    return _applied(epochs, lambda x: 0 * x + x.mean(axis=1, keepdims=True), pair)


def interpolated(epochs, rng):
    placed = epochs.copy().set_montage("biosemi64", on_missing="ignore")
    placed.info["bads"] = [_channel(epochs, rng)[0]]
    lost = [c["ch_name"] for c in placed.info["chs"] if np.isnan(c["loc"][0])]
    data = placed.interpolate_bads(origin=(0, 0, 0.04), exclude=lost).get_data()
    return _applied(epochs, lambda _: data)


def ica(epochs, rng):
    """Remove one of twenty components."""
    model = mne.preprocessing.ICA(20, method="infomax", max_iter=30, random_state=0)
    model.fit(epochs, decim=3)
    return model.apply(epochs.copy(), exclude=[rng.integers(20)])


def muscle(epochs, rng):
    """Add 20 to 70 Hz around a temporal electrode."""
    places = mne.channels.make_standard_montage("biosemi64").get_positions()["ch_pos"]
    centre = places[rng.choice(["T7", "T8", "FT7", "FT8", "TP7", "TP8"])]
    gaps = [
        np.linalg.norm(places.get(name, np.ones(3)) - centre)
        for name in epochs.ch_names
    ]
    field, sfreq = np.exp(-0.5 * (np.array(gaps) / 0.025) ** 2), epochs.info["sfreq"]
    white = rng.standard_normal((len(epochs), 1, len(epochs.times)))
    course = mne.filter.filter_data(
        white, sfreq, 20, min(70, 0.4 * sfreq), method="iir"
    )
    return _applied(epochs, lambda x: x + 3e-5 * field[:, None] * course)


LACKS = [flat, bridged, interpolated, ica]
