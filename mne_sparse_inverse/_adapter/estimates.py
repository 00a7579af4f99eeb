"""Source activity, and its form as one of MNE's estimates."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import mne
import numpy as np

from .._utils.typing import Floats, Indices
from .problem import Problem

Estimate: TypeAlias = (
    mne.SourceEstimate
    | mne.VolSourceEstimate
    | mne.MixedSourceEstimate
    | mne.VectorSourceEstimate
    | mne.VolVectorSourceEstimate
    | mne.MixedVectorSourceEstimate
)
CLASSES = {
    "surface": (mne.SourceEstimate, mne.VectorSourceEstimate),
    "volume": (mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
    "discrete": (mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
    "mixed": (mne.MixedSourceEstimate, mne.MixedVectorSourceEstimate),
}


@dataclass(frozen=True)
class SourceLayout:
    """A forward's source space, and the active sources in it.

    Attributes
    ----------
    kind
        As `mne.SourceSpaces.kind`.
    vertices
        The vertex numbers in each of the forward's source spaces.
    positions : shape (n_sources, 3)
        Where they all are, in head coordinates.
    to_mri : shape (4, 4)
        The transform from there to MRI coordinates.
    active : shape (n_active,)
        Which of them are active.
    axes : shape (n_active, n_orient, 3)
        The directions along which their moments are given.
    normals : shape (n_active, 3)
        Their normals.
    main_directions : shape (n_active, 3) | None
        In terms of ``axes``, the directions that stand in for wrong normals, if loose
        sources are to give signed amplitudes.
    to_scanner : shape (4, 4) | None
        From MRI coordinates to the scanner's, if the source space tells.
    template
        Whether the head is FreeSurfer's average, scaled or not.
    """

    kind: str
    subject: str | None
    vertices: list[Indices]
    positions: Floats
    to_mri: Floats
    active: Indices
    axes: Floats
    normals: Floats
    main_directions: Floats | None = None
    to_scanner: Floats | None = None
    template: bool = False

    @property
    def n_surfaces(self) -> int:
        """How many of the source spaces, which then come first, are hemispheres."""
        return 2 if self.kind in ("surface", "mixed") else 0

    @property
    def spaces(self) -> Indices:
        """The source space of each active source."""
        return self.space_of(self.active)

    def space_of(self, sources: Indices) -> Indices:
        stops = np.cumsum([len(vertices) for vertices in self.vertices])
        return np.searchsorted(stops, sources, side="right")

    def signed(self, moments: Floats, which: Indices | slice = slice(None)) -> Floats:
        """Return some sources' moments along their poles, if they have any."""
        return (
            moments
            if self.main_directions is None
            else self.main_directions[which, None] @ moments
        )

    def with_main_directions(self, moments: Floats) -> "SourceLayout":
        """Give each source the main direction of its moments, on the normal's side."""
        poles = np.linalg.eigh(moments @ moments.swapaxes(1, 2))[1][:, :, -1]
        outward = np.einsum("jo,jox,jx->j", poles, self.axes, self.normals) >= 0
        return replace(self, main_directions=np.where(outward[:, None], poles, -poles))

    def vectors(self, moments: Floats) -> Floats:
        """Turn moments into head coordinates, shape (n_active, 3, n_times)."""
        return self.axes.swapaxes(1, 2) @ moments

    def split(self, sources: Indices) -> list[Indices]:
        """Return the vertex numbers of some sources, one array per source space."""
        stops = np.cumsum([len(vertices) for vertices in self.vertices])
        numbers = np.concatenate(self.vertices)[sources]
        return np.split(numbers, np.searchsorted(sources, stops[:-1]))


def layout_of(problem: Problem, support: Indices) -> SourceLayout:
    active, axes = problem.kept[support], problem.axes[support, :3]
    return forward_layout(problem.forward, active, axes, problem.normals[support])


def forward_layout(
    forward: mne.Forward, active: Indices, axes: Floats, normals: Floats
) -> SourceLayout:
    src = forward["src"]
    scanner = src[-1].get("mri_ras_t")
    return SourceLayout(
        kind=src.kind,
        subject=src[0].get("subject_his_id"),
        vertices=[space["vertno"].copy() for space in src],
        positions=np.array(forward["source_rr"], float),
        to_mri=np.linalg.inv(forward["mri_head_t"]["trans"]),
        active=active,
        axes=axes,
        normals=normals,
        to_scanner=scanner and np.array(scanner["trans"], float),
    )


def check_pick_ori(pick_ori: str | None, kind: str) -> None:
    if pick_ori not in (None, "normal", "vector"):
        raise ValueError(
            f"pick_ori must be None, 'normal' or 'vector', got {pick_ori!r}."
        )
    if pick_ori == "normal" and kind in ("volume", "mixed"):
        raise ValueError(
            "Volume sources have no normal. Use pick_ori='vector' for signed time "
            "courses, or None for magnitudes."
        )


def make_stc(
    sources: SourceLayout,
    moments: Floats,
    tmin: float,
    sfreq: float,
    dense: bool,
    pick_ori: str | None,
) -> Estimate:
    """Return the estimate that fits the source space, in A·m."""
    check_pick_ori(pick_ori, sources.kind)
    if pick_ori == "vector":
        data = sources.vectors(moments)
    elif moments.shape[1] == 1:
        data = moments[:, 0].copy()
    elif pick_ori == "normal":
        data = np.einsum("jox,jx,jot->jt", sources.axes, sources.normals, moments)
    elif sources.main_directions is not None:
        data = sources.signed(moments)[:, 0]
    else:
        data = np.linalg.norm(moments, axis=1)
    shown = np.arange(len(sources.positions)) if dense else sources.active
    if dense:
        active, data = data, np.zeros((len(shown), *data.shape[1:]))
        data[sources.active] = active
    estimate = CLASSES[sources.kind][pick_ori == "vector"]
    return estimate(data, sources.split(shown), tmin, 1 / sfreq, sources.subject)
