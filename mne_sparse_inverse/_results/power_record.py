"""What a fit of a change in power consists of."""

from dataclasses import dataclass
from functools import cached_property

from .._utils.typing import Floats
from .record import Record


@dataclass(frozen=True)
class PowerChange:
    """A band's power in two conditions. Its fields are part of the saved format.

    Attributes
    ----------
    design : "independent" | "paired" | "continuous" | "flanks"
    names, counts, spans
        Those of the data and of any reference: their trials or segments, and times in s.
    segment
        The length of one, in s.
    decibels, shares : shape (n_active,)
        The estimate; and each source's part of the whitened change's energy.
    spectra : shape (n_regions, n_conditions, n_freqs)
        The geometric mean of each region's power density, in (A·m)²/Hz.
    artefacts
        What the changes that are no sources were taken for.
    """

    design: str
    names: list[str]
    counts: list[int]
    spans: list[list[float]]
    segment: float
    decibels: Floats
    shares: Floats
    freqs: Floats
    spectra: Floats
    artefacts: list[str]


@dataclass(frozen=True, kw_only=True)
class PowerRecord(Record):
    """Its one sample of moments holds the root mean square of the data in the band."""

    power: PowerChange

    @cached_property
    def shares(self) -> Floats:
        return self.power.shares
