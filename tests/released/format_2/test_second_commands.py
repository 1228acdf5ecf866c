"""The flags, the exit statuses and the examples that the second release added."""

import inspect
import runpy

import pytest

import fem_robust as fr

EXAMPLES = {
    "hotplate": {
        **{"max_power": 60.0, "conductivity": 60.0, "variance": 0.1, "film": 20.0},
        **{"alpha": 1e-3, "levels": 3},
    },
    "plume": {"variance": 0.5, "length": 0.4, "dispersion": 0.02, "alpha": 0.5, "levels": 3},
    "cantilever": {"volume": 0.3, "scatter": 20.0, "variance": 0.01, "radius": 0.03, "levels": 2},
    "cooling": {
        **{"limit": 50.0, "probability": 0.95, "conductance": 0.05, "variance": 0.1},
        **{"scatter": 0.1, "levels": 2},
    },
}
PROBLEM_FILE = """
from second_problems import Budgeted

class Floored(Budgeted):
    def limits(self, level):
        lower, upper = super().limits(level)
        return lower.clip(1.0), upper

def problem(feasible=True):
    return Budgeted() if feasible else Floored()
"""


@pytest.fixture
def budget(tmp_path):
    """Writes budget.py with the given OPTIONS."""
    return lambda **options: (tmp_path / "budget.py").write_text(f"{PROBLEM_FILE}\nOPTIONS = {options!r}\n")


@pytest.mark.parametrize(
    ("options", "flags", "gap"),
    [
        ({}, "", 1e-3),
        ({"gap": 1e-2, "ranks_per_solve": "auto"}, "", 1e-2),
        ({"tol": 1e9}, "--gap 1e-4 --ranks-per-solve auto", 1e-4),
        ({"gap": 0.5}, "--tol 1e-2 --ranks-per-solve 1", None),
    ],
)
def test_a_flag_replaces_the_goal_of_the_file(command, budget, options, flags, gap):
    budget(**options)
    assert command("solve", "budget.py", "--out", "run", *flags.split()).status == 0
    result = fr.load("run")
    assert (result.settings["gap"], result.settings["ranks_per_solve"]) == (gap, 1)
    assert result.gradient_norm < 0.1


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        ("check budget.py --gap 1e-2 --ranks-per-solve auto", 0),
        ("solve budget.py --gap -1", 2),
        ("solve budget.py --ranks-per-solve 2", 2),
        ("check budget.py --ranks-per-solve other", 2),
        ("solve budget.py --set feasible=false", 3),
    ],
)
def test_exit_statuses(command, budget, arguments, status):
    budget()
    assert command(*arguments.split()).status == status


def test_a_damaged_checkpoint_is_bad_input_and_is_left(command, budget, tmp_path):
    budget()
    (tmp_path / "checkpoint.npz").write_bytes(b"damaged")
    assert command("solve", "budget.py", "--out", tmp_path, "--resume").status == 2
    assert (tmp_path / "checkpoint.npz").read_bytes() == b"damaged"


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_is_listed_and_copied_and_keeps_its_parameters(command, name):
    assert name in command("examples").out.split()
    assert command("examples", name, "copy").status == 0
    problem = runpy.run_path(f"copy/{name}.py")["problem"]
    defaults = [(key, repr(item.default)) for key, item in inspect.signature(problem).parameters.items()]
    released = [(key, repr(value)) for key, value in EXAMPLES[name].items()]
    assert defaults[: len(released)] == released
    assert problem(levels=1).levels == 1
