"""Estimate the time courses of a fit's sources in other data, such as single trials."""

from collections.abc import Iterator
from copy import copy
from itertools import chain, compress
from typing import Any

import mne
import numpy as np

from .._adapter.channels import (
    CapPlacement,
    check_finite,
    check_recording,
    check_same_projectors,
    fittable_channels,
    warn_about_units,
    warn_if_moved,
)
from .._adapter.estimates import Estimate, check_pick_ori
from .._io.sensors import channel_types_of, rows_of
from .._solvers.refitting import refit_operator
from .._utils.checks import check_memory
from .._utils.linalg import correlate, stack
from .._utils.messages import Remedy, abbreviate, warn, with_remedies
from .._utils.typing import Floats, Indices
from .dipoles import principal_direction
from .record import Record

# The number of values of a Raw, or of its estimate, that are held in memory at once.
_CHUNK = 2_000_000


def trial_operator(record: Record, owners: Indices) -> Floats:
    """Return the linear map from whitened data to moments, shape (n_active, n_orient, rank).

    It is the operator that the method learned, if there is one. Otherwise it refits the
    time courses by least squares. ``owners`` gives each active source a group, and the
    sources of a group keep the spatial patterns that they have in the fit.
    """
    if record.operator is not None:
        return record.operator
    data = np.hstack([record.whitened(c)[0] for c in record.conditions])
    return refit_operator(record.gain, record.moments, owners, data, ridge=0.01)


def apply_to(
    record: Record,
    operator: Floats,
    recording: Any,
    pick_ori: str | None,
    dense: bool | None,
) -> Iterator[Estimate]:
    """Return an iterator over estimates: one per Evoked, trial or chunk of a Raw.

    The channels and the options are checked at once, but the data are read only as the
    estimates are requested.

    Parameters
    ----------
    record
        The fit.
    operator : shape (n_active, n_orient, rank)
        The map from `trial_operator`.
    recording, pick_ori, dense
        As in `SparseFit.apply`.
    """
    parts = _checked_chunks(record, recording, len(stack(operator)))
    if pick_ori == "max-power":
        directions = np.reshape(
            [*map(principal_direction, record.moments)], (-1, 1, operator.shape[1])
        )
        if directions.shape[2] > 1:
            operator = directions @ operator
        pick_ori = None
    check_pick_ori(pick_ori, record.sources.kind)
    dense = dense if isinstance(recording, mne.Evoked) else bool(dense)

    def estimate(start: float, data: Floats) -> Estimate:
        moments = correlate(operator, record.whitener @ data)
        stc = record.stc(moments, recording, dense, pick_ori)
        stc.tmin = start
        return stc

    return (estimate(*part) for part in parts)


def through_filters(record: Record, filters: Floats, recording: Any) -> Floats:
    """Apply spatial filters, shape (n_filters, n_fitted_channels), to a recording.

    The result has shape (n_filters, n_times), or (n_epochs, n_filters, n_times) for
    Epochs.
    """
    parts = [
        filters @ data for _, data in _checked_chunks(record, recording, len(filters))
    ]
    if isinstance(recording, mne.BaseEpochs):
        return np.reshape(parts, (len(parts), len(filters), len(recording.times)))
    return np.hstack(parts)


def _checked_chunks(
    record: Record, recording: Any, n_rows: int
) -> Iterator[tuple[float, Floats]]:
    """Check a recording against the fit, and return its `_chunks` on the fitted channels.

    ``n_rows`` is the number of time courses that the caller computes from each chunk.
    """
    if not isinstance(recording, mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw):
        raise TypeError(
            f"Pass an Evoked or Epochs, or a Raw; not {type(recording).__name__}."
        )
    fitted = record.conditions[0].info
    _check_channels(recording, fitted, record.cap)
    rows = rows_of(fitted.ch_names, recording.ch_names)

    kinds = channel_types_of(fitted, fitted.ch_names)
    # The reference electrode is flat until the average reference is applied.
    average = record.conditions[0].average
    known_flat = (
        np.zeros(len(rows), bool)
        if average is None
        else np.ptp(average.data, axis=1) == 0
    )

    def checked() -> Iterator[tuple[float, Floats]]:
        for index, (start, data) in enumerate(
            _chunks(recording, max(n_rows, len(rows)))
        ):
            check_finite(data, recording.ch_names, fitted.ch_names)
            data = data[rows]
            if not index:
                warn_about_units(data, kinds)
            flat = np.ptp(data, axis=1) == 0
            if (flat & ~known_flat).any() and not flat.all():
                names = [*compress(fitted.ch_names, flat & ~known_flat)]
                warn(
                    f"The fit used channels that are flat here: {abbreviate(names)}. Unless "
                    "that is the reference electrode, the time courses are distorted. "
                    "Interpolate them, or mark them bad and fit again.",
                    Remedy.MARK_BAD_CHANNEL,
                )
                known_flat[flat] = True
            yield start, data

    return checked()


def _chunks(recording: Any, n_rows: int) -> Iterator[tuple[float, Floats]]:
    """Yield the start time and the data of an Evoked, each trial, or each piece of a Raw."""
    if isinstance(recording, mne.io.BaseRaw):
        size = max(_CHUNK // n_rows, 1)
        for start in range(0, recording.n_times, size):
            stop = min(start + size, recording.n_times)
            yield (
                start / recording.info["sfreq"],
                recording.get_data(start=start, stop=stop),
            )
    else:
        # Epochs store the state of an iteration in themselves, so iterate over a copy.
        trials = (
            [recording.data] if isinstance(recording, mne.Evoked) else copy(recording)
        )
        yield from ((recording.times[0], data) for data in trials)


def end_to_end(chunks: Iterator[Estimate], n_times: int) -> Estimate:
    """Join consecutive estimates into one of ``n_times`` samples, without a second copy."""
    first = next(chunks)
    shape = (*first.data.shape[:-1], n_times)
    remedy = "crop the Raw, or take chunks with return_generator=True"
    check_memory({remedy: np.prod(shape, dtype=float)})
    data = np.empty(shape)
    start = 0
    for chunk in chain([first], chunks):
        data[..., start : start + len(chunk.times)] = chunk.data
        start += len(chunk.times)
    return type(first)(data, first.vertices, first.tmin, first.tstep, first.subject)


def _check_channels(recording: Any, fitted: mne.Info, cap: CapPlacement | None) -> None:
    """Check that a recording's channels, projectors and sensor positions suit the fit."""
    names = fitted.ch_names
    good = set(recording.ch_names) - set(recording.info["bads"])
    if missing := [name for name in names if name not in good]:
        error = ValueError(
            f"The fit used channels that are missing or bad here: {abbreviate(missing)}. "
            "Interpolate them, or mark them bad and fit again."
        )
        raise with_remedies(error, Remedy.MARK_BAD_CHANNEL)
    kinds = fittable_channels(recording.info)  # This refuses a surface Laplacian.
    if changed := [
        name
        for name, kind in fittable_channels(fitted).items()
        if kinds.get(name) != kind
    ]:
        error = ValueError(
            f"These channels have another type here than in the fit: {abbreviate(changed)}. "
            "Pass the data as they were fitted, and from before any surface Laplacian (CSD)."
        )
        raise with_remedies(error, Remedy.SET_CHANNEL_TYPE)
    check_recording(recording, names, fitted, "the fit")
    check_same_projectors(recording.info, fitted, names)
    warn_if_moved(recording.info, names, fitted, cap, "the fit")
