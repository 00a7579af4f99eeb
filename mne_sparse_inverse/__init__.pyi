from . import compat, datasets, metrics, simulation
from ._app.reading import read_fit
from ._batch.fit_batch import fit_batch
from ._batch.jobs import JobResult
from ._epilepsy.fit_spikes import SpikeType, fit_spikes
from ._group.fit_group import fit_group
from ._group.group_fit import GroupFit
from ._group.group_record import GroupRegion
from ._methods.fit_dipoles import fit_dipoles
from ._methods.mxne import mxne
from ._methods.patch_sbl import patch_sbl
from ._methods.sbl import sbl
from ._methods.sgw_sbl import sgw_sbl
from ._methods.sts import sts
from ._methods.svb_sccd import svb_sccd
from ._methods.tf_mxne import tf_mxne
from ._regions.region import Region
from ._results.record_parts import Event, NoiseSummary, SourceTFR
from ._results.sparse_fit import SparseFit
from ._rhythms.power_contrast import power_contrast
from ._solvers.path import AlphaPath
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
