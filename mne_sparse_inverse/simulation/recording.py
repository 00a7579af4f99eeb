"""From sources to a noisy Evoked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from scipy.signal import lfilter

from .._adapter.estimates import layout_of, make_stc
from .._adapter.problem import SHEETS, Problem, plain_problem
from .._io.sensors import detach_projectors
from .._utils import checks
from .._utils.linalg import predict, square_root, stack
from .._utils.typing import Floats
from .sources import Source


@dataclass(frozen=True)
class Simulation:
    """A simulated recording and its truth.

    Attributes
    ----------
    evoked : Evoked
        Signal plus noise.
    noise_cov : Covariance
        The exact covariance of single trials' noise.
    stc : SourceEstimate
        The active sources, in A·m. A vector estimate if directions were given.
    clean : Evoked
        The signal alone.
    """

    evoked: mne.Evoked
    noise_cov: mne.Covariance
    stc: Any
    clean: mne.Evoked


def simulate(
    forward: mne.Forward,
    info: mne.Info,
    noise_cov: mne.Covariance,
    times: Floats,
    sources: Sequence[Source],
    *,
    snr: float | None = None,
    noise: str = "coloured",
    nave: int = 60,
    baseline: tuple[float | None, float | None] | None = None,
    seed: Any = None,
) -> Simulation:
    """Project sources to the sensors and add Gaussian noise.

    Parameters
    ----------
    forward : Forward
        For an honest test, on a finer mesh than the one to invert with.
    info : Info
        The good MEG and EEG channels that the forward has are simulated.
    noise_cov : Covariance
        The sensors' noise in single trials.
    times : array, shape (n_times,)
        In s, at the sampling rate of ``info``.
    sources : list of Source
        From `point` or `patch`. An empty list gives noise alone.
    snr : float | None
        Scale the noise so that, whitened by its covariance, the signal's energy from
        time zero on is this many dB above the noise's. None leaves it as it is.
    noise : "white" | "coloured" | "brain"
        Coloured noise has a correlation time of 8 ms. Brain background is coloured
        too, and comes nine parts from all sources and one part from the sensors.
    nave : int
        The number of trials averaged.
    baseline : tuple | None
        Apply baseline correction, as :meth:`mne.Evoked.apply_baseline` does.
    seed : int | Generator | None
        Seeds the noise.

    Returns
    -------
    simulation : Simulation
        The Evoked, its covariance and the truth.
    """
    checks.one_of("white", "coloured", "brain").check("noise", noise)
    (checks.number("in dB", lambda _: True) | checks.NONE).check("snr", snr)
    checks.POSITIVE.check("nave", nave)
    if not np.allclose(np.diff(times), 1 / info["sfreq"], rtol=1e-3):
        raise ValueError(f"times must advance at info's {info['sfreq']:g} Hz.")
    blank = mne.EvokedArray(np.zeros((info["nchan"], len(times))), info, times[0])
    fixed = mne.forward.is_fixed_orient(forward)
    indices = np.concatenate([[0], *(source.indices for source in sources)])
    members = np.unique(indices).astype(int)
    wanted = np.isin(np.arange(forward["nsource"]), members)
    problem = plain_problem(
        blank, forward, noise_cov, options={"weights": wanted}, loose=1.0 - fixed
    )
    moments = _moments(problem, sources, len(times))
    signal = predict(problem.fields(np.arange(len(members))), moments)

    names, whitener = problem.noise.names, problem.noise.whitener
    rows = problem.noise.rows(noise_cov.ch_names)
    square = np.diag(noise_cov.data) if noise_cov["diag"] else noise_cov.data
    unwhitener = square[np.ix_(rows, rows)] @ whitener.T
    colour = _background(blank, forward, noise_cov) if noise == "brain" else None
    root = unwhitener if colour is None else unwhitener @ colour
    if snr is not None:
        seen = whitener @ signal[:, np.asarray(times) >= 0]
        seen = seen if colour is None else np.linalg.solve(colour, seen)
        if not seen.any():
            raise ValueError("snr needs a signal after time zero. Pass snr=None.")
        root = root * np.sqrt(nave * np.mean(seen**2) / 10 ** (snr / 10))

    root = _symmetric(root)
    draws = np.random.default_rng(seed).standard_normal((root.shape[1], len(times)))
    correlation_time = 0.008  # s, of coloured noise: 0.81 between samples at 600 Hz
    if noise != "white":
        memory = np.exp(-1 / (correlation_time * info["sfreq"]))
        draws[:, 1:] *= np.sqrt(1 - memory**2)
        draws = lfilter([1], [1, -memory], draws)
    with mne.use_log_level("warning"):
        picked = blank.pick(names).info
        evoked, clean = (
            mne.EvokedArray(
                data, picked, times[0], "simulated", nave, baseline=baseline
            )
            for data in (signal + root @ draws / np.sqrt(nave), signal)
        )
        for one in (evoked.info, clean.info, picked):
            detach_projectors(one)
        projs = picked["projs"]
        covariance = mne.Covariance(root @ root.T, names, [], projs, nfree=10**6)
    truth = _truth(problem, sources, moments, evoked)
    return Simulation(evoked, covariance, truth, clean)


def _moments(problem: Problem, sources: Sequence[Source], n_times: int) -> Floats:
    """Sum the sources' moments along the problem's axes."""
    moments = np.zeros((*problem.axes.shape[:2], n_times))
    for source in sources:
        rows, course = np.searchsorted(problem.kept, source.indices), source.course
        if np.shape(course) not in ((n_times,), (len(rows), n_times)):
            raise ValueError(
                f"A course has shape {np.shape(course)}, but there are {n_times} times."
            )
        if source.direction is not None:
            direction = np.divide(source.direction, np.linalg.norm(source.direction))
        elif problem.forward["src"].kind == "volume":
            raise ValueError("Volume sources have no normal. Give each a direction.")
        else:
            direction = problem.normals[rows, None]
        along = np.sum(problem.axes[rows] * direction, axis=2, keepdims=True)
        shares = course / len(rows) if np.ndim(course) == 1 else course[:, None]
        np.add.at(moments, rows, along * shares)
    return moments


def _symmetric(root: Floats) -> Floats:
    """Return the root of ``root root'`` that no choice of eigenvectors affects.

    Their signs belong to the BLAS, and a seed must give one recording everywhere.
    """
    sizes = np.linalg.norm(root, axis=1, keepdims=True)  # the channels' units differ
    left, values, _ = np.linalg.svd(root / np.where(sizes, sizes, 1), False)
    return sizes * (left * values) @ left.T


def _background(blank: mne.Evoked, forward: mne.Forward, cov: mne.Covariance) -> Floats:
    """Return a root of the whitened covariance of all sources plus sensor noise."""
    brain = square_root(stack(plain_problem(blank, forward, cov, SHEETS).gain).T)
    sensor_share = 0.1  # of the variance, under brain background
    brain *= np.sqrt((1 - sensor_share) * len(brain)) / np.linalg.norm(brain)
    return np.linalg.cholesky(brain @ brain.T + sensor_share * np.eye(len(brain)))


def _truth(
    problem: Problem, sources: Sequence[Source], moments: Floats, evoked: mne.Evoked
) -> Any:
    active = np.flatnonzero(moments.any(axis=(1, 2)))
    where, moments = layout_of(problem, active), moments[active]
    pick_ori: str | None = "vector"
    if all(source.direction is None for source in sources):
        along = np.einsum("jox,jx->jo", where.axes, where.normals)
        moments, pick_ori = along[:, None] @ moments, None
    sfreq = evoked.info["sfreq"]
    return make_stc(where, moments, evoked.times[0], sfreq, False, pick_ori)
