"""What happens before and after every method's solver."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

import numpy as np

from .. import _checks as checks
from .._logging import log_level
from .._messages import logger, warn
from ..problem.memory import FEWER_SAMPLES, FEWER_SOURCES, check_memory
from ..problem.prepare import Problem, prepare
from ..results.assemble import assemble
from ..results.estimates import check_pick_ori
from ..solvers.solution import Solution, Stopping
from .docs import fill

_Arguments = ParamSpec("_Arguments")
_INPUTS = ("evoked", "forward", "noise_cov")
_PREPARATION = "loose depth rank weights weights_min labels tmin tmax".split()  # noqa: SIM905
_NOISE_ROWS = (
    8000  # the data, the surrogates and their transforms, in values per sample
)
_TOO_HIGH = "alpha is too high, or the data are zero. Lower alpha."
_ONLY_NOISE = (
    "nothing stands out from the noise. Average more trials, or narrow tmin and tmax "
    "to the response."
)
_SHARED_RULES = {
    "depth": checks.FRACTION | checks.NONE,
    "weights_min": checks.NOT_NEGATIVE,
    "tmin": checks.TIME | checks.NONE,
    "tmax": checks.TIME | checks.NONE,
    "tol": checks.POSITIVE,
    "max_iter": checks.integer(1),
    "output": checks.one_of("stc", "dipoles", "fit"),
}


def public_method(function: Callable[_Arguments, Any]) -> Callable[_Arguments, Any]:
    """Fill in the shared parts of the docstring, and honour ``verbose``."""

    @wraps(function)
    def method(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Any:
        with log_level(kwargs.get("verbose")):
            return function(*args, **kwargs)

    method.__doc__ = fill(function.__doc__ or "")
    return method


class Call:
    """One call of a method: its ``locals()``, checked against its own rules too."""

    def __init__(self, method: str, arguments: dict[str, Any], **rules: checks.Rule):
        self.method = method
        self.inputs = [arguments[name] for name in _INPUTS]
        self.options = {k: v for k, v in arguments.items() if k not in _INPUTS}
        for name, rule in (_SHARED_RULES | rules).items():
            rule.check(name, self.options[name])
        self.stop = Stopping(arguments["tol"], arguments["max_iter"])

    def prepare(self, **settings: Any) -> Problem:
        shared = {name: self.options[name] for name in _PREPARATION}
        shared["adjacency"] = self.options.get("adjacency")
        evoked, forward, noise_cov = self.inputs
        problem = prepare(evoked, forward, noise_cov, **shared | settings)
        check_pick_ori(self.options["pick_ori"], problem.forward["src"].kind)
        self.reserve(problem, {})
        return problem

    def reserve(self, problem: Problem, needs: dict[str, float]) -> None:
        """Check that the method's own `check_memory` needs fit beside the shared ones."""
        dense = self.method not in ("mxne", "tf_mxne", "sbl")
        dense |= problem.forward["src"].kind in ("volume", "mixed")
        per_sample = (
            _NOISE_ROWS + 2 * dense * problem.forward["nsource"] * problem.gain.shape[1]
        )
        shared = {
            FEWER_SOURCES: 3 * problem.gain.size,
            FEWER_SAMPLES: per_sample * sum(problem.lengths),
        }
        check_memory(shared | needs)

    def wrap(self, problem: Problem, solution: Solution, **extras: Any) -> Any:
        """Return the output that was asked for; ``extras`` go to `assemble`."""
        params = {name: _plain(value) for name, value in self.options.items()}
        del params["verbose"], params["output"]
        if self.options["output"] == "fit" or extras.get("extended"):
            extras["graph"] = problem.graph.restrict(solution.support)
        fit = assemble(self.method, params, problem, solution, **extras)
        logger.info("%r", fit)
        warn_if_unfinished(solution, self.stop)
        if solution.convergence.converged and not solution.support.size:
            by_hand = not isinstance(self.options.get("alpha", "auto"), str)
            warn(f"The estimate is empty: {_TOO_HIGH if by_hand else _ONLY_NOISE}")
        if self.options["output"] == "stc":
            return fit.to_stc(pick_ori=self.options["pick_ori"])
        return fit.to_dipoles() if self.options["output"] == "dipoles" else fit


def warn_if_unfinished(solution: Solution, stop: Stopping) -> None:
    record = solution.convergence
    if not record.converged:
        warn(
            f"The solver did not converge in {stop.max_iter} iterations: the "
            f"{record.criterion} reached {record.reached:.2g}, not {stop.tol:.2g}. "
            "Allow more iterations, or raise tol."
        )


def _plain(value: Any) -> Any:
    """Copy an option as numbers, text and arrays; describe any other object."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return value if isinstance(value, str | int | float | None) else repr(value)
