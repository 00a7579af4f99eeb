"""The test's level and power in ten people's uncleaned EEG.

All methods share the test, so only that is run. The defaults were set on other draws.
"""

from functools import cache

import mne
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mne_sparse_inverse import datasets
from mne_sparse_inverse._adapter.prepare import prepare
from mne_sparse_inverse._detection.detect import detect
from mne_sparse_inverse._detection.search import LEVEL

from ..shared import backgrounds, people
from ..shared.running import in_parallel
from ..shared.tables import publish
from ..shared.verdicts import report

MOST = {"Epochs": 3, "Evoked": 5, "Evoked and covariance": 5}  # % that give a region
AMPLITUDES = (0.2, 0.4, 0.7, 1.0, 1.5)


@cache
def head():
    return datasets.template_head(info=people.ongoing("S001").info, spacing="ico3")


def first_p(data, noise_cov=None, **span):
    """Return the best region's p-value, significant or not."""
    prepared = prepare(data, head().forward, noise_cov, span, clean=True)
    found = detect(prepared, n_regions=1).dipoles
    return min((source.p_value for source in found.sources), default=1.0)


def draw(seed):
    rng = np.random.default_rng([3, seed])
    person = people.EVERYONE[seed % len(people.EVERYONE)]
    return rng, person, people.no_event(person, rng)


def null(seed, odd_too):
    """Return the p-value for each form of trials at random times."""
    rng, person, epochs = draw(seed)
    evoked, noise_cov = (
        epochs.average(),
        mne.compute_covariance(epochs, tmax=0, method="oas"),
    )
    row = {
        "Epochs": first_p(epochs),
        "Evoked": first_p(evoked),
        "Evoked and covariance": first_p(evoked, noise_cov),
    }
    if odd_too:
        row["narrowed Evoked"] = first_p(evoked, noise_cov, tmin=0.08, tmax=0.14)
        onsets = rng.integers(400, 6000) + 27 * np.arange(300)
        row["overlapping Epochs"] = first_p(people.epochs_at(person, onsets, tmax=0.8))
        gains = np.where(
            np.arange(len(evoked.data)) == rng.integers(len(evoked.data)), 10, 1
        )
        epochs.apply_function(lambda x: gains[:, None] * x, channel_wise=False)
        row["Epochs, a bad channel"] = first_p(epochs)
        row["Evoked, a bad channel"] = first_p(epochs.average())
    return row


def cluster_p(epochs):
    """Return that of MNE's cluster permutation test on the sensors."""
    info = epochs.info.copy().set_montage(backgrounds.template().info.get_montage())
    adjacency, _ = mne.channels.find_ch_adjacency(info, "eeg")
    chances = mne.stats.spatio_temporal_cluster_1samp_test(
        epochs.get_data(tmin=0).swapaxes(1, 2), None, 250, adjacency=adjacency, seed=0
    )[2]
    return min(chances, default=1.0)


def power(seed, peer):
    """Return p-values for a spike whose peak is some share of the average's noise."""
    _, _, epochs = draw(seed)
    evoked, noise_cov = (
        epochs.average(),
        mne.compute_covariance(epochs, tmax=0, method="oas"),
    )
    field, _ = backgrounds.source_field(backgrounds.Draw(evoked, noise_cov, None), seed)
    field *= np.median(np.linalg.norm(evoked.data, axis=0)) / np.linalg.norm(field)
    phase = (evoked.times - 0.15) / 0.025
    signal, rows = np.outer(field, (1 - phase**2) * np.exp(-(phase**2) / 2)), []
    for amplitude in (0, *AMPLITUDES):
        given = epochs.copy().apply_function(
            lambda x, added=amplitude * signal: x + added, channel_wise=False
        )
        rows.append(
            {
                "Epochs": first_p(given),
                "Evoked": first_p(given.average()),
                "Evoked and covariance": first_p(given.average(), noise_cov),
            }
            | ({"MNE's cluster test": cluster_p(given)} if peer else {})
        )
    return rows


def figure(chances, found):
    sheet = Figure(figsize=(9.5, 3.8), layout="constrained")
    quantiles, curves = sheet.subplots(1, 2)
    for form, values in chances.items():
        expected = np.arange(1, len(values) + 1) / (len(values) + 1)
        quantiles.loglog(expected, np.sort(values), label=form)
    quantiles.plot([1e-3, 1], [1e-3, 1], "k", lw=0.8)
    quantiles.set(xlabel="Uniform quantile", ylabel="p-value, with no event")
    for form, shares in found.items():
        curves.plot((0, *AMPLITUDES), shares, "o-", label=form)
    curves.set(xlabel="Peak, over the average's noise", ylabel="Found at 2% (%)")
    for ax in (quantiles, curves):
        ax.legend(fontsize="small", frameon=False)
    return sheet


def run(options):
    first = options.first_seed
    rows = in_parallel(null, [(first + k, k < 100) for k in range(500)], options.jobs)
    chances = {form: np.array([r[form] for r in rows if form in r]) for form in rows[0]}
    for form, values in chances.items():
        limits = [(LEVEL, MOST.get(form, 8)), (0.01, 2), (0.001, 0.4)]
        for level, most in limits if len(values) == len(rows) else limits[:1]:
            share = 100 * np.mean(values <= level)
            yield report(f"{form}: p to {level}", share, most, at_most=True, unit="%")
    cases = [(first + k, not options.no_peers) for k in range(40)]
    draws = in_parallel(power, cases, options.jobs)
    found = {
        form: 100
        * np.mean([[row[form] <= LEVEL for row in one] for one in draws], axis=0)
        for form in draws[0][0]
    }
    print(f"\nFound, %, at {(0, *AMPLITUDES)}", *found.items(), sep="\n")
    shown = {
        form: [100 * np.mean(chances[form] <= LEVEL), *found[form][[2, -1]]]
        for form in MOST
    }
    columns = "No event", *(f"A source at {AMPLITUDES[k]}" for k in (1, -1))
    publish(options, "p_values", pd.DataFrame(shown, columns).T)
    yield report("Epochs: found at 0.4", found["Epochs"][2], 70, unit="%")
    if options.figures:
        figure(chances, found).savefig(options.figures / "p_values.png", dpi=110)
