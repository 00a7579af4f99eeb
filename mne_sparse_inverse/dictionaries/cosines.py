"""Cosines in windows of every length: some atom matches a spike, a wave or a rhythm."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import dct

from .._common.typing import Floats, Indices

_SHORTEST = 6  # samples in a window
_N_ORDERS = 16  # in one window; what is faster has atoms in the shorter ones
_OVERLAP = 4


class Cosines:
    """Atoms of unit norm: the whole span's DCT, then that of ever shorter windows.

    Only the whole span has a constant atom, so no other sees an offset.

    Attributes
    ----------
    starts, widths, orders : shape (n_atoms,)
        Each atom's first sample, its number of samples, and of half cycles.
    """

    def __init__(self, n_times: int) -> None:
        self.n_times, width = n_times, n_times
        self._scales = []
        while (width := (width + 1) // 2) >= _SHORTEST:
            count = -(-_OVERLAP * (n_times - width) // width) + 1
            starts = np.linspace(0, n_times - width, count).round().astype(int)
            orders = np.arange(1, min(width, _N_ORDERS))
            phases = np.outer(np.arange(width) + 0.5, orders) * np.pi / width
            self._scales.append((starts, np.cos(phases) * np.sqrt(2 / width)))
        facts = [(0, n_times, np.arange(n_times))] + [
            (starts[:, None], len(waves), 1 + np.arange(waves.shape[1]))
            for starts, waves in self._scales
        ]
        self.starts, self.widths, self.orders = np.hstack(
            [np.reshape(np.broadcast_arrays(*fact), (3, -1)) for fact in facts]
        )

    def bands(self) -> tuple[Indices, Indices]:
        """Return the first atom and the size of runs of orthogonal atoms in one window.

        Each atom alone is a run, and so are the bands of up to three octaves.
        """
        firsts = np.flatnonzero(self.orders == 1)  # of each window
        tops = np.diff(firsts, append=len(self.orders)) + 1
        starts, sizes = [np.arange(len(self.orders))], [np.ones(len(self.orders), int)]
        for high in 2 ** np.arange(2, int(np.log2(self.n_times)) + 2):
            low, reached = max(high // 8, 1), 4 * tops > 3 * high
            starts.append(firsts[reached] + low - 1)
            sizes.append(np.minimum(tops[reached], high) - low)
        return np.concatenate(starts), np.concatenate(sizes)

    def analysis(self, rows: Floats) -> Floats:
        """Return the inner products with the atoms, shape (n_rows, n_atoms)."""
        parts = [dct(rows, norm="ortho")]
        for starts, waves in self._scales:
            windows = sliding_window_view(rows, len(waves), axis=1)[:, starts]
            products = windows.reshape(-1, len(waves)) @ waves.astype(rows.dtype)
            parts.append(products.reshape(len(rows), -1))
        return np.hstack(parts)

    def window_maxima(self, values: Floats) -> Floats:
        """Return the largest value in each atom's window; zero for the whole span's."""
        firsts = np.flatnonzero(self.orders == 1)[1:]
        maxima = np.maximum.reduceat(values, firsts) if firsts.size else firsts
        sizes = np.diff(firsts, append=len(values))
        return np.concatenate([np.zeros(self.n_times), np.repeat(maxima, sizes)])

    def quantile(self, values: Floats, share: float) -> Floats:
        """Replace each atom's value by a quantile over all places of its waveform."""
        usual, first = values.copy(), self.n_times
        for starts, waves in self._scales:
            block = usual[first : first + len(starts) * waves.shape[1]]
            block = block.reshape(len(starts), -1)
            block[:] = np.quantile(block, share, axis=0)
            first += block.size
        return usual
