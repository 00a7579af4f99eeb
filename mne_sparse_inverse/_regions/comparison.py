"""A fit beside the data that the detector tested, for the posteriors and the checks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._detection.detect import Detection
from .._detection.search import Response
from .._results.record import Record
from .._utils.linalg import correlate, norms, predict, unit
from .._utils.typing import Floats, Indices
from .finding import Finding
from .unexplained import divide_into_parts


@dataclass(frozen=True)
class ComparedFit:
    """A fit, with what its regions' posteriors and its checks share.

    Attributes
    ----------
    record
        The fit.
    findings
        Its regions. There are none if the call did not ask for them.
    detection
        The detector's outcome on the same data.
    """

    record: Record
    findings: list[Finding]
    detection: Detection

    @cached_property
    def parts(self) -> list[Indices]:
        """The indices of the active sources, in groups of neighbours."""
        return divide_into_parts(self.record.positions, norms(self.record.moments))

    @cached_property
    def placement(self) -> sparse.csr_array:
        """The matrix, (n_fitted, n_valid), that puts a prediction among the valid samples.

        It also scales the prediction like `PreparedData.valid_samples`.
        """
        data = self.detection.data
        blocks = [
            factor
            * sparse.eye_array(len(item.valid), format="csr")[item.span][:, item.valid]
            for item, factor in zip(data.recordings, data.nave_factors, strict=True)
        ]
        return sparse.csr_array(sparse.block_diag(blocks))

    @cached_property
    def residual(self) -> Floats:
        """The data less the estimate's field, shape (n_channels, n_valid), not whitened."""
        predicted = np.hstack(self.record.predictions)
        return self.detection.data.valid_samples - predicted @ self.placement

    @cached_property
    def white_residual(self) -> Floats:
        """The `residual`, whitened as in the fit, shape (rank, n_valid)."""
        return self.record.whitener @ self.residual

    @cached_property
    def region_fields(self) -> Floats:
        """Each region's main field as the detector sees it, shape (n_regions, n_directions)."""
        record, space = self.record, self.detection.space
        fields = [
            predict(
                record.fields[one.members],
                correlate(record.moments[one.members], one.course(record)[:, None]),
            )
            for one in self.findings
        ]
        return (space.basis.T @ space.noise.whitener @ np.hstack(fields)).T

    def temporal_filter(self, index: int) -> Floats | None:
        """Return the filter that gives a region's topography, with noise of unit variance.

        It applies to the search's data. It is None if the region lies in flat padding. The
        filter is the region's time course, less those of regions that are so much stronger that
        the error in their fields would swamp its own field.
        """
        courses = np.array([one.course(self.record) for one in self.findings])
        sizes = np.linalg.norm(self.region_fields, axis=1)
        errors = (
            self.detection.space.candidates.head_error * sizes / (sizes[index] or 1.0)
        )
        others = np.delete(errors[:, None] * courses, index, axis=0)
        leaks = np.linalg.solve(
            others @ others.T + np.eye(len(others)), others @ courses[index]
        )
        course = unit(courses[index] - leaks @ others) @ self.placement
        if not course.any():
            return None
        response = Response(
            1.0, np.inf, 0, self.region_fields[index], temporal_filter=course
        )
        return self.detection.search.filters([response])[:, 0]

    @property
    def removed(self) -> Floats:
        """An orthonormal basis of the artefacts that were projected out of the fit."""
        return self.detection.dipoles.artefacts[
            : None if self.detection.data.cleaned else 0
        ]

    def part_fields(self, filters: Floats, whitener: Floats) -> Floats:
        """Return each part's whitened field in some temporal filters, (n_parts, rank, n).

        ``filters`` has shape (n_valid, n).
        """
        moments = correlate(self.record.moments, self.placement @ filters)
        parts = [
            predict(fields, moments[part])
            for part, fields in zip(self.parts, self._gains_of_parts, strict=True)
        ]
        shape = len(parts), whitener.shape[1], filters.shape[1]
        return whitener @ np.reshape(parts, shape)

    @cached_property
    def _gains_of_parts(self) -> list[Floats]:
        return [self.record.fields[part] for part in self.parts]

    def time_in_words(self, sample: int) -> str:
        """Return the time of a fitted sample, with its condition if there are several."""
        conditions = self.record.conditions
        lengths = [len(condition.times) for condition in conditions]
        index = np.repeat(np.arange(len(conditions)), lengths)[sample]
        time = np.concatenate([condition.times for condition in conditions])[sample]
        words = f"{1e3 * time:z.0f} ms"
        if len(conditions) > 1:
            words += f" in {conditions[index].name or f'condition {index + 1}'}"
        return words
