"""The ``bids`` command."""

import json
import re
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import joblib

from ..._batch.fit_batch import failures_of
from ..._batch.jobs import JobResult
from ..._utils.messages import abbreviate, warn
from ..bids.anatomy import find_subjects_dir
from ..bids.derivatives import Outputs, start_data_set
from ..bids.study import Study, fit_groups, fit_participants
from ..bids.visits import find_visits, groups_of
from .inputs import batch_options, edits_of, template_of


def run(args: Namespace) -> None:
    if not find_spec("mne_bids"):
        raise ImportError(
            "This needs mne-bids. Run: pip install 'mne-sparse-inverse[bids]'"
        )
    study, grouped = _study(args), args.analysis_level == "group"
    wanted = {"task": args.task and [args.task], "sub": args.participant_label}
    wanted |= {"ses": args.session_label, "run": args.run}
    visits = find_visits(study.cleaned or study.root, wanted, bool(study.cleaned))
    places: list[tuple[Any, str]] = [(visit.folder, visit.name) for visit in visits]
    places = [("group", name) for name in groups_of(visits)] if grouped else places
    for place in [] if args.overwrite else places:
        study.outputs(*place).check_free()
    sources = {"raw": study.root} | (
        {"cleaned": study.cleaned} if study.cleaned else {}
    )
    start_data_set(study.out, sources)

    failed = []
    with _cluster(args.dask):
        n_jobs = args.n_jobs or (-1 if args.dask else None)
        results = (
            fit_groups(study, visits, n_jobs, args.window)
            if grouped
            else fit_participants(study, visits, n_jobs)
        )
        for outputs, result in results:
            _print(outputs, result)
            failed += [outputs.stem.name] * (result.status == "failed")
    print(f"The results are in {study.out}")
    if failed:
        raise ValueError(
            f"{len(failed)} of {len(places)} failed: {abbreviate(failed)}. See above."
        )


def _study(args: Namespace) -> Study:
    """Check the flags."""
    root, out, cleaned, subjects_dir = (
        path and path.expanduser().absolute()
        for path in (
            args.bids_dir,
            args.output_dir,
            args.derivatives,
            args.subjects_dir,
        )
    )
    for folder in filter(None, (root, cleaned, subjects_dir)):
        if not folder.is_dir():
            raise FileNotFoundError(f"There is no folder {folder}.")
    if args.analysis_level != "group" and args.window:
        raise ValueError("--window is for the group's table of people. Leave it out.")
    args.average_reference = True
    (method, options), edits = batch_options(args), edits_of(args)
    if args.contrast:
        options["contrast"] = tuple(args.contrast)
    if cleaned:
        edits = replace(edits, span=tuple(options.pop("epoch", ())) or None)
        if for_raw := {"filter", "reject", "stim_channel", "stim_mask"} & {*options}:
            raise ValueError(
                f"{min(for_raw)} is for raw recordings, not for --derivatives."
            )
    names = "spacing montage template bad type pick scale compensation parc run window"
    settings = {"method": method.__name__} | options | {"epoch": args.epoch}
    settings |= {name: vars(args)[name] for name in names.split()}
    settings |= {"reference": args.reference, "derivatives": cleaned and cleaned.name}
    if args.analysis_level == "group":
        settings["participants"] = args.participant_label and sorted(
            args.participant_label
        )
    settings = {
        k: x for k, x in settings.items() if k != "verbose" and x not in (None, [])
    }
    subjects_dir = None if args.template else subjects_dir or find_subjects_dir(root)
    return Study(
        root, out, cleaned, subjects_dir, template_of(args), edits, method, options,
        json.loads(json.dumps(settings, default=str)), _desc(args), args.parc,
    )  # fmt: skip


def _desc(args: Namespace) -> str:
    """Name an analysis after its conditions and its band, in letters and digits."""
    if args.desc is not None:
        if not re.fullmatch(r"[A-Za-z0-9]+", args.desc):
            raise ValueError(f"--desc must be letters and digits, got {args.desc!r}.")
        return args.desc
    words = [*(args.condition or []), *" minus ".join(args.contrast or []).split()]
    words += [f"{args.band[0]:g}to{args.band[1]:g}Hz"] if args.band else []
    first, *others = re.findall(r"[A-Za-z0-9]+", " ".join(words)) or ["all"]
    return (first + "".join(word[0].upper() + word[1:] for word in others))[:60]


@contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    with ExitStack() as stack:
        if address and not find_spec("distributed"):
            raise ImportError("--dask needs distributed. Run: pip install distributed")
        if address:
            from distributed import Client

            stack.enter_context(Client(address))
            stack.enter_context(joblib.parallel_config(backend="dask"))
        yield


def _print(outputs: Outputs, result: JobResult) -> None:
    name = outputs.stem.name
    if result.error:
        print(
            f"{name}: failed. {failures_of({0: result})[0]}",
            file=sys.stderr,
            flush=True,
        )
        return
    facts: dict[str, Any] = outputs.facts()
    state = "finished before" if result.status == "skipped" else "done"
    lines = [
        f"{name}: {state}, with {facts['Regions']} region{'s' * (facts['Regions'] != 1)}."
    ]
    if "Heads" in facts:
        own = Counter(head != "template" for head in facts["Heads"].values())
        lines.append(
            f"Of {own.total()} people, {own[False]} had the template for a head."
        )
    print(*lines, *facts.get("Steps", []), sep="\n  ", flush=True)
    for text in facts["Warnings"]:
        warn(f"{name}: {text}")
