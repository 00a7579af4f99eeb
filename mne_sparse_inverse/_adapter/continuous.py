"""A span of a Raw as an Evoked, with some of the rest before it as its background."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import mne
import numpy as np

from .._utils.checks import FEWER_SAMPLES, check_memory
from .._utils.process import log_level
from .._utils.typing import Floats
from .recordings import Recording, recording
from .segments import Excerpt

_CONTEXT = 0.5  # s on either side of the span, into which a waveform may reach
_PIECE, _MOST_PIECES = 2.0, 30  # s; and how many make the background
_ENOUGH = 5.0  # s before the span, for the background to come from there alone


def recording_from_raw(
    raw: mne.io.BaseRaw, tmin: float | None, tmax: float | None, noise_span: Any
) -> Recording:
    """Read only what is needed. The span keeps its times, which count as ``raw.times`` do."""
    if tmin is None and tmax is None:
        raise TypeError(
            f"No span was given of this {type(raw).__name__}. Cut a Raw into mne.Epochs, or "
            "say what to fit with tmin and tmax, in s. For marked spikes, use fit_spikes."
        )
    fitted = Excerpt.of(raw, tmin, tmax)
    raw, (start, stop) = fitted.source, fitted.times
    around = Excerpt.of(raw, start - _CONTEXT, stop + _CONTEXT)
    check_memory({FEWER_SAMPLES: 4 * around.n_times * raw.info["nchan"]})
    if noise_span is None:
        # What follows the span may be more of the same seizure.
        rest = Excerpt.of(raw, None, start if start > _ENOUGH else None)
        pieces = _pieces(rest, around.span)
    elif not (pieces := _pieces(Excerpt.of(raw, *noise_span), fitted.span)):
        raise ValueError(
            f"noise_span={noise_span} holds nothing that lies outside what is fitted and "
            "is not annotated as bad. Give another stretch, or None."
        )
    own = raw.get_data(start=around.span.start, stop=around.span.stop)
    data, sfreq = _end_to_end([*pieces, own]), raw.info["sfreq"]
    n_noise = data.shape[1] - around.n_times
    with log_level("warning"):
        name, first = f"{start:g} to {stop:g} s", (around.span.start - n_noise) / sfreq
        evoked = mne.EvokedArray(data, raw.info, first, name)
    if not pieces:
        return recording(evoked, start, stop, None)
    where = "the rest of the recording" if noise_span is None else "noise_span"
    step = f"The background was {n_noise / sfreq:.3g} s of {where}."
    background = None, evoked.times[n_noise - 1]
    return replace(recording(evoked, start, stop, background), steps=(step,))


def _pieces(stretch: Excerpt, apart: slice) -> list[Floats]:
    """Return some that are spread evenly over a stretch, but for bad spans and one other."""
    raw, first, last = stretch.source, stretch.span.start, stretch.span.stop
    spans = slice(first, min(last, apart.start)), slice(max(first, apart.stop), last)
    sides = [replace(stretch, span=span) for span in spans]
    length = min(round(_PIECE * raw.info["sfreq"]), max(one.n_times for one in sides))
    if length < 10:
        return []
    starts = np.concatenate([side.starts(length) for side in sides])
    chosen = np.linspace(0, len(starts) - 1, min(len(starts), _MOST_PIECES))
    pieces = [
        raw.get_data(start=k, stop=k + length) for k in starts[chosen.astype(int)]
    ]
    good = mne.pick_types(raw.info, meg=True, eeg=True)
    return [piece for piece in pieces if np.isfinite(piece[good]).all()]


def _end_to_end(pieces: list[Floats]) -> Floats:
    """Join them without their means, and with no step: each is bent to meet the next."""
    pieces = [piece - piece.mean(axis=1, keepdims=True) for piece in pieces]
    for piece, following in pairwise(pieces):
        step = following[:, :1] - piece[:, -1:]
        piece += np.nan_to_num(step) * np.linspace(0, 1, piece.shape[1]) ** 4
    return np.hstack(pieces)
