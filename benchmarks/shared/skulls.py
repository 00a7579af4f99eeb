"""Sources in real people's skulls, to invert with the template or with the person's own head.

The true head has one of four real skulls, a skull conductivity from 0.003 to 0.02 S/m, and
misplaced sensors. Its cortex is the template's, fitted into that skull, so each true source
has a known position in MNI space. EEG gets real ongoing activity as its noise. All of it
needs ``MSI_DATA``.
"""

from dataclasses import dataclass
from functools import cache, lru_cache

import mne
import numpy as np
from scipy.spatial import KDTree

from mne_sparse_inverse import datasets, simulation
from mne_sparse_inverse._anatomy.scalp import CENTRE, first_hit, scalp
from mne_sparse_inverse._anatomy.source_space import medial_wall
from mne_sparse_inverse._utils.linalg import unit

from . import people
from .patients import TEN_TWENTY
from .trials import head, shallow_places
from .workloads import DATA, cached_forward, sample_layers

# The skulls and the EEG that the defaults were set on, and those that confirm them.
TUNING = {"a": ["S002", "S003", "S004"], "c": ["S001", "S005"], "sample": ["S006"]}
OTHERS = {"d": ["S007", "S008", "S009", "second"]}
CONDUCTIVITIES = 0.003, 0.005, 0.011, 0.02  # of the true skull, in S/m
CAPS = {"64": None, "19": TEN_TWENTY, "4": ["F3", "F4", "P3", "P4"]}
AREAS = (
    (0,),
    (1.5,),
    (5,),
    (10,),
    (0, 0),
    (3, 3, 3),
)  # of the sources in a trial, in cm²
IDENTITY = mne.Transform("head", "mri")
TIMES = np.arange(-60, 121) / 300


@cache
def template_cap():
    return people.head_for(people.ongoing("S001"))


@cache
def layers(skull):
    """Return a person's scalp, outer and inner skull on 642 vertices, in head coordinates."""
    surfaces, trans = sample_layers(), DATA / "sample-trans.fif"
    if (
        skull != "sample"
    ):  # A finer icosahedral mesh begins with the coarser one's vertices.
        trans = DATA / f"skulls/{skull}-trans.fif"
        finer = mne.read_bem_surfaces(DATA / f"skulls/{skull}-bem.fif")
        for surface, fine in zip(surfaces, finer, strict=True):
            surface["rr"] = fine["rr"][: surface["np"]]
    to_head = np.linalg.inv(mne.read_trans(trans)["trans"])
    for surface in surfaces:
        surface["rr"] = mne.transforms.apply_trans(to_head, surface["rr"])
        del surface["nn"]
        mne.surface.complete_surface_info(surface, copy=False)
    return surfaces


@cache
def from_mni(skull):
    """Return the affine transform from MNI space to a person's head coordinates.

    Only the sample subject's is known. The others follow by fitting that inner skull to theirs.
    """
    to_mni = mne.read_talxfm("sample", DATA / "subjects")["trans"]
    to_mni = to_mni @ mne.read_trans(DATA / "sample-trans.fif")["trans"]
    affine = np.linalg.inv(to_mni)
    points = mne.transforms.apply_trans(to_mni, layers("sample")[-1]["rr"])
    target = layers(skull)[-1]
    centre = target["rr"].mean(axis=0)
    for _ in range(10):
        rays = unit(mne.transforms.apply_trans(affine, points) - centre)
        hits = centre + rays * first_hit(centre, rays, target)[:, None]
        affine[:3] = np.linalg.lstsq(np.c_[points, np.ones(len(points))], hits)[0].T
    # An affine fit is inexact, so the cortex is shrunk a little to keep it inside the skull.
    affine[:3] *= 0.95
    affine[:3, 3] += 0.05 * centre
    return affine


def cortex(skull, spacing):
    """Return the template's cortex in a person's skull, in head coordinates."""
    model, affine = template_cap(), from_mni(skull)
    src = mne.setup_source_space(
        model.subject, spacing, "white", model.subjects_dir, "patch"
    )
    for space in src:
        space["rr"] = mne.transforms.apply_trans(affine, space["rr"])
        space["nn"] = unit(space["nn"] @ np.linalg.inv(affine[:3, :3]))
        space["subject_his_id"] = f"skull-{skull}"
    return src


def on_scalp_of(skull, positions):
    """Move positions on the template's scalp to the same directions on a person's."""
    skin = layers(skull)[0]
    boxes = [
        np.quantile(points[points[:, 2] > 0.03], [0, 1], axis=0)
        for points in (scalp()["rr"], skin["rr"])
    ]
    sizes = np.ptp(boxes[1], axis=0) / np.ptp(boxes[0], axis=0)
    centre = CENTRE + boxes[1].mean(axis=0) - boxes[0].mean(axis=0)
    rays = unit((positions - CENTRE) * sizes)
    return centre + rays * first_hit(centre, rays, skin)[:, None]


def sensors(skull, kind, rng=None):
    """Return the sensors on a person, with the fiducials and a digitised head shape.

    With ``rng``, each electrode is about 4 mm astray.
    """
    skin = layers(skull)[0]
    rays = np.array([(0, 1, 0), (-1, 0, 0), (1, 0, 0)])
    nasion, lpa, rpa = rays * first_hit(np.zeros(3), rays, skin)[:, None]
    info, electrodes, shape = (
        head("MEG").info,
        {},
        skin["rr"][skin["rr"][:, 2] > 0.02][::3],
    )
    if kind == "EEG":
        info, shape = template_cap().info, None
        positions = np.array([channel["loc"][:3] for channel in info["chs"]])
        if rng:
            positions += rng.normal(0, 0.003, positions.shape)
        electrodes = dict(
            zip(info.ch_names, on_scalp_of(skull, positions), strict=True)
        )
    montage = mne.channels.make_dig_montage(
        electrodes, nasion, lpa, rpa, shape, None, "head"
    )
    return info.copy().set_montage(montage)


def conductor(skull, kind):
    return layers(skull)[-1:] if kind == "MEG" else layers(skull)


@lru_cache(2)
def true_forward(skull, anatomy, kind, draw):
    """Return a true head. If it is to be inverted with the template, its folds differ."""

    def make():
        on_template, by_name = anatomy != "own", (anatomy, kind) == ("template", "EEG")
        rng = np.random.default_rng([draw, on_template, *f"{skull}{kind}".encode()])
        errors = {"offset": 0.0025, "tilt": 38} if on_template else {}
        if by_name:  # A cap that was put on by eye.
            errors["turn"] = 4
        return simulation.wrong_forward(
            sensors(skull, kind, rng if by_name else None),
            IDENTITY,
            cortex(skull, "ico4"),
            conductor(skull, kind),
            skull=CONDUCTIVITIES[draw] / 0.006,
            seed=rng,
            **errors,
        )

    return cached_forward(f"skull-{skull}-true-{anatomy}-{kind}-{draw}", make)


@lru_cache(2)
def model(skull, anatomy, kind):
    """Return the forward to invert with, and its transform from head coordinates to MNI."""
    if anatomy != "own":
        own = template_cap()
        if kind == "MEG" or anatomy == "digitised":
            own = datasets.template_head(info=sensors(skull, kind))
        to_mni = (
            mne.read_talxfm(own.subject, own.subjects_dir)["trans"] @ own.trans["trans"]
        )
        return own.forward, to_mni

    def make():
        bem = mne.make_bem_solution(conductor(skull, kind))
        return mne.make_forward_solution(
            sensors(skull, kind), IDENTITY, cortex(skull, "oct6"), bem, mindist=2
        )

    return cached_forward(f"skull-{skull}-{kind}", make), np.linalg.inv(from_mni(skull))


@dataclass
class Trial:
    """What a method is given, and the truth.

    The centres are in the model's head coordinates, and the moments are net ones in A·m.
    ``seen`` is the share of each moment that is tangential to the head.
    """

    inputs: tuple
    centres: np.ndarray
    moments: np.ndarray
    seen: np.ndarray
    to_mni: np.ndarray


def _places(count, anywhere, rng):
    """Draw positions in MNI space, 4 cm apart: anywhere on the cortex, or near the scalp."""
    fine = head("EEG", "ico5")
    if not anywhere:
        return mne.transforms.apply_trans(fine.trans, shallow_places(rng, count))
    positions = fine.forward["source_rr"][~medial_wall(fine.forward)]
    while KDTree(places := rng.choice(positions, count)).query_pairs(0.04):
        pass
    return mne.transforms.apply_trans(fine.trans, places)


def trial(skull, anatomy, cap, draw, index):
    """Return one trial. ``cap`` is "MEG" or one of `CAPS`; ``draw`` picks the true head."""
    kind = "MEG" if cap == "MEG" else "EEG"
    rng = np.random.default_rng([draw, index, *f"{skull}{anatomy}{cap}".encode()])
    truth = true_forward(skull, anatomy, kind, draw)
    forward, to_mni = model(skull, anatomy, kind)
    if kind == "MEG":
        info, times = head("MEG").info.copy(), TIMES
        info = mne.EvokedArray(np.zeros((info["nchan"], 2)), info).decimate(2).info
    else:
        epochs = people.no_event(rng.choice((TUNING | OTHERS)[skull]), rng, proj=False)
        epochs.del_proj().pick(CAPS[cap] or "all").set_eeg_reference(projection=True)
        info, times = epochs.info, epochs.times

    areas = AREAS[index % len(AREAS)]
    places = _places(len(areas), index // len(AREAS) % 2, rng)
    places = mne.transforms.apply_trans(from_mni(skull), places)
    normals = np.vstack([space["nn"][space["vertno"]] for space in truth["src"]])
    moments = np.exp(rng.uniform(np.log(20e-9), np.log(80e-9))) * rng.uniform(
        0.8, 1.2, len(areas)
    )
    sources = []
    for order, (place, area, moment) in enumerate(
        zip(places, areas, moments, strict=True)
    ):
        course = simulation.wave(times, 0.1 + 0.04 * order, rng.uniform(0.015, 0.025))
        members = simulation.patch(
            truth, place, max(area, 0.01) / 1e4, course, ragged=True, seed=rng
        ).indices
        net = np.linalg.norm(normals[members].mean(axis=0)) * abs(course).max()
        sources.append(simulation.Source(members, moment / net * course))
    centres = [truth["source_rr"][source.indices].mean(axis=0) for source in sources]
    directions = unit(
        np.array([normals[source.indices].mean(axis=0) for source in sources])
    )
    inner = layers(skull)[-1]
    outward = inner["nn"][KDTree(inner["rr"]).query(centres)[1]]
    seen = np.linalg.norm(np.cross(directions, outward), axis=1)
    centres = mne.transforms.apply_trans(
        np.linalg.inv(from_mni(skull) @ to_mni), centres
    )

    if kind == "MEG":
        made = simulation.simulate(
            truth,
            info,
            head("MEG").noise_cov,
            times,
            sources,
            nave=60,
            noise="brain",
            seed=rng,
        )
        return Trial(
            (made.evoked, forward, made.noise_cov), centres, moments, seen, to_mni
        )
    rows = [truth.ch_names.index(name) for name in epochs.ch_names]
    gain = np.vecdot(truth["sol"]["data"][rows].reshape(len(rows), -1, 3), normals)
    signal = sum(
        np.outer(gain[:, one.indices].mean(axis=1), one.course) for one in sources
    )
    # People's noise differs greatly, so the peak is 2 to 6 times the noise of their average.
    noise = np.median(epochs.average().data.std(axis=0))
    factor = rng.uniform(2, 6) * noise / signal.std(axis=0).max()
    epochs.apply_function(lambda x: x + factor * signal, channel_wise=False)
    return Trial((epochs, forward, None), centres, factor * moments, seen, to_mni)
