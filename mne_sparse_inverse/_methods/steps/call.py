"""The steps around every method: checking options, running the detector, making the output."""

import inspect
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import replace
from enum import Enum, auto
from functools import wraps
from numbers import Real
from typing import Any, Literal, ParamSpec, Protocol, cast, overload

import mne
import numpy as np
from scipy import sparse

from ..._adapter.estimates import Estimate, check_pick_ori
from ..._adapter.gain import ESTIMATES, peak_amplitudes
from ..._adapter.prepare import DataOptions, PreparedData
from ..._adapter.problem import SourceModel
from ..._adapter.recordings import MethodInput
from ..._detection.detect import Detection, detect
from ..._detection.guidance import Guidance
from ..._detection.search import LEVEL, check_n_regions
from ..._detection.sources import TargetSources
from ..._regions.assessment import find_regions
from ..._regions.checks import run_checks
from ..._results.assemble import MethodResult, assemble, complete
from ..._results.diagnosis import explain_empty_fit, warn_of_artefacts
from ..._results.record import Record
from ..._results.record_parts import EmptyReason
from ..._results.sparse_fit import SparseFit
from ..._solvers.solution import Solution, Stopping
from ..._utils import checks
from ..._utils.messages import Remedy, logger, warn
from ..._utils.process import log_level
from .docs import fill

_Arguments = ParamSpec("_Arguments")


class Options(DataOptions, total=False):
    """The options that all methods share. They are documented in the module `docs`.

    ``targets`` is not public. Group and spike analyses set it, to ask for regions at given
    sources.
    """

    n_regions: int | None
    level: float
    pick_ori: str | None
    output: str
    verbose: bool | str | int | None
    targets: TargetSources | None


# The defaults of the shared options. Those that are not listed default to None.
_DEFAULTS = {"weights_min": 0.0, "level": LEVEL, "output": "stc"}
# The rules for the options that several methods have.
_SHARED_RULES = {
    "depth": checks.FRACTION | checks.NONE,
    "weights_min": checks.NOT_NEGATIVE,
    "tmin": checks.TIME | checks.NONE,
    "tmax": checks.TIME | checks.NONE,
    "noise_span": checks.SPAN | checks.NONE,
    "contrast": checks.PAIR | checks.NONE,
    "n_regions": checks.integer(1) | checks.NONE,
    "guided": checks.FLAG | checks.NONE,
    "level": checks.SIGNIFICANCE_LEVEL,
    "tol": checks.POSITIVE,
    "max_iter": checks.integer(1),
    "output": checks.one_of("stc", "dipoles", "fit"),
}


class Method(Protocol[_Arguments]):
    """The type of a public method, which tells editors that ``output`` decides the result."""

    __name__: str

    @overload
    def __call__(
        self,
        evoked: MethodInput,
        forward: mne.Forward,
        noise_cov: mne.Covariance | None = None,
        *,
        output: Literal["fit"],
        **options: Any,
    ) -> SparseFit: ...

    @overload
    def __call__(
        self,
        evoked: MethodInput,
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
    """Return a function that checks a dict of options, by ``rules`` and the shared rules.

    Options that have no rule, and rules whose option is absent, are skipped.
    """

    def check(options: dict[str, Any]) -> None:
        for name, rule in (_SHARED_RULES | rules).items():
            if name in options:
                rule.check(name, options[name])

    return check


def public_method(
    **rules: checks.Rule,
) -> Callable[[Callable[_Arguments, MethodResult]], Method[_Arguments]]:
    """Return a decorator that turns a function that returns a `MethodResult` into a method.

    The method gains the shared options in its signature, and the shared parts in its docstring.
    It checks its options by ``rules``, which are keyed by option name, and by the shared rules.
    ``verbose``, ``output`` and ``pick_ori`` take effect here. The function must apply the other
    options itself.
    """

    def decorate(function: Callable[_Arguments, MethodResult]) -> Method[_Arguments]:
        signature = _with_shared_options(inspect.signature(function))
        check = checker(**rules)

        @wraps(function)
        def method(
            *args: Any, _targets: TargetSources | None = None, **kwargs: Any
        ) -> Any:
            try:
                call = signature.bind(*args, **kwargs)
            except TypeError as error:
                raise TypeError(f"{function.__name__}() {error}") from None
            call.apply_defaults()
            options = call.arguments
            check(options)
            if _targets:
                options["n_regions"] = len(_targets.sources)
            # A forward of the wrong type gets its error from `prepare`.
            if isinstance(options["forward"], mne.Forward):
                check_pick_ori(options["pick_ori"], options["forward"]["src"].kind)
            with log_level(options["verbose"]):
                arguments: Any = call.kwargs | {"targets": _targets}
                result = function(*call.args, **arguments)
                return _make_output(function.__name__, options, result)

        method.__doc__ = fill(function.__doc__ or "")
        returned = signature.replace(return_annotation=signature.empty)
        vars(method).update(__signature__=returned, _check=check)
        return cast(Method[_Arguments], method)

    return decorate


def _with_shared_options(signature: inspect.Signature) -> inspect.Signature:
    """Return the signature with the shared options in place of ``**shared``."""
    explicit = [
        parameter
        for parameter in signature.parameters.values()
        if parameter.kind is not parameter.VAR_KEYWORD
    ]
    kind = inspect.Parameter.KEYWORD_ONLY
    shared = [
        inspect.Parameter(
            name, kind, default=_DEFAULTS.get(name), annotation=annotation
        )
        for name, annotation in Options.__annotations__.items()
        if name != "targets"
    ]
    return signature.replace(parameters=explicit + shared)


class Mode(Enum):
    """How much of the detector a call uses.

    ``GUIDED``
        The data are cleaned, artefacts are removed, and the dipoles weight the sources.
    ``UNGUIDED``
        The same, but the solver searches the whole source space, as in the papers.
    ``PLAIN``
        The data and the covariance are fitted as they are, as in MNE.
    """

    GUIDED = auto()
    UNGUIDED = auto()
    PLAIN = auto()

    @classmethod
    def resolve(cls, guided: bool | None, default: "Mode") -> "Mode":
        """Return the mode that ``guided`` asks for, or the method's ``default`` for None."""
        if guided is None:
            return default
        return cls.GUIDED if guided else cls.UNGUIDED

    @classmethod
    def for_alpha(cls, alpha: float | str) -> "Mode":
        """Return the default mode for ``"auto"``, for a paper's rule, or for a number."""
        if not isinstance(alpha, str):
            return cls.PLAIN
        return cls.GUIDED if alpha == "auto" else cls.UNGUIDED

    @property
    def cleans(self) -> bool:
        """Whether the data are cleaned, which is also when the detector runs."""
        return self is not Mode.PLAIN


def guide(
    data: PreparedData, source_model: SourceModel, mode: Mode, options: Options
) -> Guidance | None:
    """Return the detector's guidance for a method, or None if the mode uses none.

    Parameters
    ----------
    data
        The prepared data.
    source_model
        The kind of source that the method looks for.
    mode
        The mode of the call.
    options
        The shared options of the call.
    """
    if mode is not Mode.PLAIN:
        return run_detector(data, source_model, options, guided=mode is Mode.GUIDED)
    if options["n_regions"]:  # Refuse too many regions now, and not after the solve.
        check_n_regions(options["n_regions"], len(data.noise.whitener))
    return None


def run_detector(
    data: PreparedData, source_model: SourceModel, options: Options, guided: bool
) -> Guidance:
    """Run the detector, for a method that needs it in every mode.

    Parameters
    ----------
    data, source_model, options
        As for `guide`.
    guided
        Whether the dipoles weight the sources.
    """
    detection = detect(data, options["level"], options["n_regions"], options["targets"])
    return Guidance.of(detection, source_model, guided)


def _make_output(name: str, options: dict[str, Any], result: MethodResult) -> Any:
    """Return the output that was asked for, and warn of anything that is wrong with it."""
    problem, solution, guidance = result.problem, result.solution, result.guidance
    data = problem.prepared
    output = options["output"]
    resolved = dict(result.resolved)
    if guidance and data.cleaned and "guided" in options:
        resolved["guided"] = guidance.guided
    record = assemble(
        name, recorded_options(options | resolved, options["forward"]["src"]), result
    )

    # Regions need p-values, so they run the detector even if the solver did not need it.
    detection = guidance.detection if guidance and data.cleaned else None
    findings = None
    if output == "fit" or (output == "dipoles" and record.extended):
        detection = (
            guidance.detection
            if guidance
            else detect(data, options["level"], options["n_regions"])
        )
        record = complete(record, result, detection)
        findings = find_regions(record, result, detection)
    if solution.convergence.converged and not solution.support.size:
        record = replace(record, empty_reason=_why_empty(record, detection))
    if checked := detection or (guidance and guidance.detection):
        record = record.with_checks(run_checks(record, findings, checked))

    fit = SparseFit(record, findings)
    logger.info("%r", fit)
    if not solution.convergence.converged:
        warn_if_unfinished(solution, Stopping(options["tol"], options["max_iter"]))
    if detection:
        warn_of_artefacts(detection)
        _warn_if_untested(detection)
    fit._warn_if_empty()
    fit._warn_of_failed_checks()
    if output == "stc":
        return fit.to_stc(pick_ori=options["pick_ori"])
    return fit.to_dipoles() if output == "dipoles" else fit


def _why_empty(record: Record, detection: Detection | None) -> EmptyReason:
    """Return why an estimate is empty: because of the user's penalty, or of the data."""
    alpha_is_given = not isinstance(record.params.get("alpha", "auto"), str)
    if detection and not (
        alpha_is_given and (detection.dipoles.sources or not record.guided)
    ):
        return explain_empty_fit(detection)
    return EmptyReason("alpha is too high, or the data are zero. Lower alpha.")


def _warn_if_untested(detection: Detection) -> None:
    """Warn if a source is reported although it could not be tested."""
    if not all(source.tested for source in detection.dipoles.sources):
        warn(
            "The noise could not be known, because there is no covariance, no trials and no "
            "sample before time zero. The strongest source is therefore given without a "
            "test: it may be background, such as alpha. To test it, pass "
            "noise_cov or the Epochs, or longer data with tmin, tmax and a quiet noise_span.",
            Remedy.SET_SPAN,
            Remedy.SET_NOISE_SPAN,
        )


def warn_if_unfinished(solution: Solution, stop: Stopping) -> None:
    """Warn if the solver reached the iteration limit of ``stop`` before its tolerance."""
    convergence = solution.convergence
    if not convergence.converged:
        warn(
            f"The solver did not converge in {stop.max_iter} iterations: the "
            f"{convergence.criterion} reached {convergence.reached:.2g}, not {stop.tol:.2g}. "
            "Allow more iterations, or raise tol."
        )


def recorded_options(options: dict[str, Any], src: mne.SourceSpaces) -> dict[str, Any]:
    """Return the options of a call in the form in which a fit stores them.

    The three inputs, ``output`` and ``verbose`` are left out. An estimate that was given as
    ``weights`` becomes its peak amplitude at each source of ``src``.
    """
    unrecorded = ("evoked", "forward", "noise_cov", "output", "verbose")
    return {
        key: _saveable(value, src)
        for key, value in options.items()
        if key not in unrecorded
    }


def _saveable(value: Any, src: mne.SourceSpaces) -> Any:
    """Return a copy of an option's value that can be saved, and passed to a method again."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple):
        return [_saveable(item, src) for item in value]
    if isinstance(value, Mapping):
        return {key: _saveable(item, src) for key, item in value.items()}
    if isinstance(value, ESTIMATES):
        return peak_amplitudes(value, src)
    if isinstance(value, str | int | float | None | mne.Label | mne.BiHemiLabel):
        return deepcopy(value)
    if sparse.issparse(value):
        return value.copy()
    return float(value) if isinstance(value, Real) else np.array(value)
