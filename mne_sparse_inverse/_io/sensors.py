"""Channels by name: their rows, types and projectors."""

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

SCALINGS = {"mag": 1e-15, "grad": 1e-13, "eeg": 1e-6}  # as in MNE


def rows_of(names: Sequence[str], among: Sequence[str]) -> list[int]:
    place = {name: row for row, name in enumerate(among)}
    return [place[name] for name in names]


def channel_types_of(info: mne.Info, names: Sequence[str]) -> Indices:
    """Return the types of some MEG or EEG channels; MNE's picking by name is slow."""
    rows = rows_of(names, info.ch_names)
    return np.array([mne.channel_type(info, row) for row in rows])


def projector_basis(projs: Sequence[mne.Projection], names: Sequence[str]) -> Floats:
    """Return an orthonormal basis, (n_channels, n), of what projectors remove."""
    vectors = [np.zeros(len(names))]
    for proj in projs:
        for row in proj["data"]["data"]:
            weight = dict(zip(proj["data"]["col_names"], row, strict=True))
            vector = np.array([weight.get(name, 0.0) for name in names], float)
            vectors.append(vector / (np.linalg.norm(vector) or 1.0))
    return orth(np.transpose(vectors), rcond=1e-2)  # MNE's threshold for redundancy


def detach_projectors(info: mne.Info) -> mne.Info:
    """Give a copy's projectors their own names, as MNE renames those of all copies at once."""
    for proj in info["projs"]:
        proj["data"]["col_names"] = [*proj["data"]["col_names"]]
    return info


Pairs = dict[str, tuple[str, str]]


def bipolar_pairs(info: mne.Info) -> tuple[Pairs, list[str]]:
    """Return each bipolar EEG channel's two electrodes; and the channels of the other kind.

    Names that are all against one electrode are referential. If a recording has both kinds,
    the commoner is fitted: the first is then empty unless that is the bipolar.
    """
    eeg = [ch for ch in info["chs"] if ch["kind"] == FIFF.FIFFV_EEG_CH]
    marked = {
        ch["ch_name"] for ch in eeg if ch["coil_type"] == FIFF.FIFFV_COIL_EEG_BIPOLAR
    }
    names, bads = [ch["ch_name"] for ch in eeg], set(info["bads"])
    pairs = {n: pair for n in names if (pair := parse_bipolar_name(n, n in marked))}
    good = [canonical_name(pair[1]) for name, pair in pairs.items() if name not in bads]
    if len({*good}) < 2 and not marked - bads:
        return {}, []
    if 2 * len(good) <= len({*names} - bads):
        return {}, [name for name in names if name in pairs or name in marked]
    return pairs, [name for name in names if name not in pairs]


def pairs_among(pairs: Pairs, electrodes: Collection[str]) -> Pairs:
    """Return the pairs that some electrodes can form, as those are spelt."""
    known = {
        canonical_name(name): name
        for name in electrodes
        if not parse_bipolar_name(name)
    }
    return {
        name: (known[canonical_name(anode)], known[canonical_name(cathode)])
        for name, (anode, cathode) in pairs.items()
        if canonical_name(anode) in known and canonical_name(cathode) in known
    }


def has_position(channel: dict[str, Any]) -> bool:
    """Tell whether a channel has a position: MNE's readers leave zeros or NaN."""
    return math.hypot(*channel["loc"][:3].tolist()) > 0


def sensor_positions(
    info: mne.Info, names: Sequence[str], kind: int
) -> dict[str, Floats]:
    """Return where some channels of one kind are in head coordinates, if that is known."""
    pose = info.get("dev_head_t") if kind == FIFF.FIFFV_MEG_CH else np.eye(4)
    known = [c for c in channels_of_kind(info, names, kind) if has_position(c)]
    if pose is None or not known:
        return {}
    places = mne.transforms.apply_trans(pose, np.array([c["loc"][:3] for c in known]))
    return dict(zip((channel["ch_name"] for channel in known), places, strict=True))


def channels_of_kind(
    info: mne.Info, names: Sequence[str], kind: int
) -> list[dict[str, Any]]:
    wanted = set(names)
    return [ch for ch in info["chs"] if ch["kind"] == kind and ch["ch_name"] in wanted]


def unreferenced_eeg(info: mne.Info, names: Sequence[str]) -> set[str]:
    """Return the EEG channels that need an average-reference projector, and have none."""
    eeg = {ch["ch_name"] for ch in channels_of_kind(info, names, FIFF.FIFFV_EEG_CH)}
    eeg = eeg.difference(*bipolar_pairs(info))
    for proj in info["projs"]:
        average = proj["kind"] == FIFF.FIFFV_PROJ_ITEM_EEG_AVREF
        if average or proj["desc"].startswith("Average EEG"):
            eeg -= set(proj["data"]["col_names"])
    return eeg


def add_average_reference(recording: Any) -> Any:
    """Give an Evoked or Epochs that projector, in place, if it has EEG without one."""
    good = [name for name in recording.ch_names if name not in recording.info["bads"]]
    if unreferenced_eeg(recording.info, good):
        recording.set_eeg_reference(projection=True, ch_type="eeg", verbose=False)
    return recording


_ELECTRODE = r"(?:fp|af|ft|fc|tp|cp|po|[ftcpoiam])(?:z|\d{1,2})"
_DERIVATION = re.compile(f"({_ELECTRODE})[-:]({_ELECTRODE})")
_REFERENCE = re.compile(
    r"[-:_](ref\d*|le|re|ar|av|ave|avg|avr|car|g2|org|[am]1[+/]?[am]2|[am]12|lm|rm|lmrm)$"
)


def _bare(name: str) -> str:
    """Return a name without case, blanks, dots, the kind of signal or the word Ref."""
    name = re.sub(r"[\s.]+", "", normalize("NFKC", name).casefold())
    return _REFERENCE.sub("", re.sub(r"(^|(?<=-))(eeg|pol)[-_:]?(?=[a-z])", "", name))


def canonical_name(name: str) -> str:
    """Return what "T7", "t3." and "EEG T3-Ref" have in common."""
    name = _bare(name)
    name = pair[1] if (pair := _DERIVATION.fullmatch(name)) else name
    renamed = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}  # from 10-20 to 10-10
    return renamed.get(name, name)


def physiological_type(name: str) -> str | None:
    """Return the type that a name such as "HEOG" or "EKG1" gives away; else None."""
    signs = {
        "eog": r"eog|^[lr]oc(?![a-z])|^[lr]?[hv]eo|^(io|so|lo)[12z]$|eye",
        "ecg": r"e[ck]g",
        "emg": r"emg|^chin",
        "misc": r"resp|phot|trig|status|spo2|pleth|pulse|gsr|^(dc|aux|exg|erg|bip)\d",
    }
    return next(
        (kind for kind, sign in signs.items() if re.search(sign, _bare(name))), None
    )


@cache
def parse_bipolar_name(name: str, certain: bool = False) -> tuple[str, str] | None:
    """Return the two electrodes of a name like "EEG FP1-F7", as they are usually spelt.

    If it is ``certain`` to be bipolar, any two names will do. MNE numbers repeated channels.
    """
    if pair := _DERIVATION.fullmatch(re.sub(r"-\d+$", "", _bare(name))):
        anode, cathode = (
            end.upper().replace("Z", "z").replace("FP", "Fp") for end in pair.groups()
        )
        return anode, cathode
    ends = name.split("-")
    return (ends[0].strip(), ends[1].strip()) if certain and len(ends) == 2 else None
