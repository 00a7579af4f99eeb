"""A seeded sample of the other cases, which is short enough to run on every change."""

import mne
import numpy as np

from ..shared.running import in_parallel
from ..shared.verdicts import report
from . import artefacts, neighbours, overlapping, p_values, real_people, slow_waves


def false_alarm(seed):
    epochs = p_values.draw(seed)[2]
    noise_cov = mne.compute_covariance(epochs, tmax=0)
    return p_values.first_p(epochs.average(), noise_cov) <= 0.02


def run(options):
    table = neighbours.table_of(
        ["patch_sbl"], ["EEG"], ["20 mm", "six"], range(12), options.jobs
    )
    means = table.groupby("scene")[["ospa", "counted"]].mean()
    yield report("two at 20 mm in EEG", means.counted["20 mm"], 58, unit="%")
    yield report("six in EEG, OSPA", means.ospa["six"], 9, at_most=True, unit=" mm")

    names = ["patch_sbl", "irMxNE 10", "irMxNE 20"]
    ospa = overlapping.table_of(names, ["EEG"], [12], range(4), options.jobs)["EEG", 12]
    ratio = ospa["patch_sbl"] / ospa.drop("patch_sbl").min()
    yield report("twelve in EEG, OSPA over irMxNE's", ratio, 1.0, at_most=True)
    yield from slow_waves.run(options)

    studies = [("patch_sbl", "adults"), ("patch_sbl", "children")]
    adults, children = in_parallel(real_people.tones, studies, options.jobs)
    for measure, value in (adults | children).items():
        for _, limit, at_most, _ in (f for f in real_people.FLOORS if f[0] == measure):
            yield report(measure, value, limit, at_most=at_most)

    cases = [("ecg", kind, 1) for kind in ("mag", "grad", "eeg")]
    regions = sum(bool(artefacts.outside_alone(*case)["region"]) for case in cases)
    yield report("real cardiac fields give a region, of 3", regions, 0, at_most=True)

    # At a true rate of 10%, 150 draws stay within this limit one time in sixteen.
    alarms = in_parallel(false_alarm, [(seed,) for seed in range(150)], options.jobs)
    share = 100 * np.mean(alarms)
    yield report("real noise gives a region", share, 6, at_most=True, unit="%")
