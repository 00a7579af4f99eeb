"""Test a span of ongoing data against the other spans of the same recording."""

from dataclasses import replace
from itertools import product

import numpy as np

from .._utils.typing import Floats, Indices
from .average_test import AverageTest
from .search import LEVEL, Response, fit_gumbel_null

# The background is cut into so many blocks, each of at least this duration in s. Fewer blocks
# cannot show how large its bursts become.
_N_BLOCKS = (8, 30)
_BLOCK_DURATION = 1.0
# In each block, this many of the largest waveforms of each family are tested.
_SHORTLIST = 2
# A factor on the scale of the fitted distribution, whose tail so few blocks leave uncertain.
_WIDENING = 1.5


class BackgroundTest:
    """An `AverageTest` whose null distribution also comes from a long background.

    Ongoing EEG and MEG come in bursts, which the F distribution knows nothing of. So the same
    statistic is computed in each block of the background. A Gumbel distribution is fitted to
    the blocks' largest amplitudes, and a span counts as so many independent blocks. A
    response gets the larger of the two p-values.

    Parameters
    ----------
    average
        The test of the span.
    background
        The samples that hold only ongoing activity.
    n_blocks
        The number of blocks to cut it into.
    """

    def __init__(self, average: AverageTest, background: slice, n_blocks: int) -> None:
        self.average = average
        length = (background.stop - background.start) / n_blocks
        searched = max(average.span.stop - average.span.start, average.n_searched)
        self.n_blocks_searched = searched / length

        waveforms = average.waveforms
        blocks = ((waveforms.centres - background.start) // length).astype(int)
        loudness = np.sum(average.coefs**2, axis=0)
        shortlist = []
        for family, block in product(waveforms.families, range(n_blocks)):
            inside = average.background[family] & (blocks[family] == block)
            members = family.start + np.flatnonzero(inside)
            shortlist += [*members[np.argsort(-loudness[members])[:_SHORTLIST]]]
        everywhere = np.arange(len(average.candidates.test_dipoles[0]))
        no_nuisance = average.data.T[:0]
        maxima = np.zeros(n_blocks)
        for match in average.matches(
            np.array(shortlist),
            average.coefs,
            everywhere,
            no_nuisance,
            LEVEL,
            1,
            length / 2,
        ):
            block = blocks[match.waveform]
            maxima[block] = max(maxima[block], match.strength)
        self.null = fit_gumbel_null(maxima[maxima > 0], _WIDENING)

    @classmethod
    def if_possible(
        cls, average: AverageTest, sfreq: float
    ) -> "BackgroundTest | AverageTest":
        """Return the test against the background, or ``average`` if that is too short."""
        background = average.noise_span or slice(0, 0)
        n_blocks = int((background.stop - background.start) / sfreq / _BLOCK_DURATION)
        fewest, most = _N_BLOCKS
        if n_blocks < fewest or not average.data[:, background].any():
            return average
        return cls(average, background, min(n_blocks, most))

    def best(
        self, among: Indices, nuisance: Floats, level: float, n_searches: int = 1
    ) -> Response | None:
        """Return the strongest response outside a nuisance basis, or None.

        Parameters
        ----------
        among, nuisance, level, n_searches
            As in `AverageTest.best`.
        """
        if not (best := self.average.best(among, nuisance, LEVEL)):
            return None
        n_tests = n_searches * self.n_blocks_searched
        p_value = max(n_searches * best.p_value, n_tests * self.null.sf(best.strength))
        needed = self.null.isf(min(level / n_tests, 0.5))
        return replace(best, p_value=p_value, strength=best.strength / max(needed, 1))
