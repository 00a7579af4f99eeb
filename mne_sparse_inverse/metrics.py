"""How close an estimate is to the truth.

`ospa` compares lists of places. The measures on maps all start
``(true, estimate, src, true_src=None)``:

``true``, ``estimate``
    Estimates of any class, with every vertex or the active ones only.
``src``
    The Forward, or SourceSpaces, of the estimate.
``true_src``
    That of the truth. It is needed only for another volume grid, as the meshes of one
    subject's cortex share their vertex numbers.

A source's *amplitude* is its root mean square over time. Distances are Euclidean, in
m. An estimate that is all zero is infinitely far from the truth.
"""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ._adapter.gain import ESTIMATES
from ._regions.peaks import flat_top
from ._utils import checks
from ._utils.linalg import norms, stack
from ._utils.typing import Floats, Indices

__all__ = [
    "amplitude_ratio",
    "earth_movers_distance",
    "explained_variance",
    "localization_error",
    "ospa",
    "rmse",
    "roc_auc",
    "roc_curve",
    "spatial_dispersion",
    "time_course_correlation",
]


@dataclass(frozen=True)
class _Activity:
    """An estimate's non-zero sources, and all the sources that it might have used."""

    positions: Floats
    courses: Floats
    candidates: Floats

    @property
    def amplitudes(self) -> Floats:
        return norms(self.courses) / np.sqrt(self.courses.shape[2])

    def nearest_candidates(self, positions: Floats) -> Indices:
        return KDTree(self.candidates).query(positions)[1]


def _spaces(src: Any) -> mne.SourceSpaces:
    spaces = src["src"] if isinstance(src, mne.Forward) else src
    if not isinstance(spaces, mne.SourceSpaces):
        raise TypeError(
            f"src must be a Forward or SourceSpaces, got {type(src).__name__}."
        )
    return spaces


def _activity(stc: Any, src: mne.SourceSpaces) -> _Activity:
    if not isinstance(stc, ESTIMATES):
        raise TypeError(f"Expected a source estimate, got {type(stc).__name__}.")
    if len(stc.vertices) != len(src) or any(
        v.max(initial=0) >= len(s["rr"]) for s, v in zip(src, stc.vertices, strict=True)
    ):
        raise ValueError("An estimate does not lie in its source space. Pass true_src.")
    positions = np.vstack([s["rr"][v] for s, v in zip(src, stc.vertices, strict=True)])
    courses = stc.data if stc.data.ndim == 3 else stc.data[:, None]
    active = courses.any(axis=(1, 2))
    candidates = np.vstack([space["rr"][space["vertno"]] for space in src])
    return _Activity(positions[active], courses[active], candidates)


def _pair(
    true: Any, estimate: Any, src: Any, true_src: Any
) -> tuple[_Activity, _Activity]:
    spaces = _spaces(src if true_src is None else true_src), _spaces(src)
    if spaces[0][0]["coord_frame"] != spaces[1][0]["coord_frame"]:
        raise ValueError(
            "src and true_src differ in coordinate frame. Pass two forwards."
        )
    truth = _activity(true, spaces[0])
    if not len(truth.positions):
        raise ValueError("The truth is all zero, so there is nothing to compare with.")
    return truth, _activity(estimate, spaces[1])


def _check_times(true: Any, estimate: Any) -> None:
    same = len(true.times) == len(estimate.times)
    if not (same and np.allclose(true.times, estimate.times, atol=1e-6)):
        raise ValueError("The truth and the estimate differ in times. Crop them alike.")


def ospa(true: Any, found: Any, cutoff: float = 0.03) -> float:
    """Return the mean distance between matched sources, counting missed and surplus ones.

    This is the optimal subpattern assignment (OSPA) of order one. A source with no match
    within ``cutoff`` costs that much, and the mean is over the longer list. Each list
    holds positions in m, or `Region` or :class:`mne.Dipole` objects.
    """
    checks.number("in metres, above 0 and below 1", lambda x: 0 < x < 1).check(
        "cutoff", cutoff
    )
    costs = np.minimum(cdist(_places("true", true), _places("found", found)), cutoff)
    unmatched = max(costs.shape) - min(costs.shape)
    total = costs[linear_sum_assignment(costs)].sum() + cutoff * unmatched
    return float(total / max(*costs.shape, 1))


def _places(name: str, sources: Any) -> Floats:
    places = [
        one.pos[np.argmax(abs(one.amplitude))]
        if isinstance(one, mne.Dipole)
        else getattr(one, "center", one)
        for one in sources
    ]
    if not all(
        np.shape(place) == (3,) and np.linalg.norm(place) < 1 for place in places
    ):
        raise ValueError(
            f"{name} must be a list of positions in metres, Regions or Dipoles."
        )
    return np.reshape(places, (-1, 3))


def earth_movers_distance(
    true: Any, estimate: Any, src: Any, true_src: Any = None
) -> float:
    """Return the mean distance that the amplitude must move to match the truth's.

    Both maps are scaled to a sum of one. This is the first Wasserstein distance.
    """
    from ot import emd2  # slow to import, and needed by nothing else

    truth, found = _pair(true, estimate, src, true_src)
    if not len(found.positions):
        return np.inf
    masses = [side.amplitudes / side.amplitudes.sum() for side in (truth, found)]
    return float(
        emd2(*masses, cdist(truth.positions, found.positions), numItermax=10**8)
    )


def localization_error(
    true: Any, estimate: Any, src: Any, true_src: Any = None
) -> float:
    """Return the dipole localisation error of Becker et al.

    It averages the mean distance from true to estimated sources and the mean distance
    back. Estimated sources are those on which a flat top best matches the amplitudes.
    """
    truth, found = _pair(true, estimate, src, true_src)
    if not len(found.positions):
        return np.inf
    distances = cdist(truth.positions, found.positions[flat_top(found.amplitudes)])
    return float(distances.min(axis=0).mean() + distances.min(axis=1).mean()) / 2


def spatial_dispersion(
    true: Any, estimate: Any, src: Any, true_src: Any = None, *, around: str = "truth"
) -> float:
    """Return the root mean square distance of the estimate's energy from the truth.

    With ``around="peak"`` it is from the estimate's own peak, as in Mokhtari et al.
    """
    checks.one_of("truth", "peak").check("around", around)
    truth, found = _pair(true, estimate, src, true_src)
    if not len(found.positions):
        return np.inf
    peak = found.positions[[np.argmax(found.amplitudes)]]
    distances = KDTree(peak if around == "peak" else truth.positions).query(
        found.positions
    )[0]
    return float(np.sqrt(np.average(distances**2, weights=found.amplitudes**2)))


def roc_curve(
    true: Any, estimate: Any, src: Any, true_src: Any = None
) -> tuple[Floats, Floats]:
    """Return the false and the true positive fractions as the threshold falls.

    A source of ``src`` counts as truly active if it is the nearest to a true source.
    """
    truth, found = _pair(true, estimate, src, true_src)
    scores, positive = np.zeros((2, len(found.candidates)))
    scores[found.nearest_candidates(found.positions)] = found.amplitudes
    positive[found.nearest_candidates(truth.positions)] = 1
    level = np.unique(-scores, return_inverse=True)[1]
    false, hits = (
        np.cumsum([0, *np.bincount(level, w)]) for w in (1 - positive, positive)
    )
    return false / false[-1], hits / hits[-1]


def roc_auc(true: Any, estimate: Any, src: Any, true_src: Any = None) -> float:
    """Return the area under `roc_curve`: 1 is perfect, and 0.5 is chance."""
    false, hits = roc_curve(true, estimate, src, true_src)
    return float(np.trapezoid(hits, false))


def amplitude_ratio(
    true: Any, estimate: Any, src: Any, true_src: Any = None, *, order: float = 1
) -> float:
    """Return the norm of the estimate's amplitudes over that of the truth's.

    The default, their sum, does not depend on the mesh. Mokhtari et al. use ``order=2``.
    """
    truth, found = _pair(true, estimate, src, true_src)
    sums = [np.sum(side.amplitudes**order) for side in (found, truth)]
    return float((sums[0] / sums[1]) ** (1 / order))


def time_course_correlation(
    true: Any, estimate: Any, src: Any, true_src: Any = None
) -> float:
    """Return the absolute correlation of main time courses, averaged over true patches.

    True sources within 8 mm of each other form a patch, and each estimated source goes
    to the nearest. An estimate of magnitudes is compared with the truth's magnitudes.
    """
    truth, found = _pair(true, estimate, src, true_src)
    _check_times(true, estimate)
    tree = KDTree(truth.positions)
    near = tree.sparse_distance_matrix(tree, 0.008)
    n_patches, patch = sparse.csgraph.connected_components(near)
    owner = patch[tree.query(found.positions)[1]]
    courses = truth.courses
    if estimate.data.ndim == 2 and estimate.data.min(initial=0) >= 0:
        courses = np.linalg.norm(courses, axis=1, keepdims=True)
    total = 0.0
    for index in np.unique(owner):
        one, other = (
            np.linalg.svd(rows - rows.mean(1, keepdims=True), full_matrices=False)[2][0]
            for rows in (
                stack(courses[patch == index]),
                stack(found.courses[owner == index]),
            )
        )
        total += abs(one @ other)
    return float(total / n_patches)


def rmse(true: Any, estimate: Any, src: Any, true_src: Any = None) -> float:
    """Return the root of the squared error, summed over sources and averaged over time.

    Each true source is first moved to the nearest source of ``src``. In A·m.
    """
    truth, found = _pair(true, estimate, src, true_src)
    _check_times(true, estimate)
    if true.data.ndim != estimate.data.ndim:
        raise ValueError("Compare vectors with vectors, and scalars with scalars.")
    places = found.nearest_candidates(np.vstack([truth.positions, found.positions]))
    used, rows = np.unique(places, return_inverse=True)
    errors = np.zeros((len(used), *truth.courses.shape[1:]))
    np.add.at(errors, rows, np.concatenate([truth.courses, -found.courses]))
    return float(np.sqrt(np.sum(errors**2) / errors.shape[2]))


def explained_variance(
    true: mne.Evoked, predicted: mne.Evoked, noise_cov: mne.Covariance
) -> float:
    """Return the share of the noise-free signal's whitened energy that is predicted.

    Pass ``Simulation.clean`` and ``SparseFit.predicted`` (Bekhti et al., Eq. 10).
    """
    _check_times(true, predicted)
    whitener, names = mne.cov.compute_whitener(noise_cov, predicted.info, verbose=False)
    signal, fitted = (whitener @ evoked.get_data(names) for evoked in (true, predicted))
    return float(1 - np.sum((signal - fitted) ** 2) / np.sum(signal**2))
