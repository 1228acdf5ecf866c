"""Charts of a run's convergence and work."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from fem_robust.adapter import Array
from fem_robust.report.canvas import BLUE, GREEN, GREY, ORANGE, Image, new_axes, png
from fem_robust.storage.result import Result


def convergence(result: Result) -> list[Image]:
    """The gradient norm and the cost by cycle. There are none if the run made no estimate."""
    if not result.cycles and not np.isfinite(result.cost):
        return []
    norm = _history(result, "gradient_norm", "rmse", result.gradient_error, result.settings.get("tol"))
    cost = _history(result, "cost", "cost_error", result.cost_error, None)
    caption = "The band is one standard error to either side."
    if _magnify(cost, result):
        caption += " The inset leaves out the start."
    return [
        Image(
            "Gradient norm by cycle",
            "The band is one root-mean-square error to either side. A cycle fits its own samples, "
            "so only new ones can confirm the tolerance.",
            png(norm),
        ),
        Image("Cost by cycle", caption, png(cost)),
    ]


def work(result: Result) -> list[Image]:
    """The work and the samples by level, as far as there are any."""
    charts: list[tuple[str, str, str, Any, bool]] = [
        ("Work by level", "Over the whole run.", "fine solves", result.level_solves, False),
        ("Samples by level", "In the final estimate.", "samples", result.samples, True),
    ]
    return [
        Image(title, f"{caption} Level 0 is the coarsest.", png(_bars(values, label, logarithmic)))
        for title, caption, label, values, logarithmic in charts
        if any(values)
    ]


def _column(result: Result, key: str) -> Array:
    return np.array([record.get(key) for record in result.cycles], float)


def _history(result: Result, key: str, error_key: str, final_error: float, tolerance: float | None) -> Any:
    axes = new_axes()
    _trace(axes, result, key, error_key, final_error, tolerance)
    axes.set(xlabel="cycles done", ylabel=key.replace("_", " "))
    axes.figure.legend(loc="outside upper center", ncols=2)
    return axes


def _magnify(axes: Any, result: Result) -> bool:
    """Add an inset of the later costs, if the first cycle's fall dwarfs them and their errors."""
    start, costs = _column(result, "cost_start")[:1], np.append(_column(result, "cost"), result.cost)
    costs = costs[np.isfinite(costs)]
    if not len(start) or len(costs) < 2 or not start[0] - costs.max() > 5 * np.ptp(costs):
        return False
    inset = axes.inset_axes((0.58, 0.5, 0.39, 0.42))
    _trace(inset, result, "cost", "cost_error", result.cost_error, None, first=1)
    inset.tick_params(labelsize=7.5)
    inset.yaxis.get_offset_text().set_size(7.5)
    return True


def _trace(
    axes: Any,
    result: Result,
    key: str,
    error_key: str,
    final_error: float,
    tolerance: float | None,
    first: int = 0,
) -> None:
    """Plot an estimate after `first` and more cycles, where `first` is 0 or 1."""
    # The new samples that start a cycle measure the control that the cycle before it left.
    fresh = np.append(_column(result, f"{key}_start"), getattr(result, key))
    errors, fitted = np.append(_column(result, error_key), final_error), _column(result, key)
    done, fresh, errors = np.arange(first, len(fresh)), fresh[first:], errors[first:]
    size = 5 if len(done) < 40 else 2
    axes.plot(done, fresh, "o-", color=BLUE, markersize=size, label="new samples")
    if result.cycles:
        axes.plot(
            done[done > 0], fitted, "s:", color=ORANGE, markersize=size - 1, label="the cycle's own samples"
        )
    if tolerance:
        axes.axhline(tolerance, color=GREY, linestyle="--", linewidth=1, label="tolerance")
    _scale(axes, np.concatenate([fresh, fresh + errors, fitted, [tolerance or np.nan]]), fresh - errors)
    lower = np.maximum(fresh - errors, axes.get_ylim()[0])
    axes.fill_between(done, lower, fresh + errors, color=BLUE, alpha=0.16, linewidth=0)
    if np.isfinite(fresh[-1]):
        colour, label = (GREEN, "confirming estimate") if result.converged else ("black", "last estimate")
        axes.errorbar(done[-1], fresh[-1], errors[-1], fmt="D", color=colour, capsize=4, label=label)
    axes.set_xlim(first - 0.25, done[-1] + 0.25)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid()


def _scale(axes: Any, values: Array, lower: Array) -> None:
    """Fix the vertical axis: logarithmic if the values are positive and span a decade."""
    values, lower = values[np.isfinite(values)], lower[np.isfinite(lower)]
    if not len(values):
        return
    if values.min() > 0 and values.max() > 10 * values.min():
        # A band that reaches zero has no lower end on this scale.
        bottom = max(lower.min(initial=values.min()), values.min() / 3)
        axes.set(yscale="log", ylim=(bottom / 1.5, 1.5 * values.max()))
    else:
        low, high = lower.min(initial=values.min()), values.max()
        margin = 0.08 * ((high - low) or abs(high) or 1)
        axes.set_ylim(low - margin, high + margin)


def _bars(values: list[float], label: str, logarithmic: bool) -> Any:
    axes, levels = new_axes(), range(len(values))
    bars = axes.bar(levels, values, width=0.6, color=BLUE)
    axes.bar_label(bars, [f"{value:,.0f}" if value >= 100 else f"{value:.3g}" for value in values], padding=3)
    if logarithmic and max(values) > 10 * min(values) > 0:
        axes.set(yscale="log", ylim=(0.7, 2.5 * max(values)))
    else:
        axes.margins(y=0.12)
    axes.set(xlabel="level", ylabel=label, xticks=levels, xlim=(-0.7, len(values) - 0.3))
    axes.grid(axis="y")
    return axes
