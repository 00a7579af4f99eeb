"""Rules that choose alpha by solving at many values of it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._utils.linalg import magnitudes
from .._utils.messages import progress, warn
from .._utils.typing import Floats
from .solution import Solution

Solver = Callable[[float, Solution | None], Solution]


@dataclass(frozen=True)
class AlphaPath:
    """What a rule for alpha saw.

    Attributes
    ----------
    alphas : array, shape (n_steps,)
        The percentages tried, in falling order.
    values : array, shape (n_steps,)
        What the rule looked at, for each.
    quantity : str
        The name of that.
    """

    alphas: Floats
    values: Floats
    quantity: str


def knee_index(alphas: Floats, counts: Floats, saturation: float) -> int:
    """Return where a line from (100, 0) best gives way to a parabola to (0, saturation).

    The parabola has its vertex at the knee (Bolstad et al., 2.4).
    """
    knee, count = alphas[:, None], counts[:, None]
    line = count * (100 - alphas) / (100 - knee)
    parabola = count + (saturation - count) * (1 - alphas / knee) ** 2
    errors = np.where(alphas >= knee, line, parabola) - counts
    return int(np.argmin(np.sum(errors**2, axis=1)))


def knee(solve: Solver, saturation: float) -> tuple[float, Solution, AlphaPath]:
    """Lower alpha in steps of one until the events multiply; return the knee.

    ``saturation`` is the number of events that could fit any data exactly.
    """
    solutions: list[Solution] = []
    counts = []
    for alpha in progress("Alpha path", range(99, 0, -1)):
        solutions.append(solve(alpha, solutions[-1] if solutions else None))
        counts.append(np.count_nonzero(magnitudes(solutions[-1].coefs)))
        if counts[-1] > saturation / 3:
            break
    path = AlphaPath(99.0 - np.arange(len(counts)), np.array(counts, float), "Events")
    best = knee_index(path.alphas, path.values, saturation)
    return float(path.alphas[best]), solutions[best], path


def discrepancy(
    solve: Solver, misfit: Callable[[Solution], float]
) -> tuple[float, Solution, AlphaPath]:
    """Find an alpha whose residual has 95 to 99% of the noise's energy (Becker et al.).

    ``misfit`` gives that ratio. Alpha is halved, then bisected, within limits.
    """
    low, high, alpha = 0.0, 200.0, 100.0
    solution, tried = None, {}
    while True:
        solution = solve(alpha, solution)
        ratio = tried[alpha] = misfit(solution)
        low, high = (low, alpha) if ratio > 0.99 else (alpha, high)
        if 0.95 <= ratio <= 0.99 or high < 1.02 * low or high < 0.5:
            break
        alpha = (low * high) ** 0.5 if low else high / 2
    if ratio > 0.99 and not low:
        warn(
            f"Even at alpha={alpha:.2g} the residual has {ratio:.2f} times the noise's "
            "energy, so the discrepancy rule fails. Use alpha='auto'."
        )
    alphas, ratios = np.transpose(sorted(tried.items(), reverse=True))
    return alpha, solution, AlphaPath(alphas, ratios, "Residual over noise energy")
