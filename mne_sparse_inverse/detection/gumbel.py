"""The tail of a maximum statistic, from a few hundred of its draws under the null."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._common.typing import Floats

N_DRAWS = 256


@dataclass(frozen=True)
class Gumbel:
    """The law ``P(max < x) = exp(-exp(-(x - mode) / scale))``."""

    mode: float
    scale: float

    @classmethod
    def fit(cls, maxima: Floats) -> Self:
        """Match the mean and the variance."""
        scale = float(maxima.std() * np.sqrt(6) / np.pi) + 1e-9
        return cls(float(maxima.mean() - np.euler_gamma * scale), scale)

    def p_value(self, statistic: float) -> float:
        return float(-np.expm1(-np.exp(-max((statistic - self.mode) / self.scale, -9))))

    def threshold(self, level: float) -> float:
        return float(self.mode - self.scale * np.log(-np.log1p(-level)))
