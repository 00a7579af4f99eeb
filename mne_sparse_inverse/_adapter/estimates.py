"""Where the active sources lie, and how their moments become one of MNE's estimates."""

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
# MNE's scalar and vector classes of estimate for each kind of source space.
ESTIMATE_CLASSES = {
    "surface": (mne.SourceEstimate, mne.VectorSourceEstimate),
    "volume": (mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
    "discrete": (mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
    "mixed": (mne.MixedSourceEstimate, mne.MixedVectorSourceEstimate),
}


@dataclass(frozen=True)
class SourceLayout:
    """The source space of a forward, and the active sources in it.

    Attributes
    ----------
    kind
        The kind of source space, as in `mne.SourceSpaces.kind`.
    subject
        The name of the FreeSurfer subject, if it is known.
    vertices
        The vertex numbers in each of the forward's source spaces.
    positions : shape (n_sources, 3)
        The positions of all sources, in head coordinates, in m.
    to_mri : shape (4, 4)
        The transform from head to MRI coordinates.
    active : shape (n_active,)
        The indices of the active sources.
    axes : shape (n_active, n_orient, 3)
        The directions, in head coordinates, along which the active sources' moments are given.
    normals : shape (n_active, 3)
        The normals of the active sources.
    main_directions : shape (n_active, 3) | None
        The dominant direction of each source's moment, in terms of ``axes``. It stands in
        for a normal that may be wrong, when loose sources are to give signed amplitudes.
    to_scanner : shape (4, 4) | None
        The transform from MRI to scanner coordinates, if the source space has it.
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
        """The number of source spaces that are hemispheres. They precede any volumes."""
        return 2 if self.kind in ("surface", "mixed") else 0

    @property
    def spaces(self) -> Indices:
        """The index of the source space of each active source, shape (n_active,)."""
        return self.space_of(self.active)

    def space_of(self, sources: Indices) -> Indices:
        """Return the index of the source space that each of the forward's ``sources`` is in."""
        stops = np.cumsum([len(vertices) for vertices in self.vertices])
        return np.searchsorted(stops, sources, side="right")

    def signed(self, moments: Floats, which: Indices | slice = slice(None)) -> Floats:
        """Return moments along the main directions, shape (n, 1, n_times).

        ``moments``, shape (n, n_orient, n_times), belong to the active sources that ``which``
        selects. They are returned unchanged if the layout has no main directions.
        """
        return (
            moments
            if self.main_directions is None
            else self.main_directions[which, None] @ moments
        )

    def with_main_directions(self, moments: Floats) -> "SourceLayout":
        """Return the layout with the dominant direction of each source's ``moments``.

        Each direction is given the sign that points to the same side as the normal.
        """
        directions = np.linalg.eigh(moments @ moments.swapaxes(1, 2))[1][:, :, -1]
        outward = np.einsum("jo,jox,jx->j", directions, self.axes, self.normals) >= 0
        return replace(
            self, main_directions=np.where(outward[:, None], directions, -directions)
        )

    def vectors(self, moments: Floats) -> Floats:
        """Return the active sources' moments in head coordinates, (n_active, 3, n_times)."""
        return self.axes.swapaxes(1, 2) @ moments

    def split(self, sources: Indices) -> list[Indices]:
        """Return the vertex numbers of ``sources``, which must be sorted, by source space."""
        stops = np.cumsum([len(vertices) for vertices in self.vertices])
        numbers = np.concatenate(self.vertices)[sources]
        return np.split(numbers, np.searchsorted(sources, stops[:-1]))


def layout_of(problem: Problem, support: Indices) -> SourceLayout:
    """Return the layout in which ``support``, of a problem's kept sources, is active."""
    active, axes = problem.kept[support], problem.axes[support, :3]
    return forward_layout(problem.forward, active, axes, problem.normals[support])


def forward_layout(
    forward: mne.Forward, active: Indices, axes: Floats, normals: Floats
) -> SourceLayout:
    """Return the layout of some active sources in a forward.

    Parameters
    ----------
    forward
        A forward solution in head coordinates.
    active, axes, normals
        The attributes of the same names of `SourceLayout`.
    """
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
    """Raise a ValueError unless ``pick_ori`` is valid for this ``kind`` of source space."""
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
    """Return MNE's estimate, in A·m, of the class that suits the source space.

    Parameters
    ----------
    sources
        The source space and its active sources.
    moments : shape (n_active, n_orient, n_times)
        The moments along ``sources.axes``, in A·m.
    tmin, sfreq
        The time of the first sample, in s, and the sampling rate, in Hz.
    dense
        Whether the estimate also holds the inactive sources, as zeros.
    pick_ori
        The option of the same name of the public methods.
    """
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
    included = np.arange(len(sources.positions)) if dense else sources.active
    if dense:
        active_data, data = data, np.zeros((len(included), *data.shape[1:]))
        data[sources.active] = active_data
    estimate_class = ESTIMATE_CLASSES[sources.kind][pick_ori == "vector"]
    return estimate_class(
        data, sources.split(included), tmin, 1 / sfreq, sources.subject
    )
