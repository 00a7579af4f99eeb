"""Marked spikes: a fit for each type, and a place for each spike."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import mne
import numpy as np

from .._adapter.forward import PreparedForward
from .._adapter.recordings import check_inputs
from .._batch.registry import find_method, is_power_contrast
from .._detection.candidates import SEARCH_RADIUS
from .._detection.posterior import DetectedSource
from .._detection.sources import TargetSources
from .._results.record import scatter_of
from .._results.sparse_fit import SparseFit
from .._utils.messages import abbreviate, warn
from .._utils.process import collect_warnings, log_level
from .._utils.typing import Floats, Indices
from .marks import marked
from .spikes import MarkedSpikes

_SPAN = {"tmin": -0.12, "tmax": 0.06}  # the rise and the peak, without the slow wave


@dataclass(frozen=True, repr=False)
class SpikeType:
    """The spikes that share one field, as `fit_spikes` returns them.

    Attributes
    ----------
    fit : SparseFit
        Of their average, with the peak at time zero. Its figure, report and file hold the
        single spikes too.
    indices : array of int, shape (count,)
        Which of the marks, or of the Epochs, they are.
    positions : array, shape (count, 3)
        Each one's dipole at its peak, in head coordinates, in m.
    shifts : array, shape (count,)
        The time from each one's mark to its peak, in s.
    """

    fit: SparseFit
    indices: Indices
    positions: Floats
    shifts: Floats

    @property
    def count(self) -> int:
        """How many there are."""
        return len(self.indices)

    @property
    def scatter(self) -> float:
        """The median distance of the `positions` from their middle, in m. It is no extent."""
        return scatter_of(self.positions)

    def __repr__(self) -> str:
        count = f"{self.count} spike{'s' * (self.count != 1)}"
        return (
            f"<SpikeType | {count}, scatter {1e3 * self.scatter:.0f} mm, {self.fit!r}>"
        )


def fit_spikes(
    data: mne.io.BaseRaw | mne.BaseEpochs,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    marks: Any = None,
    method: Callable[..., Any] | str = "patch_sbl",
    verbose: bool | str | int | None = None,
    **options: Any,
) -> list[SpikeType]:
    """Align marked spikes, sort them by their fields, and fit each type and each spike.

    The baseline and the noise come from before each spike, up to 150 ms ahead of it. A mark may
    be 60 ms off its peak. One that is like no other, such as an artefact, is left out with a
    warning. If the test finds nothing near the dipole of a type's marked field, the fit has
    that one region, significant or not.

    Parameters
    ----------
    data : Raw | Epochs
        Filtered as for reading, such as from 1 to 70 Hz. Epochs have their marks at time zero.
    forward : Forward
        On any source space. Areas need the cortex.
    noise_cov : Covariance | None
        None learns it from the spikes' backgrounds.
    marks : str | list of str | array | Annotations | None
        Of a Raw: the names of annotations or codes of triggers; times in s, as in
        ``raw.times``; or an array of events. None takes the events that are called spikes or
        sharp waves, or else the only kind. Of Epochs: a condition, or None for all.
    method : callable | str
        That for the averages.
    verbose : bool | str | int | None
        MNE's log level during the call.
    **options
        For the method. ``tmin`` and ``tmax`` are -0.12 and 0.06 s unless given.

    Returns
    -------
    types : list of SpikeType
        The commonest first.
    """
    if is_power_contrast(method) or options.get("contrast"):
        raise ValueError(
            "Spikes are fitted by a method for responses, with no contrast."
        )
    fit_with = find_method(method, options)
    vars(fit_with).get("_check", bool)(options)
    with log_level(verbose), collect_warnings() as remarks:
        epochs, indices = marked(data, marks)
        check_inputs([epochs], forward, noise_cov, learning=True)
        forward = PreparedForward.of(forward)  # All the fits share one head.
        spikes = MarkedSpikes.of(epochs, forward, noise_cov, options)
        fit = partial(_fit, fit_with, forward, noise_cov, _SPAN | options)
        types = _types(spikes, indices, fit)
    for remark in dict.fromkeys(map(str, remarks)):  # each type repeats most
        warn(remark)
    return types


def _types(
    spikes: MarkedSpikes, indices: Indices, fit: Callable[..., SparseFit]
) -> list[SpikeType]:
    groups, peaks = spikes.sorted()
    if (strays := np.delete(indices, np.concatenate(groups))).size:
        warn(
            f"These marks are like no other, and are left out: {abbreviate(map(str, strays))}. "
            "Look at them: each may be an artefact, or one spike of another focus."
        )
    types = []
    for number, members in enumerate(groups, 1):
        aligned = spikes.aligned(members, peaks[members], f"Type {number}")
        whole = fit(aligned, spikes.dipole(members, peaks))
        positions = np.array(
            [spikes.dipole([k], peaks).posterior.mean for k in members]
        )
        step = (
            f"Marked spikes were aligned at their peaks and sorted by their fields. Type "
            f"{number} of {len(groups)} has {len(members)} of the {len(peaks)}. Each was also "
            "fitted by one dipole, without a test."
        )
        whole = SparseFit(
            replace(whole._record, spike_positions=positions), whole._assessed
        )
        shifts = spikes.epochs.times[peaks[members]]
        types.append(
            SpikeType(whole._after([step]), indices[members], positions, shifts)
        )
    return types


def _fit(
    method: Callable[..., Any],
    forward: mne.Forward,
    noise_cov: mne.Covariance | None,
    options: dict[str, Any],
    epochs: mne.BaseEpochs,
    dipole: DetectedSource,
) -> SparseFit:
    """Fit an average. If no region near the marked field's dipole passes, that is given."""
    inputs = epochs, forward, noise_cov
    with collect_warnings() as remarks:
        fit = method(*inputs, output="fit", **options)
    gaps = [np.linalg.norm(r.center - dipole.posterior.mean) for r in fit.regions()]
    if min(gaps, default=np.inf) > SEARCH_RADIUS and not options.get("n_regions"):
        guide = TargetSources(
            [replace(dipole, spread=max(dipole.spread, 0.005))], None, []
        )
        return method(*inputs, output="fit", _targets=guide, **options)
    for remark in remarks:
        warn(str(remark))
    return fit
