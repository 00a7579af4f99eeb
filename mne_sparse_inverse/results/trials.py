"""Apply a fit's sources to other data."""

from collections.abc import Iterator
from copy import copy
from typing import Any

import mne

from .._typing import Floats
from ..problem.sensors import (
    Sensors,
    check_finite,
    check_recording,
    check_same_projectors,
)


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
            f"The fit used channels that are missing or bad here: {missing[:10]}. "
            "Interpolate them, or mark them bad and fit again."
        )
    check_recording(recording, sensors.names, fitted, "the fit")
    check_same_projectors(recording.info, fitted, sensors.names)
    rows = sensors.rows(recording.ch_names)

    def whiten(data: Floats) -> Floats:
        check_finite(data, recording.ch_names, sensors.names)
        return whitener @ data[rows]

    # Epochs keep their place in a loop themselves, so loop over a shallow copy.
    return map(
        whiten,
        [recording.data] if isinstance(recording, mne.Evoked) else copy(recording),
    )
