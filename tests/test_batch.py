import os

import joblib
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info

import mne_sparse_inverse as msi


def statuses(results):
    return [result.status for result in results.values()]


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

    first["objects"].path.write_bytes(b"cut short")
    assert statuses(run()) == ["done", "skipped", "failed"]
    assert statuses(run(alpha=40)) == ["done", "skipped", "failed"]
    cov = jobs["objects"][2].copy()
    cov["data"] *= 1.1
    cov.save(jobs["sub/01"]["noise_cov"], overwrite=True)
    assert statuses(run()) == ["skipped", "done", "failed"]
    assert first["sub/01"].fit.alpha == 50  # the older result is still there


def test_a_killed_worker_loses_no_other_job(jobs):
    def fragile(evoked, forward, noise_cov, *, die=False, **options):
        if die:
            os._exit(1)
        assert max(pool["num_threads"] for pool in threadpool_info()) <= limit
        return msi.mxne(evoked, forward, noise_cov, **options)

    limit = max(joblib.cpu_count() // 2, 1)
    with pytest.warns(RuntimeWarning, match="1 of 2 jobs failed"):
        results = msi.fit_batch(
            fragile, [jobs["sub/01"] | {"die": True}, jobs["objects"]], n_jobs=2
        )
    assert statuses(results) == ["failed", "done"]


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore:Sending large graph")
def test_on_a_dask_cluster(jobs, tmp_path):
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        with pytest.warns(RuntimeWarning, match="1 of 3 jobs failed"):
            results = msi.fit_batch(
                msi.sbl, jobs | {"sub/01": jobs["objects"]}, out_dir=tmp_path
            )
        ran = client.run(lambda: "mne_sparse_inverse" in __import__("sys").modules)
    assert any(ran.values())
    assert statuses(results) == ["done", "done", "failed"]
    assert len(results["objects"].fit.positions) == 2


def test_mistakes_in_the_call_raise_at_once(jobs):
    with pytest.raises(ValueError, match="alfa: not an option"):
        msi.fit_batch(msi.mxne, jobs, alfa=3)
    with pytest.raises(ValueError, match="Job 0 must be"):
        msi.fit_batch(msi.mxne, jobs["objects"])


def test_warnings_and_progress_are_reported(jobs, capsys, monkeypatch):
    monkeypatch.setattr("mne_sparse_inverse._common.messages._DELAY", 0)
    results = msi.fit_batch("mxne", [jobs["objects"]], alpha=100, verbose=True)
    assert "is empty" in results[0].warnings[0]
    assert "Fitting" in capsys.readouterr().err
