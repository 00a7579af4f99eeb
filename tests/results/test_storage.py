from dataclasses import fields, is_dataclass
from pathlib import Path

import h5py
import mne
import numpy as np
import pytest
from mne.utils import object_diff
from numpy.testing import assert_allclose, assert_array_equal
from scenes import METHODS

import mne_sparse_inverse as msi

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
        file.attrs["format_version"] = 3
    with pytest.raises(ValueError, match=r"version 3.*Upgrade"):
        msi.read_fit(path)
