"""The three inputs, each an object or a file."""

import hashlib
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mne

from .._utils import checks
from .._utils.cache import Cache
from .._utils.messages import abbreviate
from .._utils.process import collect_warnings
from .formats import Contents, is_fif, members_of
from .preparation import Preprocessing
from .runs import Runs, are_runs
from .sensors import bipolar_pairs, canonical_name


def file_digest(path: Path) -> str | None:
    """Return a fingerprint of a file's contents, or None if it cannot be read."""
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError:
        return None


def _read(path: Path, reader: Callable[..., Any], what: str) -> Any:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}, which should hold {what}.")
    try:
        with collect_warnings():  # of names that MNE finds unconventional
            return reader(path, verbose="warning")
    except Exception as error:  # MNE's readers fail in many ways on a foreign file
        raise ValueError(
            f"Could not read {what} from {path} ({error}). The order is data, forward, "
            "covariance."
        ) from error


def _read_once(source: Any, reader: Callable[..., Any], what: str, cache: Cache) -> Any:
    """Read a file, unless this thread's last job read one of the same contents."""
    if not isinstance(source, str | os.PathLike):
        return source
    path = Path(source)
    return cache.call(_read, path, reader, what, key=file_digest(path), variant=what)


def load_model(forward: Any, noise_cov: Any, cache: Cache) -> tuple[Any, Any]:
    """Read those that are paths."""
    return (
        _read_once(forward, mne.read_forward_solution, "a forward", cache),
        _read_once(noise_cov, mne.read_cov, "a covariance", cache),
    )


@dataclass(frozen=True)
class OpenedRecording:
    """A file's contents, of which a condition is still to be chosen; and the steps so far."""

    contents: Contents
    steps: list[str]
    path: Path


def opened(source: Any) -> Any:
    """Read what are files; and BIDS runs in a list as one recording."""
    if isinstance(source, list) and len(source) > 1:
        files = all(isinstance(member, Path) for member in source)
        source = Runs(tuple(source)) if files and are_runs(source) else source
    if isinstance(source, list):
        return [opened(member) for member in source]
    source = Runs((source,)) if isinstance(source, Path) else source
    return (
        OpenedRecording(*source.read(), source.paths[0])
        if isinstance(source, Runs)
        else source
    )


def respell(contents: Any, names: Sequence[str]) -> list[str]:
    """Give a file's channels the spelling of a forward's, as "FC5" for "Fc5."; say so."""
    info = members_of(contents)[0].info
    pairs, others = bipolar_pairs(info)
    spare = {canonical_name(name): name for name in names if name not in info.ch_names}
    own = [name for name in info.ch_names if not (name in pairs or name in others)]
    new = {
        n: spare.pop(canonical_name(n))
        for n in own
        if n not in names and canonical_name(n) in spare
    }
    for member in members_of(contents) if new else []:
        member.rename_channels(new, verbose="warning")
    changes = abbreviate((f"{old} as {name}" for old, name in new.items()), 3)
    return [f"Channels were read by the forward's names: {changes}."] * bool(new)


def load_data(
    source: Any, forward: Any, preparation: Preprocessing
) -> tuple[Any, list[str]]:
    """Return what to fit of a source that is `opened`, or of each in a list; and the steps."""
    modelled = forward.ch_names if isinstance(forward, mne.Forward) else []
    if isinstance(source, list):
        if preparation.condition is not None and all(
            isinstance(one, mne.Evoked) for one in source
        ):
            return preparation.apply(source, modelled, "the data")
        parts = [load_data(member, forward, preparation) for member in source]
        steps = dict.fromkeys(step for _, own in parts for step in own)
        return [one for data, _ in parts for one in members_of(data)], list(steps)
    if isinstance(source, OpenedRecording):
        notes = source.steps + respell(source.contents, modelled)
        if preparation.average_reference is None and not is_fif(source.path):
            # Such a file can hold no projector.
            preparation = replace(preparation, average_reference=True)
        data, taken = preparation.apply(source.contents, modelled, str(source.path))
        return data, notes + taken
    if not isinstance(source, mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw):
        return source, []  # the method will explain
    contents = [source] if isinstance(source, mne.Evoked) else source
    return preparation.apply(contents, modelled, "the data")


def load_reference(
    reference: Any,
    load: Callable[[Any, Preprocessing], tuple[Any, list[str]]],
    preparation: Preprocessing,
) -> tuple[Any, list[str]]:
    """Return what `power_contrast` compares with: a span, other data, or another condition.

    ``load`` prepares a file or an object; given None, the data's own.
    """
    if reference is None or checks.SPAN.allows(reference):
        return reference, []
    if isinstance(reference, str):
        return load(None, replace(preparation, condition=reference))
    return load(
        reference, replace(preparation, condition=None, epoch=None, reject=None)
    )
