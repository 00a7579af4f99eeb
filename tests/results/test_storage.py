import datetime
import json
import subprocess
import sys
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import h5io
import h5py
import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from mne.utils import object_diff
from numpy.testing import assert_allclose, assert_array_equal
from scenes import METHODS, assert_close, needs_mne_1_13
from scipy import sparse

import mne_sparse_inverse as msi
from mne_sparse_inverse._results.record import Condition

VERSION_1 = Path(__file__).with_name("version-1-fit.h5")


def assert_same(one, other):
    if isinstance(one, mne.Evoked):
        assert not object_diff(one.info, other.info)
        assert_allclose(one.times, other.times, atol=1e-12)
        names = "data", "nave", "comment", "baseline", "kind"
        assert_same(*([getattr(e, name) for name in names] for e in (one, other)))
    elif is_dataclass(one):
        assert type(one) is type(other)
        assert_same(
            *({f.name: getattr(x, f.name) for f in fields(x)} for x in (one, other))
        )
    elif isinstance(one, dict):
        assert one.keys() == other.keys()
        assert_same(list(one.values()), [other[key] for key in one])
    elif isinstance(one, list | tuple):
        for pair in zip(one, other, strict=True):
            assert_same(*pair)
    else:
        assert_array_equal(one, other)


@pytest.mark.filterwarnings("ignore:The estimate is empty", "ignore:Even at alpha")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("kind", "factor"), [("surface", 1), ("mixed", 1), ("volume", 0)]
)
@pytest.mark.usefixtures("shared")
def test_everything_comes_back(sim, forwards, method, kind, factor, tmp_path):
    evoked = sim.evoked.copy().apply_baseline().shift_time(0.0004)
    evoked.data *= factor
    evoked.comment, evoked.nave = "a/b <é>" * factor, 59.5
    options = {"weights": np.ones(forwards[kind]["nsource"]), "rank": {"eeg": 31}}
    if method is msi.svb_sccd and kind == "surface":
        options["alpha"] = "discrepancy"
    inputs = [evoked] * 2 if kind == "surface" else evoked
    fit = method(inputs, forwards[kind], sim.noise_cov, output="fit", **options)
    fit.save(tmp_path / "fit.h5")
    back = msi.read_fit(tmp_path / "fit.h5")
    assert_same(fit._record, back._record)
    assert repr([back, back.regions()]) == repr([fit, fit.regions()])
    assert_array_equal(back.apply(evoked).data, fit.apply(evoked).data)


def test_a_version_1_file_opens_whole():
    fit = msi.read_fit(VERSION_1)
    assert (fit.method, fit.alpha, fit.converged, fit.params["wsize"]) == (
        "tf_mxne",
        30,
        True,
        [8],
    )
    stc, (region,), (tfr,) = fit.to_stc(), fit.regions(), fit.to_tfr()
    assert region.label.hemi == "lh"
    assert_allclose(
        [stc.data.max(), stc.times[stc.data.argmax()]], [30e-9, 0.04], rtol=0.1
    )
    assert_allclose(
        mne.time_frequency.istft(tfr.coefs[:, 0], 4, len(stc.times)),
        stc.data,
        atol=1e-18,
    )
    data = mne.combine_evoked([fit.predicted, fit.residual], [1, 1])
    assert_allclose(fit.apply(data).data, stc.data, atol=4e-9)


def test_nothing_is_overwritten_unasked_or_half_written(tmp_path, monkeypatch):
    fit, path = msi.read_fit(VERSION_1), tmp_path / "fit.h5"
    path.write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite"):
        fit.save(path)
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", lambda _: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            fit.save(path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]
    fit.save(path, overwrite=True)
    assert repr(msi.read_fit(path)) == repr(fit)


def test_unreadable_files_are_explained(tmp_path):
    path, whole = tmp_path / "fit.h5", VERSION_1.read_bytes()
    for size in (0, 100, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="truncated"):
            msi.read_fit(path)
    path.write_bytes(whole)
    with h5py.File(path, "a") as file:
        file["mne_sparse_inverse/key_method"].attrs["TITLE"] = "class"
    with pytest.raises(ValueError, match="holds objects of type"):
        msi.read_fit(path)
    with h5py.File(path, "a") as file:
        file.attrs["format_version"] = 6
    with pytest.raises(ValueError, match=r"version 6.*Upgrade"):
        msi.read_fit(path)


@pytest.fixture(scope="module")
def small():
    return msi.read_fit(VERSION_1)._record


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fits") / "fit.h5"


def saved_and_read(record, path):
    msi.SparseFit(record).save(path, overwrite=True)
    return msi.read_fit(path)


def with_evoked(record, evoked):
    return replace(record, conditions=[Condition.of(evoked, record.moments, [])])


texts = st.text(st.characters(exclude_categories=[]) | st.sampled_from('\ud800\0/"'))
texts = texts.filter(
    lambda text: json.loads(json.dumps(text)) == text
)  # no split pairs
numbers = arrays(st.sampled_from("?qfd"), array_shapes(min_side=0, max_side=3))
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | texts | numbers | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.tuples(inner, inner)
    | st.dictionaries(texts | st.integers(), inner, max_size=3),
    max_leaves=6,
)  # fmt: skip


@given(st.dictionaries(texts, values, max_size=4), texts | st.none(), texts, values)
def test_any_options_comment_and_info_come_back(
    small, path, params, comment, words, extra
):
    evoked = small.conditions[0].evoked.copy()
    evoked.comment = comment
    evoked.info["description"], evoked.info["temp"] = words, extra
    evoked.info["subject_info"] = {
        "his_id": words,
        "birthday": datetime.date(1990, 1, 2),
    }
    evoked.set_meas_date(1e9)
    sources = replace(small.sources, subject=words)
    record = replace(with_evoked(small, evoked), params=params, sources=sources)
    back = saved_and_read(record, path)
    info = back.residual.info
    assert repr([back.params, info["temp"]]) == repr([params, extra])
    assert (back.residual.comment, info["description"]) == (comment, words)
    assert back._record.sources.subject == words
    assert (info["meas_date"], info["subject_info"]) == (
        evoked.info["meas_date"],
        evoked.info["subject_info"],
    )


@settings(max_examples=100)
@given(
    st.floats(0, 1),
    st.sampled_from([1, 8, 512, 4096]),
    st.integers(0, 255),
    st.booleans(),
)
def test_damage_anywhere_is_noticed(small, path, where, size, byte, cut):
    if not (original := path.with_name("whole.h5")).exists():
        msi.SparseFit(small).save(original)
    whole = original.read_bytes()
    start = int(where**3 * (len(whole) - 1))  # the start holds the most structure
    damaged = whole[:start] + (
        b"" if cut else bytes([byte]) * size + whole[start + size :]
    )
    path.write_bytes(damaged if damaged != whole else whole + b"\0")
    with pytest.raises(ValueError, match="damaged"):
        msi.read_fit(path)


def test_a_file_stripped_of_its_checksum_is_refused(small, path):
    msi.SparseFit(small).save(path, overwrite=True)
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 5
    path.write_bytes(path.read_bytes()[512:])
    with pytest.raises(ValueError, match="damaged"):
        msi.read_fit(path)


@pytest.mark.skipif(sys.platform == "win32", reason="needs RLIMIT_FSIZE")
def test_a_full_disk_is_an_oserror_and_the_old_file_is_whole(tmp_path):
    (tmp_path / "fit.h5").write_text("mine")
    script = f"""
import resource, mne_sparse_inverse as msi
fit = msi.read_fit({str(VERSION_1)!r})
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
try:
    fit.save("fit.h5", overwrite=True)
except OSError as error:
    print(error)
"""
    done = subprocess.run(
        [sys.executable, "-B", "-c", script],
        cwd=tmp_path,
        capture_output=True,
        check=True,
    )
    assert b"nothing was changed" in done.stdout
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


def test_overwriting_keeps_permissions_and_links(small, tmp_path):
    target, link = tmp_path / "private.h5", tmp_path / "link.h5"
    target.touch(0o600)
    link.symlink_to(target)
    msi.SparseFit(small).save(link, overwrite=True)
    assert link.is_symlink()
    assert target.stat().st_mode & 0o777 == 0o600
    assert msi.read_fit(target).method == "tf_mxne"


@pytest.mark.parametrize("method", METHODS)
def test_saved_options_repeat_the_call(head, sim, method, path):
    inputs = sim.evoked, head.forward, sim.noise_cov
    sides = [mne.Label(np.arange(9000), hemi=hemi) for hemi in ("lh", "rh")]
    vertices = [space["vertno"] for space in head.forward["src"]]
    weights = mne.SourceEstimate(np.linspace(1, 2, 516)[:, None], vertices, 0, 1)
    options = {"weights": weights, "labels": [sides[0], sides[0] + sides[1]], "tmin": 0}
    if method is msi.patch_sbl:
        options["adjacency"] = mne.spatial_src_adjacency(head.forward["src"])
    fit = method(*inputs, output="fit", **options)
    again = method(*inputs, **saved_and_read(fit._record, path).params)
    assert_close(again.data, fit.to_stc().data, 1e-6)


def maxwell_filtered(meg):
    info = meg.info.copy()
    raw = mne.io.RawArray(
        1e-13 * np.random.default_rng(0).standard_normal((306, 40)), info
    )
    matrix = sparse.csc_array(np.eye(306) + 1e-3 * np.eye(306, k=1), dtype="f")
    stamp = {"version": 1, "machid": np.array([1, 2], "i"), "secs": 3, "usecs": 4}
    cross_talk = {"decoupler": matrix, "ch_names": info.ch_names, "creator": "someone"}
    cross_talk |= {"block_id": stamp, "date": np.array([5, 6], "i")}
    raw = mne.preprocessing.maxwell_filter(
        raw,
        origin=(0, 0, 0.04),
        cross_talk=cross_talk,
        int_order=3,
        ext_order=1,
        regularize=None,
    )
    return mne.EvokedArray(raw.get_data(), raw.info)


def cross_talk_of(info):
    return info["proc_history"][0]["max_info"]["sss_ctc"]


@needs_mne_1_13
def test_maxwell_filtered_data_save_again_from_either_format(meg, small, tmp_path):
    history = maxwell_filtered(meg).info["proc_history"]
    evoked = small.conditions[0].evoked.copy()
    evoked.info["proc_history"].extend(history)
    new = saved_and_read(with_evoked(small, evoked), tmp_path / "new.h5")
    new.residual.save(tmp_path / "new-ave.fif")
    matrices = (
        cross_talk_of(info)["decoupler"].toarray()
        for info in (mne.io.read_info(tmp_path / "new-ave.fif"), evoked.info)
    )
    assert_array_equal(*matrices)

    state = h5io.read_hdf5(VERSION_1, "mne_sparse_inverse")
    state["conditions"][0]["evoked"]["info"] = json.dumps(evoked.info.to_json_dict())
    state["params"] |= {"debias": 1}
    h5io.write_hdf5(tmp_path / "old.h5", state, title="mne_sparse_inverse")
    with h5py.File(tmp_path / "old.h5", "a") as file:
        file.attrs["format_version"] = 1
    old = msi.read_fit(tmp_path / "old.h5")
    old.residual.save(tmp_path / "old-ave.fif")
    assert (
        cross_talk_of(mne.io.read_info(tmp_path / "old-ave.fif"))["creator"]
        == "someone"
    )
    assert old.params["debias"] is True
