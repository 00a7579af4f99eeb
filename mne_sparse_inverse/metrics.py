"""How close an estimate is to the truth.

`ospa` compares lists of positions. The measures on maps all take the parameters
``(true, estimate, src, true_src=None)``:

``true``, ``estimate``
    Estimates of any class, with every vertex or the active ones only.
``src``
    The Forward, or SourceSpaces, of the estimate.
``true_src``
    The Forward, or SourceSpaces, of the truth. It is needed only for another volume grid,
    as the meshes of one subject's cortex share their vertex numbers.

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
    """The non-zero sources of an estimate, and the source space that they lie in.

    Attributes
    ----------
    positions : shape (n_active, 3)
        The positions of the non-zero sources, in m.
    courses : shape (n_active, n_orient, n_times)
        Their time courses.
    all_positions : shape (n_sources, 3)
        The positions of all sources in the source space, in m.
    """

    positions: Floats
    courses: Floats
    all_positions: Floats

    @property
    def amplitudes(self) -> Floats:
        """The root mean square over time of each non-zero source, shape (n_active,)."""
        return norms(self.courses) / np.sqrt(self.courses.shape[2])

    def nearest_sources(self, positions: Floats) -> Indices:
        """Return the index in ``all_positions`` of the source nearest to each position."""
        return KDTree(self.all_positions).query(positions)[1]


def _spaces(src: Any) -> mne.SourceSpaces:
    """Return the source spaces of a Forward, or the given SourceSpaces themselves."""
    spaces = src["src"] if isinstance(src, mne.Forward) else src
    if not isinstance(spaces, mne.SourceSpaces):
        raise TypeError(
            f"src must be a Forward or SourceSpaces, got {type(src).__name__}."
        )
    return spaces


def _activity(stc: Any, src: mne.SourceSpaces) -> _Activity:
    """Return the non-zero sources of an estimate, after checking that it lies in ``src``."""
    if not isinstance(stc, ESTIMATES):
        raise TypeError(f"Expected a source estimate, got {type(stc).__name__}.")
    if len(stc.vertices) != len(src) or any(
        v.max(initial=0) >= len(s["rr"]) for s, v in zip(src, stc.vertices, strict=True)
    ):
        raise ValueError("An estimate does not lie in its source space. Pass true_src.")
    positions = np.vstack([s["rr"][v] for s, v in zip(src, stc.vertices, strict=True)])
    courses = stc.data if stc.data.ndim == 3 else stc.data[:, None]
    active = courses.any(axis=(1, 2))
    all_positions = np.vstack([space["rr"][space["vertno"]] for space in src])
    return _Activity(positions[active], courses[active], all_positions)


def _activities(
    true: Any, estimate: Any, src: Any, true_src: Any
) -> tuple[_Activity, _Activity]:
    """Return the non-zero sources of the truth and of the estimate, in one coordinate frame."""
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
    """Raise a ValueError unless the truth and the estimate have the same times."""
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
    costs = np.minimum(
        cdist(_positions("true", true), _positions("found", found)), cutoff
    )
    unmatched = max(costs.shape) - min(costs.shape)
    total = costs[linear_sum_assignment(costs)].sum() + cutoff * unmatched
    return float(total / max(*costs.shape, 1))


def _positions(name: str, sources: Any) -> Floats:
    """Return the positions of points, Regions or Dipoles, in m, shape (n, 3).

    A Dipole is taken at its peak. ``name`` is the parameter's name, for the error.
    """
    positions = [
        source.pos[np.argmax(abs(source.amplitude))]
        if isinstance(source, mne.Dipole)
        else getattr(source, "center", source)
        for source in sources
    ]
    if not all(
        np.shape(position) == (3,) and np.linalg.norm(position) < 1
        for position in positions
    ):
        raise ValueError(
            f"{name} must be a list of positions in metres, Regions or Dipoles."
        )
    return np.reshape(positions, (-1, 3))


def earth_movers_distance(
    true: Any, estimate: Any, src: Any, true_src: Any = None
) -> float:
    """Return the mean distance, in m, that the amplitude must move to match the truth's.

    Both maps are scaled to a sum of one. This is the first Wasserstein distance.

    Parameters
    ----------
    true, estimate : SourceEstimate
        The true sources and their estimate, of any class.
    src : Forward | SourceSpaces
        The source space of the estimate.
    true_src : Forward | SourceSpaces | None
        The source space of the truth, if that lies on another volume grid.
    """
    from ot import emd2  # slow to import, and needed by nothing else

    truth, found = _activities(true, estimate, src, true_src)
    if not len(found.positions):
        return np.inf
    masses = [side.amplitudes / side.amplitudes.sum() for side in (truth, found)]
    return float(
        emd2(*masses, cdist(truth.positions, found.positions), numItermax=10**8)
    )


def localization_error(
    true: Any, estimate: Any, src: Any, true_src: Any = None
) -> float:
    """Return the dipole localisation error of Becker et al., in m.

    It averages two means: of the distance from each true source to the nearest estimated
    source, and of the distance from each estimated source to the nearest true one. Only the
    strongest sources count as estimated. The threshold is the one at which a map that is
    constant above it, and zero below it, best fits the amplitudes.

    Parameters
    ----------
    true, estimate : SourceEstimate
        The true sources and their estimate, of any class.
    src : Forward | SourceSpaces
        The source space of the estimate.
    true_src : Forward | SourceSpaces | None
        The source space of the truth, if that lies on another volume grid.
    """
    truth, found = _activities(true, estimate, src, true_src)
    if not len(found.positions):
        return np.inf
    distances = cdist(truth.positions, found.positions[flat_top(found.amplitudes)])
    return float(distances.min(axis=0).mean() + distances.min(axis=1).mean()) / 2


def spatial_dispersion(
    true: Any, estimate: Any, src: Any, true_src: Any = None, *, around: str = "truth"
) -> float:
    """Return the root mean square distance, in m, of the estimate's energy from the truth.

    Parameters
    ----------
    true, estimate : SourceEstimate
        The true sources and their estimate, of any class.
    src : Forward | SourceSpaces
        The source space of the estimate.
    true_src : Forward | SourceSpaces | None
        The source space of the truth, if that lies on another volume grid.
    around : "truth" | "peak"
        Measure from the nearest true source, or from the estimate's own peak as in Mokhtari
        et al.
    """
    checks.one_of("truth", "peak").check("around", around)
    truth, found = _activities(true, estimate, src, true_src)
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
    """Return the false and the true positive fractions as the amplitude threshold falls.

    A source of ``src`` counts as truly active if it is the nearest to a true source.

    Parameters
    ----------
    true, estimate : SourceEstimate
        The true sources and their estimate, of any class.
    src : Forward | SourceSpaces
        The source space of the estimate.
    true_src : Forward | SourceSpaces | None
        The source space of the truth, if that lies on another volume grid.
    """
    truth, found = _activities(true, estimate, src, true_src)
    scores, positive = np.zeros((2, len(found.all_positions)))
    scores[found.nearest_sources(found.positions)] = found.amplitudes
    positive[found.nearest_sources(truth.positions)] = 1
    threshold_index = np.unique(-scores, return_inverse=True)[1]
    false_positives, true_positives = (
        np.cumsum([0, *np.bincount(threshold_index, w)])
        for w in (1 - positive, positive)
    )
    return false_positives / false_positives[-1], true_positives / true_positives[-1]


def roc_auc(true: Any, estimate: Any, src: Any, true_src: Any = None) -> float:
    """Return the area under `roc_curve`: 1 is perfect, and 0.5 is chance.

    Parameters
    ----------
    true, estimate : SourceEstimate
        The true sources and their estimate, of any class.
    src : Forward | SourceSpaces
        The source space of the estimate.
    true_src : Forward | SourceSpaces | None
        The source space of the truth, if that lies on another volume grid.
    """
    false_positives, true_positives = roc_curve(true, estimate, src, true_src)
    return float(np.trapezoid(true_positives, false_positives))


def amplitude_ratio(
    true: Any, estimate: Any, src: Any, true_src: Any = None, *, order: float = 1
) -> float:
    """Return the norm of the estimate's amplitudes divided by the norm of the truth's.

    Parameters
    ----------
    true, estimate : SourceEstimate
        The true sources and their estimate, of any class.
    src : Forward | SourceSpaces
        The source space of the estimate.
    true_src : Forward | SourceSpaces | None
        The source space of the truth, if that lies on another volume grid.
    order : float
        The order of the norm. The default gives the sum of the amplitudes, which does not
        depend on the mesh. Mokhtari et al. use 2.
    """
    truth, found = _activities(true, estimate, src, true_src)
    sums = [np.sum(side.amplitudes**order) for side in (found, truth)]
    return float((sums[0] / sums[1]) ** (1 / order))


def time_course_correlation(
    true: Any, estimate: Any, src: Any, true_src: Any = None
) -> float:
    """Return the mean absolute correlation of true and estimated time courses.

    True sources within 8 mm of each other form a patch, and each estimated source is assigned
    to the nearest patch. The first principal components of a patch's true and estimated time
    courses are correlated, and a patch with no estimated source scores zero. An estimate of
    magnitudes is compared with the truth's magnitudes.

    Parameters
    ----------
    true, estimate : SourceEstimate
        The true sources and their estimate, of any class.
    src : Forward | SourceSpaces
        The source space of the estimate.
    true_src : Forward | SourceSpaces | None
        The source space of the truth, if that lies on another volume grid.
    """
    truth, found = _activities(true, estimate, src, true_src)
    _check_times(true, estimate)
    tree = KDTree(truth.positions)
    near = tree.sparse_distance_matrix(tree, 0.008)
    n_patches, patch = sparse.csgraph.connected_components(near)
    nearest_patch = patch[tree.query(found.positions)[1]]
    courses = truth.courses
    if estimate.data.ndim == 2 and estimate.data.min(initial=0) >= 0:
        courses = np.linalg.norm(courses, axis=1, keepdims=True)
    total = 0.0
    for index in np.unique(nearest_patch):
        true_course = _main_course(courses[patch == index])
        found_course = _main_course(found.courses[nearest_patch == index])
        total += abs(true_course @ found_course)
    return float(total / n_patches)


def _main_course(courses: Floats) -> Any:
    """Return the first principal component of some time courses, with a norm of one."""
    rows = stack(courses)
    return np.linalg.svd(rows - rows.mean(1, keepdims=True), full_matrices=False)[2][0]


def rmse(true: Any, estimate: Any, src: Any, true_src: Any = None) -> float:
    """Return the root of the squared error, summed over sources and averaged over time.

    Each true source is first moved to the nearest source of ``src``. The result is in A·m.

    Parameters
    ----------
    true, estimate : SourceEstimate
        The true sources and their estimate, of any class.
    src : Forward | SourceSpaces
        The source space of the estimate.
    true_src : Forward | SourceSpaces | None
        The source space of the truth, if that lies on another volume grid.
    """
    truth, found = _activities(true, estimate, src, true_src)
    _check_times(true, estimate)
    if true.data.ndim != estimate.data.ndim:
        raise ValueError("Compare vectors with vectors, and scalars with scalars.")
    nearest = found.nearest_sources(np.vstack([truth.positions, found.positions]))
    used, rows = np.unique(nearest, return_inverse=True)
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
