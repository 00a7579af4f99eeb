"""Two faults of a recording that the defaults mend: offsets, and channels that stand alone."""

from dataclasses import replace

import numpy as np

from .._common.messages import logger, warn
from .._common.names import some
from .._common.typing import Floats
from ..noise.channels import lone_channel
from ..noise.offsets import missing_baseline
from .recordings import Recording
from .sensors import Sensors, projected_out

LONE = "at odds with the other channels"
_FEWEST = 8  # channels of a type; fewer cannot predict each other


def without_offsets(recording: Recording, sensors: Sensors) -> Recording:
    """Subtract the mean of the quietest stretch, if the data never come near zero."""
    evoked = recording.evoked
    quiet = None if recording.true_zero else missing_baseline(sensors.whiten(evoked, 1))
    if quiet is None:
        return recording
    evoked = evoked.copy()
    evoked.data = evoked.data - evoked.data[:, quiet].mean(axis=1, keepdims=True)
    evoked.baseline = tuple(evoked.times[[quiet.start, quiet.stop - 1]].tolist())
    step = "The channels had offsets, so their mean from {:z.0f} to {:z.0f} ms was subtracted."
    step = step.format(*1e3 * np.array(evoked.baseline))
    logger.info(step)
    return replace(recording, evoked=evoked, steps=(step,))


def lone_channels(
    recordings: list[Recording], sensors: Sensors, gain: Floats
) -> list[str]:
    """Return the channels to leave out, and warn of them. ``gain`` is the probe gain."""
    info = recordings[0].evoked.info
    lone: list[str] = []
    parts = [r.evoked.data[sensors.rows(r.evoked.ch_names)] for r in recordings]
    data = np.hstack(
        [x - x.mean(axis=1, keepdims=True) * (x.shape[1] > 1) for x in parts]
    )
    kinds = np.array(info.get_channel_types(sensors.names))
    for kind in np.unique(kinds):
        rows = np.flatnonzero(kinds == kind)
        fewest = max(
            0.9 * len(rows), _FEWEST
        )  # if more fail, it is the model that does
        while len(rows) > fewest:
            names = [sensors.names[row] for row in rows]
            removed = projected_out(info["projs"], names)
            if (index := lone_channel(data[rows], gain[:, :, rows], removed)) is None:
                break
            lone, rows = [*lone, names[index]], np.delete(rows, index)
    if lone:
        warn(
            f"Left out as {LONE}: {some(lone)}. No source in the brain is seen by one "
            "sensor alone. Check the noise and the gain there, and add them to info['bads']."
        )
    return lone
