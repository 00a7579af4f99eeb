"""The mixed norms of ``compat``, beside MNE's with the same options."""

from functools import partial

from mne import inverse_sparse

import mne_sparse_inverse as msi
from mne_sparse_inverse import compat

from ..shared.verdicts import report
from ..shared.workloads import reference
from .objectives import objective
from .timing import faster, measure


def beside_mne(name, function, least, aim, tol, peer_repeats=1, **options):
    """Time both, and compare their objectives.

    A convex problem has one minimum, which each must reach within ``tol``. After
    reweighting they may rest in different ones, which need only be about as low.
    """
    options |= {"loose": 0.2, "depth": 0.9, "tol": tol}
    with_objective = partial(objective, function)
    call = partial(measure, reference, getattr(compat, function), repeats=5, **options)
    before = call()
    peer = measure(
        reference, partial(with_objective, "mne"), repeats=peer_repeats, **options
    )
    ours = call()
    ours.seconds = (ours.seconds + before.seconds) / 2  # the machine drifts meanwhile
    yield faster(name, ours, peer, least, aim)
    excess = measure(reference, partial(with_objective, "ours"), **options).result
    allowed = 1e-4 if options.get("n_tfmxne_iter", 1) > 1 else tol
    name = "  objective less MNE's, over energy"
    yield report(name, excess - peer.result, allowed, at_most=True)
    return ours, peer


def mxne():
    yield from beside_mne("MxNE", "mixed_norm", 15, 30, 1e-4, peer_repeats=3, alpha=55)


def tf():
    options = {"alpha": 50, "l1_ratio": 0.03, "wsize": 64, "tstep": 4}
    yield from beside_mne("TF-MxNE", "tf_mixed_norm", 100, 200, 1e-6, **options)


def irtf():
    options = {"alpha": 40, "l1_ratio": 0.05, "wsize": [16, 64], "tstep": [2, 4]}
    ours, peer = yield from beside_mne(
        "irTF-MxNE, two scales",
        "tf_mixed_norm",
        150,
        300,
        1e-6,
        n_tfmxne_iter=5,
        **options,
    )
    detail = f"{ours.peak_gb:.2f} GB against {peer.peak_gb:.2f} GB"
    share = ours.peak_gb / peer.peak_gb
    yield report("  peak memory over MNE's", share, 0.2, at_most=True, detail=detail)


def sure():
    ours = measure(reference, msi.mxne, repeats=3)
    peer = measure(reference, inverse_sparse.mixed_norm, cap=100 * ours.seconds)
    yield faster("mxne against SURE, all defaults", ours, peer, 50)
