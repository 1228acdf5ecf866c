"""The report: one HTML page that needs no script and no other file."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from fem_robust.errors import InputError
from fem_robust.report import charts, markup
from fem_robust.report.canvas import Image, styled
from fem_robust.report.figures import field_image
from fem_robust.storage.files import atomic
from fem_robust.storage.result import Result, load

# The key of a cycle's record, with its heading and format.
_COLUMNS = {
    "cycle": ("Cycle", "d"),
    "level": ("Level", "d"),
    "smoother": ("Smoother", "s"),
    "samples": ("Samples by level", "d"),
    "cost_start": ("Cost at start", ".5g"),
    "cost": ("Cost at end", ".5g"),
    "gradient_norm_start": ("Gradient at start", ".2e"),
    "gradient_norm": ("Gradient at end", ".2e"),
    "rmse": ("RMSE", ".2e"),
    "fine_solves": ("Fine solves", ",.1f"),
    "seconds": ("Seconds", ",.1f"),
}


def write_report(folder: Path) -> Path:
    """Write `report.html` beside a result. Call it on one rank. It does not need DOLFINx.

    Args:
        folder: The output folder of a run.

    Returns:
        The path of the report.

    Raises:
        InputError: If the folder holds no readable result, or cannot be written to.
    """
    result, path = load(folder), Path(folder) / "report.html"
    with styled():
        page = markup.page(path.resolve().parent.name, "fem-robust report", _body(result))
    try:
        with atomic(path) as partial:
            # A folder's name need not be valid Unicode.
            partial.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"{error} Make the folder writable, or report on a copy of it.") from error
    return path


def _body(result: Result) -> str:
    # With bounds the picture need not be small where the reported norm is.
    gradient = (
        "Gradient, not projected onto the bounds" if result.problem.get("bounds") == "set" else "Gradient"
    )
    controls = _fields(result, "control", "Control") + _fields(result, "gradient", gradient)
    states = _fields(result, "state_mean", "Mean of the state")
    states += _fields(result, "state_variance", "Variance of the state")
    inputs = [
        image
        for name in result._functions.vectors
        if name.startswith("input ")
        for image in _fields(result, name, f"A sample of {name.removeprefix('input ')}")
    ]
    return "".join(
        [
            markup.verdict(result.converged, _message(result), _facts(result), result.notes),
            markup.section("Control", _gallery(controls)),
            markup.section("State", _gallery(states), "The result holds no statistics of the state."),
            markup.section("Random fields", _gallery(inputs)),
            markup.section("Convergence", _gallery(charts.convergence(result))),
            markup.section("Work", _gallery(charts.work(result))),
            markup.section("Cycles", _cycles(result), "The run completed no cycle."),
            markup.section("Setup", _setup(result)),
        ]
    )


def _gallery(images: list[Image]) -> str:
    return markup.grid(map(markup.figure, images))


def _fields(result: Result, name: str, title: str) -> list[Image]:
    pictures, images = result._functions.pictures(name), []
    for part, picture in enumerate(pictures):
        heading = f"{title}, part {part}" if len(pictures) > 1 else title
        if name == "state_variance" and picture.values.shape[1] > 1:
            # The variances of a vector's components have no direction.
            picture = replace(picture, values=picture.values.sum(axis=1, keepdims=True))
            heading += ", summed over components"
        images.append(field_image(picture, heading))
    return images


def _message(result: Result) -> str:
    """The message without the words that its heading already says."""
    text = result.message.removeprefix("Converged: " if result.converged else "Not converged: ")
    return text[:1].upper() + text[1:]


def _facts(result: Result) -> Iterator[tuple[str, str, str]]:
    yield "Cost", *_estimate(result.cost, result.cost_error, ".6g")
    yield "Gradient norm", *_estimate(result.gradient_norm, result.gradient_error, ".3g")
    if tolerance := result.settings.get("tol"):
        yield "Tolerance", _text(tolerance, ".3g"), "on the gradient norm"
    if result.bias is not None:
        yield "Bias", _text(result.bias, ".2g"), "discretization error of the gradient"
    if result.threshold is not None:
        yield "CVaR threshold", _text(result.threshold, ".6g"), "as a cost without the penalty"
    if gain := result.gain:
        (value, error), median = _estimate(gain["gain"], gain["gain_error"], ".3g"), gain["median_cost"]
        share = f" ({100 * gain['gain'] / abs(median):.3g}%)" if median and gain["gain"] is not None else ""
        yield "Gain", value + share, f"{error}, over the median design's cost of {_text(median, '.6g')}"
    cycles = f"{len(result.cycles)} cycle{'s' * (len(result.cycles) != 1)}"
    yield "Work", f"{_text(result.fine_solves, ',.0f')} fine solves", f"{cycles} in {result.seconds:,.1f} s"


def _estimate(value: float | None, error: float | None, form: str) -> tuple[str, str]:
    if value is None or math.isnan(value):
        return "not estimated", "the run stopped too early"
    return format(value, form), f"± {_text(error, '.2g')} standard error"


def _text(value: Any, form: str) -> str:
    if isinstance(value, list):
        return ", ".join(_text(item, form) for item in value)
    return "n/a" if value is None or (isinstance(value, float) and math.isnan(value)) else format(value, form)


def _cycles(result: Result) -> str:
    rows = [[_text(record.get(key), form) for key, (_, form) in _COLUMNS.items()] for record in result.cycles]
    return markup.table([heading for heading, _ in _COLUMNS.values()], rows)


def _setup(result: Result) -> str:
    settings = result.settings | {"seed": result.seed}
    cards: dict[str, dict[str, Any]] = {
        "Problem": result.problem,
        "Settings": settings,
        "Versions": result.versions,
    }
    return markup.grid(markup.card(heading, entries) for heading, entries in cards.items() if entries)
