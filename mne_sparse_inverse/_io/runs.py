"""Reading the runs of one person, with their BIDS sidecars, and joining them."""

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
from .._utils.typing import Floats
from .bids_names import entities_of, is_bids_recording
from .edits import ChannelEdits, ReaderOptions
from .events import mark_start_of_run
from .formats import Contents, Markers, is_fif, members_of, read_file
from .sensors import sensor_positions
from .sidecars import apply_sidecars, markers_of

# Runs of MEG are joined only if, in each, the sensors lie on average within this distance,
# in m, of where the mean head position puts them.
_MAX_MOVEMENT = 0.010


@dataclass(frozen=True)
class Runs:
    """The files of one recording, which have not been read yet.

    Attributes
    ----------
    paths
        The file of each run.
    edits
        The corrections to make once the runs are joined.
    markers
        The files that give the head position, for a KIT system.
    """

    paths: tuple[Path, ...]
    edits: ChannelEdits = field(default_factory=ChannelEdits)
    markers: Markers | None = None

    def read(self) -> tuple[Contents, list[str]]:
        """Return the joined and corrected recording, and the steps taken.

        The samples of a single raw run stay on disk, unless a correction needs them.
        """
        if len({path.resolve() for path in self.paths}) < len(self.paths):
            raise ValueError("A run is given twice. Give each file once.")
        results = [
            read_recording(path, self.markers, self.edits.reader_options)
            for path in self.paths
        ]
        contents, steps = results[0]
        if len(results) > 1:
            contents, joining_steps = _join([run for run, _ in results], self.paths)
            reading_steps = (step for _, run_steps in results for step in run_steps)
            steps = [*dict.fromkeys(reading_steps), *joining_steps]
        return contents, steps + self.edits.apply(contents)


def read_recording(
    path: Path, markers: Markers | None = None, options: ReaderOptions = ()
) -> tuple[Contents, list[str]]:
    """Return a file's contents with its BIDS sidecars applied, and the steps taken.

    ``markers`` are for a KIT recording. By default, they are looked for among its sidecars.
    ``options`` are passed to MNE's reader.
    """
    if not (path.exists() and is_bids_recording(path)):
        return read_file(path, markers, dict(options)), []
    contents = read_file(path, markers or markers_of(path), dict(options))
    steps = []
    with log_level("warning"):
        for recording in members_of(contents):
            steps = apply_sidecars(recording, path)
    return contents, steps


def is_run(path: Path, first: Path) -> bool:
    """Return whether a file is another run like ``first``, and not a forward or covariance.

    A FIF file must hold a Raw or Epochs. Any other file must have the suffix of ``first``.
    """
    if not is_fif(path):
        return path.suffix.lower() == first.suffix.lower() != ".fif"
    try:
        with collect_warnings():
            return not isinstance(read_file(path), list)
    except ValueError:
        return False


def person_of(path: Path) -> Path | None:
    """Return a path that identifies the person in a BIDS file name, or None for other names.

    It is the ``sub-<label>`` folder that holds the file. If there is no such folder, it is
    a path of that name next to the file.
    """
    if "sub" not in (entities := entities_of(path)):
        return None
    name = f"sub-{entities['sub']}"
    path = path.absolute()
    folders = (folder for folder in path.parents if folder.name == name)
    return next(folders, path.with_name(name))


def are_runs(paths: Sequence[Path]) -> bool:
    """Return whether BIDS files are of one person, and differ in no entity but their run."""
    entities = [entities_of(path) for path in paths]
    run_labels = {of_file.pop("run", None) for of_file in entities}
    return (
        all(of_file == entities[0] for of_file in entities)
        and len({person_of(path) for path in paths}) == 1
        and len(run_labels - {None}) == len(paths)
    )


def _join(runs: list[Any], paths: Sequence[Path]) -> tuple[Contents, list[str]]:
    """Concatenate runs, and return the result and the steps taken.

    A channel that is bad in any run is bad in the result. MNE annotates the boundaries
    between raw runs, so that no filter or trial reaches across them.
    """
    is_raw = isinstance(runs[0], mne.io.BaseRaw)
    for path, run in zip(paths, runs, strict=True):
        if not isinstance(run, mne.io.BaseRaw if is_raw else mne.BaseEpochs):
            raise ValueError(
                f"Runs must all be raw recordings, or all epochs; {path} is not. Average "
                "evoked data with mne.combine_evoked."
            )
        if differing := sorted(set(run.ch_names) ^ set(runs[0].ch_names)):
            raise ValueError(
                f"{path} and {paths[0]} differ in the channels {abbreviate(differing)}. Give "
                "runs of one person and one cap."
            )
    bads = sorted({name for run in runs for name in run.info["bads"]})
    with log_level("warning"):
        for run in runs:
            run.load_data().reorder_channels(runs[0].ch_names)
            run.info["bads"] = bads
        steps = [f"{len(paths)} runs were joined.", *_use_mean_head_position(runs)]
        try:
            return _join_raws(runs, paths) if is_raw else mne.concatenate_epochs(
                runs
            ), steps
        except ValueError as error:
            raise ValueError(
                f"These runs cannot be joined: {error}. They need one sampling rate "
                "and the same projectors; else fit each by itself."
            ) from None


def _join_raws(runs: list[mne.io.BaseRaw], paths: Sequence[Path]) -> mne.io.BaseRaw:
    """Join raw runs, in place, and mark the start of each with its file's name.

    The annotations are joined here, because MNE 1.12 would drop their extras.
    """
    pieces = []
    start = runs[0].first_time
    for path, run in zip(paths, runs, strict=True):
        mark_start_of_run(run, path.name)
        pieces.append((start - run.first_time, run.annotations))
        start += run.duration
        run.set_annotations(None)
    joined = mne.concatenate_raws(runs)
    for shift, own in pieces:
        joined.annotations.append(
            own.onset + shift,
            own.duration,
            own.description,
            own.ch_names,
            extras=own.extras,
        )
    return joined


def _use_mean_head_position(runs: list[Any]) -> list[str]:
    """Give runs of MEG their mean head position, in place, and return the steps taken.

    To first order, the field at the mean position is the mean of the runs' fields.
    """
    transforms = [run.info["dev_head_t"] for run in runs]
    if "meg" not in runs[0] or None in transforms:
        return []
    if all(transform == transforms[0] for transform in transforms):
        return []
    before = _coil_positions(runs)
    matrices = np.array([transform["trans"] for transform in transforms])
    mean = matrices.mean(axis=0)
    mean[:3, :3] = Rotation.from_matrix(matrices[:, :3, :3]).mean().as_matrix()
    for run in runs:
        run.info["dev_head_t"] = mne.Transform("meg", "head", mean)
    moved = np.linalg.norm(_coil_positions(runs) - before, axis=2).mean(axis=1).max()
    if moved > _MAX_MOVEMENT:
        raise ValueError(
            f"The head lay up to {1e3 * moved:.0f} mm from its mean position in these runs, "
            "which is too far to join them. Bring them to one with maxwell_filter, or fit "
            "each run by itself."
        )
    return [
        f"The head's mean position was used; a run's was up to {1e3 * moved:.1f} mm off."
    ]


def _coil_positions(runs: list[Any]) -> Floats:
    """Return the MEG sensors in head coordinates, in m, shape (n_runs, n_sensors, 3)."""
    by_run = [
        sensor_positions(run.info, run.ch_names, FIFF.FIFFV_MEG_CH) for run in runs
    ]
    return np.array([list(positions.values()) for positions in by_run])
