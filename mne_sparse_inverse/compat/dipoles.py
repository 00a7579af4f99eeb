"""Convert dipoles that lie on a source space to a source estimate."""

from typing import Any

import mne
import numpy as np
from scipy.spatial import KDTree

from .._adapter.estimates import Estimate, SourceLayout, make_stc
from .._utils.messages import position_in_mm


def make_stc_from_dipoles(
    dipoles: mne.Dipole | list[mne.Dipole], src: mne.SourceSpaces, verbose: Any = None
) -> Estimate:
    """Make an estimate as :func:`mne.inverse_sparse.make_stc_from_dipoles` does.

    The dipoles may also come in any order, and lie in a volume.
    """
    dipoles = [dipoles] if isinstance(dipoles, mne.Dipole) else dipoles
    if not (
        isinstance(dipoles, list) and dipoles and isinstance(dipoles[0], mne.Dipole)
    ):
        raise ValueError(
            f"dipoles must be a Dipole, or a list of at least one; got {dipoles!r:.60}."
        )
    times = dipoles[0].times
    if not all(np.array_equal(dipole.times, times) for dipole in dipoles):
        raise ValueError("The dipoles differ in times. Crop them alike.")
    if any(np.ptp(dipole.pos, axis=0).any() for dipole in dipoles):
        raise ValueError(
            "Only dipoles with a fixed position make an estimate; these move."
        )
    positions = np.vstack([space["rr"][space["vertno"]] for space in src])
    distances, nearest = KDTree(positions).query([dipole.pos[0] for dipole in dipoles])
    tolerance = 1e-5  # in m, the precision of positions in a dipole file
    if distances.max() > tolerance:
        farthest = dipoles[np.argmax(distances)]
        raise ValueError(
            f"src has no source at {position_in_mm(farthest.pos[0])}. Pass "
            "forward['src'], which is in head coordinates as the dipoles are."
        )
    active, rows = np.unique(nearest, return_inverse=True)
    amplitudes = np.zeros((len(active), 1, len(times)))
    np.add.at(amplitudes[:, 0], rows, [dipole.amplitude for dipole in dipoles])
    unused = np.zeros((len(active), 3))
    sources = SourceLayout(
        src.kind,
        src[0].get("subject_his_id"),
        [space["vertno"] for space in src],
        positions,
        np.eye(4),
        active,
        unused[:, None],
        unused,
    )
    step = times[1] - times[0] if len(times) > 1 else 1e-3
    return make_stc(sources, amplitudes, times[0], 1 / step, False, None)
