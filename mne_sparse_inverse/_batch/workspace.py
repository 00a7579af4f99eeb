"""What a worker keeps from one job of a batch to the next."""

import threading
from typing import Any

import mne

from .._adapter.forward import PreparedForward, forward_contents
from .._utils.cache import Cache, are_equal


class Workspace:
    """The files that the previous job read, and the head that it prepared.

    Attributes
    ----------
    batch
        The name of the batch that the workspace belongs to.
    cache
        The forward and covariance that were last read from files, and the last template.
    """

    def __init__(self, batch: str) -> None:
        self.batch = batch
        self.cache = Cache()
        self._forward: mne.Forward | None = None
        self._head_cache = Cache()

    def prepare(self, forward: Any) -> Any:
        """Return a `PreparedForward` that reuses the previous job's work on the same head.

        The forward must not change during the batch. Anything that is not a forward is
        returned as it is, for the method to refuse.
        """
        if not isinstance(forward, mne.Forward):
            return forward
        previous = self._forward
        same_head = previous is not None and (
            previous is forward
            or are_equal(forward_contents(previous), forward_contents(forward))
        )
        if not same_head:
            self._forward = forward
            self._head_cache = Cache()
        return PreparedForward(forward, self._head_cache)


# joblib hands jobs to a worker one at a time, so the worker's thread holds the workspace.
_worker = threading.local()


def workspace_for(batch: str) -> Workspace:
    """Return this worker's workspace, which is new if the previous job was of another batch."""
    workspace = getattr(_worker, "workspace", None)
    if workspace is None or workspace.batch != batch:
        workspace = _worker.workspace = Workspace(batch)
    return workspace


def release_workspace() -> None:
    """Free the memory of this thread's workspace."""
    _worker.workspace = None
