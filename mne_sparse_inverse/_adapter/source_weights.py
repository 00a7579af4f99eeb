"""Prior weights on sources, and the part of the source space that they leave."""

from typing import Any

import mne
import numpy as np

from .._utils.typing import Floats, Indices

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
