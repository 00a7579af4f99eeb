"""Estimates that are sparse in spectral graph wavelets."""

from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import mne
import numpy as np

from .._adapter.forward import Loose
from .._adapter.graph import SourceGraph
from .._adapter.prepare import prepare
from .._adapter.problem import WAVELETS, make_problem
from .._adapter.recordings import MethodInput
from .._detection.guidance import Guidance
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

    The method of Mokhtari et al. as published is ``cutoff=20, noise="covariance",
    depth=None, loose=0``.

    {bayesian_depth}

    {guidance}

    Parameters
    ----------
    {inputs}
    {update}
    n_scales : int
        The number of wavelet scales, beside the scaling function.
    cutoff : float | "auto"
        The paper's K: the Laplacian's largest eigenvalue over the low-pass's cutoff.
        More gives wider atoms. ``"auto"`` gives the same widths in mm on every mesh.
    prior : "sbl" | "l2" | "l1"
        On the wavelet coefficients. The last two are sgw-MNE and sgw-MCE.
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
    stop = Stopping(tol, max_iter)
    problem.check_memory({"lower n_scales": 2 * (n_scales + 1) * problem.gain.size})
    shape = cutoff, n_scales
    frame, cutoff = problem.forward.cache.call(
        _frame, problem.graph, *shape, key=(problem.graph_key, shape)
    )
    learning = bayesian.BayesianProblem.of(problem, guidance, noise, update, stop)
    basis, evidence = learning.basis, learning.evidence
    power = None if prior == "sbl" else depth or 0.0
    gain = problem.cache.call(_reduced_gain, problem.gain, basis)
    scanner, scale = problem.cache.call(
        _atoms, frame, gain, power, key=(adjacency, shape, power)
    )
    variance = _noise_variance(guidance, noise)
    if isinstance(snr, str):
        snr = max(float(np.mean(problem.data**2) / variance), 1.01) ** 0.5
    atoms = scanner.exact
    energy = float(scanner.energies.sum(dtype=float))
    ridge = energy / (len(basis) * (snr**2 - 1))  # the paper's rule

    linear = prior != "l1" or not evidence.data.any()
    if not evidence.data.any():
        solution = replace(Solution.empty(atoms, "likelihood gain"), coefs=atoms[:0])
    elif prior == "sbl":
        favour = problem.source_weights
        if guidance:
            favour = favour * guidance.atom_weights(problem.positions)
        favour = np.tile(np.maximum(favour, 1e-100), n_scales + 1)
        prior_costs = bayesian.depth_prior_costs(scanner.energies**0.5, depth, favour)
        centres = np.tile(problem.positions, (n_scales + 1, 1))
        _, solution = learning.learn(
            scanner, centres, prior_costs, partial(_start, ridge)
        )
    elif prior == "l2":
        solution = _minimum_norm(atoms, ridge)
    else:
        solution = _minimum_current(
            atoms, basis.T @ problem.data, ridge, variance, stop
        )

    coefs = solution.coefs * scale[solution.support, None, None]
    coefs = _synthesise(frame, len(gain), solution.support, coefs)
    solution, operator = (
        replace(solution, support=np.arange(len(gain)), coefs=coefs),
        None,
    )
    if prior != "l2" or not coefs.any():
        solution = solution.without_ripples(gain, 0.02)
    if linear:
        solution, operator = learning.to_sources(solution)
    return MethodResult(
        problem, solution, guidance, {"cutoff": cutoff, "snr": snr}, operator=operator
    )


def _default_mode(prior: str, noise: str) -> Mode:
    """Return the mode of a call that leaves ``guided`` open."""
    if noise == "covariance":
        return Mode.PLAIN
    return Mode.GUIDED if prior == "sbl" else Mode.UNGUIDED


def _reduced_gain(gain: Floats, basis: Floats) -> Floats:
    """Return the gain in a basis of whitened sensor space, in single precision."""
    return correlate(gain, basis).astype("f")


def _atoms(
    frame: GraphWavelets, gain: Floats, depth: float | None
) -> tuple[AtomScanner, Floats]:
    """Return the wavelets' fields and scales: of equal moments, or weighted by depth."""
    atoms = frame.analysis(gain.reshape(len(gain), -1)).reshape(-1, *gain.shape[1:])
    if depth is None:
        scale = np.repeat(1 / _masses(frame, len(gain)), len(gain))
    else:
        scale = np.maximum(norms(atoms) / norms(atoms).max(), 1e-6) ** -depth
    atoms *= scale[:, None, None]
    return AtomScanner(atoms), scale


def _minimum_norm(atoms: Floats, ridge: float) -> Solution:
    """Return the operator of sgw-MNE."""
    return replace(
        Solution.empty(atoms, "closed form"),
        support=np.arange(len(atoms)),
        coefs=correlate(atoms, _inverse(atoms, ridge)),
    )


def _minimum_current(
    atoms: Floats, data: Floats, ridge: float, variance: float, stop: Stopping
) -> Solution:
    """Return the coefficients of sgw-MCE: a Laplace prior of sgw-MNE's variance."""
    design = Design(atoms.astype(float), Samples(data.shape[1]))
    penalty = SparseGroup.mixed(len(atoms), design.frame.atom_weights, 1.0)
    return group_lasso(design, penalty * np.sqrt(2 * ridge * variance), data, stop)


def _frame(
    graph: SourceGraph, cutoff: Any, n_scales: int
) -> tuple[GraphWavelets, float]:
    adjacency = graph.matrix()
    top = spectral_radius(adjacency)
    width = 0.0035  # m: the inverse wavenumber at which the low-pass cuts off
    if cutoff == "auto":
        # A wave of wavenumber k has the eigenvalue k^2 times this spread, on a surface.
        spread = np.sum(graph.lengths.data**2) / (4 * adjacency.shape[0])
        cutoff = max(top * width**2 / spread, 2.0) if spread else 2.0
    return GraphWavelets(adjacency, top, cutoff, n_scales), float(cutoff)


def _masses(frame: GraphWavelets, n_sources: int) -> Floats:
    """Return the typical sum of magnitudes of each kernel's atoms."""
    probes = np.zeros((n_sources, min(n_sources, 16)), "f")
    places = np.linspace(0, n_sources - 1, probes.shape[1], dtype=int)
    probes[places, range(len(places))] = 1
    return np.maximum(np.abs(frame.analysis(probes)).sum(axis=1).mean(axis=1), 1e-2)


def _noise_variance(guidance: Guidance | None, noise: str) -> float:
    if guidance is None or noise == "covariance":
        return 1.0
    return float(np.mean(guidance.split.noise**2)) or 1.0


def _inverse(atoms: Floats, ridge: float) -> Floats:
    gram = (stack(atoms).T @ stack(atoms)).astype(float)
    return np.linalg.inv(gram + ridge * np.eye(len(gram)))


def _start(ridge: float, learner: VarianceLearner) -> ActiveSet:
    """Return the strongest coefficients of sgw-MNE, with their variances."""
    atoms, evidence = learner.atoms, learner.evidence
    coefs = correlate(atoms, _inverse(atoms, ridge) @ evidence.data)
    variances = norms(coefs).astype(float) ** 2 / (evidence.n_samples * atoms.shape[1])
    best = np.argsort(-variances)[: min(300, np.count_nonzero(variances))]
    return ActiveSet(best, variances[best])


def _synthesise(
    frame: GraphWavelets, n_sources: int, atoms: Indices, coefs: Floats
) -> Floats:
    """Return the sources' share of some atoms' coefficients."""
    rows = coefs.reshape(len(atoms), coefs.shape[1] * coefs.shape[2])
    few = len(atoms) < rows.shape[1]  # then the atoms' shapes are cheaper to make
    columns = np.eye(len(atoms)) if few else rows
    full = np.zeros((len(frame.series) * n_sources, columns.shape[1]), "f")
    full[atoms] = columns
    signal = frame.synthesis(
        full.reshape(len(frame.series), n_sources, -1 if len(atoms) else 0)
    )
    return (signal @ rows if few else signal).reshape(n_sources, *coefs.shape[1:])
