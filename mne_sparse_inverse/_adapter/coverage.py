"""How far each source lies from the part of the head that the sensors cover."""

import numpy as np
from mne.io.constants import FIFF

from .._anatomy.scalp import CENTRE
from .._io.sensors import sensor_positions
from .._utils.linalg import unit
from .._utils.typing import Floats
from .measurement import MeasurementModel

# A source counts as uncovered beyond this gap, in m. Between the electrodes of the 10-20 system
# the gap stays below it, and beneath their lowest row it reaches 50 mm.
UNCOVERED_GAP = 0.03


def sensor_gaps(model: MeasurementModel) -> Floats:
    """Return how far each of the forward's sources lies to the side of the nearest sensor.

    A gap is the arc, in m, from the source to the line between the centre of the head and a
    fitted sensor. So it does not grow with depth. It is zero if no sensor has a position.
    """
    return model.forward.cache.call(_gaps, model, key=model.names)


def _gaps(model: MeasurementModel) -> Floats:
    info, names = model.forward["info"], model.names
    sensors = sensor_positions(info, names, FIFF.FIFFV_MEG_CH)
    if model.montage:
        info, names = model.montage.electrodes["info"], model.montage.matrix(names)[1]
    sensors |= sensor_positions(info, names, FIFF.FIFFV_EEG_CH)
    sources = model.forward["source_rr"] - CENTRE
    if not sensors:
        return np.zeros(len(sources))
    cosines = np.max(unit(sources) @ unit([*sensors.values()] - CENTRE).T, axis=1)
    return np.linalg.norm(sources, axis=1) * np.arccos(np.clip(cosines, -1, 1))
