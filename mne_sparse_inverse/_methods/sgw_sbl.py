"""Estimates that are sparse in spectral graph wavelets: sgw-SBL, sgw-MNE and sgw-MCE.

Mokhtari, Badier, Bénar and Torrésani. Sparse wavelet-based solutions for the M/EEG inverse
problem.

The sources' time courses are written as ``S = W' X``. The rows of ``W`` are the wavelets on the
source graph (Eqs. 5 and 6), and ``X`` holds their coefficients. With the whitened gain ``G``,
the wavelets' fields are the atoms ``A = G W'``. sgw-SBL learns a variance ``v_j`` for each atom
``A_j``, by minimising::

    tr(Y' C^-1 Y) + n log det C + sum_(v_j > 0) p_j,    C = I + sum_j v_j A_j A_j'

``Y`` holds ``n`` samples or temporal components of the whitened data ``M``, and ``p_j`` is a
prior cost. Without ``p_j`` this is ``n`` times Eq. 3, as section III-C applies it to wavelets.
``X`` is then the posterior mean (Eq. 4). The other two priors minimise::

    sgw-MNE:  |M - A X|^2 / 2 + lambda |X|^2 / 2
    sgw-MCE:  |M - A X|^2 / 2 + sqrt(2 lambda s^2) |X|_1

Here ``s^2`` is the variance of the whitened noise, and lambda follows from the signal-to-noise
ratio. The paper calls the data Z, the atoms G_W and the variances gamma.

=============================================== =========================================
In the paper                                    In the code
=============================================== =========================================
Eq. 1, the whitened data model                  `make_problem`
Eq. 5 and section IV-A, the kernels             `hammond_kernels`
Eq. 6, the frame W                              `GraphWavelets`
Section III-B, the fields G W'                  `_wavelet_atoms`
Eq. 7, sgw-MNE                                  `_minimum_norm`
Section III-B, lambda from the SNR              `_ridge`
Section III-B, sgw-MCE                          `_minimum_current`
Eqs. 3 and 4 and section III-C, sgw-SBL         `_learn_variances`
Section III-C, the start from sgw-MNE           `_minimum_norm_start`
Section III-B, the sources W' X                 `_synthesise`
=============================================== =========================================

Departures from the paper
-------------------------
``cutoff=20, noise="covariance", depth=None, loose=0`` undoes the first four.

- By default the noise model, the prior costs and the guidance are those of `sbl`. Eq. 3 alone
  fits noise with wavelets that nearly cancel on the folded cortex, at a huge moment.
- The cutoff K counts steps of the mesh. By default it is set from the edge lengths, so that the
  wavelets have the same widths in mm on every mesh.
- ``depth`` weights the atoms of sgw-MNE and sgw-MCE, against the bias to superficial sources.
- By default the orientations are slightly loose, because normals are never quite right.
- The penalty of sgw-MNE has a factor 1/2 that Eq. 7 lacks. The paper's rule for lambda assumes
  a prior variance of 1 / lambda, which needs that factor. The rule is applied to the norm of
  ``A``, where the paper prints that of ``G``, because the prior is on the coefficients.
- The paper gives no formula for the penalty of sgw-MCE. Ours is that of a Laplace prior with
  the same variance as the prior of sgw-MNE.
- sgw-SBL starts from only the 300 strongest coefficients of sgw-MNE, which saves time. Any
  other atom can still be added. For this start, the wavelets of each scale are normalised to
  about the same total moment, which the prior costs need.
- The data are reduced to the directions that hold 99.99% of the gain's energy, and the kernels
  are approximated by polynomials. Both save time.
- In a guided fit whose dipoles differ greatly in strength, the data are `levelled`, so that a
  strong source does not hide a weak one.
- Except with sgw-MNE, sources below 2% of the peak are set to zero unless the fit needs them,
  because the wavelets ring.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, Unpack

import mne
import numpy as np

from .._adapter.forward import Loose
from .._adapter.graph import SourceGraph
from .._adapter.prepare import prepare
from .._adapter.problem import WAVELETS, Problem, make_problem
from .._adapter.recordings import MethodInput
from .._detection.guidance import Guidance
from .._detection.levelling import levelled
from .._results.assemble import MethodResult
from .._solvers.dictionaries.frame import Samples
from .._solvers.dictionaries.wavelets import GraphWavelets, spectral_radius
from .._solvers.group_lasso.penalties import SparseGroup
from .._solvers.group_lasso.regression import Design
from .._solvers.group_lasso.solver import group_lasso
from .._solvers.sbl.learner import ActiveSet, VarianceLearner
from .._solvers.sbl.scanner import AtomScanner
from .._solvers.solution import Solution, Stopping
from .._utils import checks
from .._utils.linalg import correlate, norms, stack
from .._utils.typing import Floats, Indices
from .steps import bayesian
from .steps.call import Mode, Options, guide, public_method

_ABOVE_ONE = checks.number("a number above 1", lambda x: x > 1) | checks.AUTO
# With cutoff="auto" the low-pass kernel cuts off at one over this wavenumber, in m. That is a
# wavelength of 22 mm.
_CUTOFF_LENGTH = 0.0035
# The number of sgw-MNE's coefficients that sgw-SBL starts from.
_N_START_ATOMS = 300
# Sources below this share of the largest amplitude are taken for the wavelets' ringing.
_RIPPLE_SHARE = 0.02


@public_method(
    update=bayesian.UPDATE,
    n_scales=checks.integer(1),
    cutoff=_ABOVE_ONE,
    prior=checks.one_of("sbl", "l2", "l1"),
    snr=_ABOVE_ONE,
    noise=bayesian.NOISE,
)
def sgw_sbl(
    evoked: MethodInput,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    update: str = "convex",
    n_scales: int = 3,
    cutoff: float | str = "auto",
    prior: str = "sbl",
    snr: float | str = "auto",
    noise: str = "model",
    adjacency: Any = None,
    guided: bool | None = None,
    loose: Loose = "auto",
    depth: float | None = 0.7,
    tol: float = 1e-4,
    max_iter: int = 20_000,
    **shared: Unpack[Options],
) -> MethodResult:
    """Find smooth, extended sources as sums of few graph wavelets (sgw-SBL).

    A graph wavelet is a smooth pattern of current around one source, and there are several
    widths of them. Sparse Bayesian learning chooses the few that the data call for. For the
    method as Mokhtari et al. published it, pass ``cutoff=20, noise="covariance",
    depth=None, loose=0``.

    {bayesian_depth}

    {guidance}

    Parameters
    ----------
    {inputs}
    {update}
    n_scales : int
        The number of wavelet scales, in addition to the scaling function.
    cutoff : float | "auto"
        The paper's K: the Laplacian's largest eigenvalue over the low-pass's cutoff.
        More gives wider atoms. ``"auto"`` gives the same widths in mm on every mesh.
    prior : "sbl" | "l2" | "l1"
        The prior on the wavelet coefficients. The last two give sgw-MNE and sgw-MCE.
    snr : float | "auto"
        The amplitude of the data over that of the noise, above 1. It sets the penalty
        of ``"l2"`` and ``"l1"``, and the start of ``"sbl"``. ``"auto"`` measures it.
    {noise}
    {adjacency}
    {guided}
    {signed_loose}
    {shared}
    {gain}
        For ``"l1"``, the duality gap.

    Returns
    -------
    {returns}
    """
    mode = Mode.resolve(guided, _default_mode(prior, noise))
    data = prepare(evoked, forward, noise_cov, shared, clean=mode.cleans)
    guidance = guide(data, WAVELETS, mode, shared)
    problem = make_problem(data, WAVELETS, guidance, loose=loose, adjacency=adjacency)
    problem.check_memory({"lower n_scales": 2 * (n_scales + 1) * problem.gain.size})
    if guidance:
        problem, guidance = levelled(problem, guidance)
    learning = bayesian.BayesianProblem.of(
        problem, guidance, noise, update, Stopping(tol, max_iter)
    )
    wavelets = _WaveletDictionary.of(
        problem, learning.basis, cutoff, n_scales, prior, depth
    )
    noise_variance = _noise_variance(guidance, noise)
    if isinstance(snr, str):
        snr = max(float(np.mean(problem.data**2) / noise_variance), 1.01) ** 0.5
    ridge = _ridge(wavelets.atoms, snr, rank=len(problem.data))

    # sgw-MCE finds time courses. The other estimates are linear, and find an operator.
    atoms, is_linear = wavelets.atoms.exact, True
    if not learning.evidence.data.any():
        solution = replace(Solution.empty(atoms, "likelihood gain"), coefs=atoms[:0])
    elif prior == "sbl":
        solution = _learn_variances(learning, wavelets.atoms, depth, ridge)
    elif prior == "l2":
        solution = _minimum_norm(atoms, ridge)
    else:
        solution = _minimum_current(learning, atoms, ridge, noise_variance)
        is_linear = False

    solution = wavelets.on_sources(solution)
    if prior != "l2" or not solution.coefs.any():
        solution = solution.without_weak_sources(wavelets.gain, _RIPPLE_SHARE)
    operator = None
    if is_linear:
        solution, operator = learning.to_sources(solution)
    resolved = {"cutoff": wavelets.cutoff, "snr": snr}
    return MethodResult(problem, solution, guidance, resolved, operator=operator)


def _default_mode(prior: str, noise: str) -> Mode:
    """Return the mode of a call with ``guided=None``."""
    if noise == "covariance":
        return Mode.PLAIN
    return Mode.GUIDED if prior == "sbl" else Mode.UNGUIDED


@dataclass(frozen=True)
class _WaveletDictionary:
    """The wavelets on a problem's source graph, and their fields.

    Attributes
    ----------
    frame
        The wavelet transform.
    cutoff
        The paper's K, as a number.
    gain : shape (n_kept, n_orient, n_directions)
        The sources' gain, in the basis of the `BayesianProblem`.
    atoms
        The wavelets' fields in that basis, times ``scale``. They are ordered by kernel, and
        then by source.
    scale : shape (n_atoms,)
        The factor on each wavelet.
    """

    frame: GraphWavelets
    cutoff: float
    gain: Floats
    atoms: AtomScanner
    scale: Floats

    @classmethod
    def of(
        cls,
        problem: Problem,
        basis: Floats,
        cutoff: float | str,
        n_scales: int,
        prior: str,
        depth: float | None,
    ) -> Self:
        """Build the dictionary for the options of a call, or take it from the caches."""
        design = cutoff, n_scales
        frame, cutoff = problem.forward.cache.call(
            _wavelet_frame, problem.graph, *design, key=(problem.graph_key, design)
        )
        gain = problem.cache.call(_reduced_gain, problem.gain, basis)
        # For sgw-SBL, depth acts through the prior costs and not through the atoms.
        exponent = None if prior == "sbl" else depth or 0.0
        key = problem.adjacency, design, exponent
        atoms, scale = problem.cache.call(
            _wavelet_atoms, frame, gain, exponent, key=key
        )
        return cls(frame, float(cutoff), gain, atoms, scale)

    def on_sources(self, solution: Solution) -> Solution:
        """Convert the coefficients of some atoms to coefficients of all the sources."""
        n_sources = len(self.gain)
        coefs = solution.coefs * self.scale[solution.support, None, None]
        coefs = _synthesise(self.frame, n_sources, solution.support, coefs)
        return replace(solution, support=np.arange(n_sources), coefs=coefs)


def _wavelet_frame(
    graph: SourceGraph, cutoff: Any, n_scales: int
) -> tuple[GraphWavelets, float]:
    """Return the frame of Eq. 6 on the graph with binary weights, and its cutoff K."""
    adjacency = graph.matrix()
    max_eigenvalue = spectral_radius(adjacency)
    if cutoff == "auto":
        # On a surface, a wave of wavenumber k has the eigenvalue k^2 times this spread.
        spread = np.sum(graph.lengths.data**2) / (4 * adjacency.shape[0])
        cutoff = 2.0
        if spread:
            cutoff = max(max_eigenvalue * _CUTOFF_LENGTH**2 / spread, 2.0)
    return GraphWavelets(adjacency, max_eigenvalue, cutoff, n_scales), float(cutoff)


def _reduced_gain(gain: Floats, basis: Floats) -> Floats:
    """Return the gain in a basis of whitened sensor space, in single precision."""
    return correlate(gain, basis).astype("f")


def _wavelet_atoms(
    frame: GraphWavelets, gain: Floats, exponent: float | None
) -> tuple[AtomScanner, Floats]:
    """Return the wavelets' scaled fields ``G W'`` (section III-B), and the factor on each.

    Each field is divided by its relative norm to the power ``exponent``, as a depth weight.
    If that is None, the wavelets are scaled to about equal total moments instead.
    """
    atoms = frame.analysis(gain.reshape(len(gain), -1)).reshape(-1, *gain.shape[1:])
    if exponent is None:
        scale = np.repeat(1 / _total_moments(frame, len(gain)), len(gain))
    else:
        scale = np.maximum(norms(atoms) / norms(atoms).max(), 1e-6) ** -exponent
    atoms *= scale[:, None, None]
    return AtomScanner(atoms), scale


def _total_moments(frame: GraphWavelets, n_sources: int) -> Floats:
    """Return each kernel's sum of absolute values, averaged over up to 16 of its wavelets."""
    impulses = np.zeros((n_sources, min(n_sources, 16)), "f")
    centres = np.linspace(0, n_sources - 1, impulses.shape[1], dtype=int)
    impulses[centres, range(len(centres))] = 1
    return np.maximum(np.abs(frame.analysis(impulses)).sum(axis=1).mean(axis=1), 1e-2)


def _synthesise(
    frame: GraphWavelets, n_sources: int, wavelets: Indices, coefs: Floats
) -> Floats:
    """Return ``S = W' X`` (section III-B), shape (n_sources, n_orient, n_columns).

    ``coefs`` holds the rows of ``X`` that are not zero, and ``wavelets`` their indices.
    """
    n_kernels = len(frame.series)
    rows = coefs.reshape(len(wavelets), coefs.shape[1] * coefs.shape[2])
    # With few wavelets it is cheaper to synthesise each one, and to combine them afterwards.
    few = len(wavelets) < rows.shape[1]
    columns = np.eye(len(wavelets)) if few else rows
    full = np.zeros((n_kernels * n_sources, columns.shape[1]), "f")
    full[wavelets] = columns
    signal = frame.synthesis(full.reshape(n_kernels, n_sources, columns.shape[1]))
    if few:
        signal = signal @ rows
    return signal.reshape(n_sources, *coefs.shape[1:])


def _noise_variance(guidance: Guidance | None, noise: str) -> float:
    """Return the whitened noise's variance: one by the covariance, or else the residual's."""
    if guidance is None or noise == "covariance":
        return 1.0
    return float(np.mean(guidance.split.noise**2)) or 1.0


def _ridge(atoms: AtomScanner, snr: float, rank: int) -> float:
    """Return lambda from ``snr^2 = 1 + |A|^2 / (lambda rank)`` (section III-B).

    The ``rank`` of the whitened data is the trace of their noise covariance.
    """
    energy = float(atoms.energies.sum(dtype=float))
    return energy / (rank * (snr**2 - 1))


def _regularised_inverse(atoms: Floats, ridge: float) -> Floats:
    """Return ``(A A' + lambda I)^-1``, shape (n_directions, n_directions)."""
    gram = (stack(atoms).T @ stack(atoms)).astype(float)
    return np.linalg.inv(gram + ridge * np.eye(len(gram)))


def _minimum_norm(atoms: Floats, ridge: float) -> Solution:
    """Return sgw-MNE (Eq. 7), with the operator ``A' (A A' + lambda I)^-1`` as coefficients."""
    return replace(
        Solution.empty(atoms, "closed form"),
        support=np.arange(len(atoms)),
        coefs=correlate(atoms, _regularised_inverse(atoms, ridge)),
    )


def _minimum_current(
    learning: bayesian.BayesianProblem,
    atoms: Floats,
    ridge: float,
    noise_variance: float,
) -> Solution:
    """Return the time courses of the atoms under sgw-MCE, which is Eq. 7 with an L1 penalty.

    The penalty is that of a Laplace prior with sgw-MNE's variance, ``noise_variance / ridge``.
    """
    data = learning.basis.T @ learning.problem.data
    design = Design(atoms.astype(float), Samples(data.shape[1]))
    penalty = SparseGroup.mixed(len(atoms), design.frame.atom_weights, 1.0)
    penalty = penalty * np.sqrt(2 * ridge * noise_variance)
    return group_lasso(design, penalty, data, learning.stop)


def _learn_variances(
    learning: bayesian.BayesianProblem,
    atoms: AtomScanner,
    depth: float | None,
    ridge: float,
) -> Solution:
    """Return sgw-SBL (Eq. 3, section III-C), with the operator of Eq. 4 as coefficients."""
    problem, guidance = learning.problem, learning.guidance
    n_kernels = len(atoms.exact) // len(problem.gain)
    weights = problem.source_weights
    if guidance:
        weights = weights * guidance.atom_weights(problem.positions)
    weights = np.tile(np.maximum(weights, 1e-100), n_kernels)
    prior_costs = bayesian.depth_prior_costs(atoms.energies**0.5, depth, weights)
    centres = np.tile(problem.positions, (n_kernels, 1))
    start = partial(_minimum_norm_start, ridge, _N_START_ATOMS / len(centres))
    _, solution = learning.learn(atoms, centres, prior_costs, start)
    return solution


def _minimum_norm_start(
    ridge: float, share: float, learner: VarianceLearner
) -> ActiveSet:
    """Return the strongest atoms of sgw-MNE with their variances, as in section III-C.

    They are a ``share`` of the learner's atoms, which may be only those around one dipole.
    """
    atoms, evidence = learner.atoms, learner.evidence
    coefs = correlate(atoms, _regularised_inverse(atoms, ridge) @ evidence.data)
    variances = norms(coefs).astype(float) ** 2 / (evidence.n_samples * atoms.shape[1])
    count = max(round(share * len(atoms)), _N_START_ATOMS // 10)
    best = np.argsort(-variances)[: min(count, np.count_nonzero(variances))]
    return ActiveSet(best, variances[best])
