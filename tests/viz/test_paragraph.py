import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import mne_sparse_inverse as msi
from mne_sparse_inverse._viz.paragraph import methods_paragraph
from mne_sparse_inverse._viz.references import PAPERS

# A call; what its paragraph must say; and what it must not.
CALLS = [
    ("mxne", {}, "irMxNE; Gramfort et al. 2012; Strohmeier et al. 2016", "MCE"),
    ("mxne", {"alpha": 40, "n_reweight": 0, "depth": None}, "(MxNE; Gramfort", "2016|Ziskind"),
    ("mxne", {"norm": "l1", "n_reweight": 0}, "(MCE; Uutela", "MxNE"),
    ("tf_mxne", {"guided": False}, "Strohmeier et al. 2015) with a multi-scale", "Ziskind"),
    ("tf_mxne", {"wsize": 16, "n_reweight": 0}, "(TF-MxNE; Strohmeier", "Bekhti|2015"),
    ("sts", {}, "Bolstad", "Wipf"),
    ("svb_sccd", {}, "L1,2-SVB-SCCD", "estimate is empty"),
    ("svb_sccd", {"sparsity": 0, "time_rank": None}, "L1,2-VB-SCCD", "sparse variation"),
    ("sbl", {}, "Wipf and Nagarajan 2009", "penalty was"),
    ("sgw_sbl", {}, "sgw-SBL", "sgw-MNE"),
    ("sgw_sbl", {"prior": "l2"}, "sgw-MNE", r"Bayesian learning|Wipf"),
    ("patch_sbl", {"density": None}, "patches of several sizes", "Areas assume"),
    ("fit_dipoles", {"tmin": 0}, "Ziskind and Wax 1988", "guided"),
]  # fmt: skip


@pytest.mark.parametrize(("name", "options", "said", "unsaid"), CALLS)
def test_it_names_what_was_solved_and_its_settings_repeat_the_fit(
    head, sim, tmp_path, name, options, said, unsaid
):
    inputs, method = (sim.evoked, head.forward, sim.noise_cov), getattr(msi, name)
    (fit := method(*inputs, output="fit", **options)).save(tmp_path / "a.h5")
    text, papers = methods_paragraph(
        msi.read_fit(tmp_path / "a.h5")._listing(None, "aparc")
    )
    assert said in text
    assert not re.search(unsaid, text)
    assert "moderated F test" in text
    assert any("MNE-Python" in paper for paper in papers)

    stated = re.search(r"The options were (.*?)\. [A-Z]", text)[1]
    assert "auto" not in stated
    again = method(*inputs, output="fit", **eval(f"dict({stated})"))
    first, second = (
        one.to_stc(dense=True, pick_ori="vector").data for one in (fit, again)
    )
    assert np.linalg.norm(first - second) < 0.01 * np.linalg.norm(first)


def test_the_citation_file_lists_the_same_papers():
    text = (Path(__file__).parents[2] / "CITATION.cff").read_text("utf-8")
    titles = re.findall(r"^    title: '?(.*?)'?$", text, re.MULTILINE)
    owners = [
        [key for key, paper in PAPERS.items() if title in paper] for title in titles
    ]
    assert sorted(owners) == [[key] for key in sorted(PAPERS)]


def test_places_are_read_in_mni_coordinates(head, sim):
    fit = msi.sts(sim.evoked, head.forward, sim.noise_cov, output="fit")
    centre = fit.to_data_frame(head.subjects_dir)[["mni_x", "mni_y", "mni_z"]].iloc[0]
    assert "MNI ({:z.0f}, {:z.0f}, {:z.0f})".format(*centre) in repr(fit.regions()[0])
    assert "at MNI (" in repr(fit.events[0])
    above = fit.plot(show=False).axes[0]
    assert above.get_xlabel() == "MNI x (mm)"
    assert above.lines[-1].get_xydata()[0] == pytest.approx(
        centre[:2].to_numpy(), abs=0.1
    )
    assert (
        "MNI (" in fit.plot_events(show=False).axes[0].get_yticklabels()[0].get_text()
    )
    plt.close("all")
