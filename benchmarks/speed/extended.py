"""SVB-SCCD and STS, beside their papers' own algorithms."""

import os
import time
from functools import partial
from itertools import islice
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import pandas as pd

import mne_sparse_inverse as msi
from mne_sparse_inverse._adapter.problem import SHEETS, plain_problem
from mne_sparse_inverse._methods import sts as sts_module
from mne_sparse_inverse._methods import svb_sccd as svb_module

from ..papers.algorithms import becker_admm, bolstad_em
from ..shared.tables import publish
from ..shared.verdicts import report
from ..shared.workloads import three_patches
from .timing import Run, faster, measure

EEG = partial(three_patches, None, "mgh60", "ico5", 200)
CTF = partial(three_patches, "ctf275", None, "oct6", 256)
STS = {"alpha": "knee", "radius": 0.02, "fmax": 150, "loose": 0, "tol": 1e-4}


def paper_admm_seconds(*inputs):
    """Extrapolate: iterations needed on our reduced data, times their cost on all data.

    The baseline is given its best rho out of a grid, free of charge.
    """
    with patch.object(
        svb_module, "total_variation", wraps=svb_module.total_variation
    ) as spy:
        msi.svb_sccd(*inputs)
    gain, penalty, data, stop, _ = spy.call_args.args
    ours = svb_module.total_variation(gain, penalty, data, stop)
    courses = np.zeros((len(gain), data.shape[1]))
    courses[ours.support] = ours.coefs[:, 0]
    terms = gain[:, 0].T, penalty.difference, penalty.on_edges, penalty.on_nodes

    def objective(x):
        return np.sum((data - terms[0] @ x) ** 2) / 2 + penalty.value(x[:, None])

    needed, target = 1500, objective(courses) * (1 + 1e-3)
    for rho in (10, 100, 1):
        iterates = islice(becker_admm(*terms, data, rho), 9, needed, 10)
        close = (10 * n for n, x in enumerate(iterates, 1) if objective(x) <= target)
        needed = next(close, needed)
    return needed, seconds_per_step(
        becker_admm(*terms, plain_problem(*inputs).data, 1.0)
    )


def seconds_per_step(iterates):
    next(iterates)
    start = time.perf_counter()
    for _ in islice(iterates, 5):
        pass
    return (time.perf_counter() - start) / 5


def svb():
    ours = measure(EEG, msi.svb_sccd)
    needed, each = measure(EEG, paper_admm_seconds).result
    yield faster("svb_sccd against the paper's ADMM", ours, Run(needed * each), 10)
    print(f"  (extrapolated: {needed} iterations of {each:.2f} s)")
    yield report("  peak memory", ours.peak_gb, 2, at_most=True, unit=" GB")
    return {"``svb_sccd``, 200 samples": (ours, Run(needed * each))}


def paper_l1_seconds(*inputs):
    problem = plain_problem(*inputs, SHEETS, depth=0.9)
    gain, penalty = svb_module.fused_model(problem, 0.67, pooled=False)
    terms = gain[:, 0].T, penalty.difference, penalty.on_edges, penalty.on_nodes
    return seconds_per_step(becker_admm(*terms, problem.data, 1.0, pooled=False))


def svb_l1():
    """Each call is a process's first, so it imports Numba; the first of all compiles too."""
    load = partial(three_patches, None, "mgh60", "ico5", 150)
    peer = Run(300 * measure(load, paper_l1_seconds).result)
    runs = {}
    with TemporaryDirectory() as empty, patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
        for name, options in [
            ("SVB-SCCD, compiling", {}),
            ("SVB-SCCD", {}),
            ("VB-SCCD", {"sparsity": 0}),
        ]:
            ours = measure(load, msi.svb_sccd, norm="l1", **options)
            yield faster(f"l1 {name} against 300 iterations", ours, peer, 5)
            runs[f"l1 {name}, 150 samples"] = ours, peer
    return runs


def svb_variants(_):
    """Show what the temporal subspace saves; it must cost no accuracy."""
    sim, errors = three_patches(None, "mgh60", "ico5", 200, truth=True), []
    for options in ({}, {"time_rank": None}, {"norm": "l1"}):
        run = measure(EEG, msi.svb_sccd, **options)
        errors.append(
            1e3 * msi.metrics.earth_movers_distance(sim.stc, run.result, EEG()[1])
        )
        print(
            f"svb_sccd {options or 'defaults'}: {run.seconds:.1f} s, {errors[-1]:.1f} mm"
        )
    yield report(
        "its distance over that with all samples",
        errors[0] / errors[1],
        1.2,
        at_most=True,
    )


def paper_em_seconds(*inputs, cap):
    """Time the paper's EM along our path; say how far it came within the cap."""
    with patch.object(sts_module, "group_lasso", wraps=sts_module.group_lasso) as spy:
        msi.sts(*inputs, **STS)
    design, _, data = spy.call_args.args[:3]
    levels = [2 * call.args[1].atom.max() for call in spy.call_args_list]
    span = design.frame.span
    windows = np.array([(span @ window).toarray().T for window in design.frame.windows])
    start, steps = time.perf_counter(), 0
    for _ in bolstad_em(design.gain, windows, data @ span.T, levels, STS["tol"]):
        steps += 1
        if time.perf_counter() - start > cap:
            break
    note = f"{len(design.gain)} patches; EM solved {steps} of {len(levels)} alphas"
    return Run(time.perf_counter() - start, result=note, capped=steps < len(levels))


def sts():
    ours = measure(CTF, msi.sts, **STS)
    peer = measure(CTF, partial(paper_em_seconds, cap=20 * ours.seconds)).result
    yield faster("sts path against the paper's EM", ours, peer, 10)
    print(f"  ({peer.result})")
    return {"``sts``, the knee's path": (ours, peer)}


def algorithms(options):
    runs = (yield from svb()) | (yield from svb_l1()) | (yield from sts())
    rows = {
        name: {
            "Ours, in seconds": f"{ours.seconds:.1f}",
            "Faster by": f"{'over ' * peer.capped}{peer.seconds / ours.seconds:.0f}",
        }
        for name, (ours, peer) in runs.items()
    }
    publish(options, "algorithms", pd.DataFrame(rows).T)
