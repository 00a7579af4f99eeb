"""What the user's covariance and the baseline say about the noise of an average.

An average cannot tell a slow or sustained response from slow noise by itself. But a
measured covariance or a baseline gives the variance of a single sample, and that bounds
the variance of any waveform, whatever the spectrum of the noise.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._utils.typing import Floats
from .candidates import Candidates

# A baseline needs at least this many samples to show the noise.
_FEWEST_SAMPLES = 10
# At most this many components of an average are taken to hold its response.
_N_SIGNAL_COMPONENTS = 8
# Covariances are measured on baselines whose mean was subtracted. The same subtraction
# adds the slow noise of the baseline to all later samples, which about doubles their variance.
_BASELINE_FACTOR = 2.0


@dataclass(frozen=True)
class KnownNoise:
    """The noise of one sample of a whitened average.

    Attributes
    ----------
    variance
        Its variance in every direction, from a measured covariance; or infinity.
    baseline : shape (n_directions, n_samples) | None
        Samples that hold only noise, less their mean.
    """

    variance: float
    baseline: Floats | None

    @classmethod
    def of(cls, data: Floats, baseline: slice, is_measured: bool) -> Self | None:
        """Return what is known about the noise of an average, or None if nothing is.

        Parameters
        ----------
        data : shape (n_directions, n_times)
            The average, whitened so that the covariance predicts unit variance.
        baseline
            The samples that hold no response. There may be none.
        is_measured
            Whether the whitener comes from a covariance that was measured on the person.
        """
        samples = data[:, baseline]
        has_baseline = samples.shape[1] >= _FEWEST_SAMPLES
        if not (is_measured or has_baseline):
            return None
        return cls(
            max(_residual_variance(data), _BASELINE_FACTOR) if is_measured else np.inf,
            samples - samples.mean(axis=1, keepdims=True) if has_baseline else None,
        )

    def sample_variances(self, units: Floats, candidates: Candidates) -> Floats:
        """Return the variance of one sample along each of some unit fields, given as rows.

        A short baseline may happen to be quiet along one field, so its variance along the
        fields of typical dipoles is the least that counts.
        """
        if self.baseline is None:
            return np.full(len(units), self.variance)
        along = np.mean((units @ self.baseline) ** 2, axis=1)
        typical = np.sum(
            (candidates.typical_field_root @ self.baseline) ** 2, axis=0
        ).mean()
        return np.minimum(np.maximum(along, typical), self.variance)


def _residual_variance(data: Floats) -> float:
    """Return the variance that the data have outside their leading components.

    It exceeds one if the covariance is too small, or ``nave`` too large.
    """
    count = min(_N_SIGNAL_COMPONENTS, min(data.shape) // 3)
    if not count:
        return 1.0
    energies = np.linalg.eigvalsh(data @ data.T)[:-count]
    return float(energies.sum() / np.prod(np.subtract(data.shape, count)))
