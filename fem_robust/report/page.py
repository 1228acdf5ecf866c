"""The report: one HTML page that needs no script and no other file."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from fem_robust.errors import InputError
from fem_robust.protocol.constraints import limits_in_words
from fem_robust.report import gallery, markup
from fem_robust.report.canvas import styled
from fem_robust.report.markup import Fact
from fem_robust.storage.atomic_files import atomic
from fem_robust.storage.stored_result import StoredResult, read_result
from fem_robust.storage.stored_study import StoredStudy

# The keys of a cycle's record, with heading and format. "rmse" is the gradient's standard error.
_COLUMNS = {
    "cycle": ("Cycle", "d"),
    "level": ("Level", "d"),
    "smoother": ("Smoother", "s"),
    "samples": ("Samples by level", "d"),
    "cost_start": ("Cost at start", ".5g"),
    "cost": ("Cost at end", ".5g"),
    "gap": ("Gap", ".1e"),
    "gradient_norm_start": ("Gradient at start", ".2e"),
    "gradient_norm": ("Gradient at end", ".2e"),
    "rmse": ("RMSE", ".2e"),
    "fine_solves": ("Fine solves", ",.1f"),
    "seconds": ("Seconds", ",.1f"),
}


def write_report(folder: Path) -> Path:
    """Write `report.html` into a run's folder, and return its path. It needs one rank and no DOLFINx."""
    result = read_result(Path(folder))
    path = Path(folder) / "report.html"
    page = _page(result, StoredStudy.read(Path(folder)), path.resolve().parent.name)
    try:
        with atomic(path) as partial:
            # A folder's name need not be valid Unicode.
            partial.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"{error} Make the folder writable, or report on a copy of it.") from error
    return path


def notebook_report(result: StoredResult) -> str:
    """The report, as HTML for a cell of a notebook."""
    return markup.embedded(_page(result, None, "Result"))


def _page(result: StoredResult, study: StoredStudy | None, title: str) -> str:
    is_run = not result.settings.get("evaluation")
    heading = (("Stopped early", "Study of a design"), ("Not converged", "Converged"))[is_run][
        result.converged
    ]
    parts = [
        markup.verdict(result.converged, heading, _message(result), _facts(result, is_run), result.notes)
    ]
    parts.append(markup.section("Constraints", _constraints(result)))
    for section in gallery.SECTIONS:
        with styled():
            figures = [markup.figure(item) for item in section.draw(result, study)]
        parts.append(markup.section(section.heading, markup.grid(figures), section.otherwise))
    parts.append(markup.section("Cycles", _cycles(result), "The run completed no cycle." * is_run))
    parts.append(markup.section("Setup", _setup(result)))
    return markup.page(title, "fem-robust report", "".join(parts))


def _message(result: StoredResult) -> str:
    """The result's message without the leading "Converged: ", which the heading already says."""
    text = result.message.removeprefix("Converged: " if result.converged else "Not converged: ")
    return text[:1].upper() + text[1:]


def _facts(result: StoredResult, is_run: bool) -> Iterator[Fact]:
    if is_run or not _is_missing(result.cost):
        yield _estimate("Cost", result.cost, result.cost_error, ".6g")
    target_gap = result.settings.get("gap")
    if not _is_missing(result.gap):
        limit = "" if target_gap is None else f"; {100 * target_gap:.3g}% was asked for"
        yield Fact("Gap", f"{100 * result.gap:.3g}%", f"estimated excess over the optimal cost{limit}")
    if is_run or result.gradient_norm > 0:
        yield _estimate("Gradient norm", result.gradient_norm, result.gradient_error, ".3g")
    if target_gap is None and (tolerance := result.settings.get("tol")):
        yield Fact("Tolerance", _text(tolerance, ".3g"), "on the gradient norm")
    if result.cost_bias is not None:
        yield Fact("Cost bias", _text(result.cost_bias, ".2g"), "discretization error of the cost")
    elif result.bias is not None:
        yield Fact("Bias", _text(result.bias, ".2g"), "discretization error of the gradient")
    if result.threshold is not None:
        yield Fact("CVaR threshold", _text(result.threshold, ".6g"), "as a cost without the penalty")
    if result.gain is not None:
        yield _gain(result.gain["gain"], result.gain["gain_error"], result.gain["median_cost"])
    yield _work(result, is_run)


def _estimate(name: str, value: float | None, error: float | None, spec: str) -> Fact:
    if _is_missing(value):
        return Fact(name, "not estimated", "the run stopped too early")
    return Fact(name, format(value, spec), f"± {_text(error, '.2g')} standard error")


def _gain(gain: float | None, error: float | None, median_cost: float | None) -> Fact:
    """The gain J(u_median) - J(u), where the median design u_median solves the median problem."""
    name, value, remark = _estimate("Gain", gain, error, ".3g")
    if gain is not None and median_cost:
        value += f" ({100 * gain / abs(median_cost):.3g}%)"
    return Fact(name, value, f"{remark}, over the median design's cost of {_text(median_cost, '.6g')}")


def _work(result: StoredResult, is_run: bool) -> Fact:
    solves = _text(result.fine_solves, ",.0f")
    cycles = "1 cycle" if len(result.cycles) == 1 else f"{len(result.cycles)} cycles"
    return Fact("Work", f"{solves} fine solves", f"{cycles * is_run} in {result.seconds:,.1f} s".strip())


def _is_missing(value: object) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def _text(value: float | str | list[int] | None, spec: str) -> str:
    if isinstance(value, list):
        return ", ".join(_text(item, spec) for item in value)
    return "n/a" if _is_missing(value) else format(value, spec)


def _constraints(result: StoredResult) -> str:
    rows = [
        [
            name,
            limits_in_words(entry),
            _text(entry["value"], ".6g") if entry["probability"] is None else _probability(entry),
            _text(entry["error"], ".2g"),
            _text(entry["multiplier"], ".4g"),
            entry["verdict"],
        ]
        for name, entry in result.constraints.items()
    ]
    return markup.table(["Name", "Limit", "Value", "Standard error", "Multiplier", "Verdict"], rows)


def _probability(entry: Mapping[str, Any]) -> str:
    """Six digits, and more where they would all be nines."""
    nines = 0 if not 0 < entry["value"] < 1 else int(-math.log10(1 - entry["value"]))
    return f"{_text(entry['value'], f'.{max(6, nines + 3)}g')} (probability)"


def _cycles(result: StoredResult) -> str:
    headings = [heading for heading, _ in _COLUMNS.values()]
    rows = [[_text(cycle.get(key), spec) for key, (_, spec) in _COLUMNS.items()] for cycle in result.cycles]
    return markup.table(headings, rows)


def _setup(result: StoredResult) -> str:
    settings = result.settings | {"seed": result.seed}
    cards: dict[str, Mapping[str, object]] = {
        "Problem": result.problem,
        "Settings": settings,
        "Versions": result.versions,
    }
    return markup.grid(markup.card(heading, entries) for heading, entries in cards.items() if entries)
