"""The time courses that the tests look for, which match spikes, waves and rhythms."""

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from .._utils.typing import Floats


class Waveforms:
    """Time courses of unit norm, in families within which stationary noise has one variance.

    A *bump* is a Gaussian minus a Gaussian of twice the width. It is orthogonal to an
    offset and to a linear drift. The bumps of one width form a family, and are spaced by
    half that width, or at least one sample. The widths double up to a quarter of the
    recording. Cosines and a constant may be added.

    Parameters
    ----------
    n_times
        The number of samples in the recording.
    finest
        The narrowest bump's width, in samples. It need not be a whole number.
    constant
        Whether to add the constant, for a recording whose zero can be trusted.
    span
        The samples that the cosines cover.
    n_cosines
        How many of the slowest cosines to add, for steady rhythms.

    Attributes
    ----------
    matrix : shape (n_waveforms, n_times)
        The waveforms, as a sparse array.
    families : list of slice
        The rows of each family.
    centres, widths : shape (n_waveforms,)
        In samples. Cosines and the constant have an infinite width.
    hops : shape (n_waveforms,)
        The distance to the next bump, in widths. It is one for the other waveforms.
    """

    def __init__(
        self,
        n_times: int,
        finest: float = 1.0,
        constant: bool = False,
        span: slice = slice(None),
        n_cosines: int = 0,
    ) -> None:
        families = []
        width = finest
        # Start with narrower bumps if the recording is too short for the finest width.
        while width > max(n_times / 8, np.sqrt(2)):
            width /= 2
        while width <= n_times / 4:
            centres = np.arange(0, n_times - 1e-6, max(width / 2, 1)).astype(int)
            families.append((_bumps(n_times, centres, width), centres, float(width)))
            width *= 2
        samples = np.arange(n_times)[span]
        orders = np.arange(1, min(n_cosines + 1, len(samples)))
        cosines = np.zeros((len(orders), n_times))
        phases = np.pi * (np.arange(len(samples)) + 0.5) / len(samples)
        cosines[:, span] = np.cos(np.outer(orders, phases))
        # Cosines of neighbouring frequencies have about the same noise, and form a family.
        family_size = 16
        lasting = []
        if orders.size:
            lasting = np.array_split(cosines, math.ceil(len(orders) / family_size))
        if constant or not families:
            lasting.append(np.ones((1, n_times)))
        for rows in lasting:
            unit = sparse.csr_array(rows / np.linalg.norm(rows, axis=1)[:, None])
            families.append(
                (unit, np.full(len(rows), samples[len(samples) // 2]), np.inf)
            )

        counts = [len(centres) for _, centres, _ in families]
        stops = np.cumsum(counts).tolist()
        self.families = list(map(slice, [0, *stops], stops))
        self.matrix = sparse.vstack([rows for rows, _, _ in families], "csr")
        self.centres = np.concatenate([centres for _, centres, _ in families])
        self.widths = np.repeat([width for _, _, width in families], counts)
        self.hops = np.where(np.isinf(self.widths), 1, np.maximum(0.5, 1 / self.widths))

    def analysis(self, rows: Floats) -> Floats:
        """Return the inner product of each row with each waveform, (n_rows, n_waveforms)."""
        return np.ascontiguousarray((self.matrix @ rows.T).T)

    def within(self, span: slice) -> Floats:
        """Return a mask of the waveforms centred in ``span``, to within half their width."""
        reach = self.widths / 2
        return (self.centres + reach >= span.start) & (self.centres - reach < span.stop)

    def inside(self, span: slice) -> Floats:
        """Return a mask of the bumps whose main lobes lie in ``span`` or beyond the data."""
        reach = 2 * self.widths
        starts = np.maximum(self.centres - reach, 0)
        stops = np.minimum(self.centres + reach, self.matrix.shape[1])
        return (starts >= span.start) & (stops <= span.stop) & np.isfinite(reach)

    @cached_property
    def peak_gains(self) -> Floats:
        """The `peak_gains` of the waveform in the middle of each family, (n_families,)."""
        middles = [(family.start + family.stop) // 2 for family in self.families]
        return peak_gains(self.matrix[middles].toarray())


def peak_gains(filters: Floats) -> Floats:
    """Return the largest power gain, over all frequencies, of each row of ``filters``.

    Whatever the spectrum of stationary noise, its variance through a filter is at most
    this gain times the variance of one sample.
    """
    return np.max(abs(np.fft.rfft(filters, 4 * filters.shape[1])) ** 2, axis=1)


def _bumps(n_times: int, centres: Floats, width: float) -> sparse.csr_array:
    """Return the bumps of one width, shape (n_centres, n_times).

    The wider Gaussian is multiplied by a straight line, so that even a bump that the
    recording's edge cuts off is orthogonal to an offset and a drift.
    """
    lags = np.arange(-int(8 * width), int(8 * width) + 1)
    samples = centres[:, None] + lags
    inside = (samples >= 0) & (samples < n_times)
    narrow, wide = (inside * np.exp(-0.5 * (lags / w) ** 2) for w in (width, 2 * width))
    narrow, wide = (bump / bump.sum(axis=1, keepdims=True) for bump in (narrow, wide))
    line = lags - (wide @ lags)[:, None]
    slope = np.sum(narrow * line, axis=1) / np.sum(wide * line**2, axis=1)
    rows = narrow - wide * (1 + slope[:, None] * line)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    entries = rows[inside], (np.nonzero(inside)[0], samples[inside])
    return sparse.csr_array(entries, shape=(len(centres), n_times))
