"""Problem files, the Python files that define `problem()`: finding, running and copying them."""

from __future__ import annotations

import ast
import importlib
import inspect
import re
import sys
import traceback
import types
from collections.abc import Mapping
from configparser import ConfigParser
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_robust.cli.startup import quick_imports
from fem_robust.errors import NO_DOLFINX, InputError

if TYPE_CHECKING:
    from fem_robust.protocol.adapter import Adapter

_PACKAGE = Path(__file__).parents[1]
# In a wheel the examples lie inside the package, and in a checkout beside it.
_FORMS = (_PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent) / "forms"
_MESH_REFERENCE = re.compile(r"\.\./meshes/(\w+)\.msh")
_MODULE_PREFIX = "fem_robust_problem_"
_FENICS = ("dolfinx", "ufl", "basix", "ffcx", "petsc4py")


def examples() -> dict[str, str]:
    """The first line of each bundled problem file's docstring, by name."""
    return {
        path.stem: (ast.get_docstring(ast.parse(path.read_bytes())) or "").partition("\n")[0]
        for path in sorted(_FORMS.glob("*.py"))
    }


def copy_example(name: str, destination: Path) -> list[Path]:
    """Copy an example with its mesh into a folder, or to a `.py` path. No other file is overwritten."""
    name = name.removesuffix(".py")
    if name not in examples():
        raise InputError(f"There is no example {name!r}. The examples are {', '.join(examples())}.")
    target = destination if destination.suffix == ".py" else destination / f"{name}.py"
    source = (_FORMS / f"{name}.py").read_text(encoding="utf-8")
    files = {target: _MESH_REFERENCE.sub(r"\1.msh", source).encode()}
    for stem in _MESH_REFERENCE.findall(source):
        for path in (_FORMS.parent / "meshes").glob(f"{stem}.*"):
            files[target.with_name(path.name)] = path.read_bytes()
    try:
        for path, content in files.items():
            if path.exists() and path.read_bytes() != content:
                raise InputError(f"{path} exists already. Choose another destination.")
        target.parent.mkdir(parents=True, exist_ok=True)
        for path, content in files.items():
            path.write_bytes(content)
    except OSError as error:
        raise InputError(f"Cannot write to {destination}: {error.strerror}.") from None
    return list(files)


class ProblemFile:
    """Runs a problem file, given its path or an example's name. `options` is the file's `OPTIONS` dict."""

    def __init__(self, name: str) -> None:
        self.path = Path(name)
        if not self.path.is_file() and self.path.name == name:  # A bare name may be that of an example.
            self.path = _FORMS / f"{name.removesuffix('.py')}.py"
        if not self.path.is_file():
            raise InputError(
                f"There is no problem file {name}. Give a path, or one of: {', '.join(examples())}."
            )
        module = self._run()
        function = getattr(module, "problem", None)
        if not callable(function):
            raise InputError(
                f"{self.path} has no function problem(). Define one that returns a fem_robust.Problem."
            )
        self._function = function
        self.options = getattr(module, "OPTIONS", {})
        if not isinstance(self.options, dict):
            raise InputError(f'OPTIONS in {self.path} must be a dict, such as {{"tol": 1e-4}}.')

    def _run(self) -> types.ModuleType:
        try:
            source = self.path.read_bytes()
            code = compile(source, str(self.path), "exec", dont_inherit=True)
        except (OSError, SyntaxError, ValueError) as error:
            raise InputError(f"Cannot read {self.path} as Python in UTF-8: {error}") from None
        module = types.ModuleType(_MODULE_PREFIX + self.path.stem)
        module.__file__ = str(self.path.resolve())
        sys.modules[module.__name__] = module
        sys.path.append(str(self.path.resolve().parent))  # So that it can import its neighbours.
        try:
            with quick_imports(source):
                exec(code, vars(module))
        except (ImportError, RuntimeError) as error:
            missing = (getattr(error, "name", None) or "").partition(".")[0]
            if missing in _FENICS or "MPI library" in str(error):
                _refuse_unsupported_dolfinx()
                raise InputError(NO_DOLFINX) from None
            if isinstance(error, ModuleNotFoundError):
                raise InputError(f"{self.path} imports {missing}, which is not installed.") from None
            raise
        return module

    def arguments(self, assignments: list[str], of_run: Mapping[str, str] = {}) -> dict[str, Any]:
        """The arguments of `problem()`: its defaults, then a run's, then `NAME=VALUE` texts."""
        declared = inspect.signature(self._function).parameters.values()
        parameters = {p.name: p for p in declared if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
        arguments = {name: p.default for name, p in parameters.items() if p.default is not p.empty}
        for name in parameters:
            text = of_run.get(f"parameter {name}")
            if text is None or text == repr(arguments.get(name)) or name in _names_in(assignments):
                continue
            try:
                arguments[name] = ast.literal_eval(text)
            except (SyntaxError, ValueError):
                raise InputError(
                    f"The run had {name}={text}. Give that again with --set {name}=VALUE."
                ) from None
        for assignment in assignments:
            name, equals, text = (part.strip() for part in assignment.partition("="))
            if not equals:
                raise InputError(f"--set needs NAME=VALUE, not {assignment!r}.")
            if name not in parameters:
                names = ", ".join(parameters) or "none"
                raise InputError(
                    f"--set: problem() in {self.path.name} has no parameter {name!r}. It has: {names}."
                )
            arguments[name] = _convert(name, text, parameters[name].default)
        if missing := [name for name in parameters if name not in arguments]:
            raise InputError(f"problem() in {self.path.name} needs a value: add --set {missing[0]}=VALUE.")
        return arguments

    def problem(self, arguments: dict[str, Any]) -> Adapter:
        return self._function(**arguments)


def _names_in(assignments: list[str]) -> list[str]:
    return [assignment.partition("=")[0].strip() for assignment in assignments]


def line_in_problem_file(error: BaseException) -> str:
    """The innermost line of a problem file in the traceback, as " (FILE, line N)"; empty if there is none."""
    places = [
        f" ({frame.f_code.co_filename}, line {line})"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").startswith(_MODULE_PREFIX)
    ]
    return places[-1] if places else ""


def _convert(name: str, text: str, default: Any) -> Any:
    """Convert a `--set` value to the type of its default, or else to a Python literal if it is one."""
    try:
        if isinstance(default, bool):
            return ConfigParser.BOOLEAN_STATES[text.lower()]
        if isinstance(default, int | float | str | Path):
            return type(default)(text)
        if isinstance(default, tuple | list):
            items = [item.strip() for item in text.strip("()[]").split(",") if item.strip()]
            return type(default)(_convert(name, item, default[0] if default else None) for item in items)
    except (KeyError, ValueError):
        raise InputError(
            f"--set {name} must be of type {type(default).__name__}, like {default!r}, not {text!r}."
        ) from None
    try:
        return ast.literal_eval(text)
    except (SyntaxError, ValueError):
        return text


def _refuse_unsupported_dolfinx() -> None:
    """Raise an `InputError` that says why, if this Python has no DOLFINx that fem-robust can use."""
    try:
        importlib.import_module("fem_robust.fem")
    except ImportError as error:
        raise InputError(str(error)) from None
