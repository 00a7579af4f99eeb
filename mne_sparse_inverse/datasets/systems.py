"""Where an electrode's name puts it: in the 10-05 system, or in a maker's cap."""

import re
from collections import Counter
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy.interpolate import RBFInterpolator

from .._anatomy.scalp import fiducials, on_scalp
from .._io.sensors import canonical_name
from .._utils.linalg import unit
from .._utils.typing import Floats
from .geometry import is_spherical, lengths, sphere_of

ElectrodePositions = dict[str, Floats]


def caps() -> list[str]:
    """Return MNE's built-in caps, without those for fNIRS."""
    return [
        c for c in mne.channels.get_builtin_montages() if not c.startswith("artinis")
    ]


@cache
def layout(cap: str) -> ElectrodePositions:
    """Return a cap's own positions by `plain` name, with the names that its files use."""
    montage = mne.channels.make_standard_montage(cap)
    positions = montage.get_positions()["ch_pos"]
    if not is_spherical(np.array([*positions.values()])):
        info = mne.create_info(montage.ch_names, 1.0, "eeg").set_montage(montage)
        positions = {channel["ch_name"]: channel["loc"][:3] for channel in info["chs"]}
    own = {canonical_name(name): place for name, place in reversed(positions.items())}
    return own | {
        alias: positions[name] for alias, name in _aliases(cap, [*positions]).items()
    }


def _aliases(cap: str, names: list[str]) -> dict[str, str]:
    """BioSemi numbers its sockets in banks of 32, and EGI counts its vertex last."""
    if cap.startswith("biosemi") and "Cz" in names:
        return {f"{'ab'[k // 32]}{k % 32 + 1}": name for k, name in enumerate(names)}
    if cap.startswith("GSN") and "Cz" in names:
        return dict.fromkeys([f"e{len(names)}", "vref", "vertexreference"], "Cz")
    return {}


def _on_scalp(positions: ElectrodePositions) -> ElectrodePositions:
    return dict(zip(positions, on_scalp(np.array([*positions.values()])), strict=True))


def _table() -> Any:
    """Read our own copy of the 10-05 system, as MNE's differs from one version to the next."""
    path = Path(__file__).with_name("ten_five.tsv")
    return np.genfromtxt(path, None, skip_header=3, names=True, encoding="ascii")


@cache
def ten_five() -> ElectrodePositions:
    """Return the 10-05 system, with the ears, the mastoids and older names."""
    places = {name: np.array(place) / 1e3 for name, *place, _, _ in _table().tolist()}
    places |= _on_scalp({"nz": fiducials()["nasion"]})
    synonyms = {
        "o9": "i1", "o10": "i2", "cb1": "i1", "cb2": "i2", "t1": "ft9", "t2": "ft10",
        "lm": "m1", "rm": "m2", "lmast": "m1", "rmast": "m2",
        "left_ear": "a1", "right_ear": "a2", "vref": "cz", "vertexreference": "cz",
    }  # fmt: skip
    return places | {name: places[other] for name, other in synonyms.items()}


@cache
def _places(cap: str) -> ElectrodePositions:
    """Return a cap on the template. Of a sphere, only the 10-05 system tells the scale."""
    own = layout(cap)
    if not is_spherical(np.array([*own.values()])):
        return _on_scalp(own)
    names = mne.channels.make_standard_montage(cap).ch_names
    known = places_of(names, None)
    places = (
        from_sphere({name: own[canonical_name(name)] for name in names}, known) | known
    )
    aliases = {alias: places[name] for alias, name in _aliases(cap, names).items()}
    return {canonical_name(name): place for name, place in places.items()} | aliases


def places_of(names: Iterable[str], cap: str | None) -> ElectrodePositions:
    """Return the places of those names that a cap, or else the 10-05 system, has."""
    keys = {name: canonical_name(name) for name in names}
    banks = _banks(keys.values())
    known = {k: place for k, place in ten_five().items() if _bank_of(k) not in banks}
    known |= _places(cap) if cap else {}
    return {name: known[key] for name, key in keys.items() if key in known}


def _bank_of(key: str) -> str | None:
    return key[0] if re.fullmatch(r"[a-h]\d+", key) else None


def _banks(keys: Iterable[str]) -> set[str]:
    """Return the letters that only number sockets: beside A3 to A32, A1 is not the ear."""
    votes: Counter[str] = Counter()
    for key in keys:
        if letter := _bank_of(key):
            votes[letter] += -1 if key in ten_five() else 1
    return {letter for letter, vote in votes.items() if vote > 0}


def likeness(names: Iterable[str]) -> dict[str, float]:
    """Return the Jaccard index of the numbered names with each cap's; the best first."""
    ours = _numbered({canonical_name(name) for name in names})
    theirs = {cap: _numbered(set(layout(cap))) for cap in caps()} if ours else {}
    indices = {cap: len(ours & own) / len(ours | own) for cap, own in theirs.items()}
    return dict(sorted(indices.items(), key=lambda pair: -pair[1]))


def _numbered(keys: set[str]) -> set[str]:
    banks = _banks(keys)
    return {
        key for key in keys if _bank_of(key) in banks or re.fullmatch(r"(eeg)?\d+", key)
    }


def check_cap(names: list[str], cap: str) -> None:
    """Refuse a cap if the names are plainly another's, in which they mean other places."""
    indices = likeness(names)
    best = next(iter(indices), cap)
    if indices.get(best, 0) > max(0.7, indices.get(cap, 0) + 0.1):
        raise ValueError(
            f"These {len(names)} channels have the names of the cap {best!r}, not of "
            f"{cap!r}, where the same names lie elsewhere. Pass eeg={best!r}. If they are "
            "a part of the other cap, give them its positions with set_montage."
        )


def _angles(rays: Floats) -> Floats:
    return np.arccos(np.clip(rays[:, 2], -1, 1))


@cache
def _standard_sphere() -> tuple[ElectrodePositions, RBFInterpolator]:
    """Return the 10-05 system as angles from the vertex, and a spline to the scalp."""
    rows = [row for row in _table().tolist() if np.isfinite(row[-1])]
    sphere = {row[0]: np.radians(row[-2:]) for row in rows}
    places = [ten_five()[name] for name in sphere]
    return sphere, RBFInterpolator([*sphere.values()], places, smoothing=1e-6)


def _flattened(rays: Floats) -> Floats:
    return unit(rays[:, :2]) * _angles(rays)[:, None]


def from_sphere(
    positions: ElectrodePositions, named: Iterable[str]
) -> ElectrodePositions:
    """Return where an upright sphere's electrodes belong, between the 10-05 system's.

    That has Fpz, T7 and Oz at 72° from the vertex, and makers at 92°. Electrodes that are
    ``named`` in it tell a sphere's own convention.
    """
    standard, spline = _standard_sphere()
    points = np.array([*positions.values()])
    flat = dict(
        zip(positions, _flattened(unit(points - sphere_of(points)[0])), strict=True)
    )
    ratios = [
        lengths(standard[canonical_name(name)]) / lengths(flat[name])
        for name in named
        if canonical_name(name) in standard
        and name in flat
        and lengths(flat[name]) > 0.5
    ]
    ratio = np.median(ratios) if len(ratios) > 2 else 72 / 92
    places = on_scalp(spline(ratio * np.array([*flat.values()])))
    return dict(zip(positions, places, strict=True))
