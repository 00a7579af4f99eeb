"""Find the regions of an estimate, and assess how significant and how precise each is."""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from .._adapter.measurement import MeasurementModel
from .._detection.candidates import Midline
from .._detection.detect import Detection
from .._detection.posterior import DetectedSource
from .._detection.search_space import SearchSpace
from .._results.assemble import MethodResult
from .._results.record import Record
from .division import divide_estimate
from .finding import Finding
from .onsets import with_onsets
from .patch_regions import with_patch_posteriors
from .region import ranked


def localisation_error(magnetic: bool, template: bool) -> float:
    """Return the error in position, in m, that the head model adds to a confidence radius.

    ``magnetic`` says whether there are MEG channels. The errors of coregistration and
    of the skull are calibrated on `simulation.wrong_forward`. If the head is a
    ``template``, it is also offset as a whole from the person's brain, by as much as
    for MNE's sample subject.
    """
    model_error, template_offset = (0.009, 0.005) if magnetic else (0.006, 0.008)
    return float(np.hypot(model_error, template_offset if template else 0.0))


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
    pairs = [(dipoles.sources[index], finding) for index, finding in by_dipole.items()]
    pairs += [
        (detection.test_location(finding.center, finding.course(record)), finding)
        for finding in unexplained
    ]
    findings = [with_uncertainty(record, data.model, *pair) for pair in pairs]
    if record.extended and data.cleaned and not record.params.get("n_regions"):
        # A map always has further peaks. They are regions only if they pass the test.
        findings = [
            finding for finding in findings if (finding.p_value or 0) <= record.level
        ]
    if not dipoles.from_targets:
        order = ranked(record, findings)[: record.params.get("n_regions")]
        findings = [findings[index] for index in order]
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


def with_uncertainty(
    record: Record, model: MeasurementModel, source: DetectedSource, finding: Finding
) -> Finding:
    """Return a finding with its p-value and its confidence radius.

    The radius is meant to hold the true centre nine times in ten. It combines, in
    quadrature, the uncertainty of the dipole's position, half the spacing of the
    sources, and `localisation_error`. It is then widened to hold at least one source of
    the region's core, and any alternative location of the dipole.

    Parameters
    ----------
    record
        The fit.
    model
        The model of the fitted channels.
    source
        The detected dipole that accounts for the region.
    finding
        The region.
    """
    posterior, centre = source.posterior, finding.center
    positions = posterior.positions
    from_dipole = np.linalg.norm(positions - positions[source.index], axis=1)
    spacing = np.sort(from_dipole)[:3].max()  # The distance to the second neighbour.
    head_error = localisation_error(model.has_meg, record.sources.template)
    radius = np.linalg.norm(
        [posterior.spread(centre), source.spread, spacing / 2, head_error]
    )
    distances = np.linalg.norm(record.positions[finding.core] - centre, axis=1)
    radius = max(radius, distances.min() + 1e-6)
    if source.alternative is not None:
        radius = np.hypot(
            radius, np.linalg.norm(source.alternative - centre, axis=1).max()
        )
    return replace(
        finding,
        p_value=source.p_value if source.tested else None,
        condition_p_values=source.condition_p_values if source.tested else None,
        confidence_radius=float(radius),
        pair_is_ambiguous=source.alternative is not None,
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
