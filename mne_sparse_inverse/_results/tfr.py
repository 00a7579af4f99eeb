"""The time-frequency coefficients of a fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._utils.typing import Floats


@dataclass(frozen=True)
class SourceTFR:
    """The Gabor coefficients of the active sources at one scale.

    Attributes
    ----------
    coefs : complex array, shape (n_active, n_orient, n_freqs, n_steps)
        In A·m, laid out as by :func:`mne.time_frequency.stft`. Summed over scales,
        their :func:`~mne.time_frequency.istft` is the time course: along the normal
        if ``n_orient`` is 1, else along the head's x, y and z.
    freqs : array, shape (n_freqs,)
        In Hz.
    times : array, shape (n_steps,)
        The centres of the windows, in s.
    wsize : int
        The window length, in samples.
    tstep : int
        The hop, in samples.
    """

    coefs: NDArray[Any]
    freqs: Floats
    times: Floats
    wsize: int
    tstep: int

    @property
    def magnitude(self) -> Floats:
        """The norm over orientations, shape (n_active, n_freqs, n_steps)."""
        return np.linalg.norm(self.coefs, axis=1)
