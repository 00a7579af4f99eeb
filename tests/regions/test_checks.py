"""The checks that a fit makes of itself."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import pytest
from scenes import EARLY, LEFT, RIGHT, TIMES, distances, noise_alone, two_points

import mne_sparse_inverse as msi
from mne_sparse_inverse._app import cli
from mne_sparse_inverse._app.bids.columns import describe_columns
from mne_sparse_inverse._viz.paragraph import methods_paragraph

COLUMNS = ["check", "region", "passed", "value", "message"]
RELEASES = Path(__file__).parents[1] / "release"


@pytest.fixture
def inputs(head, sim):
    return sim.evoked, head.forward, sim.noise_cov


@pytest.fixture(scope="module")
def incomplete(head, sim):
    return msi.mxne(sim.evoked, head.forward, sim.noise_cov, n_regions=1, output="fit")


@pytest.mark.parametrize("method", [msi.fit_dipoles, msi.tf_mxne, msi.patch_sbl])
def test_a_complete_fit_passes(method, inputs):
    with warnings.catch_warnings(action="error"):
        table = method(*inputs, output="fit").checks()
    assert [*table] == COLUMNS
    assert table.check.tolist() == [
        "residual",
        *2 * ["goodness_of_fit"],
        *2 * ["artefact"],
        *2 * ["coverage"],
        *2 * ["moment"],
    ]
    assert table.region.tolist() == [pd.NA, *4 * [1, 2]]
    assert table.passed.all()


def test_shrinkage_lowers_the_gof_and_fails_nothing(inputs):
    shrunk, refitted = (
        msi.mxne(*inputs, alpha=50, n_reweight=1, debias=debias, output="fit")
        for debias in (False, True)
    )
    assert shrunk.regions()[0].gof < refitted.regions()[0].gof - 5
    assert shrunk.checks().passed.all()


@pytest.mark.parametrize("cause", ["n_regions", "weights", "alpha"])
def test_a_missing_source_is_named_with_its_time_position_and_cause(cause, inputs):
    options = {
        "n_regions": {"n_regions": 1},
        "weights": {"weights": 1.0 * (inputs[1]["source_rr"][:, 0] < -0.02)},
        "alpha": {"alpha": 97},
    }[cause]
    with pytest.warns(RuntimeWarning, match=f"^Check failed: residual.*{cause}"):
        fit = msi.mxne(*inputs, output="fit", **options)
    row = fit.checks().iloc[0]
    assert not row.passed
    assert row.value > 1
    missed, latency = (RIGHT, 110) if fit.regions()[0].center[0] < 0 else (LEFT, 40)
    assert int(re.search(r"about (\d+) ms", row.message)[1]) == pytest.approx(
        latency, abs=15
    )
    assert distances([missed], [fit._record.checks[0].center]) < 30


@pytest.mark.parametrize("output", ["stc", "dipoles"])
def test_every_output_warns(output, inputs):
    with pytest.warns(RuntimeWarning, match="^Check failed: residual"):
        msi.fit_dipoles(*inputs, n_regions=1, output=output)


def test_the_message_names_the_condition_and_counts_time_within_the_span(head, sim):
    quiet = noise_alone(head, "coloured", 1)[0]
    evokeds = [quiet, sim.evoked.copy()]
    evokeds[1].comment = "tones"
    left = 1.0 * (head.forward["source_rr"][:, 0] < -0.02)
    fit = msi.mxne(
        evokeds, head.forward, sim.noise_cov, weights=left, tmin=0, output="fit"
    )
    assert re.search(r"about (9|1[012])\d ms in tones", fit.checks().message[0])


def test_an_empty_fit_fails_only_if_there_is_a_response(head, inputs):
    with pytest.warns(RuntimeWarning, match="empty"):
        of_noise = msi.mxne(*noise_alone(head, "coloured", 0), output="fit")
    with pytest.warns(RuntimeWarning, match="empty"):
        of_response = msi.mxne(*inputs, alpha=100, output="fit")
    assert of_noise.checks().passed.tolist() == [True]
    assert of_response.checks().passed.tolist() == [False]


def test_gof_is_the_whitened_share_at_the_peak(inputs):
    fit = msi.mxne(*inputs, alpha=30, output="fit")
    evoked, _, noise_cov = inputs
    whitener = mne.cov.compute_whitener(noise_cov, evoked.info)[0]
    for region, in_table in zip(fit.regions(), fit.to_data_frame().gof, strict=True):
        peak = np.argmin(abs(evoked.times - region.peak_time))
        left, whole = (
            np.sum((whitener @ x.data[:, peak]) ** 2) for x in (fit.residual, evoked)
        )
        assert (
            region.gof == in_table == pytest.approx(100 * (1 - left / whole), abs=0.01)
        )


def test_a_weak_source_has_a_low_gof_and_passes(head):
    sim = two_points(head, snr=-9)
    fit = msi.fit_dipoles(sim.evoked, head.forward, sim.noise_cov, output="fit")
    assert fit.regions()[0].gof < 50
    assert fit.checks().passed.all()


def test_a_field_that_no_source_explains_fails(head, sim):
    evoked = sim.evoked.copy()
    field = sim.clean.data[:, np.argmax(EARLY)]
    scrambled = field * np.random.default_rng(0).choice([-1, 1], len(field))
    evoked.data += np.outer(scrambled / 2, msi.simulation.wave(TIMES, 0.04, 0.01))
    with pytest.warns(RuntimeWarning, match="^Check failed: goodness_of_fit"):
        fit = msi.fit_dipoles(evoked, head.forward, sim.noise_cov, output="fit")
    table = fit.checks().query("check == 'goodness_of_fit'")
    assert table.passed.tolist() == [
        region.peak_time > 0.07 for region in fit.regions()
    ]


def test_a_failure_is_shown_everywhere(incomplete, files, capsys):
    assert "FAILED residual" in repr(incomplete)
    assert "Check failed: residual" in incomplete._repr_html_()
    assert (
        "found an unexplained response"
        in methods_paragraph(incomplete._listing(None, ""))[0]
    )
    figure = incomplete.plot(show=False)
    assert figure.get_suptitle().startswith("Check failed: residual")
    plt.close(figure)
    assert (
        cli.main(["fit", *map(str, files), "--n-regions", "1", "--condition", "0"]) == 0
    )
    printed = capsys.readouterr()
    assert "Checks: FAILED residual" in printed.out
    assert "warning: Check failed: residual" in printed.err


def test_checks_are_saved(incomplete, tmp_path):
    incomplete.save(tmp_path / "fit.h5")
    saved = msi.read_fit(tmp_path / "fit.h5")
    pd.testing.assert_frame_equal(saved.checks(), incomplete.checks())


def test_each_condition_has_its_p_value_in_the_table_and_the_file(inputs, tmp_path):
    evoked, *model = inputs
    fit = msi.fit_dipoles([evoked, evoked], *model, output="fit")
    findings = [replace(f, condition_p_values=(0.001, 0.5)) for f in fit._findings]
    msi.SparseFit(fit._record, findings).save(tmp_path / "fit.h5")
    saved = msi.read_fit(tmp_path / "fit.h5")
    table = saved.to_data_frame()
    assert saved.regions()[0].condition_p_values == (0.001, 0.5)
    assert table.condition_p_value.tolist() == [0.001, 0.5] * len(findings)
    assert describe_columns(table)["gof"]["Units"] == "%"


@pytest.mark.parametrize("name", ["0.1.0/list", "0.4.0/power", "0.4.0/group"])
def test_an_earlier_file_has_no_checks(name):
    fit = msi.read_fit(RELEASES / f"{name}.h5")
    assert fit.checks().empty
    assert [*fit.checks()] == (["person", *COLUMNS] if "group" in name else COLUMNS)
    if "group" not in name:
        assert fit.regions()[0].condition_p_values is None
        assert (fit.regions()[0].gof is None) == ("power" in name)


def test_a_group_warns_once_and_names_the_person_with_a_further_source(head):
    jobs = {}
    for seed in range(4):
        sim = two_points(head, [LEFT, RIGHT if seed == 0 else LEFT], seed=seed)
        jobs[f"p{seed}"] = sim.evoked, head.forward, sim.noise_cov
    with pytest.warns(
        RuntimeWarning, match=r"residual in 1 of 4 people \(p0\)"
    ) as caught:
        group = msi.fit_group("fit_dipoles", jobs, n_regions=1, n_jobs=1)
    assert len(caught) == 1
    assert set(group.checks().query("not passed").person) == {"p0"}
