"""Plot time-frequency maps, space-time events, the solver's convergence and alpha's path."""

from typing import Any

import numpy as np

from .._regions.listing import RegionListing
from .._regions.time_frequency import region_tfrs
from .._results.record import Record
from .._utils.linalg import norms
from .canvas import canvas, color, finish, note, pick, printable


def plot_region_tfrs(
    listing: RegionListing, n_regions: int, axes: Any, show: bool
) -> Any:
    """Return a figure of `SparseFit.region_tfr`, with regions down and conditions across.

    ``axes`` is as in `canvas`. A region has one colour scale for all its conditions.
    """
    tfrs = region_tfrs(listing.record, listing.findings[:n_regions], None)
    layout = np.arange(len(tfrs[0].data) * len(tfrs)).reshape(-1, len(tfrs))
    figure, axes = canvas(axes, layout, (3 + 4 * len(tfrs), 0.5 + 2 * len(layout)))
    for rank, row in enumerate(layout):
        top = 1e9 * max(tfr.data[rank].max() for tfr in tfrs)
        for index, tfr in zip(row, tfrs, strict=True):
            ax = axes[index]
            mesh = ax.pcolormesh(
                1e3 * tfr.times,
                tfr.freqs,
                1e9 * tfr.data[rank],
                cmap="Reds",
                vmin=0,
                vmax=top,
            )
            title = listing.title(rank) + (f", {tfr.comment}" if len(tfrs) > 1 else "")
            ax.set_title(printable(title), size="medium", parse_math=False)
            ax.set(xlabel="Time (ms)", ylabel="Frequency (Hz)")
        figure.colorbar(mesh, ax=ax, label="Amplitude (nAm)")
    return finish(figure, show)


def plot_tfr(
    listing: RegionListing,
    picks: Any,
    condition: int,
    fmax: float | None,
    axes: Any,
    show: bool,
) -> Any:
    """Return a figure of the Gabor coefficients, with a row per source and a column per scale.

    Parameters
    ----------
    listing
        The regions of the fit.
    picks, condition, fmax, axes, show
        As in `SparseFit.plot_tfr`.
    """
    record = listing.record
    record.require_tfrs()
    chosen = pick(record.conditions, condition)
    picks = np.argsort(-norms(chosen.moments))[:4] if picks is None else np.ravel(picks)
    if not np.isin(picks, range(len(record.positions))).all():
        raise ValueError(
            f"picks must be indices below {len(record.positions)}, got {picks}."
        )
    n_scales = len(chosen.tfr)
    layout = np.arange(max(len(picks), 1) * n_scales).reshape(-1, n_scales)
    figure, axes = canvas(
        axes, layout, (4.5 * layout.shape[1], 0.5 + 2.2 * len(layout))
    )
    if not len(picks):
        note(axes[0], "No source")
    for row, source in zip(layout, picks, strict=False):
        for index, tfr in zip(row, chosen.tfr, strict=True):
            ax = axes[index]
            image = 1e9 * tfr.magnitude[source]
            mesh = ax.pcolormesh(1e3 * tfr.times, tfr.freqs, image, cmap="Reds", vmin=0)
            figure.colorbar(mesh, ax=ax, label="nAm")
            ax.set(
                xlabel="Time (ms)",
                ylabel="Frequency (Hz)",
                ylim=(0, fmax or _highest_frequency(chosen.tfr)),
            )
            ax.set_title(
                f"{listing.frame.format_position(record.positions[source])}, "
                f"{tfr.wsize} samples",
                size="medium",
            )
    return finish(figure, show)


def _highest_frequency(tfrs: list[Any]) -> float:
    """Return the frequency, in Hz, below which every scale has 99.9% of its energy."""
    tops = []
    for tfr in tfrs:
        energy = np.cumsum(np.sum(tfr.magnitude**2, axis=(0, 2)))
        tops.append(
            tfr.freqs[np.searchsorted(energy, 0.999 * energy[-1])] + tfr.freqs[1] / 2
        )
    return float(max(tops))


def plot_events(listing: RegionListing, axes: Any, show: bool) -> Any:
    """Return a figure of the 25 strongest events, coloured like the nearest region."""
    record, regions = listing.record, listing.regions
    all_events = record.require_events()
    events = sorted(all_events[:25], key=lambda event: event.tmin)
    figure, (ax,) = canvas(axes, [[0]], (8, 1.8 + 0.25 * len(events)))
    centres = np.array([region.center for region in regions])
    for row, event in enumerate(events):
        rank = int(np.argmin(np.linalg.norm(centres - event.center, axis=1)))
        bar = ax.barh(
            row,
            1e3 * (event.tmax - event.tmin),
            left=1e3 * event.tmin,
            color=color(rank),
            alpha=0.2 + 0.6 * event.strength / all_events[0].strength,
        )
        ax.bar_label(
            bar, [f"{1e9 * event.strength:.3g} nAm"], label_type="center", size="small"
        )
    if not events:
        note(ax, "No event")
    ax.set_yticks(
        range(len(events)),
        [listing.frame.format_position(event.center) for event in events],
    )
    ax.update_datalim([(1e3 * time, 0) for time in record.conditions[0].times])
    ax.autoscale_view()
    ax.invert_yaxis()
    ax.set(xlabel="Time (ms)", title=f"{len(events)} of {len(all_events)} events")
    return finish(figure, show)


def plot_convergence(record: Record, axes: Any, show: bool) -> Any:
    """Return a figure of the stopping criterion at each check, with the tolerance."""
    if "tol" not in record.params:
        raise ValueError(
            f"{record.method} has no solver, and so no convergence. Use plot()."
        )
    figure, (ax,) = canvas(axes, [[0]], (6, 3.5))
    tol = record.params["tol"]
    history = np.maximum(record.convergence.history, 1e-3 * tol)
    ax.semilogy(history, "k.-")
    ax.update_datalim([(0, tol / 2), (0, 2 * tol)])  # An empty fit has no history.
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
    """Return a figure of the curve from which a paper's rule chose alpha, with its choice."""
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
