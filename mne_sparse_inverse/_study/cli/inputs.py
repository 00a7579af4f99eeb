"""A recording as the command's flags would have it."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne

from ..._problem.files.loading import members_of
from ..._problem.files.montages import read_montage, set_positions
from ..._problem.files.preparation import Preparation
from ..._utils import checks
from ..._utils.names import some
from ..._utils.verbosity import log_level
from ...datasets.template import builtin_cap
from ..registry import find_method, takes_reference
from .parser import literal


def method_of(args: Namespace) -> tuple[Callable[..., Any], dict[str, Any]]:
    """Return the method and its options, checked."""
    default = "patch_sbl" if vars(args).get("spikes") else args.default_method
    name = args.method or ("power_contrast" if args.band else default)
    if takes_reference(name) != bool(args.band) or (args.reference and not args.band):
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


def preparation_of(args: Namespace) -> Preparation:
    condition = args.condition[0] if len(args.condition or []) == 1 else args.condition
    reject = args.reject and dict(args.reject)
    return Preparation(
        condition,
        args.epoch,
        args.filter,
        reject,
        args.baseline,
        args.average_reference,
        uncut=bool(args.band),
    )


def cap_of(args: Namespace) -> str | None:
    """Return ``--montage`` if it names one of MNE's caps."""
    try:
        return builtin_cap(args.montage)
    except ValueError:
        return None


def edit_channels(contents: Any, args: Namespace) -> list[str]:
    """Apply the flags on channels in place, and return the steps that a paper should know."""
    names, cap = members_of(contents)[0].ch_names, cap_of(args)
    if unknown := [name for name in (*args.bad, *dict(args.type)) if name not in names]:
        raise ValueError(
            f"The data have no channel {unknown[0]!r}. They have {some(names)}."
        )
    (checks.POSITIVE | checks.NONE).check("--scale", args.scale)
    montage = read_montage(Path(args.montage)) if args.montage and not cap else None
    with log_level("warning"):
        for member in members_of(contents):
            member.info["bads"] = sorted({*member.info["bads"], *args.bad})
            if args.type:
                member.set_channel_types(dict(args.type), on_unit_change="ignore")
            if args.compensation is not None:
                member.apply_gradient_compensation(args.compensation)
            if args.pick or args.scale:
                _pick_and_scale(member, args.pick, args.scale)
            if montage:
                set_positions(member, montage, args.montage)
            for pick in (
                mne.pick_types(member.info, eeg=True, exclude=[]) if cap else []
            ):
                member.info["chs"][pick]["loc"][:3] = 0
    steps = [f"The data were multiplied by {args.scale}."] * bool(args.scale)
    graded = args.compensation is not None
    return (
        steps
        + [f"Gradient compensation of grade {args.compensation} was applied."] * graded
    )


def _pick_and_scale(recording: Any, kind: str | None, factor: float | None) -> None:
    if not isinstance(recording, mne.Evoked):
        recording.load_data()
    if kind:
        if kind not in recording:
            raise ValueError(f"The data have no {kind} channel to pick.")
        helpers = [k for k in ("eog", "stim", "ref_meg") if k in recording]
        recording.pick([kind, *helpers])
    if factor:
        picks = mne.pick_types(recording.info, meg=True, eeg=True, eog=True, exclude=[])
        recording.apply_function(lambda data: factor * data, picks)
