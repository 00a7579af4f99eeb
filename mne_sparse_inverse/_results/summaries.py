"""TODO."""

from dataclasses import dataclass

from .._utils.typing import Floats


@dataclass(frozen=True, repr=False)
class NoiseSummary:
    """What a fit took the noise to be.

    Attributes
    ----------
    channels : list of str
        The channels that were fitted.
    dropped : dict
        Why each other MEG or EEG channel of the data was not, by name.
    rank : int
        The number of directions in sensor space that were fitted.
    n_noiseless : int
        The number of further ones that were left out for having nearly no noise.
    covariance : "noise_cov" | "trials" | "noise_span" | "head model"
        Where the noise's correlations between channels came from.
    level : "residual" | "trials" | "noise_span"
        Where its level, at each time and frequency, came from.
    ratio : float | None
        The variance of all that is not a source, over that of ``noise_cov / nave``. None
        if no covariance was given.
    eyes : float | None
        The share, 0 to 1, of the whitened data's energy that was set aside as the eyes'.
        None in a fit that was saved before format 3.
    """

    channels: list[str]
    dropped: dict[str, str]
    rank: int
    n_noiseless: int
    covariance: str
    level: str
    ratio: float | None
    eyes: float | None = None

    def __repr__(self) -> str:
        facts = [f"{len(self.channels)} channels of rank {self.rank}"]
        if self.n_noiseless:
            facts[0] += f" (without {self.n_noiseless} nearly noiseless)"
        facts += [f"covariance from {_article(self.covariance)}"]
        facts += [f"level from {_article(self.level)}"]
        if self.ratio is not None:
            facts[-1] += f", {self.ratio:.2g} times noise_cov's variance"
        if self.eyes:
            facts += [f"{self.eyes:.0%} set aside as the eyes'"]
        n_shown = 4  # dropped channels in the repr
        if self.dropped:
            some = [f"{n} ({why})" for n, why in list(self.dropped.items())[:n_shown]]
            more = len(self.dropped) - len(some)
            facts += [f"dropped {', '.join(some)}{f' and {more} more' * bool(more)}"]
        return f"<NoiseSummary | {'; '.join(facts)}>"


@dataclass(frozen=True)
class Absence:
    """Why a fit is empty. Its fields are part of the saved format.

    Attributes
    ----------
    reason
        In sentences, in which ``{place}`` stands for the best candidate's.
    center, p_value
        The best candidate's, if there was any; in head coordinates.
    """

    reason: str
    center: Floats | None = None
    p_value: float | None = None


def _article(origin: str) -> str:
    return origin if origin.startswith("noise_") else f"the {origin}"
