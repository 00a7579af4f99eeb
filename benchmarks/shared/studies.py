"""The recordings in ``MSI_DATA/motor`` as a BIDS data set."""

import mne
import mne_bids

from .workloads import DATA


def motor_as_bids(root, people=range(2, 10)):
    """Write them with mne-bids. The events get their meanings for names."""
    for person in people:
        for run, file in enumerate(sorted(DATA.glob(f"motor/S{person:03}R*.edf")), 1):
            raw = mne.io.read_raw_edf(file, verbose="error")
            mne.datasets.eegbci.standardize(raw)
            raw.annotations.rename({"T0": "rest", "T1": "left", "T2": "right"})
            path = mne_bids.BIDSPath(f"{person:03}", task="fists", run=run, root=root)
            mne_bids.write_raw_bids(raw, path, verbose="error")
    return root
