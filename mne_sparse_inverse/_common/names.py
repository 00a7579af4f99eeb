"""Channel names as laboratories and clinics write them."""

import re
from collections.abc import Iterable

_RENAMED = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}  # from 10-20 to 10-10
_ELECTRODE = r"(?:fp|af|ft|fc|tp|cp|po|[ftcpoiam])(?:z|\d{1,2})"
_DERIVATION = re.compile(f"({_ELECTRODE})[-:]({_ELECTRODE})")
_REFERENCE = re.compile(r"[-:_](ref\d*|le|re|ar|av|ave|avg|avr|car|g2|org|a1a2|a12)$")
_SHOWN = 12


def _bare(name: str) -> str:
    """Return a name without case, blanks, dots, the kind of signal or the word Ref."""
    name = re.sub(r"[\s.]+", "", name.casefold())
    return _REFERENCE.sub("", re.sub(r"(^|(?<=-))(eeg|pol)[-_:]?(?=[a-z])", "", name))


def plain(name: str) -> str:
    """Return what "T7", "t3." and "EEG T3-Ref" have in common."""
    name = _bare(name)
    name = pair[1] if (pair := _DERIVATION.fullmatch(name)) else name
    return _RENAMED.get(name, name)


def against_several(names: Iterable[str]) -> list[str]:
    """Return names like "Fp1-F7", unless all are against the same electrode."""
    pairs = {name: _DERIVATION.fullmatch(_bare(name)) for name in names}
    references = {name: pair[2] for name, pair in pairs.items() if pair}
    return list(references) if len(set(references.values())) > 1 else []


def some(names: Iterable[str]) -> str:
    """Return the first few names, for a message."""
    every = list(names)
    more = f" and {len(every) - _SHOWN} more" if len(every) > _SHOWN else ""
    return ", ".join(every[:_SHOWN]) + more
