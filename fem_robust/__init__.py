"""Optimal control of PDEs with uncertain coefficients, by MG/OPT and multilevel Monte Carlo."""

import importlib
from typing import Any

__version__ = "0.1.0"

# Each name is imported on first use: the optimizer runs without DOLFINx, and `--help` without MPI.
_MODULES = {
    "space": ("Space",),
    "protocol.adapter": ("Adapter",),
    "protocol.core": ("Solution",),
    "protocol.constraints": ("Constraint",),
    "errors": ("InputError", "SolveError"),
    "protocol.risk_measures": ("CVaR", "Entropic", "MeanVariance", "StateVariance"),
    "api.evaluation": ("evaluate",),
    "fem.modeling.hierarchy": ("MeshHierarchy",),
    "fem.modeling.integrals": ("integral", "maximum"),
    "fem.modeling.level": ("Level",),
    "fem.modeling.model": ("Evolution", "Model", "Schedule", "Stage"),
    "fem.binding.problem": ("Problem",),
    "fields.covariances": ("Exponential", "Matern", "SquaredExponential"),
    "fields.laws": ("Gaussian", "LogNormal", "Process", "Scenarios"),
    "api.result": ("Result", "load"),
    "api.minimization": ("minimize",),
    "api.sampling": ("sample",),
    "api.probabilities": ("probability",),
    "api.sensitivities": ("sensitivity",),
    "api.verification": ("check",),
}
__all__ = sorted(name for names in _MODULES.values() for name in names)


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"fem_robust.{module}"), name)
    raise AttributeError(f"module 'fem_robust' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
