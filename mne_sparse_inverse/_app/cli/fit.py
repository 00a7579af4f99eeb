"""The ``fit`` subcommand, which fits one recording.

Everything that can be checked is checked before the slow steps begin.
"""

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
from ..._io.formats import Markers, members_of
from ..._io.loading import load_model, load_reference, match_channel_names
from ..._io.preparation import Preprocessing
from ..._io.runs import Runs, is_run, person_of
from ..._io.triggers import Triggers
from ..._regions.check_table import checks_in_words
from ..._regions.onsets import propagation_in_words
from ..._results.nifti import t1_of
from ..._results.sparse_fit import SparseFit
from ..._utils.cache import Cache
from ..._utils.messages import abbreviate, warn
from ..._utils.process import log_level
from ..._viz.canvas import spikes_in_words
from ...datasets.template import build_template_head, place_sensors, start_conductor
from .inputs import edits_of, method_of, preprocessing_of, reference_of, template_of
from .outputs import announce, check_outputs, print_saved, save

_MAX_PRINTED_REGIONS = 10


def run(args: Namespace) -> None:
    """Read and preprocess a recording, fit it, and print and save the result."""
    method, options = method_of(args)
    preprocessing = preprocessing_of(args)
    if args.contrast:
        preprocessing = preprocessing.for_contrast(args.contrast)
        options["contrast"] = tuple(args.contrast)
    template = template_of(args)
    _sort_and_check_files(args)
    runs = Runs(tuple(args.runs), edits_of(args), _kit_markers(args))
    contents, steps = runs.read()
    where = str(args.runs[0])
    preprocessing = preprocessing.for_method_span(options)
    marks = None
    if args.spikes:
        marks, preprocessing = _spike_marks(args, contents, preprocessing)
    forward, noise_cov = load_model(args.fwd, args.cov, Cache())
    preprocessing.check(contents, where)
    if args.template:
        sensors = place_sensors(members_of(contents)[0].info, template.cap)
        # The BEM is prepared in the background while the recording is filtered and cut.
        conductor = start_conductor(sensors.size, template.conductivity)
        modelled = sensors.info.ch_names
    else:
        steps += match_channel_names(contents, forward.ch_names)
        modelled = forward.ch_names

    def preprocess(
        path: Path | None, preprocessing: Preprocessing
    ) -> tuple[Any, list[str]]:
        """Preprocess another file or, given None, the main recording."""
        if path is None:
            return preprocessing.apply(contents, modelled, where)
        other = replace(runs, paths=(path,)).read()[0]
        match_channel_names(other, modelled)
        return preprocessing.apply(other, modelled, str(path))

    data, data_steps = preprocess(None, preprocessing)
    reference, reference_steps = load_reference(
        reference_of(args), preprocess, preprocessing
    )
    steps = [*dict.fromkeys(steps + data_steps + reference_steps)]
    check_recordings(members_of(data))
    for recording in members_of(data):
        good = [name for name in modelled if name not in recording.info["bads"]]
        check_eeg_reference(recording.info, good)
    print(*steps, *map(_describe, members_of(data)), sep="\n", flush=True)

    subjects_dir = args.subjects_dir
    if args.template:
        with log_level("info"):
            head = build_template_head(
                sensors,
                template.spacing,
                conductor,
                images=bool(args.report or args.nifti),
            )
        forward, subjects_dir = head.forward, head.subjects_dir
    _check_anatomy(args, forward, subjects_dir)
    announce(f"Fitting with {method.__name__}")
    inputs = data, forward, (reference if args.band else noise_cov)
    if args.spikes:
        spike_types = fit_spikes(*inputs, marks=marks, method=method, **options)
        fits = [spike_type.fit._with_earlier_steps(steps) for spike_type in spike_types]
    else:
        fits = [method(*inputs, output="fit", **options)._with_earlier_steps(steps)]
    saved = save(fits, args, args.runs[0].name, subjects_dir)
    for fit in fits:
        _print_fit(fit, subjects_dir, args.parc)
    print_saved(saved)


def _kit_markers(args: Namespace) -> Markers | None:
    """Return the files of ``--mrk``, ``--elp`` and ``--hsp``, or None if none is given."""
    given = [args.mrk, args.elp, args.hsp]
    if all(given):
        return Markers(tuple(args.mrk), args.elp, args.hsp)
    if any(given):
        raise ValueError(
            "--mrk, --elp and --hsp place the head together. Give all three."
        )
    return None


def _spike_marks(
    args: Namespace, contents: Any, preprocessing: Preprocessing
) -> tuple[Any, Preprocessing]:
    """Return the ``marks`` for `fit_spikes`, and the preprocessing that goes with them.

    A Raw stays uncut unless ``--epoch`` is given. Its marks are the names of the spikes, or
    an array of events if flags say how to read the triggers. Trials need no marks, and the
    preprocessing selects their condition.
    """
    if args.band or args.contrast or args.baseline or isinstance(contents, list):
        raise ValueError(
            "--spikes needs a raw recording or epochs, and takes its own baseline. It goes "
            "with neither --band, --contrast nor --baseline."
        )
    names = list(args.condition or [])
    if args.spikes is not True:  # It is True if the flag is given without a name.
        names.insert(0, args.spikes)
    if isinstance(contents, mne.io.BaseRaw) and not args.epoch:
        marks: Any = names or None
        if preprocessing.triggers != Triggers() or preprocessing.events_column:
            events = preprocessing.events(contents)
            conditions = names or [None]
            marks = np.vstack(
                [events.select(name, "the data")[0] for name in conditions]
            )
            print(*events.describe_codes(conditions))
        return marks, replace(preprocessing, condition=None, uncut=True)
    if len(names) > 1:
        raise ValueError(
            "Of epochs, --spikes takes one condition or tag, or all of them."
        )
    return None, replace(preprocessing, condition=names[0] if names else None)


def _sort_and_check_files(args: Namespace) -> None:
    """Divide ``args.files`` into ``args.runs``, ``args.fwd`` and ``args.cov``.

    Also check that they suit the flags, and that the outputs can be written.
    """
    first, *others = args.files
    args.runs = [first, *takewhile(lambda path: is_run(path, first), others)]
    model_files = args.files[len(args.runs) :]
    if args.template:  # The template takes the place of the forward's file.
        model_files.insert(0, None)
    args.fwd, args.cov = [*model_files, None, None][:2]
    people = {person.name for person in map(person_of, args.runs) if person}
    if len(people) > 1:
        warn(
            f"The files of {abbreviate(sorted(people))} are joined as if they were one "
            "person's. For a study, use the command group or bids."
        )
    if len(model_files) > 2 and not args.template:
        raise ValueError(
            f"There is no use for {model_files[-1]}. The order is data, forward, covariance."
        )
    if len(model_files) > 2 or bool(args.fwd) == args.template:
        raise ValueError("Give either a forward solution or --template.")
    for_template = args.spacing or args.montage or args.conductivity
    if args.subjects_dir if args.template else for_template:
        raise ValueError(
            "--conductivity, --montage or --spacing goes with --template, and --subjects-dir "
            "with a forward."
        )
    if args.band and args.cov:
        raise ValueError("--band needs no covariance. Leave that file out.")
    check_outputs(args, [*args.files, *(args.reference or [])])


def _check_anatomy(
    args: Namespace, forward: mne.Forward, subjects_dir: Path | None
) -> None:
    """Fail before the fit if the parcellation or the T1 that the outputs need is missing."""
    name = forward["src"][0].get("subject_his_id")
    subject = Subject.if_known(name, subjects_dir)
    if subject and args.parc != "aparc" and forward["src"].kind in ("surface", "mixed"):
        subject.parcels(args.parc)
    if args.nifti:
        t1_of(Subject.find(name, subjects_dir))


def _describe(recording: Any) -> str:
    """Return one line about the Raw, Evoked or Epochs that is about to be fitted."""
    if isinstance(recording, mne.io.BaseRaw):
        return f"A raw recording of {recording.duration:.0f} s"
    if isinstance(recording, mne.Evoked):
        return f"Condition: {recording.comment or 'unnamed'}, an average of {recording.nave}"
    return (
        f"Condition: {' + '.join(recording.event_id)}, {len(recording.events)} trials"
    )


def _print_fit(fit: SparseFit, subjects_dir: Path | None, parc: str) -> None:
    """Print a summary of a fit, and its strongest regions with their anatomical names."""
    listing = fit._listing(subjects_dir, parc)
    record = listing.record
    if record.spike_positions is not None:
        print(f"{record.conditions[0].name}: {spikes_in_words(record)}")
    print(fit, fit.noise, sep="\n")
    for rank, region in enumerate(listing.regions[:_MAX_PRINTED_REGIONS]):
        name = listing.names[rank]
        print(f"{region} {name}" if name else region)
    if record.checks:  # The warning of a failed check has the details.
        print(f"Checks: {checks_in_words(listing)}")
    for sentence in propagation_in_words(record, listing.findings[:4]):
        print(sentence)
    if listing.why_empty:
        print(f"No region: {listing.why_empty}")
    if len(listing) > _MAX_PRINTED_REGIONS:
        print(f"and {len(listing) - _MAX_PRINTED_REGIONS} weaker regions")
