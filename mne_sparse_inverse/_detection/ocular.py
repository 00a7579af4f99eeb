"""The evidence of EOG channels on whether a response comes from the eyes."""

from collections.abc import Sequence

import mne
import numpy as np

from .._io.sensors import physiological_type, rows_of
from .._utils.typing import Floats


def _is_eog(name: str, kind: str, fitted: list[str]) -> bool:
    """Return whether a channel is EOG by its type, or by its name if it is not fitted."""
    return kind == "eog" or (name not in fitted and physiological_type(name) == "eog")


class EOG:
    """The EOG channels of some recordings, as evidence on whether a response is ocular.

    Parameters
    ----------
    evokeds
        The recordings, which are joined end to end.
    names
        The names of the channels that are fitted.

    Attributes
    ----------
    eog : shape (n_eog, n_times)
        The EOG channels that are good in all recordings, in V.
    eeg : shape (n_eeg, n_times)
        The fitted EEG channels, in V.
    """

    def __init__(self, evokeds: Sequence[mne.Evoked], names: list[str]) -> None:
        first = evokeds[0]
        kinds = dict(zip(first.ch_names, first.get_channel_types(), strict=True))
        good = [set(evoked.ch_names) - set(evoked.info["bads"]) for evoked in evokeds]
        shared = sorted(
            name
            for name in set.intersection(*good)
            if _is_eog(name, kinds[name], names)
        )
        self.eog, self.eeg = (
            np.hstack(
                [evoked.data[rows_of(picks, evoked.ch_names)] for evoked in evokeds]
            )
            for picks in (shared, [name for name in names if kinds[name] == "eeg"])
        )
        self.eog = self.eog[np.ptp(self.eog, axis=1) > 0]  # Drop flat and NaN channels.

    def verdict(self, temporal_filter: Floats) -> int:
        """Return 1 if the EOG shows a response, -1 if it rules the eyes out, and else 0.

        ``temporal_filter``, shape (n_times,), extracts the response. The EOG shows it if
        it is larger there than anywhere on the scalp, and rules the eyes out if it is
        under a third of that. One EOG channel cannot rule them out, as it may be
        insensitive to the direction of their movement.
        """
        if not len(self.eog):
            return 0
        matched = (
            temporal_filter * abs(temporal_filter).max() / np.sum(temporal_filter**2)
        )
        peak = abs(self.eog @ matched).max()
        scalp = self.eeg @ matched
        # Without EEG to compare with, the limit is a voltage that the brain seldom gives
        # an EOG channel.
        default_limit = 10e-6
        limit = abs(scalp - scalp.mean()).max() if scalp.size else default_limit
        if peak > limit:
            return 1
        if len(self.eog) > 1 and peak < limit / 3:
            return -1
        return 0
