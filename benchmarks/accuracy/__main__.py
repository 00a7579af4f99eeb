from pathlib import Path

from mne_sparse_inverse._batch.registry import METHODS

from ..shared.verdicts import main
from ..shared.workloads import DATA
from . import (
    __doc__,
    areas,
    artefacts,
    checks,
    densities,
    experiments,
    extent,
    gate,
    groups,
    neighbours,
    onsets,
    overlapping,
    p_values,
    places,
    real_noise,
    real_people,
    resampling,
    rhythms,
    seizures,
    skulls,
    slow_waves,
    spikes,
    template_bem,
)

REAL = {
    "gate": gate.run,
    "real_people": real_people.run,
    "neighbours": neighbours.run,
    "overlapping": overlapping.run,
    "slow_waves": slow_waves.run,
    "checks": checks.run,
    "resampling": resampling.run,
    "p_values": p_values.run,
    "artefacts": artefacts.run,
    "levels": artefacts.levels,
    "real_noise": real_noise.run,
    "experiments": experiments.run,
    "rhythms": rhythms.run,
    "seizures": seizures.run,
    "onsets": onsets.run,
    "densities": densities.run,
    "skulls": skulls.run,
    "spikes": spikes.run,
    "groups": groups.real,
    "group_amplitudes": groups.amplitudes,
    "group_null": groups.false_alarms,
    "group_weak": groups.weak,
}
SIMULATED = {
    "places": places.run,
    "unguided": places.unguided,
    "areas": areas.run,
    "extent": extent.run,
    "ablation": extent.ablation,
    "template_bem": template_bem.run,
}


def add_options(add):
    add("--methods", nargs="+", default=list(METHODS), choices=METHODS)
    add(
        "--first-seed",
        type=int,
        default=0,
        help="to tune on other draws than the manual's",
    )
    add("--no-peers", action="store_true", help="skip them, and the limits on them")
    add("--jobs", type=int, default=2)
    add("--figures", type=Path, help="a folder to draw the manual's figures in")


def skipped(_):
    print("Skipped: set MSI_DATA to the folder of the real recordings.")


if __name__ == "__main__":
    real = REAL if DATA else dict.fromkeys(REAL, skipped)
    main(__doc__, real | SIMULATED, add_options)
