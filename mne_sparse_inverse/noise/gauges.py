"""Three measures of the noise in each atom of a recording.

Each gives a level for all fields alike, and then the variance along one field, with its
degrees of freedom. Arrays are whitened, with a row for each direction in sensor space.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import dct
from scipy.special import chdtri

from .._common.typing import Floats
from ..dictionaries.cosines import Cosines

# Drifts and rhythms have fields of their own, so no amount of data pins down the variance
# of a long or narrow-band atom along one field to more degrees of freedom than these.
_LASTING = 30
_QUIETER = 0.25  # the share of a waveform's places that a response leaves alone
# Factors on the variance, for fields that are noisier than the mean: in white noise, and
# at most, as sources that are not found yet make the noise look uneven too.
_EVEN, _UNEVEN = 1.15, 1.55
_GUESSED = 0.65  # what a guessed whitener adds to that limit, and to the variance
_LOUDEST = 4.0  # times the usual level; what is louder is taken for signal
_STOP_BAND = 0.004  # of the mean power: below it lies only what the span's ends leak
_LEAK = 0.05  # the same within a window, of its strongest atom
_PLENTY = 100  # atoms, of which a response is unlikely to fill half
_CHI2_MEDIAN = 0.455


@dataclass(frozen=True)
class Level:
    """The noise in each atom, for all fields alike.

    Attributes
    ----------
    usual, local
        Its variance wherever the atom's waveform is placed, and at the atom's own place.
    dof
        Their degrees of freedom.
    live
        From 0, if the atom lies in a stop band, to 1.
    uneven
        A factor for the fields that are noisier than the mean.
    """

    usual: Floats
    local: Floats
    dof: Floats
    live: Floats
    uneven: float


class Residual:
    """Takes the noise from the fields that no source accounts for, at the same time.

    ``guessed``, from 0 to 1, is how far the whitener is a guess and not a measurement.
    """

    origin = "residual"

    def __init__(self, n_times: int, guessed: float) -> None:
        self.atoms, self.doubt = Cosines(n_times), 1 + _GUESSED * guessed

    def level(self, coefs: Floats, n_fields: int) -> Level:
        """Return the level, given the atoms' coefficients in the remaining fields."""
        atoms, power = self.atoms, np.sum(coefs**2, axis=0) / n_fields
        usual, n_repeats = self._usual(power, n_fields)
        floor = _STOP_BAND * usual[: atoms.n_times].mean() + 1e-30
        floor = np.maximum(floor, _LEAK * atoms.window_maxima(usual))
        live, usual = usual / (usual + floor), usual + floor
        local = np.clip(power / 2, usual, _LOUDEST * usual)
        lasting = np.clip(atoms.orders / 16, atoms.widths / atoms.n_times, 1)
        dof = 1 / (lasting / _LASTING + 1 / (n_fields * n_repeats))
        uneven = _EVEN + 1.2 * _unevenness(coefs[:, : atoms.n_times], n_fields)
        return Level(usual, local, dof, live, min(uneven, self.doubt * _UNEVEN))

    def _usual(self, power: Floats, n_fields: int) -> tuple[Floats, Floats]:
        """Return the level from the quieter places, and the number of places."""
        n_repeats = self.atoms.n_times / self.atoms.widths
        chance = chdtri(n_fields, 1 - _QUIETER) / n_fields  # that quantile, in noise
        bias = 1 + (chance - 1) * (1 - 1 / n_repeats)
        return self.atoms.quantile(power, _QUIETER) / bias, n_repeats

    def along(self, field: Floats, seen: Floats, level: Level) -> tuple[Floats, Floats]:
        """Return the variance along a unit field, where the atoms' energy is ``seen``."""
        ratios = (seen / level.usual)[level.live >= 0.5 * level.live.max()]
        most = _LOUDEST * min(len(ratios) / _PLENTY, 1)
        factor = max(min(np.median(ratios) / _CHI2_MEDIAN, most), level.uneven)
        return self.doubt * factor * level.local, level.dof


class Trials(Residual):
    """Takes the noise from how the trials differ, at the same time.

    ``trials``, (n, n_fields, n_times), are less their mean and scaled as its noise is.
    An offset may be the same in every trial, so its level stays the residual's.
    """

    origin = "trials"

    def __init__(self, trials: Floats, nave: float, guessed: float) -> None:
        super().__init__(trials.shape[2], guessed)
        self.trials, self.nave = trials, nave
        total = sum(np.mean(self.atoms.analysis(one) ** 2, axis=0) for one in trials)
        self.power = np.asarray(total, float) / len(trials)
        self.counts = (len(trials) - 1) * (self.atoms.orders > 0)

    def _usual(self, power: Floats, n_fields: int) -> tuple[Floats, Floats]:
        # A whitener that was learned from the trials makes them quieter than their mean.
        live = self.power > _STOP_BAND * self.power.mean()
        excess = np.median(power[live] / self.power[live]) if live.any() else 1.0
        usual = self.power * max(excess, 1.0)
        usual = np.where(self.counts, usual, np.maximum(usual, power))
        return usual, np.maximum(self.counts, 1)

    def along(self, field: Floats, seen: Floats, level: Level) -> tuple[Floats, Floats]:
        courses = field.astype(self.trials.dtype) @ self.trials
        variance = np.mean(self.atoms.analysis(courses) ** 2, axis=0)
        # A response may vary by as much as itself; an artefact in one trial varies more.
        steadied = variance - seen / self.nave
        variance = np.maximum(steadied, np.minimum(variance, _LOUDEST * level.usual))
        weight, prior = np.minimum(level.dof, _LASTING), level.uneven * level.local
        variance = (weight * prior + self.counts * variance) / (weight + self.counts)
        return self.doubt * variance, level.dof + self.counts


class Stretch(Residual):
    """Takes the noise from the spectrum of a ``stretch`` of background.

    Backgrounds wax and wane, so the residual may raise it, within limits. A source must
    also be ``bar`` times stronger than in steady noise, to allow for their bursts.
    """

    origin = "noise_span"

    def __init__(
        self, stretch: Floats, n_times: int, guessed: float, bar: float
    ) -> None:
        super().__init__(n_times, guessed)
        self.spectrum, self.bar = dct(stretch, norm="ortho"), bar
        size = stretch.shape[1]
        step = size / self.atoms.widths  # the stretch's half cycles to one of an atom's
        middle, reach = step * (self.atoms.orders + 0.25), np.maximum(0.75 * step, 4)
        self.low = np.clip(np.ceil(middle - reach), 1, size - 1).astype(int)
        self.high = np.clip(middle + reach + 1, self.low + 1, size).astype(int)
        self.power = self._in_bands(np.mean(self.spectrum**2, axis=0))
        extended = np.pad(stretch, [(0, 0), (0, max(n_times - size, 0))], "symmetric")
        windows = sliding_window_view(extended, n_times, axis=1)
        self.pieces = windows[:, :: max(size // 8, 1)]
        self.slower = step * self.atoms.orders < 2  # than the stretch can tell

    def _in_bands(self, power: Floats) -> Floats:
        total = np.concatenate([[0], np.cumsum(power, dtype=float)])
        return (total[self.high] - total[self.low]) / (self.high - self.low)

    def _usual(self, power: Floats, n_fields: int) -> tuple[Floats, Floats]:
        usual, n_repeats = super()._usual(power, n_fields)
        most = np.where(
            self.slower | (self.power == 0), np.inf, _LOUDEST**2 * self.power
        )
        return np.clip(usual, self.power, most), n_repeats

    def along(self, field: Floats, seen: Floats, level: Level) -> tuple[Floats, Floats]:
        variance, dof = super().along(field, seen, level)
        own = self._in_bands((field @ self.spectrum) ** 2)
        # A rhythm also leaks into atoms outside its band, as pieces of the stretch show.
        pieces = self.atoms.analysis(np.tensordot(field, self.pieces, 1))
        leaked = self.atoms.quantile(np.mean(pieces**2, axis=0), 0.5)
        return self.bar**2 * np.max([variance, own, leaked], axis=0), dof


def _unevenness(spectrum: Floats, n_fields: int) -> float:
    """Return the variance of the noise's eigenvalues, over their squared mean.

    In white noise, the fields at two frequencies are as alike as two random directions.
    Atoms an odd number of orders apart do not share what leaks from the span's ends.
    """
    energies = np.sum(spectrum**2, axis=0)
    unit = spectrum / np.sqrt(energies + 1e-300)
    live = energies > 0.05 * energies[1:].sum() / len(energies)
    cosines = np.concatenate(
        [
            np.sum(unit[:, lag:] * unit[:, :-lag], axis=0)[live[lag:] & live[:-lag]]
            for lag in (1, 3, 5, 7)
        ]
    )
    # With few pairs, this leans to a half, which is usual in real EEG.
    return max(float(np.sum(n_fields * cosines**2 - 1) + 2) / (len(cosines) + 4), 0.0)
