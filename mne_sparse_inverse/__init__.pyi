from . import compat, datasets, metrics, simulation
from ._version import __version__
from .batch import JobResult, fit_batch
from .fit import SparseFit
from .group import GroupFit, GroupRegion, fit_group
from .methods.fit_dipoles import fit_dipoles
from .methods.mxne import mxne
from .methods.patch_sbl import patch_sbl
from .methods.power_contrast import power_contrast
from .methods.sbl import sbl
from .methods.sgw_sbl import sgw_sbl
from .methods.sts import sts
from .methods.svb_sccd import svb_sccd
from .methods.tf_mxne import tf_mxne
from .reading import read_fit
from .regions.region import Region
from .results.events import Event
from .results.noise import NoiseSummary
from .results.tfr import SourceTFR
from .solvers.path import AlphaPath

__all__ = [
    "AlphaPath",
    "Event",
    "GroupFit",
    "GroupRegion",
    "JobResult",
    "NoiseSummary",
    "Region",
    "SourceTFR",
    "SparseFit",
    "__version__",
    "compat",
    "datasets",
    "fit_batch",
    "fit_dipoles",
    "fit_group",
    "metrics",
    "mxne",
    "patch_sbl",
    "power_contrast",
    "read_fit",
    "sbl",
    "sgw_sbl",
    "simulation",
    "sts",
    "svb_sccd",
    "tf_mxne",
]
