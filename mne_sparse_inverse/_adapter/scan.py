"""A forward as the joint model scans it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import mne
import numpy as np

from .._anatomy.source_space import medial_wall
from .._detection.candidates import Candidates, Midline, Places, field_space
from .._detection.ocular import eye_fields
from .._detection.posterior import Source
from .._io.sensors import kinds_of
from .._utils.cache import Memo, memo_of
from .._utils.linalg import correlate
from .._utils.typing import Floats, Indices
from . import orientation
from .bipolar import Chain
from .channels import match_channels
from .cleaning import LONE
from .gain import check_gain, contents, rotation_to, whitened_gain
from .inputs import in_head_frame
from .noise import NoiseModel, own_noise, stated_noise
from .rank_mismatch import Unshared


@dataclass(frozen=True)
class Scan:
    """The places to try, on the fitted channels.

    Attributes
    ----------
    chain
        How bipolar channels are formed, which ``forward`` and ``noise_cov`` are then for.
    stated
        Those channels, with the noise of ``noise_cov`` as it is.
    probes
        The `probe_gain`.
    prior
        The user's weight on each of the forward's sources.
    steps
        What was left out for a contrast's sake, in a sentence.
    head_memo, memo
        What fits may share if they have the same forward; and the same ``stated`` too.
    """

    forward: mne.Forward
    info: mne.Info
    chain: Chain
    noise_cov: mne.Covariance | None
    stated: NoiseModel
    probes: Floats
    prior: Floats
    steps: list[str]
    head_memo: Memo
    memo: Memo

    @staticmethod
    def of(
        recordings: list[Any],
        forward: mne.Forward,
        noise_cov: mne.Covariance | None,
        prior: Floats,
        rank: Any,
        mend: bool,
        sides: Sequence[Callable[[list[str]], Iterable[Floats]]],
        lone: Callable[[NoiseModel, Floats, Memo], list[str]] | None = None,
    ) -> "Scan":
        """Take the channels that all inputs have, and both ``sides`` of any contrast.

        Each side yields its trials on some channels. ``lone`` names more to leave out.
        """
        info = recordings[0].info
        chain = Chain.of(info, in_head_frame(forward))
        forward, noise_cov = chain.forward, chain.covariance(noise_cov)
        head = memo_of(forward, contents)
        names, dropped = match_channels(recordings, forward, noise_cov)
        unshared = Unshared.of([side(names) for side in sides], info, names)
        names, dropped = unshared.without(dropped)
        state = partial(stated_noise, info, chain, noise_cov, rank, mend, head)
        noise, probes, memo = state(names, dropped)
        if lone and (left_out := lone(noise, probes, memo)):
            names = [name for name in names if name not in left_out]
            noise, probes, memo = state(names, dropped | dict.fromkeys(left_out, LONE))
        if len(unshared.topographies):
            noise, memo = noise.blind(unshared.on(names)), Memo()
        return Scan(
            forward, info, chain, noise_cov, noise, probes, prior, unshared.steps, head, memo
        )  # fmt: skip

    @cached_property
    def allowed(self) -> Indices:
        """The forward's sources that labels and weights leave."""
        return np.flatnonzero(self.prior)

    @cached_property
    def cortex(self) -> Indices:
        """The allowed sources, without the medial wall unless nothing else is left."""
        wall = self.head_memo.get("wall", lambda: medial_wall(self.forward))
        inside = wall[self.allowed]
        return self.allowed if inside.all() else self.allowed[~inside]

    @cached_property
    def magnetic(self) -> bool:
        """Whether any fitted channel is MEG."""
        return set(kinds_of(self.info, self.stated.names)) != {"eeg"}

    def error(self, whitener: Floats) -> Floats:
        """Return the whitened covariance of an error alike in all sensors of a type."""
        own = whitener @ own_noise(
            self.probes, self.stated.names, self.info, self.chain
        )
        return own @ own.T

    def axes(self, sources: Indices) -> Floats:
        """Return the directions of the candidates' moments."""
        if mne.forward.is_fixed_orient(self.forward):
            return orientation.forward_axes(self.forward)[sources]
        return np.broadcast_to(np.eye(3), (len(sources), 3, 3))

    def candidates(self, noise: NoiseModel) -> tuple[Candidates, Floats]:
        """Return them, and the basis of the whitened space in which they are given."""
        forward, cortex, whitener = self.forward, self.cortex, noise.whitener
        positions = np.asarray(forward["source_rr"], float)
        places = self.head_memo.get(
            "places",
            lambda: Places.of(positions[cortex], Midline.of(positions)),
            cortex,
        )
        space, errors = field_space(
            correlate(self.probes, whitener.T), self.error(whitener)
        )
        reduced = noise.then(space.T)
        gain = whitened_gain(forward, reduced, cortex, self.axes(cortex), "f")
        check_gain(gain)
        gain /= max(gain.max(), -gain.min())  # its squares must fit in single precision
        matrix, sensors = self.chain.matrix(reduced.names)
        eyes = (
            eye_fields(self.chain.electrodes, sensors) @ matrix.T @ reduced.whitener.T
        )
        eyes /= abs(eyes).max() or 1.0
        eyes, favour = eyes.astype("f"), self.prior[cortex]
        return Candidates(places, gain, eyes, errors, noise.guessed, favour), space

    def lead_field(self, candidate: int) -> Floats:
        """Return one candidate's in the channels' units per A·m, (n_orient, n_channels)."""
        index = self.cortex[[candidate]]
        rows = self.stated.rows(self.forward["sol"]["row_names"])
        columns = orientation.forward_columns(self.forward)[index][:, :, rows]
        return (rotation_to(self.forward, index, self.axes(index)) @ columns)[0]

    def fields(self, source: Source) -> Floats:
        """Return a dipole's fields in the channels, as rows of any size."""
        return source.moments @ self.lead_field(source.index)
