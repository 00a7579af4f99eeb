"""The ``fit`` command: check all that can be checked, and only then compute."""

from argparse import Namespace
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

import mne
import numpy as np

from ..._adapter.channels import check_eeg_reference
from ..._adapter.recordings import check_recordings
from ..._anatomy.subject import Subject
from ..._epilepsy.fit_spikes import fit_spikes
from ..._io.events import Events
from ..._io.formats import Markers, members_of
from ..._io.loading import load_model, load_reference, respell
from ..._io.preparation import Preprocessing
from ..._io.runs import Runs, is_run, person_of
from ..._io.triggers import Triggers
from ..._regions.onsets import spread_in_words
from ..._results.nifti import t1_of
from ..._results.sparse_fit import SparseFit
from ..._utils.cache import Cache
from ..._utils.messages import abbreviate, warn
from ..._utils.process import log_level
from ..._viz.canvas import spikes_in_words
from ...datasets.template import SPACING, head_with, place_sensors, start_conductor
from .inputs import cap_of, edits_of, method_of, preparation_of, reference_of
from .outputs import announce, check_outputs, save


def run(args: Namespace) -> None:
    (method, options), preparation = method_of(args), preparation_of(args)
    if args.contrast:
        preparation = preparation.contrasting(args.contrast)
        options["contrast"] = tuple(args.contrast)
    _check_files(args)
    runs = Runs(tuple(args.runs), edits_of(args), _markers(args))
    (contents, steps), where = runs.read(), str(args.runs[0])
    marks, preparation = None, preparation.spanning(options)
    if args.spikes:
        marks, preparation = _marks(args, contents, preparation)
    forward, noise_cov = load_model(args.fwd, args.cov, Cache())
    preparation.check(contents, where)
    if args.template:
        sensors = place_sensors(members_of(contents)[0].info, cap_of(args))
        conductor = start_conductor()  # while the recording is filtered and cut
    else:
        steps += respell(contents, forward.ch_names)
    modelled = (sensors.info if args.template else forward).ch_names

    def prepared(
        path: Path | None, preparation: Preprocessing
    ) -> tuple[Any, list[str]]:
        if path is None:
            return preparation.apply(contents, modelled, where)
        other = replace(runs, paths=(path,)).read()[0]
        respell(other, modelled)
        return preparation.apply(other, modelled, str(path))

    data, taken = prepared(None, preparation)
    reference, more = load_reference(reference_of(args), prepared, preparation)
    steps = [*dict.fromkeys(steps + taken + more)]
    check_recordings(members_of(data))
    for one in members_of(data):
        check_eeg_reference(
            one.info, [n for n in modelled if n not in one.info["bads"]]
        )
    print(*steps, *map(_described, members_of(data)), sep="\n", flush=True)

    subjects_dir = args.subjects_dir
    if args.template:
        with log_level("info"):
            head = head_with(
                sensors, args.spacing or "oct6", conductor, images=bool(args.report)
            )
        forward, subjects_dir = head.forward, head.subjects_dir
    subject = Subject.if_known(forward["src"][0].get("subject_his_id"), subjects_dir)
    if subject and args.parc != "aparc" and forward["src"].kind in ("surface", "mixed"):
        subject.parcels(args.parc)  # fail now, and not after the fit
    if args.nifti:
        t1_of(Subject.find(forward["src"][0].get("subject_his_id"), subjects_dir))
    announce(f"Fitting with {method.__name__}")
    inputs = data, forward, reference if args.band else noise_cov
    if args.spikes:
        types = fit_spikes(*inputs, marks=marks, method=method, **options)
        fits = [one.fit._after(steps) for one in types]
    else:
        fits = [method(*inputs, output="fit", **options)._after(steps)]
    for fit in fits:
        _print(fit, subjects_dir, args.parc)
    save(fits, args, args.runs[0].name, subjects_dir)


def _markers(args: Namespace) -> Markers | None:
    if all(given := [args.mrk, args.elp, args.hsp]):
        return Markers(tuple(args.mrk), args.elp, args.hsp)
    if any(given):
        raise ValueError(
            "--mrk, --elp and --hsp place the head together. Give all three."
        )
    return None


def _marks(
    args: Namespace, contents: Any, preparation: Preprocessing
) -> tuple[Any, Preprocessing]:
    """Return the names of a Raw's spikes, and the preparation that leaves it uncut."""
    if args.band or args.contrast or args.baseline or isinstance(contents, list):
        raise ValueError(
            "--spikes needs a raw recording or epochs, and takes its own baseline. It goes "
            "with neither --band, --contrast nor --baseline."
        )
    names = [args.spikes] * (args.spikes is not True) + (args.condition or [])
    if isinstance(contents, mne.io.BaseRaw) and not args.epoch:
        marks: Any = names or None
        if preparation.triggers != Triggers():
            events = Events(contents, preparation.triggers)
            marks = np.vstack([events.of(x, "the data")[0] for x in marks or [None]])
            print(*events.account(names or [None]))
        return marks, replace(preparation, condition=None, uncut=True)
    if len(names) > 1:
        raise ValueError(
            "Of epochs, --spikes takes one condition or tag, or all of them."
        )
    return None, replace(preparation, condition=next(iter(names), None))


def _check_files(args: Namespace) -> None:
    """Divide them into ``runs``, ``fwd`` and ``cov``."""
    first, *others = args.files
    args.runs = [first, *takewhile(lambda path: is_run(path, first), others)]
    model = [None] * args.template + args.files[len(args.runs) :]
    args.fwd, args.cov = [*model, None, None][:2]
    if len(people := {one.name for one in map(person_of, args.runs) if one}) > 1:
        warn(
            f"The files of {abbreviate(sorted(people))} are joined as if they were one person's. For "
            "a study, use the command group or bids."
        )
    if len(model) > 2 and not args.template:
        raise ValueError(
            f"There is no use for {model[-1]}. The order is data, forward, covariance."
        )
    if len(model) > 2 or bool(args.fwd) == args.template:
        raise ValueError("Give either a forward solution or --template.")
    if args.subjects_dir if args.template else args.spacing or args.montage:
        raise ValueError(
            "--montage or --spacing goes with --template, and --subjects-dir with a forward."
        )
    if args.band and args.cov:
        raise ValueError("--band needs no covariance. Leave that file out.")
    SPACING.check("--spacing", args.spacing or "oct6")
    check_outputs(args, [*args.files, *(args.reference or [])])


def _described(recording: Any) -> str:
    if isinstance(recording, mne.io.BaseRaw):
        return f"A raw recording of {recording.duration:.0f} s"
    if isinstance(recording, mne.Evoked):
        return f"Condition: {recording.comment or 'unnamed'}, an average of {recording.nave}"
    return (
        f"Condition: {' + '.join(recording.event_id)}, {len(recording.events)} trials"
    )


def _print(
    fit: SparseFit, subjects_dir: Path | None, parc: str, most: int = 10
) -> None:
    listing = fit._listing(subjects_dir, parc)
    record = listing.record
    if record.spike_positions is not None:
        print(f"{record.conditions[0].name}: {spikes_in_words(record)}")
    print(fit, fit.noise, sep="\n")
    for rank, region in enumerate(listing.regions[:most]):
        print(region, *filter(None, [listing.names[rank]]))
    for sentence in spread_in_words(record, listing.findings[:4]):
        print(sentence)
    if listing.why_empty:
        print(f"No region: {listing.why_empty}")
    if len(listing) > most:
        print(f"and {len(listing) - most} weaker regions")
