"""Record a release: its public names, and a small saved fit of each kind.

    git worktree add /some/folder <the release's commit>
    PYTHONPATH=/some/folder python tests/release/snapshot.py tests/release/<version>

``test_release.py`` holds every later version to what is written here.
"""

import dataclasses
import inspect
import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import mne
import numpy as np
from scipy.spatial import ConvexHull

import mne_sparse_inverse as msi


def public_objects(owner=msi, prefix=""):
    """Yield the dotted name and the value of all that is public."""
    names = getattr(owner, "__all__", None) or [
        name for name in vars(owner) if not name.startswith("_")
    ]
    if dataclasses.is_dataclass(owner):
        names += [f.name for f in dataclasses.fields(owner) if f.name[0] != "_"]
    for name in sorted(set(names)):
        value = getattr(owner, name, None)
        yield prefix + name, value
        if inspect.ismodule(value) or inspect.isclass(value):
            yield from public_objects(value, f"{prefix}{name}.")


def parameters(value):
    """Return [name, kind, default] for each parameter; None if it takes none."""
    if not (inspect.isfunction(value) or dataclasses.is_dataclass(value)):
        return None
    listed = list(inspect.signature(value).parameters.values())
    if listed and listed[0].name in ("self", "fit"):
        del listed[0]
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in listed
        if not p.name.startswith("_")
    ]


def digest(array):
    """Return a few numbers that are sensitive to signs and to order."""
    values = np.ravel(array)
    mixed = values @ np.cos(np.arange(values.size))
    return [list(np.shape(array)), float(np.linalg.norm(values)), float(mixed.real)]


def contents(fit):
    """Return a few numbers and words from every part of a fit."""
    if isinstance(fit, msi.GroupFit):
        return {
            "regions": [
                [digest(r.center), r.p_value, r.n_people] for r in fit.regions()
            ],
            "amplitudes": digest(fit.to_data_frame(long=True).amplitude),
            "fits": [[name, contents(one)] for name, one in fit.fits.items()],
        }
    if fit.method == "power_contrast":
        return {
            "estimate": digest(fit.to_stc().data),
            "regions": [
                [digest(r.center), r.p_value, r.power_change] for r in fit.regions()
            ],
        }

    def each(value):
        return value if isinstance(fit.residual, list) else [value]

    residuals = each(fit.residual)
    found = {
        "facts": [
            fit.method,
            fit.alpha,
            bool(fit.converged),
            fit.n_iter,
            fit.criterion,
        ],
        "explained": fit.explained_variance,
        "params": {key: fit.params[key] for key in ("loose", "depth", "tol")},
        "history": digest(fit.history),
        "positions": digest(fit.positions),
        "estimates": [
            [type(stc).__name__, stc.subject, float(stc.tmin), digest(stc.data)]
            for stc in each(fit.to_stc(pick_ori="vector"))
        ],
        "residuals": [
            [e.comment, e.nave, e.ch_names, digest(e.data)] for e in residuals
        ],
    }
    if "sbl" in fit.method:
        found["operator"] = digest(fit.apply(each(fit.predicted)[0]).data)
    if fit.method == "tf_mxne":
        found["tfr"] = [[t.wsize, digest(t.coefs)] for t in each(fit.to_tfr())[0]]
    if fit.method == "sts":
        found["events"] = [[e.tmin, e.strength, digest(e.center)] for e in fit.events]
    if noise := fit.noise:  # from format 2 on
        found["noise"] = [noise.rank, noise.covariance, noise.level, noise.ratio]
        found["regions"] = [
            [
                digest(r.center),
                r.p_value,
                r.confidence_radius,
                [*(r.area_interval or [])],
            ]
            for r in fit.regions()
        ]
    if onsets := [r for r in fit.regions() if r.onset is not None]:  # from format 4 on
        found["onsets"] = [[r.onset, *r.onset_interval] for r in onsets]
    if path := fit.alpha_path:
        found["path"] = [path.quantity, digest(path.alphas), digest(path.values)]
    return found


def toy_head():
    """Return sensors, and forwards on two balls and on a grid: no one's anatomy."""
    montage = mne.channels.make_standard_montage("biosemi16")
    info = mne.create_info(montage.ch_names, 200, "eeg").set_montage(montage)
    blank = mne.EvokedArray(np.zeros((16, 1)), info).set_eeg_reference(projection=True)
    sphere = mne.make_sphere_model((0, 0, 0.04), 0.095)
    rays = np.random.default_rng(0).standard_normal((60, 3))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    triangles = ConvexHull(rays).simplices
    inward = np.linalg.det(rays[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    with TemporaryDirectory() as subjects:
        folder = Path(subjects, "toy", "surf")
        folder.mkdir(parents=True)
        for hemi, x in (("lh", -35), ("rh", 35)):
            mne.write_surface(
                folder / f"{hemi}.white", 25 * rays + (x, 0, 70), triangles
            )
        balls = mne.setup_source_space("toy", "all", "white", subjects, add_dist=False)
    grid = mne.setup_volume_source_space(pos=30.0, sphere=sphere)
    return blank.info, *(
        mne.make_forward_solution(info, None, src, sphere) for src in (balls, grid)
    )


def small_fits():
    info, cortex, volume = toy_head()
    times = np.arange(-12, 20) / 200
    course = 50e-9 * msi.simulation.wave(times, 0.04, 0.012)
    source = msi.simulation.point(cortex, (-0.045, 0.0, 0.09), course)
    sim = msi.simulation.simulate(
        cortex, info, mne.make_ad_hoc_cov(info), times, [source], snr=6, seed=0
    )
    other = sim.evoked.copy().crop(None, 0.07)
    other.comment, other.nave = "other", 30
    for name, method, evoked, forward, options in [
        ("tf", msi.tf_mxne, sim.evoked, cortex, {"wsize": [4, 16]}),
        ("events", msi.sts, sim.evoked, cortex, {"n_windows": 3}),
        ("operator", msi.patch_sbl, sim.evoked, cortex, {}),
        ("path", msi.svb_sccd, sim.evoked, cortex, {"alpha": "discrepancy"}),
        ("volume", msi.sbl, sim.evoked, volume, {}),
        ("list", msi.mxne, [sim.evoked, other], cortex, {}),
    ]:
        yield name, method(evoked, forward, sim.noise_cov, output="fit", **options)
    trials = np.random.default_rng(0).standard_normal((2, 12, 16, 100))
    field = sim.clean.data[:, np.argmax(course), None]
    trials[0] += 3 * field / abs(field).max() * np.sin(0.4 * np.arange(100))
    task, rest = (mne.EpochsArray(1e-6 * side, info) for side in trials)
    yield "power", msi.power_contrast(task, cortex, rest, band=(8, 20), output="fit")
    trials = 1e-6 * np.random.default_rng(1).standard_normal((24, 16, 120))
    trials[:12] += (
        8e-6 * field / abs(field).max() * msi.simulation.wave(np.arange(120), 70, 4)
    )
    events = np.c_[200 * np.arange(24), np.zeros(24, int), np.repeat([1, 2], 12)]
    epochs = mne.EpochsArray(trials, info, events, -0.35, {"spike": 1, "none": 2})
    yield "contrast", msi.mxne(epochs, cortex, contrast=("spike", "none"), output="fit")
    yield "spikes", msi.fit_spikes(epochs["spike"], cortex)[0].fit
    for space in cortex["src"]:
        space["subject_his_id"] = "fsaverage5"  # so that it needs no transform to MNI
    people = (
        msi.simulation.simulate(cortex, info, sim.noise_cov, times, [source], seed=seed)
        for seed in range(3)
    )
    jobs = [(one.evoked, cortex, sim.noise_cov) for one in people]
    yield "group", msi.fit_group("mxne", jobs, n_regions=1)


def write(path, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries)
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    write(folder / "interface.json", ((n, parameters(v)) for n, v in public_objects()))
    fits = dict(small_fits())
    for name, fit in fits.items():
        fit.save(folder / f"{name}.h5")
    write(folder / "contents.json", ((n, contents(fit)) for n, fit in fits.items()))
