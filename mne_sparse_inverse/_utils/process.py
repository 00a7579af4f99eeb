"""Settings of the whole process, changed for a while by any number of threads.

If each thread saved and restored a setting, one would restore what another had set. So the
first to come changes it, and the last to leave restores it.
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
    """A context that is entered once, however many threads are in it."""

    def __init__(self, context: Callable[..., AbstractContextManager[Any]]) -> None:
        self._context, self._lock = context, threading.Lock()
        self._stack, self._n_inside = ExitStack(), 0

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
def _by_thread() -> Iterator[None]:
    with warnings.catch_warnings(action="always", category=RuntimeWarning):
        usual = warnings.showwarning

        def show(message: Any, *where: Any) -> None:
            mine = collector()
            usual(message, *where) if mine is None else mine.append(message)

        warnings.showwarning = show  # type: ignore[assignment]
        yield


@lru_cache(1)
def _thread_pools(n_modules: int) -> ThreadpoolController:
    """Find the loaded libraries, which takes long; again only after an import."""
    return ThreadpoolController()


_routed = SharedContext(_by_thread)
job_threads = SharedContext(threadpool_limits)
one_thread = SharedContext(lambda: _thread_pools(len(sys.modules)).limit(limits=1))


@contextmanager
def collect_warnings() -> Iterator[list[Any]]:
    """Collect the warnings of this thread, and of no other."""
    outer, _thread.warnings = collector(), []
    try:
        with _routed():
            yield _thread.warnings
    finally:
        _thread.warnings = outer


_kept = SharedContext(lambda: mne.use_log_level(logger.level))


@contextmanager
def log_level(verbose: Any) -> Iterator[None]:
    """Keep the current level for None, where MNE 1.12 would return to its default."""
    with _kept(), mne.use_log_level(logger.level if verbose is None else verbose):
        yield
