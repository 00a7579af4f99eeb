"""The parts of the docstrings that the methods share."""

import inspect

# The parts are filled in this order, so a part may name one that comes after it.
_PARTS = {
    "inputs": """\
evoked : Evoked | Epochs | Raw | list
    The data. For Epochs, the average is fitted and the trials give the noise. For a Raw,
    the span from ``tmin`` to ``tmax`` is fitted, and ``noise_span`` or the rest of the
    recording gives the noise. The members of a list are fitted with the same active
    sources, and each is weighted by its ``nave``.
forward : Forward
    The forward solution, on a surface, volume, mixed or discrete source space.
noise_cov : Covariance | None
    The noise covariance of single trials. If None, it is estimated from the trials or
    from ``noise_span``, or else predicted by the head model.""",
    "alpha": """\
alpha : float | "auto"
    The penalty, as a percentage of the smallest one that gives an empty estimate.
    ``"auto"`` chooses it so that neither the noise nor the head model's error is fitted.""",
    "guidance": """\
By default the dipoles of `fit_dipoles` set the weights of the penalty or prior, which fall
to zero away from them. ``guided=False`` solves over the whole source space, and takes nothing
from the dipoles.""",
    "guided": """\
guided : bool | None
    If True, the detected dipoles weight the sources. If False, all sources are
    searched, as in the papers, and the penalty comes from the noise and the head model's
    error. In both cases outlier channels, line noise and artefacts are removed.
    None means True with the automatic penalty, and False with a rule from one of
    the papers. With a number for the penalty, or with ``noise="covariance"``, None solves
    over all sources and fits the data as they are, with nothing removed.""",
    "reweight": """\
n_reweight : int
    The maximum number of reweighting rounds, which remove spurious sources and
    amplitude bias. 0 solves the convex problem.
debias : bool
    Scale up each source to fit the data best, undoing the penalty's shrinkage.""",
    "loose": """\
loose : float | dict | "auto"
    The variance of tangential currents relative to normal ones: 0 is fixed, 1 is
    free. A dict gives one for each kind of source space. ``"auto"`` is 0.2 on a
    cortex, 0 for a forward with fixed orientations, and otherwise 1.""",
    "signed_loose": """\
loose : float | dict | "auto"
    The variance of tangential currents relative to normal ones: 0 is fixed, 1 is
    free. A dict gives one for each kind of source space. On a cortex ``"auto"`` allows
    for normals that are wrong, and gives signed amplitudes along each source's main
    direction; elsewhere it is free.""",
    "adjacency": """\
adjacency : sparse array, shape (n_sources, n_sources) | None
    Which of the forward's sources are neighbours. By default this is read from
    its source space.""",
    "shared": """\
depth : float | None
    The exponent, 0 to 1, of the depth weights, as in :mod:`mne.inverse_sparse`.
{selection}
max_iter : int
    The maximum number of iterations of each solve.
{result}""",
    "selection": """\
rank : None | "info" | "full" | dict
    The rank of the noise, as in :func:`mne.compute_rank`.
weights : array, shape (n_sources,) | SourceEstimate | None
    Favour sources in proportion to these values, or to the peak amplitudes in an
    estimate of any class.
weights_min : float
    Leave out the sources whose weight is not above this.
labels : Label | str | list | None
    Keep only the sources in these labels. A string names a volume.
tmin, tmax : float | None
    The span to fit, in s. The samples outside it are still used to estimate the noise.
noise_span : tuple of float | None
    (start, stop), in s, of a stretch that holds only background, such as the seconds
    before a seizure. Sources must then stand out from that background.
contrast : tuple of str | None
    The names of two conditions of the Epochs. The first minus the second is fitted, and is
    tested by relabelling the trials. The conditions may differ in their number of trials
    and in their noise. The data may also be a list of the two conditions.
n_regions : int | None
    None gives the regions that pass the test against the noise. A number gives that
    many of the best regions, whether they are significant or not.
level : float
    The significance level: the probability that noise alone gives a region.""",
    "result": """\
pick_ori : None | "normal" | "vector"
    What the estimate holds. None gives magnitudes, or signed amplitudes if
    the orientations are fixed or where that is stated under ``loose``.
output : "stc" | "dipoles" | "fit"
    Whether to return a source estimate, dipoles, or the whole fit.
verbose : bool | str | int | None
    MNE's log level during the call. At ``"info"``, long solves show progress.""",
    "gap": """\
tol : float
    Stop at this duality gap, relative to the energy of the whitened data.""",
    "update": """\
update : "convex" | "mackay" | "em"
    The update rule for the variances. All three have the same fixed points. The convex
    bound and EM never raise the cost. MacKay's rule is the fastest, and EM the slowest.""",
    "noise": """\
noise : "model" | "covariance"
    ``"model"`` fits the components that rise above the noise, and admits an
    atom only above a threshold that the residual does not reach.
    ``"covariance"`` uses the textbook likelihood, with all samples, a noise covariance of
    exactly ``noise_cov / nave``, and no threshold. It gives many more sources.""",
    "bayesian_depth": """\
The marginal likelihood does not favour superficial sources, so it needs no depth weights.
Here ``depth`` sets a prior instead. The lower it is, the more evidence is asked of a source
that would need a large moment, such as a deep one.""",
    "gain": """\
tol : float
    Stop when no change to one source's variance can raise twice the log-likelihood by this
    much per sample.""",
    "returns": """\
result : SourceEstimate | list of Dipole | SparseFit
    Depending on ``output``: an estimate in A·m, of the class that suits the source space;
    the dipoles; or the fit. A list of Evoked gives a list of estimates, a list of dipole
    lists, or a single fit.""",
}


def fill(docstring: str) -> str:
    """Return a docstring with each ``{name}`` replaced by the shared part of that name."""
    text = inspect.cleandoc(docstring)
    for name, part in _PARTS.items():
        text = text.replace(f"{{{name}}}", part)
    return text
