import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mne_sparse_inverse.dictionaries.cosines import Cosines


@given(st.integers(1, 130))
@example(1)
@example(2)
def test_atoms_are_as_described_and_orthonormal_within_a_band(n_times):
    cosines = Cosines(n_times)
    atoms = cosines.analysis(np.eye(n_times))
    lags = np.arange(n_times)[:, None] - cosines.starts
    waves = np.cos(np.pi * (lags + 0.5) * cosines.orders / cosines.widths)
    waves *= (lags >= 0) & (lags < cosines.widths)
    assert_allclose(atoms, waves / np.linalg.norm(waves, axis=0), atol=1e-12)
    for first, size in zip(*cosines.bands(), strict=True):
        band = atoms[:, first : first + size]
        assert_allclose(band.T @ band, np.eye(size), atol=1e-12)


@given(st.floats(0.1, 0.9), st.floats(1.5, 25))
def test_some_band_holds_most_of_a_spike(place, width):
    phase = (np.arange(240) - 240 * place) / width
    spike = (1 - phase**2) * np.exp(-(phase**2) / 2)
    cosines = Cosines(240)
    energies = cosines.analysis(spike[None] / np.linalg.norm(spike))[0] ** 2
    few = [
        (first, size) for first, size in zip(*cosines.bands(), strict=True) if size < 8
    ]
    assert max(energies[first : first + size].sum() for first, size in few) > 0.85


def test_quantiles_and_maxima_keep_to_their_waveform_and_window():
    cosines = Cosines(50)
    values = np.random.default_rng(0).uniform(size=len(cosines.orders))
    medians, maxima = cosines.quantile(values, 0.5), cosines.window_maxima(values)
    for atom, width in enumerate(cosines.widths):
        same_width = cosines.widths == width
        waveform = same_width & (cosines.orders == cosines.orders[atom])
        window = same_width & (cosines.starts == cosines.starts[atom])
        assert_allclose(medians[atom], np.median(values[waveform]))
        assert maxima[atom] == (values[window].max() if width < 50 else 0)
