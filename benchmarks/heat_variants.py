"""`heat_source` with bounds or a risk measure, as a problem file."""

import fem_robust as fr
from fem_robust.cli.problem_files import ProblemFile

OPTIONS = {"tol": 5e-5}
VARIANTS = {
    "plain": {},
    "bounds": {"bounds": (-30.0, 60.0)},
    "mean-variance": {"risk": fr.MeanVariance(10.0)},
    "state-variance": {"risk": fr.StateVariance(1.0)},
    "cvar": {"risk": fr.CVaR(0.9)},
}


def problem(variant: str = "plain", levels: int = 5) -> fr.Problem:
    plain = ProblemFile("heat_source").problem({"levels": levels})
    return fr.Problem(plain._model, plain._meshes, **VARIANTS[variant])
