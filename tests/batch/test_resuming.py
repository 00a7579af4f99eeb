"""A rerun serves nothing stale, whatever the method and the workers."""

import runpy
import shutil
import time

import joblib
import mne
import pytest
from scenes import two_points

import mne_sparse_inverse as msi
from mne_sparse_inverse._batch import user_code
from mne_sparse_inverse._batch.digests import digest

SCRIPT = """
import dataclasses
import functools
from mne import pick_channels_cov
import mne_sparse_inverse as msi
SETTINGS = {"alpha": 40}
SCALE = 3
@dataclasses.dataclass(frozen=True)
class Span:
    stop: float = 0.35
    @property
    def start(self):
        return self.stop - 0.15
SPAN = Span()
def times(factor):
    return lambda x: factor * x
double = times(2.0)
def depth(levels=frozenset("abc")):
    return 0.8 if [double(SCALE) for _ in levels] else depth()
def mine(*data, output, loose=0.2):
    from math import floor
    data = *data[:2], pick_channels_cov(data[2])
    options = dict(SETTINGS, tmin=floor(SPAN.start), depth=depth())
    return msi.mxne(*data, output=output, loose=loose, **options)
class Method:
    def __call__(self, *data, output):
        return mine(*data, output=output)
methods = mine, Method(), functools.partial(mine), functools.cache(mine), lambda: mine()
"""


@pytest.fixture
def run_script(tmp_path, monkeypatch):
    """Return a function that saves a script, and runs it as if Python had just started."""

    def run(text):
        path = tmp_path / f"script{len(list(tmp_path.glob('*.py')))}.py"
        path.write_text(text)
        monkeypatch.setattr(user_code, "_PROCESS_START", path.stat().st_ctime + 1e-3)
        return runpy.run_path(str(path), run_name="__main__")

    return run


@pytest.mark.parametrize(
    "change",
    [
        ("40", "45"),  # a global variable
        ("0.8", "0.7"),  # the body of another function
        ("0.2", "1"),  # a default argument
        ("mxne", "sbl"),  # an installed function
        ("SCALE = 3", "SCALE = 4"),  # a global that only a comprehension names
        ("2.0", "2.5"),  # a closure
        ("Span()", "Span(0.5)"),  # an object's state
        ("0.15", "0.1"),  # a property of that object's class
    ],
)
def test_a_change_anywhere_in_a_method_is_noticed(run_script, change):
    first, moved, changed = (
        [*map(digest, run_script(text)["methods"])]
        for text in (SCRIPT, "# a comment\n" + SCRIPT, SCRIPT.replace(*change))
    )
    assert first == moved
    assert not {*first} & {*changed}


def test_a_change_in_an_imported_module_is_noticed(run_script, tmp_path, monkeypatch):
    (tmp_path / "study_settings.py").write_text("ALPHA = 40")
    monkeypatch.syspath_prepend(tmp_path)
    names = run_script(
        "import study_settings\n"
        "def outside(): return study_settings.ALPHA\n"
        "def inside():\n"
        "    from study_settings import ALPHA\n"
        "    return ALPHA\n"
    )
    methods = names["outside"], names["inside"]
    before = [*map(digest, methods)]
    assert before == [*map(digest, methods)]
    names["study_settings"].ALPHA = 45
    assert not {*before} & {*map(digest, methods)}


def test_two_lambdas_on_one_line_are_not_confused(run_script):
    first, second = run_script("methods = lambda: 40, lambda: 45")["methods"]
    assert digest(first) != digest(second)


def test_old_code_is_not_filed_under_the_text_of_an_edited_script(run_script, tmp_path):
    running = run_script(SCRIPT)["mine"]
    edited = SCRIPT.replace("mxne", "sbl")
    time.sleep(0.05)
    (tmp_path / "script0.py").write_text(edited)
    assert digest(running) != digest(run_script(edited)["mine"])


def test_a_method_without_source_is_never_skipped(head, sim, tmp_path):
    text = "def mine(*data, output): return msi.mxne(*data, output=output, alpha=40)"
    exec(text, names := {"__name__": "__main__", "msi": msi})
    jobs = [(sim.evoked, head.forward, sim.noise_cov)]
    for _ in range(2):
        assert msi.fit_batch(names["mine"], jobs, out_dir=tmp_path)[0].status == "done"


def test_a_lambda_on_multiprocessing(files, tmp_path):
    jobs = [{"evoked": files[0], "forward": files[1], "condition": "other"}] * 2
    for alpha, status in [(40, "done"), (40, "skipped"), (50, "done")]:
        with joblib.parallel_config("multiprocessing"):
            results = msi.fit_batch(
                lambda *data, output, alpha=alpha: msi.mxne(
                    *data, output=output, alpha=alpha
                ),
                jobs,
                out_dir=tmp_path / "out",
                n_jobs=2,
            )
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
    template = msi.datasets.template_head(info=evoked.info, spacing="oct3")
    before = fit.residual.data
    for recording in (evoked, fit.residual, fit.predicted):
        recording.rename_channels(lambda name: f"x{name}")
    assert (fit.residual.data == before).all()
    for info in (fit.residual.info, template.info):
        assert {*info["projs"][0]["data"]["col_names"]} <= {*info.ch_names}
