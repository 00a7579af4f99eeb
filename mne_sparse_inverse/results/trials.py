"""Apply a fit's sources to other data."""

from collections.abc import Iterator
from copy import copy
from typing import Any

import mne
import numpy as np

from .._common.names import some
from .._common.typing import Floats
from ..problem.channels import (
    check_finite,
    check_recording,
    check_same_projectors,
    warn_if_moved,
)
from ..problem.sensors import Sensors
from ..solvers.refitting import refit_operator
from .basins import Basin
from .record import Record
from .regions import owners_of

_RIDGE = 0.01


def trial_operator(record: Record, basins: list[Basin]) -> Floats:
    """Return the map from whitened data to the active sources' moments."""
    if record.operator is not None:
        return record.operator
    data = np.hstack([record.whitened(c)[0] for c in record.conditions])
    owners = owners_of(record, basins)
    return refit_operator(record.gain, record.moments, owners, data, _RIDGE)


def whitened_trials(
    recording: Any, fitted: mne.Info, whitener: Floats
) -> Iterator[Floats]:
    """Check an Evoked or Epochs at once, then whiten its trials one by one."""
    if not isinstance(recording, mne.Evoked | mne.BaseEpochs):
        raise TypeError(f"Pass an Evoked or Epochs, not {type(recording).__name__}.")
    sensors = Sensors(fitted.ch_names, whitener)
    good = set(recording.ch_names) - set(recording.info["bads"])
    if missing := [name for name in sensors.names if name not in good]:
        raise ValueError(
            f"The fit used channels that are missing or bad here: {some(missing)}. "
            "Interpolate them, or mark them bad and fit again."
        )
    check_recording(recording, sensors.names, fitted, "the fit")
    check_same_projectors(recording.info, fitted, sensors.names)
    warn_if_moved(recording.info, sensors.names, fitted, "the fit")
    rows = sensors.rows(recording.ch_names)

    def whiten(data: Floats) -> Floats:
        check_finite(data, recording.ch_names, sensors.names)
        return whitener @ data[rows]

    # Epochs keep their place in a loop themselves, so loop over a shallow copy.
    return map(
        whiten,
        [recording.data] if isinstance(recording, mne.Evoked) else copy(recording),
    )
