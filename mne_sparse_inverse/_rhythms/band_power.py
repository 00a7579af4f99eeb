"""A band's covariances, whitened; and the sources whose power differs."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from .._adapter.gain import source_weights
from .._adapter.measurement import MeasurementModel
from .._adapter.noise import NoiseModel
from .._adapter.rank_mismatch import RankMismatch
from .._adapter.recordings import check_forward
from .._detection.artefacts import best_sensor_group, is_ocular
from .._detection.candidates import MOST_DIRECTIONS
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
    """A `Comparison` as arrays.

    Attributes
    ----------
    noise
        The pooled covariance, with 5% of its mean variance added.
    covariances : shape (n_segments, n_directions, n_directions)
        The mean over the frequencies of each segment, or of its `Comparison.parts`.
    muscular
        The same above the band and 35 Hz, if there is a reference; in data that end before, the
        same in the last quarter of their pass band.
    artefact_names
        What the significant changes that are no sources were taken for.
    """

    comparison: Comparison
    model: MeasurementModel
    space: SearchSpace
    noise: NoiseModel
    covariances: Floats
    muscular: Floats | None
    level: float
    artefact_names: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls, comparison: Comparison, forward: Any, labels: Any, rank: Any, level: float
    ) -> Self:
        model = _measurement_model(comparison, forward, labels, rank)
        stated = model.initial_noise.whitener
        fields = GainDirections.of(correlate(model.gain_sample, stated.T)).vectors[
            :, :MOST_DIRECTIONS
        ]
        reduced, parts = fields.T @ stated, comparison.parts
        if len(above := _muscle_bins(comparison)) < 3:
            above = comparison.bins(max(20, 0.75 * comparison.pass_band[1]), np.inf)
        parts = parts + [above] * bool(comparison.reference and len(above) > 2)
        shape = len(comparison.in_data), len(parts), len(reduced), len(reduced)
        check_memory(
            {"use fewer trials, or crop the Raw": 1.5 * np.prod(shape, dtype=float)}
        )
        raw = np.empty(shape, "f")
        reduced = reduced / _typical_size(comparison, model.names, reduced)
        for own, spectrum in zip(
            raw, spectra(comparison, model.names, reduced), strict=True
        ):
            for part, bins in enumerate(parts):
                coefs = np.ascontiguousarray(spectrum[:, bins]).view("f")
                own[part] = coefs @ coefs.T / len(bins)

        pooled = _pooled_whitener(raw[:, 0])
        # A covariance that holds the signal too is no measurement of the noise.
        noise = replace(
            model.initial_noise,
            whitener=pooled @ reduced,
            origin="trials",
            shrinkage=1.0,
        )
        space = SearchSpace.of(model, noise)
        turn = (space.basis.T @ pooled).astype("f")
        white, n_parts = turn @ raw @ turn.T, len(comparison.parts)
        return cls(
            comparison, model, space, noise.transformed(space.basis.T),
            white[:, :n_parts].reshape(-1, len(turn), len(turn)),
            white[:, -1] if len(parts) > n_parts else None, level,
        )  # fmt: skip

    def search(self, rng: np.random.Generator) -> PowerSearch:
        comparison = self.comparison
        return PowerSearch(
            self.covariances,
            comparison.contrast,
            self.space.candidates,
            rng,
            not comparison.reference,
            self.level,
        )

    def detect(
        self,
        rng: np.random.Generator,
        n_regions: int | None,
        targets: TargetSources | None = None,
    ) -> DipoleFit:
        if targets:
            self.artefact_names.extend(targets.artefact_names)
        return find_sources(self.search(rng), self._is_artefact, n_regions, targets)

    def changes(self, spatial: Floats) -> bool:
        """Tell whether a filter's own power differs, and not only its share of the whole."""
        change, error = decibels(self.covariances, self.comparison.contrast, spatial)
        return (
            abs(change) > 2 * error
            if self.comparison.reference
            else change > 2 * error + 1
        )

    def _is_artefact(
        self, response: Response, topography: Floats, beside: Floats
    ) -> bool:
        cause = self.cause_of(response.spatial_filter, topography, beside)
        significant = response.p_value <= self.level
        self.artefact_names.extend([cause] if cause and significant else [])
        return bool(cause) or (
            significant and not self.changes(response.spatial_filter)
        )

    def cause_of(
        self, spatial: Floats, topography: Floats, beside: Floats
    ) -> str | None:
        """Name what is not the brain, if it gives a filter's change and its topography.

        A muscle lies under a few sensors, and changes as much above the band as in it.
        """
        names, contrast = self.model.names, self.comparison.contrast
        channels = unit(self.noise.whitener.T).astype("f")
        given = self.space.candidates, topography, beside, channels
        if (lone := best_sensor_group(*given, np.c_[: len(names)], 0.0)) is not None:
            return f"noise in {names[lone]}"
        if is_ocular(self.space.candidates, topography, 0, beside):
            return "the eyes"
        if self.muscular is None:
            return None
        inside, above = (
            decibels(x, contrast, spatial)[0] for x in (self.covariances, self.muscular)
        )
        if above * inside < 0.8 * inside**2:
            return None
        # Under 35 Hz the brain's rhythms change too, so no dipole may then do better.
        advantage = np.inf if _muscle_bins(self.comparison).size > 2 else 0.0
        patch = best_sensor_group(*given, self._neighbours, advantage)
        return None if patch is None else f"muscle near {names[patch]}"

    @cached_property
    def _neighbours(self) -> Indices:
        """Each channel with its five nearest. MEG and EEG are kept apart."""
        names, info = self.model.names, self.model.forward["info"]
        places = np.zeros((len(names), 3))
        for offset, kind in enumerate({channel["kind"] for channel in info["chs"]}):
            for name, place in sensor_positions(info, names, kind).items():
                places[names.index(name)] = place + offset
        return KDTree(places).query(places, min(6, len(names) // 4 + 2))[1]


def spectra(
    comparison: Comparison, names: list[str], matrix: Floats
) -> Iterator[Floats]:
    """Yield every segment's Fourier coefficients through a matrix."""
    for stretch in comparison.excerpts:
        yield from stretch.spectra(comparison.length, names, matrix)


def _muscle_bins(comparison: Comparison) -> Indices:
    high = comparison.band[1]
    return comparison.bins(max(35, 1.125 * high), 100 + high)


def _typical_size(comparison: Comparison, names: list[str], matrix: Floats) -> float:
    """Return a scale on which the covariances fit in single precision."""
    return float(np.abs(next(spectra(comparison, names, matrix))).max()) or 1.0


def _measurement_model(
    comparison: Comparison, forward: Any, labels: Any, rank: Any
) -> MeasurementModel:
    check_forward(forward)
    sources = [one.source for one in comparison.excerpts]
    prior = source_weights(forward["src"], None, 0.0, labels)
    model = MeasurementModel.of(sources, forward, None, prior, rank, regularised=True)
    if not comparison.reference:
        return model
    segments = [
        comparison.segments(side, model.names)
        for side in (comparison.data, comparison.reference)
    ]
    return model.without_mismatch(RankMismatch.of(segments, model.info, model.names))


def _pooled_whitener(covariances: Floats) -> Floats:
    """Scale each segment to one size, and leave out directions that hold only rounding."""
    sizes = np.einsum("kcc->k", covariances, dtype=float)
    if not (sizes > 0).all():
        raise ValueError(
            f"{np.sum(sizes <= 0)} of {len(sizes)} segments are flat in the band. Drop those "
            "trials, or annotate those spans as bad."
        )
    pooled = np.einsum("k,kcd->cd", np.median(sizes) / sizes / len(sizes), covariances)
    return whitening(pooled, RIDGE, least=1e-6).T
