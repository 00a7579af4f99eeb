"""What the template's BEM costs.

Dipoles on the cortex are simulated without noise through layers of 2562 vertices. Their
errors are those of a dipole fit through the template's own layers, to first order.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import mne
import numpy as np

from mne_sparse_inverse._adapter.forward import source_normals
from mne_sparse_inverse.datasets import anatomy, conductor, template_head

from ..shared.verdicts import report

N_DIPOLES = 200
STEP = 2e-4  # m


def fields(head, bem, points):
    """Return the whitened gain of each point, (n_points, n_channels, 3)."""
    in_mri = mne.transforms.apply_trans(head.trans, points)
    src = mne.setup_volume_source_space(pos={"rr": in_mri, "nn": np.ones_like(points)})
    forward = mne.make_forward_solution(head.info, head.trans, src, bem)
    whitener, _ = mne.cov.compute_whitener(head.noise_cov, head.info)
    return (
        (whitener @ forward["sol"]["data"]).reshape(-1, len(points), 3).swapaxes(0, 1)
    )


def errors(head, fine, coarse):
    """Return each dipole's error in mm: one Gauss-Newton step from its true place."""
    chosen = np.random.default_rng(0).choice(head.forward["nsource"], N_DIPOLES, False)
    places = head.forward["source_rr"][chosen]
    moments = source_normals(head.forward)[chosen, :, None]
    probes = places + STEP * np.vstack([np.zeros(3), np.eye(3)])[:, None]
    gain, *moved = np.split(fields(head, coarse, np.vstack(probes)), 4)
    data = fields(head, fine, places) @ moments
    slopes = [(one - gain) @ np.linalg.pinv(gain) @ data / STEP for one in moved]
    steps = np.linalg.pinv(np.concatenate([*slopes, gain], axis=2)) @ data
    return 1e3 * np.linalg.norm(steps[:, :3, 0], axis=1)


def run(_):
    with TemporaryDirectory() as folder:
        anatomy.write_layers(Path(folder), 2562)
        conductor.start_solving(Path(folder))(path := Path(folder, "fine-bem-sol.fif"))
        fine = mne.read_bem_solution(path)
    for sensors in [("neuromag", None), (None, "biosemi64")]:
        head = template_head(*sensors)
        found = errors(head, fine, head.bem)
        detail = (
            f"median {np.median(found):.1f}, 95% within {np.quantile(found, 0.95):.1f}"
        )
        name = f"{sensors[0] or sensors[1]}: mean error"
        yield report(name, found.mean(), 2, at_most=True, unit=" mm", detail=detail)
