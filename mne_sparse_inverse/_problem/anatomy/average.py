"""Tell FreeSurfer's average head, under any name and scale, from a person's own."""

from functools import cache
from pathlib import Path

import mne
import numpy as np

from ..._utils.typing import Floats
from .bundled import AVERAGES, folder_of, fsaverage5
from .subject import Subject
from .volumes import SCALING


def is_template(forward: mne.Forward) -> bool:
    """Go by the name, by the note that `mne.scale_mri` leaves, or by a scaled cortex."""
    src = forward["src"]
    if (name := src[0].get("subject_his_id")) in AVERAGES:
        return True
    folders = [
        Path(one["mri_file"]).parent.parent for one in src if one.get("mri_file")
    ]
    folders += [subject.folder] if (subject := Subject.if_known(name, None)) else []
    for folder in (folder for folder in folders if (folder / SCALING).exists()):
        origin = mne.coreg.read_mri_cfg(folder.name, folder.parent)["subject_from"]
        return origin in AVERAGES
    sizes = 10242, 40962, 163842  # of the average's meshes, which begin alike
    if (
        src[0]["type"] != "surf"
        or len(src[0]["rr"]) not in sizes
        or not folder_of("nilearn")
    ):
        return False
    to_mri = np.linalg.inv(forward["mri_head_t"]["trans"])
    own, average = mne.transforms.apply_trans(to_mri, src[0]["rr"][:642]), _average()
    scales = np.sum(own * average, axis=0) / np.sum(average**2, axis=0)
    misfit = np.median(np.linalg.norm(own - scales * average, axis=1))
    return bool(misfit < 0.002 and abs(scales - 1).max() > 0.001)


@cache
def _average() -> Floats:
    return fsaverage5("white", "lh")[0][:642] / 1e3
