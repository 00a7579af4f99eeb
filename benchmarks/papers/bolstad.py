"""Bolstad et al.: Table 1, three random events; and Example 1, mismatched patches."""

from functools import partial

import mne
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import mne_sparse_inverse as msi
from mne_sparse_inverse import simulation
from mne_sparse_inverse._solvers.dictionaries.windows import SYMLET

from ..shared.tables import publish, span
from .common import AUDITORY, MOTOR, each, record, seeds_of, summary, template

TIMES = np.arange(256) / 1000
# Shifted by a sample, so that the last window does not wrap round to the start.
WAVELETS = np.transpose(
    [np.roll(np.pad(SYMLET, (0, 240)), 2 * k - 8) for k in range(128)]
)
WINDOWS = [WAVELETS[:, 16 * index : 16 * index + 32] for index in range(7)]


def tiling(head, n_centres):
    """Return labels of 20 mm radius around centres spread evenly on each sphere."""
    turns = np.arange(n_centres) * np.pi * (3 - 5**0.5)
    z = np.linspace(-1, 1, n_centres)
    spiral = 100 * np.column_stack(
        [np.cos(turns) * (1 - z**2) ** 0.5, np.sin(turns) * (1 - z**2) ** 0.5, z]
    )
    surfaces = head.subjects_dir / head.subject / "surf"
    seeds = [
        KDTree(mne.read_surface(surfaces / f"{h}.sphere")[0]).query(spiral)[1]
        for h in ("lh", "rh")
    ]
    hemis = np.repeat([0, 1], n_centres)
    return mne.grow_labels(
        head.subject, np.concatenate(seeds), 20, hemis, head.subjects_dir
    )


def indices(forward, vertices):
    """Return the forward's sources among some vertices of each hemisphere."""
    inside = [
        np.isin(s["vertno"], v) for s, v in zip(forward["src"], vertices, strict=True)
    ]
    return np.flatnonzero(np.concatenate(inside))


def random_events(head, labels, gain, rng):
    """Return three sources with Gaussian coefficients, and each one's patch and window."""
    sources, events = [], []
    for label, window in zip(
        rng.choice(labels, 3), rng.integers(7, size=3), strict=True
    ):
        sides = [label.vertices if label.hemi == hemi else [] for hemi in ("lh", "rh")]
        members = indices(head.forward, sides)
        patterns = np.linalg.svd(gain[:, members], full_matrices=False)[2][:3].T
        coefs = rng.standard_normal((patterns.shape[1], 32))
        sources.append(
            simulation.Source(members, 1e-9 * patterns @ coefs @ WINDOWS[window].T)
        )
        events.append((set(members), window))
    return sources, events


def mistakes(forward, fit, truth):
    """Count true events not found, and found ones that overlap none in place and time."""
    found = [
        (set(indices(forward, event.vertices)), round(event.tmin / 0.032))
        for event in fit.events
    ]
    false = sum(not any(p & q and abs(v - w) < 2 for q, w in truth) for p, v in found)
    return sum(event not in found for event in truth), false


def head_of(run):
    return template("ctf275", None, "oct5" if run.quick else "oct6", sfreq=1000)


def random_trial(run, case):
    """Return the knee; and the `mistakes` there, and at the best alpha."""
    head, (labels, seed) = head_of(run), case
    gain = mne.convert_forward_solution(head.forward, force_fixed=True)["sol"]["data"]
    rng = np.random.default_rng(seed)
    sources, truth = random_events(head, labels, gain, rng)
    _, inputs = record(head, TIMES, sources, snr=0, noise="white", seed=rng)
    fits = [
        msi.sts(
            *inputs, alpha=alpha, patches=labels, temporal_bases=WINDOWS,
            depth=1, loose=0, debias=False, tol=1e-4, output="fit",
        )
        for alpha in ["knee", *([30] if run.quick else [50, 35, 25, 18, 12])]
    ]  # fmt: skip
    counts = [mistakes(head.forward, fit, truth) for fit in fits]
    return fits[0].alpha, *counts[0], *min(counts)


def mismatched(run, seed, alpha):
    """Return the mm from each patch to the nearest event at its time, or else 100."""
    head = head_of(run)
    places, peaks = [*AUDITORY, MOTOR], (0.022, 0.04, 0.126)
    sources = [
        simulation.patch(
            head.forward,
            where,
            np.pi * 0.01**2,
            5e-8 * simulation.wave(TIMES, peak, 0.006),
        )
        for where, peak in zip(places, peaks, strict=True)
    ]
    _, inputs = record(head, TIMES, sources, snr=-6, noise="white", seed=seed)
    fit = msi.sts(
        *inputs,
        alpha=alpha,
        radius=0.02,
        fmax=250,
        depth=1,
        loose=0,
        tol=1e-4,
        output="fit",
    )
    errors = []
    for source, peak in zip(sources, peaks, strict=True):
        centre = head.forward["source_rr"][source.indices].mean(axis=0)
        timely = [e.center for e in fit.events if e.tmin < peak < e.tmax]
        errors.append(
            1e3 * min((np.linalg.norm(c - centre) for c in timely), default=0.1)
        )
    return errors


def reproduce(run):
    patches = tiling(head_of(run), 30 if run.quick else 197)
    table = each(run, random_trial, [(patches, seed) for seed in seeds_of(run)])
    columns = ["Knee", "Missed", "False", "Best alpha: missed", "Best alpha: false"]
    summary("Three random events", columns, {"Mean": table})
    ranges = [span(values, 0) for values in table.T]
    rows = {
        "*Published*": ["*6 to 10*", "*0*", "*1 to 12*", "*0*", "*0 to 3*"],
        "Ours": ranges,
    }
    publish(run, "bolstad", pd.DataFrame(rows, columns).T)
    rows = {
        name: each(run, partial(mismatched, alpha=alpha), seeds_of(run))
        for name, alpha in {"Knee": "knee", "Guided": "auto"}.items()
    }
    title, places = (
        "Mismatched patches, mm to the nearest event",
        ["Left", "Right", "Motor"],
    )
    publish(run, "bolstad_patches", summary(title, places, rows))
