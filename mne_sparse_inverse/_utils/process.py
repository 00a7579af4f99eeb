"""Change process-wide settings safely from several threads: warnings, logging and BLAS threads.

If each thread saved and restored a setting, one thread would restore the value that another
had set. So the first thread to enter changes the setting, and the last to leave restores it.
"""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import lru_cache
from typing import Any

import mne
from threadpoolctl import ThreadpoolController, threadpool_limits

from .messages import _thread, collector, logger


class SharedContext:
    """A context manager that is entered only once, however many threads are inside it.

    ``context`` creates the real context manager, from the arguments of the first thread to
    enter. The arguments of threads that enter while it is active are ignored.
    """

    def __init__(self, context: Callable[..., AbstractContextManager[Any]]) -> None:
        self._context = context
        self._lock = threading.Lock()
        self._stack = ExitStack()
        self._n_inside = 0

    @contextmanager
    def __call__(self, *args: Any) -> Iterator[None]:
        with self._lock:
            if not self._n_inside:
                self._stack.enter_context(self._context(*args))
            self._n_inside += 1
        try:
            yield
        finally:
            with self._lock:
                self._n_inside -= 1
                if not self._n_inside:
                    self._stack.close()


@contextmanager
def _route_warnings() -> Iterator[None]:
    """Send each warning to its thread's collector, or show it if the thread has none."""
    with warnings.catch_warnings(action="always", category=RuntimeWarning):
        show_as_usual = warnings.showwarning

        def show(message: Any, *where: Any) -> None:
            if (collected := collector()) is None:
                show_as_usual(message, *where)
            else:
                collected.append(message)

        warnings.showwarning = show  # type: ignore[assignment]
        yield


@lru_cache(1)
def _thread_pools(n_modules: int) -> ThreadpoolController:
    """Return a controller of the thread pools of the loaded libraries.

    Finding the libraries is slow. ``n_modules`` is only the cache key, so that the search is
    repeated after an import.
    """
    return ThreadpoolController()


# Limit the threads of BLAS and OpenMP to a given number, or to one.
job_threads = SharedContext(threadpool_limits)
one_thread = SharedContext(lambda: _thread_pools(len(sys.modules)).limit(limits=1))
_shared_routing = SharedContext(_route_warnings)
# Restores MNE's log level when the last thread leaves `log_level`.
_restore_log_level = SharedContext(lambda: mne.use_log_level(logger.level))


@contextmanager
def collect_warnings() -> Iterator[list[Any]]:
    """Yield a list that takes this thread's warnings, which are then not shown.

    The warnings of other threads are not collected.
    """
    outer = collector()
    _thread.warnings = []
    try:
        with _shared_routing():
            yield _thread.warnings
    finally:
        _thread.warnings = outer


@contextmanager
def log_level(verbose: Any) -> Iterator[None]:
    """Set MNE's log level to ``verbose`` for the duration of the context.

    None keeps the current level, whereas MNE 1.12 would return to its default.
    """
    with (
        _restore_log_level(),
        mne.use_log_level(logger.level if verbose is None else verbose),
    ):
        yield
