"""The checks that a fit makes of itself.

A check is a function of a `ComparedFit` fit that yields a `Check` for the whole fit, or one for
each region. To add one, write that function, list it in `_CHECKS`, and describe it in
`paragraph._checks` and in the manual.
"""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import uniform_filter1d

from .._adapter.coverage import UNCOVERED_GAP, sensor_gaps
from .._anatomy.scalp import CENTRE
from .._detection.artefacts import best_artefact
from .._detection.competitors import UNKNOWN, competitors
from .._detection.detect import Detection
from .._detection.levelling import FIELD_RCOND
from .._results.record import Record
from .._results.record_parts import Check
from .._utils.linalg import unit
from .._utils.messages import Remedy
from .comparison import ComparedFit
from .finding import Finding
from .region import rounded
from .unexplained import is_explained, strongest_leftover

# The field at a region's peak is averaged over this time, in s, to lower its noise.
_PEAK_WINDOW = 0.02
# A region fails if an artefact's advantage exceeds this, about half of what would remove it.
_DOUBTFUL_ADVANTAGE = 1.0
# A region fails if it lies where no sensor covers the head with more than this probability.
_MOST_UNCOVERED = 0.2
# The largest plausible moment in A·m: 50 cm² of cortex at 1 nAm/mm², with no cancellation.
_LARGEST_MOMENT = 5e-6
# A region's field may be this many times the measured one, as other sources can oppose it.
_MOST_CANCELLATION = 2.0


def run_checks(
    record: Record, findings: list[Finding] | None, detection: Detection
) -> list[Check]:
    """Return the outcome of every check. Without ``findings``, no region is checked."""
    fit = ComparedFit(record, findings or [], detection)
    return [outcome for check in _CHECKS for outcome in check(fit)]


def _residual(fit: ComparedFit) -> Iterator[Check]:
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


def _advice_on_residual(fit: ComparedFit) -> tuple[str, tuple[Remedy, ...]]:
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
        "tmin and tmax, or ask for more regions with n_regions. If it is not from the brain, "
        "look for artefacts and bad channels, and check the coregistration and whether the "
        "source space is fine enough."
    ), (Remedy.SET_N_REGIONS, Remedy.SET_SPAN)


def _goodness_of_fit(fit: ComparedFit) -> Iterator[Check]:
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


def _explains_sample(fit: ComparedFit, sample: int) -> bool:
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
    residual = np.split(fit.white_residual, stops[:-1], axis=1)[condition[sample]]
    means = uniform_filter1d(residual, window.sum())
    return is_explained(
        record.whitener @ data.valid_samples[:, window].mean(axis=1),
        fit.part_fields(window[:, None] / window.sum(), record.whitener)[:, :, 0],
        float(np.median(np.sum(means**2, axis=0))),
        fit.detection.dipoles.candidates.head_error,
    )


def _artefact(fit: ComparedFit) -> Iterator[Check]:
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


def _likeliest_artefact(fit: ComparedFit, index: int) -> tuple[str | None, float]:
    """Return the `best_artefact` for the field of one region.

    That field is the data's topography in the region's time course, less what the other
    regions contribute to it. A twin stays in it, because the eyes resemble a mirrored pair.
    """
    detection, finding = fit.detection, fit.findings[index]
    search = detection.search
    if (temporal_filter := fit.temporal_filter(index)) is None:
        return None, 0.0
    removed = fit.removed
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


def _coverage(fit: ComparedFit) -> Iterator[Check]:
    """Check that each region lies where the sensors cover the head."""
    model = fit.detection.data.model
    for index, finding in enumerate(fit.findings):
        assert finding.likely_sources is not None
        assert finding.probabilities is not None
        gaps = sensor_gaps(model)[finding.likely_sources]
        uncovered = finding.probabilities * (gaps > UNCOVERED_GAP)
        share = float(uncovered.sum())
        if share <= _MOST_UNCOVERED:
            message = f"The sensors cover the head around region {index + 1}."
            yield Check("coverage", index, True, share, message)
            continue
        # The gaps may lie on both sides of the head, so the mean is not in any of them.
        position = fit.record.sources.positions[
            finding.likely_sources[np.argmax(uncovered)]
        ]
        advice = "Record with more electrodes, or with fewer bad channels."
        if model.has_meg:
            advice = "Add EEG, or seat the head deeper in the helmet."
        elif position[2] < CENTRE[2]:
            advice = (
                "More inferior electrodes, such as F9, T9, F10 and T10, would tell."
            )
        message = (
            f"Region {index + 1} may lie where no sensor covers the head, such as at "
            f"{{place}}; the probability is {share:.0%}. Its centre and its name may then be "
            f"far off, so go by its radius. {advice}"
        )
        yield Check("coverage", index, False, share, message, position)


def _moment(fit: ComparedFit) -> Iterator[Check]:
    """Check that cortex can give each region's moment, and that the sensors bear it out."""
    record = fit.record
    data = np.hstack([record.whitened(condition)[0] for condition in record.conditions])
    for index, finding in enumerate(fit.findings):
        course = abs(finding.moment(record))
        peak = int(np.argmax(course))
        field = record.field_of(
            finding.members, record.moments[finding.members][..., [peak]]
        )
        cancelled = np.linalg.norm(field) / (np.linalg.norm(data[:, peak]) + 1e-100)
        ratios = course[peak] / _LARGEST_MOMENT, cancelled / _MOST_CANCELLATION
        start = (
            f"The moment of region {index + 1}, {rounded(1e9 * course[peak]):g} nAm,"
        )
        remedies: tuple[Remedy, ...] = ()
        if max(ratios) <= 1:
            message = f"{start} is plausible, and the measured field bears it out."
        elif ratios[0] > ratios[1]:
            remedies = (Remedy.SCALE_DATA,)
            message = (
                f"{start} is more than cortex gives. Check the unit of the data, and whether "
                "it is a stimulating electrode or another artefact."
            )
        else:
            message = (
                f"{start} would give {cancelled:.1f} times the measured field, which other "
                "sources of the estimate cancel. The data do not determine such moments, so do "
                "not report them. Fit fewer regions, use a higher penalty, or take the moments "
                "from fit_dipoles."
            )
        value = float(max(ratios))
        yield Check("moment", index, value <= 1, value, message, None, remedies)


_CHECKS = (_residual, _goodness_of_fit, _artefact, _coverage, _moment)
