"""The problems of the collection, by name.

A third of them are set aside. The optimizer is never tuned on those, so they show how it does on new ones.
"""

import runpy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import fem_robust as fr

from . import designs, diffusion, dynamics, limits, small, transport

FORMS = Path(__file__).parents[2] / "forms"


@dataclass(frozen=True)
class Case:
    """A problem, and what its judge needs to know.

    Attributes:
        build: Makes the problem.
        convex: Whether every local minimum is known to be global, so that one reference serves all controls.
        samples: The size of the judge's sample set, a power of two. It is ignored if nothing is random.
        set_aside: Whether the problem is kept out of all tuning.
    """

    build: Callable[[], fr.Problem]
    convex: bool = True
    samples: int = 2**12
    set_aside: bool = False


def example(name: str, **parameters: object) -> fr.Problem:
    """One of the bundled examples. Its file states the problem."""
    return runpy.run_path(str(FORMS / f"{name}.py"))["problem"](**parameters)


_WORKING = {
    "source_2d": Case(partial(small.source, 0.2, 1e-5, dimension=2)),
    "log_variance_2": Case(partial(small.source, 2.0, 1e-3), samples=2**16),
    "weak_penalty": Case(partial(small.source, 0.3, 1e-7, bounds=(-20, 25)), samples=2**13),
    "bounds_certain": Case(partial(small.source, 0.0, 1e-7, dimension=2, bounds=(-50, 60))),
    "three_numbers": Case(small.three_numbers),
    "negative_cost": Case(small.negative_cost, samples=2**13),
    # Its load is an invertible function of the control, and the cost is convex in the load.
    "zero_cost": Case(partial(small.zero_cost, 0.3), samples=2**8),
    "mean_variance": Case(partial(small.source, 0.3, 1e-4, risk=fr.MeanVariance(5.0)), False, 2**15),
    "cvar": Case(partial(small.source, 0.3, 1e-4, risk=fr.CVaR(0.8, 0.01)), samples=2**15),
    "conductivity": Case(partial(small.conductivity, 0.1), convex=False),
    "total_variation": Case(partial(small.conductivity, 0.0, total_variation=True), convex=False),
    "point_limits_certain": Case(partial(limits.point_limits, 0.0)),
    "point_limits": Case(limits.point_limits, samples=2**11),
    "state_limit": Case(limits.state_limit),
    "jump_cvar": Case(diffusion.jump_cvar, samples=2**13),
    "supg": Case(transport.supg, samples=2**10),
    "helmholtz": Case(dynamics.helmholtz, samples=2**7),
    "flux": Case(diffusion.flux, samples=2**11),
    "wave": Case(dynamics.wave),
    "bilinear": Case(diffusion.bilinear, convex=False, samples=2**11),
    "coefficient": Case(diffusion.coefficient, convex=False, samples=2**10),
    "semilinear": Case(diffusion.semilinear, convex=False, samples=2**9),
    "heat_source": Case(partial(example, "heat_source", levels=3), samples=2**11),
    "aquifer": Case(partial(example, "aquifer", levels=2), samples=2**10),
    "cooling": Case(partial(example, "cooling"), convex=False),
    "mbb": Case(designs.mbb_beam, convex=False),
    "inverter_certain": Case(partial(designs.inverter, random=False), convex=False),
    "inverter": Case(designs.inverter, convex=False, samples=2**4),
    "diffuser": Case(designs.diffuser, convex=False, samples=2**4),
    "cantilever": Case(partial(example, "cantilever"), convex=False, samples=2**5),
    "simp_heat": Case(designs.simp_heat, convex=False, samples=2**7),
    "rough": Case(diffusion.rough, samples=2**13),
}

_SET_ASIDE = {
    "boundary_value": Case(small.boundary_value),
    "cubic": Case(partial(small.source, 0.5, 1e-4, cubic=10), convex=False),
    "initial_value": Case(small.initial_value, samples=2**13),
    "zero_cost_certain": Case(partial(small.zero_cost, 0.0)),
    "mean_dose": Case(limits.mean_dose),
    "cvar_sag": Case(limits.cvar_sag, samples=2**14),
    "sparse_source": Case(diffusion.sparse_source, samples=2**11),
    "entropic_cube": Case(diffusion.entropic_cube, samples=2**11),
    "load_cases": Case(designs.load_cases),
    "advection": Case(transport.advection, samples=2**11),
    "darcy": Case(diffusion.darcy),
    "flow": Case(transport.flow, samples=2**7),
    "heat_in_time": Case(dynamics.heat_in_time, samples=2**10),
    "hyperelastic": Case(designs.hyperelastic, convex=False, samples=2**10),
    "yosida": Case(limits.yosida),
    "plume": Case(partial(example, "plume", levels=2), convex=False, samples=2**8),
    "hotplate": Case(partial(example, "hotplate", levels=2), samples=2**8),
}

PROBLEMS: dict[str, Case] = _WORKING | {
    name: replace(case, set_aside=True) for name, case in _SET_ASIDE.items()
}
