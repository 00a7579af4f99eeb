"""Time a call in a process of its own, and compare such runs."""

import multiprocessing
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne

from ..shared.verdicts import report


@dataclass
class Run:
    """A call's seconds, the process's peak memory, the call's share of it, its result."""

    seconds: float
    peak_gb: float = float("nan")
    added_gb: float = float("nan")
    result: Any = None
    capped: bool = False


def _memory_gb(field, process="self"):
    status = Path(f"/proc/{process}/status")
    if not status.exists():  # memory is measured on Linux only
        return float("nan")
    line = next(line for line in status.read_text().splitlines() if field in line)
    return int(line.split()[1]) * 1024 / 1e9


def _child(pipe, load, function, options, repeats):
    mne.set_log_level("error")
    warnings.simplefilter("ignore", RuntimeWarning)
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
        run.peak_gb = _memory_gb("VmHWM", process.pid)
        process.kill()
    process.join()
    return run


def faster(name, ours, peer, least, aim=None):
    detail = f"{ours.seconds:.2f} s against {'over ' * peer.capped}{peer.seconds:.1f} s"
    ratio = peer.seconds / ours.seconds
    return report(name, ratio, least, unit="x", aim=aim, detail=detail)


def slower(name, seconds, peer, most, aim=None):
    detail = f"{seconds:.2f} s against {peer:.2f} s"
    return report(
        name, seconds / peer, most, at_most=True, unit="x", aim=aim, detail=detail
    )
