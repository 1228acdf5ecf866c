"""A model's outputs: a table of the numbers, a band for each history, and pictures of the fields."""

import numpy as np

from fem_robust.arrays import Array
from fem_robust.report.canvas import BLUE, ORANGE, Figure, Image, Table, label, new_axes, png
from fem_robust.report.field_images import field_figures
from fem_robust.report.patches import magnitude
from fem_robust.storage.stored_result import StoredResult, vectors_of
from fem_robust.storage.stored_study import StoredStudy
from fem_robust.storage.vectors import OUTPUT_KINDS


def output_figures(result: StoredResult, study: StoredStudy | None) -> list[Figure]:
    vectors, rows, figures = vectors_of(result), [], list[Figure]()
    times = vectors.times
    final = "" if times is None else f" at t = {times[-1]:.4g}"
    for name, (layout, _) in vectors.parts("output_mean").items():
        statistics = [vectors.parts(kind)[name][1] for kind in OUTPUT_KINDS.values()]
        mean, error, deviation, deviation_error = (np.atleast_2d(array)[-1] for array in statistics)
        if layout.cell_type == "number":
            rows.append([name, with_error(mean[0], error[0]), with_error(deviation[0], deviation_error[0])])
            if times is not None:
                figures.append(_history(name, times, statistics[0][:, 0], statistics[2][:, 0], study))
            continue
        remarks = [
            f"The standard error is at most {errors.max():.2g}." for errors in (error, deviation_error)
        ]
        figures += field_figures(layout, mean, f"Mean of {name}{final}", name, remarks[0])
        figures += field_figures(layout, deviation, f"Deviation of {name}{final}", name, remarks[1], summed=2)
        if times is not None:
            sizes = np.array([magnitude(row[layout.parts[0]["index"]]) for row in statistics[0]])
            figures.append(_range_over_time(name, times, sizes))
    table = Table(
        f"Numbers{final}", "Each with its standard error.", ["Output", "Mean", "Standard deviation"], rows
    )
    return [table, *figures] if rows else figures


def with_error(value: float, error: float) -> str:
    """A value with as many digits as its error justifies, and that error."""
    if not (error > 0 and np.isfinite(value)):
        return f"{value:.6g}"
    digits = int(np.clip(np.floor(np.log10(abs(value) or error)) - np.floor(np.log10(error)) + 2, 1, 9))
    return f"{value:#.{digits}g}".removesuffix(".") + f" ± {error:.2g}"


def _history(name: str, times: Array, mean: Array, deviation: Array, study: StoredStudy | None) -> Image:
    axes, samples = new_axes(), np.empty(0) if study is None else study.values[name]
    axes.plot(times, mean, color=BLUE, label="mean")
    axes.fill_between(
        times, mean - deviation, mean + deviation, color=BLUE, alpha=0.25, linewidth=0, label="± deviation"
    )
    caption = "The band is one standard deviation to either side of the mean."
    if study is not None and len(samples) > 1:
        low, high = np.quantile(samples, [0.05, 0.95], axis=0)
        axes.fill_between(times, low, high, color=BLUE, alpha=0.12, linewidth=0, label="5% to 95%")
        caption += f" The pale one holds 90% of {len(samples):,} samples."
        for style, row in zip(
            ("--", ":", "-."), sorted({rows[0] for rows in study.worst.values()}), strict=False
        ):
            axes.plot(times, samples[row], style, color=ORANGE, linewidth=1.2, label=f"worst case {row}")
    axes.set(xlabel="time", ylabel=label(name), xlim=times[[0, -1]])
    axes.grid()
    axes.figure.legend(loc="outside upper center", ncols=3)
    return Image(f"{name} over time", caption, png(axes))


def _range_over_time(name: str, times: Array, sizes: Array) -> Image:
    axes = new_axes()
    axes.fill_between(times, sizes.min(axis=1), sizes.max(axis=1), color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(times, sizes.mean(axis=1), color=BLUE)
    axes.set(xlabel="time", ylabel=label(name), xlim=times[[0, -1]])
    axes.grid()
    caption = "The band is the mean field's range in space, and the line its average over the nodes."
    return Image(f"Mean of {name} over time", caption, png(axes))
