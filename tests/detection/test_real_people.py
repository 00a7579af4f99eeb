"""The defaults on real responses: a small part of benchmarks/real_people.py, and faults."""

import warnings
from functools import cache

import mne
import numpy as np
import pandas as pd
import pytest
from scenes import A_FEW, METHODS
from scipy.spatial.distance import cdist

import mne_sparse_inverse as msi
from benchmarks.accuracy import real_people
from benchmarks.accuracy.real_people import find
from benchmarks.shared import people
from benchmarks.shared.people import AUDITORY, head_for, is_orbital, to_mni
from mne_sparse_inverse._app import cli

pytestmark = pytest.mark.usefixtures("real", "shared")
every_method = pytest.mark.parametrize("method", METHODS)
quiet = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@cache
def tones():
    return mne.grand_average(people.auditory("adults-tones"))


def fit_of(data, noise_cov=None, method=msi.mxne, **options):
    return method(data, head_for(data).forward, noise_cov, output="fit", **options)


def centres(fit):
    return 1e3 * np.array([region.center for region in fit.regions()])


@every_method
def test_tones_give_both_auditory_cortices_as_twins(method):
    head, fit = head_for(tones()), fit_of(tones(), method=method)
    first, second, *_ = fit.regions()
    assert (
        cdist(to_mni(head, [first.center, second.center]), AUDITORY).min(0).max() < 20
    )
    assert (first.twin, second.twin) == (1, 0)
    assert {first.label.hemi, second.label.hemi} == {"lh", "rh"}
    assert (
        not fit.to_data_frame(head.subjects_dir).anatomy.str.contains("unknown").any()
    )


@quiet
@pytest.mark.parametrize("study", ["adults", "children"])
def test_most_people_have_both_auditory_cortices(study):
    assert real_people.tones("mxne", study)[f"{study}: both"] >= 12


@quiet
def test_the_radius_of_an_auditory_cortex_holds_it_and_stays_in_its_hemisphere():
    """With its twin projected out, either side alone could lie almost anywhere."""
    errors, radii = [], []
    for evoked in people.auditory("adults-tones")[:6]:
        regions = fit_of(evoked, method=msi.fit_dipoles).regions()
        mni = to_mni(head_for(evoked), [region.center for region in regions])
        errors += [*cdist(mni, AUDITORY).min(0)]
        radii += [
            1e3 * regions[k].confidence_radius for k in cdist(mni, AUDITORY).argmin(0)
        ]
    assert np.all(np.less(errors, radii))
    assert np.median(radii) < 46  # the distance to the midline


@every_method
def test_the_pulse_is_one_region_at_its_site(method):
    scores = real_people.pulse(method.__name__)
    assert scores["pulse: regions"] == 1
    assert scores["pulse, mm"] < 12


@pytest.mark.filterwarnings("ignore:Left out as at odds")  # TP10 drifts in two trials
@every_method
def test_five_spikes_are_found_as_epochs_and_as_their_average(method):
    assert real_people.spikes(method.__name__) == {"spikes: left temporal": 2}


@quiet
def test_narrowing_to_the_response_loses_nothing():
    some = people.auditory("children-tones")[:8]
    assert sum(not len(find("mxne", e, tmin=0, tmax=0.14).places) for e in some) <= 2


@quiet
def test_saccades_are_no_cortex():
    assert real_people.saccades("mxne")["saccades: orbital"] <= 1


@pytest.mark.parametrize("person", ["S002", "S004"])
def test_blinks_are_set_aside_with_a_warning(person):
    raw = people.ongoing(person)
    front = raw.get_data("Fpz")[0] - raw.get_data("eeg").mean(axis=0)
    seconds = front[320:-320][: 160 * 300].reshape(-1, 160)
    rows = np.sort(np.argsort(-seconds.max(axis=1))[:30])
    blinks = people.epochs_at(person, 320 + 160 * rows + seconds[rows].argmax(axis=1))
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = fit_of(blinks.average())
    assert any("The eyes, by blinks" in str(one.message) for one in caught)
    assert fit.noise.eyes > 0.3
    # The eyes' model misses a second part of S004's, which lands in both frontal opercula.
    places = to_mni(head_for(blinks), centres(fit) / 1e3)
    assert not (is_orbital(places) & ((person != "S004") | (places[:, 1] > 40))).any()


@quiet
def test_orbital_sources_survive_and_lone_ones_stay_alone():
    scores = real_people.planted("mxne", range(7, 15))
    assert scores["orbital kept, %"] >= 75
    assert scores["lone with a twin, %"] < 20


@pytest.mark.parametrize("method", A_FEW)
def test_offsets_change_nothing(method):
    shifted = tones().copy()
    shifted.data += np.random.default_rng(0).normal(0, 20e-6, (len(shifted.data), 1))
    before = shifted.data.copy()
    one, other = (fit_of(data, method=method) for data in (tones(), shifted))
    # Another baseline is subtracted, which moves a map's weakest regions.
    same = fit_of(tones().copy().apply_baseline(other.residual.baseline), method=method)
    assert cdist(centres(same), centres(other)).min(axis=1).max() < 1
    assert cdist(centres(one)[:2], centres(other)).min(axis=1).max() < 6
    assert len(one.regions()) == len(other.regions())
    assert other.explained_variance == pytest.approx(one.explained_variance, abs=0.05)
    assert other.residual.baseline[1] < 0.05
    assert np.array_equal(shifted.data, before)


@quiet
def test_overlapping_epochs_of_no_event_are_empty():
    onsets = 400 + 27 * np.arange(300)
    trials = (people.epochs_at(person, onsets, tmax=0.8) for person in people.MOTOR[:4])
    assert sum(bool(fit_of(epochs).regions()) for epochs in trials) <= 1


def test_a_noisy_channel_is_named_and_is_no_source():
    evoked = people.epochs_at("S004", np.arange(200, 19000, 190)).average()
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = fit_of(evoked)
    assert any("other channels: FT8" in str(one.message) for one in caught)
    assert "FT8" in fit.noise.dropped
    assert not fit.regions()


@quiet
@pytest.mark.parametrize("gain", [10, 2, -1])
def test_a_wrong_gain_does_not_hide_a_response(gain):
    faulty = tones().copy()
    faulty.data[faulty.ch_names.index("FC1")] *= gain
    assert cdist(find("mxne", faulty).places, AUDITORY).min(axis=0).max() < 25


def test_the_command_reports_both_auditory_cortices(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tones().save("tones-ave.fif")
    words = "fit tones-ave.fif --template --n-regions 3 --table t.csv --report r.html"
    assert cli.main(words.split()) == 0
    table = pd.read_csv(tmp_path / "t.csv")
    assert list(table.twin[:2]) == [2, 1]
    assert len(table) == 3
    assert "<td>Region 2</td>" in (tmp_path / "r.html").read_text()
