import mne
import numpy as np
import pytest
from scenes import distances

from mne_sparse_inverse._app import cli
from mne_sparse_inverse.datasets import anatomy, conductor, template_head


@pytest.mark.parametrize("meg", ["neuromag", "ctf151", "ctf275"])
def test_sensors_sit_on_the_head(meg):
    head = template_head(meg, "biosemi32", "oct3")
    skin = mne.get_head_surf(head.subject, "head", head.subjects_dir)["rr"]
    skin = mne.transforms.apply_trans(np.linalg.inv(head.trans["trans"]), skin)
    places = np.array([channel["loc"][:3] for channel in head.info["chs"]])
    coils = mne.transforms.apply_trans(head.info["dev_head_t"], places[:-32])
    assert distances(coils, skin).min() > 14
    assert np.median(distances(coils, skin)) < 28
    assert distances(places[-32:], skin).max() < 8


def test_the_bem_resembles_a_sphere_model(head):
    assert head.forward["nsource"] == 516  # no source lies outside the skull
    sphere = mne.make_sphere_model((0, 0.012, 0.045), 0.1)
    simple = mne.make_forward_solution(head.info, None, head.forward["src"], sphere)
    shared = [s["vertno"] for s in simple["src"]]
    stc = mne.SourceEstimate(np.zeros((simple["nsource"], 1)), shared, 0, 1)
    bem = mne.forward.restrict_forward_to_stc(head.forward, stc)
    for rows in (slice(None, -32), slice(-32, None)):
        a, b = (
            f["sol"]["data"][rows] - f["sol"]["data"][rows].mean(0)
            for f in (bem, simple)
        )
        assert np.corrcoef(a.ravel(), b.ravel())[0, 1] > 0.9
        assert 0.4 < np.linalg.norm(a) / np.linalg.norm(b) < 2


@pytest.mark.parametrize(
    "options", [{"meg": "kit"}, {"meg": None}, {"spacing": "../x"}, {"spacing": 1}]
)
def test_unknown_choices_are_explained(options):
    with pytest.raises(ValueError, match=r"must be|Give a MEG"):
        template_head(**options)


def test_demo_finds_its_sources_and_overwrites_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "demo.png").write_text("mine")
    assert cli.main(["demo"]) == 0
    rows = [row.split() for row in capsys.readouterr().out.splitlines()]
    errors = [float(row[-2]) for row in rows if row[-1:] == ["mm"]]
    assert len(errors) == 2
    assert max(errors) < 8
    assert (tmp_path / "demo.png").read_text() == "mine"
    assert (tmp_path / "demo-2.png").stat().st_size > 10_000


def test_names_that_mne_takes_are_taken():
    head = template_head(None, "standard_1020", "30")
    assert "T7" in head.forward.ch_names
    assert (
        head.forward["nsource"]
        == template_head(None, "standard_1020", 30).forward["nsource"]
    )


def test_the_conductor_is_mnes(tmp_path):
    (folder := tmp_path / "small" / "bem").mkdir(parents=True)
    anatomy.write_layers(folder, 150)
    conductor.start_solving(folder)(path := tmp_path / "small-bem-sol.fif")
    ours = mne.read_bem_solution(path)
    theirs = mne.make_bem_solution(
        mne.make_bem_model("small", None, subjects_dir=tmp_path)
    )
    error = np.linalg.norm(ours["solution"] - theirs["solution"])
    assert error < 1e-4 * np.linalg.norm(theirs["solution"])
    for key in ("rr", "nn", "sigma", "id"):
        for one, other in zip(ours["surfs"], theirs["surfs"], strict=True):
            np.testing.assert_allclose(one[key], other[key], atol=1e-5)
