"""Ranks and groups without DOLFINx, so that these run under any MPI."""

import copy
from functools import partial

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.stats
from toy import Toy

import fem_robust as fr
from fem_robust.api.groups import grouped
from fem_robust.api.pilot import Pilot
from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.estimation.sweeps.batches import BatchSolver
from fem_robust.estimation.sweeps.normals import MonteCarlo
from fem_robust.fem.partition.ghosts import GhostedIndexMap
from fem_robust.fields.inputs import RandomInputs
from fem_robust.optimization.settings import Settings
from fem_robust.parallel.columns import Columns
from fem_robust.parallel.index_map import DistributedSpace
from fem_robust.parallel.rank_group import split_into_groups
from fem_robust.parallel.ranks import Ranks
from fem_robust.parallel.routes import Directory
from fem_robust.protocol.partitioning import Partitioning, partitioning_of

WORLD = MPI.COMM_WORLD


@pytest.mark.parallel(3)
def test_an_exception_on_one_rank_raises_on_all():
    def fail(*arguments):
        raise ArithmeticError("on one rank")

    for member, rank in [("solve", 0), ("solve", 1), ("penalty", 0), ("control_space", 1), ("callback", 2)]:
        toy = Toy()
        if WORLD.rank == rank:
            setattr(toy, member, fail)
        with pytest.raises(ArithmeticError, match="on one rank"):
            fr.minimize(toy, 1e-3, callback=getattr(toy, "callback", None), progress=False)
    assert fr.minimize(Toy(), 1e-3, progress=False).converged


@pytest.mark.parallel(3)
@pytest.mark.parametrize("rank", [0, 2])
def test_a_callback_may_be_given_on_one_rank_alone(rank):
    records = []
    result = fr.minimize(Toy(), callback=records.append if WORLD.rank == rank else None, progress=False)
    assert records == (result.cycles if WORLD.rank == rank else [])


@pytest.mark.parallel(3)
def test_every_rank_may_save_and_then_load(tmp_path):
    folder = WORLD.bcast(tmp_path) / "run"
    result = fr.minimize(Toy(), 1e-3, progress=False)
    result.save(folder)
    np.testing.assert_array_equal(fr.load(folder).control, result.control)


@pytest.mark.parallel([2, 3])
def test_reductions_and_directories_agree_with_those_of_one_rank():
    group, generator = split_into_groups(WORLD, WORLD.size), np.random.default_rng(0)
    for size in (0, 1, 14, 15, 1000):
        rows = generator.normal(size=(group.size, size))
        np.testing.assert_array_equal(group.sum(rows[group.rank]), sum(rows))
        np.testing.assert_array_equal(group.min(rows[group.rank]), rows.min(axis=0))
    keys = [generator.integers(500, size=300 * rank) * 2**40 for rank in range(group.size)]
    positions = np.searchsorted(np.unique(np.concatenate(keys)), keys[group.rank])
    np.testing.assert_array_equal(Directory(group, keys[group.rank]).positions(), positions)


@pytest.mark.parallel(3)
def test_a_failure_meets_the_others_in_whatever_exchange_they_are():
    group = split_into_groups(WORLD, WORLD.size)

    def work():
        if group.rank == 1:
            raise fr.SolveError("only here")
        group.sum(np.ones(1000))

    with pytest.raises(fr.SolveError, match="only here"):
        group.collectively(work)
    with pytest.raises(fr.InputError, match="different paths"):
        group.collectively(lambda: group.sum(np.ones(group.rank)))
    assert group.count(1) == 3


@pytest.mark.parallel([2, 3])
def test_slabs_make_the_field_of_one_rank():
    """On a lattice and off it, with and without a smooth part, and with a sampler that has no slabs."""
    group, generator = split_into_groups(WORLD, WORLD.size), np.random.default_rng(0)
    laws = {
        "long": fr.Gaussian(fr.Matern(1.0, 0.8, 1.5)),
        "short": fr.LogNormal(fr.Exponential(0.3, 0.03)),
        "smooth": fr.Gaussian(fr.SquaredExponential(1.0, 0.3)),
        "number": scipy.stats.norm(),
    }
    for dimension, cells in ((2, 100), (3, 9)):
        points = [np.indices((n + 1,) * dimension).reshape(dimension, -1).T / n for n in (cells, 2 * cells)]
        points[1] = points[1] if dimension == 3 else generator.uniform(size=(500, 2))
        mine = [points[0], points[1][group.rank :: group.size]]
        whole = RandomInputs(laws, points.__getitem__, 1 / cells)
        shared = RandomInputs(laws, mine.__getitem__, 1 / cells, groups=lambda level: group)
        assert shared.dimension(1) < 0.7 * whole.dimension(1)
        normals, columns = (
            MonteCarlo((3,), Columns.all(whole.dimension(1)), 0).draw(0, 2),
            shared.local_normals(1),
        )
        (fine, coarse), ours = (
            whole.realize(1, normals),
            shared.realize(1, MonteCarlo((3,), columns, 0).draw(0, 2)),
        )
        parts = ours[0] | {"number": ours[0]["number"] / group.size}
        derivatives, common = shared.pull_back(1, columns.of(normals), ours[0], parts), columns.shared(group)
        derivatives[:, common] = group.sum(derivatives[:, common].copy())
        expected = columns.of(whole.pull_back(1, normals, fine, fine))
        np.testing.assert_allclose(derivatives, expected, atol=1e-9 * np.abs(expected).max())
        for name in laws:
            part = fine[name] if name == "number" else fine[name][:, group.rank :: group.size]
            np.testing.assert_allclose(ours[0][name], part, rtol=1e-10, atol=1e-10)
            np.testing.assert_allclose(ours[1][name], coarse[name], rtol=1e-10, atol=1e-10)


class Divisible(Toy):
    """On its finest level each member holds every so many entries of the control, and no state."""

    index_map = None

    def state_space(self, level):
        return None

    def local_normals(self, level):
        return Columns.all(self.dimension(level))

    def control_space(self, level):
        space = super().control_space(level)
        if self.index_map is None or level < self.first_distributed:
            return space
        mass, prolongation = (
            sp.csr_array(matrix)[self.index_map.global_indices] for matrix in (space.mass, space.prolongation)
        )
        return DistributedSpace(
            mass[:, self.index_map.global_indices], prolongation, index_map=self.index_map, factorize=None
        )

    def _parts(self, level):
        """What makes a control whole, and the entries of this rank."""
        if self.index_map is None or level < self.first_distributed:
            return np.asarray, slice(None)
        return self.index_map.allgathered, self.index_map.global_indices

    def solve(self, level, control, batch):
        whole, owned = self._parts(level)
        solution = super().solve(level, whole(control), batch)
        return fr.Solution(solution.costs, lambda sources: solution.derivatives(None)[:, owned])

    def penalty(self, level, control):
        whole, owned = self._parts(level)
        value, derivative = super().penalty(level, whole(control))
        return value, derivative[owned]


@partitioning_of.register(Divisible)
class EveryFew(Partitioning):
    obstacle = None

    def divided(self, group):
        twin = copy.copy(self._adapter)
        twin.first_distributed = twin.levels - 1
        numbers = np.arange(len(twin.initial(twin.first_distributed)))[group.rank :: group.size]
        twin.index_map = GhostedIndexMap(group, numbers, np.full(len(numbers), group.rank))
        return twin


@pytest.mark.parallel(4)
def test_groups_of_any_size_lead_to_the_control_of_one_rank():
    problem = Divisible(risk=fr.CVaR(0.8))
    norms = []
    for size in (1, 2, 4):
        with Ranks(WORLD) as ranks:
            models = ModelHierarchy(BatchSolver(grouped(problem, size, ranks)[0], ranks), problem.levels - 1)
            pilot = ranks.lead(
                partial(Pilot.run, models, Settings(gap=0.05), models.adapter.initial(models.top))
            )
            norms.append(models.spaces[-1].norm(pilot.control))
    assert norms == pytest.approx([norms[0]] * 3, rel=1e-6)
