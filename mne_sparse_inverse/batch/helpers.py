"""Fit in this process and in helper processes at once.

A process takes seconds to import MNE. The caller works meanwhile, and starts none for a
batch that will be over by then.
"""

import pickle
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from queue import SimpleQueue
from tempfile import TemporaryDirectory
from typing import Any

from joblib.externals.loky import ProcessPoolExecutor

from .jobs import Job, JobResult, Setting, portable, run


def run_with_helpers(
    jobs: list[Job], n_helpers: int, setting: Setting
) -> Iterator[tuple[Any, JobResult]]:
    """Yield names and results; not all of them, if a helper fails."""
    waiting, finished = deque(jobs), SimpleQueue[tuple[Any, JobResult]]()
    with ExitStack() as stack:
        helpers = []
        for _ in range(n_helpers):
            folder = Path(stack.enter_context(TemporaryDirectory()))
            helpers.append(_Helper(waiting, finished, folder, setting))
            stack.callback(helpers[-1].stop)
        while job := _take(waiting):
            yield run(job, setting)
            while not finished.empty():
                yield finished.get()
        for helper in helpers:
            if helper.ready:  # the others can no longer get a job
                helper.thread.join()
    while not finished.empty():
        yield finished.get()


def _take(waiting: deque[Job]) -> Job | None:
    with suppress(IndexError):
        return waiting.popleft()
    return None


class _Helper:
    """A process, and the thread that serves it.

    Jobs and results pass through files, as a pipe would wait for the busy interpreter
    every few kilobytes. A forward passes once for all the jobs in a row that have it.
    """

    def __init__(
        self,
        waiting: deque[Job],
        finished: SimpleQueue[tuple[Any, JobResult]],
        folder: Path,
        setting: Setting,
    ) -> None:
        self.ready = False
        self._stopped, self._lock = threading.Event(), threading.Lock()
        self._pool: Any = None
        self._waiting, self._finished = waiting, finished
        self.thread = threading.Thread(
            target=self._serve, args=(folder, setting), daemon=True
        )
        self.thread.start()

    def _serve(self, folder: Path, setting: Setting) -> None:
        forward, count = None, 0
        try:
            if not self._wait_until_needed():
                return
            with self._lock:
                if self._stopped.is_set():
                    return
                self._pool = ProcessPoolExecutor(1)
                started = self._pool.submit(_start)
            started.result()
            self.ready = True
            while job := _take(self._waiting):
                if not count or job.inputs["forward"] is not forward:
                    forward, count = job.inputs["forward"], count + 1
                    _write(folder / "forward", forward)
                rest = replace(job, inputs=job.inputs | {"forward": None})
                _write(folder / "job", portable(rest))
                self._pool.submit(_run, folder, count, setting).result()
                self._finished.put((job.name, _read(folder / "result")))
        except Exception:  # such as a death for want of memory, which may strike again
            self._waiting.clear()

    def _wait_until_needed(self) -> bool:
        """Return once the waiting jobs would take over 5 s at the last second's pace."""
        before = len(self._waiting)
        while not self._stopped.wait(1):
            if (left := len(self._waiting)) > 5 * (before - left):
                return True
            before = left
        return False

    def stop(self) -> None:
        with self._lock:
            self._stopped.set()
            idle = self.ready and not self.thread.is_alive()
            if self._pool:
                self._pool.shutdown(wait=not idle, kill_workers=not idle)
        self.thread.join()


def _write(path: Path, value: Any) -> None:
    path.write_bytes(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))


def _read(path: Path) -> Any:
    return pickle.loads(path.read_bytes())


def _start() -> None:
    """Return once the process has imported this module, and with it the methods."""


@lru_cache(1)
def _forward(folder: Path, count: int) -> Any:
    """Read the forward that was sent as the ``count``-th."""
    return _read(folder / "forward")


def _run(folder: Path, count: int, setting: Setting) -> None:
    job = _read(folder / "job")
    job = replace(job, inputs=job.inputs | {"forward": _forward(folder, count)})
    _write(folder / "result", run(job, setting)[1])
