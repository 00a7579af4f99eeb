"""The gain as the solvers see it: whitened, oriented and weighted.

The second half of the module turns the options ``weights`` and ``labels`` into a weight for
each source.
"""

from typing import Any, NamedTuple

import mne
import numpy as np

from .._io.sensors import projector_basis, rows_of
from .._utils.cache import Cache
from .._utils.checks import FEWER_SOURCES, check_memory
from .._utils.linalg import correlate, sample_sources, stack
from .._utils.typing import Floats, Indices
from .forward import (
    axis_deviations,
    check_gain,
    forward_axes,
    forward_columns,
    source_axes,
)
from .noise import NoiseModel

# The classes of estimate that the option ``weights`` accepts.
ESTIMATES = (
    mne.SourceEstimate,
    mne.VolSourceEstimate,
    mne.MixedSourceEstimate,
    mne.VectorSourceEstimate,
    mne.VolVectorSourceEstimate,
    mne.MixedVectorSourceEstimate,
)
# The gain is whitened in blocks of so many sources, which stay in the processor's cache.
_SOURCES_PER_BLOCK = 256
# The zeros of a whitener are looked for in bands of so many whitened directions.
_BAND_WIDTH = 80


class WeightedGain(NamedTuple):
    """The attributes of a `Problem` that derive from the forward, where they are explained."""

    gain: Floats
    scale: Floats
    kept: Indices
    axes: Floats
    normals: Floats
    cache: Cache


def weighted_gain(
    forward: mne.Forward,
    noise: NoiseModel,
    normals: Floats,
    weights: Floats,
    looseness: Floats,
    common_axes: bool,
    depth: float | None,
    precision: str,
) -> WeightedGain:
    """Whiten the gain, and scale its columns by the depth, orientation and source weights.

    The result is normalised so that the mean energy of a source's gain is one.

    Parameters
    ----------
    forward
        The forward solution, in head coordinates.
    noise
        The noise model to whiten with.
    normals : shape (n_sources, 3)
        The normals of all the forward's sources.
    weights : shape (n_sources,)
        The weight of each source. Sources with a weight of zero are left out.
    looseness : shape (n_sources,)
        Each source's tangential variance relative to its normal one.
    common_axes
        As for `source_axes`.
    depth
        The exponent of the depth weights. None is the same as 0.
    precision
        The type code of the resulting gain: "f" for single precision, or "d" for double.
    """
    kept = np.flatnonzero(weights)
    axes = source_axes(forward, kept, looseness, normals[kept], common_axes)
    check_memory({FEWER_SOURCES: 2 * axes[..., 0].size * len(noise.whitener)})
    gain = whitened_gain(forward, noise, kept, axes, precision)

    # As in MNE's sparse solvers, the depth weights come from the Frobenius norm of each
    # source's whitened gain. The floor only keeps a silent source's weight finite.
    energies = np.vecdot(gain, gain).astype(float)
    check_gain(energies)
    strength = np.sqrt(energies[:, :3].sum(axis=1))
    strength = np.maximum(strength / strength.max(), 1e-6)
    scale = axis_deviations(looseness[kept], gain.shape[1])
    scale *= (weights[kept] / strength ** (depth or 0.0))[:, None]
    scale /= np.sqrt(np.vdot(scale**2, energies) / len(gain))
    gain *= scale[:, :, None].astype(precision)
    return WeightedGain(gain, scale, kept, axes, normals[kept], Cache())


def whitened_gain(
    forward: mne.Forward,
    noise: NoiseModel,
    kept: Indices,
    axes: Floats,
    precision: str = "d",
) -> Floats:
    """Return the whitened gain of some sources along given axes, shape (n_kept, n_axes, rank).

    Parameters
    ----------
    forward
        The forward solution, in head coordinates.
    noise
        The noise model to whiten with.
    kept : shape (n_kept,)
        The indices of the sources, in ascending order.
    axes : shape (n_kept, n_axes, 3)
        The directions of the moments, in head coordinates.
    precision
        The type code of the result: "f" for single precision, or "d" for double.
    """
    columns = forward_columns(forward)
    # A forward from a file is in single precision, and a product in double adds nothing.
    dtype = min(columns.dtype, np.dtype(precision))
    rotation = rotation_to(forward, kept, axes).astype(dtype)
    # Zeros in the whitener pick channels much faster than indexing the gain does.
    whitener = np.zeros((columns.shape[2], len(noise.whitener)), dtype)
    whitener[noise.rows(forward["sol"]["row_names"])] = noise.whitener.T
    bands = _nonzero_bands(whitener)
    gain = np.empty((*axes.shape[:2], len(noise.whitener)), precision)
    for start in range(0, len(kept), _SOURCES_PER_BLOCK):
        block = slice(start, start + _SOURCES_PER_BLOCK)
        sources = kept[block]
        consecutive = (
            sources[-1] - sources[0] == len(sources) - 1
        )  # A slice needs no copy.
        fields = (
            columns[sources[0] : sources[-1] + 1] if consecutive else columns[sources]
        )
        fields = stack(fields).astype(dtype, copy=False)
        white = np.empty((len(fields), whitener.shape[1]), dtype)
        for channels, directions in bands:
            np.matmul(
                fields[:, channels],
                whitener[channels, directions],
                white[:, directions],
            )
        gain[block] = rotation[block] @ white.reshape(
            len(sources), columns.shape[1], -1
        )
    return gain


def _nonzero_bands(matrix: Floats) -> list[tuple[slice, slice]]:
    """Return (rows, columns) slices that cover the non-zero entries of a matrix.

    A product can then skip the zeros of a triangular or block-diagonal whitener. Adjacent
    bands of columns are joined if they use the same rows.
    """
    bands: list[tuple[slice, slice]] = []
    for start in range(0, matrix.shape[1], _BAND_WIDTH):
        used = np.flatnonzero(matrix[:, start : start + _BAND_WIDTH].any(axis=1))
        rows = slice(used[0], used[-1] + 1)
        first = start
        if bands and bands[-1][0] == rows:
            first = bands.pop()[1].start
        bands.append((rows, slice(first, start + _BAND_WIDTH)))
    return bands


def rotation_to(forward: mne.Forward, sources: Indices, axes: Floats) -> Floats:
    """Return the matrices that turn the gain columns of ``sources`` into those along ``axes``.

    ``axes`` has shape (n, n_axes, 3), and the result has shape (n, n_axes, n_orient).
    """
    if mne.forward.is_fixed_orient(forward):
        return np.ones((len(sources), 1, 1))
    return axes @ forward_axes(forward)[sources].swapaxes(1, 2)


def sample_gain(forward: mne.Forward, names: list[str], info: mne.Info) -> Floats:
    """Return the lead fields of a sample of the sources, (n_sampled, n_orient, n_channels).

    The channels are those in ``names``, and the projectors of ``info`` are applied.
    """
    rows = rows_of(names, forward["sol"]["row_names"])
    gain = sample_sources(forward_columns(forward))[:, :, rows].astype(float)
    removed = projector_basis(info["projs"], names)
    gain = gain - correlate(correlate(gain, removed), removed.T)
    check_gain(gain)
    return gain


def source_weights(
    src: mne.SourceSpaces, weights: Any, weights_min: float, labels: Any
) -> Floats:
    """Return the user's weight on each source, shape (n_sources,), from 0 to 1.

    Parameters
    ----------
    src
        The source spaces of the forward.
    weights
        A value for each source, an estimate whose peak amplitudes are used, or None.
    weights_min
        Sources whose value is not above this get a weight of zero.
    labels
        Sources outside these labels get a weight of zero. None keeps all sources.
    """
    n_sources = sum(len(space["vertno"]) for space in src)
    if weights is None:
        if weights_min:
            raise ValueError("weights_min has no effect without weights. Pass both.")
        values = np.ones(n_sources)
    elif isinstance(weights, ESTIMATES):
        values = peak_amplitudes(weights, src)
    else:
        values = np.array(weights, float)
    if values.shape != (n_sources,):
        raise ValueError(
            f"weights needs one value for each of the forward's {n_sources} sources, "
            f"got shape {values.shape}."
        )
    if not (np.isfinite(values).all() and values.min() >= 0):
        raise ValueError("weights must be finite and not negative.")
    if weights_min >= values.max():
        raise ValueError(
            f"weights_min={weights_min:g} leaves no source: the weights range from "
            f"{values.min():g} to {values.max():g}. Lower weights_min."
        )
    keep = values > weights_min
    if labels is not None:
        members = label_sources(src, labels)
        keep &= np.isin(np.arange(n_sources), np.concatenate([[], *members]))
        if not keep.any():
            raise ValueError(
                "labels hold none of the forward's sources (of those that the weights "
                "leave). Use larger labels, or a finer source space."
            )
    return np.where(keep, values / values.max(), 0.0)


def peak_amplitudes(stc: Any, src: mne.SourceSpaces) -> Floats:
    """Return an estimate's peak amplitude at each source of ``src``, shape (n_sources,).

    Sources that the estimate lacks get zero.
    """
    _check_subject("weights", stc.subject, src)
    if len(stc.vertices) != len(src):
        raise ValueError(
            f"weights has {len(stc.vertices)} source spaces but the forward has "
            f"{len(src)}. Estimate the weights with the same forward."
        )
    sizes = np.linalg.norm(stc.data, axis=1) if stc.data.ndim == 3 else abs(stc.data)
    stops = np.cumsum([len(vertices) for vertices in stc.vertices])
    parts = []
    for space, vertices, peaks in zip(
        src, stc.vertices, np.split(sizes.max(axis=1), stops[:-1]), strict=True
    ):
        _, in_forward, in_estimate = np.intersect1d(
            space["vertno"], vertices, return_indices=True
        )
        parts.append(np.zeros(len(space["vertno"])))
        parts[-1][in_forward] = peaks[in_estimate]
    return np.concatenate(parts)


def label_sources(src: mne.SourceSpaces, labels: Any) -> list[Indices]:
    """Return the indices of the sources in each Label, BiHemiLabel or named volume."""
    labels = labels if isinstance(labels, list | tuple) else [labels]
    return [np.flatnonzero(_membership(src, label)) for label in labels]


def _membership(src: mne.SourceSpaces, label: Any) -> Any:
    """Return a mask, shape (n_sources,), of the sources that lie in one label."""
    if isinstance(label, mne.BiHemiLabel):
        return _membership(src, label.lh) | _membership(src, label.rh)
    inside = [np.zeros(len(space["vertno"]), bool) for space in src]
    if isinstance(label, str):
        volumes = [space.get("seg_name") for space in src]
        if label not in volumes:
            raise ValueError(
                f"The forward has no volume named {label!r}; it has "
                f"{[name for name in volumes if name]}. On the cortex, pass mne.Label."
            )
        inside[volumes.index(label)][:] = True
    elif not isinstance(label, mne.Label):
        raise TypeError(
            f"Labels must be mne.Label objects, got {type(label).__name__}."
        )
    elif src[0]["type"] != "surf":
        raise ValueError(
            "An mne.Label lies on the cortex, which this forward lacks. Name its "
            "volumes instead, or select sources with weights."
        )
    else:
        _check_subject("labels", label.subject, src)
        hemi = ("lh", "rh").index(label.hemi)
        inside[hemi] = np.isin(src[hemi]["vertno"], label.vertices)
    return np.concatenate(inside)


def _check_subject(name: str, subject: str | None, src: mne.SourceSpaces) -> None:
    """Raise a ValueError if the option ``name`` belongs to another subject than ``src``."""
    expected = src[0].get("subject_his_id")
    if subject and expected and subject != expected:
        raise ValueError(
            f"The {name} belong to subject {subject!r} but the forward to {expected!r}. "
            "Morph them to the forward's subject first."
        )
