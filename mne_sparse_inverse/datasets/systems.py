"""The standard position of an electrode's name, in the 10-05 system or in a maker's cap.

A *cap* is the name of one of MNE's built-in montages. Electrodes are looked up by their
`canonical_name`, which ignores case and decorations such as "EEG" and "-Ref".
"""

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
from .._utils.messages import Remedy, with_remedies
from .._utils.typing import Floats
from .geometry import is_spherical, lengths, sphere_of

# The position of each electrode or fiducial, shape (3,), by its name.
ElectrodePositions = dict[str, Floats]


def caps() -> list[str]:
    """Return the names of MNE's built-in montages, without those for fNIRS."""
    return [
        c for c in mne.channels.get_builtin_montages() if not c.startswith("artinis")
    ]


@cache
def layout(cap: str) -> ElectrodePositions:
    """Return the positions that MNE gives for a cap, in m, by canonical name and by alias.

    Unless they lie on a sphere, they are converted to head coordinates. They are not moved
    onto the template's scalp.
    """
    montage = mne.channels.make_standard_montage(cap)
    positions = montage.get_positions()["ch_pos"]
    if not is_spherical(np.array([*positions.values()])):
        info = mne.create_info(montage.ch_names, 1.0, "eeg").set_montage(montage)
        positions = {channel["ch_name"]: channel["loc"][:3] for channel in info["chs"]}
    by_canonical_name = {
        canonical_name(name): position for name, position in reversed(positions.items())
    }
    return by_canonical_name | {
        alias: positions[name] for alias, name in _aliases(cap, [*positions]).items()
    }


def _aliases(cap: str, names: list[str]) -> dict[str, str]:
    """Return the other names that recordings use for a cap's electrodes, mapped to MNE's.

    BioSemi numbers its sockets in banks of 32, and EGI counts the vertex electrode last.
    """
    if cap.startswith("biosemi") and "Cz" in names:
        return {f"{'ab'[k // 32]}{k % 32 + 1}": name for k, name in enumerate(names)}
    if cap.startswith("GSN") and "Cz" in names:
        return dict.fromkeys([f"e{len(names)}", "vref", "vertexreference"], "Cz")
    return {}


def _on_scalp(positions: ElectrodePositions) -> ElectrodePositions:
    """Return the electrodes moved onto the template's scalp."""
    return dict(zip(positions, on_scalp(np.array([*positions.values()])), strict=True))


def _read_ten_five() -> Any:
    """Read the package's own 10-05 table, because MNE's positions differ between versions."""
    path = Path(__file__).with_name("ten_five.tsv")
    return np.genfromtxt(path, None, skip_header=3, names=True, encoding="ascii")


@cache
def ten_five() -> ElectrodePositions:
    """Return the 10-05 positions on the template's scalp, in head coordinates, in m.

    They include the ears, the mastoids, the nasion and some older names.
    """
    positions = {
        name: np.array(position) / 1e3
        for name, *position, _, _ in _read_ten_five().tolist()
    }
    positions |= _on_scalp({"nz": fiducials()["nasion"]})
    synonyms = {
        "o9": "i1",
        "o10": "i2",
        "cb1": "i1",
        "cb2": "i2",
        "t1": "ft9",
        "t2": "ft10",
        "lm": "m1",
        "rm": "m2",
        "lmast": "m1",
        "rmast": "m2",
        "left_ear": "a1",
        "right_ear": "a2",
        "vref": "cz",
        "vertexreference": "cz",
    }
    return positions | {name: positions[other] for name, other in synonyms.items()}


@cache
def _cap_on_template(cap: str) -> ElectrodePositions:
    """Return a cap's positions on the template's scalp, by canonical name and by alias.

    A spherical layout does not say how much of the head it covers. Its electrodes with 10-05
    names therefore take their 10-05 positions, and set the scale for the others.
    """
    cap_layout = layout(cap)
    if not is_spherical(np.array([*cap_layout.values()])):
        return _on_scalp(cap_layout)
    names = mne.channels.make_standard_montage(cap).ch_names
    known = positions_by_name(names, None)
    positions = (
        from_sphere({name: cap_layout[canonical_name(name)] for name in names}, known)
        | known
    )
    aliases = {alias: positions[name] for alias, name in _aliases(cap, names).items()}
    return {
        canonical_name(name): position for name, position in positions.items()
    } | aliases


def positions_by_name(names: Iterable[str], cap: str | None) -> ElectrodePositions:
    """Return the standard positions of electrodes on the template's scalp, in m.

    Each of the ``names`` is looked up in ``cap``, if one is given, and then in the 10-05
    system. Names that neither has are left out.
    """
    keys = {name: canonical_name(name) for name in names}
    banks = _banks(keys.values())
    known = {
        k: position for k, position in ten_five().items() if _bank_of(k) not in banks
    }
    known |= _cap_on_template(cap) if cap else {}
    return {name: known[key] for name, key in keys.items() if key in known}


def _bank_of(key: str) -> str | None:
    """Return the letter of a name that could number a socket, such as "b12", or else None."""
    return key[0] if re.fullmatch(r"[a-h]\d+", key) else None


def _banks(keys: Iterable[str]) -> set[str]:
    """Return the letters that stand for banks of sockets among some canonical names.

    A letter does so if most of its names are not in the 10-05 system. For example, in a
    recording that also has A3 to A32, A1 is a socket and not the left ear.
    """
    votes: Counter[str] = Counter()
    for key in keys:
        if letter := _bank_of(key):
            votes[letter] += -1 if key in ten_five() else 1
    return {letter for letter, vote in votes.items() if vote > 0}


def name_overlaps(names: Iterable[str]) -> dict[str, float]:
    """Return how well the electrodes' ``names`` match each cap's, with the best cap first.

    The overlap is the Jaccard index, from 0 to 1, of the names that are mere numbers, such as
    "A12" or "E40". The result is empty if there are no such names.
    """
    numbered = _numbered_names({canonical_name(name) for name in names})
    numbered_by_cap = (
        {cap: _numbered_names(set(layout(cap))) for cap in caps()} if numbered else {}
    )
    overlaps = {
        cap: len(numbered & cap_names) / len(numbered | cap_names)
        for cap, cap_names in numbered_by_cap.items()
    }
    return dict(sorted(overlaps.items(), key=lambda pair: -pair[1]))


def _numbered_names(keys: set[str]) -> set[str]:
    """Return the canonical names that number a socket and say nothing of a position."""
    banks = _banks(keys)
    return {
        key for key in keys if _bank_of(key) in banks or re.fullmatch(r"(eeg)?\d+", key)
    }


def check_cap(names: list[str], cap: str) -> None:
    """Raise a ValueError if the electrodes' ``names`` clearly belong to another ``cap``.

    The same numbered name means different positions in different caps.
    """
    overlaps = name_overlaps(names)
    best = next(iter(overlaps), cap)
    if overlaps.get(best, 0) > max(0.7, overlaps.get(cap, 0) + 0.1):
        error = ValueError(
            f"These {len(names)} channels have the names of the cap {best!r}, not of "
            f"{cap!r}, where the same names lie elsewhere. Pass eeg={best!r}. If they are "
            "a part of the other cap, give them its positions with set_montage."
        )
        raise with_remedies(error, Remedy.NAME_THE_CAP, Remedy.GIVE_POSITIONS)


def _polar_angles(rays: Floats) -> Floats:
    """Return the angle of each unit vector from the vertex, in radians."""
    return np.arccos(np.clip(rays[:, 2], -1, 1))


@cache
def _standard_sphere() -> tuple[ElectrodePositions, RBFInterpolator]:
    """Return the spherical 10-05 system as an `_azimuthal_projection`, and a spline.

    The spline maps points of that projection to positions on the template.
    """
    rows = [row for row in _read_ten_five().tolist() if np.isfinite(row[-1])]
    sphere = {row[0]: np.radians(row[-2:]) for row in rows}
    positions = [ten_five()[name] for name in sphere]
    return sphere, RBFInterpolator([*sphere.values()], positions, smoothing=1e-6)


def _azimuthal_projection(rays: Floats) -> Floats:
    """Project unit vectors to a plane, in which the radius is the angle from the vertex."""
    return unit(rays[:, :2]) * _polar_angles(rays)[:, None]


def from_sphere(
    positions: ElectrodePositions, named: Iterable[str]
) -> ElectrodePositions:
    """Map electrodes on an upright sphere to the template's scalp, in head coordinates, in m.

    The ``positions`` are interpolated, by their angles, between those of the 10-05 system.
    Spherical layouts differ in scale: that system has Fpz, T7 and Oz at 72° from the vertex,
    and makers have them at 92°. The scale is measured on the electrodes in ``named`` that
    have 10-05 names. With fewer than three of them away from the vertex, 92° is assumed.
    """
    standard, spline = _standard_sphere()
    points = np.array([*positions.values()])
    projected = dict(
        zip(
            positions,
            _azimuthal_projection(unit(points - sphere_of(points)[0])),
            strict=True,
        )
    )
    ratios = [
        lengths(standard[canonical_name(name)]) / lengths(projected[name])
        for name in named
        if canonical_name(name) in standard
        and name in projected
        and lengths(projected[name]) > 0.5
    ]
    ratio = np.median(ratios) if len(ratios) > 2 else 72 / 92
    on_template = on_scalp(spline(ratio * np.array([*projected.values()])))
    return dict(zip(positions, on_template, strict=True))
