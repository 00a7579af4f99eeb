"""Bipolar EEG, whose channels are differences of electrodes: a linear map of the gain."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Self

import mne
import numpy as np
from mne.io.constants import FIFF

from .._io.sensors import Pairs, pairs_among, rows_of
from .._utils.messages import abbreviate
from .._utils.typing import Floats
from .forward import PreparedForward


@dataclass(frozen=True)
class BipolarMontage:
    """A recording's bipolar channels, if any, on a forward of the ``electrodes``.

    With ``D`` the matrix of +1 and -1 that forms them, the gain is ``D G``, and noise of each
    electrode's own has the covariance ``D D'``.
    """

    pairs: Pairs
    electrodes: mne.Forward

    @classmethod
    def of(cls, pairs: Pairs, forward: mne.Forward) -> Self | None:
        """Return the montage of the pairs that the forward can form, or None if it has no EEG."""
        eeg = mne.pick_types(forward["info"], eeg=True, exclude=[])
        formed = pairs_among(pairs, forward.ch_names)
        if len(eeg) and not formed:
            raise ValueError(
                f"These channels are bipolar, and the forward lacks their electrodes: "
                f"{abbreviate(pairs, 4)}. Pass a forward with one channel for each electrode, as "
                "template_head(info=...) makes."
            )
        return cls(formed, forward) if formed else None

    def matrix(self, names: Sequence[str]) -> tuple[Floats, list[str]]:
        """Return ``D`` for some channels, and the sensors of its columns. Others pass."""
        ends = [self.pairs.get(name, (name,)) for name in names]
        sensors = {end: None for own in ends for end in own}
        columns = {name: column for column, name in enumerate(sensors)}
        matrix = np.zeros((len(names), len(sensors)))
        for row, own in zip(matrix, ends, strict=True):
            for end, sign in zip(own, (1, -1), strict=False):
                row[columns[end]] += sign
        return matrix, [*sensors]

    def _with_any(self, electrodes: Collection[str]) -> list[str]:
        return [name for name, pair in self.pairs.items() if {*pair} & {*electrodes}]

    def make_forward(self) -> PreparedForward:
        """Return the forward of any MEG and the pairs, each midway between its electrodes."""
        old = self.electrodes
        channels = {ch["ch_name"]: ch for ch in old["info"]["chs"]}
        chs = [ch for ch in channels.values() if ch["kind"] != FIFF.FIFFV_EEG_CH]
        for name, (anode, cathode) in self.pairs.items():
            middle = (channels[anode]["loc"] + channels[cathode]["loc"]) / 2
            own = {"ch_name": name, "loc": middle}
            own["coil_type"] = FIFF.FIFFV_COIL_EEG_BIPOLAR
            chs.append(channels[anode] | own)
        names, bads = [ch["ch_name"] for ch in chs], old["info"]["bads"]
        bads = [name for name in [*bads, *self._with_any(bads)] if name in names]
        counts = {"ch_names": names, "nchan": len(names)}
        info = mne.Info(dict(old["info"]) | counts | {"chs": chs, "bads": bads})
        matrix, sensors = self.matrix(names)
        gain = old["sol"]["data"][rows_of(sensors, old["sol"]["row_names"])]
        gain = matrix.astype(gain.dtype) @ gain
        sol = old["sol"] | {"data": gain, "row_names": names, "nrow": len(names)}
        return PreparedForward(old | {"info": info, "sol": sol, "nchan": len(names)})

    def covariance(self, noise_cov: mne.Covariance | None) -> mne.Covariance | None:
        """Return the channels' covariance, if the electrodes' is given."""
        if not noise_cov or self.pairs.keys() & {*noise_cov.ch_names}:
            return noise_cov
        own = BipolarMontage(
            pairs_among(self.pairs, noise_cov.ch_names), self.electrodes
        )
        names = [*noise_cov.ch_names, *own.pairs]
        matrix = own.matrix(names)[0]
        square = np.diag(noise_cov.data) if noise_cov["diag"] else noise_cov.data
        bads = [*noise_cov["bads"], *own._with_any(noise_cov["bads"])]
        return mne.Covariance(
            matrix @ square @ matrix.T, names, bads, [], noise_cov["nfree"]
        )

    def without_loops(
        self, noise_cov: mne.Covariance, names: list[str]
    ) -> mne.Covariance:
        """Take out the sums around closed loops, which are zero whatever a covariance says."""
        matrix, rows = self.matrix(names)[0], rows_of(names, noise_cov.ch_names)
        square = np.diag(noise_cov.data) if noise_cov["diag"] else noise_cov.data
        kept = matrix @ np.linalg.pinv(matrix)
        square = kept @ square[np.ix_(rows, rows)] @ kept
        return mne.Covariance(square, names, [], noise_cov["projs"], noise_cov["nfree"])
