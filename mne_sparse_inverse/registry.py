"""The methods by name, for the batch runner and the command line."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

from ._common import checks
from .methods.fit_dipoles import fit_dipoles
from .methods.mxne import mxne
from .methods.patch_sbl import patch_sbl
from .methods.power_contrast import power_contrast
from .methods.sbl import sbl
from .methods.sgw_sbl import sgw_sbl
from .methods.sts import sts
from .methods.svb_sccd import svb_sccd
from .methods.tf_mxne import tf_mxne

METHODS: dict[str, Callable[..., Any]] = {  # for evoked responses
    method.__name__: method
    for method in (mxne, tf_mxne, sts, svb_sccd, sbl, sgw_sbl, patch_sbl, fit_dipoles)
}


def is_ours(method: Any) -> bool:
    return method is power_contrast or any(method is one for one in METHODS.values())


def takes_reference(method: Any) -> bool:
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
