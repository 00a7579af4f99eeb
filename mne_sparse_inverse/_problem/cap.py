"""How a user's electrodes came onto the template. A forward carries that along."""

import json
from dataclasses import asdict, dataclass
from typing import Self

import mne

_MARK = "mne_sparse_inverse.datasets.template_head "


@dataclass(frozen=True)
class Cap:
    """Electrodes on the template.

    Attributes
    ----------
    places
        On its scalp, in its head coordinates, in m.
    stated
        The positions that the data have, in whatever unit and frame.
    by_name
        The electrodes whose place is that of their name.
    left_out
        Channels of type EEG that have no place.
    account
        Sentences that say how they were placed, and what was mended or not checked.
    """

    places: dict[str, list[float]]
    stated: dict[str, list[float]]
    by_name: list[str]
    left_out: list[str]
    account: list[str]

    @classmethod
    def of(cls, info: mne.Info) -> Self | None:
        """Return the cap that a forward's info was `marked` with, if any."""
        text = info.get("command_line") or ""
        return cls(**json.loads(text[len(_MARK) :])) if text.startswith(_MARK) else None

    def marked(self, info: mne.Info) -> mne.Info:
        """Note it as the forward's origin, the one free text that a FIF file keeps."""
        return mne.Info(dict(info) | {"command_line": _MARK + json.dumps(asdict(self))})
