"""The command line, problem files and the bundled examples."""

import inspect
import runpy
from pathlib import Path

import numpy as np
import pytest
from released_problems import FIRST, SECOND, Heir, nodes

import fem_robust as fr

# The parameters of each example, in order. A stored run of an example resumes only with the same defaults.
PAPER = {"variance": 0.1, "length": 0.3, "alpha": 1e-6}
BURGERS = {"median": 1e-2, "variance": 1e-3, "length": 0.3, "alpha": 1e-3, "levels": 5}
EXAMPLES = {
    "heat_source": PAPER | {"levels": 5},
    "boundary_flux": PAPER | {"levels": 6},
    "burgers": BURGERS | {"steps": 32},
    "burgers_maccormack": BURGERS | {"steps": 10_000},
    "aquifer": {
        **{"target": 2.5, "max_rate": 35.0, "conductivity": 0.4, "thickness": 20.0, "variance": 0.3},
        **{"length": 100.0, "alpha": 1e-4, "risk": "mean", "weight": 1.0, "quantile": 0.9},
        **{"smoothing": 0.1, "levels": 4},
    },
    "heater": {
        **{"target": 60.0, "max_flux": 12.0, "conductivity": 15.0, "variance": 0.1, "length": 0.04},
        **{"film": 60.0, "film_spread": 0.25, "alpha": 0.5, "levels": 3},
    },
    "bracket": {
        **{"drop": 0.5, "modulus": 2000.0, "poisson": 0.35, "variance": 0.1, "length": 40.0},
        **{"alpha": 1e-2, "levels": 4},
    },
}
PROBLEM_FILE = """
from released_problems import Heir

class Wrong(Heir):
    def penalty(self, level, control):
        return 0.0, control

def problem(levels=3, upper=9.0, wrong=False, label="none", sizes=(1, 2)):
    1 / levels
    return (Wrong if wrong else Heir)(levels, upper=upper)
"""


@pytest.fixture
def ramp(tmp_path):
    """Writes ramp.py with the given OPTIONS."""
    return lambda **options: (tmp_path / "ramp.py").write_text(f"{PROBLEM_FILE}\nOPTIONS = {options!r}\n")


def test_flags_are_the_arguments_of_minimize(command, ramp):
    ramp(rtol=0.5, seed=1)
    flags = "--tol 0.02 --seed 4 --method mgopt --smoother ncg --sampling mc --cycle W --adaptive --gain"
    run = command(
        "solve", "ramp.py", *flags.split(), "--max-cycles", 50, "--max-seconds", 99, "--out", "here"
    )
    settings = {"tol": 0.02, "smoother": "ncg", "sampling": "mc", "cycle": "W", "adaptive": True}
    expected = fr.minimize(Heir(upper=9.0), seed=4, gain=True, max_cycles=50, **settings)
    result = fr.load("here")
    assert (run.status, bool(run.out)) == (0, True)
    assert (result.settings, result.gain) == (expected.settings, expected.gain)
    np.testing.assert_array_equal(result.control, expected.control)


def test_options_are_defaults_for_the_flags(command, ramp):
    settings = {"method": "finest", "smoother": "ncg", "sampling": "qmc", "cycle": "V", "adaptive": False}
    settings |= {"tol": 1e-2, "rtol": 1e-9, "max_cycles": 0}
    ramp(**settings, seed=7, out="there", resume=True, max_seconds=99, gain=True, initial=0.125)
    run, result = command("solve", "ramp.py"), fr.load("there")
    assert (run.status, result.converged, result.seed) == (3, False, 7)
    assert result.settings.items() >= settings.items()
    assert set(result.control) == {0.125}

    run, result = command("solve", "ramp.py", "--max-cycles", 50, "--rtol", 0.01), fr.load("there")
    assert (run.status, result.settings["rtol"]) == (0, 0.01)
    assert result.settings["tol"] < 0.0075
    assert result.gain["gain"] > 0


def test_set_converts_to_the_type_of_the_default(command, ramp):
    ramp(tol=5e-3)
    values = ["levels=2", "upper=1", "wrong=false", "label=7", "sizes=3,4"]
    run = command("solve", "ramp.py", "--quiet", *(part for value in values for part in ("--set", value)))
    result = fr.load("runs/ramp")
    assert (run.status, run.out) == (0, "")
    stored = [result.problem[f"parameter {value.partition('=')[0]}"] for value in values]
    assert stored == ["2", "1.0", "False", "'7'", "(3, 4)"]
    assert result.control == pytest.approx(FIRST * nodes(1) / (SECOND + Heir.alpha), abs=0.02)


def test_default_folders_are_numbered_and_the_last_is_resumed(command, ramp):
    ramp(tol=1e-2)
    assert command("solve", "ramp.py", "--max-seconds", 0).status == 3
    assert command("solve", "ramp.py", "--max-cycles", 0).status == 3
    assert command("solve", "ramp.py", "--resume").status == 0
    converged = {folder.name: fr.load(folder).converged for folder in Path("runs").iterdir()}
    assert converged == {"ramp": False, "ramp-2": True}


def test_check_passes_or_fails(command, ramp):
    ramp()
    run = command("check", "ramp.py", "--tol", 0.01, "--seed", 2)
    assert (run.status, bool(run.out)) == (0, True)
    assert command("check", "ramp.py", "--rtol", 0.01, "--set", "wrong=true").status == 1


@pytest.mark.parametrize(
    "arguments",
    ["solve absent.py", "solve ramp.py --tol -1", "solve ramp.py --set other=1", "report absent", "other"],
)
def test_bad_input_gives_status_2_and_one_message(command, ramp, arguments):
    ramp()
    run = command(*arguments.split())
    assert (run.status, len(run.err.splitlines())) == (2, 1)


def test_an_error_in_the_file_gives_status_1_and_a_traceback_on_request(command, ramp, monkeypatch):
    ramp()
    for variable, shown in (("", False), ("1", True)):
        monkeypatch.setenv("FEM_ROBUST_TRACEBACK", variable)
        run = command("solve", "ramp.py", "--set", "levels=0")
        assert (run.status, "Traceback" in run.err) == (1, shown)
        assert "ZeroDivisionError" in run.err


def test_version_help_and_the_list_of_examples(command):
    for argument, words in {"--version": [fr.__version__], "--help": ["solve"], "examples": EXAMPLES}.items():
        run = command(argument)
        assert run.status == 0
        assert set(words) <= set(run.out.split())


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_is_copied_with_its_mesh_and_keeps_its_parameters(command, name):
    assert command("examples", name, "copy").status == 0
    problem = runpy.run_path(f"copy/{name}.py")["problem"]
    defaults = [(key, repr(item.default)) for key, item in inspect.signature(problem).parameters.items()]
    released = [(key, repr(value)) for key, value in EXAMPLES[name].items()]
    assert defaults[: len(released)] == released
    assert problem(levels=1).levels == 1


def test_the_aquifer_keeps_its_risk_measures(command):
    command("examples", "aquifer", "copy")
    problem = runpy.run_path("copy/aquifer.py")["problem"]
    assert problem(risk="mean").risk is None
    assert problem(risk="mean-variance", weight=2.0).risk == fr.MeanVariance(2.0)
    assert problem(risk="state-variance").risk == fr.StateVariance(1 / 120_000)
    assert problem(risk="cvar", quantile=0.8, smoothing=0.2).risk == fr.CVaR(0.8, 0.2)
