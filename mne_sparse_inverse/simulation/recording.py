"""Simulate a noisy Evoked from known sources."""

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
        The forward to simulate with. To avoid an inverse crime, use a finer mesh than the
        one that the estimate is computed on.
    info : Info
        The good MEG and EEG channels that the forward has are simulated.
    noise_cov : Covariance
        The sensors' noise in single trials.
    times : array, shape (n_times,)
        The times of the samples, in s, at the sampling rate of ``info``.
    sources : list of Source
        From `point` or `patch`. An empty list gives noise alone.
    snr : float | None
        Scale the noise so that, whitened by its covariance, the signal's energy from
        time zero on is this many dB above the noise's. None leaves it as it is.
    noise : "white" | "coloured" | "brain"
        Coloured noise has a correlation time of 8 ms. Brain background is coloured
        too. All the sources together give 90% of its whitened variance, and the sensors
        give 10%.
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
    # Source 0 is always included, so that the problem has a source even for noise alone.
    indices = np.concatenate([[0], *(source.indices for source in sources)])
    members = np.unique(indices).astype(int)
    is_member = np.isin(np.arange(forward["nsource"]), members)
    problem = plain_problem(
        blank,
        forward,
        noise_cov,
        options={"weights": is_member},
        loose=0.0 if fixed else 1.0,
    )
    moments = _moments(problem, sources, len(times))
    signal = predict(problem.fields(np.arange(len(members))), moments)

    # The noise is a square root of its covariance times white Gaussian draws.
    names = problem.noise.names
    whitener = problem.noise.whitener
    rows = problem.noise.rows(noise_cov.ch_names)
    full_cov = np.diag(noise_cov.data) if noise_cov["diag"] else noise_cov.data
    unwhitener = full_cov[np.ix_(rows, rows)] @ whitener.T
    background_root = (
        _background_root(blank, forward, noise_cov) if noise == "brain" else None
    )
    noise_root = unwhitener if background_root is None else unwhitener @ background_root
    if snr is not None:
        whitened_signal = whitener @ signal[:, np.asarray(times) >= 0]
        if background_root is not None:
            whitened_signal = np.linalg.solve(background_root, whitened_signal)
        if not whitened_signal.any():
            raise ValueError("snr needs a signal after time zero. Pass snr=None.")
        noise_root = noise_root * np.sqrt(
            nave * np.mean(whitened_signal**2) / 10 ** (snr / 10)
        )

    noise_root = _symmetric_root(noise_root)
    draws = np.random.default_rng(seed).standard_normal(
        (noise_root.shape[1], len(times))
    )
    correlation_time = 0.008  # in s; adjacent samples correlate by 0.81 at 600 Hz
    if noise != "white":
        # Filter the draws into a first-order autoregressive process of unit variance.
        lag_correlation = np.exp(-1 / (correlation_time * info["sfreq"]))
        draws[:, 1:] *= np.sqrt(1 - lag_correlation**2)
        draws = lfilter([1], [1, -lag_correlation], draws)
    with mne.use_log_level("warning"):
        picked = blank.pick(names).info
        evoked, clean = (
            mne.EvokedArray(
                data, picked, times[0], "simulated", nave, baseline=baseline
            )
            for data in (signal + noise_root @ draws / np.sqrt(nave), signal)
        )
        for measurement_info in (evoked.info, clean.info, picked):
            detach_projectors(measurement_info)
        projs = picked["projs"]
        covariance = mne.Covariance(
            noise_root @ noise_root.T, names, [], projs, nfree=10**6
        )
    truth = _true_stc(problem, sources, moments, evoked)
    return Simulation(evoked, covariance, truth, clean)


def _moments(problem: Problem, sources: Sequence[Source], n_times: int) -> Floats:
    """Sum the moments along the problem's axes, in A·m, shape (n_kept, n_orient, n_times)."""
    moments = np.zeros((*problem.axes.shape[:2], n_times))
    for source in sources:
        rows = np.searchsorted(problem.kept, source.indices)
        course = source.course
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


def _symmetric_root(noise_root: Floats) -> Floats:
    """Return a square root of ``noise_root @ noise_root.T`` that is unique.

    The given root depends on the signs of eigenvectors, which differ between linear algebra
    libraries, and a seed must give the same recording everywhere. The result is the
    symmetric root of the correlation matrix, scaled by each channel's standard deviation.
    """
    sizes = np.linalg.norm(
        noise_root, axis=1, keepdims=True
    )  # the channels' units differ
    left, values, _ = np.linalg.svd(noise_root / np.where(sizes, sizes, 1), False)
    return sizes * (left * values) @ left.T


def _background_root(
    blank: mne.Evoked, forward: mne.Forward, cov: mne.Covariance
) -> Floats:
    """Return a square root of the whitened covariance of brain background and sensor noise."""
    brain = square_root(stack(plain_problem(blank, forward, cov, SHEETS).gain).T)
    sensor_share = 0.1  # the sensors' share of the whitened variance
    brain *= np.sqrt((1 - sensor_share) * len(brain)) / np.linalg.norm(brain)
    return np.linalg.cholesky(brain @ brain.T + sensor_share * np.eye(len(brain)))


def _true_stc(
    problem: Problem, sources: Sequence[Source], moments: Floats, evoked: mne.Evoked
) -> Any:
    """Return the active sources as an estimate, of vectors if any has a direction."""
    active = np.flatnonzero(moments.any(axis=(1, 2)))
    layout = layout_of(problem, active)
    moments = moments[active]
    pick_ori: str | None = "vector"
    if all(source.direction is None for source in sources):
        along = np.einsum("jox,jx->jo", layout.axes, layout.normals)
        moments = along[:, None] @ moments
        pick_ori = None
    sfreq = evoked.info["sfreq"]
    return make_stc(layout, moments, evoked.times[0], sfreq, False, pick_ori)
