"""What a fit consists of."""

from dataclasses import dataclass, field
from typing import Any

import mne

from .._typing import Floats
from ..problem.graph import SourceGraph
from ..solvers.path import AlphaPath
from ..solvers.solution import Convergence
from .estimates import Sources
from .events import Event
from .tfr import SourceTFR


@dataclass(frozen=True)
class Condition:
    """One Evoked, cut to the fitted channels and span, and what explains it."""

    evoked: mne.Evoked
    moments: Floats  # (n_active, n_orient, n_times), in A·m
    tfr: list[SourceTFR] = field(default_factory=list)


@dataclass(frozen=True)
class Record:
    """All that a fit knows. It refers to none of the caller's objects.

    Its fields, and those of its parts, are the saved format: changing one needs a new
    `storage.VERSION` and a migration.
    """

    method: str
    params: dict[str, Any]
    convergence: Convergence
    sources: Sources
    conditions: list[Condition]
    fields: Floats  # (n_active, n_orient, n_channels), in the channels' units per A·m
    whitener: Floats
    listed: bool
    alpha: float | None = None
    extended: bool = False
    graph: SourceGraph | None = None  # among the active sources
    outline: Floats | None = None  # shows the regions better than the moments do
    operator: Floats | None = None  # from whitened data to moments, if one was learned
    events: list[Event] | None = None
    path: AlphaPath | None = None
