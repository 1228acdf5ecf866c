"""What a run prints: a table row for each cycle, and on a terminal a progress bar."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Self

from fem_robust.optimization.records import CycleRecord
from fem_robust.storage.result import Result

if TYPE_CHECKING:
    from rich.progress import Progress as Bar

# A cycle that is expected to take longer than this is announced, even in a quiet run.
_LONG_SECONDS = 600.0
_COLUMNS = (
    ("cycle", "cycle", 5, "d"),
    ("rmse", "rmse", 8, ".2e"),
    ("cost_start", "J before", 10, ".3e"),
    ("cost", "J after", 10, ".3e"),
    ("gradient_norm_start", "|g| before", 10, ".2e"),
    ("gradient_norm", "|g| after", 9, ".2e"),
    ("fine_solves", "solves", 7, ".0f"),
    ("seconds", "time/s", 6, ".1f"),
)


def duration(seconds: float) -> str:
    """A time in the largest unit that suits it."""
    for unit, size in (("years", 3.156e7), ("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.2g} seconds"


class Progress:
    """The printing of one rank, as a context manager.

    Args:
        root: Whether this is the rank that prints.
        verbose: Whether it prints more than the warning of a long cycle.
    """

    def __init__(self, root: bool, verbose: bool) -> None:
        self._root, self._verbose = root, root and verbose
        self._bar: Bar | None = None
        self._rows, self._announced = 0, _LONG_SECONDS

    def __enter__(self) -> Self:
        if self._verbose and sys.stdout.isatty():
            from rich import progress

            columns = (
                progress.TextColumn("{task.description}"),
                progress.BarColumn(),
                progress.TimeElapsedColumn(),
            )
            self._bar = progress.Progress(*columns, transient=True, refresh_per_second=4)
            self._task = self._bar.add_task("setting up", total=None)
            self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def activity(self, text: str) -> None:
        """Label the bar."""
        if self._bar is not None:
            self._bar.update(self._task, description=text, total=1.0, completed=0)

    def tick(self, share: float) -> None:
        """Move the bar, which shows the batches of the current gradient."""
        if self._bar is not None:
            self._bar.update(self._task, completed=min(share, 0.999))

    def forecast(self, seconds: float) -> None:
        """Warn of a long cycle, and again if the forecast doubles."""
        if self._root and seconds > self._announced:
            self._announced = 2 * seconds
            advice = "A looser tolerance or more ranks would shorten it."
            print(
                f"The next cycle is expected to take about {duration(seconds)}. {advice}",
                file=sys.stderr,
                flush=True,
            )

    def cycle(self, record: CycleRecord) -> None:
        """Print a cycle's row."""
        if not self._rows:
            self.line(
                "  ".join(f"{title:>{width}}" for _, title, width, _ in _COLUMNS) + "  samples by level"
            )
        self._rows, self._announced = self._rows + 1, _LONG_SECONDS
        cells = [f"{getattr(record, key):{width}{style}}" for key, _, width, style in _COLUMNS]
        self.line("  ".join([*cells, " ".join(map(str, record.samples))]))

    def summary(self, result: Result) -> None:
        """Print how the run ended."""
        lines = [
            result.message,
            f"  cost           {result.cost:.6g} +- {result.cost_error:.2g}",
            f"  gradient norm  {result.gradient_norm:.3g} +- {result.gradient_error:.2g}"
            + f" (tolerance {result.settings['tol']:.3g})" * bool(result.settings["tol"]),
        ]
        if result.threshold is not None:
            lines.append(f"  CVaR threshold {result.threshold:.6g}")
        if gain := result.gain:
            share = f" ({gain['gain'] / abs(gain['median_cost']):.1%})" if gain["median_cost"] else ""
            lines.append(
                f"  gain           {gain['gain']:.3g} +- {gain['gain_error']:.2g}{share} over the control "
                f"designed for the median inputs, which costs {gain['median_cost']:.6g}"
            )
        lines.append(f"  work           {result.fine_solves:.0f} fine solves in {result.seconds:.1f} s")
        for line in (*lines, *(f"Note: {note}" for note in result.notes)):
            self.line(line)

    def line(self, text: str) -> None:
        """Print text as it is. A bar takes over `sys.stdout` and keeps itself below."""
        if self._bar is not None:
            self._bar.console.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)
        elif self._verbose:
            print(text, flush=True)
