"""The ``demo`` subcommand, which simulates two sources on the template and finds them."""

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
    """Run the demo, and save its figure as demo.png or under the next free name."""
    names = (Path(f"demo-{n}.png" if n > 1 else "demo.png") for n in count(1))
    _demo(next(name for name in names if not name.exists()))


def _demo(path: Path) -> None:
    """Print the true and the estimated positions, and save a figure to ``path``."""
    head = template_head(verbose="info")
    # Real sources do not sit on the grid, so they are simulated on another mesh.
    true_forward = template_head(spacing="ico4", verbose="info").forward
    distances = KDTree(head.forward["source_rr"]).query(true_forward["source_rr"])[0]
    off_grid = true_forward["source_rr"][distances > 0.001]
    wanted = [(-0.042, 0.005, 0.095), (0.056, 0.012, 0.055)]  # head coordinates, m
    positions = off_grid[KDTree(off_grid).query(wanted)[1]]
    forward = head.forward
    times = np.arange(-60, 241) / head.info["sfreq"]
    courses = {
        "transient": 40e-9 * simulation.wave(times, 0.04, 0.005),
        "slow": 20e-9 * simulation.wave(times, 0.2, 0.045),
    }
    sources = [
        simulation.point(true_forward, position, course)
        for position, course in zip(positions, courses.values(), strict=True)
    ]
    sim = simulation.simulate(
        true_forward, head.info, head.noise_cov, times, sources, snr=-3, seed=0
    )

    start = time.perf_counter()
    fit = tf_mxne(sim.evoked, forward, sim.noise_cov, output="fit", verbose="warning")
    seconds = time.perf_counter() - start
    print(f"{fit}\n{forward['nsource']} candidate sources, solved in {seconds:.1f} s\n")

    found_courses = cast(Estimate, fit.to_stc(pick_ori="normal")).data
    mni = CoordinateFrame.of(fit._record.sources)
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    top_view, traces = figure.subplots(1, 2, width_ratios=[1, 2])
    top_view.scatter(*1e3 * mni(forward["source_rr"])[:, :2].T, s=2, c="0.85")
    print(f"{'source':<10}{'true':>24}{'found':>24}{'error':>10}")
    for name, source in zip(courses, sources, strict=True):
        true_position = true_forward["source_rr"][source.indices[0]]
        errors = 1e3 * np.linalg.norm(fit.positions - true_position, axis=1)
        best = np.argmin(errors)
        found_position = fit.positions[best]
        print(
            f"{name:<10}{mni.format_position(true_position):>24}{mni.format_position(found_position):>24}"
            f"{errors[best]:>7.1f} mm"
        )
        (line,) = traces.plot(
            1e3 * times, 1e9 * found_courses[best], label=f"{name}, found"
        )
        traces.plot(1e3 * times, 1e9 * source.course, "k:", lw=1)
        top_view.plot(*1e3 * mni(found_position)[:2], "o", color=line.get_color(), ms=9)
        top_view.plot(*1e3 * mni(true_position)[:2], "k+")
    top_view.set(
        aspect="equal",
        xlabel=mni.axis_label(0),
        ylabel=mni.axis_label(1),
        title="+ true, ● found",
    )
    traces.set(xlabel="Time (ms)", ylabel="Moment (nAm)", title="Dotted: true")
    traces.legend()
    figure.savefig(path, dpi=130)
    print(f"\nSaved {path}")
