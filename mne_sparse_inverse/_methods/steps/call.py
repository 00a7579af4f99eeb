"""What happens before and after every method's own steps."""

import inspect
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import replace
from functools import wraps
from numbers import Real
from typing import Any, Literal, ParamSpec, Protocol, cast, overload

import mne
import numpy as np
from scipy import sparse

from ..._adapter.estimates import Estimate, check_pick_ori
from ..._adapter.options import DEFAULTS, Options
from ..._adapter.recordings import Recordings
from ..._adapter.source_weights import ESTIMATES, peak_amplitudes
from ..._detection.search import LEVELS
from ..._detection.sources import Guide
from ..._regions.assessment import assess
from ..._results.assemble import Answer, assemble
from ..._results.diagnosis import absence_of, warn_of_eyes
from ..._results.sparse_fit import SparseFit
from ..._solvers.solution import Solution, Stopping
from ..._utils import checks
from ..._utils.messages import logger, warn
from ..._utils.process import log_level
from .docs import fill

_Arguments = ParamSpec("_Arguments")
_SHARED_RULES = {
    "depth": checks.FRACTION | checks.NONE,
    "weights_min": checks.NOT_NEGATIVE,
    "tmin": checks.TIME | checks.NONE,
    "tmax": checks.TIME | checks.NONE,
    "noise_span": checks.SPAN | checks.NONE,
    "contrast": checks.PAIR | checks.NONE,
    "n_regions": checks.Rule(
        lambda n: isinstance(n, Guide | None) or checks.integer(1).allows(n),
        "an integer from 1 up or None",
    ),
    "guided": checks.FLAG | checks.NONE,
    "level": LEVELS,
    "tol": checks.POSITIVE,
    "max_iter": checks.integer(1),
    "output": checks.one_of("stc", "dipoles", "fit"),
}


class Method(Protocol[_Arguments]):
    """A public method as editors see it: ``output`` decides what it returns."""

    __name__: str

    @overload
    def __call__(
        self,
        evoked: Recordings,
        forward: mne.Forward,
        noise_cov: mne.Covariance | None = None,
        *,
        output: Literal["fit"],
        **options: Any,
    ) -> SparseFit: ...

    @overload
    def __call__(
        self,
        evoked: Recordings,
        forward: mne.Forward,
        noise_cov: mne.Covariance | None = None,
        *,
        output: Literal["dipoles"],
        **options: Any,
    ) -> list[mne.Dipole] | list[list[mne.Dipole]]: ...

    @overload
    def __call__(
        self, *args: _Arguments.args, **kwargs: _Arguments.kwargs
    ) -> Estimate | list[Estimate]: ...


def checker(**rules: checks.Rule) -> Callable[[dict[str, Any]], None]:
    """Return what checks any of a method's options, by its rules and the shared ones."""

    def check(options: dict[str, Any]) -> None:
        for name, rule in (_SHARED_RULES | rules).items():
            if name in options:
                rule.check(name, options[name])

    return check


def public_method(
    **rules: checks.Rule,
) -> Callable[[Callable[_Arguments, Answer]], Method[_Arguments]]:
    """Make a public method of a function that returns an `Answer`.

    Its options are first checked by the ``rules`` and the shared ones. ``verbose``,
    ``output`` and ``pick_ori`` are honoured here; all else is the function's to use.
    """

    def decorate(function: Callable[_Arguments, Answer]) -> Method[_Arguments]:
        signature, check = _spelled_out(inspect.signature(function)), checker(**rules)

        @wraps(function)
        def method(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Any:
            try:
                call = signature.bind(*args, **kwargs)
            except TypeError as error:
                raise TypeError(f"{function.__name__}() {error}") from None
            call.apply_defaults()
            options = call.arguments
            check(options)
            if isinstance(options["forward"], mne.Forward):  # else `prepare` explains
                check_pick_ori(options["pick_ori"], options["forward"]["src"].kind)
            with log_level(options["verbose"]):
                answer = function(*call.args, **call.kwargs)
                return _deliver(function.__name__, options, answer)

        method.__doc__ = fill(function.__doc__ or "")
        returned = signature.replace(return_annotation=signature.empty)
        vars(method).update(__signature__=returned, _check=check)
        return cast(Method[_Arguments], method)

    return decorate


def _spelled_out(signature: inspect.Signature) -> inspect.Signature:
    """Put the shared options, with their defaults, in place of ``**shared``."""
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    kind = inspect.Parameter.KEYWORD_ONLY
    shared = [
        inspect.Parameter(name, kind, default=DEFAULTS[name], annotation=annotation)
        for name, annotation in Options.__annotations__.items()
    ]
    return signature.replace(parameters=own + shared)


def guidance(
    guided: bool | None, automatic: bool, ruled: bool = False
) -> tuple[bool, bool]:
    """Return whether the dipoles set the weights, and whether the data are mended.

    Left open, the first holds for an ``automatic`` penalty. The second holds then too, and if
    one of the papers' rules sets the penalty.
    """
    if guided is None:
        return automatic, automatic or ruled
    return bool(guided), True


def _deliver(name: str, options: dict[str, Any], answer: Answer) -> Any:
    """Return the output that was asked for, and warn of what is amiss with it."""
    problem, output, solution = answer.problem, options["output"], answer.solution
    resolved = (
        {"guided": problem.guided} if problem.mended and "guided" in options else {}
    )
    params = recorded(options | resolved | answer.resolved, options["forward"]["src"])
    whole = output == "fit" or (output == "dipoles" and problem.traits.extended)
    record = assemble(name, params, answer, whole)
    if solution.convergence.converged and not solution.support.size:
        by_hand = not isinstance(options.get("alpha", "auto"), str)
        record = replace(record, absence=absence_of(problem, by_hand))
    fit = SparseFit(record, assess(record, answer) if whole else None)
    logger.info("%r", fit)
    if not solution.convergence.converged:
        warn_if_unfinished(solution, Stopping(options["tol"], options["max_iter"]))
    if whole or problem.mended:
        warn_of_eyes(problem)
    if (whole or problem.mended) and not all(s.tested for s in problem.found.sources):
        warn(
            "One rhythm fills the data, so its source is given without a test: it may be "
            "background, such as alpha. To test it, pass a Raw or a longer Evoked, with "
            "tmin, tmax and a quiet noise_span."
        )
    fit._warn_if_empty()
    if output == "stc":
        return fit.to_stc(pick_ori=options["pick_ori"])
    return fit.to_dipoles() if output == "dipoles" else fit


def warn_if_unfinished(solution: Solution, stop: Stopping) -> None:
    record = solution.convergence
    if not record.converged:
        warn(
            f"The solver did not converge in {stop.max_iter} iterations: the "
            f"{record.criterion} reached {record.reached:.2g}, not {stop.tol:.2g}. "
            "Allow more iterations, or raise tol."
        )


def recorded(options: dict[str, Any], src: mne.SourceSpaces) -> dict[str, Any]:
    unrecorded = ("evoked", "forward", "noise_cov", "output", "verbose")
    return {key: _plain(x, src) for key, x in options.items() if key not in unrecorded}


def _plain(value: Any, src: mne.SourceSpaces) -> Any:
    """Copy an option in a form that can be saved, and passed again."""
    if isinstance(value, Guide):
        return len(value.sources)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple):
        return [_plain(item, src) for item in value]
    if isinstance(value, Mapping):
        return {key: _plain(item, src) for key, item in value.items()}
    if isinstance(value, ESTIMATES):
        return peak_amplitudes(value, src)
    if isinstance(value, str | int | float | None | mne.Label | mne.BiHemiLabel):
        return deepcopy(value)
    if sparse.issparse(value):
        return value.copy()
    return float(value) if isinstance(value, Real) else np.array(value)
