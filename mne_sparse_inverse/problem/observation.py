"""The recordings in units of their noise, and the sources that stand out from it."""

from dataclasses import dataclass
from functools import cached_property

import mne
import numpy as np

from .._common.memo import Memo
from .._common.typing import Floats
from ..detection.average import Average
from ..detection.candidates import Candidates
from ..detection.eyes import is_ocular
from ..detection.guide import Guide
from ..detection.induced import changing_band
from ..detection.responses import FEWEST_TRIALS, Response, Search
from ..detection.sources import Detection, detect
from ..dictionaries.waveforms import Waveforms
from . import covariance
from .eyes import EOG
from .recordings import Recording, Trials
from .scan import Scan
from .sensors import Sensors


@dataclass(frozen=True)
class Observation(Scan):
    """All that is learned from the data before any method solves.

    Attributes
    ----------
    prior
        The user's weight on each of the forward's sources.
    memo
        What fits may share if they have the same forward and the same ``stated``.
    """

    recordings: list[Recording]
    prior: Floats
    noise_cov: mne.Covariance | None
    n_regions: int | Guide | None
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
    def detection(self) -> Detection:
        """What stands out. Fits of the same data by several methods share it."""
        sensors, all_trials = self._mended
        eog = EOG([one.evoked for one in self.recordings], sensors.names)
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
        return self._noise_memo.get("detection", lambda: self._detect(eog), *given)

    @cached_property
    def _noise_memo(self) -> Memo:
        sensors = self.sensors
        return self.head_memo.get(
            "noise", Memo, sensors.names, sensors.whitener, self.cortex
        )

    @property
    def _scanned(self) -> tuple[Candidates, Floats]:
        return self._noise_memo.get(
            "candidates", lambda: self.candidates(self.sensors.whitener)
        )

    @cached_property
    def whitened(self) -> list[tuple[Average, Floats | None]]:
        """Each recording's average as the candidates see it; and its trials, if enough."""
        candidates, space = self._scanned
        sensors, all_trials = self._mended
        averages, samples = [], []
        for one, trials in zip(self.recordings, all_trials, strict=True):
            data = space.T @ sensors.whiten(one.evoked, one.evoked.nave)
            signed = trials is not None and len(trials.counts) >= FEWEST_TRIALS
            waveforms = _waveforms(one, signed, self.head_memo)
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
        return list(zip(averages, samples, strict=True))

    def _detect(self, eog: EOG) -> Detection:
        candidates, (averages, samples) = (
            self._scanned[0],
            zip(*self.whitened, strict=True),
        )

        def is_eyes(response: Response, topography: Floats, beside: Floats) -> bool:
            return is_ocular(
                candidates, topography, eog.verdict(response.temporal_filter), beside
            )

        return detect(Search(averages, samples, candidates), is_eyes, self.n_regions)

    def changing_band(self) -> tuple[float, float] | None:
        """Return a band whose power in the trials changes at time zero, or halfway."""
        for one, trials in zip(self.recordings, self._mended[1], strict=True):
            times, sfreq = one.evoked.times, one.evoked.info["sfreq"]
            onset = int(np.searchsorted(times, 0)) or len(times) // 2
            if trials and (band := changing_band(trials.deviations, onset, sfreq)):
                return band
        return None

    @cached_property
    def fitted_spans(self) -> Floats:
        """What the detection saw of them, end to end."""
        stops = np.cumsum([len(one.evoked.times) for one in self.recordings])
        parts = np.split(self.detection.search.data, stops[:-1], axis=1)
        return np.hstack(
            [x[:, r.span] for x, r in zip(parts, self.recordings, strict=True)]
        )


def _period(recording: Recording) -> float:
    """Return the shortest period in the pass band, in samples."""
    info = recording.evoked.info
    return float(info["sfreq"] / min(info["lowpass"], info["sfreq"] / 2))


def _waveforms(recording: Recording, with_trials: bool, memo: Memo) -> Waveforms:
    """Return those within the pass band. Only trials tell a rhythm from the background's."""
    period, span = _period(recording), recording.span
    n_cosines = min(int(2 * (span.stop - span.start) / period), 200)
    # A bump peaks at 0.15 cycles a width.
    finest = 2 ** int(np.log2(max(period / 6, 1)))
    n_times = len(recording.evoked.times)
    layout = n_times, finest, recording.true_zero, span, n_cosines * with_trials
    return memo.get("waveforms", lambda: Waveforms(*layout), layout)
