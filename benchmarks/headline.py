"""The README's problem, and the same in 3D, against the plain method at the same true gap.

python benchmarks/headline.py [square] [cube]

The script stops after its first round within the default gap, which a user could not tell without one more.
On the square its factors take about 11 GB. This is also the problem file that fem-robust solves.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import harness
import numpy as np
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import fem_robust as fr

GAP, SEEDS, JUDGED = 1e-3, 3, 32
# By dimension, the cells per side of the coarsest mesh, and the levels.
MESHES = {2: (16, 5), 3: (4, 4)}


def problem(dimension: int = 2) -> fr.Problem:
    def model(level: fr.Level) -> fr.Model:
        V = fem.functionspace(level.mesh, ("Lagrange", 1))
        y, u, v, x = fem.Function(V), fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(level.mesh)
        k = level.random("k", fr.LogNormal(fr.Exponential(0.1, length=0.3)))
        z = np.prod([ufl.conditional(abs(coordinate - 0.5) < 0.25, 1.0, 0.0) for coordinate in x])
        residual, bcs = (k * inner(grad(y), grad(v)) - u * v) * dx, [level.dirichlet(V, 0.0)]
        return fr.Model(y, u, residual, 0.5 * (y - z) ** 2 * dx, 0.5e-6 * u**2 * dx, bcs)

    cells, levels = MESHES[dimension]
    return fr.Problem(model, fr.MeshHierarchy.box((cells,) * dimension, levels))


class Judge:
    """The cost is quadratic, so the true gap is the curvature along the way to a far better control."""

    def __init__(self, dimension: int) -> None:
        self.problem = problem(dimension)
        self.top = self.problem.levels - 1
        self.cells = MESHES[dimension][0] << self.top
        self.best = fr.minimize(self.problem, gap=GAP / 4, seed=99, progress=False)
        points = self.best.control.function_space.tabulate_dof_coordinates()
        self.nodes = np.rint(self.cells * points[:, :dimension].T).astype(int)

    def gap(self, control: np.ndarray) -> float:
        best, change, generator = self.best.control.x.array, 0.0, np.random.default_rng(1)
        for _ in range(JUDGED):
            normals = generator.standard_normal((1, self.problem.dimension(self.top)))
            batch = self.problem.realize(self.top, normals)[0]
            for sign, u in ((1, control), (-1, best)):
                slope = self.problem.solve(self.top, u, batch).derivatives(None)[0]
                change += sign * (slope + self.problem.penalty(self.top, u)[1]) / JUDGED
        return float(change @ (control - best)) / 2 / self.best.cost


def rows(dimension: int, folder: Path) -> Iterator[tuple[object, ...]]:
    judge = Judge(dimension)
    for seed in range(SEEDS):
        flags = "--set", f"dimension={dimension}", "--seed", str(seed), "--out", folder / str(seed)
        run = subprocess.Popen([sys.executable, "-m", "fem_robust", "solve", __file__, "--quiet", *flags])
        usage = os.wait4(run.pid, 0)[2]
        gap = judge.gap(fr.load(folder / str(seed)).control.x.array)
        seconds, size = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6
        yield f"fem-robust, seed {seed}", f"{gap:.1e}", f"{seconds:.1f}", f"{size:.2f}"
    script = [sys.executable, harness.HERE / "sample_average.py", str(dimension)]
    subprocess.run([*script, "4", folder], input=b"", capture_output=True, check=True)  # Compiles its forms.
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with subprocess.Popen([*script, str(judge.cells), folder], **pipes) as plain:
        for count, seconds in map(str.split, plain.stdout):
            gap = judge.gap(np.load(folder / f"{count}.npy")[*judge.nodes])
            size = int(Path(f"/proc/{plain.pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1e6
            yield f"The script, up to {count} samples", f"{gap:.1e}", f"{float(seconds):.1f}", f"{size:.2f}"
            if gap <= GAP:
                break
            print(file=plain.stdin)


def compare(dimension: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        header = "Run", "True gap", "Processor seconds", "GB"
        harness.table(f"In {dimension}D", header, rows(dimension, Path(scratch)))


def square() -> None:
    compare(2)


def cube() -> None:
    compare(3)


if __name__ == "__main__":
    harness.main([square, cube])
