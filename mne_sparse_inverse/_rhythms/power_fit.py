"""The result of `power_contrast`, whose values are in dB and so cannot be summed."""

from typing import Any

import numpy as np

from .._adapter.estimates import ESTIMATE_CLASSES, Estimate
from .._anatomy.subject import Subject
from .._anatomy.targets import MorphTarget
from .._results.labels import sources_in_labels
from .._results.morph import morph_matrix
from .._results.power_record import PowerRecord
from .._results.sparse_fit import SparseFit
from .._utils import checks
from .._utils.typing import Floats
from . import spectra_figure


class PowerFit(SparseFit):
    """A `SparseFit` whose estimate, morph and label values are in dB."""

    _record: PowerRecord
    _plot_overview = staticmethod(spectra_figure.plot)

    def to_stc(
        self, dense: bool | None = None, pick_ori: str | None = None
    ) -> Estimate:
        """Return the change in power, in dB, as an MNE estimate with one sample.

        ``dense`` is as in `SparseFit.to_stc`. ``pick_ori`` must be None.
        """
        checks.NONE.check("pick_ori, for a change in power,", pick_ori)
        record = self._record
        values = record.power.decibels[:, None, None]
        return record.stc(values, record.conditions[0], dense, None)

    def morph(
        self,
        subject_to: str = "fsaverage",
        *,
        subjects_dir: Any = None,
        spacing: Any = 5,
        smooth: float = 0.0,
    ) -> Estimate:
        """Return the estimate on another subject. Each region keeps its peak value in dB.

        Parameters
        ----------
        subject_to, subjects_dir, spacing, smooth
            As in `SparseFit.morph`.
        """
        checks.RADIUS.check("smooth", smooth)
        record = self._record
        estimate = self.to_stc(dense=False)
        subject = Subject.find(record.sources.subject, subjects_dir)
        target = MorphTarget(subject_to, subject.subjects_dir, spacing)
        matrix, vertices = morph_matrix(record, subject, target, smooth)
        data = np.zeros((matrix.shape[0], 1))
        for finding in self._findings:
            members = finding.members
            morphed = matrix[:, members] @ estimate.data[members]
            data += (
                morphed
                * abs(estimate.data[members]).max()
                / (abs(morphed).max() or 1.0)
            )
        return ESTIMATE_CLASSES[record.sources.kind][0](
            data, vertices, estimate.tmin, estimate.tstep, target.name
        )

    def label_time_course(
        self, labels: Any, *, subjects_dir: Any = None, parc: str = "aparc"
    ) -> Floats:
        """Return the change of largest magnitude in each label, in dB, shape (n_labels, 1).

        The parameters are as in `SparseFit.label_time_course`.
        """
        members = sources_in_labels(self._record, labels, subjects_dir, parc)
        values = [self._record.power.decibels[inside] for _, inside in members]
        return np.reshape(
            [max(changes, key=abs, default=0.0) for changes in values], (-1, 1)
        )

    def __repr__(self) -> str:
        low, high = self._record.params["band"]
        name = self._record.conditions[0].name
        count = len(self._findings)
        noun = "region" if count == 1 else "regions"
        return (
            f"<SparseFit | power_contrast, {low:g} to {high:g} Hz, {name}, "
            f"{count} {noun}>"
        )
