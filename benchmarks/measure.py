"""Time calls, keep scores, and print figures beside their targets."""

import hashlib
import json
import multiprocessing
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
from workloads import CACHE

import mne_sparse_inverse


@dataclass
class Run:
    """A call's seconds, the process's peak memory, the call's share of it, its result."""

    seconds: float
    peak_gb: float = float("nan")
    added_gb: float = float("nan")
    result: Any = None
    capped: bool = False


def _memory_gb(field):
    status = Path("/proc/self/status")
    if not status.exists():  # memory is measured on Linux only
        return float("nan")
    line = next(line for line in status.read_text().splitlines() if field in line)
    return int(line.split()[1]) * 1024 / 1e9


def _child(pipe, load, function, options, repeats):
    mne.set_log_level("error")
    inputs = load()
    if Path("/proc/self/clear_refs").exists():
        Path("/proc/self/clear_refs").write_text("5")  # forget the peak of loading
    before, seconds = _memory_gb("VmRSS"), []
    pipe.send("ready")
    for _ in range(repeats):
        result, start = None, time.perf_counter()
        result = function(*inputs, **options)
        seconds.append(time.perf_counter() - start)
    peak = _memory_gb("VmHWM")
    pipe.send(Run(sorted(seconds)[repeats // 2], peak, peak - before, result))


def measure(load, function, *, repeats=1, cap=None, **options):
    """Run ``function(*load(), **options)``; give the median time. Loading is untimed."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(
        target=_child, args=(theirs, load, function, options, repeats)
    )
    process.start()
    theirs.close()
    ours.recv()
    run = ours.recv() if ours.poll(cap) else Run(cap, capped=True)
    if run.capped:
        process.kill()
    process.join()
    return run


def results_folder(name, *scripts):
    """Return a folder in the cache that belongs to this state of the code."""
    sources = sorted(Path(mne_sparse_inverse.__file__).parent.rglob("*.py"))
    sources += [Path(__file__).with_name(script) for script in scripts]
    version = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
    folder = CACHE / name / version.hexdigest()[:12]
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def cached_scores(path, jobs):
    """Return the result of each named function, calling those that a file lacks."""
    scores = json.loads(path.read_text()) if path.exists() else {}
    scores |= {name: job() for name, job in jobs.items() if name not in scores}
    path.with_suffix(".tmp").write_text(json.dumps(scores))
    path.with_suffix(".tmp").replace(path)
    return scores


def report(name, value, target, *, at_most=False, unit="", detail=""):
    """Print a figure beside its target; return whether it is met."""
    met = value <= target if at_most else value >= target
    bound = f"{'at most' if at_most else 'at least'} {target:g}{unit}"
    print(
        f"{name:<44}{value:>9.3g}{unit:<3} {bound:<16}{'met' if met else 'MISSED':<7}{detail}",
        flush=True,
    )
    return met


def faster(name, ours, peer, floor):
    detail = f"{ours.seconds:.2f} s against {'over ' * peer.capped}{peer.seconds:.1f} s"
    return report(name, peer.seconds / ours.seconds, floor, unit="x", detail=detail)


def growth(name, small, large, factor):
    """Report how time and the call's own memory grow with the problem."""
    for what, unit, key in [("time", "s", "seconds"), ("memory", "GB", "added_gb")]:
        before, after = getattr(small, key), getattr(large, key)
        detail = f"{before:.2f} to {after:.2f} {unit}"
        yield report(
            f"{name}: {what}", after / before, 1.5 * factor,
            at_most=True, unit="x", detail=detail,
        )  # fmt: skip
