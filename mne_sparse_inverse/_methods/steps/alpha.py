"""Choose a penalty that admits the detected signal and keeps out the noise."""

from collections.abc import Callable

import numpy as np

from ..._detection.guidance import Guidance
from ..._utils.typing import Floats

# The penalty should be this many times the residual's critical penalty, because a shrunk
# source leaves some of its own signal in the residual.
NOISE_MARGIN = 1.25
# The penalty may be at most this share of a dipole's critical penalty, so that the dipole
# survives shrinkage and reweighting.
_SOURCE_MARGIN = 0.7
# The share of the head model's error that the penalty must keep out. That error spreads over
# many directions, so no single source correlates with all of it.
_ERROR_CORRELATION = 0.5
# Below this percentage, a solve adds little but the head model's error, and takes very long.
_MIN_ALPHA = 1.0


def choose_threshold(
    guidance: Guidance, noise: float, safe: float, weakest: float
) -> float:
    """Return a threshold that keeps out the noise, as far as the weakest signal allows.

    The signals are the parts of `Guidance.split`: dipoles, or else significant responses.

    In an unguided fit, anything that passes the threshold anywhere becomes a region. The
    threshold then never falls below ``noise / NOISE_MARGIN``, unless ``n_regions`` or a group
    asked for a source that is not significant.

    Parameters
    ----------
    guidance
        The detector's guidance.
    noise
        The threshold that would just keep out the residual.
    safe
        The preferred threshold, which has a margin over the noise.
    weakest
        The threshold that would just keep out the weakest signal.
    """
    threshold = min(safe, _SOURCE_MARGIN * weakest)
    may_admit_noise = guidance.guided or guidance.has_forced_source
    return max(threshold, 0.0 if may_admit_noise else noise / NOISE_MARGIN)


def admitting_alphas(
    guidance: Guidance, critical_penalty_of: Callable[[Floats], float], critical: float
) -> Floats:
    """Return the largest alpha that admits each dipole. See `automatic_alpha` for the rest."""
    own = np.array([*map(critical_penalty_of, guidance.split.parts)]) / critical
    return np.maximum(100 * _SOURCE_MARGIN * own, _MIN_ALPHA)


def automatic_alpha(
    guidance: Guidance,
    critical_penalty_of: Callable[[Floats], float],
    critical: float,
    admit_all: bool = True,
) -> float:
    """Return the percentage of the critical penalty that ``alpha="auto"`` stands for.

    It keeps out the noise and the head model's error, but admits every dipole or, in an
    unguided fit, every significant response. It is 100 if there are none.

    Parameters
    ----------
    guidance
        The detector's guidance, which divides the data into a signal and a residual.
    critical_penalty_of
        A function that returns the critical penalty of whitened data, (rank, n_times).
    critical
        The critical penalty of the whole data.
    admit_all
        False admits only the strongest dipole, for when the others get penalties of their own.
    """
    split = guidance.split
    if not (split.parts and critical):
        return 100.0
    noise = min(critical_penalty_of(split.residual) / critical, 1 / NOISE_MARGIN)
    error = _ERROR_CORRELATION * guidance.head_error
    safe = max(NOISE_MARGIN * noise, error)
    choose = min if admit_all else max
    weakest = min(choose(map(critical_penalty_of, split.parts)) / critical, 1.0)
    # The responses' residual lacks the head model's error, so a weak response could admit it.
    least = _MIN_ALPHA if guidance.uses_dipoles else 100 * error
    return max(100 * choose_threshold(guidance, noise, safe, weakest), least)
