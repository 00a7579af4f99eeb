"""Tight Gabor frames at one or several scales: the dictionary of TF-MxNE.

A Gabor transform is a short-time Fourier transform. One frame is ``Phi`` in Eq. 1 of
Strohmeier et al. (2011), and a union of frames with different window lengths is the
multi-scale dictionary in Section II-C of Bekhti et al. (2016).
"""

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
    """The Gabor frame of one window length on one recording, as in `mne.time_frequency.stft`.

    Only the non-negative frequencies are kept. Those that stand for a conjugate pair are
    scaled by sqrt(2), which makes the frame tight in the plain Euclidean norm.

    Parameters
    ----------
    span
        The recording's samples on the time axis that all recordings share.
    wsize, tstep
        The window length and the hop, in samples.
    amplitude
        A factor on all atoms.

    Attributes
    ----------
    inside
        Where the recording lies within its zero-padded copy of ``n_padded`` samples.
    pair_weights : shape (n_freqs,)
        The factor sqrt(2) for a conjugate pair, and one for the zero and Nyquist frequencies.
    atoms : shape (2, wsize, n_freqs)
        The real and imaginary parts of the windowed complex exponentials.
    envelope : shape (n_times,)
        The factor on each sample that keeps the frame tight, also near its ends.
    """

    def __init__(self, span: slice, wsize: int, tstep: int, amplitude: float) -> None:
        n_times = span.stop - span.start
        self.span, self.wsize, self.tstep = span, wsize, tstep
        self.n_steps = -(-n_times // tstep)
        self.n_freqs = wsize // 2 + 1
        self.n_padded = (self.n_steps - 1) * tstep + wsize
        self.inside = slice((wsize - tstep) // 2, (wsize - tstep) // 2 + n_times)

        self.pair_weights = np.full(self.n_freqs, np.sqrt(2))
        self.pair_weights[[0, -1]] = 1
        window = np.sin(np.pi * (np.arange(wsize) + 0.5) / wsize)
        waves = np.fft.rfft(np.diag(window)) * self.pair_weights
        self.atoms = np.stack([waves.real, waves.imag])
        cover = self._overlap_add(np.tile(window**2, (1, self.n_steps, 1)))[0]
        self.envelope = amplitude / np.sqrt(wsize * cover)

    def only(self, freqs: Indices) -> "_Scale":
        """Return a copy of this scale that has only the frequencies with the given indices."""
        band = copy(self)
        band.pair_weights = self.pair_weights[freqs]
        band.n_freqs = len(freqs)
        band.atoms = self.atoms[:, :, freqs]
        return band

    def _overlap_add(self, segments: Floats) -> Floats:
        """Add up segments, shape (n_rows, n_steps, wsize), each at its own time."""
        total = np.zeros((len(segments), self.n_padded), segments.dtype)
        hops = self.wsize // self.tstep
        # Segments that are `hops` steps apart abut, so each such set is added at once.
        for hop in range(hops):
            abutting = segments[:, hop::hops]
            view = total[:, hop * self.tstep :][:, : abutting.shape[1] * self.wsize]
            view.reshape(abutting.shape)[...] += abutting
        return total[:, self.inside]

    def analyse(self, rows: Floats, out: Floats) -> None:
        """Write the coefficients of time courses, shape (n_rows, n_times), into ``out``.

        ``out`` has shape (n_rows, 2, n_steps, n_freqs).
        """
        padded = np.zeros((len(rows), self.n_padded), rows.dtype)
        padded[:, self.inside] = rows[:, self.span] * self.envelope.astype(rows.dtype)
        segments = sliding_window_view(padded, self.wsize, axis=1)[:, :: self.tstep]
        parts = segments.copy().reshape(-1, self.wsize) @ self.atoms.astype(rows.dtype)
        out[:] = parts.reshape(2, len(rows), *out.shape[2:]).swapaxes(0, 1)

    def powers(self, columns: Floats, out: Floats) -> None:
        """Write the squared magnitudes of the coefficients of time courses into ``out``.

        ``columns`` has shape (n_times, n_orient, n_sources). The squares are summed over the
        orientations, and ``out`` has shape (n_steps, n_freqs, n_sources).
        """
        _, n_orient, n_sources = columns.shape
        padded = np.zeros((self.n_padded, n_orient * n_sources), columns.dtype)
        envelope = self.envelope.astype(columns.dtype)[:, None]
        np.multiply(
            columns[self.span].reshape(len(envelope), -1),
            envelope,
            out=padded[self.inside],
        )
        segments = sliding_window_view(padded, self.wsize, axis=0)[:: self.tstep]
        atoms = np.hstack(list(self.atoms)).T.astype(columns.dtype)
        for start in range(0, self.n_steps, 8):  # Such blocks stay in the CPU's cache.
            steps = slice(start, start + 8)
            parts = atoms @ segments[steps].swapaxes(1, 2)
            parts = parts.reshape(-1, 2, self.n_freqs, n_orient, n_sources)
            np.einsum("spfoj,spfoj->sfj", parts, parts, out=out[steps])

    def synthesise(self, coefs: Floats) -> Floats:
        """Return the samples, one row each, of coefficients (n_rows, 2, n_steps, n_freqs)."""
        atoms = np.hstack(list(self.atoms)).astype(coefs.dtype)
        segments = coefs.swapaxes(1, 2).reshape(-1, 2 * self.n_freqs) @ atoms.T
        segments = segments.reshape(len(coefs), self.n_steps, self.wsize)
        return self._overlap_add(segments) * self.envelope

    def waves(self, atoms: Indices, width: int) -> tuple[Indices, Floats]:
        """Return the first sample of some atoms, and their values, (2, n_atoms, width)."""
        steps, freqs = np.divmod(atoms, self.n_freqs)
        envelope = np.zeros(self.n_padded)
        envelope[self.inside] = self.envelope
        envelopes = sliding_window_view(envelope, self.wsize)[steps * self.tstep]
        waves = np.zeros((2, len(atoms), width))
        waves[:, :, : self.wsize] = self.atoms.swapaxes(1, 2)[:, freqs] * envelopes
        return self.span.start - self.inside.start + steps * self.tstep, waves


class GaborFrame:
    """A union of Gabor frames, as a tight `Frame` with a bound of one.

    The bound of a union of tight frames is the sum of their bounds (Bekhti et al. 2016,
    Section II-C), so each scale is divided by the square root of the number of scales. An
    atom's two parts are its real and imaginary part. An atom that stands for a conjugate
    pair has the weight sqrt(2), so that the l1 norm counts both members of the pair.

    Parameters
    ----------
    lengths
        The number of samples in each of the recordings, which lie end to end on the time
        axis. No atom crosses from one recording into the next.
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
        """Set the scales, and order their atoms by scale, then step, then frequency."""
        self._scales = scales
        self._stops = np.cumsum([s.n_steps * s.n_freqs for s in self._scales])[:-1]
        self.atom_weights: Floats = np.concatenate(
            [np.tile(scale.pair_weights, scale.n_steps) for scale in self._scales]
        )

    def _split(self, coefs: Floats) -> list[tuple[_Scale, Floats]]:
        """Pair each scale with a view of its coefficients, (n_rows, 2, n_steps, n_freqs)."""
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
        """Return the magnitudes of the coefficients of `analysis`, shape (n_sources, n_atoms).

        For many sources this is much faster than `analysis`. The sources are moved to the
        last axis, where each window is a matrix that needs no copy.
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
        # Dense blocks take more products for each atom, so they only pay for a few atoms.
        if not 0 < wanted.mean() < 0.4:
            return self, slice(None)
        width = max(scale.wsize for scale in self._scales)
        pairs = zip(self._scales, np.split(wanted, self._stops), strict=True)
        pieces = [scale.waves(np.flatnonzero(marks), width) for scale, marks in pairs]
        starts, waves = map(np.hstack, zip(*pieces, strict=True))
        order = np.argsort(starts, kind="stable")
        atoms = np.flatnonzero(wanted)[order]
        weights = self.atom_weights[atoms]
        return SubFrame(self.n_times, starts[order], waves[:, order], weights), atoms

    def strongest_band(self, courses: Floats, share: float) -> tuple[Self, Indices]:
        """Return the frame of only the strongest frequencies, and the indices of its atoms.

        Each scale keeps the ``share`` of its frequencies in which ``courses`` have most power.
        """
        band = copy(self)
        scales, marks = [], []
        for scale, part in self._split(self.analysis(courses)):
            powers = np.einsum("rpsf,rpsf->f", part, part)
            strong = powers >= np.quantile(powers, 1 - share)
            scales.append(scale.only(np.flatnonzero(strong)))
            marks.append(np.tile(strong, scale.n_steps))
        band._lay_out(scales)
        return band, np.flatnonzero(np.concatenate(marks))

    def to_complex(self, coefs: Floats) -> list[NDArray[Any]]:
        """Return the coefficients of each recording and scale as MNE lays them out.

        Each has shape (n_sources, n_orient, n_freqs, n_steps), and their
        `mne.time_frequency.istft`, summed over scales, is the time course.
        """
        n_scales = sum(scale.span.start == 0 for scale in self._scales)
        return [
            ((part[:, 0] + 1j * part[:, 1]) / (scale.pair_weights * np.sqrt(n_scales)))
            .reshape(len(coefs), coefs.shape[1] // 2, scale.n_steps, scale.n_freqs)
            .swapaxes(2, 3)
            for scale, part in self._split(coefs)
        ]


def gabor_scales(wsize: Any, tstep: Any, sfreq: float) -> tuple[list[int], list[int]]:
    """Return the window length and the hop of each scale, in samples.

    ``wsize`` and ``tstep`` are the options of `tf_mxne`, which are checked here. ``"auto"``
    is resolved for the sampling rate ``sfreq``, in Hz.
    """
    multiple = number("a multiple of 4", lambda n: n > 0 and n % 4 == 0, Integral)
    (one_or_more(multiple) | AUTO).check("wsize", wsize)
    (one_or_more(integer(2)) | AUTO).check("tstep", tstep)
    if isinstance(wsize, str):  # The windows last about 25 and 100 ms.
        short = max(2 ** round(np.log2(0.025 * sfreq)), 4)
        wsize = [short, 4 * short]
    wsizes = [int(size) for size in np.atleast_1d(wsize)]
    if isinstance(tstep, str):
        # The largest valid hop up to an eighth of the window, or 2.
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
    """Return a taper, shape (n_times,), that is one except for a half Hann window at each end.

    ``window`` is the duration of both ends, or of (start, end), in s. None gives no taper.
    ``sfreq`` is the sampling rate, in Hz.
    """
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
