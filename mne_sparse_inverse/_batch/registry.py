"""Look up the package's methods by name, for batches and for the command."""

import inspect
from collections.abc import Callable, Iterable
from functools import partial
from importlib import import_module
from pkgutil import iter_modules
from typing import Any

from .. import _methods
from .._rhythms.power_contrast import power_contrast
from .._utils import checks

# The methods for evoked responses. Each is defined in a module that has its name.
METHODS: dict[str, Callable[..., Any]] = {
    module.name: vars(import_module(f".{module.name}", _methods.__name__))[module.name]
    for module in iter_modules(_methods.__path__)
    if not module.ispkg
}


def is_package_method(method: Any) -> bool:
    """Tell whether a callable is one of this package's methods, and not a user's function."""
    return any(method is known for known in (power_contrast, *METHODS.values()))


def can_share_head(method: Any) -> bool:
    """Tell whether a method is certain to leave the forward solution unchanged.

    This holds for the package's methods, also inside a `functools.partial`. A user's
    function might change the forward in place, and so invalidate what was cached for it.
    """
    while type(method) is partial:
        method = method.func
    return is_package_method(method)


def is_power_contrast(method: Any) -> bool:
    """Tell whether a method or a name is `power_contrast`, which takes no covariance."""
    return method in ("power_contrast", power_contrast)


def find_method(method: Any, options: Iterable[str]) -> Callable[..., Any]:
    """Return the function for a method or its name, after checking the options' names.

    ``output`` and ``pick_ori`` are refused, because the result is always a fit.
    """
    if not callable(method):
        checks.one_of(*METHODS, "power_contrast").check("method", method)
        method = METHODS.get(method, power_contrast)
    parameters = list(inspect.signature(method).parameters.values())[3:]
    known = {parameter.name for parameter in parameters} - {"output", "pick_ori"}
    takes_any_option = any(p.kind is p.VAR_KEYWORD for p in parameters)
    if not takes_any_option and (unknown := set(options) - known):
        raise ValueError(
            f"{', '.join(sorted(unknown))}: not an option here. The result is a fit, "
            f"and the method takes {', '.join(sorted(known))}."
        )
    return method
