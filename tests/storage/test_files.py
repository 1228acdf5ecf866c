"""Results and checkpoints: what is stored comes back whole, also from earlier releases."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import ufl
import zoo
from dolfinx import fem
from toy import Toy

import fem_robust as fr

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format_1"
NAMES = ("control", "gradient", "state_mean", "state_variance")


def solve(name, folder=None, **options):
    return fr.minimize(zoo.problem(name), **{"rtol": 0.05, "out": folder, "progress": False} | options)


def square_integral(function):
    return fem.assemble_scalar(fem.form(ufl.inner(function, function) * ufl.dx))


@pytest.mark.parametrize("name", ["cubic elements", "stokes", "elasticity in 3D", "few numbers", "hexahedra"])
def test_a_saved_result_comes_back_as_the_same_functions(name, tmp_path):
    result = solve(name)
    result.save(tmp_path / "first")
    fr.load(tmp_path / "first").save(tmp_path / "second")
    loaded = fr.load(tmp_path / "second")
    assert (loaded.cost, loaded.cycles, loaded.settings) == (result.cost, result.cycles, result.settings)
    for attribute in NAMES:
        np.testing.assert_array_equal(getattr(loaded, attribute).x.array, getattr(result, attribute).x.array)
    assert square_integral(loaded.state_mean) == pytest.approx(square_integral(result.state_mean), rel=1e-12)
    assert solve(name, initial=loaded.control, tol=2 * result.settings["tol"], rtol=None).cycles == []


def test_a_control_of_another_mesh_is_refused():
    wide = fr.Problem(zoo.poisson(), fr.MeshHierarchy.box((4, 4), 2, upper=(2, 1)))
    with pytest.raises(fr.InputError, match="another space or mesh"):
        fr.evaluate(wide, solve("source").control)
    with pytest.raises(fr.InputError, match="3 entries"):
        fr.evaluate(wide, np.zeros(3))


def test_saving_never_replaces_another_result(tmp_path):
    first, second = (fr.minimize(Toy(), 1e-2, seed=seed, progress=False) for seed in (0, 1))
    first.save(tmp_path)
    with pytest.raises(fr.InputError, match="holds another run"):
        second.save(tmp_path)
    with pytest.raises(fr.InputError, match="no checkpoint"):
        fr.minimize(Toy(), 1e-2, out=tmp_path, resume=True)
    assert fr.load(tmp_path).cost == first.cost


READER = """
import json, sys
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

found = {}
for path in sys.argv[1:]:
    reader, integrate = vtkXMLUnstructuredGridReader(), vtkIntegrateAttributes()
    reader.SetFileName(path)
    integrate.SetInputConnection(reader.GetOutputPort())
    integrate.Update()
    tables = integrate.GetOutput().GetPointData(), integrate.GetOutput().GetCellData()
    arrays = [table.GetArray(i) for table in tables for i in range(table.GetNumberOfArrays())]
    found[path] = {array.GetName(): vtk_to_numpy(array).ravel().tolist() for array in arrays}
print(json.dumps(found))
"""


def test_vtk_reads_the_paraview_files_and_finds_the_same_integrals(tmp_path):
    results = {
        name: solve(name, tmp_path / name)
        for name in ("source", "stokes", "hexahedra", "elasticity in 3D", "burgers")
    }
    paths = [str(tmp_path / name / file) for name in results for file in ("control.vtu", "state.vtu")]
    found = json.loads(
        subprocess.run([sys.executable, "-c", READER, *paths], capture_output=True, check=True).stdout
    )
    for name, result in results.items():
        control, state = (found[str(tmp_path / name / file)] for file in ("control.vtu", "state.vtu"))
        u = result.control
        integrals = [fem.assemble_scalar(fem.form(part * ufl.dx)) for part in (u if u.ufl_shape else [u])]
        # VTK integrates a hexahedron as tetrahedra.
        assert control["control"][: len(integrals)] == pytest.approx(
            integrals, rel=0.05 if name == "hexahedra" else 1e-9, abs=1e-12
        )
        assert "gradient" in control
        assert ("state_variance_1" if name == "stokes" else "state_variance") in state
        assert next(state[key] for key in ("Length", "Area", "Volume") if key in state) == pytest.approx([1])


def test_a_result_of_format_1_opens_whole():
    result = fr.load(FORMAT_1)
    for key, value in json.loads((FORMAT_1 / "result.json").read_text()).items():
        assert getattr(result, key) == value
    with np.load(FORMAT_1 / "control.npz") as stored:
        np.testing.assert_array_equal(result.control.x.array, stored["values"])
        np.testing.assert_allclose(
            result.control.function_space.tabulate_dof_coordinates()[:, :2], stored["points"], atol=1e-14
        )
    assert all(square_integral(getattr(result, name)) > 0 for name in NAMES)
    again = fr.evaluate(zoo.eigenfunction(levels=2), result.control)
    assert abs(again.cost - result.cost) < 4 * np.hypot(again.cost_error, result.cost_error)


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    shutil.copy(FORMAT_1 / "checkpoint.npz", tmp_path)
    result, stored = (
        fr.minimize(zoo.eigenfunction(levels=2), 1e-4, out=tmp_path, resume=True),
        fr.load(FORMAT_1),
    )
    assert result.converged
    assert result.cycles[: len(stored.cycles)] == stored.cycles


@pytest.mark.parametrize(
    ("problem", "options", "difference"),
    [
        (lambda: zoo.eigenfunction(levels=2, alpha=2e-3), {}, "the penalty differs"),
        (lambda: zoo.eigenfunction(levels=2, cells=5), {}, "mesh was 32 triangle cells"),
        (lambda: zoo.eigenfunction(levels=3), {}, "levels was 2 and is now 3"),
        (lambda: zoo.eigenfunction(levels=2, law=zoo.FIELD), {}, "input k was lognorm"),
        (lambda: zoo.eigenfunction(levels=2, bounds=(0, 1)), {}, "bounds"),
        (lambda: zoo.eigenfunction(levels=2, risk=fr.MeanVariance(1)), {}, "risk"),
        (lambda: zoo.eigenfunction(levels=2), {"seed": 1}, "seed was 0 and is now 1"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_with_the_difference(problem, options, difference, tmp_path):
    shutil.copy(FORMAT_1 / "checkpoint.npz", tmp_path)
    with pytest.raises(fr.InputError, match=difference):
        fr.minimize(problem(), 1e-3, out=tmp_path, resume=True, **options)
    assert (tmp_path / "checkpoint.npz").read_bytes() == (FORMAT_1 / "checkpoint.npz").read_bytes()


def test_a_changed_pde_is_noticed_on_resuming(tmp_path):
    solve("source", tmp_path)
    with pytest.raises(fr.InputError, match="the PDE or the cost differs"):
        fr.minimize(fr.Problem(zoo.poisson(reaction=lambda y: y), zoo.square()), out=tmp_path, resume=True)


def test_a_damaged_checkpoint_is_named_as_such_or_unharmed(tmp_path):
    whole = fr.minimize(Toy(), 1e-2, out=tmp_path, progress=False)
    content, generator, refusals = (tmp_path / "checkpoint.npz").read_bytes(), np.random.default_rng(0), []
    for attempt in range(60):
        place = generator.integers(len(content))
        rest = b"" if attempt % 4 == 0 else bytes([content[place] ^ 0x55]) + content[place + 1 :]
        (tmp_path / "checkpoint.npz").write_bytes(content[:place] + rest)
        try:
            assert fr.minimize(Toy(), 1e-2, out=tmp_path, resume=True, progress=False).cost == whole.cost
        except fr.InputError as error:
            refusals.append(str(error))
    assert len(refusals) > 40
    assert all("checkpoint.npz is damaged" in message for message in refusals)


def test_a_later_format_is_refused(tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "run")
    (folder / "result.json").write_text('{"format": 99}')
    with pytest.raises(fr.InputError, match="format 99"):
        fr.load(folder)


def test_a_changed_spread_inside_a_form_is_noticed_on_resuming(tmp_path):
    def problem(spread):
        def model(level):
            noise = level.random("noise", fr.Gaussian(fr.Exponential(1, 1)))
            return zoo.poisson(reaction=lambda y: fem.Constant(level.mesh, spread) * noise)(level)

        return fr.Problem(model, zoo.square())

    fr.minimize(problem(0.1), rtol=0.1, out=tmp_path, progress=False)
    with pytest.raises(fr.InputError, match="the PDE or the cost differs"):
        fr.minimize(problem(0.2), rtol=0.1, out=tmp_path, resume=True)
