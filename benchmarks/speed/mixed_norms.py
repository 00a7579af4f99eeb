"""The mixed norms of ``compat``, beside MNE's with the same options."""

from functools import partial

import pandas as pd
from mne import inverse_sparse

import mne_sparse_inverse as msi
from mne_sparse_inverse import compat

from ..shared.tables import publish, span
from ..shared.verdicts import report
from ..shared.workloads import each_condition, reference
from .objectives import objective
from .timing import faster, measure

TF = {"alpha": 50, "l1_ratio": 0.03, "wsize": 64, "tstep": 4, "tol": 1e-6}
TWO_SCALES = {"l1_ratio": 0.05, "wsize": [16, 64], "tstep": [2, 4]}
PROBLEMS = {  # the least ratio and the aim; and the options
    "MxNE": (18, 40, {"alpha": 45, "tol": 1e-4}),
    "irMxNE with SURE": (
        10,
        30,
        {"alpha": "sure", "n_mxne_iter": 5, "random_state": 0},
    ),
    "TF-MxNE": (100, 300, TF),
    "TF-MxNE, small": (40, 100, TF | {"alpha": 55, "wsize": 16}),
    "irTF-MxNE": (150, 400, TF | TWO_SCALES | {"alpha": 40, "n_tfmxne_iter": 5}),
}


def first_200_ms(load):
    evoked, *model = load()
    return evoked.copy().crop(0, 0.2), *model


def beside_mne(name, load, least, aim, options):
    """Time both, and compare their objectives. MNE may be stopped once it is slow enough.

    A convex problem has one minimum, which each must reach within ``tol``. After
    reweighting they may rest in different ones, which need only be about as low.
    """
    options = options | {"loose": 0.2, "depth": 0.9}
    function = "tf_mixed_norm" if "wsize" in options else "mixed_norm"
    with_objective, sure = partial(objective, function), options["alpha"] == "sure"
    theirs = inverse_sparse.mixed_norm if sure else partial(with_objective, "mne")
    ours = measure(load, getattr(compat, function), repeats=3, **options)
    cap = (
        None
        if "right field" in name and not sure
        else max(1.2 * least * ours.seconds, 45)
    )
    peer = measure(load, theirs, cap=cap, **options)
    yield faster(name, ours, peer, least, aim)
    if not (peer.capped or sure):
        excess = measure(load, partial(with_objective, "ours"), **options).result
        allowed = 1e-4 if "n_tfmxne_iter" in options else options["tol"]
        name = "  objective less MNE's, over energy"
        yield report(name, excess - peer.result, allowed, at_most=True)
    if "n_tfmxne_iter" in options:
        detail = f"{ours.peak_gb:.2f} GB against {peer.peak_gb:.2f} GB"
        share = ours.peak_gb / peer.peak_gb
        yield report(
            "  peak memory over MNE's", share, 0.2, at_most=True, detail=detail
        )
    return ours, peer


def solvers(options):
    rows = {}
    for name, problem in PROBLEMS.items():
        runs = []
        for condition, whole in each_condition().items():
            load = partial(first_200_ms, whole) if "small" in name else whole
            runs.append((yield from beside_mne(f"{name}, {condition}", load, *problem)))
        ratios = [peer.seconds / ours.seconds for ours, peer in runs]
        rows[name] = {
            "Ours, in seconds": span([ours.seconds for ours, _ in runs], 2),
            "Faster by": span(ratios, 0),
            "MNE stopped early": f"{sum(peer.capped for _, peer in runs)} of {len(runs)}",
        }
    publish(options, "solvers", pd.DataFrame(rows).T)
    ours = measure(reference, msi.mxne, repeats=3)
    peer = measure(reference, inverse_sparse.mixed_norm, cap=100 * ours.seconds)
    yield faster("mxne against SURE, all defaults", ours, peer, 50)
