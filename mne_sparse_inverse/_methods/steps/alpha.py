"""From the dipoles to the penalty at which a method admits them, and no noise."""

from collections.abc import Callable

from ..._detection.guidance import Guidance
from ..._detection.likelihood import HEAD_ERROR
from ..._utils.typing import Floats

MARGIN = 1.25  # over the residual's pull, as a shrunk source leaves some of its own
CLEARANCE = 0.7  # of a source's own level, to survive shrinkage and reweighting


def between(guidance: Guidance, noise: float, safe: float, weakest: float) -> float:
    """Return a threshold that is ``safe`` from the noise, but admits the ``weakest`` dipole.

    Without guidance, whatever passes it anywhere is a region. So it then stays within the
    margin of the ``noise``, unless ``n_regions`` asks for a dipole that is no more than that.
    """
    least = 0.0 if guidance.guided or guidance.has_forced_source else noise / MARGIN
    return max(min(safe, CLEARANCE * weakest), least)


def automatic_alpha(
    guidance: Guidance, critical_penalty_of: Callable[[Floats], float], critical: float
) -> float:
    """Return the percentage that keeps out the noise and the head's error, but no dipole.

    ``critical_penalty_of`` gives the penalty at which some data would give an empty estimate, and
    ``critical`` is the whole data's.
    """
    split = guidance.split
    if not (split.dipole_parts and critical):
        return 100.0
    noise = min(critical_penalty_of(split.residual) / critical, 1 / MARGIN)
    # An error that is spread over many directions pulls on no one place with all its size.
    safe = max(MARGIN * noise, HEAD_ERROR / 2)
    weakest = min(critical, *map(critical_penalty_of, split.dipole_parts)) / critical
    # Below a hundredth, a solve fits little but the head's error, and takes very long.
    return max(100 * between(guidance, noise, safe, weakest), 1.0)
