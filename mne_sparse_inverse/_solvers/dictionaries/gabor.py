"""Tight Gabor frames at one or several scales."""

from collections.abc import Sequence
from copy import copy
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..._utils.checks import AUTO, integer, number, one_or_more
from ..._utils.typing import Floats, Indices
from .frame import Frame, SubFrame


class _Scale:
    """The frame of `mne.time_frequency.stft`, times ``gain``, on a span of samples.

    Only non-negative frequencies are kept. Those that stand for a conjugate pair are
    scaled by sqrt(2), which makes the frame tight in the plain Euclidean norm.
    """

    def __init__(self, span: slice, wsize: int, tstep: int, gain: float) -> None:
        n_times = span.stop - span.start
        self.span, self.wsize, self.tstep = span, wsize, tstep
        self.n_steps, self.n_freqs = -(-n_times // tstep), wsize // 2 + 1
        self.n_padded = (self.n_steps - 1) * tstep + wsize
        self.inside = slice((wsize - tstep) // 2, (wsize - tstep) // 2 + n_times)

        self.fold = np.full(self.n_freqs, np.sqrt(2))
        self.fold[[0, -1]] = 1
        window = np.sin(np.pi * (np.arange(wsize) + 0.5) / wsize)
        waves = np.fft.rfft(np.diag(window)) * self.fold
        self.atoms = np.stack([waves.real, waves.imag])  # (2, wsize, n_freqs)
        cover = self._overlap_add(np.tile(window**2, (1, self.n_steps, 1)))[0]
        self.envelope = gain / np.sqrt(wsize * cover)

    def only(self, freqs: Indices) -> "_Scale":
        """Return it with some of its frequencies."""
        band = copy(self)
        band.fold, band.n_freqs = self.fold[freqs], len(freqs)
        band.atoms = self.atoms[:, :, freqs]
        return band

    def _overlap_add(self, frames: Floats) -> Floats:
        """Sum frames, shape (n_rows, n_steps, wsize), each at its place in time."""
        total = np.zeros((len(frames), self.n_padded), frames.dtype)
        hops = self.wsize // self.tstep
        for hop in range(hops):  # every hops-th frame abuts the one before it
            abutting = frames[:, hop::hops]
            place = total[:, hop * self.tstep :][:, : abutting.shape[1] * self.wsize]
            place.reshape(abutting.shape)[...] += abutting  # through a view
        return total[:, self.inside]

    def analyse(self, rows: Floats, out: Floats) -> None:
        padded = np.zeros((len(rows), self.n_padded), rows.dtype)
        padded[:, self.inside] = rows[:, self.span] * self.envelope.astype(rows.dtype)
        frames = sliding_window_view(padded, self.wsize, axis=1)[:, :: self.tstep]
        parts = frames.copy().reshape(-1, self.wsize) @ self.atoms.astype(rows.dtype)
        out[:] = parts.reshape(2, len(rows), *out.shape[2:]).swapaxes(0, 1)

    def powers(self, columns: Floats, out: Floats) -> None:
        """Add up the squared coefficients of courses, (n_times, n_orient, n_sources)."""
        _, n_orient, n_sources = columns.shape
        padded = np.zeros((self.n_padded, n_orient * n_sources), columns.dtype)
        envelope = self.envelope.astype(columns.dtype)[:, None]
        np.multiply(
            columns[self.span].reshape(len(envelope), -1),
            envelope,
            out=padded[self.inside],
        )
        frames = sliding_window_view(padded, self.wsize, axis=0)[:: self.tstep]
        atoms = np.hstack(list(self.atoms)).T.astype(columns.dtype)
        for start in range(0, self.n_steps, 8):  # in blocks that stay in cache
            steps = slice(start, start + 8)
            parts = atoms @ frames[steps].swapaxes(1, 2)
            parts = parts.reshape(-1, 2, self.n_freqs, n_orient, n_sources)
            np.einsum("spfoj,spfoj->sfj", parts, parts, out=out[steps])

    def synthesise(self, coefs: Floats) -> Floats:
        atoms = np.hstack(list(self.atoms)).astype(coefs.dtype)
        frames = coefs.swapaxes(1, 2).reshape(-1, 2 * self.n_freqs) @ atoms.T
        frames = frames.reshape(len(coefs), self.n_steps, self.wsize)
        return self._overlap_add(frames) * self.envelope

    def waves(self, atoms: Indices, width: int) -> tuple[Indices, Floats]:
        """Return where some atoms start, and their samples, (2, n_atoms, width)."""
        steps, freqs = np.divmod(atoms, self.n_freqs)
        envelope = np.zeros(self.n_padded)
        envelope[self.inside] = self.envelope
        envelopes = sliding_window_view(envelope, self.wsize)[steps * self.tstep]
        waves = np.zeros((2, len(atoms), width))
        waves[:, :, : self.wsize] = self.atoms.swapaxes(1, 2)[:, freqs] * envelopes
        return self.span.start - self.inside.start + steps * self.tstep, waves


class GaborFrame:
    """A union of Gabor frames that is itself tight.

    Parameters
    ----------
    lengths
        The samples in each of the recordings that lie end to end on the time axis.
        No atom crosses from one into the next.
    wsizes, tsteps
        The window length and the hop of each scale, in samples.
    """

    def __init__(
        self, lengths: Sequence[int], wsizes: Sequence[int], tsteps: Sequence[int]
    ) -> None:
        stops = np.cumsum(lengths)
        self.n_times = int(stops[-1])
        self.bounds: Floats = np.ones(1)
        self._lay_out(
            [
                _Scale(slice(stop - length, stop), wsize, tstep, len(wsizes) ** -0.5)
                for length, stop in zip(lengths, stops, strict=True)
                for wsize, tstep in zip(wsizes, tsteps, strict=True)
            ]
        )

    def _lay_out(self, scales: list[_Scale]) -> None:
        self._scales = scales
        self._stops = np.cumsum([s.n_steps * s.n_freqs for s in self._scales])[:-1]
        self.atom_weights: Floats = np.concatenate(
            [np.tile(scale.fold, scale.n_steps) for scale in self._scales]
        )

    def _split(self, coefs: Floats) -> list[tuple[_Scale, Floats]]:
        """Pair each scale with a view, shape (n_rows, 2, n_steps, n_freqs)."""
        rows = coefs.reshape(-1, 2, coefs.shape[2])
        return [
            (scale, part.reshape(len(rows), 2, scale.n_steps, scale.n_freqs))
            for scale, part in zip(
                self._scales, np.split(rows, self._stops, axis=2), strict=True
            )
        ]

    def analysis(self, courses: Floats) -> Floats:
        n_sources, n_orient, _ = courses.shape
        shape = (n_sources, 2 * n_orient, len(self.atom_weights))
        coefs = np.empty(shape, courses.dtype)
        for scale, part in self._split(coefs):
            scale.analyse(courses.reshape(-1, self.n_times), part)
        return coefs

    def magnitudes(self, courses: Floats) -> Floats:
        """Return those of `analysis`; for many sources, in far less time.

        With the sources on the last axis, each window is a matrix that needs no copy.
        """
        columns = courses.T.copy()
        powers = np.empty((len(self.atom_weights), len(courses)), courses.dtype)
        for scale, part in zip(
            self._scales, np.split(powers, self._stops), strict=True
        ):
            scale.powers(columns, part.reshape(scale.n_steps, scale.n_freqs, -1))
        return np.sqrt(powers, out=powers).T

    def synthesis(self, coefs: Floats) -> Floats:
        n_sources, n_orient = len(coefs), coefs.shape[1] // 2
        rows = np.zeros((n_sources * n_orient, self.n_times), coefs.dtype)
        for scale, part in self._split(coefs):
            rows[:, scale.span] += scale.synthesise(part)
        return rows.reshape(n_sources, n_orient, self.n_times)

    def part(self, wanted: Indices) -> tuple[Frame, Indices | slice]:
        if not 0 < wanted.mean() < 0.4:  # dense blocks take more products for each atom
            return self, slice(None)
        width = max(scale.wsize for scale in self._scales)
        pairs = zip(self._scales, np.split(wanted, self._stops), strict=True)
        pieces = [scale.waves(np.flatnonzero(marks), width) for scale, marks in pairs]
        starts, waves = map(np.hstack, zip(*pieces, strict=True))
        order = np.argsort(starts, kind="stable")
        atoms = np.flatnonzero(wanted)[order]
        weights = self.atom_weights[atoms]
        return SubFrame(self.n_times, starts[order], waves[:, order], weights), atoms

    def loudest_band(self, courses: Floats, share: float) -> tuple[Self, Indices]:
        """Return the frame of a share of each scale's frequencies, and which atoms it has."""
        band, scales, marks = copy(self), [], []
        for scale, part in self._split(self.analysis(courses)):
            powers = np.einsum("rpsf,rpsf->f", part, part)
            loud = powers >= np.quantile(powers, 1 - share)
            scales.append(scale.only(np.flatnonzero(loud)))
            marks.append(np.tile(loud, scale.n_steps))
        band._lay_out(scales)
        return band, np.flatnonzero(np.concatenate(marks))

    def to_complex(self, coefs: Floats) -> list[NDArray[Any]]:
        """Return the coefficients of each recording and scale as MNE lays them out.

        Each has shape (n_sources, n_orient, n_freqs, n_steps), and their
        `mne.time_frequency.istft`, summed over scales, is the time course.
        """
        n_scales = sum(scale.span.start == 0 for scale in self._scales)
        return [
            ((part[:, 0] + 1j * part[:, 1]) / (scale.fold * np.sqrt(n_scales)))
            .reshape(len(coefs), coefs.shape[1] // 2, scale.n_steps, scale.n_freqs)
            .swapaxes(2, 3)
            for scale, part in self._split(coefs)
        ]


def gabor_scales(wsize: Any, tstep: Any, sfreq: float) -> tuple[list[int], list[int]]:
    """Return each scale's window length and hop, checked, with "auto" filled in."""
    multiple = number("a multiple of 4", lambda n: n > 0 and n % 4 == 0, Integral)
    (one_or_more(multiple) | AUTO).check("wsize", wsize)
    (one_or_more(integer(2)) | AUTO).check("tstep", tstep)
    if isinstance(wsize, str):
        short = max(2 ** round(np.log2(0.025 * sfreq)), 4)
        wsize = [short, 4 * short]
    wsizes = [int(size) for size in np.atleast_1d(wsize)]
    if isinstance(tstep, str):
        tstep = [
            max(hop for hop in range(2, max(size // 8, 2) + 1, 2) if size % hop == 0)
            for size in wsizes
        ]
    tsteps = [int(hop) for hop in np.atleast_1d(tstep)]
    if len(tsteps) == 1:
        tsteps *= len(wsizes)
    if len(tsteps) != len(wsizes):
        raise ValueError(f"Give one tstep for each wsize; got {tsteps} for {wsizes}.")
    for size, hop in zip(wsizes, tsteps, strict=True):
        if hop % 2 or size % hop or hop > size // 2:
            raise ValueError(
                f"tstep must be even, divide wsize and be at most half of it; got "
                f"tstep={hop} for wsize={size}. tstep='auto' picks one that is."
            )
    return wsizes, tsteps


def taper(window: Any, n_times: int, sfreq: float) -> Floats:
    """Return ones that rise and fall as a Hann window over ``window`` seconds."""
    if np.size(window) > 2:
        raise ValueError(f"window takes one duration or (start, end), got {window!r}.")
    durations = np.broadcast_to(0 if window is None else window, 2)
    rise, fall = (int(duration * sfreq) for duration in durations)
    if rise + fall > n_times:
        raise ValueError(
            f"window={window} s tapers more than the {n_times / sfreq:.3g} s of data. "
            "Shorten it, or pass None."
        )
    flat = np.ones(n_times - rise - fall)
    return np.r_[np.hanning(2 * rise)[:rise], flat, np.hanning(2 * fall)[fall:]]
