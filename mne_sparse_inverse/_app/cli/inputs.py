"""Translating the parsed flags into the method, its options and the preprocessing."""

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
from ...datasets.conductor import CONDUCTIVITY
from ...datasets.template import CONDUCTIVITIES, SPACING, builtin_cap
from .parser import literal


def method_of(args: Namespace) -> tuple[Callable[..., Any], dict[str, Any]]:
    """Return the method that the flags choose, and its options, which have been checked."""
    default = "patch_sbl" if vars(args).get("spikes") else args.default_method
    name = args.method or ("power_contrast" if args.band else default)
    if is_power_contrast(name) != bool(args.band) or (args.reference and not args.band):
        raise ValueError(
            "power_contrast and --reference need --band, which no other method takes."
        )
    options: dict[str, Any] = {"verbose": "warning"} | dict(args.set)
    if args.n_regions is not None:
        options["n_regions"] = args.n_regions
    if args.level is not None:
        options["level"] = args.level
    if vars(args).get("unguided"):
        options["guided"] = False
    if args.band:
        options["band"] = tuple(args.band)
    method = find_method(name, options)
    vars(method)["_check"](options)
    return method, options


def reference_of(args: Namespace) -> Any:
    """Return ``--reference`` as a span of time, a path or a condition's name, or None."""
    if not args.reference:
        return None
    if len(args.reference) == 1:
        (name,) = args.reference
        return Path(name) if Path(name).exists() else name
    span = tuple(map(literal, args.reference))
    checks.SPAN.check("--reference, unless it is one name or file,", span)
    return span


def preprocessing_of(args: Namespace) -> Preprocessing:
    """Return the selection and the preprocessing of the data that the flags ask for."""
    condition = args.condition[0] if len(args.condition or []) == 1 else args.condition
    return Preprocessing(
        condition=condition,
        epoch=args.epoch,
        filter=args.filter,
        notch=args.notch,
        events_column=args.events_column,
        reject=args.reject and dict(args.reject),
        baseline=args.baseline,
        average_reference=args.average_reference,
        stim_channel=args.stim_channel,
        stim_mask=args.stim_mask,
        min_duration=args.min_duration,
        uncut=bool(args.band),
    )


def cap_of(args: Namespace) -> str | None:
    """Return the name of the built-in cap that ``--montage`` names, if it names one."""
    try:
        return builtin_cap(args.montage)
    except ValueError:
        return None


def edits_of(args: Namespace) -> ChannelEdits:
    """Return the corrections to the channels that the flags ask for."""
    montage = None
    if args.montage and not cap_of(args):
        montage = Path(args.montage).absolute()
        read_montage(montage)  # A faulty file fails once here, and not for each person.
    return ChannelEdits(
        bads=tuple(args.bad),
        types=tuple(args.type),
        pick=args.pick,
        scale=args.scale,
        compensation=args.compensation,
        montage=montage,
        by_name=bool(cap_of(args)),
        reader_options=tuple(args.read_option),
    )


def template_of(args: Namespace) -> TemplateForward:
    """Return the stand-in for a forward solution on the template head."""
    spacing = args.spacing or "oct6"
    SPACING.check("--spacing", spacing)
    conductivity = tuple(args.conductivity or CONDUCTIVITY)
    CONDUCTIVITIES.check("--conductivity", conductivity)
    return TemplateForward(spacing, cap_of(args), conductivity)


def batch_options(args: Namespace) -> tuple[Callable[..., Any], dict[str, Any]]:
    """Return the method, and the options of it and of the preprocessing for `fit_batch`."""
    method, options = method_of(args)
    for name, value in asdict(preprocessing_of(args)).items():
        if value is not None and name != "uncut":
            options[name] = value
    reference = reference_of(args)
    if isinstance(reference, Path):
        reference = Runs((reference.absolute(),), edits_of(args))
    if args.band:
        options["reference"] = reference
    return method, options
