"""The table for a paper, and the regions' time-frequency amplitudes."""

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scenes import LEFT, visible

import mne_sparse_inverse as msi
from mne_sparse_inverse import simulation
from mne_sparse_inverse._app.cli import main


def test_the_summary_is_the_table_in_a_papers_units(head, sim):
    fit = msi.patch_sbl(sim.evoked, head.forward, sim.noise_cov, output="fit")
    short, full = fit.summary(head.subjects_dir), fit.to_data_frame(head.subjects_dir)
    for heading, column, factor, tolerance in [
        ("MNI152 x (mm)", "mni152_x", 1, {"atol": 0.5}),
        ("90% radius (mm)", "confidence_radius", 1e3, {"atol": 0.5}),
        ("Peak (ms)", "peak_time", 1e3, {"atol": 0.5}),
        ("Moment (nAm)", "peak_moment", 1e9, {"rtol": 0.05}),
        ("Area (cm²)", "area", 1e4, {"rtol": 0.05}),
    ]:
        assert_allclose(
            short[heading].astype(float), factor * full[column], **tolerance
        )
    assert full.anatomy[0] in short.Parcels[0]
    assert list(short.p) == ["< 0.001"] * 2
    assert not short.isna().all().any()
    fit.add_to_report(report := mne.Report(), subjects_dir=head.subjects_dir)
    assert short.Parcels[0] in "".join(report.html)
    assert "Time and frequency" in "".join(report.html)


def test_the_command_saves_a_summary_with_a_row_for_each_condition(files, tmp_path):
    words = f"--method mxne --condition 0 --condition other --summary {tmp_path}/s.csv"
    assert main(["fit", *map(str, files), *words.split()]) == 0
    table = pd.read_csv(tmp_path / "s.csv")
    assert list(table.Condition) == ["simulated", "other"] * 2
    assert "Area (cm²)" not in table  # A dipole has none.


@pytest.mark.parametrize("frequency", [6, 40])
def test_a_steady_rhythm_has_its_amplitude_at_its_frequency(head, frequency):
    times = np.arange(-120, 600) / 600
    course = 20e-9 * np.sin(2 * np.pi * frequency * times) * (times > 0)
    source = simulation.point(head.forward, visible(head.forward, LEFT), course)
    sim = simulation.simulate(
        head.forward, head.info, head.noise_cov, times, [source], snr=5, seed=0
    )
    fit = msi.tf_mxne(sim.evoked, head.forward, sim.noise_cov, output="fit")
    tfr = fit.region_tfr()
    assert isinstance(tfr, mne.time_frequency.AverageTFRArray)
    assert tfr.ch_names == ["region1"]
    late = tfr.data[0][:, tfr.times > 0.3]
    assert tfr.freqs[late.mean(axis=1).argmax()] == frequency
    assert_allclose(
        late[tfr.freqs == frequency], 20e-9, rtol=0.25
    )  # up to the last sample
    assert np.median(late[tfr.freqs == frequency]) == pytest.approx(20e-9, rel=0.1)
    assert_allclose(
        fit.region_tfr([frequency]).data[0], tfr.data[0][tfr.freqs == frequency]
    )
    for freqs in ([0], [400], [], "alpha"):
        with pytest.raises(ValueError, match="freqs must be in Hz"):
            fit.region_tfr(freqs)
