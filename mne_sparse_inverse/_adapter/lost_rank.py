"""Find the directions in sensor space that cleaning has removed from the data.

A reduction to principal components lowers the rank of the data, as Maxwell filtering does, and
leaves no projector that says so. The sources' fields lose the same directions. A fit that took
those for measurements of zero would need false sources to cancel the true ones there.
"""

from dataclasses import replace
from itertools import islice

import numpy as np

from .._io.sensors import channel_types_of
from .._utils.typing import Floats
from .measurement import MeasurementModel
from .recordings import Recording

# A direction is lost if its variance is below this share of the largest, and below this share
# of that of the weakest direction that is kept.
_ROUNDING = 1e-9
_GAP = 1e-4
# Data of a lower rank than this are taken to be a few sources without any noise.
_LOWEST_RANK = 8
# Data that keep more than this share of their rank are left as they are. They have lost a few
# ICA components, which are removed obliquely, so that no orthogonal projection describes them.
_HIGHEST_RANK_SHARE = 0.8


def without_lost_directions(
    model: MeasurementModel, recordings: list[Recording]
) -> MeasurementModel:
    """Return the model without the directions that none of the recordings has any data in."""
    names, whitener = model.names, model.initial_noise.whitener
    segments = [
        trial - trial.mean(axis=1, keepdims=True)
        for recording in recordings
        for part in recording.conditions or [recording]
        for trial in islice(
            part.iter_trials(names), 1 + 4 * len(names) // len(part.times)
        )
    ]
    kinds = channel_types_of(model.info, names)
    on_eeg = whitener[:, kinds == "eeg"].any(axis=1)
    filters = np.vstack(
        [
            _null_space([rows @ segment for segment in segments]) @ rows
            for rows in (whitener[on_eeg], whitener[~on_eeg])
            if len(rows)
        ]
    )
    if not len(filters):
        return model
    # The projection is orthogonal once each type of channel has unit variance, as in MNE's ICA.
    powers = sum(np.sum(segment**2, axis=1) for segment in segments)
    types = np.unique(kinds, return_inverse=True)[1]
    variances = (np.bincount(types, powers) / np.bincount(types))[types]
    return replace(model, lost=(filters * variances / variances.max()).T)


def _null_space(segments: list[Floats]) -> Floats:
    """Return, as rows, the directions in which some data hold only rounding errors.

    Data can also lack a direction because they are short, smooth or free of noise. So the
    first and the second half of the segments must each fill all the directions that are kept.
    """
    halves = zip(
        *(np.array_split(segment, 2, axis=1) for segment in segments), strict=True
    )
    first, second = (sum(part @ part.T for part in half) for half in halves)
    variances = np.linalg.eigvalsh(first + second)[::-1]
    variances = np.maximum(variances, 1e-15 * variances[0])
    is_gap = (variances[1:] < _GAP * variances[:-1]) & (
        variances[1:] < _ROUNDING * variances[0]
    )
    rank = 1 + np.flatnonzero(is_gap).max(initial=-1)
    n_in_half = sum(segment.shape[1] // 2 for segment in segments)
    most = min(_HIGHEST_RANK_SHARE * len(variances), n_in_half)
    if not _LOWEST_RANK <= rank <= most or any(
        np.linalg.eigvalsh(half)[-rank] < variances[rank] / _GAP**0.5
        for half in (first, second)
    ):
        return np.zeros((0, len(variances)))
    return np.linalg.eigh(first + second)[1][:, :-rank].T
