"""Plots of the distribution functions of the cost, the constraints' quantities and the outputs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from fem_robust.arrays import Array
from fem_robust.protocol.constraints import limits_in_words
from fem_robust.report.canvas import BLUE, GREY, ORANGE, Figure, Image, is_constant, label, new_axes, png
from fem_robust.storage.stored_result import StoredResult, vectors_of
from fem_robust.storage.stored_study import StoredStudy, final_values


def distribution_images(result: StoredResult, study: StoredStudy | None) -> list[Figure]:
    """An image of each number in a study's samples; or of the cost and the constraints of an estimate."""
    percentiles = vectors_of(result).percentiles  # The cost plus the penalty has the name "".
    counts = ", ".join(f"{count:,}" for count in result.samples if count)
    origin = f"{counts} samples{' by level' if np.count_nonzero(result.samples) > 1 else ''}"
    if study is not None and (samples := {n: final_values(v) for n, v in study.values.items() if len(v)}):
        percentiles = {name: np.percentile(values, np.arange(1, 100)) for name, values in samples.items()}
        origin = f"{len(next(iter(samples.values()))):,} samples"
    images: list[Figure] = []
    for name, values in percentiles.items():
        if not np.isfinite(values).all() or is_constant(values):
            continue
        constraint = result.constraints.get(name)
        axes = plot_distribution(values, constraint)
        axes.set_xlabel(label(name or "cost plus penalty"))
        low, median, high = values[[4, 49, 94]]
        caption = f"From {origin}. The median is {median:.4g}, and 90% lie from {low:.4g} to {high:.4g}."
        if constraint is not None:
            caption += f" The constraint: {limits_in_words(constraint)}."
        title = (
            f"Constraint {name}" if constraint else f"Distribution of {name}" if name else "Cost plus penalty"
        )
        images.append(Image(title, caption, png(axes)))
    return images


def plot_distribution(percentiles: Array, constraint: Mapping[str, Any] | None) -> Axes:
    """The distribution function through 99 percentiles, with the limits from a `result.constraints` entry."""
    axes = new_axes()
    axes.plot(percentiles, np.arange(1, 100), color=BLUE)
    axes.set(ylabel="realizations below it", ylim=(0, 100))
    axes.yaxis.set_major_formatter(PercentFormatter())
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.grid()
    if constraint is not None:
        _mark_limits(axes, constraint)
        axes.figure.legend(loc="outside upper center", ncols=3)
    return axes


def _mark_limits(axes: Axes, constraint: Mapping[str, Any]) -> None:
    sides = [side for side in ("lower", "upper") if constraint[side] is not None]
    for side in sides:
        axes.axvline(
            constraint[side], color=ORANGE, linestyle="--", label="limit" if side == sides[0] else None
        )
    probability = constraint["probability"]
    if probability is None and constraint["value"] is not None:
        axes.axvline(constraint["value"], color=GREY, linestyle=":", label="constrained value")
    elif probability is not None and len(sides) == 1:
        below = probability if sides == ["upper"] else 1 - probability
        axes.axhline(100 * below, color=GREY, linestyle=":", label="limit on the probability")
