"""Find the regions of an estimate, and assess how significant and how precise each is."""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from .._adapter.coverage import sensor_gaps
from .._adapter.measurement import MeasurementModel
from .._detection.candidates import Midline
from .._detection.detect import Detection
from .._detection.likelihood import Likelihood
from .._detection.posterior import DetectedSource
from .._detection.search_space import SearchSpace
from .._results.assemble import MethodResult
from .._results.record import Record
from .._utils.typing import Floats
from .comparison import ComparedFit
from .division import divide_estimate
from .finding import Finding
from .onsets import with_onsets
from .patch_regions import with_patch_posteriors
from .posterior import (
    HeadErrors,
    TrueCentre,
    likeliest,
    net_moment,
    position_probabilities,
)
from .region import ranked

# The detector inflates the noise's variance threefold, lest noise become a source. The position
# of a source that is known to exist needs only half of that.
_NOISE_DISCOUNT = 2**0.5


def find_regions(
    record: Record, result: MethodResult, detection: Detection
) -> list[Finding]:
    """Return the regions of an estimate, with their p-values, radii, twins and onsets.

    ``record`` is the completed record of the method's ``result``, and ``detection`` is
    the detector's outcome. The regions are in the order of `ranked`, unless a group has
    prescribed the dipoles and their order.
    """
    if not record.moments.any():
        return []
    data, dipoles = detection.data, detection.dipoles
    unexplained: list[Finding] = []
    if result.is_dipoles:
        by_dipole = _one_region_per_dipole(record, detection)
    else:
        by_dipole, unexplained = divide_estimate(record, result.problem, detection)
    if result.sources:
        all_findings = [*by_dipole.values(), *unexplained]
        refined = [
            with_plausible_centre(record, data.model, detection.space, finding)
            for finding in with_patch_posteriors(record, all_findings, result.sources)
        ]
        unexplained = refined[len(by_dipole) :]
        by_dipole = dict(zip(by_dipole, refined, strict=False))
    sources = [dipoles.sources[index] for index in by_dipole]
    sources += [
        detection.test_location(finding.center, finding.course(record))
        for finding in unexplained
    ]
    findings = [*map(with_test, [*by_dipole.values(), *unexplained], sources)]
    shown = list(range(len(findings)))
    if record.extended and data.cleaned and not record.params.get("n_regions"):
        # A map always has further peaks. They are regions only if they pass the test.
        shown = [
            index for index in shown if (findings[index].p_value or 0) <= record.level
        ]
    if not dipoles.from_targets:
        order = ranked(record, [findings[index] for index in shown])
        shown = [shown[rank] for rank in order[: record.params.get("n_regions")]]
    fit = ComparedFit(record, [findings[index] for index in shown], detection)
    findings = [
        _with_posterior(fit, rank, sources[index]) for rank, index in enumerate(shown)
    ]
    findings = with_twins(findings, dipoles.candidates.locations.midline)
    if all(source.tested for source in dipoles.sources):
        findings = with_onsets(record, findings, data.model.gain_sample)
    return findings


def _one_region_per_dipole(record: Record, detection: Detection) -> dict[int, Finding]:
    """Return each dipole's region by its index, if the estimate consists of the dipoles."""
    space, dipoles = detection.space, detection.dipoles
    indices = space.indices[[source.index for source in dipoles.sources]]
    members = np.searchsorted(record.sources.active, indices)
    findings = {}
    for index, member in enumerate(members[:, None]):
        finding = Finding(member, member, dipoles.centres[index])
        findings[index] = with_plausible_centre(
            record, detection.data.model, space, finding
        )
    return findings


def with_twins(findings: list[Finding], midline: Midline) -> list[Finding]:
    """Return the findings, each with the index of any partner in the other hemisphere."""
    twins = midline.pair_centres(
        np.reshape([finding.center for finding in findings], (-1, 3))
    )
    return [
        replace(finding, twin=twin)
        for finding, twin in zip(findings, twins, strict=True)
    ]


def with_test(finding: Finding, source: DetectedSource) -> Finding:
    """Return a finding with the p-values of the detected dipole that accounts for it."""
    return replace(
        finding,
        p_value=source.p_value if source.tested else None,
        condition_p_values=source.condition_p_values if source.tested else None,
        pair_is_ambiguous=source.alternative is not None,
    )


def _with_posterior(fit: ComparedFit, index: int, source: DetectedSource) -> Finding:
    """Return one of a fit's findings with its radius, its likely sources and its net moment."""
    record, finding, detection = fit.record, fit.findings[index], fit.detection
    space, candidates = detection.space, detection.space.candidates
    probabilities, weights = (
        source.posterior.probabilities,
        np.ones(space.basis.shape[1]),
    )
    errors = HeadErrors.of(record, detection.data.model)
    displacement = errors.displacement
    prior_costs: Floats | float = 0.0
    if source.is_paired:
        # The two sides' fields can be so alike that either side alone could lie almost
        # anywhere. It is their symmetry that placed them, so their radii rest on it too.
        prior_costs = source.posterior.prior_costs
        displacement = np.hypot(displacement, source.spread / 3**0.5)
    if (temporal_filter := fit.temporal_filter(index)) is not None:
        topography = detection.search.data @ temporal_filter
        # The head model's error grows with the brain's field, and not with an artefact.
        topography -= fit.removed.T @ (fit.removed @ topography)
        likelihood = Likelihood(_NOISE_DISCOUNT * topography[:, None], candidates)
        others = np.vstack([np.delete(fit.region_fields, index, axis=0), fit.removed])
        gaps = sensor_gaps(detection.data.model)[space.indices]
        probabilities = position_probabilities(
            likelihood, candidates, others, gaps, prior_costs
        )
        weights = likelihood.weights
    finding = with_location(record, space, finding, source, probabilities, displacement)

    to_directions = weights[:, None] * (space.basis.T @ space.noise.whitener)
    kept, shares = likeliest(probabilities)
    lead_fields = space.gain_unit * weights * candidates.gain[kept].astype(float)
    field = weights * fit.region_fields[index]
    error = np.hypot(errors.scaling, _noise_at_peak(record, finding))
    dipole_filter, factors = net_moment(
        lead_fields, space.axes(kept), shares, field, error
    )
    finding = replace(finding, dipole_filter=dipole_filter @ to_directions)
    low, high = abs(finding.moment(record)).max() * np.array(factors)
    return replace(finding, moment_interval=(float(low), float(high)))


def _noise_at_peak(record: Record, finding: Finding) -> float:
    """Return a typical sample's residual over a region's field at its peak, at most one."""
    course = finding.course(record)
    peak = abs(course).max() * finding.size(record)
    residual = np.hstack(
        [np.subtract(*record.whitened(one)) for one in record.conditions]
    )
    noise = np.sqrt(np.median(np.mean(residual**2, axis=0)))
    return min(float(noise / (peak + 1e-100)), 1.0)


def with_location(
    record: Record,
    space: SearchSpace,
    finding: Finding,
    source: DetectedSource,
    probabilities: Floats,
    displacement: float,
) -> Finding:
    """Return a finding with its confidence radius and its likely sources.

    The radius holds the true centre nine times in ten. It is widened, if need be, to hold one
    source of the region's core, and the alternative to a dipole that may be a mirrored pair.

    Parameters
    ----------
    record
        The fit.
    space
        The sources that the detector searched.
    finding
        The region.
    source
        The detected dipole that accounts for the region.
    probabilities : shape (n_candidates,)
        The posterior of the dipole's position.
    displacement
        The standard deviation of the true centre about the dipole along each axis, in m.
    """
    positions, centre = space.candidates.locations.positions, finding.center
    from_mode = cdist(positions[[np.argmax(probabilities)]], positions)[0]
    spacing = np.sort(from_mode)[:3].max()  # The distance to the second neighbour.
    # The dipole lies anywhere in its cell of the mesh.
    true_centre = TrueCentre(
        positions, probabilities, np.hypot(displacement, spacing / 12**0.5)
    )
    nearest = cdist([centre], record.positions[finding.core]).min()
    radius = max(true_centre.radius(centre), nearest + 1e-6)
    if source.alternative is not None:
        radius = np.hypot(radius, cdist([centre], source.alternative).max())
    likely, shares = true_centre.on_sources(positions)
    return replace(
        finding,
        confidence_radius=float(radius),
        likely_sources=space.indices[likely],
        probabilities=shares,
    )


def with_plausible_centre(
    record: Record, model: MeasurementModel, space: SearchSpace, finding: Finding
) -> Finding:
    """Return a finding whose centre, the mean of a posterior, lies at a plausible position.

    If the source nearest to the centre is on the medial wall, or in another source
    space than the region, the centre moves to the nearest source of the region's core.

    Parameters
    ----------
    record
        The fit.
    model
        The model of the fitted channels, which knows the allowed sources.
    space
        The sources that the detector searched.
    finding
        The region.
    """
    sources, centre = record.sources, [finding.center]
    closest = model.allowed[np.argmin(cdist(centre, sources.positions[model.allowed]))]
    if (
        closest in space.indices
        and sources.space_of(closest) == sources.spaces[finding.core[0]]
    ):
        return finding
    core = record.positions[finding.core]
    return replace(finding, center=core[np.argmin(cdist(centre, core))])
