"""A recording as the command's flags would have it."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..._batch.registry import find_method, is_power_contrast
from ..._batch.template_forward import TemplateForward
from ..._io.edits import ChannelEdits
from ..._io.montages import read_montage
from ..._io.preparation import Preprocessing
from ..._io.runs import Runs
from ..._utils import checks
from ...datasets.template import SPACING, builtin_cap
from .parser import literal


def method_of(args: Namespace) -> tuple[Callable[..., Any], dict[str, Any]]:
    """Return the method and its options, checked."""
    default = "patch_sbl" if vars(args).get("spikes") else args.default_method
    name = args.method or ("power_contrast" if args.band else default)
    if is_power_contrast(name) != bool(args.band) or (args.reference and not args.band):
        raise ValueError(
            "power_contrast and --reference need --band, which no other method takes."
        )
    options = {"verbose": "warning"} | dict(args.set)
    options |= {"n_regions": args.n_regions} if args.n_regions is not None else {}
    options |= {"level": args.level} if args.level is not None else {}
    options |= {"guided": False} if vars(args).get("unguided") else {}
    options |= {"band": tuple(args.band)} if args.band else {}
    method = find_method(name, options)
    vars(method)["_check"](options)
    return method, options


def reference_of(args: Namespace) -> Any:
    """Return ``--reference`` as a span, a path or a condition's name."""
    if not args.reference:
        return None
    if len(args.reference) == 1:
        return (
            Path(args.reference[0])
            if Path(args.reference[0]).exists()
            else args.reference[0]
        )
    span = tuple(map(literal, args.reference))
    checks.SPAN.check("--reference, unless it is one name or file,", span)
    return span


def preparation_of(args: Namespace) -> Preprocessing:
    condition = args.condition[0] if len(args.condition or []) == 1 else args.condition
    reject = args.reject and dict(args.reject)
    return Preprocessing(
        condition,
        args.epoch,
        args.filter,
        reject,
        args.baseline,
        args.average_reference,
        args.stim_channel,
        args.stim_mask,
        args.min_duration,
        uncut=bool(args.band),
    )


def cap_of(args: Namespace) -> str | None:
    """Return ``--montage`` if it names one of MNE's caps."""
    try:
        return builtin_cap(args.montage)
    except ValueError:
        return None


def edits_of(args: Namespace) -> ChannelEdits:
    montage = (
        Path(args.montage).absolute() if args.montage and not cap_of(args) else None
    )
    if montage:
        read_montage(montage)  # fail now, and not for each person
    return ChannelEdits(
        tuple(args.bad), tuple(args.type), args.pick, args.scale, args.compensation, montage,
        by_name=bool(cap_of(args)),
    )  # fmt: skip


def template_of(args: Namespace) -> TemplateForward:
    SPACING.check("--spacing", args.spacing or "oct6")
    return TemplateForward(args.spacing or "oct6", cap_of(args))


def batch_options(args: Namespace) -> tuple[Callable[..., Any], dict[str, Any]]:
    """Return the method, and all that `fit_batch` takes for it and for the preparation."""
    (method, options), preparation = method_of(args), asdict(preparation_of(args))
    options |= {k: x for k, x in preparation.items() if x is not None and k != "uncut"}
    reference = reference_of(args)
    if isinstance(reference, Path):
        reference = Runs((reference.absolute(),), edits_of(args))
    return method, options | ({"reference": reference} if args.band else {})
