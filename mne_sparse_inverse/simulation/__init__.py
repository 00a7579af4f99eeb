"""Recordings with known sources, to try methods on."""

from .courses import chirp, delayed, spike, wave
from .recording import Simulation, simulate
from .sources import Source, point

__all__ = [
    "Simulation",
    "Source",
    "chirp",
    "delayed",
    "point",
    "simulate",
    "spike",
    "wave",
]
