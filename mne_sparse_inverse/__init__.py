"""Fast sparse source imaging for MEG and EEG, for MNE-Python.

The public interface is what ``__all__`` lists. Every other module is internal.
"""

from . import compat, datasets, simulation
from .methods.mxne import mxne
from .methods.tf_mxne import tf_mxne
from .results.fit import SparseFit
from .results.tfr import SourceTFR

__version__ = "0.1.0"

__all__ = [
    "SourceTFR",
    "SparseFit",
    "compat",
    "datasets",
    "mxne",
    "simulation",
    "tf_mxne",
]
