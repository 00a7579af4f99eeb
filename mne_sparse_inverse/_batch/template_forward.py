"""A job's head model, made only when its recording is open."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne

from .._io.preparation import Preprocessing
from .._utils.cache import Cache
from ..datasets.coregistration import Coregistration
from ..datasets.template import digest_of, head_with, place_sensors, start_conductor


@dataclass(frozen=True)
class TemplateForward:
    """Stands in for a forward. A report needs the template's ``images``."""

    spacing: str = "oct6"
    cap: str | None = None
    images: bool = False

    def files(self) -> list[Path]:
        """Return those that the model depends on, beside the recording."""
        return []

    def model(
        self, recording: Any, preparation: Preprocessing, cache: Cache
    ) -> tuple[mne.Forward, mne.Covariance | None, list[str]]:
        """Return the forward, which one cap's people share; any covariance; and the steps."""
        sensors = place_sensors(recording.info, self.cap)

        options = self.spacing, self.images
        key = digest_of(sensors.modelled, sensors.trans), sensors.cap, options
        return cache.call(_template_forward, sensors, *options, key=key), None, []


def _template_forward(
    sensors: Coregistration, spacing: str, images: bool
) -> mne.Forward:
    """Compute the forward solution of some sensors on the template head."""
    return head_with(sensors, spacing, start_conductor(), images=images).forward
