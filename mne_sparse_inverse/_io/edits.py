"""Corrections to a recording's channels, as the command's flags give them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._utils import checks
from .._utils.messages import abbreviate
from .._utils.process import log_level
from .formats import Contents, members_of
from .montages import read_montage, set_positions


@dataclass(frozen=True)
class ChannelEdits:
    """The positions come from a ``montage``; or are removed, if a cap is to go ``by_name``.

    Epochs are cropped to ``span``.
    """

    bads: tuple[str, ...] = ()
    types: tuple[tuple[str, str], ...] = ()
    pick: str | None = None
    scale: float | None = None
    compensation: int | None = None
    montage: Path | None = None
    by_name: bool = False
    span: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        (checks.POSITIVE | checks.NONE).check("--scale", self.scale)

    def apply(self, contents: Contents) -> list[str]:
        """Make them in place, and return the steps that a paper should know."""
        names, types = members_of(contents)[0].ch_names, dict(self.types)
        if unknown := [name for name in (*self.bads, *types) if name not in names]:
            raise ValueError(
                f"The data have no channel {unknown[0]!r}. They have {abbreviate(names)}."
            )
        montage, graded = self.montage and read_montage(self.montage), False
        with log_level("warning"):
            for member in members_of(contents):
                member.info["bads"] = sorted({*member.info["bads"], *self.bads})
                if types:
                    member.set_channel_types(types, on_unit_change="ignore")
                if self.compensation is not None:
                    graded |= _compensate(member, self.compensation)
                if self.pick or self.scale:
                    _pick_and_scale(member, self.pick, self.scale)
                if self.span:
                    member.load_data().crop(
                        *np.clip(self.span, member.tmin, member.tmax)
                    )
                if montage:
                    set_positions(member, montage, str(self.montage))
                eeg = mne.pick_types(member.info, eeg=True, exclude=[])
                for pick in eeg if self.by_name else []:
                    member.info["chs"][pick]["loc"][:3] = 0
        steps = [f"The data were multiplied by {self.scale}."] * bool(self.scale)
        step = f"Gradient compensation of grade {self.compensation} was applied."
        return steps + [step] * graded


def _compensate(recording: Any, grade: int) -> bool:
    """Bring CTF data to a grade, and tell whether that changed them."""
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
