"""The data that the benchmarks, and the tests on the real recording, run on."""

import os
from functools import cache, partial
from pathlib import Path

import mne
import numpy as np
import platformdirs

from mne_sparse_inverse import datasets, simulation

DATA = Path(os.environ["MSI_DATA"]) if os.environ.get("MSI_DATA") else None
CACHE = Path(
    os.environ.get("MSI_CACHE") or platformdirs.user_cache_dir("mne-sparse-inverse")
)
CONDITIONS = "left ear", "right ear", "left field", "right field"


@cache
def real_recording():
    """Return the sample subject's auditory and visual MEG, its forward and covariance."""
    with mne.use_log_level("error"):
        evokeds = mne.read_evokeds(DATA / "sample-ave.fif.gz", baseline=(None, 0))
        for evoked in evokeds:
            evoked.info["bads"] = ["MEG 2443", "EEG 053"]
            evoked.pick("meg").crop(-0.1, 0.4)
        return {
            "auditory": mne.combine_evoked(evokeds[:2], "nave"),
            "visual": evokeds[3],
            **dict(zip(CONDITIONS, evokeds, strict=True)),
            "forward": sample_forward(evokeds[0].info, "oct6"),
            "noise_cov": mne.read_cov(DATA / "sample-cov.fif"),
        }


@cache
def real_meg_and_eeg():
    """Return the sample subject's four conditions with both MEG and EEG, and a forward."""
    with mne.use_log_level("error"):
        evokeds = mne.read_evokeds(DATA / "sample-ave.fif.gz", baseline=(None, 0))
        for evoked in evokeds:
            evoked.info["bads"] = ["MEG 2443", "EEG 053"]
            evoked.pick(["meg", "eeg"])
        return evokeds, sample_forward(evokeds[0].info, "oct5", "meg-eeg")


def cached_forward(name, make):
    """Return a forward from the cache, where it appears whole or not at all."""
    path = CACHE / f"{name}-fwd.fif"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f"{os.getpid()}-{path.name}")
        mne.write_forward_solution(draft, make())
        draft.replace(path)
    return mne.read_forward_solution(path)


def sample_layers():
    return mne.read_bem_surfaces(
        DATA / "subjects/sample/bem/sample-1280-1280-1280-bem.fif"
    )


def sample_forward(info, spacing, sensors="meg"):
    def make():
        subjects, trans = DATA / "subjects", DATA / "sample-trans.fif"
        src = mne.setup_source_space("sample", spacing, "white", subjects, "patch")
        bem = mne.make_bem_solution(sample_layers())
        return mne.make_forward_solution(info, trans, src, bem, mindist=3)

    return cached_forward(f"sample-{spacing}-{sensors}", make)


def simulated(spacing="oct6", n_times=301):
    """Return a response in both temporal lobes of the template, once in 301 samples."""
    head = datasets.template_head(spacing=spacing)
    times = (np.arange(n_times) - 60) / head.info["sfreq"]
    phase = times[np.arange(n_times) % 301]
    sources = [
        simulation.point(
            head.forward, where, 30e-9 * simulation.wave(phase, peak, 0.015)
        )
        for where, peak in [((-0.052, 0.005, 0.052), 0.09), ((0.052, 0.01, 0.052), 0.1)]
    ]
    sim = simulation.simulate(
        head.forward, head.info, head.noise_cov, times, sources, snr=-8, seed=0
    )
    return sim.evoked, head.forward, sim.noise_cov


def three_patches(meg, eeg, spacing, n_times, truth=False):
    """Return a spike that spreads over three patches at 0 dB, once in 256 samples."""
    head = datasets.template_head(meg, eeg, spacing)
    times = (np.arange(n_times) - 50) / head.info["sfreq"]
    phase = times[np.arange(n_times) % 256]
    places = [(-0.03, 0.06, 0.085), (-0.052, 0.0, 0.06), (-0.025, -0.055, 0.08)]
    sources = [
        simulation.patch(
            head.forward, where, 6e-4, 1e-7 * simulation.spike(phase, peak)
        )
        for where, peak in zip(places, (0.05, 0.06, 0.075), strict=True)
    ]
    sim = simulation.simulate(
        head.forward, head.info, head.noise_cov, times, sources, snr=0, seed=0
    )
    return sim if truth else (sim.evoked, head.forward, sim.noise_cov)


def spikes(count, meg="neuromag", eeg=None):
    """Return single spikes of 300 ms from around one temporal focus, and their head."""
    head, rng = datasets.template_head(meg, eeg), np.random.default_rng(0)
    times = np.arange(-60, 121) / head.info["sfreq"]
    course, evokeds = 250e-9 * simulation.spike(times, 0), []
    for where in rng.normal((-0.055, 0, 0.05), 0.005, (count, 3)):
        source = simulation.patch(head.forward, where, 5e-4, course)
        inputs = head.forward, head.info, head.noise_cov, times, [source]
        evokeds.append(simulation.simulate(*inputs, nave=1, seed=rng).evoked)
    return evokeds, head


def reference(condition="auditory"):
    """Return (evoked, forward, noise_cov): real if MSI_DATA is set, else simulated."""
    if DATA is None:
        return simulated()
    real = real_recording()
    return real[condition], real["forward"], real["noise_cov"]


def each_condition():
    """Return what loads each real condition; without MSI_DATA, the simulated one."""
    if DATA is None:
        return {"simulated": simulated}
    return {name: partial(reference, name) for name in CONDITIONS}
