"""Small BIDS studies, written by mne-bids, and the app's results on them."""

import json
from functools import cache

import mne
import mne_bids
import numpy as np
import pandas as pd

import mne_sparse_inverse as msi
from mne_sparse_inverse._app.cli import main

CUT = "--epoch -0.2 0.4 --spacing oct4"
LEFT = np.array([-0.045, 0, 0.09])
MNI = ["mni_x", "mni_y", "mni_z"]


@cache
def cap():
    return msi.datasets.template_head(None, "biosemi32", "oct4", sfreq=100)


def run_of(head, seed, forward=None):
    """Ten trials with a source on the left, and ten with one on the right."""
    rng, times = np.random.default_rng(seed), np.arange(40) / 100
    data = np.sqrt(head.noise_cov.data)[:, None] * rng.normal(
        size=(head.info["nchan"], 2200)
    )
    onsets, forward = 100 + 100 * np.arange(20), forward or head.forward
    for first, side in enumerate((1, -1)):
        course = 1e-7 * msi.simulation.wave(times, 0.15, 0.03)
        source = msi.simulation.point(forward, LEFT * (side, 1, 1), course)
        sim = msi.simulation.simulate(
            forward, head.info, head.noise_cov, times, [source]
        )
        for onset in onsets[first::2]:
            data[:, onset : onset + 40] += sim.clean.data
    raw = mne.io.RawArray(data, head.info).del_proj().set_meas_date(1e9)
    return raw.set_annotations(mne.Annotations(onsets / 100, 0, ["left", "right"] * 10))


def write(raw, root, subject, **entities):
    kind = "meg" if "meg" in raw else "eeg"
    room = entities.pop("empty_room", None)
    path = mne_bids.BIDSPath(subject, task="cue", datatype=kind, root=root, **entities)
    form = "FIF" if kind == "meg" else "BrainVision"
    return mne_bids.write_raw_bids(
        raw, path, format=form, allow_preload=True, empty_room=room, verbose="error"
    )


def app(root, words, level="participant"):
    return main(["bids", str(root), str(root.parent / "out"), level, *words.split()])


def results(root, pattern):
    (path,) = (root.parent / "out").glob(f"{pattern}_regions.tsv")
    return pd.read_csv(path, sep="\t"), json.loads(
        path.with_suffix(".json").read_text()
    )


def run_in(root, person=1, run=1):
    return root / f"sub-0{person}/eeg/sub-0{person}_task-cue_run-{run}_eeg.vhdr"


def sidecar(root, ending, **which):
    path = run_in(root, **which)
    return path.with_name(path.name.replace("eeg.vhdr", ending))
