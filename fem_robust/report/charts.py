"""Charts of a run's convergence and work."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fem_robust.arrays import Array
from fem_robust.report.canvas import BLUE, GREEN, GREY, ORANGE, Image, new_axes, png
from fem_robust.storage.stored_result import StoredResult


@dataclass(frozen=True)
class History:
    """An estimate over the cycles of a run.

    Attributes:
        label: What is estimated.
        values: The estimate from new samples after 0, 1, ... cycles. The last is that of the result.
        errors: The standard errors of `values`.
        in_sample: The value after each cycle, on the samples that the cycle minimized on.
        converged: Whether the last estimate confirmed convergence.
        tolerance: The value to get below, if there is one.
    """

    label: str
    values: Array
    errors: Array
    in_sample: Array
    converged: bool
    tolerance: float | None = None

    @classmethod
    def of_gradient(cls, result: StoredResult) -> History:
        # A cycle's start values are estimates, from new samples, at the previous cycle's final control.
        values = np.append(_column(result, "gradient_norm_start"), result.gradient_norm)
        errors = np.append(_column(result, "rmse"), result.gradient_error)
        in_sample = _column(result, "gradient_norm")
        tolerance = result.settings.get("tol") if result.settings.get("gap") is None else None
        return cls("gradient norm", values, errors, in_sample, result.converged, tolerance)

    @classmethod
    def of_cost(cls, result: StoredResult) -> History:
        values = np.append(_column(result, "cost_start"), result.cost)
        errors = np.append(_column(result, "cost_error"), result.cost_error)
        return cls("cost", values, errors, _column(result, "cost"), result.converged)

    @property
    def empty(self) -> bool:
        return not len(self.in_sample)


def gradient_by_cycle(result: StoredResult) -> list[Image]:
    history = History.of_gradient(result)
    if history.empty:
        return []
    caption = (
        "The band is one root-mean-square error to either side. A cycle minimizes on its own samples, "
        "so only new ones can confirm convergence."
    )
    return [Image("Gradient norm by cycle", caption, png(plot_history(history)))]


def cost_by_cycle(result: StoredResult) -> list[Image]:
    history = History.of_cost(result)
    if history.empty:
        return []
    axes = plot_history(history)
    caption = "The band is one standard error to either side."
    if add_inset(axes, history):
        caption += " The inset leaves out the start."
    return [Image("Cost by cycle", caption, png(axes))]


def work_by_level(result: StoredResult) -> list[Image]:
    if np.count_nonzero(result.level_solves) < 2:  # The headline has the total.
        return []
    axes = _bars(result.level_solves, "fine solves", logarithmic=False)
    return [Image("Work by level", "Over the whole run. Level 0 is the coarsest.", png(axes))]


def samples_by_level(result: StoredResult) -> list[Image]:
    if np.count_nonzero(result.samples) < 2:
        return []
    axes = _bars(result.samples, "samples", logarithmic=True)
    return [Image("Samples by level", "In the final estimate. Level 0 is the coarsest.", png(axes))]


def plot_history(history: History) -> Axes:
    axes = new_axes()
    _plot_from(axes, history, first=0)
    axes.set(xlabel="cycles done", ylabel=history.label)
    axes.figure.legend(loc="outside upper center", ncols=2)
    return axes


def add_inset(axes: Axes, history: History) -> bool:
    """Add an inset from cycle 1 on, if the first reduction is over 5 times the later range. Tell if so."""
    later = _finite(np.append(history.in_sample, history.values[-1]))
    if len(later) < 2:
        return False
    reduction = history.values[0] - later.max()
    if not reduction > 5 * np.ptp(later):
        return False
    inset = axes.inset_axes((0.58, 0.5, 0.39, 0.42))
    _plot_from(inset, history, first=1)
    inset.tick_params(labelsize=7.5)
    inset.yaxis.get_offset_text().set_fontsize(7.5)
    return True


def _column(result: StoredResult, key: str) -> Array:
    return np.array([record.get(key) for record in result.cycles], float)


def _finite(values: Array) -> Array:
    return values[np.isfinite(values)]


def _plot_from(axes: Axes, history: History, first: int) -> None:
    """Plot the history from `first` cycles on, where `first` is 0 or 1."""
    done = np.arange(first, len(history.values))
    values, errors = history.values[first:], history.errors[first:]
    size = 5 if len(done) < 40 else 2
    axes.plot(done, values, "o-", color=BLUE, markersize=size, label="new samples")
    if len(history.in_sample):
        label = "the cycle's own samples"
        axes.plot(done[done > 0], history.in_sample, "s:", color=ORANGE, markersize=size - 1, label=label)
    shown = np.concatenate([values, values + errors, history.in_sample])
    if history.tolerance:
        axes.axhline(history.tolerance, color=GREY, linestyle="--", linewidth=1, label="tolerance")
        shown = np.append(shown, history.tolerance)
    _set_y_axis(axes, _finite(shown), _finite(values - errors))

    lower = np.maximum(values - errors, axes.get_ylim()[0])
    axes.fill_between(done, lower, values + errors, color=BLUE, alpha=0.16, linewidth=0)
    if np.isfinite(values[-1]):
        colour = GREEN if history.converged else "black"
        label = "confirming estimate" if history.converged else "last estimate"
        axes.errorbar(done[-1], values[-1], errors[-1], fmt="D", color=colour, capsize=4, label=label)
    axes.set_xlim(first - 0.25, done[-1] + 0.25)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid()


def _set_y_axis(axes: Axes, values: Array, lower: Array) -> None:
    """Fit the y axis to `values` and the band's `lower` edge; logarithmic if the values span a decade."""
    if not len(values):
        return
    low, high = lower.min(initial=values.min()), values.max()
    if _span_a_decade(values):
        # A band that reaches zero has no lower end on this scale.
        bottom = max(low, values.min() / 3)
        axes.set(yscale="log", ylim=(bottom / 1.5, 1.5 * high))
        return
    span = float(high - low) or abs(high) or 1.0
    axes.set_ylim(low - 0.08 * span, high + 0.08 * span)


def _span_a_decade(values: Array | Sequence[float]) -> bool:
    return max(values) > 10 * min(values) > 0


def _bars(values: Sequence[float], label: str, *, logarithmic: bool) -> Axes:
    axes = new_axes()
    levels = range(len(values))
    bars = axes.bar(levels, values, width=0.6, color=BLUE)
    texts = [f"{value:,.0f}" if value >= 100 else f"{value:.3g}" for value in values]
    axes.bar_label(bars, texts, padding=3)
    if logarithmic and _span_a_decade(values):
        axes.set(yscale="log", ylim=(0.7, 2.5 * max(values)))
    else:
        axes.margins(y=0.12)
    axes.set(xlabel="level", ylabel=label, xticks=levels, xlim=(-0.7, len(values) - 0.3))
    axes.grid(axis="y")
    return axes
