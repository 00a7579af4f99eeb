import argparse
import sys
import time
import traceback
import warnings
from collections import Counter
from fnmatch import fnmatchcase
from pathlib import Path

import mne
from threadpoolctl import threadpool_limits

from ..shared.workloads import DATA
from . import __doc__, comparison
from .cases import CASES
from .outputs import flatten


def run_case(name):
    """Return a case's outputs as named arrays, with the number of warnings that it gave."""
    with (
        mne.use_log_level("warning"),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        results = CASES[name]()
    # Other categories, such as deprecations, depend on what has been imported so far.
    count = sum(
        issubclass(one.category, RuntimeWarning | UserWarning) for one in caught
    )
    with mne.use_log_level("error"), warnings.catch_warnings(action="ignore"):
        return dict(flatten({"result": results, "n_warnings": count}))


def record_case(name, folder):
    """Record one case, and return its status and a description of it."""
    outputs = run_case(name)
    comparison.write_record(folder, name, outputs)
    return "recorded", f"{len(outputs)} outputs"


def compare_case(name, folder):
    """Compare one case with its record, and return its status and a description of it."""
    if name not in CASES:
        return "ERROR", "it was recorded, but is no longer a case"
    if not comparison.record_path(folder, name).exists():
        return "ERROR", "it has no record"
    return comparison.compare(comparison.read_record(folder, name), run_case(name))


def matches(name, pattern):
    """Tell whether a pattern is a prefix of a case's name, or a glob that matches it."""
    return name.startswith(pattern) or fnmatchcase(name, pattern)


def parse_arguments():
    """Return the command, the folder of the record, and the names of the selected cases."""
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.frozen",
        description=__doc__,
        epilog="cases:\n  " + "\n  ".join(CASES),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("command", choices=["record", "compare"])
    parser.add_argument("folder", type=Path, help="where the record is kept")
    parser.add_argument(
        "cases",
        nargs="*",
        default=[],
        help="prefixes or globs of names; by default, all",
    )
    arguments = parser.parse_args()
    recorded = comparison.recorded_cases(arguments.folder)
    names = list(CASES)
    if arguments.command == "compare":
        if not recorded:
            parser.error(f"{arguments.folder} holds no record.")
        names += [name for name in recorded if name not in CASES]
    for pattern in arguments.cases:
        if not any(matches(name, pattern) for name in names):
            parser.error(f"No case matches {pattern!r}; --help lists them.")
    patterns = arguments.cases or ["*"]
    names = [name for name in names if any(matches(name, one) for one in patterns)]
    if arguments.command == "record" and (taken := sorted({*names} & {*recorded})):
        parser.error(
            f"{arguments.folder} already holds a record of {taken[0]}, which will not be "
            "overwritten. Choose another folder, or other cases."
        )
    return arguments.command, arguments.folder, names


def main():
    """Print a line for each case, and return the exit status."""
    command, folder, names = parse_arguments()
    action = record_case if command == "record" else compare_case
    width, counts, start = max(map(len, names)), Counter(), time.perf_counter()
    for name in names:
        case_start = time.perf_counter()
        if name.startswith("real/") and DATA is None:
            status, details = "skipped", "set MSI_DATA to the folder of real recordings"
        else:
            try:
                status, details = action(name, folder)
            except Exception as error:  # One broken case must not hide the others.
                traceback.print_exc()
                status, details = "ERROR", repr(error)
        counts[status] += 1
        seconds = time.perf_counter() - case_start
        print(
            f"{name:{width}} {seconds:5.1f} s  {status}  {details}".rstrip(), flush=True
        )
    summary = ", ".join(f"{count} {status}" for status, count in counts.items())
    print(f"{summary}, in {time.perf_counter() - start:.0f} s")
    return int(counts["ERROR"] + counts["DIFFERENT"] > 0)


if __name__ == "__main__":
    # The number of threads changes the order of sums, and so their rounding.
    with threadpool_limits(1):
        sys.exit(main())
