"""The recordings in units of their noise, and the sources that stand out from it."""

from dataclasses import dataclass
from functools import cached_property

import mne
import numpy as np

from .._common.linalg import correlate
from .._common.memo import Memo
from .._common.typing import Floats, Indices
from ..anatomy.wall import medial_wall
from ..detection.average import Average
from ..detection.candidates import Candidates, Midline, Places, field_space
from ..detection.responses import FEWEST_TRIALS, Search
from ..detection.sources import Detection, Source, detect
from ..dictionaries.waveforms import Waveforms
from . import covariance, orientation
from .eyes import EOG, eye_fields
from .gain import check_gain, rotation_to, whitened_gain
from .recordings import Recording, Trials
from .sensors import Sensors

_MOST_COSINES = 200


@dataclass(frozen=True)
class Observation:
    """All that is learned from the data before any method solves.

    Attributes
    ----------
    stated
        The fitted channels, with the whitener of ``noise_cov`` as it is.
    probes
        The `covariance.probe_gain`.
    allowed
        The forward's sources that labels and weights leave.
    head_memo, memo
        What fits may share if they have the same forward; and the same ``stated`` too.
    """

    recordings: list[Recording]
    forward: mne.Forward
    noise_cov: mne.Covariance | None
    stated: Sensors
    probes: Floats
    allowed: Indices
    n_regions: int | None
    head_memo: Memo
    memo: Memo

    @cached_property
    def _mended(self) -> tuple[Sensors, list[Trials | None]]:
        stated = self.stated
        trials = [one.trials(stated.names, stated.whitener) for one in self.recordings]
        sensors, matrix = covariance.mend(
            stated, self.probes, self.noise_cov, self.recordings, trials, self.memo
        )
        return sensors, [one and one.through(matrix) for one in trials]

    @property
    def sensors(self) -> Sensors:
        """The fitted channels, with the best whitener of their noise."""
        return self._mended[0]

    @property
    def origin(self) -> str:
        """What the tests take the noise's level from."""
        origins = {
            "trials" if trials and len(trials.counts) >= FEWEST_TRIALS
            else "noise_span" if recording.background else "residual"
            for recording, trials in zip(self.recordings, self._mended[1], strict=True)
        }  # fmt: skip
        return " and ".join(sorted(origins))

    @cached_property
    def channels(self) -> Floats:
        """The fitted channels of the whole recordings, end to end, times ``sqrt(nave)``."""
        rows, evokeds = self.stated.rows, [one.evoked for one in self.recordings]
        return np.hstack([np.sqrt(e.nave) * e.data[rows(e.ch_names)] for e in evokeds])

    @cached_property
    def cortex(self) -> Indices:
        """The allowed sources, without the medial wall unless nothing else is left."""
        wall = self.head_memo.get("wall", lambda: medial_wall(self.forward["src"]))
        inside = wall[self.allowed]
        return self.allowed if inside.all() else self.allowed[~inside]

    @cached_property
    def error(self) -> Floats:
        """The whitened covariance of an error that is alike in all channels of a type."""
        info = self.recordings[0].evoked.info
        sizes = covariance.type_energies(self.probes, self.stated.names, info)
        return (self.sensors.whitener * sizes) @ self.sensors.whitener.T

    def _axes(self, sources: Indices) -> Floats:
        if mne.forward.is_fixed_orient(self.forward):
            return orientation.forward_axes(self.forward)[sources]
        return np.broadcast_to(np.eye(3), (len(sources), 3, 3))

    def _candidates(self) -> tuple[Candidates, Floats]:
        """Return them, and the basis in which they are given."""
        forward, cortex, whitener = self.forward, self.cortex, self.sensors.whitener
        positions = np.asarray(forward["source_rr"], float)
        places = self.head_memo.get(
            "places",
            lambda: Places.of(positions[cortex], Midline.of(positions)),
            cortex,
        )
        space, errors = field_space(correlate(self.probes, whitener.T), self.error)
        reduced = Sensors(self.stated.names, space.T @ whitener)
        gain = whitened_gain(forward, reduced, cortex, self._axes(cortex), "f")
        check_gain(gain)
        gain /= max(gain.max(), -gain.min())  # its squares must fit in single precision
        eyes = eye_fields(forward, reduced.names) @ reduced.whitener.T
        eyes /= abs(eyes).max() or 1.0
        return Candidates(places, gain, eyes.astype("f"), errors), space

    @cached_property
    def detection(self) -> Detection:
        """What stands out. Fits of the same data by several methods share it."""
        sensors, all_trials = self._mended
        eog = EOG([one.evoked for one in self.recordings], sensors.names)
        memo = self.head_memo.get(
            "noise", Memo, sensors.names, sensors.whitener, self.cortex
        )
        facts = [
            (
                one.span,
                one.background,
                one.true_zero,
                len(one.evoked.times),
                _period(one),
            )
            for one in self.recordings
        ]
        trials = [one and (one.deviations, one.counts) for one in all_trials]
        given = self.channels, trials, facts, eog.eog, sensors.guessed, self.n_regions
        return memo.get(
            "detection",
            lambda: self._detect(*memo.get("candidates", self._candidates), eog),
            *given,
        )

    def _detect(self, candidates: Candidates, space: Floats, eog: EOG) -> Detection:
        sensors, all_trials = self._mended
        averages, samples = [], []
        for one, trials in zip(self.recordings, all_trials, strict=True):
            data = space.T @ sensors.whiten(one.evoked, one.evoked.nave)
            signed = trials is not None and len(trials.counts) >= FEWEST_TRIALS
            waveforms = _waveforms(one, signed)
            averages.append(
                Average(
                    data,
                    waveforms,
                    one.span,
                    one.background,
                    sensors.guessed,
                    candidates.typical,
                )
            )
            samples.append(
                trials.through(space.T).around(data) if trials and signed else None
            )
        return detect(
            Search(averages, samples, candidates), eog.verdict, self.n_regions
        )

    @cached_property
    def fitted_spans(self) -> Floats:
        """What the detection saw of them, end to end."""
        return np.hstack(
            [one.data[:, one.span] for one in self.detection.search.averages]
        )

    def fields(self, source: Source) -> Floats:
        """Return a detected source's fields in the channels, as rows of any size."""
        index = self.cortex[[source.index]]
        rows = self.stated.rows(self.forward["sol"]["row_names"])
        columns = orientation.forward_columns(self.forward)[index][:, :, rows]
        return (
            source.moments
            @ (rotation_to(self.forward, index, self._axes(index)) @ columns)[0]
        )


def _period(recording: Recording) -> float:
    """Return the shortest period in the pass band, in samples."""
    info = recording.evoked.info
    return float(info["sfreq"] / min(info["lowpass"], info["sfreq"] / 2))


def _waveforms(recording: Recording, with_trials: bool) -> Waveforms:
    """Return those within the pass band. Only trials tell a rhythm from the background's."""
    period, span = _period(recording), recording.span
    n_cosines = min(int(2 * (span.stop - span.start) / period), _MOST_COSINES)
    finest = 2 ** int(
        np.log2(max(period / 6, 1))
    )  # a bump peaks at 0.15 cycles a width
    n_times = len(recording.evoked.times)
    return Waveforms(
        n_times, finest, recording.true_zero, span, n_cosines * with_trials
    )
