"""The forward solution as arrays: its coordinate frame and its source orientations."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from .._utils.cache import Cache
from .._utils.typing import Floats, Indices

Loose = float | str | Mapping[str, float]


class PreparedForward(mne.Forward):  # type: ignore[misc]
    """A forward solution in head coordinates, with a cache of what fits derive from it.

    A single call makes one for itself. A batch makes one for each head and passes it to
    the methods in place of the user's forward, so that the jobs share the whitener, the
    source graph and the other costly parts. The arrays are those of the user's forward,
    and they must not change while this object is in use.
    """

    def __init__(self, forward: mne.Forward, cache: Cache | None = None) -> None:
        super().__init__(in_head_frame(forward))
        self.cache = cache or Cache()

    @classmethod
    def of(cls, forward: mne.Forward) -> "PreparedForward":
        """Return the forward itself if it is already prepared, and otherwise prepare it."""
        return forward if isinstance(forward, cls) else cls(forward)


def looseness(forward: mne.Forward, loose: Loose, on_surfaces: float) -> Floats:
    """Return each source's tangential variance relative to its normal one.

    ``"auto"`` stands for ``on_surfaces`` on a cortex, and for free elsewhere.
    """
    src, fixed = forward["src"], mne.forward.is_fixed_orient(forward)
    names = {"surf": "surface", "vol": "volume", "discrete": "discrete"}
    kinds = [names[space["type"]] for space in src]
    if isinstance(loose, str) and loose == "auto":
        loose = 0.0 if fixed else on_surfaces if src.kind == "surface" else 1.0
    by_kind: Any = loose if isinstance(loose, Mapping) else dict.fromkeys(kinds, loose)
    if set(by_kind) != set(kinds):
        raise ValueError(
            f"loose needs the keys {sorted(set(kinds))} for this source space, "
            f"got {sorted(by_kind)}."
        )
    for kind, value in by_kind.items():
        if not (isinstance(value, Real) and 0 <= float(value) <= 1):
            raise ValueError(f"loose must be 'auto' or from 0 to 1, got {value!r}.")
        if kind == "volume" and value != 1:
            raise ValueError(
                f"Volume sources have no normal, so loose={value} has no meaning for "
                "them. Use loose='auto'."
            )
        if fixed and value != 0:
            raise ValueError(
                f"The forward has fixed orientations, so loose={value} is impossible. "
                "Use loose='auto', or pass a free-orientation forward."
            )
    counts = [len(space["vertno"]) for space in src]
    return np.repeat([float(by_kind[kind]) for kind in kinds], counts)


def source_normals(forward: mne.Forward) -> Floats:
    """Return the sources' normals, averaged over their patches where those are known."""
    if mne.forward.is_fixed_orient(forward):
        return np.array(forward["source_nn"], float)
    parts = []
    for space in forward["src"]:
        if space.get("patch_inds") is None or not len(space["vertno"]):
            parts.append(space["nn"][space["vertno"]])
            continue
        patches = [space["pinfo"][index] for index in space["patch_inds"]]
        starts = np.cumsum([0, *map(len, patches[:-1])])
        parts.append(np.add.reduceat(space["nn"][np.concatenate(patches)], starts))
    vectors = np.concatenate(parts).astype(float)
    vectors[~vectors.any(axis=1)] = (0, 0, 1)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def forward_columns(forward: mne.Forward) -> Floats:
    """View the forward's gain as (n_sources, n_orient, n_channels)."""
    gain = forward["sol"]["data"]
    return gain.T.reshape(forward["nsource"], -1, len(gain))


def forward_axes(forward: mne.Forward) -> Floats:
    """Return the direction of each gain column, shape (n_sources, n_orient, 3)."""
    return np.asarray(forward["source_nn"], float).reshape(forward["nsource"], -1, 3)


def source_axes(
    forward: mne.Forward,
    sources: Indices,
    loose: Floats,
    normal: Floats,
    common_axes: bool,
) -> Floats:
    """Return the axes to solve some sources along: the normal, or three with the normal last.

    If neighbours' moments must be ``common_axes``, their tangents will not do. The axes
    are then the head's own and, unless all is free, the normal as a fourth.
    """
    if not loose.any():
        return normal[:, None]
    if common_axes:
        head = np.tile(np.eye(3), (len(sources), 1, 1))
        return head if np.all(loose == 1) else np.hstack([head, normal[:, None]])
    if forward["surf_ori"] or np.all(loose == 1):
        return forward_axes(forward)[sources]
    first = np.cross(normal, np.eye(3)[np.argmin(np.abs(normal), axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    return np.stack([first, np.cross(normal, first), normal], axis=1)


def axis_deviations(loose: Floats, n_axes: int) -> Floats:
    """Return the deviations along `source_axes` that give the normal a variance of one."""
    normal = 1 - loose if n_axes == 4 else np.ones(len(loose))
    return np.sqrt(np.column_stack([*[loose] * (n_axes - 1), normal]))


def in_head_frame(forward: mne.Forward) -> mne.Forward:
    """Return a forward whose sources are in head coordinates; MNE-C's may be in the MRI's.

    The gain is shared. Its columns stay along ``source_nn``, which turns with the frame.
    """
    if forward["coord_frame"] == FIFF.FIFFV_COORD_HEAD:
        return forward
    to_head = forward["mri_head_t"]["trans"]

    def moved(holder: dict[str, Any], places: str, directions: str) -> dict[str, Any]:
        return dict(holder) | {
            places: mne.transforms.apply_trans(to_head, holder[places]),
            directions: mne.transforms.apply_trans(
                to_head, holder[directions], move=False
            ),
            "coord_frame": FIFF.FIFFV_COORD_HEAD,
        }

    src = mne.SourceSpaces([moved(space, "rr", "nn") for space in forward["src"]])
    return mne.Forward(moved(forward, "source_rr", "source_nn") | {"src": src})


def forward_contents(forward: mne.Forward) -> list[Any]:
    """Return all of a forward that the gain and the graph are made from."""
    geometry = "type rr nn vertno tris use_tris nearest patch_inds src_mri_t"
    return [
        [forward["sol"][key] for key in ("row_names", "data")],
        [
            forward[key]
            for key in (
                "source_ori",
                "surf_ori",
                "source_rr",
                "source_nn",
                "mri_head_t",
            )
        ],
        [[space.get(key) for key in geometry.split()] for space in forward["src"]],
    ]


def check_gain(gain: Floats) -> None:
    if not (gain.any() and np.isfinite(gain.sum())):
        raise ValueError(
            "The forward's gain is all zero, or holds NaN or infinite values, on the "
            "fitted channels. Check the sensor positions and recompute it."
        )
