"""What the package needs to know about the channels of a recording.

In order, this module covers:

- selecting channels by name, and their types;
- the positions of the sensors;
- what a channel's name reveals, however a laboratory spells it;
- bipolar EEG montages;
- projectors and the average reference.
"""

import math
import re
from collections.abc import Collection, Sequence
from functools import cache
from typing import Any
from unicodedata import normalize

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.linalg import orth

from .._utils.typing import Floats, Indices

# The size in SI units of the unit that MNE shows each channel type in: fT, fT/cm and µV.
SCALINGS = {"mag": 1e-15, "grad": 1e-13, "eeg": 1e-6}

# The anode and the cathode of each bipolar channel, by the channel's name.
BipolarPairs = dict[str, tuple[str, str]]


# Selecting channels


def rows_of(names: Sequence[str], among: Sequence[str]) -> list[int]:
    """Return the index in ``among`` of each of ``names``."""
    row_of = {name: row for row, name in enumerate(among)}
    return [row_of[name] for name in names]


def channel_types_of(info: mne.Info, names: Sequence[str]) -> Indices:
    """Return the type of each named channel, as an array of strings of shape (n_names,).

    This avoids MNE's picking by name, which is slow.
    """
    rows = rows_of(names, info.ch_names)
    return np.array([mne.channel_type(info, row) for row in rows])


def channels_of_kind(
    info: mne.Info, names: Sequence[str], kind: int
) -> list[dict[str, Any]]:
    """Return the entries of ``info["chs"]`` that are in ``names`` and of a FIFF ``kind``."""
    wanted = set(names)
    return [ch for ch in info["chs"] if ch["kind"] == kind and ch["ch_name"] in wanted]


# Positions


def has_position(channel: dict[str, Any]) -> bool:
    """Return whether a channel has a position. If not, MNE's readers leave zeros or NaN."""
    return math.hypot(*channel["loc"][:3].tolist()) > 0


def sensor_positions(
    info: mne.Info, names: Sequence[str], kind: int
) -> dict[str, Floats]:
    """Return the positions of the named channels of one FIFF ``kind``, by name.

    Each has shape (3,), in m and in head coordinates. Channels whose position is unknown
    are left out, as are all MEG channels if ``info`` has no ``dev_head_t``.
    """
    to_head = info.get("dev_head_t") if kind == FIFF.FIFFV_MEG_CH else np.eye(4)
    located = [ch for ch in channels_of_kind(info, names, kind) if has_position(ch)]
    if to_head is None or not located:
        return {}
    positions = np.array([ch["loc"][:3] for ch in located])
    positions = mne.transforms.apply_trans(to_head, positions)
    return dict(zip((ch["ch_name"] for ch in located), positions, strict=True))


# Names

# These patterns apply to names in lower case: an electrode of the 10-10 system, a
# derivation between two electrodes, and a suffix that names the recording's reference.
_ELECTRODE = r"(?:fp|af|ft|fc|tp|cp|po|[ftcpoiam])(?:z|\d{1,2})"
_DERIVATION = re.compile(f"({_ELECTRODE})[-:]({_ELECTRODE})")
_REFERENCE = re.compile(
    r"[-:_](ref\d*|le|re|ar|av|ave|avg|avr|car|cs2|g2|org|[am]1[+/]?[am]2|[am]12|lm|rm|lmrm)$"
)


def _bare_name(name: str) -> str:
    """Return a name in lower case, without blanks, dots, "EEG", "POL" or its reference."""
    name = re.sub(r"[\s.]+", "", normalize("NFKC", name).casefold())
    return _REFERENCE.sub("", re.sub(r"(^|(?<=-))(eeg|pol)[-_:]?(?=[a-z])", "", name))


def canonical_name(name: str) -> str:
    """Return a form of an electrode's name that all its spellings share.

    For example, "T7", "t3." and "EEG T3-Ref" all give "t7". A derivation such as "C3-A2"
    gives its first electrode.
    """
    name = _bare_name(name)
    if derivation := _DERIVATION.fullmatch(name):
        name = derivation[1]
    renamed = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}  # from 10-20 to 10-10
    return renamed.get(name, name)


def physiological_type(name: str) -> str | None:
    """Return the channel type that a name such as "HEOG" or "EKG1" implies, or None.

    The type is "eog", "ecg", "emg" or "misc".
    """
    patterns = {
        "eog": r"eog|^[lr]oc(?![a-z])|^[lr]?[hv]eo|^(io|so|lo)[12z]$|eye",
        "ecg": r"e[ck]g",
        "emg": r"emg|^chin",
        "misc": r"resp|phot|trig|status|spo2|pleth|pulse|gsr|^(dc|aux|exg|erg|bip)\d",
    }
    name = _bare_name(name)
    for kind, pattern in patterns.items():
        if re.search(pattern, name):
            return kind
    return None


# Bipolar montages


@cache
def parse_bipolar_name(name: str, is_bipolar: bool = False) -> tuple[str, str] | None:
    """Return the anode and the cathode in a name like "EEG FP1-F7", or None.

    Electrodes of the 10-10 system are returned in their usual spelling, here "Fp1" and
    "F7". If the channel is known to be bipolar (``is_bipolar``), any two names that are
    joined by a hyphen are accepted.
    """
    # MNE appends "-0", "-1" and so on to names that a file repeats.
    unnumbered = re.sub(r"-\d+$", "", _bare_name(name))
    if derivation := _DERIVATION.fullmatch(unnumbered):
        anode, cathode = (
            electrode.upper().replace("Z", "z").replace("FP", "Fp")
            for electrode in derivation.groups()
        )
        return anode, cathode
    electrodes = name.split("-")
    if is_bipolar and len(electrodes) == 2:
        return electrodes[0].strip(), electrodes[1].strip()
    return None


def bipolar_pairs(info: mne.Info) -> tuple[BipolarPairs, list[str]]:
    """Find out whether the EEG is to be fitted as a bipolar montage.

    A channel is bipolar by its name or by its coil type. Names that all have the same
    second electrode, such as "C3-A2" and "C4-A2", are referential. If a recording has
    both kinds of channel, the kind with more good channels is fitted, and the
    referential kind in a tie. So "A2-A1" among referential channels is left out, and not taken
    for the electrode A2.

    Returns
    -------
    pairs
        The two electrodes of each bipolar channel. Empty if the referential channels
        are fitted.
    left_out
        The names of the EEG channels of the kind that is not fitted.
    """
    eeg = [ch for ch in info["chs"] if ch["kind"] == FIFF.FIFFV_EEG_CH]
    marked = {
        ch["ch_name"] for ch in eeg if ch["coil_type"] == FIFF.FIFFV_COIL_EEG_BIPOLAR
    }
    names = [ch["ch_name"] for ch in eeg]
    bads = set(info["bads"])
    pairs = {
        name: pair
        for name in names
        if (pair := parse_bipolar_name(name, name in marked))
    }
    good_cathodes = [
        canonical_name(cathode)
        for name, (_, cathode) in pairs.items()
        if name not in bads
    ]
    if 2 * len(good_cathodes) <= len(set(names) - bads):
        return {}, [name for name in names if name in pairs or name in marked]
    if len(set(good_cathodes)) < 2 and not marked - bads:
        return {}, []
    return pairs, [name for name in names if name not in pairs]


def pairs_among(pairs: BipolarPairs, electrodes: Collection[str]) -> BipolarPairs:
    """Return the bipolar ``pairs`` whose anode and cathode are both among ``electrodes``.

    In the result, both are spelt as they are in ``electrodes``.
    """
    spellings = {
        canonical_name(name): name
        for name in electrodes
        if not parse_bipolar_name(name)
    }
    return {
        name: (spellings[canonical_name(anode)], spellings[canonical_name(cathode)])
        for name, (anode, cathode) in pairs.items()
        if canonical_name(anode) in spellings and canonical_name(cathode) in spellings
    }


# Projectors and the average reference


def projector_basis(projs: Sequence[mne.Projection], names: Sequence[str]) -> Floats:
    """Return an orthonormal basis of what SSP projectors remove from the named channels.

    The shape is (n_names, n_directions).
    """
    vectors = [np.zeros(len(names))]
    for proj in projs:
        for row in proj["data"]["data"]:
            weight = dict(zip(proj["data"]["col_names"], row, strict=True))
            vector = np.array([weight.get(name, 0.0) for name in names], float)
            vectors.append(vector / (np.linalg.norm(vector) or 1.0))
    # This is the threshold at which MNE takes projection vectors to be redundant.
    return orth(np.transpose(vectors), rcond=1e-2)


def detach_projectors(info: mne.Info) -> mne.Info:
    """Give each projector of a copied Info its own list of channel names; return the Info.

    MNE's copies share these lists, so renaming channels in one copy would rename them in
    the projectors of all.
    """
    for proj in info["projs"]:
        proj["data"]["col_names"] = [*proj["data"]["col_names"]]
    return info


def unreferenced_eeg(info: mne.Info, names: Sequence[str]) -> set[str]:
    """Return the referential EEG channels in ``names`` that no average reference covers."""
    eeg = {ch["ch_name"] for ch in channels_of_kind(info, names, FIFF.FIFFV_EEG_CH)}
    eeg = eeg.difference(*bipolar_pairs(info))
    for proj in info["projs"]:
        is_average = proj["kind"] == FIFF.FIFFV_PROJ_ITEM_EEG_AVREF
        if is_average or proj["desc"].startswith("Average EEG"):
            eeg -= set(proj["data"]["col_names"])
    return eeg


def add_average_reference(recording: Any) -> Any:
    """Add an average-reference projector in place if the good EEG channels lack one.

    The ``recording``, which is a Raw, Epochs or Evoked, is returned.
    """
    good = [name for name in recording.ch_names if name not in recording.info["bads"]]
    if unreferenced_eeg(recording.info, good):
        recording.set_eeg_reference(projection=True, ch_type="eeg", verbose=False)
    return recording
