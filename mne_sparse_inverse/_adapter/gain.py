"""The gain as the solvers see it: whitened, oriented and weighted."""

from typing import Any, NamedTuple

import mne
import numpy as np

from .._io.sensors import projector_basis, rows_of
from .._utils.cache import Cache
from .._utils.checks import FEWER_SOURCES, check_memory
from .._utils.linalg import correlate, sample, stack
from .._utils.typing import Floats, Indices
from .forward import (
    axis_deviations,
    check_gain,
    forward_axes,
    forward_columns,
    source_axes,
)
from .noise import NoiseModel


class WeightedGain(NamedTuple):
    """The arrays of a `Problem` that depend on the forward, and a cache that belongs to them."""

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
    prior: Floats,
    looseness: Floats,
    common_axes: bool,
    depth: float | None,
    precision: str,
) -> WeightedGain:
    """Return `Problem`'s gain, scale, kept, axes and normals."""
    kept = np.flatnonzero(prior)
    axes = source_axes(forward, kept, looseness, normals[kept], common_axes)
    check_memory({FEWER_SOURCES: 2 * axes[..., 0].size * len(noise.whitener)})
    gain = whitened_gain(forward, noise, kept, axes, precision)

    # MNE's sparse solvers weight by the Frobenius norm of the whitened gain, unlimited.
    energies = np.vecdot(gain, gain).astype(float)
    check_gain(energies)
    strength = np.sqrt(energies[:, :3].sum(axis=1))
    strength = np.maximum(strength / strength.max(), 1e-6)
    scale = axis_deviations(looseness[kept], gain.shape[1])
    scale *= (prior[kept] / strength ** (depth or 0.0))[:, None]
    scale /= np.sqrt(np.vdot(scale**2, energies) / len(gain))
    gain *= scale[:, :, None].astype(precision)
    return WeightedGain(gain, scale, kept, axes, normals[kept], Cache())


def rotation_to(forward: mne.Forward, sources: Indices, axes: Floats) -> Floats:
    """Return the matrices that turn the forward's columns into those along ``axes``."""
    if mne.forward.is_fixed_orient(forward):
        return np.ones((len(sources), 1, 1))
    return axes @ forward_axes(forward)[sources].swapaxes(1, 2)


def whitened_gain(
    forward: mne.Forward,
    noise: NoiseModel,
    kept: Indices,
    axes: Floats,
    precision: str = "d",
) -> Floats:
    """Return some sources' along their ``axes``, shape (n_kept, n_axes, rank)."""
    columns = forward_columns(forward)
    # A forward from a file is in single precision, and a product in double adds nothing.
    working = min(columns.dtype, np.dtype(precision))
    rotation = rotation_to(forward, kept, axes).astype(working)
    # Zeros in the whitener pick channels much faster than indexing the gain does.
    whitener = np.zeros((columns.shape[2], len(noise.whitener)), working)
    whitener[noise.rows(forward["sol"]["row_names"])] = noise.whitener.T
    bands = _bands(whitener)
    gain = np.empty((*axes.shape[:2], len(noise.whitener)), precision)
    for start in range(0, len(kept), 256):  # in blocks that stay in cache
        block = slice(start, start + 256)
        own = kept[block]
        in_a_row = own[-1] - own[0] == len(own) - 1  # those need no copy
        fields = columns[own[0] : own[-1] + 1] if in_a_row else columns[own]
        fields = stack(fields).astype(working, copy=False)
        white = np.empty((len(fields), whitener.shape[1]), working)
        for channels, directions in bands:
            np.matmul(
                fields[:, channels],
                whitener[channels, directions],
                white[:, directions],
            )
        gain[block] = rotation[block] @ white.reshape(len(own), columns.shape[1], -1)
    return gain


def _bands(matrix: Floats) -> list[tuple[slice, slice]]:
    """Cover what is not zero, by the rows that each 80 columns use; alike ones are joined."""
    bands: list[tuple[slice, slice]] = []
    for start in range(0, matrix.shape[1], 80):
        used = np.flatnonzero(matrix[:, start : start + 80].any(axis=1))
        rows = slice(used[0], used[-1] + 1)
        first = bands.pop()[1].start if bands and bands[-1][0] == rows else start
        bands.append((rows, slice(first, start + 80)))
    return bands


def sample_gain(forward: mne.Forward, names: list[str], info: mne.Info) -> Floats:
    """Return the fields of a sample of the sources, less what projectors remove."""
    rows = rows_of(names, forward["sol"]["row_names"])
    gain = sample(forward_columns(forward))[:, :, rows].astype(float)
    removed = projector_basis(info["projs"], names)
    gain = gain - correlate(correlate(gain, removed), removed.T)
    check_gain(gain)
    return gain


ESTIMATES = (
    mne.SourceEstimate,
    mne.VolSourceEstimate,
    mne.MixedSourceEstimate,
    mne.VectorSourceEstimate,
    mne.VolVectorSourceEstimate,
    mne.MixedVectorSourceEstimate,
)


def source_weights(
    src: mne.SourceSpaces, weights: Any, weights_min: float, labels: Any
) -> Floats:
    """Return each source's weight, at most one, and zero where it is left out."""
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


def _check_subject(name: str, subject: str | None, src: mne.SourceSpaces) -> None:
    own = src[0].get("subject_his_id")
    if subject and own and subject != own:
        raise ValueError(
            f"The {name} belong to subject {subject!r} but the forward to {own!r}. "
            "Morph them to the forward's subject first."
        )


def peak_amplitudes(stc: Any, src: mne.SourceSpaces) -> Floats:
    """Place an estimate's peak amplitudes on the sources; those it lacks get zero."""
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
        _, here, there = np.intersect1d(space["vertno"], vertices, return_indices=True)
        parts.append(np.zeros(len(space["vertno"])))
        parts[-1][here] = peaks[there]
    return np.concatenate(parts)


def label_sources(src: mne.SourceSpaces, labels: Any) -> list[Indices]:
    """Return the sources in each Label, BiHemiLabel or named volume."""
    labels = labels if isinstance(labels, list | tuple) else [labels]
    return [np.flatnonzero(_membership(src, label)) for label in labels]


def _membership(src: mne.SourceSpaces, label: Any) -> Any:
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
