"""The ``demo`` command: simulate two sources on the template head, and find them again."""

import time
from argparse import Namespace
from itertools import count
from pathlib import Path
from typing import cast

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from ... import simulation
from ..._adapter.estimates import Estimate
from ..._methods.tf_mxne import tf_mxne
from ..._results.coordinates import CoordinateFrame
from ...datasets import template_head


def run(_: Namespace) -> None:
    names = (Path(f"demo-{n}.png" if n > 1 else "demo.png") for n in count(1))
    _demo(next(name for name in names if not name.exists()))


def _demo(path: Path) -> None:
    """Print true against found positions, and save a figure."""
    head = template_head(verbose="info")
    # Real sources do not sit on the grid, so the truth has a mesh of its own.
    truth = template_head(spacing="ico4", verbose="info").forward
    off_grid = truth["source_rr"][
        KDTree(head.forward["source_rr"]).query(truth["source_rr"])[0] > 0.001
    ]
    wanted = [(-0.042, 0.005, 0.095), (0.056, 0.012, 0.055)]
    places = off_grid[KDTree(off_grid).query(wanted)[1]]
    forward, times = head.forward, np.arange(-60, 241) / head.info["sfreq"]
    courses = {
        "transient": 40e-9 * simulation.wave(times, 0.04, 0.005),
        "slow": 20e-9 * simulation.wave(times, 0.2, 0.045),
    }
    sources = [
        simulation.point(truth, where, course)
        for where, course in zip(places, courses.values(), strict=True)
    ]
    sim = simulation.simulate(
        truth, head.info, head.noise_cov, times, sources, snr=-3, seed=0
    )

    start = time.perf_counter()
    fit = tf_mxne(sim.evoked, forward, sim.noise_cov, output="fit", verbose="warning")
    seconds = time.perf_counter() - start
    print(f"{fit}\n{forward['nsource']} candidate sources, solved in {seconds:.1f} s\n")

    found = cast(Estimate, fit.to_stc(pick_ori="normal")).data
    mni = CoordinateFrame.of(fit._record.sources)
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    above, traces = figure.subplots(1, 2, width_ratios=[1, 2])
    above.scatter(*1e3 * mni(forward["source_rr"])[:, :2].T, s=2, c="0.85")
    print(f"{'source':<10}{'true':>24}{'found':>24}{'error':>10}")
    for name, source in zip(courses, sources, strict=True):
        true = truth["source_rr"][source.indices[0]]
        errors = 1e3 * np.linalg.norm(fit.positions - true, axis=1)
        best = np.argmin(errors)
        near = fit.positions[best]
        print(
            f"{name:<10}{mni.words(true):>24}{mni.words(near):>24}{errors[best]:>7.1f} mm"
        )
        (line,) = traces.plot(1e3 * times, 1e9 * found[best], label=f"{name}, found")
        traces.plot(1e3 * times, 1e9 * source.course, "k:", lw=1)
        above.plot(*1e3 * mni(near)[:2], "o", color=line.get_color(), ms=9)
        above.plot(*1e3 * mni(true)[:2], "k+")
    above.set(
        aspect="equal",
        xlabel=mni.label(0),
        ylabel=mni.label(1),
        title="+ true, ● found",
    )
    traces.set(xlabel="Time (ms)", ylabel="Moment (nAm)", title="Dotted: true")
    traces.legend()
    figure.savefig(path, dpi=130)
    print(f"\nSaved {path}")
