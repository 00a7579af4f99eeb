"""From the sources whose power changes to a fit: their filters, spectra and map."""

from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np

from .._common.typing import Floats, Indices
from .._common.verbosity import log_level
from .._version import __version__
from ..detection.posterior import Source
from ..detection.power import decibels
from ..problem import orientation
from ..problem.cap import Cap
from ..problem.graph import source_graph
from ..problem.guidance import taper
from ..problem.rhythm import Rhythm, spectra
from ..problem.segments import Stretch
from ..regions.certainty import assessed, on_cortex, with_twins
from ..regions.finding import Finding
from ..results.assemble import with_places
from ..results.estimates import Sources, sources_in
from ..results.noise import NoiseSummary
from ..results.power import PowerChange, PowerRecord
from ..results.record import Condition
from ..solvers.solution import Convergence


@dataclass(frozen=True)
class Change:
    """A source's dipole, and its beamformer.

    Attributes
    ----------
    direction : shape (3,)
    field : shape (n_channels,)
        In the channels' units per A·m.
    spatial_filter : shape (n_directions,)
        From whitened data to its moment.
    """

    source: Source
    direction: Floats
    field: Floats
    spatial_filter: Floats
    decibels: float
    share: float


def changes_of(rhythm: Rhythm, sources: list[Source], nuisance: Floats) -> list[Change]:
    """Give each source a filter of unit gain that all but nulls the others, and some rows."""
    scan, contrast = rhythm.scan, rhythm.comparison.contrast
    moments = [one.moments[0] / np.linalg.norm(one.moments[0]) for one in sources]
    fields = [
        m @ scan.lead_field(one.index) for m, one in zip(moments, sources, strict=True)
    ]
    white = np.reshape(fields, (-1, rhythm.whitener.shape[1])) @ rhythm.whitener.T
    units = np.vstack([white, nuisance])
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    filters = np.linalg.solve(units @ units.T + 0.05 * np.eye(len(units)), units)
    weights = (
        contrast.weights @ contrast.units / np.einsum("kcc->k", rhythm.covariances)
    )
    difference = np.tensordot(weights, rhythm.covariances, 1)
    basis = np.linalg.qr(units[: len(sources)].T)[0].T
    shares = np.einsum("kc,cd,kd->k", basis, difference, basis) ** 2 / np.sum(
        difference**2
    )
    return [
        Change(
            source, moments[k] @ scan.axes(scan.cortex[[source.index]])[0], fields[k],
            filters[k] / (filters[k] @ white[k]),
            decibels(rhythm.covariances, contrast, filters[k])[0], float(shares[k]),
        )
        for k, source in enumerate(sources)
    ]  # fmt: skip


def _map(
    rhythm: Rhythm, space: Sources, changes: list[Change]
) -> tuple[Indices, Indices, Floats]:
    """Return the sources within each one's reach, whose they are, and a Gaussian on them.

    Each keeps to one hemisphere or volume.
    """
    cortex = rhythm.scan.cortex
    positions, spaces = space.positions[cortex], space.space_of(cortex)
    ratios, peaks = np.full((len(changes) + 1, len(cortex)), 1.0), list[int]()
    for row, source in enumerate(change.source for change in changes):
        distances = np.linalg.norm(positions - source.posterior.mean, axis=1)
        distances[peaks] = np.inf
        peaks.append(int(np.argmin(distances)))
        ratios[row + 1] = (distances - distances.min()) / source.reach + (
            spaces != spaces[peaks[-1]]
        )
    owners = ratios.argmin(axis=0) - 1
    owners[peaks], ratios[0, peaks] = range(len(peaks)), 0
    inside = np.flatnonzero(owners >= 0)
    return (
        cortex[inside],
        owners[inside],
        taper(ratios.min(axis=0)[inside]),
    )


def _spectra(rhythm: Rhythm, filters: Floats) -> tuple[Floats, Floats]:
    """Return frequencies up to twice the band's, and each filter's densities there."""
    comparison = rhythm.comparison
    bins = comparison.bins(comparison.freqs[1], max(2 * comparison.band[1], 40))
    totals, counts = (
        np.zeros((2, len(filters), len(bins))),
        np.bincount(~comparison.in_data),
    )
    every = spectra(
        comparison, rhythm.scan.stated.names, 1e9 * filters @ rhythm.whitener
    )
    for in_data, spectrum in zip(
        comparison.in_data, every if len(filters) else [], strict=False
    ):
        totals[1 - in_data] += np.log(abs(spectrum[:, bins]) ** 2 + 1e-30)
    # The mean logarithm of a periodogram lies Euler's constant below that of its mean.
    means = np.exp(totals[: len(counts)] / counts[:, None, None] + np.euler_gamma)
    return comparison.freqs[bins], 1e-18 * means.swapaxes(0, 1) / comparison.freqs[1]


def _name(side: list[Stretch], otherwise: str) -> str:
    names = [name for one in side if not one.is_raw for name in one.source.event_id]
    named = names and not all(name.isdigit() for name in names)
    return " + ".join(dict.fromkeys(names)) if named else otherwise


def _power(
    rhythm: Rhythm, filters: Floats, estimate: Floats, shares: Floats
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
        list(dict.fromkeys(rhythm.set_aside)),
    )


def assemble_power(
    rhythm: Rhythm, changes: list[Change], params: dict[str, Any]
) -> tuple[PowerRecord, list[Finding]]:
    """Return the record and its regions, in the order of the changes."""
    scan, comparison = rhythm.scan, rhythm.comparison
    forward, names = scan.forward, scan.stated.names
    nothing = np.zeros((0, 1, 3))
    space = sources_in(forward, np.zeros(0, int), nothing, nothing[:, 0])
    active, owners, heights = _map(rhythm, space, changes)
    parts = heights / np.bincount(owners, heights)[owners]

    def spread(name: str, *shape: int) -> Floats:
        return np.reshape([getattr(change, name) for change in changes], (-1, *shape))[
            owners
        ]

    filters = np.reshape(
        [c.spatial_filter for c in changes], (-1, len(rhythm.whitener))
    )
    power = _power(
        rhythm, filters, heights * spread("decibels"), parts * spread("share")
    )
    in_band = rhythm.covariances[:: len(comparison.parts)][comparison.in_data].mean(
        axis=0
    )
    sizes = np.sqrt(
        len(comparison.parts[0]) * np.sum(filters @ in_band * filters, axis=1)
    )
    moments, dropped = parts * sizes[owners], dict(scan.stated.dropped)
    noise = NoiseSummary(
        [*names], dropped, len(rhythm.whitener), 0, "trials", "trials", None
    )
    with log_level("warning"):
        info = mne.pick_info(scan.info, scan.stated.rows(scan.info.ch_names))
        blank = mne.EvokedArray(
            np.zeros((len(names), 1)), info, np.mean(power.spans[0])
        )
    blank.comment = " over ".join([*power.names, "its flanks"][:2])
    graph = scan.head_memo.get("whole graph", lambda: source_graph(forward), None)
    record = PowerRecord(
        method="power_contrast",
        params=params,
        convergence=Convergence("closed form", (), 0, True, 0.0),
        sources=replace(
            space, active=active, axes=spread("direction", 1, 3),
            normals=orientation.normals(forward)[active],
        ),
        conditions=[Condition(with_places(blank, forward), moments[:, None, None])],
        fields=spread("field", 1, len(names)),
        whitener=rhythm.whitener,
        listed=False,
        extended=True,
        graph=graph.restrict(active),
        operator=(parts[:, None] * filters[owners])[:, None],
        noise=noise,
        version=__version__,
        n_candidates=len(scan.allowed),
        cap=Cap.of(forward["info"]),
        power=power,
    )  # fmt: skip
    findings = []
    for rank, source in enumerate(change.source for change in changes):
        own = np.flatnonzero(owners == rank)
        finding = on_cortex(record, scan, Finding(own, own, source.posterior.mean))
        # A topography is drawn a little towards the beamformer that showed it.
        source = replace(source, spread=float(np.hypot(source.spread, 0.004)))
        findings.append(assessed(record, scan, source, finding))
    return record, with_twins(findings, rhythm.candidates.places.midline)
