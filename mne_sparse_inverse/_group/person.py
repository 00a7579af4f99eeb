"""One person's data, reduced to what the group's search needs."""

from dataclasses import dataclass
from functools import cached_property
from io import BytesIO
from pathlib import Path
from typing import Any, Self

import mne
import numpy as np
from scipy import sparse

from .._adapter.prepare import prepare
from .._adapter.recordings import Recording, check_forward
from .._detection.average_test import AverageTest
from .._detection.candidates import Candidates, Locations, Midline
from .._detection.detect import detect
from .._detection.evoked_search import FEWEST_TRIALS
from .._detection.sources import DipoleFit
from .._rhythms.band_power import BandPower
from .._rhythms.comparison import Comparison
from .._rhythms.relabelling import Contrast
from .._utils.disk import write_whole
from .._utils.typing import Floats, Indices
from .lattice import cells_among, mri_to_mni


@dataclass(frozen=True)
class PersonSummary:
    """Arrays alone, by name, so that they can wait on disk.

    All have their ``subject``'s transforms, the ``cells`` of the lattice that they cover, the
    ``positions``, ``mni`` and ``gain`` of a source in each, and what the person's own test
    gave the `DipoleFit`. An evoked response has `conditions`, and with trials their ``bumps``
    at ``centres`` too; a rhythm has ``covariances``.
    """

    arrays: dict[str, Any]

    def __getitem__(self, name: str) -> Any:
        return self.arrays[name]

    def _after(self, _: list[str]) -> Self:
        return self

    def save(self, path: Path) -> None:
        np.savez(content := BytesIO(), **self.arrays)
        write_whole(path, content.getbuffer(), overwrite=True)

    @classmethod
    def read(cls, path: Path) -> Self:
        with path.open("rb") as stream, np.load(stream) as arrays:
            return cls(dict(arrays))

    @cached_property
    def candidates(self) -> Candidates:
        midline = Midline(self["midline"][:3], float(self["midline"][3]))
        places = Locations.of(self["positions"], midline)
        return Candidates(places, self["gain"], self["eyes"], self["errors"])

    @property
    def conditions(self) -> list[tuple[Floats, Floats]]:
        """Each one's coefficients, (n_atoms, n_trials, n_directions), and its atoms.

        Those have a row each: the centre and the width in s, and whether it is in the span.
        """
        count = sum(name.startswith("coefs") for name in self.arrays)
        return [(self[f"coefs{k}"], self[f"atoms{k}"]) for k in range(count)]

    @property
    def contrast(self) -> Contrast:
        units = sparse.coo_array((self["shares"], tuple(self["members"])))
        return Contrast(str(self["kind"]), units.tocsr(), self["weights"])


def _anatomy(forward: mne.Forward, subjects_dir: Any) -> dict[str, Any]:
    check_forward(forward)
    name = forward["src"][0].get("subject_his_id")
    to_mri = np.linalg.inv(forward["mri_head_t"]["trans"])
    return {"subject": name, "to_mri": to_mri, "to_mni": mri_to_mni(name, subjects_dir)}


def _head(dipoles: DipoleFit, anatomy: dict[str, Any]) -> dict[str, Any]:
    candidates = dipoles.candidates
    positions, midline = candidates.locations.positions, candidates.locations.midline
    mni = mne.transforms.apply_trans(anatomy["to_mni"] @ anatomy["to_mri"], positions)
    cells, chosen = cells_among(mni)
    if not cells.size:
        raise ValueError(
            "No source lies in the brain in MNI space. Check the coregistration."
        )
    return anatomy | {
        "cells": cells, "positions": positions[chosen], "mni": mni[chosen],
        "gain": candidates.gain[chosen], "eyes": candidates.eye_fields, "errors": candidates.error_variances,
        "midline": np.append(midline.normal, midline.offset),
        "filters": dipoles.filters, "ocular_filters": dipoles.ocular_filters,
        "artefacts": dipoles.artefacts,
    }  # fmt: skip


def of_rhythm(
    data: Any, forward: Any, reference: Any, *, subjects_dir: Any, **options: Any
) -> PersonSummary:
    anatomy, get = _anatomy(forward, subjects_dir), options.get
    comparison = Comparison.of(
        data, reference, options["band"], get("tmin"), get("tmax")
    )
    rhythm = BandPower.of(
        comparison, forward, get("labels"), get("rank"), options["level"]
    )
    contrast, units = comparison.contrast, comparison.contrast.units.tocoo()
    own = {
        "covariances": rhythm.covariances, "flanks": not comparison.reference,
        "kind": contrast.kind, "weights": contrast.weights,
        "shares": units.data, "members": np.array(units.coords),
    }  # fmt: skip
    head = _head(rhythm.detect(np.random.default_rng(0), 0), anatomy)
    return PersonSummary(
        head | own | {"set_aside": np.array(rhythm.artefact_names, str)}
    )


def of_response(
    data: Any,
    forward: Any,
    noise_cov: Any,
    *,
    subjects_dir: Any,
    contrast: tuple[str, str] | None,
    **options: Any,
) -> PersonSummary:
    """Keep the trials in short bins; or else match the average with bumps."""
    anatomy = _anatomy(forward, subjects_dir)
    data_options: Any = options | {"contrast": contrast}
    prepared = prepare(data, forward, noise_cov, data_options, clean=True)
    detection = detect(prepared, options["level"], n_regions=0)
    arrays, search = _head(detection.dipoles, anatomy), detection.search
    for k, (recording, average, trials) in enumerate(
        zip(prepared.recordings, search.averages, search.trials, strict=True)
    ):
        if trials is not None and search.first is not None:
            trials = _paired(trials, search.first)
        times, sfreq = recording.times, recording.evoked.info["sfreq"]
        matrix, centres, widths = (
            _bumps(average) if trials is None else _bins(recording)
        )
        within = (centres >= average.span.start) & (centres < average.span.stop)
        if not within.any():
            raise ValueError(
                "The data are too short to tell a response in. Pass longer ones."
            )
        samples = average.data[None] if trials is None else trials
        arrays[f"coefs{k}"] = np.stack([matrix @ x.T for x in samples], axis=1).astype(
            "f"
        )
        arrays[f"atoms{k}"] = np.c_[times[centres], widths / sfreq, within]
        if trials is not None:
            matrix, centres, widths = _bumps(average)
            kept = (centres >= average.span.start) & (centres < average.span.stop)
            arrays[f"bumps{k}"] = np.stack(
                [matrix[kept] @ x.T for x in trials], 1
            ).astype("f")
            arrays[f"centres{k}"] = np.c_[times[centres], widths / sfreq, kept][kept]
    return PersonSummary(arrays)


def _bumps(average: AverageTest) -> tuple[Floats, Indices, Floats]:
    """Return an average's atoms, centres and widths. Those near its ends have other noise."""
    waveforms, span = average.waveforms, average.span
    centres, widths = waveforms.centres, waveforms.widths
    margins = np.minimum(centres, average.data.shape[1] - 1 - centres)
    # One in each width is enough, where many people add up.
    sparser = np.concatenate(
        [
            np.arange(f.stop - f.start) % round(1 / waveforms.hops[f.start]) == 0
            for f in waveforms.families
        ]
    )
    used = np.flatnonzero(
        (widths >= (span.stop - span.start) / 64) & (margins >= widths) & sparser
    )
    return waveforms.matrix[used].toarray(), centres[used], widths[used]


def _bins(recording: Recording) -> tuple[Floats, Indices, Floats]:
    """Return the same for trials: means over about 6 ms, less that of all the bins.

    They end with the span, as what follows may be an artefact. At most 128 lie in it, and
    as many before it.
    """
    span, evoked = recording.within_valid(recording.span), recording.evoked
    width = max(
        round(0.006 * evoked.info["sfreq"]), -((span.start - span.stop) // 128), 1
    )
    starts = np.arange(
        span.start - width * min(span.start // width, 128), span.stop, width
    )
    samples = np.arange(len(recording.times))
    matrix = (samples >= np.c_[starts]) & (
        samples < np.c_[np.minimum(starts + width, span.stop)]
    )
    means = matrix / matrix.sum(axis=1, keepdims=True)
    means -= means.mean(axis=0) * (not recording.has_true_zero)
    return (
        means,
        np.minimum(starts + width // 2, span.stop - 1),
        np.full(len(starts), width),
    )


def _paired(trials: Floats, first: Indices) -> Floats | None:
    """Subtract two conditions, in as many groups of neighbours as the fewer have."""
    sides = trials[first], trials[~first]
    count = min(map(len, sides))
    ours, theirs = (
        np.array([x.mean(axis=0) for x in np.array_split(s, count)]) for s in sides
    )
    return ours - theirs if count >= FEWEST_TRIALS else None
