"""The waveforms that the tests look for: some atom matches a spike, a wave or a rhythm."""

import numpy as np
from scipy import sparse

from .._utils.typing import Floats


class Waveforms:
    """Atoms of unit norm, in families within which stationary noise has one variance.

    A family of bumps has a Gaussian of one width, less one twice as wide, placed every half
    width. They see neither an offset nor a linear drift. The widths double from
    ``finest`` samples, which need be no whole number, to a quarter of the recording.

    Parameters
    ----------
    constant
        Whether to add the constant, for a recording whose zero can be trusted.
    span, n_cosines
        Adds so many of the slowest cosines on those samples, for steady rhythms.

    Attributes
    ----------
    matrix : shape (n_atoms, n_times)
    families : list of slice
    centres, widths : shape (n_atoms,)
        In samples. An atom that lasts throughout has an infinite width.
    hops : shape (n_atoms,)
        The distance to the next atom, in widths; one for those that last.
    """

    def __init__(
        self,
        n_times: int,
        finest: float = 1.0,
        constant: bool = False,
        span: slice = slice(None),
        n_cosines: int = 0,
    ) -> None:
        parts, width = [], finest
        while width > max(n_times / 8, np.sqrt(2)):  # a short recording needs some too
            width /= 2
        while width <= n_times / 4:
            centres = np.arange(0, n_times - 1e-6, max(width / 2, 1)).astype(int)
            parts.append((_bumps(n_times, centres, width), centres, float(width)))
            width *= 2
        samples = np.arange(n_times)[span]
        orders = np.arange(1, min(n_cosines + 1, len(samples)))
        cosines = np.zeros((len(orders), n_times))
        phases = np.pi * (np.arange(len(samples)) + 0.5) / len(samples)
        cosines[:, span] = np.cos(np.outer(orders, phases))
        # Cosines of neighbouring frequencies, which have about the same noise.
        family_size = 16
        lasting = (
            np.array_split(cosines, -(-len(orders) // family_size))
            if orders.size
            else []
        )
        lasting += [np.ones((1, n_times))] * (constant or not parts)
        for atoms in lasting:
            unit = sparse.csr_array(atoms / np.linalg.norm(atoms, axis=1)[:, None])
            parts.append(
                (unit, np.full(len(atoms), samples[len(samples) // 2]), np.inf)
            )

        counts = [len(centres) for _, centres, _ in parts]
        stops = np.cumsum(counts).tolist()
        self.families = list(map(slice, [0, *stops], stops))
        self.matrix = sparse.vstack([atoms for atoms, _, _ in parts], "csr")
        self.centres = np.concatenate([centres for _, centres, _ in parts])
        self.widths = np.repeat([width for _, _, width in parts], counts)
        self.hops = np.where(np.isinf(self.widths), 1, np.maximum(0.5, 1 / self.widths))

    def analysis(self, rows: Floats) -> Floats:
        """Return the inner products with the atoms, shape (n_rows, n_atoms)."""
        return np.ascontiguousarray((self.matrix @ rows.T).T)

    def within(self, span: slice) -> Floats:
        """Mark the atoms that are centred in a span, to within half their width."""
        reach = self.widths / 2
        return (self.centres + reach >= span.start) & (self.centres - reach < span.stop)


def _bumps(n_times: int, centres: Floats, width: float) -> sparse.csr_array:
    """Return Gaussians, less a line under the wider one that cancels mean and slope."""
    lags = np.arange(-int(8 * width), int(8 * width) + 1)
    samples = centres[:, None] + lags
    inside = (samples >= 0) & (samples < n_times)
    narrow, wide = (inside * np.exp(-0.5 * (lags / w) ** 2) for w in (width, 2 * width))
    narrow, wide = (bump / bump.sum(axis=1, keepdims=True) for bump in (narrow, wide))
    line = lags - (wide @ lags)[:, None]
    slope = np.sum(narrow * line, axis=1) / np.sum(wide * line**2, axis=1)
    atoms = narrow - wide * (1 + slope[:, None] * line)
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    entries = atoms[inside], (np.nonzero(inside)[0], samples[inside])
    return sparse.csr_array(entries, shape=(len(centres), n_times))
