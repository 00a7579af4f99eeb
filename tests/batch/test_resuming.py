"""A rerun serves nothing stale, whatever the method and the workers."""

import shutil

import joblib
import mne
import pytest
from scenes import two_points

import mne_sparse_inverse as msi
from mne_sparse_inverse._batch.digests import digest

SCRIPT = """
import functools
import mne_sparse_inverse as msi
SETTINGS = {"alpha": 40}
def depth(levels=frozenset("abc")):
    return 0.8 if levels else depth()
def mine(*data, output, loose=0.2):
    return msi.mxne(*data, output=output, loose=loose, depth=depth(), **SETTINGS)
class Method:
    def __call__(self, *data, output):
        return mine(*data, output=output)
methods = mine, Method(), functools.partial(mine), functools.cache(mine), lambda: mine()
"""


def methods(script):
    exec(script, names := {"__name__": "__main__"})
    return names["methods"]


@pytest.mark.parametrize(
    "change", [("40", "45"), ("0.8", "0.7"), ("0.2", "1"), ("mxne", "sbl")]
)
def test_a_change_anywhere_in_a_method_is_noticed(change):
    first, moved, changed = (
        [*map(digest, methods(text))]
        for text in (SCRIPT, "# a comment\n" + SCRIPT, SCRIPT.replace(*change))
    )
    assert first == moved
    assert not {*first} & {*changed}


def test_a_lambda_on_multiprocessing(files, tmp_path):
    jobs = [{"evoked": files[0], "forward": files[1], "condition": "other"}] * 2
    for alpha, status in [(40, "done"), (40, "skipped"), (50, "done")]:
        with joblib.parallel_config("multiprocessing"):
            results = msi.fit_batch(
                lambda *data, output, alpha=alpha: msi.mxne(*data, output=output, alpha=alpha),
                jobs, out_dir=tmp_path / "out", n_jobs=2,
            )  # fmt: skip
        assert (results[1].status, results[1].fit.params["alpha"]) == (status, alpha)


def test_a_group_follows_a_corrected_transform(head, tmp_path):
    folder = shutil.copytree(
        head.subjects_dir / head.subject / "mri", tmp_path / "own/mri"
    )
    forward = head.forward.copy()
    for space in forward["src"]:
        space["subject_his_id"] = "own"
    sims = [two_points(head, seed=seed, snr=6) for seed in range(6)]
    jobs = [(sim.evoked, forward, sim.noise_cov) for sim in sims]

    def height():
        with joblib.parallel_config("multiprocessing"):
            group = msi.fit_group(
                "mxne", jobs, subjects_dir=tmp_path, out_dir=tmp_path / "out"
            )
        return min(region.center[2] for region in group.regions()[:2])

    before, transform = height(), folder / "transforms/talairach.xfm"
    transform.write_text(transform.read_text().replace("0 0 1 0;", "0 0 1 -16;"))
    assert height() - before == pytest.approx(-0.016, abs=0.005)


def test_renaming_channels_changes_nothing_that_was_kept(head, sim):
    evoked = mne.EvokedArray(
        sim.evoked.data,
        mne.Info.from_json_dict(sim.evoked.info.to_json_dict()),
        sim.evoked.tmin,
    )
    fit = msi.mxne(evoked, head.forward, sim.noise_cov, output="fit")
    own = msi.datasets.template_head(info=evoked.info, spacing="oct3")
    before = fit.residual.data
    for one in (evoked, fit.residual, fit.predicted):
        one.rename_channels(lambda name: f"x{name}")
    assert (fit.residual.data == before).all()
    for info in (fit.residual.info, own.info):
        assert {*info["projs"][0]["data"]["col_names"]} <= {*info.ch_names}
