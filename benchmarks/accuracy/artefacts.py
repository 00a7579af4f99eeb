"""How often artefacts give a region, and how often the cortex is taken for an artefact.

The EEG is real, and so are the cardiac fields. The MEG's noise is coloured, with the sample
subject's real covariance. Planted sources pass through a wrong head model.
"""

import mne
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import mne_sparse_inverse as msi
from mne_sparse_inverse import simulation

from ..shared import artefacts, backgrounds, patients, people
from ..shared.running import in_parallel
from ..shared.trials import shallow_places
from ..shared.verdicts import report
from ..shared.workloads import DATA, real_recording, sample_forward

TIMES = np.arange(-60, 151) / 300
# Orbitofrontal, temporal-polar and deep cortex on the right, in MNI coordinates, in mm.
HARD_PLACES = [
    (12, 35, -22), (32, 40, -14), (22, 60, -10), (40, 18, -30), (28, 5, -35), (52, 8, -25),
    (38, 5, -5), (5, 25, 22), (26, -20, -22), (6, -35, 32),
]  # fmt: skip


def sample_noise(kind, seed):
    """Return coloured noise in one type of the sample subject's sensors, with its head."""
    with mne.use_log_level("error"):
        evoked = mne.read_evokeds(DATA / "sample-ave.fif.gz", 0)
        evoked.info["bads"] = ["MEG 2443", "EEG 053"]
        info = evoked.pick(kind, exclude="bads").resample(300).info
        forward = sample_forward(info, "ico4", "eeg" if kind == "eeg" else "meg")
        cov = real_recording()["noise_cov"]
        sim = simulation.simulate(
            forward,
            info,
            cov,
            TIMES,
            [],
            snr=None,
            nave=100,
            baseline=(None, 0),
            seed=seed,
        )
    return sim.evoked, forward, cov


def scaled(field, evoked, cov, size):
    """Return a field whose whitened norm in a single trial is ``size``."""
    whitener = mne.cov.compute_whitener(cov, evoked.info, pca=True, verbose="error")[0]
    return field * size / np.linalg.norm(whitener @ field)


def outside_alone(cause, kind, seed):
    """Return whether the heart, the eyes or a distant magnet gives a region."""
    evoked, forward, cov = sample_noise(kind, seed)
    rng = np.random.default_rng(seed)
    if cause == "magnet":
        way = rng.standard_normal(3)
        position = rng.uniform(0.4, 3) * way / np.linalg.norm(way)
        field = artefacts.far_field(evoked.info, position, rng.standard_normal(3))
    else:
        field = artefacts.real_field(cause, evoked.ch_names)
    field = scaled(field, evoked, cov, (2, 4, 8)[seed % 3])
    evoked = artefacts.plus(evoked, field, artefacts.bump(TIMES, width=0.015))
    found = msi.fit_dipoles(evoked, forward, cov, output="fit").regions()
    return {"cause": cause, "kind": kind, "region": 100.0 * bool(found)}


def marked_blinks(person):
    raw = people.ongoing(person).copy().crop(0, 120)
    marks = artefacts.blink_marks(raw)
    types = msi.fit_spikes(raw, people.head_for(raw).forward, marks=marks)
    return any(one.fit.regions() for one in types)


def planted_eeg(person, seed, place=None, size=2.0):
    """Return 40 trials of real EEG with a spike, their forward, and the spike's position."""
    cap = "all" if place is None else [*patients.CAPS][seed % 3]
    patient = patients.Patient.draw(person, cap, 100 + seed % 2, seed)
    if place is None:
        place = patient.place()
    else:
        to_head = np.linalg.inv(patient.head.trans["trans"])
        place = mne.transforms.apply_trans(to_head, np.divide(place, 1e3))
    patch, marks = patient.patch(place, 4e-4), patient.marks(40)
    field = size * patient.size * patch.field / patch.field.std()
    raw = patient.recorded(np.outer(field, patient.spike_train(marks, 0.02, 0.1)))
    return patients.epochs_at(raw, marks, -0.3, 0.4), patient.head.forward, patch.centre


def planted_meg(kind, seed, place=None):
    """Return an average of MEG with a bump, its forward and covariance, and the position."""
    evoked, forward, cov = sample_noise(kind, seed)
    truth = backgrounds.true_forward("MEG")
    if place is None:
        place = shallow_places(np.random.default_rng(seed), 1)[0]
    else:
        to_mri = np.linalg.inv(mne.read_talxfm("sample", DATA / "subjects")["trans"])
        to_head = truth["mri_head_t"]["trans"] @ to_mri
        place = mne.transforms.apply_trans(to_head, np.divide(place, 1e3))
    noise = backgrounds.Draw(evoked, cov, forward)
    field, centre = backgrounds.field_at(noise, truth, place, seed)
    field = scaled(field, evoked, cov, (1.5, 3, 6)[seed % 3])
    return artefacts.plus(evoked, field, artefacts.bump(TIMES)), forward, cov, centre


def agrees(control, regions):
    """Return whether regions are the control's, within 5 mm and a factor of 1.3."""
    if len(control) != len(regions):
        return False
    for one in control:
        other = min(
            regions, key=lambda region: np.linalg.norm(region.center - one.center)
        )
        ratio = other.peak_moment / one.peak_moment
        if (
            np.linalg.norm(other.center - one.center) > 0.005
            or not 1 / 1.3 < ratio < 1.3
        ):
            return False
    return True


def disturbed(person, seed):
    """Return whether each disturbance of a planted source leaves its regions as they were."""
    rng = np.random.default_rng(seed)
    if person == "MEG":
        data, forward, cov, _ = planted_meg("grad", seed)
        size, n_components = 3 * np.abs(data.data).max(), 40
    else:
        (data, forward, _), cov = planted_eeg(person, seed), None
        data, size, n_components = data.apply_proj(), 10e-6, 20
    sensors = {
        channel["ch_name"]: channel["loc"][:3] for channel in forward["info"]["chs"]
    }
    positions = np.array([sensors[name] for name in data.ch_names])
    cases = {
        "line noise": artefacts.with_line_noise(data, size, rng, (50, 60)[seed % 2]),
        "pulse": artefacts.with_pulse(data, positions, 500 * size, rng),
        "reduced rank": artefacts.reduced(data, n_components),
    }
    control = msi.patch_sbl(data, forward, cov, output="fit").regions()
    return {"sensors": "MEG" if person == "MEG" else "EEG"} | {
        name: 100.0
        * agrees(control, msi.patch_sbl(one, forward, cov, output="fit").regions())
        for name, one in cases.items()
    }


def hard_source(person, seed):
    """Return whether a source near the eyes or deep down is removed, or fails the check."""
    place = np.multiply(
        HARD_PLACES[seed % len(HARD_PLACES)], [(-1) ** (seed // 10), 1, 1]
    )
    if person in ("meg", "mag", "grad"):
        *inputs, centre = planted_meg(person, seed, place)
    else:
        *inputs, centre = planted_eeg(person, seed, place, (1, 2, 4)[seed // 3 % 3])
    fit = msi.fit_dipoles(*inputs, output="fit")
    distances = cdist(
        [centre], np.reshape([one.center for one in fit.regions()], (-1, 3))
    )[0]
    is_found = distances.min(initial=1) < 0.04
    has_artefact = fit.noise.eyes or "attributed" in str(fit._record.steps)
    failed = fit.checks().query("check == 'artefact' and not passed").region.tolist()
    return {
        "sensors": "MEG" if len(inputs) == 3 else "EEG",
        "removed": 100.0 * bool(has_artefact and not is_found),
        "doubted": 100.0 * (is_found and np.argmin(distances) + 1 in failed),
    }


def healthy_span(person, start):
    raw = people.ongoing(person)
    forward = people.head_for(raw).forward
    return bool(
        msi.fit_dipoles(
            raw, forward, tmin=start, tmax=start + 4, output="fit"
        ).regions()
    )


def few_trials(person, count, seed):
    """Return whether some trials at random times differ from forty others."""
    rng = np.random.default_rng([seed, count, people.EVERYONE.index(person)])
    epochs = people.no_event(person, rng, 40 + count)
    epochs.event_id = {"few": 1, "many": 2}
    epochs.events[:, 2] = 1 + (rng.permutation(len(epochs)) >= count)
    forward = msi.datasets.template_head(info=epochs.info, spacing="ico3").forward
    fit = msi.fit_dipoles(epochs, forward, contrast=("few", "many"), output="fit")
    return {"count": count, "region": 100.0 * bool(fit.regions())}


def run(options):
    def table(function, cases):
        return pd.DataFrame(in_parallel(function, cases, options.jobs))

    def seeds(count):
        return range(options.first_seed, options.first_seed + count)

    for kind in (
        "meg",
        "mag",
        "grad",
        "eeg",
    ):  # once, before the workers need the heads
        sample_noise(kind, 0)
    cases = [
        (cause, kind, seed)
        for cause in ("ecg", "eog", "magnet")
        for kind in ("mag", "grad", "meg" if cause == "magnet" else "eeg")
        for seed in seeds(6)
    ]
    alone = table(outside_alone, cases)
    print(
        f"% that give a region\n{alone.pivot_table('region', 'cause', 'kind').round()}"
    )
    for cause, name in {"ecg": "cardiac fields", "magnet": "distant magnets"}.items():
        share = alone[alone.cause == cause].region.mean()
        yield report(f"{name} give a region", share, 10, at_most=True, unit="%", aim=0)

    blinks = table(marked_blinks, [(person,) for person in people.MOTOR])[0].sum()
    yield report(
        "people whose blinks give a focus, of 8", blinks, 1, at_most=True, aim=0
    )

    cases = [(person, seed) for person in patients.OTHERS for seed in seeds(5)]
    same = table(disturbed, cases + [("MEG", seed) for seed in seeds(10)])
    print(f"% with the control's regions\n{same.groupby('sensors').mean().round()}")
    share = same.drop(columns="sensors").mean().mean()
    yield report(
        "disturbed data give the control's regions", share, 85, unit="%", aim=95
    )

    backgrounds_used = [*patients.OTHERS, "meg", "mag", "grad"]
    hard = table(
        hard_source, [(one, seed) for one in backgrounds_used for seed in seeds(20)]
    )
    print(
        f"Sources near the eyes or deep, %\n{hard.groupby('sensors').mean().round(1)}"
    )
    share = hard.removed.mean()
    yield report(
        "they are removed as artefacts", share, 5, at_most=True, unit="%", aim=2
    )


def levels(options):
    """Measure how often the ongoing EEG of healthy people gives a region, in two modes."""
    starts = options.first_seed + np.arange(65, 350, 30)
    cases = [(person, start) for person in people.MOTOR for start in starts]
    share = 100 * np.mean(in_parallel(healthy_span, cases, options.jobs))
    yield report(
        "spans of a Raw give a region", share, 5, at_most=True, unit="%", aim=2
    )

    seeds = range(options.first_seed, options.first_seed + 10)
    counts = 1, 2, 3, 4, 5, 8
    cases = [(one, n, seed) for one in people.MOTOR for n in counts for seed in seeds]
    rows = pd.DataFrame(in_parallel(few_trials, cases, options.jobs))
    shares = rows.groupby("count").region.mean()
    print(
        f"% of null contrasts against 40 trials that give a region\n{shares.round(1)}"
    )
    yield report("at the worst count", shares.max(), 6, at_most=True, unit="%", aim=2)
