"""One person's files as one recording."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial.transform import Rotation

from .._utils.messages import abbreviate
from .._utils.process import collect_warnings, log_level
from .edits import ChannelEdits
from .formats import Contents, Markers, is_fif, members_of, read_file
from .sensors import sensor_positions
from .sidecars import apply_sidecars, entities_of, has_sidecars, markers_of

_MOST_MOVEMENT = 0.010  # m from the runs' mean position, on average over the sensors


@dataclass(frozen=True)
class Runs:
    """Files that are still to be read, and what to correct in them."""

    paths: tuple[Path, ...]
    edits: ChannelEdits = field(default_factory=ChannelEdits)
    markers: Markers | None = None

    def read(self) -> tuple[Contents, list[str]]:
        """Return them joined, and the steps taken. A single raw run's samples stay on disk."""
        if len({path.resolve() for path in self.paths}) < len(self.paths):
            raise ValueError("A run is given twice. Give each file once.")
        parts = [read_recording(path, self.markers) for path in self.paths]
        (contents, steps), runs = parts[0], [run for run, _ in parts]
        if len(runs) > 1:
            contents, joined = _join(runs, self.paths)
            steps = [*dict.fromkeys(step for _, own in parts for step in own), *joined]
        return contents, steps + self.edits.apply(contents)


def read_recording(
    path: Path, markers: Markers | None = None
) -> tuple[Contents, list[str]]:
    """Return a file's Raw, Epochs or Evoked, as its sidecars would have it; and say so."""
    if not (path.exists() and has_sidecars(path)):
        return read_file(path, markers), []
    contents, steps = read_file(path, markers or markers_of(path)), []
    with log_level("warning"):
        for member in members_of(contents):
            steps = apply_sidecars(member, path)
    return contents, steps


def is_run(path: Path, first: Path) -> bool:
    """Tell whether a file is a further run beside the ``first``, and no forward or the like."""
    if not is_fif(path):
        return path.suffix.lower() == first.suffix.lower() != ".fif"
    try:
        with collect_warnings():
            return not isinstance(read_file(path), list)
    except ValueError:
        return False


def person_of(path: Path) -> Path | None:
    """Return the folder that BIDS has, or would have, for the subject that a name states."""
    if "sub" not in (entities := entities_of(path)):
        return None
    name, path = f"sub-{entities['sub']}", path.absolute()
    return next((up for up in path.parents if up.name == name), path.with_name(name))


def are_runs(paths: Sequence[Path]) -> bool:
    """Tell whether BIDS names differ in their run, and in nothing else."""
    names = [entities_of(path) for path in paths]
    numbers = {name.pop("run", None) for name in names}
    alike = (
        all(name == names[0] for name in names) and len({*map(person_of, paths)}) == 1
    )
    return alike and len(numbers - {None}) == len(paths)


def _join(runs: list[Any], paths: Sequence[Path]) -> tuple[Contents, list[str]]:
    """MNE marks the joins of raw runs, so that nothing is filtered or cut across them."""
    raw = isinstance(runs[0], mne.io.BaseRaw)
    for path, run in zip(paths, runs, strict=True):
        if not isinstance(run, mne.io.BaseRaw if raw else mne.BaseEpochs):
            raise ValueError(
                f"Runs must all be raw recordings, or all epochs; {path} is not. Average "
                "evoked data with mne.combine_evoked."
            )
        if odd := set(run.ch_names) ^ set(runs[0].ch_names):
            raise ValueError(
                f"{path} and {paths[0]} differ in the channels {abbreviate(sorted(odd))}. Give "
                "runs of one person and one cap."
            )
    bads = sorted({name for run in runs for name in run.info["bads"]})
    with log_level("warning"):
        for run in runs:
            run.load_data().reorder_channels(runs[0].ch_names).info["bads"] = bads
        steps = [f"{len(paths)} runs were joined.", *_share_position(runs)]
        try:
            join = mne.concatenate_raws if raw else mne.concatenate_epochs
            return join(runs), steps
        except ValueError as error:
            raise ValueError(
                f"These runs cannot be joined: {error}. They need one sampling rate "
                "and the same projectors; else fit each by itself."
            ) from None


def _share_position(runs: list[Any]) -> list[str]:
    """Give runs of MEG the head's mean position, whose field is their mean to first order."""
    poses = [run.info["dev_head_t"] for run in runs]
    if "meg" not in runs[0] or None in poses or all(x == poses[0] for x in poses):
        return []

    def coils() -> Any:
        return np.array(
            [
                [*sensor_positions(run.info, run.ch_names, FIFF.FIFFV_MEG_CH).values()]
                for run in runs
            ]
        )

    before, matrices = coils(), np.array([pose["trans"] for pose in poses])
    mean = matrices.mean(axis=0)
    mean[:3, :3] = Rotation.from_matrix(matrices[:, :3, :3]).mean().as_matrix()
    for run in runs:
        run.info["dev_head_t"] = mne.Transform("meg", "head", mean)
    moved = np.linalg.norm(coils() - before, axis=2).mean(axis=1).max()
    if moved > _MOST_MOVEMENT:
        raise ValueError(
            f"The head lay up to {1e3 * moved:.0f} mm from its mean position in these runs, "
            "which is too far to join them. Bring them to one with maxwell_filter, or fit "
            "each run by itself."
        )
    return [
        f"The head's mean position was used; a run's was up to {1e3 * moved:.1f} mm off."
    ]
