"""What a release promised still holds. ``snapshot.py`` records the promises."""

import json
from pathlib import Path

import numpy as np
import pytest
from snapshot import contents, parameters, public_objects

import mne_sparse_inverse as msi
from mne_sparse_inverse._app import cli
from mne_sparse_inverse._app.cli.parser import make_parser

HERE = Path(__file__).parent
CURRENT = dict(public_objects())


def breaks(released, current):
    """Return why a call that the released parameters took might no longer bind."""
    now = {name: (place, *rest) for place, (name, *rest) in enumerate(current)}
    old = {name for name, *_ in released}
    reasons = [
        f"{name} is new and required"
        for name, kind, default in current
        if name not in old and default is None and not kind.startswith("VAR")
    ]
    for place, (name, kind, default) in enumerate(released):
        if name not in now:
            reasons.append(f"{name} is gone")
        elif kind != "KEYWORD_ONLY" and now[name][:2] != (place, kind):
            if not kind == now[name][1] == "VAR_KEYWORD":
                reasons.append(f"{name} has moved")
        elif default is not None and now[name][2] is None:
            reasons.append(f"{name} has lost its default")
    return reasons


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("*/interface.json")), ids=lambda p: p.parent.name
)
def test_public_names_and_parameters_still_bind(path):
    interface = json.loads(path.read_text())
    assert not set(interface) - set(CURRENT)
    broken = {
        name: breaks(released, parameters(CURRENT[name]))
        for name, released in interface.items()
        if released is not None
    }
    assert not {name: reasons for name, reasons in broken.items() if reasons}


@pytest.mark.parametrize(
    ("later", "reasons"),
    [
        (lambda a, b=1, d=2, *, c=3, e=4: 0, []),
        (lambda a, b=1: 0, ["c is gone"]),
        (lambda a, *, b=1, c=3: 0, ["b has moved"]),
        (lambda a, b, *, c=3: 0, ["b has lost its default"]),
        (lambda a, b=1, *, c=3, d: 0, ["d is new and required"]),
    ],
)
def test_a_break_is_noticed(later, reasons):
    assert breaks(parameters(lambda a, b=1, *, c=3: 0), parameters(later)) == reasons


def test_the_commands_and_flags_still_parse(files, tmp_path):
    path = tmp_path / "fit.h5"
    path.touch()
    words = "--method sts --overwrite --condition 0 --bad Cz --baseline None 0"
    words += " --set alpha=50"
    ave, fwd, cov = map(str, files)
    assert cli.main(["fit", ave, fwd, "--out", str(path), cov, *words.split()]) == 0
    assert msi.read_fit(path).noise.covariance == "noise_cov"
    assert msi.read_fit(path).alpha == 50
    for words in (["--version"], ["demo", "--help"], ["sys-info", "--help"]):
        with pytest.raises(SystemExit, match="0"):
            cli.main(words)


def test_the_flags_for_raw_files_rhythms_and_groups_still_parse():
    shared = "--template --montage m --spacing ico4 --average-reference --type A=eog --pick eeg"
    shared += " --scale 2 --compensation 3 --epoch 0 1 --filter 1 40 --reject 1e-4 --band 8 30"
    shared += (
        " --reference T0 --n-regions 2 --table t --report r --parc p --subjects-dir s"
    )
    own = "--forward f --contrast A B --jobs 2 --out-dir d --long-table l"
    for words in (f"fit a {shared}", f"group a b c {shared} {own}"):
        assert make_parser().parse_args(words.split()).band == [8, 30]


def test_the_flags_for_triggers_spikes_and_bids_still_parse():
    shared = (
        "--level 0.05 --unguided --stim-channel s --stim-mask 255 --min-duration 0.002"
    )
    fit = "fit a b --spikes s --nifti n --mrk m --elp e --hsp h"
    bids = "bids root out group --task t --participant-label 01 02 --session-label a --run 1"
    bids += " --derivatives d --desc x --n-jobs 2 --dask address"
    for words in (fit, bids):
        assert make_parser().parse_args(f"{words} {shared}".split()).level == 0.05


def no_projector(_, names):
    return np.zeros((len(names), 0))


def assert_alike(found, expected):
    if isinstance(expected, dict):
        assert found.keys() == expected.keys()
        found, expected = [found[key] for key in expected], list(expected.values())
    if isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_alike(*pair)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-8, abs=0)
    else:
        assert found == expected


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("*/*.h5")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_a_released_file_opens_whole_and_saves_again(path, tmp_path, monkeypatch):
    expected = json.loads(path.with_name("contents.json").read_text())[path.stem]
    fit = msi.read_fit(path)
    early = path.parent.name in ("0.1.0", "0.2.0")
    with monkeypatch.context() as released:
        if early:  # their residuals kept the common mode
            released.setattr(
                "mne_sparse_inverse._results.record.projector_basis", no_projector
            )
        assert_alike(contents(fit), expected)
    region = fit.regions()[0]
    assert region.center[0] < -0.02
    if early:
        assert 0.3 < region.explained < 1
        assert region.twin is None
        assert fit.to_data_frame().twin.isna().all()
    if path.parent.name == "0.1.0":
        assert fit.noise is None
        assert (
            region.p_value is region.confidence_radius is region.area_interval is None
        )
    elif early:
        assert fit.noise.eyes is None
    fit.save(tmp_path / "again.h5")
    assert_alike(contents(msi.read_fit(tmp_path / "again.h5")), contents(fit))
