"""The fitted channels and their noise."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import mne
import numpy as np

from ..._utils.linalg import complement
from ..._utils.typing import Floats
from ..sensors import rows_of


@dataclass(frozen=True)
class NoiseModel:
    """One trial's noise, held as its whitener. Every step that refines it is a `then`.

    Attributes
    ----------
    names
        The fitted channels, in the order of the first Evoked.
    whitener : shape (rank, n_channels)
        It also removes what the projectors remove.
    dropped
        Why each other MEG or EEG channel is not fitted.
    given
        Whether the user gave a covariance.
    origin
        What the whitener was made from.
    guessed
        How far, from 0 to 1, it is a guess at the correlations between channels.
    n_noiseless
        How many of the covariance's directions it leaves out, for having no noise.
    """

    names: list[str]
    whitener: Floats
    dropped: dict[str, str] = field(default_factory=dict)
    given: bool = True
    origin: str = "noise_cov"
    guessed: float = 0.0
    n_noiseless: int = 0

    def rows(self, names: Sequence[str]) -> list[int]:
        """Return where the fitted channels stand in another list of names."""
        return rows_of(self.names, names)

    def whiten(self, evoked: mne.Evoked, nave: float) -> Floats:
        """Return an average of ``nave`` trials with noise of unit variance."""
        return np.sqrt(nave) * (self.whitener @ evoked.data[self.rows(evoked.ch_names)])

    def then(self, matrix: Floats) -> Self:
        """Apply a matrix to what is whitened."""
        return replace(self, whitener=matrix @ self.whitener)

    def blind(self, topographies: Floats) -> Self:
        """Give infinite noise to some topographies, given as columns, so that none passes."""
        if not topographies.size:
            return self
        return self.then(complement(self.whitener @ topographies).T)
