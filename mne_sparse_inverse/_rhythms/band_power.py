"""The covariances of the data in a frequency band, and the sources whose power changes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from .._adapter.gain import source_weights
from .._adapter.measurement import MeasurementModel
from .._adapter.noise import NoiseModel
from .._adapter.rank_mismatch import RankMismatch
from .._adapter.recordings import check_forward
from .._detection.artefacts import best_artefact, best_sensor_group
from .._detection.candidates import MOST_DIRECTIONS
from .._detection.competitors import EYES
from .._detection.search import RIDGE, Response
from .._detection.search_space import SearchSpace
from .._detection.sources import DipoleFit, TargetSources, find_sources
from .._io.sensors import sensor_positions
from .._utils.checks import check_memory
from .._utils.linalg import GainDirections, correlate, unit, whitening
from .._utils.typing import Floats, Indices
from .comparison import Comparison
from .power_search import PowerSearch, decibels


@dataclass(frozen=True)
class BandPower:
    """The whitened band covariances of a `Comparison`, and the model of its channels.

    Attributes
    ----------
    comparison
        The data, the reference and the band, without flat trials.
    model
        The fitted channels and the allowed sources.
    space
        The dipoles that may explain a change.
    noise
        Its whitener takes the channels to the directions of ``covariances``. It whitens
        the pooled covariance in the band, with 5% of the mean variance added.
    covariances : shape (n_segments * n_parts, n_directions, n_directions)
        The real cross-spectrum of each segment, averaged over the frequencies of each of
        the `Comparison.parts` in turn.
    muscle_covariances : shape (n_segments, n_directions, n_directions)
        The same above both the band and 35 Hz, where muscle activity shows. If the data
        end below that, the last quarter of their pass band is used. It is None without a
        reference, or with fewer than three such frequencies.
    level
        The significance level of the whole search.
    """

    comparison: Comparison
    model: MeasurementModel
    space: SearchSpace
    noise: NoiseModel
    covariances: Floats
    muscle_covariances: Floats | None
    level: float

    @classmethod
    def of(
        cls, comparison: Comparison, forward: Any, labels: Any, rank: Any, level: float
    ) -> Self:
        """Compute the whitened covariances of a comparison's segments.

        Parameters
        ----------
        comparison
            The data, the reference and the band.
        forward
            The forward solution.
        labels, rank, level
            As in `power_contrast`.
        """
        model = _measurement_model(comparison, forward, labels, rank)
        comparison = comparison.without_flat(model.names)
        if comparison.reference:
            segments = [
                comparison.segments(side, model.names)
                for side in (comparison.data, comparison.reference)
            ]
            model = model.without_mismatch(
                RankMismatch.of(segments, model.info, model.names)
            )
        initial_whitener = model.initial_noise.whitener
        directions = GainDirections.of(correlate(model.gain_sample, initial_whitener.T))
        reduction = directions.vectors[:, :MOST_DIRECTIONS].T @ initial_whitener

        parts = comparison.parts
        muscle_bins = _muscle_bins(comparison)
        if len(muscle_bins) < 3:
            muscle_bins = comparison.bins(
                max(20, 0.75 * comparison.pass_band[1]), np.inf
            )
        if comparison.reference and len(muscle_bins) > 2:
            parts = [*parts, muscle_bins]

        shape = len(comparison.in_data), len(parts), len(reduction), len(reduction)
        check_memory(
            {"use fewer trials, or crop the Raw": 1.5 * np.prod(shape, dtype=float)}
        )
        covariances = np.empty(shape, "f")
        reduction = reduction / _typical_size(comparison, model.names, reduction)
        for segment_covariances, spectrum in zip(
            covariances, spectra(comparison, model.names, reduction), strict=True
        ):
            for part, bins in enumerate(parts):
                # Real and imaginary parts become columns, which gives the real part of
                # the cross-spectrum.
                coefs = np.ascontiguousarray(spectrum[:, bins]).view("f")
                segment_covariances[part] = coefs @ coefs.T / len(bins)

        pooled_whitener = _pooled_whitener(covariances[:, 0])
        # The pooled covariance holds the signal too, so it does not count as measured
        # noise, and its shrinkage is one.
        noise = replace(
            model.initial_noise,
            whitener=pooled_whitener @ reduction,
            origin="trials",
            shrinkage=1.0,
        )
        space = SearchSpace.of(model, noise)
        transform = (space.basis.T @ pooled_whitener).astype("f")
        whitened = transform @ covariances @ transform.T
        n_parts = len(comparison.parts)
        return cls(
            comparison,
            model,
            space,
            noise=noise.transformed(space.basis.T),
            covariances=whitened[:, :n_parts].reshape(
                -1, len(transform), len(transform)
            ),
            muscle_covariances=whitened[:, -1] if len(parts) > n_parts else None,
            level=level,
        )

    def search(self, rng: np.random.Generator) -> PowerSearch:
        """Return the significance tests, whose relabellings are drawn from ``rng``."""
        comparison = self.comparison
        return PowerSearch(
            self.covariances,
            comparison.contrast,
            self.space.candidates,
            rng,
            rises_only=not comparison.reference,
            level=self.level,
        )

    def detect(
        self,
        rng: np.random.Generator,
        n_regions: int | None,
        targets: TargetSources | None = None,
    ) -> DipoleFit:
        """Return the sources whose power changes.

        ``rng`` draws the relabellings. ``n_regions`` and ``targets`` are passed to
        `find_sources`.
        """
        return find_sources(self.search(rng), self._find_cause, n_regions, targets)

    def power_changes(self, spatial_filter: Floats) -> bool:
        """Return whether the absolute power through a spatial filter changes.

        The test scales each segment to the same total power, so it also responds when only
        a source's share of that total changes. Here the change must exceed two standard
        errors. Against the flanks, it must be a rise that exceeds them by 1 dB.
        """
        change, error = decibels(
            self.covariances, self.comparison.contrast, spatial_filter
        )
        if self.comparison.reference:
            return abs(change) > 2 * error
        return change > 2 * error + 1

    def _find_cause(
        self, response: Response, topography: Floats, nuisance: Floats
    ) -> str | None:
        """Return the cause of an artefact, "" if only a share of the power changes, or None."""
        if cause := self.cause_of(response.spatial_filter, topography, nuisance):
            return cause
        significant = response.p_value <= self.level
        return (
            ""
            if significant and not self.power_changes(response.spatial_filter)
            else None
        )

    def cause_of(
        self, spatial_filter: Floats, topography: Floats, nuisance: Floats
    ) -> str | None:
        """Return the name of the artefact behind a change, or None for brain activity.

        The causes are one noisy channel, the eyes, and a muscle. A muscle lies under a few
        sensors, and its power changes about as much above the band as within it.

        Parameters
        ----------
        spatial_filter : shape (n_directions,)
            The filter that shows the change.
        topography : shape (n_directions,)
            The topography of the change.
        nuisance : shape (n_nuisance, n_directions)
            A basis of the earlier changes' topographies.
        """
        names = self.model.names
        contrast = self.comparison.contrast
        channels = unit(self.noise.whitener.T).astype("f")
        best_group = partial(
            best_sensor_group, self.space.candidates, topography, nuisance, channels
        )
        single_channels = np.arange(len(names))[:, None]
        outlier = best_group(single_channels, advantage=0.0)
        if outlier is not None:
            return f"noise in {names[outlier]}"
        candidates = self.space.candidates
        eyes = [source for source in candidates.outside if source.name == EYES]
        if best_artefact(candidates, eyes, topography, nuisance)[0]:
            return EYES
        if self.muscle_covariances is None:
            return None
        band_change, muscle_change = (
            decibels(covariances, contrast, spatial_filter)[0]
            for covariances in (self.covariances, self.muscle_covariances)
        )
        if muscle_change * band_change < 0.8 * band_change**2:
            return None
        # Below 35 Hz the brain's rhythms change too. If the data end there, the group of
        # channels must also fit the topography better than any dipole.
        advantage = np.inf if _muscle_bins(self.comparison).size > 2 else 0.0
        centre_channel = best_group(self._neighbours, advantage)
        return (
            None if centre_channel is None else f"muscle near {names[centre_channel]}"
        )

    @cached_property
    def _neighbours(self) -> Indices:
        """The indices of each channel and up to five nearest of its kind, as rows."""
        names = self.model.names
        info = self.model.forward["info"]
        positions = np.zeros((len(names), 3))
        for offset, kind in enumerate({channel["kind"] for channel in info["chs"]}):
            for name, position in sensor_positions(info, names, kind).items():
                # An offset of metres keeps the kinds of channel apart.
                positions[names.index(name)] = position + offset
        return KDTree(positions).query(positions, min(6, len(names) // 4 + 2))[1]


def spectra(
    comparison: Comparison, names: list[str], matrix: Floats
) -> Iterator[Floats]:
    """Yield the Fourier coefficients of each segment, shape (n_rows, n_freqs).

    ``matrix``, shape (n_rows, n_channels), is first applied to the channels in ``names``.
    The data's segments come before the reference's.
    """
    for excerpt in comparison.excerpts:
        yield from excerpt.spectra(comparison.length, names, matrix)


def _muscle_bins(comparison: Comparison) -> Indices:
    """Return the frequency bins above both the band and 35 Hz."""
    high = comparison.band[1]
    return comparison.bins(max(35, 1.125 * high), 100 + high)


def _typical_size(comparison: Comparison, names: list[str], matrix: Floats) -> float:
    """Return a scale on which the covariances fit in single precision."""
    return float(np.abs(next(spectra(comparison, names, matrix))).max()) or 1.0


def _measurement_model(
    comparison: Comparison, forward: Any, labels: Any, rank: Any
) -> MeasurementModel:
    """Return the model of the channels that the data, the reference and the forward share."""
    check_forward(forward)
    recordings = [excerpt.source for excerpt in comparison.excerpts]
    weights = source_weights(forward["src"], None, 0.0, labels)
    return MeasurementModel.of(
        recordings, forward, None, weights, rank, regularised=True
    )


def _pooled_whitener(covariances: Floats) -> Floats:
    """Return the whitener, as rows, of the segments' mean covariance.

    Each segment is first scaled to the same total power. Directions that hold only rounding
    errors are left out.
    """
    sizes = np.einsum("kcc->k", covariances, dtype=float)
    if not (sizes > 0).all():
        raise ValueError(
            f"{np.sum(sizes <= 0)} of {len(sizes)} segments are flat in the band. Drop those "
            "trials, or annotate those spans as bad."
        )
    pooled = np.einsum("k,kcd->cd", np.median(sizes) / sizes / len(sizes), covariances)
    return whitening(pooled, RIDGE, least=1e-6).T
