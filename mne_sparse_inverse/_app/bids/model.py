"""A visit's forward and covariance, from whatever the data set has."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import joblib
import mne

from ..._adapter.channels import unknown_position
from ..._batch.template_forward import TemplateForward
from ..._io.edits import ChannelEdits
from ..._io.loading import file_digest
from ..._io.preparation import Preprocessing
from ..._io.runs import Runs
from ..._io.sidecars import bids_path, find_sidecar
from ..._io.texts import read_json
from ..._utils.cache import Cache
from ..._utils.messages import warn
from ..._utils.process import collect_warnings
from ...datasets.cache import cached
from ...datasets.template import digest_of
from .anatomy import Anatomy, MissingAnatomyError, placed_sensors


@dataclass(frozen=True)
class VisitModel(TemplateForward):
    """A person's own ``anatomy`` if it will do, and else the template.

    The empty room is looked for beside ``run``, and own forwards are kept in ``work``.
    """

    anatomy: Anatomy | None = field(default=None, repr=False)
    run: Path | None = field(default=None, repr=False)
    work: Path = field(default=Path(), repr=False)

    def files(self) -> list[Path]:
        with collect_warnings():  # `model` warns
            room = self.run and empty_room_of(self.run)
        parts = (
            sorted(room.glob("*")) if room and room.is_dir() else [room] if room else []
        )
        parts += filter(None, [room and find_sidecar(room, "channels.tsv")])
        return [*(self.anatomy.files() if self.anatomy else []), *parts]

    def model(
        self, recording: Any, preparation: Preprocessing, cache: Cache
    ) -> tuple[mne.Forward, mne.Covariance | None, list[str]]:
        if reason := unknown_position(recording.info, recording.ch_names):
            raise ValueError(reason)
        forward, head = self._forward(recording, preparation, cache)
        room = empty_room_of(self.run) if self.run and "meg" in recording else None
        if room is None:
            return forward, None, [head]
        noise_cov, noise = _covariance(room, recording, preparation)
        return forward, noise_cov, [head, noise]

    def _forward(
        self, recording: Any, preparation: Preprocessing, cache: Cache
    ) -> tuple[Any, str]:
        why = ""
        if anatomy := self.anatomy:
            name = f"the FreeSurfer subject {anatomy.subject.name}"
            try:
                forward = self._own(anatomy, placed_sensors(recording.info))
                return forward, f"The head was {name}, aligned by its landmarks."
            except MissingAnatomyError as lack:
                why = f", and not {name}, as {lack}"
                warn(f"The head is the template{why}.")
        return super().model(recording, preparation, cache)[
            0
        ], f"The head was the template{why}."

    def _own(self, anatomy: Anatomy, info: mne.Info) -> mne.Forward:
        sensors = digest_of(info, anatomy.trans())
        given = (
            sensors,
            self.spacing,
            mne.__version__,
            *map(file_digest, anatomy.files()),
        )
        path = self.work / f"{anatomy.subject.name}-{joblib.hash(given)[:12]}-fwd.fif"

        def write(draft: Path) -> None:
            mne.write_forward_solution(draft, anatomy.forward(info, self.spacing))

        return mne.read_forward_solution(cached(path, write, "a forward"))


def empty_room_of(run: Path) -> Path | None:
    """Return the one that the sidecar names; or else that which mne-bids finds nearest."""
    located, sidecar = bids_path(run), find_sidecar(run, "meg.json")
    named = read_json(sidecar).get("AssociatedEmptyRoom") if sidecar else None
    if named and named != "n/a":
        first = named if isinstance(named, str) else named[0]
        if (room := located.root / first.removeprefix("bids::").lstrip("/")).exists():
            return room
        warn(f"The empty room that {sidecar} names is missing: {room}.")
        return None
    if not (
        (located.root / "sub-emptyroom").exists()
        or any(run.parent.glob("*task-noise*"))
    ):
        return None
    try:
        with collect_warnings():  # of sidecars that are no concern here
            found = located.find_empty_room()
    except (OSError, RuntimeError, ValueError) as error:
        warn(f"No empty room was matched to {run.name}: {error}")
        return None
    return found and found.fpath


def _covariance(
    path: Path, recording: Any, preparation: Preprocessing
) -> tuple[mne.Covariance | None, str]:
    """Return the empty room's, prepared as the recording is, if it can be; and say so."""
    grade = recording.compensation_grade
    room: Any = Runs((path,), ChannelEdits(compensation=grade)).read()[0]
    picks = mne.pick_types(recording.info, meg=True, ref_meg=False)
    names = [recording.ch_names[pick] for pick in picks]
    hindrances = {
        "it has no EEG": "eeg" in recording,
        "it has other sensors": not {*names} <= {*room.ch_names},
        "only one of the two is Maxwell filtered": _is_sss(room) != _is_sss(recording),
    }
    if why := next((why for why, applies in hindrances.items() if applies), None):
        return None, f"The empty room was not used, as {why}."
    room.crop(0, min(room.times[-1], 120))  # s, which are plenty
    room = replace(preparation, average_reference=False).continuous(room, names)[0]
    step = f"The noise covariance began as that of the empty room, {path.name}."
    return mne.compute_raw_covariance(room, picks=names), step


def _is_sss(recording: Any) -> bool:
    return any(
        step.get("max_info", {}).get("sss_info")
        for step in recording.info["proc_history"]
    )
