"""The names and the arguments that the second release added."""

import inspect
from operator import attrgetter

import pytest

import fem_robust as fr

# A default of ... stands for one that may change.
SIGNATURES = {
    "minimize": lambda problem, tol=None, *, rtol=None, gap=None, ranks_per_solve=1, max_cycles=200: None,
    "evaluate": lambda problem, control, rmse=None, *, ranks_per_solve=1: None,
    "check": lambda problem, tol=None, *, rtol=None, gap=None, ranks_per_solve=1: None,
    "Model": lambda state, control, residual, cost=None, penalty=None, bcs=(), evolution=None,
    petsc_options=None, stages=(), constraints=...: None,
    "Evolution": lambda previous, initial, step, steps, time=None, running_cost=None,
    running_penalty=None: None,
    "Schedule": lambda control, pieces=None: None,
    "Stage": lambda state, residual, bcs=(), petsc_options=None: None,
    "Constraint": lambda quantity, lower=None, upper=None, *, risk=None, probability=None: None,
    "integral": lambda form: None,
    "maximum": lambda expression, region=None: None,
    "Level.dP": lambda self, where: None,
    "Level.data": lambda self, source, values=None: None,
    "MeshHierarchy.read": lambda path, levels, tags=None: None,
    "MeshHierarchy.from_meshes": lambda meshes: None,
    "Gaussian": lambda covariance, mean=0, *, observed=None, noise=0: None,
    "LogNormal": lambda covariance, median=1, *, observed=None, noise=0: None,
    "Scenarios": lambda values, weights=None: None,
    "CVaR": lambda quantile, smoothing=None: None,
    "Entropic": lambda weight: None,
    "Space": lambda mass, prolongation=None, points=None, blocks=None: None,
    "Solution": lambda costs, derivatives, states=None, *, quantities=..., unsmoothed=None: None,
}  # fmt: skip
METHODS = {
    "declared_constraints": lambda self: None,
    "l1_weights": lambda self, level: None,
    "smooth_maxima": lambda self, width: None,
    "penalty_hessian": lambda self, level, control: None,
    "scenario_table": lambda self: None,
    "discrepancies": lambda self, level, control: None,
    "doubts": lambda self, level, control, samples: None,
    "suspect_inputs": lambda self: None,
}
SIGNATURES |= {f"{owner}.{name}": call for owner in ("Adapter", "Problem") for name, call in METHODS.items()}


def test_every_name_is_exported():
    assert {name.partition(".")[0] for name in SIGNATURES} <= set(fr.__all__) & set(dir(fr))


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_signature_has_only_grown(name):
    released = inspect.signature(SIGNATURES[name]).parameters
    current = inspect.signature(attrgetter(name)(fr))
    positional = [key for key, old in released.items() if old.kind is old.POSITIONAL_OR_KEYWORD]
    required = [key for key, old in released.items() if old.default is old.empty]
    by_name = {key: key for key in released}

    assert current.bind(*positional).arguments == {key: key for key in positional}
    assert current.bind(**by_name).arguments == by_name
    assert list(current.bind(*required).arguments) == required
    for key, old in released.items():
        if old.default not in (old.empty, ...):
            assert current.parameters[key].default == old.default, key


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        (fr.Entropic, {"weight": 0.5}),
        (fr.CVaR, {"quantile": 0.9, "smoothing": None}),
        (fr.Constraint, {"quantity": None, "lower": 1.0, "upper": 2.0, "probability": 0.9}),
        (fr.Constraint, {"quantity": None, "lower": None, "upper": 2.0, "risk": fr.CVaR(0.9)}),
    ],
)
def test_arguments_are_attributes(kind, arguments):
    value = kind(**arguments)
    assert {name: getattr(value, name) for name in arguments} == arguments


@pytest.mark.parametrize("arguments", [{}, {"lower": 2, "upper": 1}, {"upper": 1, "probability": 1.5}])
def test_a_senseless_constraint_is_bad_input(arguments):
    with pytest.raises(fr.InputError):
        fr.Constraint(None, **arguments)
