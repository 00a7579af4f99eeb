"""The ``bids`` subcommand, which runs the BIDS app at participant or group level."""

import json
import re
import sys
import zlib
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unicodedata import combining, normalize

import joblib

from ..._batch.fit_batch import failures_of
from ..._batch.jobs import JobResult
from ..._io.preparation import RAW_OPTIONS
from ..._utils.messages import Remedy, abbreviate, warn, with_remedies
from ..bids.anatomy import find_subjects_dir
from ..bids.derivatives import OUTDATED, Outputs, start_data_set
from ..bids.study import FinishedFit, Study, fit_groups, fit_participants
from ..bids.visits import find_visits, groups_of
from .inputs import batch_options, edits_of, template_of
from .outputs import announce


def run(args: Namespace) -> None:
    """Fit every visit or group, and raise an error at the end if any of them failed."""
    if not (find_spec("mne_bids") and find_spec("filelock")):
        raise ImportError(
            "This needs mne-bids and filelock. Run: pip install 'mne-sparse-inverse[bids]'"
        )
    study = _study_of(args)
    is_group = args.analysis_level == "group"
    wanted = {
        "task": args.task and [args.task],
        "sub": args.participant_label,
        "ses": args.session_label,
        "run": args.run,
    }
    visits = find_visits(study.cleaned or study.root, wanted, bool(study.cleaned))
    if is_group:
        planned = [study.outputs("group", name) for name in groups_of(visits)]
    else:
        planned = [study.outputs(visit.folder, visit.name) for visit in visits]
    for outputs in planned:
        outputs.check_same_settings()
    sources = {"raw": study.root}
    if study.cleaned:
        sources["cleaned"] = study.cleaned
    start_data_set(study.out, sources)

    failed = []
    remedies: list[Remedy] = []
    with _dask_backend(args.dask):
        n_jobs = args.n_jobs or (-1 if args.dask else None)
        if is_group:
            results = fit_groups(study, visits, n_jobs, args.window)
        else:
            results = fit_participants(study, visits, n_jobs)
        for outputs, result in results:
            is_outdated = result.status == "failed" and outputs.mark_outdated()
            _print_result(outputs, result)
            if result.status == "failed":
                failed.append(outputs.stem.name)
                remedies += result._remedies
            if is_outdated:
                warn(f"{outputs.stem.name}: its earlier results now end in {OUTDATED}.")
    print(f"The results are in {study.out}")
    if failed:
        message = (
            f"{len(failed)} of {len(planned)} failed: {abbreviate(failed)}. See above."
        )
        raise with_remedies(ValueError(message), *remedies)


def _study_of(args: Namespace) -> Study:
    """Check the flags, and return the analysis that they describe."""
    folders = args.bids_dir, args.output_dir, args.derivatives, args.subjects_dir
    root, out, cleaned, subjects_dir = (
        path and path.expanduser().absolute() for path in folders
    )
    for folder in filter(None, (root, cleaned, subjects_dir)):
        if not folder.is_dir():
            raise FileNotFoundError(f"There is no folder {folder}.")
    if args.analysis_level != "group" and args.window:
        raise ValueError("--window is for the group's table of people. Leave it out.")
    args.average_reference = True
    method, options = batch_options(args)
    edits = edits_of(args)
    if args.contrast:
        options["contrast"] = tuple(args.contrast)
    if cleaned:  # The trials are already cut, so --epoch crops them.
        edits = replace(edits, span=tuple(options.pop("epoch", ())) or None)
        if raw_only := {*RAW_OPTIONS} & {*options}:
            raise ValueError(
                f"{min(raw_only)} is for raw recordings, not for --derivatives."
            )
    return Study(
        root=root,
        out=out,
        cleaned=cleaned,
        subjects_dir=None if args.template else subjects_dir or find_subjects_dir(root),
        template=template_of(args),
        edits=edits,
        method=method,
        options=options,
        settings=_settings_of(args, method.__name__, options, cleaned),
        desc=_desc_label(args),
        parc=args.parc,
        overwrite=args.overwrite,
    )


def _settings_of(
    args: Namespace, method: str, options: dict[str, Any], cleaned: Path | None
) -> dict[str, Any]:
    """Return the settings that affect the results, as they read back from JSON."""
    flags = "spacing montage template conductivity bad type pick scale compensation"
    flags += " read_option parc run window"
    settings = {"method": method} | options | {"epoch": args.epoch}
    settings |= {flag: vars(args)[flag] for flag in flags.split()}
    settings |= {"reference": args.reference, "derivatives": cleaned and cleaned.name}
    if args.analysis_level == "group" and args.participant_label:
        settings["participants"] = sorted(args.participant_label)
    settings = {
        name: value
        for name, value in settings.items()
        if name != "verbose" and value not in (None, [])
    }
    return json.loads(json.dumps(settings, default=str))


def _desc_label(args: Namespace) -> str:
    """Return the label of the BIDS entity ``desc``, which names the analysis in its files.

    By default it is made from the conditions and the band, such as "rightMinusLeft".
    """
    if args.desc is not None:
        if not re.fullmatch(r"[A-Za-z0-9]+", args.desc):
            raise ValueError(f"--desc must be letters and digits, got {args.desc!r}.")
        return args.desc
    words = [*(args.condition or []), *" minus ".join(args.contrast or []).split()]
    if args.band:
        words.append(f"{args.band[0]:g}to{args.band[1]:g}Hz")
    # A label has only Latin letters and digits. A checksum stands for any other letters.
    text = "".join(c for c in normalize("NFKD", " ".join(words)) if not combining(c))
    first, *others = re.findall(r"[A-Za-z0-9]+", text) or ["" if words else "all"]
    label = first + "".join(word[0].upper() + word[1:] for word in others)
    if (
        label
        and len(label) <= 60
        and not any(c.isalnum() and not c.isascii() for c in text)
    ):
        return label
    return f"{label[:52]}{zlib.crc32(text.encode(errors='backslashreplace')):08x}"


@contextmanager
def _dask_backend(address: str | None) -> Iterator[None]:
    """Send joblib's jobs to the Dask scheduler at ``address``, if one is given."""
    if not address:
        yield
        return
    if not find_spec("distributed"):
        raise ImportError("--dask needs distributed. Run: pip install distributed")
    from distributed import Client

    # Workers may wait in a cluster's queue for days, and joblib would give up after 10 s.
    patience = 30 * 24 * 3600
    with (
        Client(address) as client,
        joblib.parallel_config(backend="dask", wait_for_workers_timeout=patience),
    ):
        if not client.nthreads():
            announce(f"Waiting for a worker at {address}")
        # joblib runs the jobs in this process if the backend counts only one thread.
        backend = joblib.parallel.get_active_backend()[0]
        count = backend.effective_n_jobs
        backend.effective_n_jobs = lambda n_jobs: max(count(n_jobs), 2)
        yield


def _print_result(outputs: Outputs, result: JobResult) -> None:
    """Print what became of one visit or group, and repeat the warnings in its sidecar."""
    name = outputs.stem.name
    if result.error:
        reason = failures_of({name: result})[name]
        print(f"{name}: failed. {reason}", file=sys.stderr, flush=True)
        return
    metadata = outputs.metadata()
    state = "finished before" if result.status == "skipped" else "done"
    noun = "region" if metadata["Regions"] == 1 else "regions"
    lines = [f"{name}: {state}, with {metadata['Regions']} {noun}."]
    if "Heads" in metadata:
        heads = list(metadata["Heads"].values())
        lines.append(
            f"Of {len(heads)} people, {heads.count('template')} had the template for a head."
        )
    print(*lines, *metadata.get("Steps", []), sep="\n  ", flush=True)
    # The sidecar holds only the text, so the warnings of an earlier run have no remedies.
    remedies = result.warning_remedies if isinstance(result, FinishedFit) else {}
    for text in metadata["Warnings"]:
        warn(f"{name}: {text}", *remedies.get(text, ()))
