"""What a run prints: a table row for each cycle, and on a terminal a progress bar."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

from fem_robust.api.result import Result
from fem_robust.estimation.estimate import Estimate
from fem_robust.optimization.state import CycleRecord
from fem_robust.parallel.launchers import prints_to_terminal
from fem_robust.protocol.constraints import chance_in_words, limits_in_words

if TYPE_CHECKING:
    from rich.progress import Progress as Bar

# A predicted time above this is printed as a warning, even with `progress=False`.
_LONG_SECONDS = 600.0
# Without a terminal, a status line is printed after this long a silence, or after 5% of the elapsed time.
SILENCE_SECONDS = 10.0
# For each column of the table: the field of `CycleRecord`, the title, the width and the format.
_COLUMNS = (
    ("cycle", "cycle", 5, "d"),
    ("cost_start", "cost", 11, ".4e"),
    ("cost_error", "+-", 7, ".1e"),
    ("gap", "gap", 7, ".1e"),
    ("gradient_norm_start", "|g|", 8, ".2e"),
    ("rmse", "+-", 7, ".1e"),
    ("fine_solves", "solves", 7, ".0f"),
    ("seconds", "time/s", 6, ".1f"),
)


def duration(seconds: float) -> str:
    """A time in words, such as `3.5 hours`."""
    for unit, size in (("years", 3.156e7), ("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.2g} seconds"


def _with_error(value: float, error: float, style: str) -> str:
    if math.isnan(value):
        return "not estimated"
    return f"{value:{style}} +- {error:.2g}" if error > 0 else f"{value:{style}}"


def _constraint_line(name: str, entry: dict[str, Any]) -> str:
    if entry["probability"] is None:
        text = f"{name:14} {_with_error(entry['value'], entry['error'], '.6g')} ({limits_in_words(entry)})"
    else:
        text = chance_in_words(name, entry)
    multiplier = "" if math.isnan(entry["multiplier"]) else f", multiplier {entry['multiplier']:.4g}"
    return f"  {text}{multiplier}: {entry['verdict']}"


class Progress:
    """Prints on the `root` rank only, and unless `verbose` only warnings. It is a context manager."""

    def __init__(self, root: bool, verbose: bool) -> None:
        self._root = root
        self._verbose = root and verbose
        self._bar: Bar | None = None
        self._has_header = False
        self._warn_above_seconds = _LONG_SECONDS
        self._started = self._last_printed = time.monotonic()
        self._activity, self._cost_text = "setting up", ""
        self._fraction_done = 0.0

    def __enter__(self) -> Self:
        if self._verbose and prints_to_terminal():
            from rich import progress

            text = progress.TextColumn("{task.description}")
            columns = text, progress.BarColumn(), progress.TimeElapsedColumn()
            self._bar = progress.Progress(*columns, transient=True, refresh_per_second=4)
            self._task = self._bar.add_task("setting up", total=None)
            self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def activity(self, text: str) -> None:
        """Name what the run is doing, and reset the bar."""
        self._activity = text
        self.tick(0.0)

    def estimate(self, estimate: Estimate) -> None:
        """Show the latest estimate of the cost beside the activity."""
        samples = " ".join(map(str, estimate.samples))
        self._cost_text = f"; cost {estimate.cost:.5g} +- {estimate.cost_error:.2g} from samples {samples}"

    def sampling(self, text: str, counts: Sequence[int]) -> None:
        """Name a pass of a study, which will end with `counts` samples on the levels."""
        self.activity(f"{text}, from samples {' '.join(map(str, counts))}")
        self._cost_text = ""

    def tick(self, fraction: float) -> None:
        """Move the bar to the fraction of the current pass's batches that is solved."""
        self._fraction_done = fraction
        if self._bar is not None:
            text = self._activity + self._cost_text
            # A full bar would count as finished, and stop its clock.
            self._bar.update(self._task, description=text, total=1.0, completed=min(fraction, 0.999))

    def heartbeat(self) -> None:
        """Print a status line if there is no bar, and nothing has been printed for long."""
        now = time.monotonic()
        elapsed = now - self._started
        if self._bar is None and now - self._last_printed > max(SILENCE_SECONDS, 0.05 * elapsed):
            batches = f", {self._fraction_done:.0%} of a pass" if 0 < self._fraction_done < 1 else ""
            self._print(f"  ... {elapsed:.0f} s: {self._activity}{batches}{self._cost_text}")

    def forecast(self, seconds: float, suspect_inputs: list[str]) -> None:
        """Warn of a long run, and again whenever its prediction doubles; or name suspect inputs, once."""
        if self._root and seconds > self._warn_above_seconds:
            self._warn_above_seconds = math.inf if suspect_inputs else 2 * seconds
            advice = "A larger gap or tolerance, or more ranks, would shorten it."
            long = f"The rest of the run is expected to take about {duration(seconds)}. {advice}"
            no_mean = ["The samples converge very slowly, so the cost may have no mean.", *suspect_inputs]
            print(" ".join(no_mean) if suspect_inputs else long, file=sys.stderr, flush=True)

    def outlook(self, solves: float, seconds: float) -> None:
        """After a cycle, print what the rest of the run is expected to take, unless that is short."""
        if seconds > SILENCE_SECONDS:
            self._print(
                f"       Still to go: about {float(f'{solves:.2g}'):,.0f} fine solves, {duration(seconds)}."
            )

    def resuming(self, cycles: int, no_cycle_finished: bool) -> None:
        self._print(f"Resuming after cycle {cycles}.")
        if no_cycle_finished:
            advice = "If it ran out of time, this one needs more, or more ranks."
            self._print(f"The last job finished no cycle. {advice}")

    def cycle(self, record: CycleRecord) -> None:
        if not self._has_header:
            titles = [f"{title:>{width}}" for _, title, width, _ in _COLUMNS]
            self._print("  ".join([*titles, "samples by level"]))
            self._has_header = True
        cells = [f"{getattr(record, key):{width}{style}}" for key, _, width, style in _COLUMNS]
        self._print("  ".join([*cells, " ".join(map(str, record.samples))]))
        for name, entry in (record.constraints or {}).items():
            self._print(f"     {_constraint_line(name, entry)}")

    def summary(self, result: Result) -> None:
        gap, tol = result.settings["gap"], result.settings["tol"]
        bias = f" (bias {result.cost_bias:.2g})" if result.cost_bias else ""
        gap_goal = f" (asked for {gap:g})" if gap else ""
        norm_goal = "" if gap else f" (tolerance {tol:.3g})"
        lines = [
            result.message,
            f"  cost           {_with_error(result.cost, result.cost_error, '.6g')}{bias}",
            f"  gap            {_with_error(result.gap, 0.0, '.2g')}{gap_goal}",
            f"  gradient norm  {_with_error(result.gradient_norm, result.gradient_error, '.3g')}{norm_goal}",
        ]
        lines += [_constraint_line(name, entry) for name, entry in result.constraints.items()]
        if result.threshold is not None:
            lines.append(f"  CVaR threshold {result.threshold:.6g}")
        if gain := result.gain:
            percent = f" ({gain['gain'] / abs(gain['median_cost']):.1%})" if gain["median_cost"] else ""
            lines.append(
                f"  gain           {gain['gain']:.3g} +- {gain['gain_error']:.2g}{percent} over the control "
                f"designed for the median inputs, which costs {gain['median_cost']:.6g}"
            )
        lines.append(f"  work           {result.fine_solves:.0f} fine solves in {result.seconds:.1f} s")
        for line in (*lines, *(f"Note: {note}" for note in result.notes)):
            self._print(line)

    def _print(self, text: str) -> None:
        self._last_printed = time.monotonic()
        if self._bar is not None:  # Its console keeps the bar below the text.
            self._bar.console.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)
        elif self._verbose:
            print(text, flush=True)
