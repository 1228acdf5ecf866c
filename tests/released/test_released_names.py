"""Every call that fitted a released signature still fits, and means the same."""

import inspect
from operator import attrgetter

import pytest

import fem_robust as fr

# A default of ... stands for one that may change.
SIGNATURES = {
    "minimize": lambda problem, tol=None, *, rtol=..., initial=None, seed=0, comm=None, method="mgopt",
    smoother=None, sampling=None, cycle="V", adaptive=False, max_cycles=..., max_seconds=None, out=None,
    resume=False, callback=None, progress=True, gain=False, parameters=None: None,
    "evaluate": lambda problem, control, rmse=None, *, seed=0, comm=None: None,
    "check": lambda problem, tol=None, *, rtol=..., seed=0, comm=None: None,
    "load": lambda folder: None,
    "Result.save": lambda self, folder: None,
    "Problem": lambda model, meshes, risk=None, bounds=None: None,
    "Model": lambda state, control, residual, cost, penalty=None, bcs=(), evolution=None,
    petsc_options=None: None,
    "Evolution": lambda previous, initial, step, steps, time=None, running_cost=None, *, memory=256e6: None,
    "Level.dx": lambda self, region=None: None,
    "Level.ds": lambda self, region=None: None,
    "Level.dirichlet": lambda self, V, value, on=None: None,
    "Level.boundary_space": lambda self, region, element: None,
    "Level.random": lambda self, name, law: None,
    "MeshHierarchy": lambda mesh, levels, cell_tags=None, facet_tags=None: None,
    "MeshHierarchy.box": lambda cells, levels, lower=None, upper=None: None,
    "MeshHierarchy.read": lambda path, levels: None,
    "Gaussian": lambda covariance, mean=0, *, modes=None: None,
    "LogNormal": lambda covariance, median=1, *, modes=None: None,
    "Exponential": lambda variance, length: None,
    "Matern": lambda variance, length, smoothness: None,
    "SquaredExponential": lambda variance, length: None,
    "MeanVariance": lambda weight: None,
    "StateVariance": lambda weight: None,
    "CVaR": lambda quantile, smoothing: None,
    "Space": lambda mass, prolongation=None, points=None: None,
    "Solution": lambda costs, derivatives, states=None: None,
}  # fmt: skip
METHODS = {
    "control_space": lambda self, level: None,
    "dimension": lambda self, level: None,
    "realize": lambda self, level, normals: None,
    "solve": lambda self, level, control, batch: None,
    "penalty": lambda self, level, control: None,
    "state_space": lambda self, level: None,
    "initial": lambda self, level: None,
    "limits": lambda self, level: None,
    "max_step": lambda self, level, control, direction: None,
    "work": lambda self, level: None,
    "batch_size": lambda self, level: None,
    "leading": lambda self, level: None,
    "describe": lambda self: None,
    "notes": lambda self: None,
}
SIGNATURES |= {f"{owner}.{name}": call for owner in ("Adapter", "Problem") for name, call in METHODS.items()}


def test_every_name_is_exported():
    names = {name.partition(".")[0] for name in SIGNATURES} | {"InputError", "SolveError"}
    assert names <= set(fr.__all__)
    assert {*names, "__version__"} <= set(dir(fr))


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
        (fr.Exponential, {"variance": 0.1, "length": 0.2}),
        (fr.SquaredExponential, {"variance": 0.1, "length": (0.2, 0.3)}),
        (fr.Matern, {"variance": 0.1, "length": 0.2, "smoothness": 1.5}),
        (fr.Gaussian, {"covariance": fr.Exponential(0.1, 0.2), "mean": 2.0, "modes": 3}),
        (fr.LogNormal, {"covariance": fr.Exponential(0.1, 0.2), "median": 2.0, "modes": 3}),
        (fr.MeanVariance, {"weight": 0.5}),
        (fr.StateVariance, {"weight": 0.5}),
        (fr.CVaR, {"quantile": 0.9, "smoothing": 0.1}),
    ],
)
def test_laws_and_measures_are_values_with_their_arguments_as_attributes(kind, arguments):
    value = kind(**arguments)
    assert {name: getattr(value, name) for name in arguments} == arguments
    assert len({value, kind(**arguments)}) == 1


def test_errors_keep_their_bases():
    assert issubclass(fr.InputError, ValueError)
    assert issubclass(fr.SolveError, RuntimeError)
