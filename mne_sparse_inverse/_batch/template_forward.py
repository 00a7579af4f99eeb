"""A job's head model, made only when its recording is open."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne

from .._io.preparation import Preparation
from .._utils.cache import current
from ..datasets.template import digest_of, head_with, place_sensors, start_conductor


@dataclass(frozen=True)
class Template:
    """Stands in for a forward. A report needs the template's ``images``."""

    spacing: str = "oct6"
    cap: str | None = None
    images: bool = False

    def files(self) -> list[Path]:
        """Return those that the model depends on, beside the recording."""
        return []

    def model(
        self, recording: Any, preparation: Preparation
    ) -> tuple[mne.Forward, mne.Covariance | None, list[str]]:
        """Return the forward, which one cap's people share; any covariance; and the steps."""
        sensors = place_sensors(recording.info, self.cap)

        def make() -> mne.Forward:
            conductor = start_conductor()
            return head_with(
                sensors, self.spacing, conductor, images=self.images
            ).forward

        given = digest_of(sensors.modelled, sensors.trans), sensors.cap, self.spacing
        return current().get("template", make, *given, self.images), None, []
