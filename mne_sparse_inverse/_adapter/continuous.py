"""Turn a span of a Raw into a recording, with background from the rest of the Raw."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import mne
import numpy as np

from .._utils.checks import FEWER_SAMPLES, check_memory
from .._utils.messages import Remedy, with_remedies
from .._utils.process import log_level
from .._utils.typing import Floats
from .recordings import Recording, make_recording
from .segments import Excerpt

# The data are read this far, in s, on either side of the span, as a waveform may reach there.
_CONTEXT = 0.5
# The background consists of at most so many pieces, each of at most this duration in s.
_MAX_PIECES = 30
_PIECE_DURATION = 2.0
# If more than this many seconds precede the span, the background comes from them alone.
_ENOUGH_BEFORE = 5.0


def recording_from_raw(
    raw: mne.io.BaseRaw, tmin: float | None, tmax: float | None, noise_span: Any
) -> Recording:
    """Return a recording that holds pieces of background, followed by the span to fit.

    Only the samples that are needed are read. The fitted span keeps its times.

    Parameters
    ----------
    raw
        The continuous data. They are neither loaded nor changed.
    tmin, tmax
        The span to fit, in s, counted as ``raw.times`` are. At least one must be given.
    noise_span
        The start and stop, in s, of the stretch to take the background from. None takes
        it from the rest of the recording.
    """
    if tmin is None and tmax is None:
        error = TypeError(
            f"No span was given of this {type(raw).__name__}. Cut a Raw into mne.Epochs, or "
            "say what to fit with tmin and tmax, in s. For marked spikes, use fit_spikes."
        )
        raise with_remedies(error, Remedy.SET_SPAN)
    fitted = Excerpt.of(raw, tmin, tmax)
    raw = fitted.source
    start, stop = fitted.times
    around = Excerpt.of(raw, start - _CONTEXT, stop + _CONTEXT)
    check_memory({FEWER_SAMPLES: 4 * around.n_times * raw.info["nchan"]})
    if noise_span is None:
        # What follows the span may be more of the same seizure.
        rest = Excerpt.of(raw, None, start if start > _ENOUGH_BEFORE else None)
        pieces = _background_pieces(rest, around.span)
    elif not (pieces := _background_pieces(Excerpt.of(raw, *noise_span), fitted.span)):
        raise ValueError(
            f"noise_span={noise_span} holds nothing that lies outside what is fitted and "
            "is not annotated as bad. Give another stretch, or None."
        )
    signal = raw.get_data(start=around.span.start, stop=around.span.stop)
    data = _end_to_end([*pieces, signal])
    sfreq = raw.info["sfreq"]
    n_noise = data.shape[1] - around.n_times
    with log_level("warning"):
        first_time = (around.span.start - n_noise) / sfreq
        evoked = mne.EvokedArray(data, raw.info, first_time, f"{start:g} to {stop:g} s")
    if not pieces:
        return make_recording(evoked, start, stop, None)
    where = "the rest of the recording" if noise_span is None else "noise_span"
    step = f"The background was {n_noise / sfreq:.3g} s of {where}."
    background = None, evoked.times[n_noise - 1]
    return replace(make_recording(evoked, start, stop, background), steps=(step,))


def _background_pieces(stretch: Excerpt, excluded: slice) -> list[Floats]:
    """Return pieces of a Raw, each (n_channels, n_times), spread evenly over a stretch.

    The pieces avoid the ``excluded`` samples, bad annotations and values that are not finite.
    """
    raw = stretch.source
    first, last = stretch.span.start, stretch.span.stop
    spans = (
        slice(first, min(last, excluded.start)),
        slice(max(first, excluded.stop), last),
    )
    sides = [replace(stretch, span=span) for span in spans]
    length = min(
        round(_PIECE_DURATION * raw.info["sfreq"]), max(side.n_times for side in sides)
    )
    if length < 10:
        return []
    starts = np.concatenate([side.starts(length) for side in sides])
    chosen = np.linspace(0, len(starts) - 1, min(len(starts), _MAX_PIECES))
    pieces = [
        raw.get_data(start=start, stop=start + length)
        for start in starts[chosen.astype(int)]
    ]
    good = mne.pick_types(raw.info, meg=True, eeg=True)
    return [piece for piece in pieces if np.isfinite(piece[good]).all()]


def _end_to_end(pieces: list[Floats]) -> Floats:
    """Join pieces of data in time, without their means and without steps between them.

    The end of each piece is bent smoothly to meet the start of the next.
    """
    pieces = [piece - piece.mean(axis=1, keepdims=True) for piece in pieces]
    for piece, following in pairwise(pieces):
        step = following[:, :1] - piece[:, -1:]
        piece += np.nan_to_num(step) * np.linspace(0, 1, piece.shape[1]) ** 4
    return np.hstack(pieces)
