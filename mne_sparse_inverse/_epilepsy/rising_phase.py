"""Find a source that only the rising phase of a spike shows.

A spike spreads while it grows, so its peak may come from cortex that it has spread to. The peak
also dominates a fit of the whole spike, in which a weaker onset can pass for an error of the
head model. The rising phase is therefore fitted by itself too.
"""

from typing import Any

import mne
import numpy as np
from scipy.spatial.distance import cdist

from .._detection.posterior import DetectedSource, Posterior
from .._detection.sources import TargetSources
from .._methods.fit_dipoles import fit_dipoles
from .._methods.steps.call import Options
from .._regions.region import Region
from .._results.sparse_fit import SparseFit
from .._utils.process import collect_warnings

# The rising phase ends when the field has this share of its size at the peak. At one half,
# which defines the onset, too little of the spike lies before it to be placed.
_RISEN = 0.9
# A source of the rising phase is a further one if it lies this far from all regions, in m.
_APART = 0.02
# This is a second search in the same data, so it is held to this share of the test's level.
_STRICTNESS = 0.1
# How far, in m, a method may move a region from where the dipoles put it.
_SPREAD = 0.006


def _end_of_rise(fit: SparseFit) -> float | None:
    """Return the time, in s, at which the field rises through `_RISEN`, if it does."""
    record = fit._record
    times, data = record.conditions[0].times, record.whitened(record.conditions[0])[0]
    peak = int(np.argmin(abs(times)))
    course = data[:, peak] @ data
    below = np.flatnonzero(course[:peak] < _RISEN * course[peak])
    return float(times[below[-1]]) if below.size and below[-1] > 1 else None


def _targets(regions: list[Region], forward: mne.Forward) -> TargetSources:
    """Return the request for one source at each of some regions."""
    is_fixed = mne.forward.is_fixed_orient(forward)
    sources = [
        DetectedSource(
            Posterior.at(region.center),
            np.atleast_2d(1.0 if is_fixed else np.asarray(region.orientation)),
            _SPREAD,
        )
        for region in regions
    ]
    return TargetSources(sources, None, [])


def with_early_source(
    fit: SparseFit, inputs: tuple[Any, mne.Forward, Any], options: dict[str, Any]
) -> TargetSources | None:
    """Return a fit's sources and a further one of the rising phase, or None if there is none.

    The further source must be significant in the rising phase with the fit's sources projected
    out. ``inputs`` and ``options`` are those of the ``fit``, whose peak is at time zero.
    """
    regions, forward = fit.regions(), inputs[1]
    if (end := _end_of_rise(fit)) is None:
        return None
    shared = {
        key: value for key, value in options.items() if key in Options.__annotations__
    }

    def dipoles(at: list[Region] | None, **span: float) -> list[Region]:
        chosen: Any = shared | span | {"_targets": at and _targets(at, forward)}
        with collect_warnings():  # The fit itself has warned of the same data.
            return fit_dipoles(*inputs, output="fit", **chosen).regions()

    centres = [region.center for region in regions]
    level = _STRICTNESS * fit.params["level"]
    for early in dipoles(None, tmax=end):
        if not early.significant or cdist([early.center], centres).min() <= _APART:
            continue
        both = [*regions, early]
        if (dipoles(both, tmax=end)[-1].p_value or 1) <= level:
            shares = [region.explained or 0.0 for region in dipoles(both)]
            return _targets([both[k] for k in np.argsort(shares)[::-1]], forward)
    return None
