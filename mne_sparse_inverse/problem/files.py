"""Read the three inputs from FIF files."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne


def _read(source: Any, reader: Callable[..., Any], what: str) -> Any:
    if not isinstance(source, str | os.PathLike):
        return source
    if not Path(source).is_file():
        raise FileNotFoundError(f"There is no file {source}, which should hold {what}.")
    try:
        return reader(source, verbose="error")
    except Exception as error:  # MNE's readers fail in many ways on a foreign file
        raise ValueError(
            f"Could not read {what} from {source} ({error}). The order is evoked, "
            "forward, covariance."
        ) from error


def open_epochs(source: Any) -> mne.BaseEpochs | None:
    """Return a file's trials, not loaded, if it holds any. Its name is no sure sign."""
    try:
        return mne.read_epochs(source, preload=False, verbose="error")
    except Exception:  # the reader of evoked data will explain
        return None


def _choose_trials(epochs: mne.BaseEpochs, source: Any, condition: Any) -> Any:
    """Return all the trials, or those of each condition."""
    names = list(epochs.event_id)

    def choose(wanted: Any) -> mne.BaseEpochs:
        if wanted is None:
            return epochs
        if wanted not in names and str(wanted).isdigit() and int(wanted) < len(names):
            wanted = names[int(wanted)]
        try:
            return epochs[str(wanted)]
        except KeyError:
            raise ValueError(
                f"Choose a condition of {source}, by name or index: {names}."
            ) from None

    several = isinstance(condition, list | tuple)
    return [choose(wanted) for wanted in condition] if several else choose(condition)


def _read_condition(source: Any, condition: Any) -> Any:
    if isinstance(source, list | tuple):
        return [_read_condition(member, condition) for member in source]
    if not isinstance(source, str | os.PathLike):
        return source
    if (epochs := open_epochs(source)) is not None:
        return _choose_trials(epochs, source, condition)
    found = _read(source, mne.read_evokeds, "evoked data")
    names = [evoked.comment for evoked in found]

    def choose(wanted: Any) -> mne.Evoked:
        if wanted in names:
            return found[names.index(wanted)]
        if wanted is None and len(found) == 1:
            return found[0]
        if str(wanted).isdigit() and int(wanted) < len(found):
            return found[int(wanted)]
        raise ValueError(f"Choose a condition of {source}, by name or index: {names}.")

    several = isinstance(condition, list | tuple)
    return [choose(wanted) for wanted in condition] if several else choose(condition)


def load_inputs(
    evoked: Any, forward: Any, noise_cov: Any, condition: Any = None
) -> tuple[Any, mne.Forward, mne.Covariance | None]:
    """Read those that are paths. ``condition`` picks one or several from the file."""
    return (
        _read_condition(evoked, condition),
        _read(forward, mne.read_forward_solution, "a forward"),
        _read(noise_cov, mne.read_cov, "a covariance"),
    )
