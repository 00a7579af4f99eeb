"""Print figures beside their limits, and end with a status that tells whether all held."""

import argparse
import sys
import time
import warnings

import mne
import numpy as np


def report(name, value, limit, *, at_most=False, unit="", aim=None, detail=""):
    """Return whether a figure is within its limit. An ``aim`` is only shown."""

    def holds(bound):
        return bool(value <= bound if at_most else value >= bound)

    bound = f"{'at most' if at_most else 'at least'} {limit:g}{unit}"
    hope = "" if aim is None else f"aim {aim:g}: {'met' if holds(aim) else 'missed'}; "
    print(
        f"{name:<44}{value:>9.3g}{unit:<3} {bound:<16}"
        f"{'ok' if holds(limit) else 'FAILED':<7}{hope}{detail}".rstrip("; "),
        flush=True,
    )
    return holds(limit)


def within(name, values, least, most, aims=(None, None)):
    """Yield whether some percentages are all between two limits."""
    yield report(f"{name}, least", np.min(values), least, unit="%", aim=aims[0])
    yield report(
        f"{name}, most", np.max(values), most, at_most=True, unit="%", aim=aims[1]
    )


def main(description, cases, add_options=None):
    """Run the named cases, or all. Each takes the options, and yields verdicts."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(cases)}; default: all")
    parser.add_argument(
        "--write", action="store_true", help="rewrite the manual's tables"
    )
    if add_options:
        add_options(parser.add_argument)
    options = parser.parse_args()
    if not set(options.cases) <= set(cases):
        parser.error(f"choose cases among {', '.join(cases)}")
    kept = {name: getattr(options, name) for name in ("cases", "write")}
    usual = vars(parser.parse_args([])) | kept
    if options.write and any(
        value != usual[name]
        for name, value in vars(options).items()
        if name not in ("jobs", "figures")
    ):
        parser.error(
            "the manual shows whole runs: with --write, leave out what changes the trials"
        )
    mne.set_log_level("error")
    warnings.simplefilter("ignore", RuntimeWarning)
    failed = []
    for name in options.cases or cases:
        print(f"\n== {name}", flush=True)
        start = time.perf_counter()
        verdicts = list(cases[name](options) or [])
        failed += [name] * (not all(verdicts))
        print(f"({time.perf_counter() - start:.0f} s)", flush=True)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
