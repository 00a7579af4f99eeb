"""Turn the sources whose power changes into a fit, with their filters, spectra and map."""

from dataclasses import dataclass, replace
from typing import Any, Self

import mne
import numpy as np

from .._adapter.channels import CapPlacement
from .._adapter.estimates import SourceLayout, forward_layout
from .._adapter.forward import source_normals
from .._adapter.graph import source_graph
from .._anatomy.source_space import is_template
from .._detection.candidates import orthonormal
from .._detection.guidance import gaussian_taper
from .._detection.posterior import DetectedSource
from .._detection.sources import DipoleFit
from .._io.sensors import detach_projectors
from .._regions.assessment import (
    with_location,
    with_plausible_centre,
    with_test,
    with_twins,
)
from .._regions.finding import Finding
from .._regions.posterior import HeadErrors
from .._results.assemble import set_electrode_positions
from .._results.diagnosis import noise_model_summary
from .._results.power_record import PowerRecord
from .._results.record import Condition
from .._solvers.solution import Convergence
from .._utils.linalg import unit
from .._utils.process import log_level
from .._utils.typing import Floats, Indices
from .._version import __version__
from .band_power import BandPower
from .power_change import power_change, rms_moments
from .power_search import decibels


@dataclass(frozen=True)
class Beamformers:
    """A unit-gain filter for each source, which nearly nulls the others and the artefacts.

    Attributes
    ----------
    sources
        The detected sources.
    directions : shape (n_sources, 3)
        The unit orientation of each source, in head coordinates.
    fields : shape (n_sources, n_channels)
        The field of each source, in the channels' units per A·m.
    filters : shape (n_sources, n_directions)
        The filters that take whitened data to the moments, in A·m.
    decibels : shape (n_sources,)
        The change in power through each filter, in dB.
    shares : shape (n_sources,)
        Each source's share of the energy of the difference of the whitened covariances.
    """

    sources: list[DetectedSource]
    directions: Floats
    fields: Floats
    filters: Floats
    decibels: Floats
    shares: Floats

    @classmethod
    def of(cls, rhythm: BandPower, dipoles: DipoleFit) -> Self:
        """Compute the beamformers of the sources in ``dipoles``."""
        contrast = rhythm.comparison.contrast
        sources = dipoles.sources
        directions = np.zeros((len(sources), 3))
        fields = np.zeros((len(sources), rhythm.noise.whitener.shape[1]))
        for row, source in enumerate(sources):
            moment = unit(source.moments[0])
            directions[row] = moment @ rhythm.space.axes(source.index)
            fields[row] = moment @ rhythm.space.lead_field(source.index)
        whitened = fields @ rhythm.noise.whitener.T
        unit_fields = unit(np.vstack([whitened, dipoles.artefacts]))
        # The data are whitened, so the beamformers are a regularised pseudo-inverse.
        filters = np.linalg.solve(
            unit_fields @ unit_fields.T + 0.05 * np.eye(len(unit_fields)), unit_fields
        )
        filters = filters[: len(whitened)]
        filters = filters / np.vecdot(filters, whitened)[:, None]
        changes = [
            decibels(rhythm.covariances, contrast, unit(row_filter))[0]
            for row_filter in filters
        ]
        total_powers = np.einsum("kcc->k", rhythm.covariances)
        difference = np.tensordot(
            contrast.weights @ contrast.units / total_powers, rhythm.covariances, 1
        )
        basis = orthonormal(whitened)
        shares = np.vecdot(basis @ difference, basis) ** 2 / np.sum(difference**2)
        return cls(sources, directions, fields, filters, np.array(changes), shares)

    def __getitem__(self, order: list[int]) -> Self:
        """Return the beamformers with the given indices, in that order."""
        return type(self)(
            [self.sources[index] for index in order],
            self.directions[order],
            self.fields[order],
            self.filters[order],
            self.decibels[order],
            self.shares[order],
        )


def _source_map(
    rhythm: BandPower, layout: SourceLayout, sources: list[DetectedSource]
) -> tuple[Indices, Indices, Floats]:
    """Spread each dipole over the points of the source space that lie within its reach.

    The results are those points' indices in the forward, the index of the dipole that each
    belongs to, and a Gaussian taper that is one at each dipole's nearest point. A dipole
    stays within one hemisphere or volume.
    """
    candidates = rhythm.space.indices
    positions = layout.positions[candidates]
    spaces = layout.space_of(candidates)
    # Each row has the distances from one dipole over its reach. The first row stands for
    # no dipole, and wins wherever the other ratios are one or more.
    ratios = np.full((len(sources) + 1, len(candidates)), 1.0)
    peaks: list[int] = []
    for row, source in enumerate(sources):
        distances = np.linalg.norm(positions - source.posterior.mean, axis=1)
        distances[peaks] = np.inf
        peaks.append(int(np.argmin(distances)))
        in_other_space = spaces != spaces[peaks[-1]]
        ratios[row + 1] = (distances - distances.min()) / source.reach + in_other_space
    owners = ratios.argmin(axis=0) - 1
    owners[peaks] = range(len(peaks))
    ratios[0, peaks] = 0
    inside = np.flatnonzero(owners >= 0)
    return (
        candidates[inside],
        owners[inside],
        gaussian_taper(ratios.min(axis=0)[inside]),
    )


def assemble_power(
    rhythm: BandPower,
    beamformers: Beamformers,
    params: dict[str, Any],
    artefacts: list[str],
) -> tuple[PowerRecord, list[Finding]]:
    """Return the record of a power contrast, and a finding for each beamformer in order.

    Parameters
    ----------
    rhythm
        The band's covariances, with the model of their channels.
    beamformers
        The beamformer of each source that is reported.
    params
        The options of the call, as the record stores them.
    artefacts
        The causes of the changes in power that were set aside.
    """
    model = rhythm.model
    comparison = rhythm.comparison
    forward = model.forward
    no_axes = np.zeros((0, 1, 3))
    layout = forward_layout(forward, np.zeros(0, int), no_axes, no_axes[:, 0])
    active, owners, taper = _source_map(rhythm, layout, beamformers.sources)
    fractions = taper / np.bincount(owners, taper)[owners]
    filters = beamformers.filters
    power = power_change(
        rhythm,
        filters,
        taper * beamformers.decibels[owners],
        fractions * beamformers.shares[owners],
        artefacts,
    )
    moments = fractions * rms_moments(rhythm, filters, comparison.in_data)[owners]
    with log_level("warning"):
        info = mne.pick_info(model.info, model.initial_noise.rows(model.info.ch_names))
    set_electrode_positions(detach_projectors(info), forward)
    reference_name = power.names[1] if comparison.reference else "its flanks"
    name = f"{power.names[0]} over {reference_name}"
    times = np.round([np.mean(power.spans[0]) * comparison.sfreq]) / comparison.sfreq
    graph = forward.cache.call(source_graph, forward)
    record = PowerRecord(
        method="power_contrast",
        params=params,
        convergence=Convergence("closed form", (), 0, True, 0.0),
        sources=replace(
            layout,
            active=active,
            template=is_template(forward),
            axes=beamformers.directions[owners, None],
            normals=source_normals(forward)[active],
        ),
        conditions=[Condition(name, info, times, moments[:, None, None])],
        fields=beamformers.fields[owners, None],
        whitener=rhythm.noise.whitener,
        is_list=False,
        extended=True,
        graph=graph.restrict(active),
        operator=(fractions[:, None] * filters[owners])[:, None],
        noise=noise_model_summary(rhythm.noise, "trials"),
        version=__version__,
        n_candidates=len(model.allowed),
        cap=CapPlacement.of(forward["info"]),
        steps=[*comparison.steps, *model.steps] or None,
        power=power,
    )
    findings = []
    for rank, source in enumerate(beamformers.sources):
        members = np.flatnonzero(owners == rank)
        finding = with_plausible_centre(
            record,
            model,
            rhythm.space,
            Finding(members, members, source.posterior.mean),
        )
        # A topography is biased slightly towards the beamformer that showed it, which
        # adds to the uncertainty of its location. The spread is that of a pair as a whole.
        displacement = np.linalg.norm(
            [HeadErrors.of(record, model).displacement, source.spread / 2, 0.002]
        )
        probabilities = source.posterior.probabilities
        finding = with_location(
            record, rhythm.space, finding, source, probabilities, float(displacement)
        )
        findings.append(with_test(finding, source))
    return record, with_twins(findings, rhythm.space.candidates.locations.midline)
