"""Choose the strength of the penalty from the noise model."""

from collections.abc import Iterable

import numpy as np

_SPREADS = 2.4  # standard deviations to the 97% quantile of a maximum (Gumbel's law)
_MODEL_ERROR = 1.02


def seldom_reached(draws: Iterable[float], observed: float, floor: float) -> float:
    """Return a high quantile of a maximum under noise alone, but at least ``floor``.

    Draws are costly, so this goes by their mean and spread. It takes many only if
    the ``observed`` value is close enough for the answer to decide on emptiness.
    """
    values = []
    for value in draws:
        values.append(value)
        if len(values) < 4:
            continue
        level = _MODEL_ERROR * (np.mean(values) + _SPREADS * np.std(values, ddof=1))
        needed = 4 if level < 0.7 * floor else 12 if level < 0.7 * observed else 40
        if len(values) >= needed:
            break
    return max(float(level), floor)


def auto_alpha(noise_levels: Iterable[float], critical: float, floor: float) -> float:
    """Return the percentage of the critical level that noise alone seldom reaches.

    On a clean recording what remains unexplained is the error of the head model,
    which grows with the signal; hence the ``floor``, also a percentage.
    """
    if critical == 0:
        return 100.0
    percentages = (100 * level / critical for level in noise_levels)
    return min(seldom_reached(percentages, 100.0, floor), 100.0)
