"""Turn two conditions of one person into one recording of their difference."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import mne
import numpy as np

from .._io.conditions import select_epochs, select_evoked
from .._utils.process import log_level
from .channels import check_same_projectors
from .recordings import Recording, make_recording


def contrast_recording(
    conditions: Sequence[Recording], names: tuple[str, str], *spans: Any
) -> Recording:
    """Return the recording of the first condition minus the second.

    Parameters
    ----------
    conditions
        The recordings of the two conditions.
    names
        The names of the two conditions.
    *spans
        ``tmin``, ``tmax`` and ``noise_span``, as for `make_recording`.
    """
    first, second = (condition.evoked for condition in conditions)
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
    contrast = make_recording(difference, *spans)
    return replace(
        contrast,
        conditions=tuple(
            replace(condition, valid=contrast.valid) for condition in conditions
        ),
    )


def select_conditions(members: list[Any], names: tuple[str, str]) -> list[Any]:
    """Return the Evoked or Epochs of each of the two named conditions.

    They are selected from a single Epochs by event name, or from several Evoked by comment.
    Otherwise ``members`` must be the two conditions themselves, in order.
    """
    if any(isinstance(member, mne.io.BaseRaw) for member in members):
        raise ValueError("contrast needs trials. Cut the Raw into mne.Epochs first.")
    if all(isinstance(member, mne.Evoked) for member in members):
        if {*names} <= {member.comment for member in members}:
            return [select_evoked(members, name, "the data") for name in names]
    elif len(members) == 1:
        with log_level("warning"):
            members = [select_epochs(members[0], name, "the Epochs") for name in names]
        if np.intersect1d(*(member.selection for member in members)).size:
            raise ValueError(
                f"{names[0]!r} and {names[1]!r} share trials. Contrast two that share none."
            )
        return members
    if len(members) != 2 or any(
        {*names} <= {*getattr(item, "event_id", [])} for item in members
    ):
        raise ValueError(
            "contrast needs Epochs that hold both conditions, or a list with one member for "
            "each. Join runs with mne.concatenate_epochs."
        )
    return members
