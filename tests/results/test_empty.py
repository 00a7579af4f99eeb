"""An empty fit says why, and where its best candidate is, wherever it is shown."""

import io
import re

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scenes import noise_alone

import mne_sparse_inverse as msi
from mne_sparse_inverse._regions.table import to_csv

REASON = r"nothing stands out.* at MNI \(-?\d+, -?\d+, -?\d+\) mm"


@pytest.fixture(scope="module")
def empty(head, tmp_path_factory):
    with pytest.warns(RuntimeWarning, match=REASON):
        fit = msi.patch_sbl(*noise_alone(head, "coloured", 0), output="fit")
    fit.save(path := tmp_path_factory.mktemp("empty") / "fit.h5")
    return msi.read_fit(path)


def test_the_table_has_no_row_but_the_reason(head, empty):
    table = empty.to_data_frame(head.subjects_dir)
    assert table.empty
    assert re.search(REASON, table.attrs["reason"])
    best = table.attrs["best_candidate"]
    forced = msi.fit_dipoles(
        *noise_alone(head, "coloured", 0), n_regions=1, output="fit"
    )
    row = forced.to_data_frame(head.subjects_dir).iloc[0]
    assert_allclose(best["p_value"], row.p_value)
    assert np.linalg.norm([best[f"mni_{x}"] - row[f"mni_{x}"] for x in "xyz"]) < 45

    saved = pd.read_csv(io.BytesIO(to_csv(table)))
    assert saved.empty
    assert [*saved.columns[:-1]] == [*table.columns]
    assert re.search(REASON, saved.columns[-1])


def test_the_report_and_the_figure_give_it(head, empty):
    empty.add_to_report(report := mne.Report(), subjects_dir=head.subjects_dir)
    assert re.search(REASON, "".join(report.html))
    assert re.search(REASON, empty._repr_html_())
    figure = empty.plot(show=False)
    assert re.search(REASON, " ".join(figure.get_supxlabel().split()))
    assert [line.get_marker() for line in figure.axes[0].lines] == ["x"]
    plt.close(figure)


def test_without_anatomy_the_place_is_in_the_head(head):
    evoked, forward, cov = noise_alone(head, "coloured", 0)
    forward = forward.copy()
    for space in forward["src"]:
        space["subject_his_id"] = "someone"
    with pytest.warns(RuntimeWarning, match=r"at head \("):
        fit = msi.mxne(evoked, forward, cov, output="fit")
    assert "head_x" in fit.to_data_frame().attrs["best_candidate"]


def test_a_fit_with_regions_has_no_reason(head, sim):
    fit = msi.mxne(sim.evoked, head.forward, sim.noise_cov, output="fit")
    assert not fit.to_data_frame().attrs
