"""Estimate from their spectrum which frequencies the data's filters have passed."""

import numpy as np

from .._utils.typing import Floats

# A fall of this many dB within a factor of 1.3 in frequency is a filter's edge. No
# background activity falls so fast.
_STEEP_FALL = 15.0


def pass_band(
    freqs: Floats, spectrum: Floats, nominal: tuple[float, float]
) -> tuple[float, float]:
    """Return the lower and the upper edge of the data's pass band, in Hz.

    A file may state no filter, or that of another channel, so the spectrum is checked.

    Parameters
    ----------
    freqs : shape (n_freqs,)
        The frequencies in Hz, from zero.
    spectrum : shape (n_freqs,)
        The power in dB.
    nominal
        The high-pass and low-pass edges that the file states, in Hz.
    """
    freqs = freqs[1:]
    spectrum = spectrum[1:]
    # Along an axis of periods, a high-pass edge looks like a low-pass edge. The background
    # rises with the period, so no fall is allowed for.
    longest = _edge(
        1 / freqs[::-1], spectrum[::-1], 1 / max(nominal[0], 1e-9), slope=0.0
    )
    highest = _edge(freqs, spectrum, nominal[1], slope=6.0)
    return round(1 / longest, 6), min(highest, max(freqs[-1], nominal[1]))


def _edge(axis: Floats, spectrum: Floats, nominal: float, slope: float) -> float:
    """Return the point of a rising axis at which a spectrum falls off, or infinity.

    The ``nominal`` edge is kept unless the spectrum contradicts it. Unfiltered background
    activity may fall by ``slope`` dB within a factor of 1.3.
    """

    def power_before(edge: float) -> float:
        before = spectrum[(axis >= edge / 2) & (axis <= edge)]
        return float(np.quantile(before, 0.1)) if before.size else np.nan

    def fall(edge: float) -> float:
        beyond = spectrum[(axis >= 1.3 * edge) & (axis <= 2.6 * edge)]
        if len(beyond) <= 2:
            return np.nan
        return power_before(edge) - np.quantile(beyond, 0.9)

    start = next((edge for edge in axis if fall(edge) > _STEEP_FALL), None)
    if start is None:
        return np.inf if fall(nominal) < slope else nominal
    # The edge is the last point before the power has fallen by 3 dB.
    fallen = np.flatnonzero((axis > start) & (spectrum < power_before(start) - 3))
    found = float(axis[fallen[0] - 1])
    return nominal if 0.75 * found <= nominal <= 1.15 * found else found
