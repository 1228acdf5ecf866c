"""From the driver's outcome on rank 0 to the `Result` on every rank."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import fem_robust
from fem_robust.adapter import Adapter
from fem_robust.api.outputs import Outputs
from fem_robust.errors import SolveError
from fem_robust.optimization.driver import Driver, Outcome
from fem_robust.optimization.gain import gain as measure_gain
from fem_robust.optimization.gain import median_design
from fem_robust.parallel.failures import Stopped
from fem_robust.storage.files import FORMAT
from fem_robust.storage.result import Result
from fem_robust.view import View


@dataclass(frozen=True)
class Summary:
    """A result as plain data, which rank 0 can send to the others.

    Attributes:
        figures: The keys of `result.json`, but for the problem's description.
    """

    figures: dict[str, Any]
    outputs: Outputs

    def result(self, adapter: Adapter, view: View, description: dict[str, str]) -> Result:
        """The result, with its vectors as the user gets them."""
        vectors = self.outputs.vectors(adapter, view, self.figures["seed"])
        return Result(**self.figures, problem=description, _vectors=vectors)


def summarize(driver: Driver, outcome: Outcome, gain: bool, seconds: Callable[[], float]) -> Summary:
    """Sum up a run, and if asked measure its gain."""
    survey, tolerance, state = outcome.survey, driver.tolerance, driver.state
    notes, measured = list(driver.adapter.notes()), None
    if gain and outcome.converged and survey is not None and survey.estimator is not None:
        try:
            design = median_design(driver.median, outcome.control, driver.tolerance / 10)
            measured = measure_gain(survey.estimator, survey.estimate, design)
        except (Stopped, SolveError) as reason:
            notes.append(f"The gain over the median design was not measured: {reason}")
    estimate = survey.estimate if survey else None
    bias = survey.bias if survey else None
    if outcome.converged and bias is not None and bias > tolerance:
        notes.append(
            f"The bias of the gradient is about {bias:.2g}, above the tolerance: the control is optimal "
            "for this mesh, and a finer one would change it. Add a level to see by how much."
        )
    solves = [work / driver.models.solve_work[-1] for work in driver.meter.levels]
    settings = asdict(driver.settings) | {"tol": tolerance, "ranks": driver.models.ranks.size}
    figures = {
        "format": FORMAT,
        "converged": outcome.converged,
        "message": outcome.message,
        "cost": estimate.cost if estimate else math.nan,
        "cost_error": estimate.cost_error if estimate else math.nan,
        "gradient_norm": survey.norm if survey else math.nan,
        "gradient_error": estimate.gradient_error if estimate else math.nan,
        "bias": bias,
        "threshold": estimate.threshold if estimate else None,
        "gain": measured,
        "fine_solves": sum(solves),
        "level_solves": solves,
        "samples": estimate.samples if estimate else [],
        "seconds": seconds(),
        "seed": settings.pop("seed"),
        "settings": settings,
        "versions": _versions(),
        "notes": notes,
        "cycles": [asdict(record) for record in state.cycles],
    }
    if estimate is None:
        return Summary(figures, Outputs(state.level, outcome.control))
    return Summary(figures, Outputs(state.level, outcome.control, estimate.gradient, estimate.moments))


def _versions() -> dict[str, str]:
    names = ("dolfinx", "ufl", "basix", "ffcx", "petsc4py", "mpi4py", "numpy", "scipy")
    loaded = {
        name: str(getattr(sys.modules[name], "__version__", "")) for name in names if sys.modules.get(name)
    }
    return {"fem-robust": fem_robust.__version__, "python": sys.version.split()[0], **loaded}
