"""Fit marked spikes: a source estimate for each type, and a dipole for each spike."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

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
from .marks import spike_epochs, without_flat_spikes
from .rising_phase import with_early_source
from .spikes import MarkedSpikes

if TYPE_CHECKING:
    from pandas import DataFrame

# The default span, in s, covers a spike's rise and peak, but not its slow wave.
_SPAN = {"tmin": -0.15, "tmax": 0.06}


@dataclass(frozen=True, repr=False)
class SpikeType:
    """The spikes that share one field, as `fit_spikes` returns them.

    Attributes
    ----------
    fit : SparseFit
        The fit of their average, with the peak at time zero. Its figure, report and file
        include the single spikes.
    indices : array of int, shape (count,)
        The index of each spike among the marks, or among the Epochs.
    positions : array, shape (count, 3)
        The position of each spike's dipole at its peak, in head coordinates, in m.
    shifts : array, shape (count,)
        The time from each spike's mark to its peak, in s.
    """

    fit: SparseFit
    indices: Indices
    positions: Floats
    shifts: Floats

    @property
    def count(self) -> int:
        """The number of spikes of this type."""
        return len(self.indices)

    @property
    def scatter(self) -> float:
        """The median distance of the `positions` from their middle, in m.

        It mostly reflects noise, and does not measure the extent of the source.
        """
        return scatter_of(self.positions)

    def checks(self) -> "DataFrame":
        """Return the checks of the fit of this type's average.

        Returns
        -------
        table : DataFrame
            As from `SparseFit.checks`.
        """
        return self.fit.checks()

    def __repr__(self) -> str:
        count = "1 spike" if self.count == 1 else f"{self.count} spikes"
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

    The baseline and the noise come from the data that end 150 ms before each mark. A mark
    may be up to 60 ms from its spike's peak, and marks within 120 ms count as one. A mark whose
    field resembles no other, such as an artefact, is left out with a warning. If no significant
    region lies near the dipole that best explains a type's peak, its fit has one region there,
    significant or not. If the peak comes from outside the brain, as a blink does, the type's
    fit is empty, with a warning.

    The rising phase is also searched by itself, because the onset of a spike may be hidden
    under its spread. A source that only this search finds becomes a further region.

    Parameters
    ----------
    data : Raw | Epochs
        The recording, filtered as for clinical review, such as from 1 to 70 Hz. Epochs must
        have their marks at time zero.
    forward : Forward
        The forward solution, on any source space. Areas are estimated only on the cortex.
    noise_cov : Covariance | None
        The noise covariance. If None, it is estimated from the data before each spike.
    marks : str | list of str | array | Annotations | None
        Where the spikes are. For a Raw, give the names of annotations, the codes of
        triggers, times in s as in ``raw.times``, or an array of events. None takes the
        events that are called spikes or sharp waves, or else the only kind of event. For
        Epochs, give a condition, or None for all trials.
    method : callable | str
        The method that fits the average of each type.
    verbose : bool | str | int | None
        MNE's log level during the call.
    **options
        The method's options. ``tmin`` and ``tmax`` are -0.15 and 0.06 s unless given.

    Returns
    -------
    types : list of SpikeType
        The types of spike, the most frequent first.
    """
    if is_power_contrast(method) or options.get("contrast"):
        raise ValueError(
            "Spikes are fitted by a method for responses, with no contrast."
        )
    fit_with = find_method(method, options)
    if check_options := vars(fit_with).get("_check"):
        check_options(options)
    with log_level(verbose), collect_warnings() as collected:
        epochs, indices = spike_epochs(data, marks)
        check_inputs([epochs], forward, noise_cov, learning=True)
        forward = PreparedForward.of(forward)  # All the fits share one head.
        epochs, indices, steps = without_flat_spikes(
            epochs, indices, forward, noise_cov
        )
        spikes = MarkedSpikes.of(epochs, forward, noise_cov, options)
        options = _SPAN | {"noise_span": spikes.noise_span} | options
        fit = partial(_fit_average, fit_with, forward, noise_cov, options)
        types = _fit_types(spikes, indices, fit, steps)
    # The fits of the types repeat most warnings, so each text is given only once.
    for warning in {str(warning): warning for warning in collected}.values():
        warn(warning)
    return types


def _fit_types(
    spikes: MarkedSpikes,
    indices: Indices,
    fit: Callable[..., SparseFit],
    steps: list[str],
) -> list[SpikeType]:
    """Sort the spikes into types, and fit each type's average and each single spike.

    ``indices`` has the index of each spike among the user's marks. ``fit`` takes a type's
    aligned Epochs and its dipole. ``steps`` are sentences on what was done to the marks.
    """
    groups, peaks = spikes.sort_into_types()
    outliers = np.delete(indices, np.concatenate(groups))
    if outliers.size:
        warn(
            "These marks have a field that resembles no other mark's, and are left out: "
            f"{abbreviate(map(str, outliers))}. "
            "Look at them, because each may be an artefact, or the only spike of another focus."
        )
    types = []
    for number, members in enumerate(groups, 1):
        aligned = spikes.aligned(members, peaks[members], f"Type {number}")
        if cause := spikes.artefact(members, peaks, aligned):
            warn(
                f"The {len(members)} marks of type {number} are probably not spikes: {cause} "
                "would explain their peaks better than the brain does. Blinks are often marked "
                "by mistake. Look at those marks again, or pass n_regions to fit them anyway."
            )
        average_fit = fit(aligned, None if cause else spikes.dipole(members, peaks))
        positions = np.array(
            [spikes.dipole([k], peaks).posterior.mean for k in members]
        )
        step = (
            f"Marked spikes were aligned at their peaks and sorted by their fields. Type "
            f"{number} of {len(groups)} has {len(members)} of the {len(peaks)}. Each was also "
            "fitted by one dipole, without a test."
        )
        average_fit = SparseFit(
            replace(average_fit._record, spike_positions=positions),
            average_fit._stored_findings,
        )
        shifts = spikes.epochs.times[peaks[members]]
        types.append(
            SpikeType(
                average_fit._with_earlier_steps([*steps, step]),
                indices[members],
                positions,
                shifts,
            )
        )
    return types


def _fit_average(
    method: Callable[..., Any],
    forward: mne.Forward,
    noise_cov: mne.Covariance | None,
    options: dict[str, Any],
    epochs: mne.BaseEpochs,
    dipole: DetectedSource | None,
) -> SparseFit:
    """Return the fit of one type's aligned spikes.

    If it has no region near ``dipole``, and the user gave no ``n_regions``, the fit is
    repeated with one region forced there. If the rising phase has a further source, it is
    repeated with that too. The first fit's warnings are then dropped. There is no ``dipole`` if
    the spikes' peak is an artefact. Whatever accompanies such marks is no epileptic focus, so
    the fit is then held to no regions.
    """
    inputs = epochs, forward, noise_cov
    if dipole is None:
        nothing = None if options.get("n_regions") else TargetSources([], None, [])
        return method(*inputs, output="fit", _targets=nothing, **options)
    with collect_warnings() as collected:
        fit = method(*inputs, output="fit", **options)
    distances = [
        np.linalg.norm(region.center - dipole.posterior.mean)
        for region in fit.regions()
    ]
    if min(distances, default=np.inf) > SEARCH_RADIUS and not options.get("n_regions"):
        targets = TargetSources(
            [replace(dipole, spread=max(dipole.spread, 0.005))], None, []
        )
        return method(*inputs, output="fit", _targets=targets, **options)
    is_free = fit._record.guided and distances and not options.get("n_regions")
    if is_free and (more := with_early_source(fit, inputs, options)):
        step = (
            "A source that only the spike's rising phase showed was added to the fit."
        )
        return method(
            *inputs, output="fit", _targets=more, **options
        )._with_earlier_steps([step])
    for warning in collected:
        warn(warning)
    return fit
