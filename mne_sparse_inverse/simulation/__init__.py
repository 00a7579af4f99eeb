"""Recordings with known sources, to try methods on."""

from .courses import chirp, delayed, spike, wave
from .heads import wrong_forward
from .recording import Simulation, simulate
from .sources import Source, patch, point

__all__ = [
    "Simulation",
    "Source",
    "chirp",
    "delayed",
    "patch",
    "point",
    "simulate",
    "spike",
    "wave",
    "wrong_forward",
]
