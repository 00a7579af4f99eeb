"""Two faults of a recording that the defaults mend: offsets, and channels that stand alone."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._inference.noise.faults import Kriging, missing_baseline
from .._utils.memo import Memo
from .._utils.messages import logger, warn
from .._utils.names import some
from .._utils.typing import Floats, Indices
from .bipolar import derivations
from .noise.model import NoiseModel
from .recordings import Recording
from .sensors import kinds_of, projected_out

LONE = "at odds with the other channels"


def without_offsets(recording: Recording, noise: NoiseModel) -> Recording:
    """Subtract the mean of the quietest stretch, if the data never come near zero."""
    quiet = None if recording.true_zero else missing_baseline(recording.whitened(noise))
    if quiet is None:
        return recording
    samples = np.flatnonzero(recording.live)[quiet]

    def corrected(one: Recording) -> Recording:
        evoked = one.evoked.copy()
        evoked.data = evoked.data - evoked.data[:, samples].mean(axis=1, keepdims=True)
        evoked.baseline = tuple(evoked.times[samples[[0, -1]]].tolist())
        return replace(one, evoked=evoked, sides=tuple(map(corrected, one.sides)))

    step = "The channels had offsets, so their mean from {:z.0f} to {:z.0f} ms was subtracted."
    step = step.format(*1e3 * recording.evoked.times[samples[[0, -1]]])
    logger.info(step)
    return replace(corrected(recording), steps=(*recording.steps, step))


def lone_channels(
    recordings: list[Recording], noise: NoiseModel, gain: Floats, memo: Memo
) -> list[str]:
    """Return the channels to leave out, and warn of them.

    ``gain`` is the probe gain, and the ``memo`` belongs to it.
    """
    info = recordings[0].evoked.info
    lone: list[str] = []
    parts = [r.samples(noise.names) for r in recordings]
    data = np.hstack(
        [x - x.mean(axis=1, keepdims=True) * (x.shape[1] > 1) for x in parts]
    )
    kinds = kinds_of(info, noise.names)

    def kriging(rows: Indices) -> Kriging:
        names = [noise.names[row] for row in rows]
        return Kriging(gain[:, :, rows], projected_out(info["projs"], names))

    # One electrode's fault shows in several bipolar channels, so none of those stands alone.
    for kind in sorted({*kinds} - {"eeg"} if derivations(info)[0] else {*kinds}):
        rows = np.flatnonzero(kinds == kind)
        # If more than a tenth fail, it is the model that does. Fewer than eight cannot
        # predict each other.
        fewest = max(0.9 * len(rows), 8)
        while len(rows) > fewest:
            model = memo.get(f"kriging {kind}", partial(kriging, rows), rows)
            if (index := model.lone_channel(data[rows])) is None:
                break
            lone, rows = [*lone, noise.names[rows[index]]], np.delete(rows, index)
    if lone:
        warn(
            f"Left out as {LONE}: {some(lone)}. No source in the brain is seen by one "
            "sensor alone. Check the noise and the gain there, and add them to info['bads']."
        )
    return lone
