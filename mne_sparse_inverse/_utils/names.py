"""Channel names as laboratories and clinics write them."""

import re
from collections.abc import Iterable
from functools import cache
from unicodedata import normalize

_ELECTRODE = r"(?:fp|af|ft|fc|tp|cp|po|[ftcpoiam])(?:z|\d{1,2})"
_DERIVATION = re.compile(f"({_ELECTRODE})[-:]({_ELECTRODE})")
_REFERENCE = re.compile(
    r"[-:_](ref\d*|le|re|ar|av|ave|avg|avr|car|g2|org|[am]1[+/]?[am]2|[am]12|lm|rm|lmrm)$"
)


def _bare(name: str) -> str:
    """Return a name without case, blanks, dots, the kind of signal or the word Ref."""
    name = re.sub(r"[\s.]+", "", normalize("NFKC", name).casefold())
    return _REFERENCE.sub("", re.sub(r"(^|(?<=-))(eeg|pol)[-_:]?(?=[a-z])", "", name))


def plain(name: str) -> str:
    """Return what "T7", "t3." and "EEG T3-Ref" have in common."""
    name = _bare(name)
    name = pair[1] if (pair := _DERIVATION.fullmatch(name)) else name
    renamed = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}  # from 10-20 to 10-10
    return renamed.get(name, name)


def body_signal(name: str) -> str | None:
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
def derivation(name: str, certain: bool = False) -> tuple[str, str] | None:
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


def some(names: Iterable[str], most: int = 12) -> str:
    """Return the first few names, for a message."""
    every = list(names)
    more = f" and {len(every) - most} more" if len(every) > most else ""
    return ", ".join(every[:most]) + more
