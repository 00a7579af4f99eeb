"""
A BIDS study in one command
===========================

People open and close a fist at a cue. While the right fist moves, the power from 8 to 30 Hz
should fall in the left hand area, near MNI (-38, -24, 56). This tutorial writes their
recordings as a BIDS data set, and then fits one person and the whole group.

With ``MSI_DATA`` these are five people of the EEG Motor Movement/Imagery Dataset (Schalk et al.
2004, on PhysioNet). Without it they are simulated.
"""

import os
import subprocess
import sysconfig
from pathlib import Path
from tempfile import mkdtemp

import mne
import mne_bids
import numpy as np
import pandas as pd

import mne_sparse_inverse as msi

mne.set_log_level("error")
root = Path(mkdtemp(), "study")


def recorded(person, run):
    file = Path(os.environ["MSI_DATA"], f"motor/S{person:03}R{run:02}.edf")
    mne.datasets.eegbci.standardize(raw := mne.io.read_raw_edf(file, preload=True))
    raw.annotations.rename({"T0": "rest", "T1": "left", "T2": "right"})
    return raw


def simulated(person, run):
    head = msi.datasets.template_head(None, "biosemi32", "oct4", sfreq=160)
    gain, rng = head.forward["sol"]["data"], np.random.default_rng([person, run])
    hand = np.linalg.norm(
        head.forward["source_rr"] - (-0.04, 0.01, 0.095), axis=1
    ).argmin()
    times = np.arange(120 * 160) / 160
    moments = rng.normal(0, 2e-9, (gain.shape[1], len(times)))
    moments[3 * hand + 2] += 3e-8 * np.sin(70 * times) * (times % 8 < 4)
    raw = mne.io.RawArray(gain @ moments, head.info).del_proj()
    return raw.set_annotations(
        mne.Annotations(range(0, 120, 4), 4, ["rest", "right"] * 15)
    )


for person in range(2, 7):
    for run in (3, 7, 11):
        raw = (recorded if os.environ.get("MSI_DATA") else simulated)(person, run)
        path = mne_bids.BIDSPath(f"{person:03}", task="fists", run=run, root=root)
        mne_bids.write_raw_bids(raw, path, format="BrainVision", allow_preload=True)

# %%
# Each participant
# ----------------
# With your own data set, start here, in a shell. Leave out ``--participant-label`` to fit
# everyone, and ``--spacing`` for a finer cortex. For an evoked response, leave out ``--band``
# and ``--reference``.

out = root / "derivatives" / "sparse"
flags = "--task fists --band 8 30 --condition right --reference rest --epoch 0.5 3.8"


def bids(words):
    command = [
        Path(sysconfig.get_path("scripts"), "mne-sparse-inverse"),
        "bids",
        root,
        out,
    ]
    words = f"{words} {flags} --spacing oct5".split()
    print(
        subprocess.check_output([*command, *words], text=True).replace(
            str(root), "study"
        )
    )


bids("participant --participant-label 002")

# %%
# The group
# ---------
# The group level also fits any participant who has not been fitted. If either command is run
# again, it skips the work that is finished.

bids("group")
print(*sorted(path.relative_to(out) for path in out.glob("[gs]*/eeg/*")), sep="\n")

# %%

stem = out / "group" / "eeg" / "task-fists_desc-right8to30Hz"
figure = msi.read_fit(f"{stem}_fit.h5").plot()
table = pd.read_csv(f"{stem}_regions.tsv", sep="\t")
table[["anatomy", "mni_x", "mni_y", "mni_z", "power_change", "p_value", "n_people"]]
