"""Read a forward solution: its gain as an array, its frame, and its sources' orientations.

`PreparedForward` is the form in which the rest of the package holds a forward. The gain is
whitened and weighted in `gain`.
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from .._utils.cache import Cache
from .._utils.typing import Floats, Indices

# The values of the option ``loose``: a number, "auto", or a number for each kind of space.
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


def in_head_frame(forward: mne.Forward) -> mne.Forward:
    """Return the forward with its sources in head coordinates.

    A forward from MNE-C may be in MRI coordinates. The gain is shared and needs no change,
    because its columns lie along ``source_nn``, which is rotated with the frame.
    """
    if forward["coord_frame"] == FIFF.FIFFV_COORD_HEAD:
        return forward
    to_head = forward["mri_head_t"]["trans"]

    def moved(
        holder: dict[str, Any], positions: str, directions: str
    ) -> dict[str, Any]:
        return dict(holder) | {
            positions: mne.transforms.apply_trans(to_head, holder[positions]),
            directions: mne.transforms.apply_trans(
                to_head, holder[directions], move=False
            ),
            "coord_frame": FIFF.FIFFV_COORD_HEAD,
        }

    src = mne.SourceSpaces([moved(space, "rr", "nn") for space in forward["src"]])
    return mne.Forward(moved(forward, "source_rr", "source_nn") | {"src": src})


def forward_contents(forward: mne.Forward) -> list[Any]:
    """Return the parts of a forward that the gain and the source graph are made from.

    Two forwards with equal contents can share a cache.
    """
    forward_keys = "source_ori", "surf_ori", "source_rr", "source_nn", "mri_head_t"
    space_keys = (
        "type",
        "rr",
        "nn",
        "vertno",
        "tris",
        "use_tris",
        "nearest",
        "patch_inds",
        "src_mri_t",
    )
    return [
        [forward["sol"][key] for key in ("row_names", "data")],
        [forward[key] for key in forward_keys],
        [[space.get(key) for key in space_keys] for space in forward["src"]],
    ]


def forward_columns(forward: mne.Forward) -> Floats:
    """Return a view of the forward's gain with shape (n_sources, n_orient, n_channels)."""
    gain = forward["sol"]["data"]
    return gain.T.reshape(forward["nsource"], -1, len(gain))


def forward_axes(forward: mne.Forward) -> Floats:
    """Return the direction of each gain column, shape (n_sources, n_orient, 3)."""
    return np.asarray(forward["source_nn"], float).reshape(forward["nsource"], -1, 3)


def check_gain(gain: Floats) -> None:
    """Raise a ValueError if a gain is all zero, or holds NaN or infinite values."""
    if not (gain.any() and np.isfinite(gain.sum())):
        raise ValueError(
            "The forward's gain is all zero, or holds NaN or infinite values, on the "
            "fitted channels. Check the sensor positions and recompute it."
        )


def source_normals(forward: mne.Forward) -> Floats:
    """Return the sources' unit normals, shape (n_sources, 3).

    A normal is averaged over the source's cortical patch, if the source space has patches.
    """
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


def looseness(forward: mne.Forward, loose: Loose, on_surfaces: float) -> Floats:
    """Return each source's tangential variance relative to its normal one, (n_sources,).

    ``loose`` is the user's option, which is checked here. ``"auto"`` stands for 0 if the
    forward has fixed orientations, for ``on_surfaces`` on a cortex, and otherwise for 1.
    """
    src = forward["src"]
    fixed = mne.forward.is_fixed_orient(forward)
    names = {"surf": "surface", "vol": "volume", "discrete": "discrete"}
    kinds = [names[space["type"]] for space in src]
    if isinstance(loose, str) and loose == "auto":
        if fixed:
            loose = 0.0
        elif src.kind == "surface":
            loose = on_surfaces
        else:
            loose = 1.0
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


def source_axes(
    forward: mne.Forward,
    sources: Indices,
    loose: Floats,
    normal: Floats,
    common_axes: bool,
) -> Floats:
    """Return the directions along which to estimate moments, shape (n, n_axes, 3).

    Fixed sources have one axis, the normal. Loose sources have two tangents and then the
    normal. If all sources are free, they keep the forward's three axes.

    Parameters
    ----------
    forward
        The forward solution, in head coordinates.
    sources : shape (n,)
        The indices of the sources.
    loose : shape (n_sources,)
        The result of `looseness`, for all the sources of the forward.
    normal : shape (n, 3)
        The normals of ``sources``.
    common_axes
        Whether the moments of neighbours must be comparable, which they are not along
        tangents. Unless the sources are fixed, the axes are then those of the head, with the
        normal as a fourth unless all sources are free.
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
    """Return the prior standard deviation along each of `source_axes`, shape (n, n_axes).

    The variance is 1 along the normal and ``loose`` along the tangents. With four axes, the
    three of the head already give the normal ``loose``, and the fourth adds the rest.
    """
    normal = 1 - loose if n_axes == 4 else np.ones(len(loose))
    return np.sqrt(np.column_stack([*[loose] * (n_axes - 1), normal]))
