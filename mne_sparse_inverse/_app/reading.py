"""Reading a saved fit, whether of one recording or of a group."""

import os
from pathlib import Path
from typing import Any

from .._batch.saved_fits import fit_from_record
from .._group.group_fit import GroupFit
from .._results.saving.storage import decode_fit, read_state


def read_fit(fname: str | os.PathLike[str]) -> Any:
    """Read a fit that `SparseFit.save` or `GroupFit.save` wrote.

    Parameters
    ----------
    fname : path-like
        The file.

    Returns
    -------
    fit : SparseFit | GroupFit
        The fit, with everything that it held when it was saved.
    """

    def decode(state: dict[str, Any]) -> Any:
        if "group" in state:
            return GroupFit._from_state(state)
        return fit_from_record(*decode_fit(state))

    return read_state(Path(fname).expanduser(), decode)
