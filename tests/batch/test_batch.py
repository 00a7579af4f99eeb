import os
import subprocess
import sys
import threading
import time
import warnings
from functools import partial
from unittest.mock import Mock

import joblib
import mne
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from scenes import METHODS, two_points
from threadpoolctl import threadpool_info, threadpool_limits

import mne_sparse_inverse as msi
from mne_sparse_inverse._adapter import noise, problem
from mne_sparse_inverse._batch import workers
from mne_sparse_inverse._detection import search_space
from mne_sparse_inverse._utils.disk import draft
from mne_sparse_inverse._utils.messages import Remedy, remedies_of, warn, with_remedies

SHARED = [
    (noise, "_whitener"),
    (problem, "source_graph"),
    (search_space, "whitened_gain"),
]


def statuses(results):
    return [result.status for result in results.values()]


@pytest.fixture
def one_core(monkeypatch):
    """Make a batch round as a single call does."""
    monkeypatch.setattr(joblib, "cpu_count", lambda: 1)
    with threadpool_limits(1):
        yield


@pytest.fixture
def jobs(head, sim, files):
    paths = dict(zip(("evoked", "forward", "noise_cov"), files, strict=True))
    return {
        "objects": (sim.evoked, head.forward, sim.noise_cov),
        "sub/01": paths | {"condition": "other", "alpha": 50},
        "broken": (files[0].with_name("absent-ave.fif"), *files[1:]),
    }


def test_a_failure_loses_nothing_and_a_rerun_skips_only_what_is_finished(
    jobs, tmp_path
):
    def run(**options):
        with pytest.warns(
            RuntimeWarning, match="1 of 3 jobs failed:\nbroken: .*no file"
        ):
            return msi.fit_batch("mxne", jobs, out_dir=tmp_path / "fits", **options)

    first = run(n_jobs=2)
    assert statuses(first) == ["done", "done", "failed"]
    assert first["sub/01"].fit.alpha == 50
    assert_allclose(
        first["objects"].fit.to_stc().data, msi.mxne(*jobs["objects"]).data, 1e-5
    )
    with pytest.raises(RuntimeError, match="There is no file"):
        _ = first["broken"].fit
    assert statuses(run()) == ["skipped", "skipped", "failed"]

    damaged = bytearray(first["objects"].path.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    first["objects"].path.write_bytes(damaged)
    assert statuses(run()) == ["done", "skipped", "failed"]
    assert statuses(run(alpha=40)) == ["done", "skipped", "failed"]
    cov = jobs["objects"][2].copy()
    cov["data"] *= 1.1
    cov.save(jobs["sub/01"]["noise_cov"], overwrite=True)
    assert statuses(run()) == ["skipped", "done", "failed"]
    assert first["sub/01"].fit.alpha == 50  # the older result is still there


def test_after_a_worker_dies_the_rest_still_run_in_parallel(jobs, tmp_path):
    def wait_for(number):
        deadline = time.monotonic() + 20
        while not (tmp_path / str(number)).exists():
            assert time.monotonic() < deadline
            time.sleep(0.01)

    def fragile(evoked, forward, noise_cov, *, number, **options):
        again = (tmp_path / str(number)).exists()
        (tmp_path / str(number)).touch()
        if number == 0:
            wait_for(1)
            os._exit(1)
        if number == 1 and not again:  # it goes down with the first
            wait_for("never")
        if number >= 10:  # each of the last two needs the other
            wait_for(21 - number)
        return number

    many = [{"evoked": None, "forward": None, "number": n} for n in range(12)]
    with pytest.warns(RuntimeWarning, match="1 of 12 jobs failed"):
        results = msi.fit_batch(fragile, many, n_jobs=2)
    assert statuses(results) == ["failed"] + ["done"] * 11


def most_threads():
    return max(pool["num_threads"] for pool in threadpool_info())


def test_on_threads_each_job_keeps_its_warnings_and_the_caller_its_settings(
    jobs, monkeypatch
):
    together = threading.Barrier(2, timeout=20)

    def noisy(evoked, forward, noise_cov, *, number, **options):
        inputs = evoked, forward, noise_cov
        together.wait()
        warnings.warn(f"job {number}", UserWarning, stacklevel=1)
        warnings.warn(f"on {most_threads()} threads", RuntimeWarning, stacklevel=1)
        together.wait()
        return msi.mxne(
            *inputs, alpha=100 if number % 2 else 50, verbose="error", **options
        )

    def settings():
        return (
            [*warnings.filters],
            warnings.showwarning,
            mne.utils.logger.level,
            most_threads(),
        )

    monkeypatch.setattr(joblib, "cpu_count", lambda: 4)
    inputs = dict(zip(("evoked", "forward", "noise_cov"), jobs["objects"], strict=True))
    warnings.simplefilter("always", UserWarning)
    with (
        joblib.parallel_config("threading"),
        threadpool_limits(3),
        mne.use_log_level("info"),
    ):
        before = settings()
        results = msi.fit_batch(
            noisy, [inputs | {"number": n} for n in range(6)], n_jobs=2
        )
        assert settings() == before
    for number, result in results.items():
        assert result.warnings[:2] == (f"job {number}", "on 2 threads")
        assert ["empty" in text for text in result.warnings[2:]] == [True] * (
            number % 2
        )


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore:Sending large graph")
def test_on_a_dask_cluster(jobs, tmp_path):
    cluster = LocalCluster(
        n_workers=1, threads_per_worker=3, host="127.0.0.1", dashboard_address=None
    )
    jobs["sub/01"]["alpha"] = 100
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        with pytest.warns(RuntimeWarning, match="1 of 3 jobs failed"):
            results = msi.fit_batch(msi.mxne, jobs, out_dir=tmp_path)
        ran = client.run(lambda: "mne_sparse_inverse" in __import__("sys").modules)
    assert any(ran.values())
    assert statuses(results) == ["done", "done", "failed"]
    assert [len(result.warnings) for result in results.values()] == [0, 1, 0]
    assert len(results["objects"].fit.positions) == 2


def test_options_that_change_on_the_way_to_a_worker_are_still_recognised(
    jobs, tmp_path
):
    options = {
        "labels": mne.Label(np.arange(200_000), hemi="lh")
    }  # large, so it is mapped
    runs = [
        msi.fit_batch("mxne", [jobs["objects"]], out_dir=tmp_path, n_jobs=2, **options)
        for _ in range(2)
    ]
    assert [*map(statuses, runs)] == [["done"], ["skipped"]]


def test_the_order_of_bads_and_a_long_name_do_not_matter(jobs, tmp_path):
    evoked, forward, cov = (one.copy() for one in jobs["objects"])
    found = []
    for bads in (["Cz", "Pz"], ["Pz", "Cz"], ["Pz"]):
        evoked.info["bads"] = forward["info"]["bads"] = cov["bads"] = bads
        found += statuses(
            msi.fit_batch("mxne", {"脳" * 90: (evoked, forward, cov)}, out_dir=tmp_path)
        )
    assert found == ["done", "skipped", "done"]


def test_a_file_that_changes_meanwhile_is_saved_as_what_was_read(
    jobs, files, tmp_path, monkeypatch
):
    first, second = mne.read_evokeds(files[0])
    first.save(files[0], overwrite=True)
    original = files[0].read_bytes()

    def run():
        return msi.fit_batch("mxne", [files], out_dir=tmp_path / "fits")[0]

    with monkeypatch.context() as patch:  # that comes between hashing and reading
        rewrite = lambda _: second.save(files[0], overwrite=True)  # noqa: E731
        patch.setattr("mne_sparse_inverse._batch.fit_batch.check_folder", rewrite)
        assert run().fit.residual.comment == "other"
    assert run().status == "skipped"
    files[0].write_bytes(original)
    result = run()
    assert (result.status, result.fit.residual.comment) == ("done", "simulated")


def test_a_folder_that_cannot_be_written_is_found_first(jobs, tmp_path, monkeypatch):
    def refuse(**_):  # as root may write anywhere
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr("tempfile.TemporaryFile", refuse)
    monkeypatch.setattr("mne_sparse_inverse._batch.fit_batch.run_all", None)
    with pytest.raises(PermissionError, match=r"Cannot write in .* another folder"):
        msi.fit_batch("mxne", [jobs["objects"]], out_dir=tmp_path)


def test_only_the_drafts_of_the_dead_are_removed(tmp_path):
    dead = subprocess.Popen([sys.executable, "-c", ""])
    dead.wait()
    with draft(tmp_path) as living:
        living.touch()
        living.with_name(
            living.name.replace(f".{os.getpid()}.", f".{dead.pid}.")
        ).touch()
        msi.fit_batch("mxne", [], out_dir=tmp_path)
        assert list(tmp_path.iterdir()) == [living]


def test_mistakes_in_the_call_raise_at_once(jobs):
    with pytest.raises(ValueError, match="alfa: not an option"):
        msi.fit_batch(msi.mxne, jobs, alfa=3)
    with pytest.raises(ValueError, match="Job 0 must be"):
        msi.fit_batch(msi.mxne, jobs["objects"])


def test_warnings_and_progress_are_reported(jobs, capsys, monkeypatch):
    monkeypatch.setattr("mne_sparse_inverse._utils.messages._DELAY", 0)
    results = msi.fit_batch("mxne", [jobs["objects"]], alpha=100, verbose=True)
    assert "is empty" in results[0].warnings[0]
    assert "Fitting" in capsys.readouterr().err


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.usefixtures("one_core")
def test_jobs_on_one_head_share_it_and_get_the_same_answers(
    head, sim, method, monkeypatch
):
    evokeds = [sim.evoked, two_points(head, seed=1).evoked, sim.evoked.copy().crop(0)]
    jobs = [(evoked, head.forward, sim.noise_cov) for evoked in evokeds]
    alone = [method(*job).data for job in jobs]
    spies = [Mock(wraps=getattr(*place)) for place in SHARED]
    for place, spy in zip(SHARED, spies, strict=True):
        monkeypatch.setattr(*place, spy)
    for result, expected in zip(
        msi.fit_batch(method, jobs).values(), alone, strict=True
    ):
        assert np.array_equal(result.fit.to_stc().data, expected)
    assert [spy.call_count for spy in spies] == [1] * len(SHARED)
    method(*jobs[0])  # nothing is kept beyond the batch
    assert spies[0].call_count == 2


def test_a_partial_shares_the_head_but_a_users_function_does_not(jobs, monkeypatch):
    def mine(*inputs, **options):
        return msi.mxne(*inputs, alpha=40, **options)

    for method, n_calls in [(partial(msi.mxne, alpha=40), 1), (mine, 2)]:
        with monkeypatch.context() as patch:
            patch.setattr(*SHARED[0], spy := Mock(wraps=getattr(*SHARED[0])))
            msi.fit_batch(method, [jobs["objects"]] * 2)
        assert spy.call_count == n_calls


def test_the_remedies_of_a_job_reach_the_summary_warning(jobs):
    def failing(*inputs, **options):
        warn("A warning.", Remedy.SCALE_DATA)
        raise with_remedies(ValueError("An error."), Remedy.SET_SPAN)

    with pytest.warns(RuntimeWarning, match="1 of 1 jobs failed") as caught:
        results = msi.fit_batch(failing, [jobs["objects"]])
    assert results[0].warnings == ("A warning.",)
    assert remedies_of(caught[0].message) == (Remedy.SET_SPAN, Remedy.SCALE_DATA)


@pytest.mark.usefixtures("one_core")
def test_a_forwards_file_is_read_once_until_it_changes(jobs, files, monkeypatch):
    flipped = mne.read_forward_solution(files[1])
    flipped["sol"]["data"] *= -1
    flipped["_orig_sol"] *= -1
    spy = Mock(wraps=mne.read_forward_solution)
    monkeypatch.setattr(mne, "read_forward_solution", spy)

    def method(evoked, forward, noise_cov, *, rewrite, **options):
        if rewrite:
            mne.write_forward_solution(files[1], flipped, overwrite=True)
        return msi.mxne(evoked, forward, noise_cov, loose=0, **options)

    job = {"evoked": jobs["objects"][0], "forward": files[1], "noise_cov": files[2]}
    results = msi.fit_batch(method, [job | {"rewrite": n == 1} for n in range(4)])
    first, *later = (result.fit.to_stc().data for result in results.values())
    assert spy.call_count == 2
    for data, sign in zip(later, (1, -1, -1), strict=True):
        np.testing.assert_allclose(data, sign * first, atol=1e-4 * abs(first).max())


CHANGES = {
    "gain": lambda evoked, forward, cov: forward["sol"]["data"].__imul__(-1),
    "normals": lambda evoked, forward, cov: forward["src"][0]["nn"].__imul__(-1),
    "covariance": lambda evoked, forward, cov: cov["data"][:50, :50].__imul__(4),
    "bads": lambda evoked, forward, cov: evoked.info["bads"].extend(
        evoked.ch_names[:40]
    ),
    "projectors": lambda evoked, forward, cov: evoked.add_proj(
        mne.compute_proj_evoked(evoked, 0, 1, 0)
    ),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.usefixtures("one_core")
def test_nothing_stale_is_shared_after_an_input_changes_in_place(jobs, change):
    inputs = [one.copy() for one in jobs["objects"]]

    def changing(evoked, forward, noise_cov, *, second, **options):
        if second:
            CHANGES[change](evoked, forward, noise_cov)
        return msi.patch_sbl(evoked, forward, noise_cov, **options)

    job = dict(zip(("evoked", "forward", "noise_cov"), inputs, strict=True))
    results = msi.fit_batch(
        changing, [job | {"second": flag} for flag in (False, True)]
    )
    before, after = (result.fit.to_stc().data for result in results.values())
    assert np.array_equal(after, msi.patch_sbl(*inputs).data)
    assert np.linalg.norm(after - before) > 1e-3 * np.linalg.norm(before)


def test_workers_give_the_callers_answers_on_each_forward(head, sim, monkeypatch):
    flipped = head.forward.copy()
    flipped["sol"]["data"] *= -1
    forwards = head.forward, head.forward, flipped, flipped, head.forward
    jobs = [(sim.evoked, forward, sim.noise_cov) for forward in forwards]
    monkeypatch.setattr(workers, "_SHORT_BATCH", 0)
    results = msi.fit_batch("mxne", jobs, n_jobs=2, loose=0)
    expected = msi.mxne(*jobs[0], loose=0).data
    for result, sign in zip(results.values(), (1, 1, -1, -1, 1), strict=True):
        assert_allclose(
            result.fit.to_stc().data, sign * expected, atol=1e-3 * expected.max()
        )


class Fatal:
    def __reduce__(self):
        return os._exit, (1,)


def test_if_a_worker_dies_only_its_job_fails(jobs, monkeypatch):
    monkeypatch.setattr(workers, "_SHORT_BATCH", 0)
    good = jobs["objects"]
    with pytest.warns(RuntimeWarning, match="1 of 3 jobs failed"):
        results = msi.fit_batch("mxne", [good, (Fatal(), *good[1:]), good], n_jobs=2)
    assert statuses(results) == ["done", "failed", "done"]


@pytest.mark.parametrize("limits", [1, {"blas": 1, "openmp": 2}])
def test_a_limit_on_threads_is_not_raised(jobs, monkeypatch, limits):
    pytest.importorskip(
        "sklearn"
    )  # It loads an OpenMP pool, which has a limit of its own.
    monkeypatch.setattr(joblib, "cpu_count", lambda: 4)
    with threadpool_limits(limits):
        results = msi.fit_batch(lambda *_, **__: most_threads(), [jobs["objects"]])
    assert results[0].fit == 1


def test_a_forward_that_changes_between_batches_is_not_stale(head, sim):
    job = sim.evoked, (forward := head.forward.copy()), sim.noise_cov
    before = msi.fit_batch("mxne", [job], loose=0)[0].fit.to_stc().data
    forward["sol"]["data"] *= -1
    after = msi.fit_batch("mxne", [job], loose=0)[0].fit.to_stc().data
    assert_allclose(after, -before, atol=1e-3 * before.max())


def test_a_short_batch_starts_no_worker(jobs, monkeypatch):
    monkeypatch.setattr(workers, "_SHORT_BATCH", np.inf)
    monkeypatch.setattr(joblib, "Parallel", None)
    assert (
        statuses(msi.fit_batch("mxne", [jobs["objects"]] * 2, n_jobs=2)) == ["done"] * 2
    )
