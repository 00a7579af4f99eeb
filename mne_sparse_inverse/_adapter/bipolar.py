"""Bipolar EEG, in which each channel is the difference between two electrodes."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Self

import mne
import numpy as np
from mne.io.constants import FIFF

from .._io.sensors import BipolarPairs, pairs_among, rows_of
from .._utils.messages import abbreviate
from .._utils.typing import Floats
from .forward import PreparedForward


@dataclass(frozen=True)
class BipolarMontage:
    """The bipolar channels of a recording, and how they derive from the electrodes.

    Let ``D`` be the matrix of +1 and -1 that forms the channels from the electrodes. If the
    electrodes have the gain ``G``, the channels have the gain ``D G``. Independent noise in
    the electrodes gives the channels a covariance proportional to ``D D'``.

    Attributes
    ----------
    pairs
        The anode and the cathode of each bipolar channel, by the channel's name.
    electrodes
        The forward solution with one channel for each electrode.
    """

    pairs: BipolarPairs
    electrodes: mne.Forward

    @classmethod
    def of(cls, pairs: BipolarPairs, forward: mne.Forward) -> Self | None:
        """Return the montage of the ``pairs`` that the forward has both electrodes of.

        The result is None if the forward has no EEG. If it has EEG but can form none of the
        pairs, a ValueError is raised.
        """
        eeg = mne.pick_types(forward["info"], eeg=True, exclude=[])
        formed = pairs_among(pairs, forward.ch_names)
        if len(eeg) and not formed:
            raise ValueError(
                f"These channels are bipolar, and the forward lacks their electrodes: "
                f"{abbreviate(pairs, 4)}. Pass a forward with one channel for each "
                "electrode, as template_head(info=...) makes."
            )
        return cls(formed, forward) if formed else None

    def matrix(self, names: Sequence[str]) -> tuple[Floats, list[str]]:
        """Return ``D``, shape (len(names), n_sensors), and the sensor name of each column.

        A channel that is not bipolar is its own sensor, and passes through unchanged.
        """
        ends = [self.pairs.get(name, (name,)) for name in names]
        sensors = {end: None for channel_ends in ends for end in channel_ends}
        columns = {name: column for column, name in enumerate(sensors)}
        matrix = np.zeros((len(names), len(sensors)))
        for row, channel_ends in zip(matrix, ends, strict=True):
            for end, sign in zip(channel_ends, (1, -1), strict=False):
                row[columns[end]] += sign
        return matrix, [*sensors]

    def _channels_using(self, electrodes: Collection[str]) -> list[str]:
        """Return the names of the bipolar channels that use any of the electrodes."""
        return [name for name, pair in self.pairs.items() if {*pair} & {*electrodes}]

    def make_forward(self) -> PreparedForward:
        """Return the forward solution of the bipolar channels, and of any MEG channels.

        A bipolar channel is located midway between its electrodes, and is bad if either is.
        """
        forward = self.electrodes
        channels = {ch["ch_name"]: ch for ch in forward["info"]["chs"]}
        chs = [ch for ch in channels.values() if ch["kind"] != FIFF.FIFFV_EEG_CH]
        for name, (anode, cathode) in self.pairs.items():
            middle = (channels[anode]["loc"] + channels[cathode]["loc"]) / 2
            changes = {
                "ch_name": name,
                "loc": middle,
                "coil_type": FIFF.FIFFV_COIL_EEG_BIPOLAR,
            }
            chs.append(channels[anode] | changes)
        names = [ch["ch_name"] for ch in chs]
        bads = forward["info"]["bads"]
        bads = [name for name in [*bads, *self._channels_using(bads)] if name in names]
        counts = {"ch_names": names, "nchan": len(names)}
        info = mne.Info(dict(forward["info"]) | counts | {"chs": chs, "bads": bads})
        matrix, sensors = self.matrix(names)
        gain = forward["sol"]["data"][rows_of(sensors, forward["sol"]["row_names"])]
        gain = matrix.astype(gain.dtype) @ gain
        sol = forward["sol"] | {"data": gain, "row_names": names, "nrow": len(names)}
        return PreparedForward(
            forward | {"info": info, "sol": sol, "nchan": len(names)}
        )

    def covariance(self, noise_cov: mne.Covariance | None) -> mne.Covariance | None:
        """Extend a covariance of the electrodes to the bipolar channels.

        None, or a covariance that already has bipolar channels, is returned as it is.
        """
        if not noise_cov or self.pairs.keys() & {*noise_cov.ch_names}:
            return noise_cov
        covered = BipolarMontage(
            pairs_among(self.pairs, noise_cov.ch_names), self.electrodes
        )
        names = [*noise_cov.ch_names, *covered.pairs]
        matrix = covered.matrix(names)[0]
        square = np.diag(noise_cov.data) if noise_cov["diag"] else noise_cov.data
        bads = [*noise_cov["bads"], *covered._channels_using(noise_cov["bads"])]
        return mne.Covariance(
            matrix @ square @ matrix.T, names, bads, [], noise_cov["nfree"]
        )

    def without_loops(
        self, noise_cov: mne.Covariance, names: list[str]
    ) -> mne.Covariance:
        """Return the covariance of the channels ``names``, with closed loops projected out.

        The channels around a closed loop of electrodes sum to zero, so that sum has no noise,
        whatever the given covariance says.
        """
        matrix = self.matrix(names)[0]
        rows = rows_of(names, noise_cov.ch_names)
        square = np.diag(noise_cov.data) if noise_cov["diag"] else noise_cov.data
        projector = matrix @ np.linalg.pinv(matrix)
        square = projector @ square[np.ix_(rows, rows)] @ projector
        return mne.Covariance(square, names, [], noise_cov["projs"], noise_cov["nfree"])
