"""The figures of a study: probabilities, sensitivities, worst cases and most likely failures."""

import numpy as np
from matplotlib.ticker import PercentFormatter

from fem_robust.arrays import Array
from fem_robust.protocol.constraints import limits_in_words
from fem_robust.report.canvas import BLUE, ORANGE, Figure, Image, Table, label, new_axes, png
from fem_robust.report.field_images import field_figures
from fem_robust.report.output_figures import with_error
from fem_robust.storage.stored_result import StoredResult, vectors_of
from fem_robust.storage.stored_study import StoredStudy, final_values

# More inputs than this do not fit in a chart, which then shows those with the largest total indices.
_MOST_BARS = 12
# An input with more entries than this is listed by its range.
_MOST_ENTRIES = 3


def probabilities(result: StoredResult, study: StoredStudy | None) -> list[Figure]:
    rows = [
        [
            name,
            limits_in_words(result.constraints[name]) if name in result.constraints else "",
            "not estimated" if entry["value"] is None else with_error(entry["value"], entry["error"]),
        ]
        for name, entry in ({} if study is None else study.probabilities).items()
    ]
    caption = "From new samples on the finest level, with standard errors."
    return [Table("Chance constraints", caption, ["Name", "Limit", "Probability"], rows)] if rows else []


def sensitivities(result: StoredResult, study: StoredStudy | None) -> list[Figure]:
    tables = {} if study is None else study.sensitivities
    return [_indices(name, table) for name, table in tables.items()]


def _indices(name: str, table: dict[str, dict[str, float]]) -> Figure:
    title, inputs = f"Shares of the variance of {name}", sorted(table, key=lambda key: -table[key]["total"])
    if len(inputs) == 1:
        return Table(
            title, "The only random input causes all of it.", ["Input", "Share"], [[inputs[0], "100%"]]
        )
    axes, shown = new_axes(), inputs[:_MOST_BARS]
    places = np.arange(len(shown))
    for shift, key, colour, text in (
        (-0.2, "first", BLUE, "alone"),
        (0.2, "total", ORANGE, "with interactions"),
    ):
        values, errors = ([table[item][entry] for item in shown] for entry in (key, f"{key}_error"))
        axes.barh(places + shift, values, 0.38, xerr=2 * np.array(errors), color=colour, label=text)
    axes.set_yticks(places, [label(item, f"input {place + 1}") for place, item in enumerate(shown)])
    axes.set(xlabel=f"share of the variance of {label(name)}", ylim=(len(shown) - 0.4, -0.6))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(axis="x")
    axes.figure.legend(loc="outside upper center", ncols=2)
    listed = ", ".join(f"{item} {round(100 * table[item]['total'])}%" for item in shown)
    return Image(title, f"Sobol indices, with two standard errors. With interactions: {listed}.", png(axes))


def worst_cases(result: StoredResult, study: StoredStudy | None) -> list[Figure]:
    if study is None:
        return []
    figures: list[Figure] = []
    times, drawn = vectors_of(result).times, set()
    for name, rows in study.worst.items():
        numbers = {key: final_values(values) for key, values in study.values.items()}
        columns = [*numbers.items(), *((f"input {key}", values) for key, values in study.inputs.items())]
        cells = [[key, *(_text(values[row]) for row in rows)] for key, values in columns if np.ptp(values)]
        order = "furthest beyond its limits" if name in result.constraints else "largest"
        caption = (
            f"Those of {len(numbers[name]):,} samples in which it is {order}. They are in the folder worst."
        )
        figures.append(Table(f"Worst cases for {name}", caption, ["Realization", *map(str, rows)], cells))
        for key, (layout, values) in () if rows[0] in drawn else study.fields.parts(str(rows[0])).items():
            remark = "" if times is None or key in vectors_of(result).parts("input") else "At the final time."
            figures += field_figures(layout, values, f"{key} in realization {rows[0]}", key, remark)
        drawn.add(rows[0])
    return figures


def failures(result: StoredResult, study: StoredStudy | None) -> list[Figure]:
    vectors, figures = vectors_of(result), list[Figure]()
    for index, failure in enumerate(vectors.failures):
        name, inputs = failure["name"], sorted(failure["inputs"], key=lambda row: -row["share"])
        rows = [
            [
                row["name"],
                "a field" if row["value"] is None else _text(np.array(row["value"])),
                f"{row['share']:.0%}",
            ]
            for row in inputs[:_MOST_BARS]
        ]
        caption = (
            f"It lies {failure['index']:.2f} standard deviations from the median inputs. "
            "The shares are those of the square of that distance."
        )
        figures.append(Table(f"Most likely failure of {name}", caption, ["Input", "Value", "Share"], rows))
        for kind in ("state", "input"):
            for key, part in vectors.parts(f"failure_{kind}_{index}").items():
                figures += field_figures(*part, f"{key or 'State'} as {name} fails", key or "state")
    return figures


def _text(values: Array) -> str:
    if np.size(values) > _MOST_ENTRIES:
        return f"{values.min():.3g} to {values.max():.3g}"
    return ", ".join(f"{value:.4g}" for value in np.ravel(values))
