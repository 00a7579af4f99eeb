"""The forward solution and noise covariance of a visit, from what the data set offers."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import joblib
import mne

from ..._adapter.channels import unknown_head_position
from ..._batch.template_forward import TemplateForward
from ..._io.bids_names import find_sidecar, levels_of, read_metadata
from ..._io.edits import ChannelEdits
from ..._io.loading import file_digest
from ..._io.preparation import Preprocessing
from ..._io.runs import Runs
from ..._utils.cache import Cache
from ..._utils.disk import visible
from ..._utils.messages import Remedy, abbreviate, warn, with_remedies
from ..._utils.process import collect_warnings
from ...datasets.cache import build_once
from ...datasets.template import sensor_digest
from .anatomy import Anatomy, has_good_eeg, placed_sensors
from .coregistration import MissingAnatomyError

_EMPTY_ROOM_DURATION = (
    120  # This much of an empty room, in s, is plenty for a covariance.
)


@dataclass(frozen=True)
class VisitModel(TemplateForward):
    """A stand-in for a forward, which uses the person's anatomy or else the template head.

    Attributes
    ----------
    anatomy
        The person's FreeSurfer subject and T1 scans, if there are any.
    run
        The run to find an empty-room recording for. None uses no empty room.
    work
        The folder that keeps the forward solutions on individual anatomies.
    """

    anatomy: Anatomy | None = field(default=None, repr=False)
    run: Path | None = field(default=None, repr=False)
    work: Path = field(default=Path(), repr=False)

    def files(self) -> list[Path]:
        """Return the files of the anatomy and the empty room, which the model depends on."""
        with collect_warnings():  # `model` gives these warnings.
            empty_room = self.run and empty_room_of(self.run)
        files = self.anatomy.files() if self.anatomy else []
        if empty_room:
            files += visible(empty_room, "*") if empty_room.is_dir() else [empty_room]
            if channels := find_sidecar(empty_room, "channels.tsv"):
                files.append(channels)
        return files

    def model(
        self, recording: Any, preparation: Preprocessing, cache: Cache
    ) -> tuple[mne.Forward, mne.Covariance | None, list[str]]:
        """Return the forward, the empty room's covariance or None, and the steps taken.

        The parameters are those of `TemplateForward.model`.
        """
        if message := unknown_head_position(recording.info, recording.ch_names):
            raise with_remedies(ValueError(message), Remedy.GIVE_MARKER_COILS)
        forward, head_step = self._forward(recording, preparation, cache)
        empty_room = (
            empty_room_of(self.run) if self.run and "meg" in recording else None
        )
        if empty_room is None:
            return forward, None, [head_step]
        noise_cov, noise_step = _empty_room_covariance(
            empty_room, recording, preparation
        )
        return forward, noise_cov, [head_step, noise_step]

    def _forward(
        self, recording: Any, preprocessing: Preprocessing, cache: Cache
    ) -> tuple[Any, str]:
        """Return the forward solution, and a sentence that says which head it uses."""
        reason = ""
        if anatomy := self.anatomy:
            name = f"the FreeSurfer subject {anatomy.subject.name}"
            try:
                forward = self._individual_forward(
                    anatomy, placed_sensors(recording.info)
                )
                return forward, f"The head was {name}, aligned by its landmarks."
            except MissingAnatomyError as error:
                reason = f", and not {name}, as {error}"
                warn(f"The head is the template{reason}.")
        forward = super().model(recording, preprocessing, cache)[0]
        return forward, f"The head was the template{reason}."

    def _individual_forward(self, anatomy: Anatomy, info: mne.Info) -> mne.Forward:
        """Return the forward on the person's anatomy, which is computed once and saved."""
        inputs = (
            sensor_digest(info, anatomy.trans()),
            self.spacing,
            self.conductivity,
            mne.__version__,
            *map(file_digest, anatomy.files()),
        )
        path = (
            self.work
            / f"{Path(anatomy.subject.name).parts[0]}-{joblib.hash(inputs)[:12]}-fwd.fif"
        )

        def write(draft: Path) -> None:
            mne.write_forward_solution(
                draft, anatomy.forward(info, self.spacing, self.conductivity)
            )

        return mne.read_forward_solution(build_once(path, write, "a forward"))


def empty_room_of(run: Path) -> Path | None:
    """Return the empty-room recording for a run of MEG, or None if there is none.

    It is the one that the run's sidecar names, or else the best match that mne-bids finds.
    """
    from mne_bids import get_bids_path_from_fname

    root = levels_of(run)[0]
    named = read_metadata(run, "meg.json").get("AssociatedEmptyRoom")
    if named and named != "n/a":
        first = named if isinstance(named, str) else named[0]
        path = root / first.removeprefix("bids::").lstrip("/")
        if path.exists():
            return path
        warn(
            f"The empty room that the meg.json of {run.name} names is missing: {path}."
        )
        return None
    if not ((root / "sub-emptyroom").exists() or visible(run.parent, "*task-noise*")):
        return None
    try:
        with (
            collect_warnings()
        ):  # mne-bids warns about sidecars that do not matter here.
            found = get_bids_path_from_fname(run, check=False).find_empty_room()
    except (OSError, RuntimeError, ValueError) as error:
        warn(f"No empty room was matched to {run.name}: {error}")
        return None
    return found and found.fpath


def _empty_room_covariance(
    path: Path, recording: Any, preprocessing: Preprocessing
) -> tuple[mne.Covariance | None, str]:
    """Return the covariance of the empty room in ``path``, and a sentence about it.

    The empty room is compensated and filtered like the ``recording``. If it does not suit
    the recording, the covariance is None and the sentence says why.
    """
    grade = recording.compensation_grade
    room: Any = Runs((path,), ChannelEdits(compensation=grade)).read()[0]
    picks = mne.pick_types(recording.info, meg=True, ref_meg=False)
    names = [recording.ch_names[pick] for pick in picks]
    obstacles = {
        "it has no EEG": has_good_eeg(recording.info),
        "it has other sensors": not {*names} <= {*room.ch_names},
        "only one of the two is Maxwell filtered": _is_sss(room) != _is_sss(recording),
    }
    for reason, applies in obstacles.items():
        if applies:
            return None, f"The empty room was not used, as {reason}."
    if lost := [name for name in names if name in room.info["bads"]]:
        warn(
            f"These channels are left out, because they are bad in the empty room {path.name}: "
            f"{abbreviate(lost)}. If they were sound there, correct its channels.tsv."
        )
    room.crop(0, min(room.times[-1], _EMPTY_ROOM_DURATION))
    preprocessing = replace(preprocessing, average_reference=False)
    room = preprocessing.filter_and_reference(room, names)[0]
    step = f"The noise covariance began as that of the empty room, {path.name}."
    return mne.compute_raw_covariance(room, picks=names), step


def _is_sss(recording: Any) -> bool:
    """Return whether a recording has been Maxwell filtered."""
    return any(
        step.get("max_info", {}).get("sss_info")
        for step in recording.info["proc_history"]
    )
