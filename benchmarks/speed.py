"""Whole calls beside their peers, in one run: python benchmarks/speed.py [case ...].

Run it on an idle machine. It exits non-zero if a target is missed.
"""

import argparse
import sys
import time
from functools import partial

import mne
import numpy as np
from measure import faster, growth, measure, report
from mne import inverse_sparse
from objectives import objective
from speed_batch import batch, many_spikes
from speed_bayesian import bayesian, gamma
from speed_extended import sts, svb, svb_l1, svb_variants
from workloads import DATA, reference, simulated

import mne_sparse_inverse as msi
from mne_sparse_inverse import compat
from mne_sparse_inverse.registry import METHODS

SHARED = {"loose": 0.2, "depth": 0.9}


def beside_mne(name, function, floor, tol, peer_repeats=1, **options):
    """Time compat and MNE with the same options, and compare their objectives."""
    options |= SHARED | {"tol": tol}
    with_objective = partial(objective, function)
    ours = measure(reference, getattr(compat, function), repeats=7, **options)
    peer = measure(
        reference, partial(with_objective, "mne"), repeats=peer_repeats, **options
    )
    yield faster(name, ours, peer, floor)
    excess = measure(reference, partial(with_objective, "ours"), **options).result
    excess -= peer.result
    yield report("  objective less MNE's, over energy", excess, tol, at_most=True)
    return ours, peer


def mxne():
    yield from beside_mne("MxNE", "mixed_norm", 10, 1e-4, peer_repeats=3, alpha=55)


def tf():
    options = {"alpha": 50, "l1_ratio": 0.03, "wsize": 64, "tstep": 4}
    yield from beside_mne("TF-MxNE", "tf_mixed_norm", 70, 1e-6, **options)


def irtf():
    options = {"alpha": 40, "l1_ratio": 0.05, "wsize": [16, 64], "tstep": [2, 4]}
    ours, peer = yield from beside_mne(
        "irTF-MxNE, two scales", "tf_mixed_norm", 100, 1e-6, n_tfmxne_iter=5, **options
    )
    detail = f"{ours.peak_gb:.2f} GB against {peer.peak_gb:.2f} GB"
    share = ours.peak_gb / peer.peak_gb
    yield report("  peak memory over MNE's", share, 0.2, at_most=True, detail=detail)


def sure():
    ours = measure(reference, msi.mxne, repeats=3)
    peer = measure(reference, inverse_sparse.mixed_norm, cap=180)
    yield faster("mxne against SURE, all defaults", ours, peer, 50)


def scaling():
    base = measure(simulated, msi.tf_mxne, repeats=3)
    long = measure(partial(simulated, n_times=3010), msi.tf_mxne)
    fine = measure(partial(simulated, "ico5"), msi.tf_mxne, repeats=3)
    yield from growth("tf_mxne, 10 times the samples", base, long, 10)
    yield from growth("tf_mxne, 2.5 times the sources", base, fine, 2.5)


def in_turn(method, *inputs):
    """Time the two outputs in turn, so that the machine's drift falls on both alike."""
    seconds = np.empty((9, 2))
    for turn, which in np.ndindex(seconds.shape):
        start = time.perf_counter()
        method(*inputs, output=("stc", "fit")[which])
        seconds[turn, which] = time.perf_counter() - start
    return seconds


def certainty():
    """Report what the regions' p-values, radii and intervals add to a call."""
    for method in METHODS.values():
        plain, whole = measure(reference, partial(in_turn, method)).result.T
        added = 100 * (np.median(whole / plain) - 1)
        detail = f"{np.median(plain):.2f} to {np.median(whole):.2f} s"
        name = f"{method.__name__}: a fit over an estimate"
        yield report(name, added, 30, at_most=True, unit="%", detail=detail)


CASES = {
    case.__name__: case
    for case in (
        mxne,
        tf,
        irtf,
        sure,
        scaling,
        svb,
        svb_l1,
        svb_variants,
        sts,
        gamma,
        bayesian,
        certainty,
        many_spikes,
        batch,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; default all")
    names = parser.parse_args().cases or CASES
    if not set(names) <= set(CASES):
        parser.error(f"choose cases among {', '.join(CASES)}")
    print(
        f"MNE {mne.__version__}, NumPy {np.__version__}; the reference workload is "
        + ("the real recording" if DATA else "simulated, as MSI_DATA is not set")
    )
    verdicts = [met for name in names for met in CASES[name]()]
    sys.exit(not all(verdicts))
