"""Plots of what only some fits have, and of how the solver fared."""

from typing import Any

import numpy as np

from .._regions.listing import RegionListing
from .._results.record import Record
from .._utils.linalg import norms
from .canvas import canvas, color, finish, note, pick


def plot_tfr(
    listing: RegionListing,
    picks: Any,
    condition: int,
    fmax: float | None,
    axes: Any,
    show: bool,
) -> Any:
    (record := listing.record).require_tfrs()
    chosen = pick(record.conditions, condition)
    picks = np.argsort(-norms(chosen.moments))[:4] if picks is None else np.ravel(picks)
    if not np.isin(picks, range(len(record.positions))).all():
        raise ValueError(
            f"picks must be indices below {len(record.positions)}, got {picks}."
        )
    layout = np.arange(max(len(picks), 1) * len(chosen.tfr)).reshape(
        -1, len(chosen.tfr)
    )
    figure, axes = canvas(
        axes, layout, (4.5 * layout.shape[1], 0.5 + 2.2 * len(layout))
    )
    if not len(picks):
        note(axes[0], "No source")
    for row, source in zip(layout, picks, strict=False):
        for index, tfr in zip(row, chosen.tfr, strict=True):
            image, ax = 1e9 * tfr.magnitude[source], axes[index]
            mesh = ax.pcolormesh(1e3 * tfr.times, tfr.freqs, image, cmap="Reds", vmin=0)
            figure.colorbar(mesh, ax=ax, label="nAm")
            ax.set(
                xlabel="Time (ms)",
                ylabel="Frequency (Hz)",
                ylim=(0, fmax or _band(chosen.tfr)),
            )
            ax.set_title(
                f"{listing.frame.words(record.positions[source])}, {tfr.wsize} samples",
                size="medium",
            )
    return finish(figure, show)


def _band(tfrs: list[Any]) -> float:
    tops = []
    for tfr in tfrs:
        energy = np.cumsum(np.sum(tfr.magnitude**2, axis=(0, 2)))
        tops.append(
            tfr.freqs[np.searchsorted(energy, 0.999 * energy[-1])] + tfr.freqs[1] / 2
        )
    return float(max(tops))


def plot_events(listing: RegionListing, axes: Any, show: bool) -> Any:
    record, regions = listing.record, listing.regions
    every = record.require_events()
    events = sorted(every[:25], key=lambda event: event.tmin)
    figure, (ax,) = canvas(axes, [[0]], (8, 1.8 + 0.25 * len(events)))
    centres = np.array([region.center for region in regions])
    for row, event in enumerate(events):
        rank = int(np.argmin(np.linalg.norm(centres - event.center, axis=1)))
        bar = ax.barh(
            row, 1e3 * (event.tmax - event.tmin), left=1e3 * event.tmin, color=color(rank),
            alpha=0.2 + 0.6 * event.strength / every[0].strength,
        )  # fmt: skip
        ax.bar_label(
            bar, [f"{1e9 * event.strength:.3g} nAm"], label_type="center", size="small"
        )
    if not events:
        note(ax, "No event")
    ax.set_yticks(
        range(len(events)), [listing.frame.words(event.center) for event in events]
    )
    ax.update_datalim([(1e3 * time, 0) for time in record.conditions[0].times])
    ax.autoscale_view()
    ax.invert_yaxis()
    ax.set(xlabel="Time (ms)", title=f"{len(events)} of {len(every)} events")
    return finish(figure, show)


def plot_convergence(record: Record, axes: Any, show: bool) -> Any:
    if "tol" not in record.params:
        raise ValueError(
            f"{record.method} has no solver, and so no convergence. Use plot()."
        )
    figure, (ax,) = canvas(axes, [[0]], (6, 3.5))
    tol = record.params["tol"]
    history = np.maximum(record.convergence.history, 1e-3 * tol)
    ax.semilogy(history, "k.-")
    ax.update_datalim([(0, tol / 2), (0, 2 * tol)])  # an empty fit has no history
    ax.axhline(tol, color="0.6", ls=":", label="tol")
    ax.locator_params("x", integer=True)
    ax.set(
        xlabel="Check",
        ylabel=record.convergence.criterion.capitalize(),
        title=f"{record.convergence.n_iter} iterations",
    )
    ax.legend(frameon=False)
    return finish(figure, show)


def plot_alpha_path(record: Record, axes: Any, show: bool) -> Any:
    path = record.path
    if path is None:
        raise ValueError(
            "This fit has no alpha path. sts makes one with alpha='knee', and svb_sccd "
            "with alpha='discrepancy'."
        )
    figure, (ax,) = canvas(axes, [[0]], (6, 3.5))
    ax.plot(path.alphas, path.values, "k.-")
    ax.axvline(record.alpha, color=color(3), label=f"Chosen: {record.alpha:.3g}")
    ax.set(xlabel="Alpha (%)", ylabel=path.quantity)
    ax.legend(frameon=False)
    return finish(figure, show)
