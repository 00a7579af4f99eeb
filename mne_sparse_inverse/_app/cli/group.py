"""The ``group`` subcommand, which finds the sources that several people share."""

from argparse import Namespace

from ..._group.fit_group import fit_group
from ..._group.people import by_person
from ..._io.runs import Runs, person_of, read_recording
from ..._regions.table import to_csv
from ..._utils.disk import write_atomically
from ..._utils.messages import remedies_of, warn
from ..._utils.process import collect_warnings
from ..bids.participants import with_participants
from .inputs import batch_options, edits_of, preprocessing_of, template_of
from .outputs import announce, check_outputs, print_saved, save


def run(args: Namespace) -> None:
    """Fit the group, and print and save the result.

    A person whose first file cannot be used is left out, with a warning.
    """
    method, options = batch_options(args)
    people = [[args.files[k] for k in indices] for indices in by_person(args.files)]
    forwards = args.forward or [template_of(args)] * len(people)
    if len(forwards) == len(args.files):
        # There is a forward for each run, and that of a person's first run is used.
        forwards = [forwards[args.files.index(runs[0])] for runs in people]
    if bool(args.forward) == args.template or len(forwards) != len(people):
        raise ValueError(
            "Give either --template, or --forward with a file for each person."
        )
    if args.forward and args.conductivity:
        raise ValueError("--conductivity goes with --template. A forward has its own.")
    repeats_file = len({path.resolve() for path in args.files}) < len(args.files)
    if repeats_file or len(people) < 3:
        raise ValueError(
            "A group needs at least three people, each with a file of their own; these are "
            f"the runs of {len(people)}."
        )
    check_outputs(args, [*args.files, *(args.forward or [])])

    options["verbose"] = dict(args.set).get("verbose", "info")
    edits = edits_of(args)
    # A person is named after their first file, with its folder if file names repeat.
    names_repeat = len({path.name for path in args.files}) < len(args.files)
    jobs = {}
    for runs, forward in zip(people, forwards, strict=True):
        try:
            # These warnings are given again by the fit, under the person's name.
            with collect_warnings():
                contents = read_recording(runs[0], None, edits.reader_options)[0]
                preprocessing_of(args).check(contents, str(runs[0]))
        except (ValueError, OSError) as error:
            warn(f"{runs[0]} is left out: {error}", *remedies_of(error))
            continue
        data = Runs(tuple(path.absolute() for path in runs), edits)
        jobs[str(runs[0]) if names_repeat else runs[0].name] = data, forward
    announce(f"Fitting {len(jobs)} people")
    group = fit_group(
        method,
        jobs,
        subjects_dir=args.subjects_dir,
        n_jobs=args.jobs,
        contrast=args.contrast,
        out_dir=args.out_dir,
        **options,
    )
    saved = save([group], args, f"{len(group.fits)} people", args.subjects_dir)
    if args.long_table:
        table = group.to_data_frame(
            args.subjects_dir, args.parc, long=True, window=args.window
        )
        folders = {name: person_of(job[0].paths[0]) for name, job in jobs.items()}
        if len(
            roots := {folder and folder.parent for folder in folders.values()}
        ) == 1 and (root := roots.pop()):
            labels = {name: folder.name for name, folder in folders.items() if folder}
            table = with_participants(table, root, labels)
        write_atomically(args.long_table, to_csv(table), args.overwrite)
        saved.append(args.long_table)
    print(group)
    names = group.to_data_frame(args.subjects_dir, args.parc).anatomy
    for region, name in zip(group.regions(), names, strict=True):
        print(region, name or "")
    print_saved(saved)
