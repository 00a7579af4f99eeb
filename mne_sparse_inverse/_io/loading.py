"""Loading the data, forward solution and noise covariance, each from an object or a file."""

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
    """Return the SHA-256 hash of a file's contents, or None if it cannot be read."""
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError:
        return None


def _read(path: Path, reader: Callable[..., Any], what: str) -> Any:
    """Read a file with one of MNE's readers. ``what`` names its contents in errors."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}, which should hold {what}.")
    try:
        with (
            collect_warnings()
        ):  # MNE warns of file names that it finds unconventional.
            return reader(path, verbose="warning")
    except (
        Exception
    ) as error:  # MNE's readers fail in many ways on a file of another kind.
        raise ValueError(
            f"Could not read {what} from {path} ({error}). The order is data, forward, "
            "covariance."
        ) from error


def _read_once(source: Any, reader: Callable[..., Any], what: str, cache: Cache) -> Any:
    """Read ``source`` if it is a path, unless the cache holds a file of the same contents."""
    if not isinstance(source, str | os.PathLike):
        return source
    path = Path(source)
    return cache.call(_read, path, reader, what, key=file_digest(path), variant=what)


def load_model(forward: Any, noise_cov: Any, cache: Cache) -> tuple[Any, Any]:
    """Return the forward solution and the noise covariance, reading either if it is a path.

    The ``cache`` keeps the last of each, so that consecutive jobs read a shared file once.
    """
    return (
        _read_once(forward, mne.read_forward_solution, "a forward", cache),
        _read_once(noise_cov, mne.read_cov, "a covariance", cache),
    )


@dataclass(frozen=True)
class OpenedRecording:
    """A recording that has been read from disk, but not yet preprocessed.

    Attributes
    ----------
    contents
        The Raw, Epochs or list of Evoked, with all its conditions.
    steps
        Sentences that describe what was done while reading it.
    path
        The file, or that of the first run.
    """

    contents: Contents
    steps: list[str]
    path: Path


def open_recordings(source: Any) -> Any:
    """Return the `OpenedRecording` of a path or of `Runs`, and any other object unchanged.

    A list of the BIDS runs of one recording is joined. Any other list gives a list.
    """
    if isinstance(source, list):
        all_paths = all(isinstance(member, Path) for member in source)
        if not (len(source) > 1 and all_paths and are_runs(source)):
            return [open_recordings(member) for member in source]
        source = Runs(tuple(source))
    elif isinstance(source, Path):
        source = Runs((source,))
    if not isinstance(source, Runs):
        return source
    contents, steps = source.read()
    return OpenedRecording(contents, steps, source.paths[0])


def match_channel_names(contents: Any, names: Sequence[str]) -> list[str]:
    """Rename channels in place to their spelling in ``names``, and return the steps taken.

    For example, "Fc5." becomes "FC5" if the forward solution spells it so. Bipolar
    channels, and referential ones in a bipolar recording, keep their names.
    """
    info = members_of(contents)[0].info
    pairs, left_out = bipolar_pairs(info)
    unmatched = {
        canonical_name(name): name for name in names if name not in info.ch_names
    }
    new_names = {}
    for name in info.ch_names:
        if name in pairs or name in left_out or name in names:
            continue
        if canonical_name(name) in unmatched:
            new_names[name] = unmatched.pop(canonical_name(name))
    if not new_names:
        return []
    for recording in members_of(contents):
        recording.rename_channels(new_names, verbose="warning")
    changes = abbreviate((f"{old} as {new}" for old, new in new_names.items()), 3)
    return [f"Channels were read by the forward's names: {changes}."]


def load_data(
    source: Any, forward: Any, preprocessing: Preprocessing
) -> tuple[Any, list[str]]:
    """Select and preprocess the data to fit.

    Parameters
    ----------
    source
        The result of `open_recordings`: an `OpenedRecording`, an MNE object, or a list of them.
    forward
        The forward solution, whose channel names a file's channels are matched to.
    preprocessing
        What to select, and how to preprocess it.

    Returns
    -------
    data
        An Evoked, Epochs or Raw, or a list of them.
    steps
        Sentences that describe what was done.
    """
    modelled = forward.ch_names if isinstance(forward, mne.Forward) else []
    if isinstance(source, list):
        all_evoked = all(isinstance(member, mne.Evoked) for member in source)
        if preprocessing.condition is not None and all_evoked:
            return preprocessing.apply(source, modelled, "the data")
        recordings, steps = [], []
        for member in source:
            data, member_steps = load_data(member, forward, preprocessing)
            recordings += members_of(data)
            steps += member_steps
        return recordings, list(dict.fromkeys(steps))
    if isinstance(source, OpenedRecording):
        reading_steps = source.steps + match_channel_names(source.contents, modelled)
        if preprocessing.average_reference is None and not is_fif(source.path):
            # Only a FIF file can store a projector.
            preprocessing = replace(preprocessing, average_reference=True)
        data, steps = preprocessing.apply(source.contents, modelled, str(source.path))
        return data, reading_steps + steps
    if not isinstance(source, mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw):
        return source, []  # The method will explain what is wrong with it.
    contents = [source] if isinstance(source, mne.Evoked) else source
    return preprocessing.apply(contents, modelled, "the data")


def load_reference(
    reference: Any,
    load: Callable[[Any, Preprocessing], tuple[Any, list[str]]],
    preprocessing: Preprocessing,
) -> tuple[Any, list[str]]:
    """Return the reference that `power_contrast` compares with, and the steps taken.

    Parameters
    ----------
    reference
        None or a span of time, which is returned unchanged; the name of another
        condition of the same recording; or another recording, as a file or an object.
    load
        A function that preprocesses a file or an object, and returns the data and the
        steps. Given None, it must preprocess the main recording.
    preprocessing
        The preprocessing of the main recording. Another recording gets the same, but
        without ``condition``, ``epoch`` and ``reject``.
    """
    if reference is None or checks.SPAN.allows(reference):
        return reference, []
    if isinstance(reference, str):
        return load(None, replace(preprocessing, condition=reference))
    return load(
        reference, replace(preprocessing, condition=None, epoch=None, reject=None)
    )
