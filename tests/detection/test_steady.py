"""The same response gives the same regions, however it was sampled, cropped or padded."""

import mne
import numpy as np
import pytest
from scenes import AUDITORY, distances, noise_alone

import mne_sparse_inverse as msi
from benchmarks.shared import backgrounds

pytestmark = pytest.mark.usefixtures("shared")


def centres(*inputs, method=msi.fit_dipoles, **options):
    return [r.center for r in method(*inputs, output="fit", **options).regions()]


def padded(evoked, mode, before=0):
    n_times = len(evoked.times)
    data = np.pad(evoked.data, ((0, 0), (before, n_times)), mode)
    tmin = evoked.tmin - before / evoked.info["sfreq"]
    return mne.EvokedArray(data, evoked.info, tmin, nave=evoked.nave)


@pytest.mark.parametrize("sfreq", [None, 400, 250, 150])
@pytest.mark.parametrize("method", [msi.fit_dipoles, msi.patch_sbl])
def test_the_reference_recording_has_two_auditory_cortices(real, method, sfreq):
    evoked = mne.combine_evoked(backgrounds.sample_head()[0][:2], "nave")
    evoked = evoked.resample(sfreq) if sfreq else evoked
    for data, span in [
        (evoked, {}),
        (evoked.copy().crop(-0.1, 0.4), {}),
        (evoked.copy().crop(evoked.times[1]), {}),
        (evoked, {"tmin": 0, "tmax": 0.2}),
    ]:
        found = centres(data, real["forward"], real["noise_cov"], method=method, **span)
        assert len(found) == 2
        assert distances(AUDITORY, found).max() < 20


def test_the_test_does_not_mind_the_sampling_rate(head, sim):
    evoked = sim.evoked.copy().filter(None, 40, method="iir")
    found = [
        centres(one, head.forward, sim.noise_cov)
        for one in (evoked, evoked.copy().decimate(2), evoked.copy().decimate(3, 1))
    ]
    assert [len(one) for one in found] == [2, 2, 2]
    assert max(distances(found[0], one).max() for one in found) < 3


@pytest.mark.parametrize("mode", ["constant", "edge"])
@pytest.mark.parametrize("given", [True, False])
def test_padding_changes_nothing(head, sim, mode, given):
    cov = sim.noise_cov if given else None
    plain, longer = (
        centres(one, head.forward, cov)
        for one in (sim.evoked, padded(sim.evoked, mode, 50))
    )
    assert len(plain) == len(longer) == 2
    assert distances(plain, longer).max() < 1

    noise = padded(noise_alone(head, "coloured", 0)[0], mode)
    noise.data[:, 40:70] = 0  # as where a stimulus's artefact was blanked
    with pytest.warns(RuntimeWarning, match="nothing stands out"):
        assert not centres(noise, head.forward, cov)
