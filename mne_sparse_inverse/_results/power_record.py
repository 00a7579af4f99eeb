"""The record of a fit by `power_contrast`, which localises a change in a band's power."""

from dataclasses import dataclass
from functools import cached_property

from .._utils.typing import Floats
from .record import Record


@dataclass(frozen=True)
class ConditionPower:
    """The regions' power in one condition of the data. Its fields are in the saved format.

    Attributes
    ----------
    name, count
        The name of the condition, and its number of segments.
    decibels, moments : shape (n_regions,)
        The change in power against the reference in dB, and the root mean square in A·m.
    spectra : shape (n_regions, n_freqs)
        As in `PowerChange`.
    """

    name: str
    count: int
    decibels: Floats
    moments: Floats
    spectra: Floats


@dataclass(frozen=True)
class PowerChange:
    """A band's power in two conditions. Its fields are part of the saved format.

    Attributes
    ----------
    design : "independent" | "paired" | "continuous" | "flanks"
        How the data were compared with their reference.
    names, counts, spans
        For the data, and then for the reference if there is one: the name, the number
        of trials or segments, and the start and stop in s.
    segment
        The length of one segment, in s.
    decibels : shape (n_active,)
        The estimated change in power at each active source, in dB.
    shares : shape (n_active,)
        Each active source's share of the energy of the whitened change.
    freqs : shape (n_freqs,)
        The frequencies of ``spectra``, in Hz.
    spectra : shape (n_regions, n_conditions, n_freqs)
        The geometric mean of each region's power density, in (A·m)²/Hz.
    artefacts
        The names of the artefacts to which changes outside the brain were attributed.
    conditions
        The power in each differently named member of the data. None before format 5.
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
    conditions: list[ConditionPower] | None = None


@dataclass(frozen=True, kw_only=True)
class PowerRecord(Record):
    """The record of a change in power.

    Its moments have one sample, which holds the root mean square of the data in the
    band.

    Attributes
    ----------
    power
        The change in power, and the design that it was tested with.
    """

    power: PowerChange

    @cached_property
    def shares(self) -> Floats:
        """Each active source's share of the whitened change's energy, shape (n_active,)."""
        return self.power.shares
