"""The checks that a fit makes of itself.

A check is a function of a `Checked` fit that yields a `Check` for the whole fit, or one for
each region. To add one, write that function, list it in `_CHECKS`, and describe it in
`paragraph._checks` and in the manual.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.ndimage import uniform_filter1d

from .._detection.artefacts import best_artefact
from .._detection.competitors import UNKNOWN, competitors
from .._detection.detect import Detection
from .._detection.levelling import FIELD_RCOND
from .._detection.search import Response
from .._results.record import Record
from .._results.record_parts import Check
from .._utils.linalg import norms, predict, unit
from .._utils.messages import Remedy
from .._utils.typing import Floats, Indices
from .finding import Finding
from .unexplained import divide_into_parts, is_explained, strongest_leftover

# The field at a region's peak is averaged over this time, in s, to lower its noise.
_PEAK_WINDOW = 0.02
# A region fails if an artefact's advantage exceeds this, about half of what would remove it.
_DOUBTFUL_ADVANTAGE = 1.0


@dataclass(frozen=True)
class Checked:
    """A fit, with what its checks share.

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
        predicted = predict(self.record.fields, self.record.moments)
        return self.detection.data.valid_samples - predicted @ self.placement

    @cached_property
    def region_fields(self) -> Floats:
        """Each region's main field as the detector sees it, shape (n_regions, n_directions)."""
        record, space = self.record, self.detection.space
        fields = [
            predict(
                record.fields[one.members],
                record.moments[one.members] @ one.course(record)[:, None],
            )
            for one in self.findings
        ]
        return (space.basis.T @ space.noise.whitener @ np.hstack(fields)).T

    def part_fields(self, filters: Floats, whitener: Floats) -> Floats:
        """Return each part's whitened field in some temporal filters, (n_parts, rank, n).

        ``filters`` has shape (n_valid, n).
        """
        fields = self.record.fields
        moments = self.record.moments @ (self.placement @ filters)
        parts = [whitener @ predict(fields[part], moments[part]) for part in self.parts]
        return np.reshape(parts, (len(parts), len(whitener), filters.shape[1]))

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


def run_checks(
    record: Record, findings: list[Finding] | None, detection: Detection
) -> list[Check]:
    """Return the outcome of every check. Without ``findings``, no region is checked."""
    fit = Checked(record, findings or [], detection)
    return [outcome for check in _CHECKS for outcome in check(fit)]


def _residual(fit: Checked) -> Iterator[Check]:
    """Check that the estimate leaves no response unexplained."""
    detection = fit.detection.unweighted or fit.detection
    dipoles, space = detection.dipoles, detection.space
    if not dipoles.filters.size:
        message = "No response from the brain stands out from the noise."
        yield Check("residual", None, True, 0.0, message)
        return
    whitener = space.basis.T @ space.noise.whitener
    leftover = strongest_leftover(
        detection.search.data @ dipoles.filters,
        fit.part_fields(dipoles.filters, whitener),
        fit.record.positions[[part[0] for part in fit.parts]],
        dipoles.candidates,
        dipoles.artefacts,
    )
    # The responses are significant, so an empty estimate fails however weak they are.
    if leftover.excess <= 1 and fit.record.moments.any():
        message = "No response remains beyond the noise and the head model's error."
        yield Check("residual", None, True, leftover.excess, message)
        return
    course = leftover.spatial_filter @ whitener @ fit.residual
    contributions = course * (dipoles.filters @ leftover.combination)
    peak = int(np.argmax(fit.placement @ contributions))
    advice, remedies = _advice_on_residual(fit)
    message = (
        "The estimate leaves a response unexplained, at about "
        f"{fit.time_in_words(peak)} and roughly at {{place}}. {advice}"
    )
    excess = max(leftover.excess, 1.0)
    yield Check("residual", None, False, excess, message, leftover.position, remedies)


def _advice_on_residual(fit: Checked) -> tuple[str, tuple[Remedy, ...]]:
    """Return the likely reason why a response is left, what to try, and the remedies."""
    params = fit.record.params
    if fit.detection.dipoles.from_targets:
        return (
            "The likely cause is that the fit was held to the regions of a group or of a "
            "spike's peak. Fit these data by themselves to see their other sources."
        ), ()
    restrictions = [
        name
        for name in ("labels", "weights")
        if fit.detection.unweighted and params.get(name) is not None
    ]
    if params.get("n_regions"):
        restrictions.append("n_regions")
    if restrictions:
        return (
            f"The likely cause is the restriction by {' and '.join(restrictions)}, and the "
            "response may bias the sources that were fitted. Fit without the restriction "
            "to compare."
        ), ()
    if not isinstance(params.get("alpha", "auto"), str):
        return 'The likely cause is too high a penalty. Lower alpha, or use "auto".', ()
    return (
        "A source may be missing. Look at the residual at that time, and fit it alone with "
        "tmin and tmax, or ask for more regions with n_regions. If it is no brain activity, "
        "look for artefacts and bad channels, and check the coregistration and whether the "
        "source space is fine enough."
    ), (Remedy.SET_N_REGIONS, Remedy.SET_SPAN)


def _goodness_of_fit(fit: Checked) -> Iterator[Check]:
    """Check that the estimate explains the field at each region's peak."""
    record = fit.record
    for index, finding in enumerate(fit.findings):
        peak = int(np.argmax(abs(finding.moment(record))))
        passed = _explains_sample(fit, peak)
        gof = float(record.gof[peak])
        message = (
            f"At the peak of region {index + 1}, at {fit.time_in_words(peak)}, the estimate "
            f"explains {gof:z.0f}% of the field. "
        )
        if passed:
            message += (
                "The noise, the head model's error and shrinkage account for the rest."
            )
        else:
            message += (
                "The rest exceeds the noise and the head model's error, so another source may "
                "be missing, or the region may be an artefact. Look at the residual at that "
                "time, remove artefacts and bad channels, and check the coregistration."
            )
        yield Check("goodness_of_fit", index, passed, gof, message)


def _explains_sample(fit: Checked, sample: int) -> bool:
    """Return whether the estimate explains the mean field around one fitted sample.

    The noise is the median of what it leaves in all such windows of the same recording.
    """
    record, data = fit.record, fit.detection.data
    lengths = [len(condition.times) for condition in record.conditions]
    condition = np.repeat(np.arange(len(lengths)), lengths)
    reach = round(_PEAK_WINDOW / 2 * record.conditions[0].info["sfreq"])
    near = abs(np.arange(len(condition)) - sample) <= reach
    window = (near & (condition == condition[sample])) @ fit.placement > 0
    if (
        not window.any()
    ):  # The sample lies in flat padding, which holds nothing to explain.
        return True
    stops = np.cumsum([recording.valid.sum() for recording in data.recordings])
    residual = np.split(fit.residual, stops[:-1], axis=1)[condition[sample]]
    means = uniform_filter1d(record.whitener @ residual, window.sum())
    return is_explained(
        record.whitener @ data.valid_samples[:, window].mean(axis=1),
        fit.part_fields(window[:, None] / window.sum(), record.whitener)[:, :, 0],
        float(np.median(np.sum(means**2, axis=0))),
        fit.detection.dipoles.candidates.head_error,
    )


def _artefact(fit: Checked) -> Iterator[Check]:
    """Check that the brain explains each region's field better than an artefact would."""
    for index in range(len(fit.findings)):
        cause, advantage = _likeliest_artefact(fit, index)
        message = f"The brain explains the field of region {index + 1} better than an artefact."
        if cause:
            message = (
                f"Region {index + 1} may be an artefact: {cause} would explain its field at "
                "least as well as the brain does. Look at its topography and its time course "
                "in the data, and at the single trials."
            )
        yield Check("artefact", index, not cause, advantage, message)


def _likeliest_artefact(fit: Checked, index: int) -> tuple[str | None, float]:
    """Return the `best_artefact` for the field of one region.

    That field is the data's topography in the region's time course, less what the other
    regions contribute to it. A twin stays in it, because the eyes resemble a mirrored pair.
    """
    detection, finding = fit.detection, fit.findings[index]
    search = detection.search
    course = finding.course(fit.record) @ fit.placement
    if not course.any():  # The region lies in flat padding.
        return None, 0.0
    response = Response(
        1.0, np.inf, 0, fit.region_fields[index], temporal_filter=course
    )
    temporal_filter = search.filters([response])[:, 0]
    removed = detection.dipoles.artefacts[: None if detection.data.cleaned else 0]
    topography = search.data @ temporal_filter
    fields = np.vstack([unit(fit.region_fields), removed])
    amplitudes = np.linalg.lstsq(fields.T, topography, FIELD_RCOND)[0]
    own = [index] if finding.twin is None else [index, finding.twin]
    amplitudes[own] = 0
    topography -= amplitudes @ fields
    topography -= removed.T @ (removed @ topography)
    sources = competitors(
        detection.data, search, detection.eog, temporal_filter, topography
    )
    brain = (detection.unweighted or detection).space.candidates
    return best_artefact(
        brain,
        [*sources, UNKNOWN],
        topography,
        removed,
        _DOUBTFUL_ADVANTAGE,
        fields[own],
    )


_CHECKS = (_residual, _goodness_of_fit, _artefact)
