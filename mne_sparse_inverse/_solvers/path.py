"""The papers' rules that choose alpha by solving at many values of it.

`knee` is the heuristic of Bolstad et al. (2009) for STS, and `discrepancy` is the rule of
Becker et al. (2014) for SVB-SCCD.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._utils.linalg import magnitudes
from .._utils.messages import progress, warn
from .._utils.typing import Floats
from .solution import Solution

# A function that solves at some alpha, starting from an earlier solution if one is given.
Solver = Callable[[float, Solution | None], Solution]


@dataclass(frozen=True)
class AlphaPath:
    """The values of alpha that a selection rule tried, and what it measured at each.

    Attributes
    ----------
    alphas : array, shape (n_steps,)
        The percentages that were tried, in descending order.
    values : array, shape (n_steps,)
        The quantity that the rule measured at each alpha.
    quantity : str
        The name of that quantity.
    """

    alphas: Floats
    values: Floats
    quantity: str


def knee_index(alphas: Floats, counts: Floats, saturation: float) -> int:
    """Return the index of the alpha at which the number of events starts to rise steeply.

    ``counts`` is the number of events at each of the ``alphas``, which are percentages. As in
    Section 2.4 of Bolstad et al. (2009), the counts are fitted by a line from (100, 0) to the
    knee, and a parabola from the knee to (0, ``saturation``). The knee with the least squared
    error is chosen. The paper's parabola has "no linear term", which we take to mean that its
    vertex is at the knee.
    """
    knee, count = alphas[:, None], counts[:, None]
    line = count * (100 - alphas) / (100 - knee)
    parabola = count + (saturation - count) * (1 - alphas / knee) ** 2
    errors = np.where(alphas >= knee, line, parabola) - counts
    return int(np.argmin(np.sum(errors**2, axis=1)))


def knee(solve: Solver, saturation: float) -> tuple[float, Solution, AlphaPath]:
    """Return the alpha at the knee of the number of events, its solution, and the path.

    Alpha falls from 99 in steps of one, and each solve starts from the previous solution
    (Bolstad et al. 2009, Section 2.3). ``saturation`` is the number of events that could fit
    any data exactly. The path ends once there are more than a third as many.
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
    """Return an alpha whose residual matches the noise, its solution, and the path.

    As in Becker et al. (2014), the residual should have 95 to 99% of the noise's energy.
    ``misfit`` returns that ratio for a solution. Alpha is halved from 100 until the residual
    is small enough, and then bisected on a logarithmic scale between 0 and 200. The search
    also ends once alpha is known to within 2%, or has fallen below 0.5.
    """
    low, high, alpha = 0.0, 200.0, 100.0
    solution = None
    tried = {}
    while True:
        solution = solve(alpha, solution)
        ratio = tried[alpha] = misfit(solution)
        if ratio > 0.99:
            high = alpha
        else:
            low = alpha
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
