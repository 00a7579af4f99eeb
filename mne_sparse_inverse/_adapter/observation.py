"""The recordings in units of their noise."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._detection.average_test import Average
from .._detection.candidates import Candidates
from .._detection.evoked_search import FEWEST_TRIALS
from .._detection.induced import changing_band
from .._detection.waveforms import Waveforms
from .._utils.cache import Memo
from .._utils.typing import Floats, Indices
from .noise import NoiseModel
from .noise_estimation import mend
from .options import Options
from .recordings import Recording, Trials
from .scan import Scan
from .whitening import learned

# An average's test is corrected for at least so many seconds. So how a response was cropped
# or spanned does not move the threshold.
_LEAST_SEARCHED = 0.5
_WIDTH = 0.02  # s, of one family of bumps, whatever the sampling rate


@dataclass(frozen=True)
class Observation(Scan):
    """The data and their noise, before any inference about sources.

    Attributes
    ----------
    listed
        Whether the recordings came as a list.
    mended
        See `observe`.
    """

    recordings: list[Recording]
    options: Options
    listed: bool
    mended: bool

    @cached_property
    def _mended(self) -> tuple[NoiseModel, list[Trials | None]]:
        stated = self.stated
        trials = [one.trials(stated.names, stated.whitener) for one in self.recordings]
        noise, matrix = mend(
            stated, self.probes, self.noise_cov, self.recordings, trials, self.memo
        )
        return noise, [one and one.through(matrix) for one in trials]

    @property
    def noise(self) -> NoiseModel:
        """The fitted channels, with the best whitener of their noise."""
        return self._mended[0]

    @property
    def all_steps(self) -> list[str]:
        """What was done to the channels, and then to each recording, in sentences."""
        return self.steps + [step for one in self.recordings for step in one.steps]

    @property
    def origin(self) -> str:
        """What the tests take the noise's level from."""
        origins = {
            "trials" if trials and len(trials.counts) >= FEWEST_TRIALS
            else "noise_span" if recording.background else "residual"
            for recording, trials in zip(self.recordings, self._mended[1], strict=True)
        }  # fmt: skip
        return " and ".join(sorted(origins))

    @property
    def first(self) -> Indices | None:
        """Marks the first condition's among a contrast's trials."""
        trials = self._mended[1][0]
        return trials.first if trials else None

    @cached_property
    def channels(self) -> Floats:
        """The fitted channels of all live samples, end to end, times ``sqrt(nave)``."""
        names = self.stated.names
        return np.hstack(
            [np.sqrt(r.evoked.nave) * r.samples(names) for r in self.recordings]
        )

    def spread_out(self, course: Floats) -> Floats:
        """Carry values from the live samples to all, end to end, with zeros between."""
        live = np.concatenate([one.live for one in self.recordings])
        values = np.zeros(len(live))
        values[live] = course
        return values

    @property
    def contents(self) -> list[Any]:
        """All that the tests go by, but for what `noise_memo` stands for."""
        facts = [
            (
                r.span,
                r.background,
                r.true_zero,
                r.live,
                r.evoked.info["sfreq"],
                _period(r),
            )
            for r in self.recordings
        ]
        trials = [
            one and (one.deviations, one.counts, one.first) for one in self._mended[1]
        ]
        return [self.channels, trials, facts]

    @cached_property
    def noise_memo(self) -> Memo:
        """What fits may share if they have the same candidates."""
        noise = self.noise
        given = noise.names, noise.whitener, noise.guessed, self.prior
        return self.head_memo.get("noise", Memo, *given)

    @property
    def scanned(self) -> tuple[Candidates, Floats]:
        """See `Scan.candidates`."""
        return self.noise_memo.get("candidates", lambda: self.candidates(self.noise))

    @cached_property
    def whitened(self) -> list[tuple[Average, Floats | None]]:
        """Each recording's average as the candidates see it; and its trials, if enough."""
        (candidates, space), (noise, all_trials) = self.scanned, self._mended
        averages, samples = [], []
        for one, trials in zip(self.recordings, all_trials, strict=True):
            data = space.T @ one.whitened(noise)
            signed = trials is not None and len(trials.counts) >= FEWEST_TRIALS
            waveforms = _waveforms(one, signed, self.head_memo)
            spans = (
                one.among_live(one.span),
                one.background and one.among_live(one.background),
            )
            n_searched = _LEAST_SEARCHED * one.evoked.info["sfreq"]
            averages.append(Average(data, waveforms, *spans, candidates, n_searched))
            samples.append(
                trials.through(space.T).around(data) if trials and signed else None
            )
        return list(zip(averages, samples, strict=True))

    def trial_whitener(self, whitener: Floats) -> Floats | None:
        """Return what whitens single trials on top of a whitener; None without any.

        It trusts the trials further than a fit may, whose head model is wrong.
        """
        if not (every := [one for one in self._mended[1] if one]):
            return None
        turn = np.linalg.lstsq(self.noise.whitener.T, whitener.T)[0].T
        shortest = min(one.deviations.shape[2] for one in every)
        samples = np.concatenate(
            [one.through(turn).deviations[:, :, :shortest] for one in every]
        )
        finer = np.eye(len(turn), dtype="f")
        for _ in range(3):  # each takes back most of what the last one shrank
            finer = learned(finer @ samples)[0].astype("f") @ finer
        return finer

    def changing_band(self) -> tuple[float, float] | None:
        """Return a band whose power in the trials changes at time zero, or halfway."""
        for one, trials in zip(self.recordings, self._mended[1], strict=True):
            times, sfreq = one.times, one.evoked.info["sfreq"]
            onset = int(np.searchsorted(times, 0)) or len(times) // 2
            if trials and (band := changing_band(trials.deviations, onset, sfreq)):
                return band
        return None


def _period(recording: Recording) -> float:
    """Return the shortest period in the pass band, in samples."""
    info = recording.evoked.info
    return float(info["sfreq"] / min(info["lowpass"], info["sfreq"] / 2))


def _waveforms(recording: Recording, with_trials: bool, memo: Memo) -> Waveforms:
    """Return those within the pass band. Only trials tell a rhythm from the background's."""
    period, span = _period(recording), recording.among_live(recording.span)
    n_cosines = min(int(2 * (span.stop - span.start) / period), 200)
    # A bump peaks at 0.15 cycles a width, and is sampled well enough at 0.7 samples.
    width = _WIDTH * recording.evoked.info["sfreq"]
    finest = width * 2 ** np.ceil(np.log2(max(period / 9, 0.7) / width))
    n_times = len(recording.times)
    layout = n_times, finest, recording.true_zero, span, n_cosines * with_trials
    return memo.get("waveforms", lambda: Waveforms(*layout), layout)
