"""A head model that is computed only once a job has opened its recording."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne

from .._io.preparation import Preprocessing
from .._utils.cache import Cache
from ..datasets.conductor import CONDUCTIVITY
from ..datasets.coregistration import Coregistration
from ..datasets.template import (
    build_template_head,
    place_sensors,
    sensor_digest,
    start_conductor,
)


@dataclass(frozen=True)
class TemplateForward:
    """Stands in for a job's forward solution, which is to be computed on the template head.

    Attributes
    ----------
    spacing
        The spacing of the source space.
    cap
        The name of the EEG cap, if the user gave one.
    conductivity
        The conductivities of the brain, the skull and the scalp, in S/m.
    images
        Whether the template's MRI images are needed too, as they are for a report.
    """

    spacing: str = "oct6"
    cap: str | None = None
    conductivity: tuple[float, ...] = CONDUCTIVITY
    images: bool = False

    def files(self) -> list[Path]:
        """Return the files, other than the recording, that the head model depends on."""
        return []

    def model(
        self, recording: Any, preparation: Preprocessing, cache: Cache
    ) -> tuple[mne.Forward, mne.Covariance | None, list[str]]:
        """Return the forward solution, a noise covariance or None, and the steps taken.

        The sensors are those of ``recording``. The forward is kept in ``cache``, so
        consecutive recordings with the same sensors share it. The template brings no
        covariance and no steps; ``preparation`` is for subclasses that do.
        """
        sensors = place_sensors(recording.info, self.cap)
        options = self.spacing, self.conductivity, self.images
        key = sensor_digest(sensors.modelled, sensors.trans), sensors.cap, options
        return cache.call(_template_forward, sensors, *options, key=key), None, []


def _template_forward(
    sensors: Coregistration, spacing: str, conductivity: tuple[float, ...], images: bool
) -> mne.Forward:
    """Compute the forward solution of some sensors on the template head."""
    conductor = start_conductor(sensors.size, conductivity)
    return build_template_head(sensors, spacing, conductor, images=images).forward
