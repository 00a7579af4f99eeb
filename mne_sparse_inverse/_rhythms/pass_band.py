"""Read from a spectrum what the data's filters have left."""

import numpy as np

from .._utils.typing import Floats

_STEEP = 15.0  # dB within a factor of 1.3 in frequency: no background falls so fast


def pass_band(
    freqs: Floats, levels: Floats, stated: tuple[float, float]
) -> tuple[float, float]:
    """Return the edges of a spectrum in dB. Files may state none, or another channel's."""
    freqs, levels = freqs[1:], levels[1:]
    # In periods, a high-pass is a low-pass. The background rises with them.
    longest = _edge(1 / freqs[::-1], levels[::-1], 1 / max(stated[0], 1e-9), slope=0.0)
    highest = _edge(freqs, levels, stated[1], slope=6.0)
    return round(1 / longest, 6), min(highest, max(freqs[-1], stated[1]))


def _edge(axis: Floats, levels: Floats, stated: float, slope: float) -> float:
    """Return where the levels fall off along a rising axis; or infinity.

    The ``stated`` edge stands unless the levels contradict it. The background may fall by
    ``slope`` dB within a factor of 1.3.
    """

    def level_before(edge: float) -> float:
        before = levels[(axis >= edge / 2) & (axis <= edge)]
        return float(np.quantile(before, 0.1)) if before.size else np.nan

    def fall(edge: float) -> float:
        beyond = levels[(axis >= 1.3 * edge) & (axis <= 2.6 * edge)]
        return (
            level_before(edge) - np.quantile(beyond, 0.9) if len(beyond) > 2 else np.nan
        )

    start = next((edge for edge in axis if fall(edge) > _STEEP), None)
    if start is None:
        return np.inf if fall(stated) < slope else stated
    fallen = np.flatnonzero((axis > start) & (levels < level_before(start) - 3))
    found = float(axis[fallen[0] - 1])
    return stated if 0.75 * found <= stated <= 1.15 * found else found
