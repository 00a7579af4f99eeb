"""The parts of the docstrings that the methods share."""

import inspect

_PARTS = {
    "inputs": """\
evoked : Evoked | Epochs | Raw | list
    The data. Of Epochs the average is fitted, and the trials tell the noise. Of a Raw,
    ``tmin`` to ``tmax`` is fitted, and the rest or ``noise_span`` tells it. A list
    is fitted with one shared support, each member weighted by its ``nave``.
forward : Forward
    On a surface, volume, mixed or discrete source space.
noise_cov : Covariance | None
    The noise of single trials. None learns it from the trials or ``noise_span``, or
    else takes it from the head model.""",
    "alpha": """\
alpha : float | "auto"
    The penalty, as a percentage of the smallest one that gives an empty estimate.
    ``"auto"`` keeps out the noise and the head model's error.""",
    "guidance": """\
By default the dipoles of `fit_dipoles` set the weights of the penalty or prior, which fall
to zero away from them. ``guided=False`` solves over the whole source space.""",
    "guided": """\
guided : bool | None
    True lets the dipoles set the weights. False is the published method, over all
    sources. Either way bad channels and the eyes are set aside. None is True for the
    automatic penalty, and False for one of the papers' rules. With a number for the
    penalty, or ``noise="covariance"``, None also takes the data just as they are.""",
    "reweight": """\
n_reweight : int
    The most rounds of reweighting, which removes spurious sources and amplitude
    bias. 0 solves the convex problem.
debias : bool
    Scale up each source to fit the data best, undoing the penalty's shrinkage.""",
    "loose": """\
loose : float | dict | "auto"
    The variance of tangential currents relative to normal ones: 0 is fixed, 1 is
    free. A dict gives one for each kind of source space. ``"auto"`` is 0.2 on a
    cortex, 0 for a fixed forward, else 1.""",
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
    The most iterations of each solve.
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
    The span to fit, in s. The samples outside it still tell the noise.
noise_span : tuple of float | None
    (start, stop), in s, of a stretch that holds only background, such as the seconds
    before a seizure. Sources must then stand out from that.
contrast : tuple of str | None
    Two conditions of the Epochs. The first less the second is fitted, and tested by
    relabelling the trials, whose numbers and noise may differ. The data may also be a
    list of the two.
n_regions : int | None
    None gives the regions that pass the test against the noise. A number gives that many
    best ones, significant or not.
level : float
    The test's: how often noise alone may give a region.""",
    "result": """\
pick_ori : None | "normal" | "vector"
    What the estimate holds. None gives magnitudes, or signed amplitudes if
    orientations are fixed or ``loose`` says so.
output : "stc" | "dipoles" | "fit"
    What to return.
verbose : bool | str | int | None
    MNE's log level during the call. At ``"info"``, long solves show progress.""",
    "gap": """\
tol : float
    Stop at this duality gap, relative to the energy of the whitened data.""",
    "update": """\
update : "convex" | "mackay" | "em"
    The rule for the variances. All have the same fixed points. The convex bound
    and EM never raise the cost; MacKay's is the fastest and EM the slowest.""",
    "noise": """\
noise : "model" | "covariance"
    ``"model"`` fits the components that rise above the noise, and admits an
    atom only if the residual would not. ``"covariance"`` is the textbook
    likelihood: all samples, white noise of exactly ``noise_cov / nave``, no
    threshold. It gives many more sources.""",
    "bayesian_depth": """\
The likelihood needs no depth weights. Here ``depth`` sets a prior instead: the
lower it is, the more a source that needs a large moment has to explain.""",
    "gain": """\
tol : float
    Stop when no atom can raise twice the log-likelihood by this much per sample.""",
    "returns": """\
result : SourceEstimate | list of Dipole | SparseFit
    The estimate class that fits the source space, in A·m; dipoles; or the fit.
    For a list of Evoked, a list of estimates or of dipole lists, or one fit.""",
}


def fill(docstring: str) -> str:
    """Replace each ``{name}`` by the shared part of that name."""
    text = inspect.cleandoc(docstring)
    for name, part in _PARTS.items():
        text = text.replace(f"{{{name}}}", part)
    return text
