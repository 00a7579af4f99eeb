"""Corrections to a recording's channels that the user asks for on the command line."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import mne
import numpy as np

from .._utils import checks
from .._utils.messages import abbreviate
from .._utils.process import log_level
from .formats import Contents, members_of
from .montages import read_montage, set_positions

# Pairs of a keyword of MNE's reader and its value.
ReaderOptions: TypeAlias = tuple[tuple[str, Any], ...]


@dataclass(frozen=True)
class ChannelEdits:
    """The corrections to make to a recording as soon as it has been read.

    Attributes
    ----------
    bads
        The names of further channels to mark as bad.
    types
        Pairs of a channel's name and its correct type.
    pick
        The channel type to keep. EOG, trigger and MEG reference channels are kept too.
    scale
        A factor for the MEG, EEG and EOG data, such as 1e-6 for µV stored as V.
    compensation
        The grade of gradient compensation to bring a CTF recording to.
    montage
        A file of electrode positions, which replace those of the recording.
    by_name
        Whether to remove the electrode positions, so that the template head places the
        electrodes by their names.
    span
        The start and stop, in s, to crop Epochs to.
    reader_options
        What MNE's reader needs to be told about the file, such as a CNT file's ``data_format``.
    """

    bads: tuple[str, ...] = ()
    types: tuple[tuple[str, str], ...] = ()
    pick: str | None = None
    scale: float | None = None
    compensation: int | None = None
    montage: Path | None = None
    by_name: bool = False
    span: tuple[float, float] | None = None
    reader_options: ReaderOptions = ()

    def __post_init__(self) -> None:
        (checks.POSITIVE | checks.NONE).check("--scale", self.scale)

    def apply(self, contents: Contents) -> list[str]:
        """Correct a file's contents in place, and return the steps worth reporting."""
        names = members_of(contents)[0].ch_names
        types = dict(self.types)
        if unknown := [name for name in (*self.bads, *types) if name not in names]:
            raise ValueError(
                f"The data have no channel {unknown[0]!r}. They have {abbreviate(names)}."
            )
        montage = self.montage and read_montage(self.montage)
        grade_changed = False
        with log_level("warning"):
            for recording in members_of(contents):
                recording.info["bads"] = sorted({*recording.info["bads"], *self.bads})
                if types:
                    recording.set_channel_types(types, on_unit_change="ignore")
                if self.compensation is not None:
                    grade_changed |= _compensate(recording, self.compensation)
                if self.pick or self.scale:
                    _pick_and_scale(recording, self.pick, self.scale)
                if self.span:
                    start, stop = np.clip(self.span, recording.tmin, recording.tmax)
                    recording.load_data().crop(start, stop)
                if montage:
                    set_positions(recording, montage, str(self.montage))
                if self.by_name:
                    for pick in mne.pick_types(recording.info, eeg=True, exclude=[]):
                        recording.info["chs"][pick]["loc"][:3] = 0
        steps = []
        if self.scale:
            steps.append(f"The data were multiplied by {self.scale}.")
        if grade_changed:
            steps.append(
                f"Gradient compensation of grade {self.compensation} was applied."
            )
        return steps


def _compensate(recording: Any, grade: int) -> bool:
    """Set the gradient compensation of CTF data, and return whether the grade changed."""
    if "meg" in recording and recording.compensation_grade == grade:
        return False
    if not recording.info["comps"]:
        raise ValueError(
            "--compensation is for CTF recordings, and these data have no compensation "
            "coefficients. Leave it out."
        )
    if not isinstance(recording, mne.io.BaseRaw) or recording.proj:
        raise ValueError(
            f"These data are of grade {recording.compensation_grade}, and --compensation can "
            "change only a raw recording whose projectors are not applied. Give that, or a "
            "forward of the data's grade."
        )
    recording.apply_gradient_compensation(grade)
    return True


def _pick_and_scale(recording: Any, ch_type: str | None, factor: float | None) -> None:
    """Keep one channel type and multiply the data by a factor, in place, where given."""
    if not isinstance(recording, mne.Evoked):
        recording.load_data()
    if ch_type:
        if ch_type not in recording:
            raise ValueError(f"The data have no {ch_type} channel to pick.")
        auxiliary = [kind for kind in ("eog", "stim", "ref_meg") if kind in recording]
        recording.pick([ch_type, *auxiliary])
    if factor:
        picks = mne.pick_types(recording.info, meg=True, eeg=True, eog=True, exclude=[])
        recording.apply_function(lambda data: factor * data, picks)
