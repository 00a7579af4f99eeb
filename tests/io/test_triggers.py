"""Trigger codes as different laboratories send them, and breaks in a recording."""

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mne_sparse_inverse._adapter.segments import Excerpt
from mne_sparse_inverse._io.events import Events
from mne_sparse_inverse._io.preparation import Preprocessing
from mne_sparse_inverse._io.triggers import Triggers, onsets

NAMES = ["C3", "C4", "Cz"]


def recording(first_samp=0, **stim_channels):
    length = len(next(iter(stim_channels.values()))) if stim_channels else 4000
    eeg = 1e-6 * np.random.default_rng(0).standard_normal((3, length))
    info = mne.create_info(
        [*NAMES, *stim_channels], 100, ["eeg"] * 3 + ["stim"] * len(stim_channels)
    )
    return mne.io.RawArray(np.vstack([eeg, *stim_channels.values()]), info, first_samp)


def line(*steps):
    """Return a trigger signal. A step is (value, samples), or a value for ten samples."""
    steps = [step if isinstance(step, tuple) else (step, 10) for step in steps]
    return np.concatenate([np.full(length, value) for value, length in steps])


def codes(row, mask=-1, min_length=0):
    return onsets(row.astype(float), mask, min_length, 1)[1].tolist()


CODES = st.lists(st.integers(1, 2**31), min_size=1, max_size=30)


@given(CODES, st.integers(0, 2**31), st.integers(0, 2**31), st.integers(2, 9))
def test_bits_that_come_early_or_go_late_are_no_codes(sent, early, late, width):
    steps = [x for k in sent for x in (0, (k & early, 1), (k, width), (k & late, 1))]
    samples, found = onsets(line(*steps, 0).astype(float), -1, 0, 1)
    assert found.tolist() == sent
    assert abs(samples - (11 + (12 + width) * np.arange(len(sent)))).max() <= 1


@given(st.lists(st.integers(1, 7), min_size=20, max_size=40), st.booleans())
def test_held_codes_are_all_found(draws, ends):
    sent = (1 + np.cumsum(draws) % 8).tolist()  # none twice in a row
    assert codes(line(0, *sent, *[0] * ends)) == sent


@pytest.mark.parametrize(
    ("steps", "options", "expected"),
    [
        ([0, (1, 1), 0, (3, 1), 0], {}, [1, 3]),
        ([0, 1, 17, 1, 0, 1, 17, 16, 0], {}, [1, 17, 1, 17]),
        ([0, 1, 17, 1, 0], {"mask": 15}, [1]),
        ([0, 3, 1, 0, 1, 2, 3, 1, 0], {}, [3, 1, 1, 2, 3, 1]),
        ([0, 1, (3, 1), 2, (3, 1), 1], {}, [1, 2, 1]),
        ([0, (5, 3), 0, (1, 4), 3, 0], {"min_length": 5}, [3]),
        ([7, 0, -32767, 0], {}, [32769]),
        ([0, 2**16, 0, 2**20 + 1, 0, -(2**31), 0], {}, [2**16, 2**20 + 1, 2**31]),
        ([0, 2, np.nan, 2, 0, np.nan, 1], {}, [2, 1]),
    ],
)
def test_conventions(steps, options, expected):
    assert codes(line(*steps), **options) == expected


def test_two_trigger_channels_are_kept_apart():
    raw = recording(500, UPPT001=line(0, 1, 0, 2, 0, 0), UPPT002=line(0, 0, 0, 0, 1, 0))
    with pytest.raises(ValueError, match=r"UPPT001/1, UPPT002/1.*stim_channel="):
        Events(raw).select(1, "")
    assert Events(raw).select(2, "")[0][:, 0].tolist() == [530]
    assert Events(raw).select("UPPT002/1", "")[0][:, 0].tolist() == [540]
    cut = Preprocessing(1, (-0.05, 0.05), stim_channel="UPPT001")
    epochs, steps = cut.apply(raw, NAMES, "")
    assert epochs.events[:, 0].tolist() == [510]
    assert steps[0] == "The codes on UPPT001 were, with counts: 1 (1), 2 (1)."
    with pytest.raises(ValueError, match="are UPPT001, UPPT002"):
        Events(raw, Triggers("STI101"))


def test_a_composite_channel_is_read_in_place_of_its_lines():
    raw = recording(STI001=line(0, 5, 0, 5, 0), STI101=line(0, 1, 0, 3, 0))
    assert [*Events(raw).samples] == ["1", "3"]


@pytest.mark.parametrize("first_samp", [0, 730])
@pytest.mark.parametrize("kind", ["boundary", "New Segment/", "pause"])
def test_nothing_is_filtered_or_cut_across_a_break(kind, first_samp):
    status = np.zeros(4000)
    status[[1000, 1990, 2050, 3000]] = 1
    status[2000:2100] += 2**16 * (kind == "pause")
    raw = recording(first_samp, Status=status)
    if kind == "boundary":  # between two samples, with the length of what was removed
        raw.set_annotations(mne.Annotations(19.995, 12, kind))
    elif kind != "pause":
        raw.set_annotations(mne.Annotations(20, 0.01, kind))
    stepped = raw.copy().apply_function(
        lambda x: x + 0.01 * (raw.times >= 20), NAMES[:1]
    )
    before, cut = stepped.annotations.copy(), Preprocessing(1, (-0.1, 0.3), (1, 30))
    plain, found = (cut.apply(data, NAMES, "")[0] for data in (raw, stepped))
    assert_array_equal(found.events[:, 0] - first_samp, [1000, 2050, 3000])
    assert_allclose(found.get_data(), plain.get_data(), atol=1e-10)
    assert stepped.annotations.count() == before.count()
    starts = Excerpt.of(stepped, None, None).starts(300)
    assert 2000 in starts
    assert not ((starts < 2000) & (starts > 1700)).any()


def test_nan_in_a_bad_span_does_not_spread():
    status = np.zeros(4000)
    status[[1900, 2050, 2200]] = 1
    raw = recording(50, STI=status).set_annotations(
        mne.Annotations(20.004, 1, "BAD_gap")
    )
    raw[:3, 2000:2101] = np.nan
    epochs = Preprocessing(1, (-0.1, 0.3), (1, 30)).apply(raw, NAMES, "")[0]
    assert len(epochs) == 2
    assert abs(epochs.get_data("eeg")).max() < 1e-5
