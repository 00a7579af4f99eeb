"""Run many trials: in parallel, without remarks, and resuming where a run stopped."""

import hashlib
import json
import warnings
from pathlib import Path
from unittest.mock import patch

import mne
from joblib import Parallel, delayed

import mne_sparse_inverse
from mne_sparse_inverse._adapter.forward import PreparedForward, forward_contents
from mne_sparse_inverse._utils.cache import Cache

from .workloads import CACHE

_HEADS = Cache()


def reusing_heads():
    """Let separate calls share the work on one head, as the jobs of a batch do.

    The forward's contents are compared at every call, so a change to it is noticed.
    """

    def prepare(forward):
        cache = _HEADS.call(Cache, key=forward_contents(forward))
        return PreparedForward(forward, cache)

    return patch.object(PreparedForward, "of", prepare)


def in_parallel(function, arguments, n_jobs):
    """Return ``function(*each)`` for each of the arguments; a worker's fits share a head."""
    return Parallel(n_jobs)(delayed(_quietly)(function, each) for each in arguments)


def _quietly(function, arguments):
    with (
        mne.use_log_level("error"),
        warnings.catch_warnings(action="ignore", category=RuntimeWarning),
        reusing_heads(),
    ):
        return function(*arguments)


def results_folder(name):
    """Return a folder in the cache that belongs to this state of the code."""
    roots = Path(mne_sparse_inverse.__file__).parent, Path(__file__).parents[1]
    sources = sorted(path for root in roots for path in root.rglob("*.py"))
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
