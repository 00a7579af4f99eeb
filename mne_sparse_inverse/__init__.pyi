from . import compat, datasets, metrics, simulation
from ._methods.fit_dipoles import fit_dipoles
from ._methods.mxne import mxne
from ._methods.patch_sbl import patch_sbl
from ._methods.power_contrast import power_contrast
from ._methods.sbl import sbl
from ._methods.sgw_sbl import sgw_sbl
from ._methods.sts import sts
from ._methods.svb_sccd import svb_sccd
from ._methods.tf_mxne import tf_mxne
from ._results.events import Event
from ._results.fit import SparseFit
from ._results.noise import NoiseSummary
from ._results.regions.region import Region
from ._results.tfr import SourceTFR
from ._solvers.path import AlphaPath
from ._study.batch import JobResult, fit_batch
from ._study.group import GroupFit, GroupRegion, fit_group
from ._study.reading import read_fit
from ._study.spikes import SpikeType, fit_spikes
from ._version import __version__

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
    "SpikeType",
    "__version__",
    "compat",
    "datasets",
    "fit_batch",
    "fit_dipoles",
    "fit_group",
    "fit_spikes",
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
