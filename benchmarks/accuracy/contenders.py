"""The methods and settings of extent.py."""

from functools import cache, partial

import mne

import mne_sparse_inverse as msi
from mne_sparse_inverse import compat

from ..shared.trials import head

OURS = (
    "mxne",
    "tf_mxne",
    "sts",
    "svb_sccd",
    "sbl",
    "sgw_sbl",
    "patch_sbl",
    "fit_dipoles",
)


@cache
def _eloreta_operator(sensors, lambda2):
    """Prepare once: the trials' covariances differ by a factor that eLORETA ignores."""
    model = head(sensors)
    inverse = mne.minimum_norm.make_inverse_operator(
        model.info, model.forward, model.noise_cov, loose=0.0, depth=None
    )
    return mne.minimum_norm.prepare_inverse_operator(inverse, 1, lambda2, "eLORETA")


def eloreta(evoked, forward, noise_cov, lambda2):
    inverse = _eloreta_operator("EEG" if "eeg" in evoked else "MEG", lambda2)
    return mne.minimum_norm.apply_inverse(
        evoked, inverse, lambda2, "eLORETA", prepared=True
    )


def gamma_map(evoked, forward, noise_cov, noise):
    return compat.gamma_map(
        evoked, forward, noise_cov, noise / evoked.nave, 0, tol=1e-3
    )


mxne = partial(compat.mixed_norm, loose=0, depth=0.9)
irmxne = partial(mxne, n_mxne_iter=10)
SETTINGS = {
    **{name: getattr(msi, name) for name in OURS},
    **{f"eLORETA, lambda2 {x}": partial(eloreta, lambda2=x) for x in (0.11, 1.0)},
    **{f"MxNE, alpha {x}": partial(mxne, alpha=x) for x in (30, 40, 50, 65)},
    "MxNE, alpha 50, loose 0.2": partial(mxne, alpha=50, loose=0.2),
    **{f"irMxNE, alpha {x}": partial(irmxne, alpha=x) for x in (25, 40, 55)},
    **{f"gamma_map, {x} x noise": partial(gamma_map, noise=x) for x in (1.5, 2.2)},
}
PUBLISHED = {
    "cutoff": 20,
    "noise": "covariance",
    "depth": None,
    "loose": 0,
    "tol": 1e-2,
}
ABLATION = {  # from sgw-SBL as published to our defaults, one change at a time
    "published": partial(msi.sgw_sbl, **PUBLISHED),
    "+ noise model": partial(msi.sgw_sbl, cutoff=20, depth=1, loose=0),
    "+ prior on moments": partial(msi.sgw_sbl, cutoff=20, loose=0),
    "+ scales in mm": partial(msi.sgw_sbl, loose=0),
    "+ loose": msi.sgw_sbl,
}
