"""From the sources whose power changes to a fit: their filters, spectra and map."""

from dataclasses import dataclass, replace
from typing import Any, Self

import mne
import numpy as np

from .._adapter.channels import CapPlacement
from .._adapter.estimates import SourceLayout, forward_layout
from .._adapter.forward import source_normals
from .._adapter.graph import source_graph
from .._adapter.segments import Excerpt
from .._anatomy.source_space import is_template
from .._detection.candidates import orthonormal
from .._detection.guidance import gaussian_taper
from .._detection.posterior import DetectedSource
from .._detection.sources import DipoleFit
from .._io.sensors import detach_projectors
from .._regions.assessment import on_cortex, with_twins, with_uncertainty
from .._regions.finding import Finding
from .._results.assemble import set_electrode_positions
from .._results.diagnosis import summary_of
from .._results.power_record import PowerChange, PowerRecord
from .._results.record import Condition
from .._solvers.solution import Convergence
from .._utils.linalg import unit
from .._utils.process import log_level
from .._utils.typing import Floats, Indices
from .._version import __version__
from .band_power import BandPower, spectra
from .power_search import decibels


@dataclass(frozen=True)
class Beamformers:
    """Some sources' filters, of unit gain, that all but null each other and any artefacts.

    Attributes
    ----------
    directions : shape (n, 3)
    fields : shape (n, n_channels)
        In the channels' units per A·m.
    filters : shape (n, n_directions)
        From whitened data to the moments.
    decibels, shares : shape (n,)
        Each one's change, and its part of the whitened change's energy.
    """

    sources: list[DetectedSource]
    directions: Floats
    fields: Floats
    filters: Floats
    decibels: Floats
    shares: Floats

    @classmethod
    def of(cls, rhythm: BandPower, dipoles: DipoleFit) -> Self:
        contrast = rhythm.comparison.contrast
        sources = dipoles.sources
        directions = np.zeros((len(sources), 3))
        fields = np.zeros((len(sources), rhythm.noise.whitener.shape[1]))
        for row, source in enumerate(sources):
            moment = unit(source.moments[0])
            directions[row] = moment @ rhythm.space.axes(source.index)
            fields[row] = moment @ rhythm.space.lead_field(source.index)
        white = fields @ rhythm.noise.whitener.T
        units = unit(np.vstack([white, dipoles.artefacts]))
        filters = np.linalg.solve(units @ units.T + 0.05 * np.eye(len(units)), units)
        filters = (
            filters[: len(white)] / np.vecdot(filters[: len(white)], white)[:, None]
        )
        changes = [
            decibels(rhythm.covariances, contrast, unit(one))[0] for one in filters
        ]
        sizes = np.einsum("kcc->k", rhythm.covariances)
        difference = np.tensordot(
            contrast.weights @ contrast.units / sizes, rhythm.covariances, 1
        )
        basis = orthonormal(white)
        shares = np.vecdot(basis @ difference, basis) ** 2 / np.sum(difference**2)
        return cls(sources, directions, fields, filters, np.array(changes), shares)

    def __getitem__(self, order: list[int]) -> Self:
        sources, *arrays = vars(self).values()
        return type(self)([sources[k] for k in order], *(one[order] for one in arrays))


def _map(
    rhythm: BandPower, space: SourceLayout, sources: list[DetectedSource]
) -> tuple[Indices, Indices, Floats]:
    """Return the sources within each one's reach, whose they are, and a Gaussian on them.

    Each keeps to one hemisphere or volume.
    """
    cortex = rhythm.space.indices
    positions, spaces = space.positions[cortex], space.space_of(cortex)
    ratios, peaks = np.full((len(sources) + 1, len(cortex)), 1.0), list[int]()
    for row, source in enumerate(sources):
        distances = np.linalg.norm(positions - source.posterior.mean, axis=1)
        distances[peaks] = np.inf
        peaks.append(int(np.argmin(distances)))
        ratios[row + 1] = (distances - distances.min()) / source.reach + (
            spaces != spaces[peaks[-1]]
        )
    owners = ratios.argmin(axis=0) - 1
    owners[peaks], ratios[0, peaks] = range(len(peaks)), 0
    inside = np.flatnonzero(owners >= 0)
    return cortex[inside], owners[inside], gaussian_taper(ratios.min(axis=0)[inside])


def _spectra(rhythm: BandPower, filters: Floats) -> tuple[Floats, Floats]:
    """Return frequencies up to twice the band's, and each filter's densities there."""
    comparison = rhythm.comparison
    bins = comparison.bins(comparison.freqs[1], max(2 * comparison.band[1], 40))
    totals = np.zeros((2, len(filters), len(bins)))
    counts = np.bincount(~comparison.in_data)
    every = spectra(
        comparison, rhythm.model.names, 1e9 * filters @ rhythm.noise.whitener
    )
    for in_data, spectrum in zip(
        comparison.in_data, every if len(filters) else [], strict=False
    ):
        totals[1 - in_data] += np.log(abs(spectrum[:, bins]) ** 2 + 1e-30)
    # The mean logarithm of a periodogram lies Euler's constant below that of its mean.
    means = np.exp(totals[: len(counts)] / counts[:, None, None] + np.euler_gamma)
    return comparison.freqs[bins], 1e-18 * means.swapaxes(0, 1) / comparison.freqs[1]


def _name(side: list[Excerpt], otherwise: str) -> str:
    names = [name for one in side if not one.is_raw for name in one.source.event_id]
    named = names and not all(name.isdigit() for name in names)
    return " + ".join(dict.fromkeys(names)) if named else otherwise


def _power(
    rhythm: BandPower, filters: Floats, estimate: Floats, shares: Floats
) -> PowerChange:
    comparison = rhythm.comparison
    sides = [side for side in (comparison.data, comparison.reference) if side]
    names = [
        _name(side, word)
        for side, word in zip(sides, ("data", "reference"), strict=False)
    ]
    return PowerChange(
        comparison.contrast.kind if comparison.reference else "flanks",
        names if len({*names}) == len(names) else [names[0], "reference span"],
        comparison.counts,
        [[*side[0].times] for side in sides],
        comparison.length / comparison.sfreq,
        estimate,
        shares,
        *_spectra(rhythm, filters),
        list(dict.fromkeys(rhythm.artefact_names)),
    )


def assemble_power(
    rhythm: BandPower, beams: Beamformers, params: dict[str, Any]
) -> tuple[PowerRecord, list[Finding]]:
    """Return the record and its regions, in the order of the beamformers."""
    model, comparison = rhythm.model, rhythm.comparison
    forward = model.forward
    nothing = np.zeros((0, 1, 3))
    space = forward_layout(forward, np.zeros(0, int), nothing, nothing[:, 0])
    active, owners, heights = _map(rhythm, space, beams.sources)
    parts = heights / np.bincount(owners, heights)[owners]
    filters = beams.filters
    power = _power(
        rhythm, filters, heights * beams.decibels[owners], parts * beams.shares[owners]
    )
    in_band = rhythm.covariances[:: len(comparison.parts)][comparison.in_data].mean(
        axis=0
    )
    sizes = np.sqrt(
        len(comparison.parts[0]) * np.sum(filters @ in_band * filters, axis=1)
    )
    moments = parts * sizes[owners]
    with log_level("warning"):
        info = mne.pick_info(model.info, model.initial_noise.rows(model.info.ch_names))
    set_electrode_positions(detach_projectors(info), forward)
    name = " over ".join([*power.names, "its flanks"][:2])
    times = np.round([np.mean(power.spans[0]) * comparison.sfreq]) / comparison.sfreq
    graph = forward.cache.call(source_graph, forward)
    record = PowerRecord(
        method="power_contrast",
        params=params,
        convergence=Convergence("closed form", (), 0, True, 0.0),
        sources=replace(
            space, active=active, template=is_template(forward), axes=beams.directions[owners, None],
            normals=source_normals(forward)[active],
        ),
        conditions=[Condition(name, info, times, moments[:, None, None])],
        fields=beams.fields[owners, None],
        whitener=rhythm.noise.whitener,
        is_list=False,
        extended=True,
        graph=graph.restrict(active),
        operator=(parts[:, None] * filters[owners])[:, None],
        noise=summary_of(rhythm.noise, "trials"),
        version=__version__,
        n_candidates=len(model.allowed),
        cap=CapPlacement.of(forward["info"]),
        steps=model.steps or None,
        power=power,
    )  # fmt: skip
    findings = []
    for rank, source in enumerate(beams.sources):
        own = np.flatnonzero(owners == rank)
        finding = on_cortex(
            record, model, rhythm.space, Finding(own, own, source.posterior.mean)
        )
        # A topography is drawn a little towards the beamformer that showed it.
        source = replace(source, spread=float(np.hypot(source.spread, 0.004)))
        findings.append(with_uncertainty(record, model, source, finding))
    return record, with_twins(findings, rhythm.space.candidates.locations.midline)
