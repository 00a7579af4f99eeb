"""The methods by name, for the batch runner and the command line."""

import inspect
from collections.abc import Callable, Iterable
from importlib import import_module
from pkgutil import iter_modules
from typing import Any

from .. import _methods
from .._rhythms.power_contrast import power_contrast
from .._utils import checks

# Those for evoked responses. Each has a file of its name.
METHODS: dict[str, Callable[..., Any]] = {
    module.name: vars(import_module(f".{module.name}", _methods.__name__))[module.name]
    for module in iter_modules(_methods.__path__)
    if not module.ispkg
}


def is_package_method(method: Any) -> bool:
    return method is power_contrast or any(method is one for one in METHODS.values())


def is_power_contrast(method: Any) -> bool:
    """Tell whether a method, or its name, compares recordings and needs no covariance."""
    return method in ("power_contrast", power_contrast)


def find_method(method: Any, options: Iterable[str]) -> Callable[..., Any]:
    """Return a method, given it or its name, if it takes these options."""
    if not callable(method):
        checks.one_of(*METHODS, "power_contrast").check("method", method)
        method = METHODS.get(method, power_contrast)
    parameters = list(inspect.signature(method).parameters.values())[3:]
    known = {parameter.name for parameter in parameters} - {"output", "pick_ori"}
    open_ended = any(p.kind is p.VAR_KEYWORD for p in parameters)
    if not open_ended and (unknown := set(options) - known):
        raise ValueError(
            f"{', '.join(sorted(unknown))}: not an option here. The result is a fit, "
            f"and the method takes {', '.join(sorted(known))}."
        )
    return method
