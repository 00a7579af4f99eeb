"""Write the paragraph that describes a fit in the methods section of a paper."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._adapter.cleaning import OUTLIER_CHANNEL
from .._detection.average_test import TAIL
from .._detection.search import LEVEL, N_DRAWS
from .._io.sensors import bipolar_pairs
from .._regions.listing import RegionListing
from .._results.power_record import PowerRecord
from .._results.record import Record
from .references import cited_in, published_name, software_citation


def methods_paragraph(listing: RegionListing) -> tuple[str, list[str]]:
    """Return the methods paragraph and the papers to cite, using only what the fit records."""
    record = listing.record
    sentences = [
        *dict.fromkeys(record.steps or []),
        *_head(record),
        *(_power(record) if isinstance(record, PowerRecord) else _estimate(record)),
        *_certainty(listing),
        *_checks(record),
        *_onsets_and_areas(listing),
        *_anatomy(listing),
    ]
    text = " ".join(sentences)
    return text, cited_in(text)


def _head(record: Record) -> Iterator[str]:
    """Yield the sentences on the head model and on the placement of the sensors."""
    if record.sources.template:
        yield (
            "The head model was a template, FreeSurfer's average subject "
            f"({record.sources.subject}), and not the participant's own MRI."
        )
    else:
        name = record.sources.subject
        whose = f"the subject {name}" if name else "an unnamed subject"
        yield f"The head model was a forward solution that was given, for {whose}."
    if record.cap:
        yield from record.cap.description


def _channels_and_software(record: Record) -> str:
    """Return the phrase that counts the fitted channels and names the software."""
    kinds = record.conditions[0].info.get_channel_types()
    eeg = "bipolar EEG" if bipolar_pairs(record.conditions[0].info)[0] else "EEG"
    counts = {"MEG": len(kinds) - kinds.count("eeg"), eeg: kinds.count("eeg")}
    sensors = " and ".join(f"{count} {kind}" for kind, count in counts.items() if count)
    return f"from {sensors} channels {software_citation(record.method, record.version)}"


def _power(record: PowerRecord) -> Iterator[str]:
    """Yield the sentences on how a change in power was localised and tested."""
    power = record.power
    low, high = record.params["band"]
    unit = "segments" if power.design == "continuous" else "trials or segments"
    conditions = [
        f"{name} ({count} {unit}, {start:z.3g} to {stop:z.3g} s)"
        for name, count, (start, stop) in zip(
            power.names, power.counts, power.spans, strict=True
        )
    ]
    if len(conditions) == 1:
        conditions.append("the flanks of that band")
    yield (
        f"Changes in power from {low:g} to {high:g} Hz were localised "
        f"{_channels_and_software(record)}, between "
        f"{' and '.join(conditions)}, in segments of "
        f"{power.segment:.3g} s."
    )
    yield from _candidates(record)
    nulls = {
        "independent": "permutations of the trials",
        "continuous": "contrasts between the halves of each recording",
    }
    yield (
        "The largest change in log power through beamformers with a common filter was tested "
        f"against {N_DRAWS} "
        f"{nulls.get(power.design, 'random signs of the paired differences')} "
        f"(Nichols and Holmes 2002; seed {record.params['seed']}), with a Gumbel law for their "
        "tail. The changes' topographies were then explained by dipoles and mirrored pairs."
    )
    if power.artefacts:
        yield f"Changes from {', '.join(power.artefacts)} were set aside."


def _candidates(record: Record) -> Iterator[str]:
    """Yield the sentence on the sources that the method could choose from."""
    params = record.params
    n_sources = len(record.sources.positions)
    space = f"{record.sources.kind} source space"
    if any(params.get(option) is not None for option in ("labels", "weights")):
        count = f"the {record.n_candidates}" if record.n_candidates else "those"
        yield f"The candidates were {count} sources of a {space} that labels and weights left."
    else:
        yield f"There were {n_sources} candidates in a {space}."


def _estimate(record: Record) -> Iterator[str]:
    """Yield the sentences on the method, its test, its guidance, its options and the noise."""
    params = record.params
    name = published_name(record.method, params)
    yield f"Sources were estimated by {name} {_channels_and_software(record)} {_spans(record)}."
    if record.contrast_evokeds:
        first, second = (
            f"{evoked.comment} ({evoked.nave:g} trials)"
            for evoked in record.contrast_evokeds
        )
        yield f"The difference of {first} less {second} was fitted."
    yield from _candidates(record)
    yield from _test(record)
    if params.get("guided"):
        yield (
            "Oriented dipoles and mirrored pairs were first fitted jointly to the responses "
            "that passed the test (Ziskind and Wax 1988), without any known medial wall. They "
            "set the weights of the penalty or prior, which were zero away from them."
        )
    elif "guided" in params:
        yield "The method was not guided: it solved over all the candidates."
    elif record.guided and record.method != "fit_dipoles":
        # Only a file of an older format is guided without an option that says so.
        yield (
            "Dipoles were first detected by a scan, without any known medial wall, and the "
            "estimate was kept to their surroundings."
        )
    yield from _settings(record)
    if not record.convergence.converged:
        yield "The solver did not converge."
    yield from _noise(record)


def _test(record: Record) -> Iterator[str]:
    """Yield the sentence on how the responses were tested against the noise."""
    # A file that records no ocular share comes from a release with a different test.
    if not record.noise or record.noise.eyes is None:
        return
    draws = (
        "permutations of the trials' labels"
        if record.contrast_evokeds
        else "random signs of the trials"
    )
    tests = set()
    for origin in record.noise.level.split(" and "):
        if origin == "trials":
            tests.add(
                f"against {draws} ({N_DRAWS} draws; Nichols and Holmes 2002), with a "
                "Gumbel law for their tail"
            )
        else:
            tests.add(
                "by a moderated F test of the average (Smyth 2004), with Bonferroni's "
                f"correction; to allow for the heavy tails of real noise, a p below {LEVEL} "
                f"was reported as {LEVEL} (p / {LEVEL})^{TAIL}"
            )
    yield f"Responses were tested {'; or '.join(sorted(tests))}."
    if (
        record.checks and "noise_span" in record.noise.level
    ):  # Older fits have no checks.
        yield (
            "If the background lasted 8 s or more, a response also had to exceed the maxima of "
            "the same statistic in its blocks, with a Gumbel law for their tail."
        )


def _settings(record: Record) -> Iterator[str]:
    """Yield the sentences on the penalty and the options, with automatic choices resolved."""
    params = record.params
    chosen = {"alpha": record.alpha, "loose": record.loose}
    if record.alpha is not None:
        rules = {
            "auto": ", chosen to lie between the noise and the weakest dipole",
            "knee": ", chosen at the knee of the number of events",
            "discrepancy": ", chosen by the discrepancy principle",
        }
        empty = (
            "no uniform disc is active"
            if record.method == "svb_sccd"
            else "the estimate is empty"
        )
        yield (
            f"The penalty was {record.alpha:.3g}% of the smallest at which {empty}"
            f"{rules.get(params['alpha'], '')}."
        )
    settings = params | {
        key: value for key, value in chosen.items() if value is not None
    }
    if record.sources.main_directions is not None:
        yield "Amplitudes are signed, along each source's main direction."
    yield f"The options were {as_options(settings)}."


def _spans(record: Record) -> str:
    """Return the phrase that gives the fitted time span of each condition."""
    spans = [
        "between {:z.0f} and {:z.0f} ms".format(*1e3 * condition.times[[0, -1]])
        for condition in record.conditions
    ]
    names = [
        condition.name or f"condition {n}"
        for n, condition in enumerate(record.conditions, 1)
    ]
    if len(spans) == 1:
        return spans[0]
    named_spans = (f"{name} {span}" for name, span in zip(names, spans, strict=True))
    return (
        f"in {len(spans)} conditions with one set of sources: {'; '.join(named_spans)}"
    )


def _noise(record: Record) -> Iterator[str]:
    """Yield the sentences on the noise model, ocular artefacts and outlier channels."""
    if not (noise := record.noise):
        return
    origins = {
        "noise_cov": "the given covariance",
        "noise_span": "a stretch of background",
    }
    covariance = origins.get(noise.covariance, f"the {noise.covariance}")
    level = " and ".join(
        origins.get(origin, f"the {origin}") for origin in noise.level.split(" and ")
    )
    if record.params.get("noise") == "covariance":
        yield (
            f"The solver took the noise to be exactly the given covariance (rank {noise.rank}) "
            "over the number of trials; only the regions' test took its level from the data."
        )
    else:
        yield (
            f"The noise's correlations were taken from {covariance} (rank {noise.rank}), and "
            f"its level for the test from {level}."
        )
    if noise.eyes is not None:
        # Only fits from a release with this test record an ocular share.
        ocular_share = f"{noise.eyes:.1%}" if noise.eyes else "none"
        outside = "sources outside the brain" if record.checks else "the eyes"
        yield (
            f"The test tried single dipoles, mirrored pairs and {outside}; "
            f"{ocular_share} of the whitened data was set aside as the eyes'."
        )
    outliers = [name for name, why in noise.dropped.items() if why == OUTLIER_CHANNEL]
    if outliers:
        yield f"Left out as {OUTLIER_CHANNEL}: {', '.join(outliers)}."


def _certainty(listing: RegionListing) -> Iterator[str]:
    """Yield the sentences on what the p-values and the confidence radii mean."""
    record = listing.record
    if not (record.noise and listing):
        return
    times = "" if isinstance(record, PowerRecord) else " and times"
    if any(finding.p_value is None for finding in listing.findings):
        yield (
            "The noise could not be known from these data, so the strongest source is "
            "given without a test."
        )
    else:
        yield (
            f"P-values are corrected for the search over places{times}, and count as "
            f"significant up to {record.level}."
        )
    offset = ""
    if record.sources.template:
        offset = ", but not for" if record.version == "0.2.0" else ", and for"
        offset += " the template's offset from the participant's brain"
    yield (
        "Each radius is meant to hold the true centre nine times in ten, allowing for noise "
        f"and for the usual errors of a head model{offset}."
    )
    if any(finding.moment_interval for finding in listing.findings):
        yield (
            "A region's moment is the net moment of its equivalent dipole, along an "
            "orientation whose largest component in head coordinates is positive. Its 90% "
            "interval allows for a skull conductivity from about half to three times the "
            "assumed one, and for a radial current that MEG does not see."
        )


def _checks(record: Record) -> Iterator[str]:
    """Yield the sentences on which checks were made, and which of them failed."""
    if not record.checks:
        return
    subjects = {
        "residual": "an unexplained response",
        "goodness_of_fit": "an unexplained field at a region's peak",
        "artefact": "a region that an artefact would explain about as well",
        "coverage": "a region that the sensors may not cover",
        "moment": "an implausible moment",
    }
    names = dict.fromkeys(check.name for check in record.checks)
    yield f"The estimate was checked for {'; '.join(subjects[name] for name in names)}."
    found = " and ".join(subjects[name] for name in record.failed_checks)
    yield f"The checks found {found}." if found else "No check failed."


def _onsets_and_areas(listing: RegionListing) -> Iterator[str]:
    """Yield the sentences that define the onsets and state the assumed current density."""
    params = listing.record.params
    if any(region.onset is not None for region in listing.regions):
        yield "A region's onset is the time at which its moment had risen to half of its peak."
    if params.get("density") and any(r.area_interval for r in listing.regions):
        low, high = (1e3 * density for density in params["density"])
        yield f"Areas assume a current density of {low:g} to {high:g} nAm/mm²."


def _anatomy(listing: RegionListing) -> Iterator[str]:
    """Yield the sentences on the MNI space and on the atlases that name the regions."""
    used = listing.atlas.used if listing.atlas and any(listing.names) else []
    if listing and listing.frame.name == "MNI":
        yield "MNI coordinates are in MNI305, FreeSurfer's space."
    if used:
        atlases = [
            f"the {name.removesuffix('.mgz')} "
            f"{'segmentation' if '.mgz' in name else 'parcellation'}"
            for name in used
        ]
        origin = ""
        if {"aparc", "aparc+aseg.mgz"} & set(used):
            origin = " (Desikan et al. 2006)"
        yield f"Regions are named after {' and '.join(atlases)}{origin}."


def as_options(params: Mapping[str, Any]) -> str:
    """Return options as the keyword arguments of a call, such as ``alpha=30, loose=0.2``.

    An option that is None is left out, unless None may differ from its default.
    """
    shown_if_none = "depth", "density", "time_rank"
    return ", ".join(
        f"{key}={_brief(value)}"
        for key, value in params.items()
        if value is not None or key in shown_if_none
    )


def _brief(value: Any) -> str:
    """Return an option's value as short text, or "(given)" for a long list or an object."""
    if isinstance(value, list | tuple | np.ndarray) and len(value) <= 12:
        return f"[{', '.join(map(_brief, value))}]"
    if isinstance(value, np.generic):
        return _brief(value.item())
    if isinstance(value, float):
        return f"{value:.6g}"
    return repr(value) if isinstance(value, str | int | dict | None) else "(given)"
