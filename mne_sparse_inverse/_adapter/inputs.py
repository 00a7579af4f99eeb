"""The three inputs: their kinds, and the forward's frame."""

import os
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

_ORDER = "The order of the arguments is (evoked, forward, noise_cov)."
_INSTEAD = {
    (mne.Evoked, mne.BaseEpochs, mne.Forward, mne.Covariance): _ORDER,
    (mne.io.BaseRaw,): "Cut a Raw into mne.Epochs, and pass their average().",
    (str, os.PathLike): "Read the file first, or give its path to fit_batch.",
    (mne.minimum_norm.InverseOperator,): "Pass the forward that it was made from.",
}


def check_inputs(
    recordings: list[Any], forward: Any, noise_cov: Any, learning: bool = False
) -> None:
    """Check the three inputs' kinds. ``learning`` admits Epochs, Raw and no covariance."""
    if not recordings:
        raise ValueError("evoked is an empty list. Pass at least one mne.Evoked.")
    data = (mne.Evoked, mne.BaseEpochs, mne.io.BaseRaw) if learning else mne.Evoked
    expected = [
        ("evoked", one, data, "Evoked" + ", Epochs or Raw" * learning)
        for one in recordings
    ]
    expected += [("forward", forward, mne.Forward, "Forward")]
    if not (learning and noise_cov is None):
        expected += [("noise_cov", noise_cov, mne.Covariance, "Covariance")]
    for name, value, kind, wording in expected:
        if not isinstance(value, kind):
            hints = [
                hint for kinds, hint in _INSTEAD.items() if isinstance(value, kinds)
            ]
            if name == "evoked" and isinstance(value, mne.BaseEpochs):
                hints = ["Pass their average()."]
            problem = f"{name} must be an mne.{wording}, got {type(value).__name__}."
            raise TypeError(" ".join([problem, *hints]))
    check_recordings(recordings)


def check_forward(forward: Any) -> None:
    if not isinstance(forward, mne.Forward):
        raise TypeError(
            f"forward must be an mne.Forward, got {type(forward).__name__}. The order of the "
            "arguments is (data, forward, reference)."
        )


def check_recordings(recordings: list[Any]) -> None:
    if not np.allclose(
        [r.info["sfreq"] for r in recordings], recordings[0].info["sfreq"]
    ):
        raise ValueError("The Evoked differ in sampling rate. Resample them to one.")
    if any(getattr(r, "kind", None) == "standard_error" for r in recordings):
        raise ValueError(
            "This Evoked is a standard error, not a response: it has no sources. Pass the "
            "average, or the Epochs."
        )
    if not all(0 < r.nave < np.inf for r in recordings if isinstance(r, mne.Evoked)):
        raise ValueError(
            "evoked.nave must be positive. Set it to the number of trials."
        )


def in_head_frame(forward: mne.Forward) -> mne.Forward:
    """Return a forward whose sources are in head coordinates; MNE-C's may be in the MRI's.

    The gain is shared. Its columns stay along ``source_nn``, which turns with the frame.
    """
    if forward["coord_frame"] == FIFF.FIFFV_COORD_HEAD:
        return forward
    to_head = forward["mri_head_t"]["trans"]

    def moved(holder: dict[str, Any], places: str, directions: str) -> dict[str, Any]:
        return dict(holder) | {
            places: mne.transforms.apply_trans(to_head, holder[places]),
            directions: mne.transforms.apply_trans(
                to_head, holder[directions], move=False
            ),
            "coord_frame": FIFF.FIFFV_COORD_HEAD,
        }

    src = mne.SourceSpaces([moved(space, "rr", "nn") for space in forward["src"]])
    return mne.Forward(moved(forward, "source_rr", "source_nn") | {"src": src})
