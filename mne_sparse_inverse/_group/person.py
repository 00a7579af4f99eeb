"""One person's data, reduced to what the group's search needs."""

import math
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
from .._detection.search_space import SearchSpace
from .._detection.sources import DipoleFit
from .._rhythms.band_power import BandPower
from .._rhythms.comparison import Comparison
from .._rhythms.relabelling import Contrast
from .._utils.disk import write_atomically
from .._utils.linalg import unit
from .._utils.typing import Floats, Indices
from .lattice import cells_among, mri_to_mni


@dataclass(frozen=True)
class PersonSummary:
    """One person's data and head as named arrays, which can be kept on disk.

    Data and fields are whitened, and expressed in the ``n_directions`` directions of sensor
    space that the detector uses. Every summary has these arrays:

    ``subject``, ``to_mri``, ``to_mni``
        The FreeSurfer subject, and the transforms from head to MRI and from MRI to MNI305.
    ``cells``
        The points of the lattice that have a source nearby.
    ``positions``, ``mni``, ``gain``
        For each cell, the nearest source's position in head and in MNI305 coordinates, in
        m, and its lead field, of shape (n_orient, n_directions).
    ``axes``, ``gain_unit``
        The directions in MNI305 of the rows of each lead field, and the factor that turns
        those rows into fields per A·m.
    ``eye_fields``, ``error_variances``, ``midline``
        As in `Candidates`. The midline is stored as its normal followed by its offset.
    ``filters``, ``artefact_filters``, ``artefacts``, ``artefact_names``
        As in the `DipoleFit` of the person's own test.

    An evoked response has the arrays of `conditions` and `averages`, and, if it has trials,
    those of `trial_bumps`. A rhythm has the ``covariances`` of its segments, the arrays of
    `contrast`, and ``flanks``, which is True if the band is compared
    with the neighbouring frequencies for want of a reference.
    """

    arrays: dict[str, Any]

    def __getitem__(self, name: str) -> Any:
        return self.arrays[name]

    def _with_earlier_steps(self, steps: list[str]) -> Self:
        """Ignore the preprocessing steps, which a `Job` passes to whatever it has fitted."""
        return self

    def save(self, path: Path) -> None:
        """Write the arrays to an ``.npz`` file."""
        content = BytesIO()
        np.savez(content, **self.arrays)
        write_atomically(path, content.getbuffer(), overwrite=True)

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read a summary that `save` wrote."""
        with path.open("rb") as stream, np.load(stream) as arrays:
            return cls(dict(arrays))

    @cached_property
    def candidates(self) -> Candidates:
        """The dipoles at the person's cells, and the fields of the eyes."""
        midline = Midline(self["midline"][:3], float(self["midline"][3]))
        locations = Locations.of(self["positions"], midline)
        return Candidates(
            locations, self["gain"], self["eye_fields"], self["error_variances"]
        )

    @property
    def conditions(self) -> list[tuple[Floats, Floats]]:
        """The coefficients and the waveforms of each condition. A rhythm has none.

        The coefficients are the products of the data with the waveforms, and have shape
        (n_waveforms, n_trials, n_directions). For trials, the waveforms are short time bins.
        For an average, ``n_trials`` is one, and they are the bumps of `Waveforms`. Each
        waveform is described by a row of three values: its centre and its width in s, and
        whether the centre lies in the span that is tested.
        """
        count = sum(name.startswith("coefs") for name in self.arrays)
        return [(self[f"coefs{k}"], self[f"waveforms{k}"]) for k in range(count)]

    @property
    def averages(self) -> list[tuple[str, float, Floats, Floats]]:
        """The name, the number of trials, the times and the average of each condition.

        An average has the shape (n_directions, n_times), and covers the fitted span. A contrast
        has those of both its conditions.
        """
        pairs = zip(self["names"].tolist(), self["counts"].tolist(), strict=True)
        return [
            (name, count, self[f"times{k}"], self[f"average{k}"])
            for k, (name, count) in enumerate(pairs)
        ]

    def trial_bumps(self, condition: int) -> tuple[Floats, Floats]:
        """Return the coefficients and waveforms, as in `conditions`, of trials with bumps.

        Only the bumps in the tested span are kept.
        """
        return self[f"bump_coefs{condition}"], self[f"bump_waveforms{condition}"]

    @property
    def contrast(self) -> Contrast:
        """The contrast between the segments of a rhythm."""
        units = sparse.coo_array((self["unit_values"], tuple(self["unit_coords"])))
        return Contrast(str(self["kind"]), units.tocsr(), self["weights"])


def summarise_rhythm(
    data: Any, forward: Any, reference: Any, *, subjects_dir: Any, **options: Any
) -> PersonSummary:
    """Return the summary of one person's change in band power.

    Parameters
    ----------
    data, forward, reference
        As in `power_contrast`.
    subjects_dir
        The FreeSurfer subjects' folder, or None.
    **options
        The options of `power_contrast`, which must include ``band`` and ``level``.
    """
    transforms = _transforms(forward, subjects_dir)
    comparison = Comparison.of(
        data, reference, options["band"], options.get("tmin"), options.get("tmax")
    )
    rhythm = BandPower.of(
        comparison,
        forward,
        options.get("labels"),
        options.get("rank"),
        options["level"],
    )
    contrast = rhythm.comparison.contrast
    units = contrast.units.tocoo()
    dipoles = rhythm.detect(np.random.default_rng(0), 0)
    arrays = _head_arrays(rhythm.space, dipoles, transforms)
    arrays |= {
        "covariances": rhythm.covariances,
        "flanks": not comparison.reference,
        "kind": contrast.kind,
        "weights": contrast.weights,
        "unit_values": units.data,
        "unit_coords": np.array(units.coords),
    }
    return PersonSummary(arrays)


def summarise_evoked(
    data: Any,
    forward: Any,
    noise_cov: Any,
    *,
    subjects_dir: Any,
    contrast: tuple[str, str] | None,
    **options: Any,
) -> PersonSummary:
    """Return the summary of one person's evoked response.

    Parameters
    ----------
    data, forward, noise_cov
        As in the methods.
    subjects_dir
        The FreeSurfer subjects' folder, or None.
    contrast
        The two conditions whose difference is summarised, or None.
    **options
        The method's options, which must include ``level``.
    """
    transforms = _transforms(forward, subjects_dir)
    data_options: Any = options | {"contrast": contrast}
    prepared = prepare(data, forward, noise_cov, data_options, clean=True)
    detection = detect(prepared, options["level"], n_regions=0)
    search = detection.search
    arrays = _head_arrays(detection.space, detection.dipoles, transforms)
    arrays |= _average_arrays(prepared.recordings, detection.space)
    for index, (recording, average, trials) in enumerate(
        zip(prepared.recordings, search.averages, search.trials, strict=True)
    ):
        if trials is not None and search.in_first_condition is not None:
            trials = _paired_differences(trials, search.in_first_condition)
        for name, array in _condition_arrays(recording, average, trials).items():
            arrays[f"{name}{index}"] = array
    return PersonSummary(arrays)


def _transforms(forward: mne.Forward, subjects_dir: Any) -> dict[str, Any]:
    """Return the subject's name and the transforms that lead from the head to MNI305."""
    check_forward(forward)
    name = forward["src"][0].get("subject_his_id")
    to_mri = np.linalg.inv(forward["mri_head_t"]["trans"])
    return {"subject": name, "to_mri": to_mri, "to_mni": mri_to_mni(name, subjects_dir)}


def _head_arrays(
    space: SearchSpace, dipoles: DipoleFit, transforms: dict[str, Any]
) -> dict[str, Any]:
    """Return the arrays that every summary has, with one source for each lattice cell."""
    candidates = dipoles.candidates
    positions = candidates.locations.positions
    midline = candidates.locations.midline
    to_mni = transforms["to_mni"] @ transforms["to_mri"]
    mni = mne.transforms.apply_trans(to_mni, positions)
    cells, sources = cells_among(mni)
    if not cells.size:
        raise ValueError(
            "No source lies in the brain in MNI space. Check the coregistration."
        )
    return transforms | {
        "cells": cells,
        "positions": positions[sources],
        "mni": mni[sources],
        "gain": candidates.gain[sources],
        "axes": unit(space.axes(sources) @ to_mni[:3, :3].T),
        "gain_unit": space.gain_unit,
        "eye_fields": candidates.eye_fields,
        "error_variances": candidates.error_variances,
        "midline": np.append(midline.normal, midline.offset),
        "filters": dipoles.filters,
        "artefact_filters": dipoles.artefact_filters,
        "artefacts": dipoles.artefacts,
        "artefact_names": np.array(dipoles.artefact_names, str),
    }


def _average_arrays(recordings: list[Recording], space: SearchSpace) -> dict[str, Any]:
    """Return the arrays of `PersonSummary.averages`."""
    conditions = recordings[0].conditions or recordings
    arrays = {
        "names": np.array([one.evoked.comment or "" for one in conditions], str),
        "counts": np.array([one.evoked.nave for one in conditions], float),
    }
    for index, one in enumerate(conditions):
        arrays[f"times{index}"] = one.evoked.times[one.span]
        whitened = space.noise.whiten(one.evoked, 1)[:, one.span]
        arrays[f"average{index}"] = space.basis.T @ whitened
    return arrays


def _condition_arrays(
    recording: Recording, average: AverageTest, trials: Floats | None
) -> dict[str, Floats]:
    """Return the coefficients and waveforms of one condition; see `PersonSummary`."""
    times = recording.times
    sfreq = recording.evoked.info["sfreq"]

    def in_span(centres: Indices) -> Indices:
        return (centres >= average.span.start) & (centres < average.span.stop)

    def coefficients(matrix: Floats, samples: Floats) -> Floats:
        return np.stack([matrix @ trial.T for trial in samples], axis=1).astype("f")

    matrix, centres, widths = _bumps(average) if trials is None else _bins(recording)
    tested = in_span(centres)
    if not tested.any():
        raise ValueError(
            "The data are too short to tell a response in. Pass longer ones."
        )
    arrays = {
        "coefs": coefficients(matrix, average.data[None] if trials is None else trials),
        "waveforms": np.c_[times[centres], widths / sfreq, tested],
    }
    if trials is not None:
        matrix, centres, widths = _bumps(average)
        tested = in_span(centres)
        arrays["bump_coefs"] = coefficients(matrix[tested], trials)
        arrays["bump_waveforms"] = np.c_[times[centres], widths / sfreq, tested][tested]
    return arrays


def _bumps(average: AverageTest) -> tuple[Floats, Indices, Floats]:
    """Return the bumps, shape (n_bumps, n_times), and their centres and widths in samples.

    Bumps within one width of either end of the recording are left out, because their noise
    differs. So are bumps that are narrower than 1/64 of the span.
    """
    waveforms, span = average.waveforms, average.span
    centres, widths = waveforms.centres, waveforms.widths
    margins = np.minimum(centres, average.data.shape[1] - 1 - centres)
    # Bumps that lie one width apart are dense enough when many people are pooled.
    thinned = []
    for family in waveforms.families:
        stride = round(1 / waveforms.hops[family.start])
        thinned.append(np.arange(family.stop - family.start) % stride == 0)
    wide_enough = widths >= (span.stop - span.start) / 64
    used = np.flatnonzero(wide_enough & (margins >= widths) & np.concatenate(thinned))
    return waveforms.matrix[used].toarray(), centres[used], widths[used]


def _bins(recording: Recording) -> tuple[Floats, Indices, Floats]:
    """Return time bins, shape (n_bins, n_times), and their centres and widths in samples.

    Each row takes the mean over about 6 ms. Unless the recording's zero can be trusted, it
    also subtracts the mean of all bins. The bins end with the span, because what follows
    may be an artefact. They are widened so that at most 128 lie in the span, and at most as
    many lie before it.
    """
    span = recording.within_valid(recording.span)
    sfreq = recording.evoked.info["sfreq"]
    width = max(round(0.006 * sfreq), math.ceil((span.stop - span.start) / 128), 1)
    n_before = min(span.start // width, 128)
    starts = np.arange(span.start - width * n_before, span.stop, width)
    stops = np.minimum(starts + width, span.stop)
    samples = np.arange(len(recording.times))
    in_bin = (samples >= starts[:, None]) & (samples < stops[:, None])
    means = in_bin / in_bin.sum(axis=1, keepdims=True)
    if not recording.has_true_zero:
        means -= means.mean(axis=0)
    centres = np.minimum(starts + width // 2, span.stop - 1)
    return means, centres, np.full(len(starts), width)


def _paired_differences(trials: Floats, is_first: Indices) -> Floats | None:
    """Return differences between two conditions' trials, or None if there are too few.

    The condition with more trials is first averaged in groups of consecutive trials, so
    that both have the same number. ``is_first`` marks the trials of the first condition.
    """
    conditions = trials[is_first], trials[~is_first]
    n_pairs = min(map(len, conditions))
    first, second = (
        np.array([group.mean(axis=0) for group in np.array_split(condition, n_pairs)])
        for condition in conditions
    )
    return first - second if n_pairs >= FEWEST_TRIALS else None
