"""Two conditions of one person, as one recording of their difference."""

from dataclasses import replace
from typing import Any

import mne
import numpy as np

from .._io.conditions import of_epochs, of_evokeds
from .._utils.process import log_level
from .channels import check_same_projectors
from .recordings import Recording, recording


def contrast_recording(
    members: list[Any], names: tuple[str, str], *spans: Any
) -> Recording:
    """Return the first condition less the second. ``spans`` are those of `recording`."""
    sides = [recording(one, *spans) for one in _conditions(members, names)]
    first, second = (side.evoked for side in sides)
    if first.ch_names != second.ch_names or not np.array_equal(
        first.times, second.times
    ):
        raise ValueError(
            "The two conditions differ in their channels or times. Cut and pick them alike."
        )
    check_same_projectors(second.info, first.info, first.ch_names)
    first.comment, second.comment = map(str, names)
    with log_level("warning"):
        difference = mne.combine_evoked([first, second], [1, -1])
    difference.comment = " - ".join(map(str, names))
    whole = recording(difference, *spans)
    return replace(
        whole, conditions=tuple(replace(side, valid=whole.valid) for side in sides)
    )


def _conditions(members: list[Any], names: tuple[str, str]) -> list[Any]:
    """Take them from one Epochs, or from Evoked by their comments; or else a list of two."""
    if any(isinstance(one, mne.io.BaseRaw) for one in members):
        raise ValueError("contrast needs trials. Cut the Raw into mne.Epochs first.")
    if all(isinstance(one, mne.Evoked) for one in members):
        if {*names} <= {one.comment for one in members}:
            return [of_evokeds(members, name, "the data") for name in names]
    elif len(members) == 1:
        with log_level("warning"):
            members = [of_epochs(members[0], name, "the Epochs") for name in names]
        if np.intersect1d(*(one.selection for one in members)).size:
            raise ValueError(
                f"{names[0]!r} and {names[1]!r} share trials. Contrast two that share none."
            )
        return members
    if len(members) != 2 or any(
        {*names} <= {*getattr(x, "event_id", [])} for x in members
    ):
        raise ValueError(
            "contrast needs Epochs that hold both conditions, or a list with one member for "
            "each. Join runs with mne.concatenate_epochs."
        )
    return members
