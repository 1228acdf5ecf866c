from functools import partial

from mpi4py import MPI

import numpy as np
import pytest
import sampled
import zoo

import fem_robust as fr
from fem_robust.parallel.ranks import Ranks

WORLD = MPI.COMM_WORLD


@pytest.mark.parallel([2, 3])
def test_one_seed_gives_one_control_on_any_number_of_ranks():
    cases = [
        ("source", {}, {"rtol": 3e-3}),
        ("dirichlet control", {}, {"rtol": 0.1, "smoother": "ncg", "sampling": "mc"}),
        ("burgers", {"risk": fr.StateVariance(1.0), "bounds": (0, 0.2)}, {"rtol": 0.02}),
        ("few numbers", {"risk": fr.CVaR(0.9, 0.01)}, {"rtol": 0.02}),
    ]
    for name, arguments, options in cases:
        problem = zoo.problem(name, **arguments)
        shared, alone = (
            fr.minimize(problem, seed=5, comm=comm, progress=False, **options)
            for comm in (WORLD, MPI.COMM_SELF)
        )
        np.testing.assert_allclose(shared.control.x.array, alone.control.x.array, rtol=1e-6, atol=1e-12)
        assert shared.samples == alone.samples


@pytest.mark.parallel(3)
@pytest.mark.thorough
def test_every_adjoint_is_exact_when_ranks_outnumber_the_samples():
    for name in ("source", "several controls", "schedules", "stages"):
        problem = zoo.problem(name)
        with Ranks(WORLD) as ranks:
            sampler = sampled.estimator(problem, ranks=ranks)
            orders = ranks.lead(partial(sampled.taylor_orders, sampler, [1, 1], *sampled.somewhere(problem)))
        assert orders == pytest.approx(2, abs=0.1), name


@pytest.mark.parallel(3)
def test_two_problems_run_at_once_on_split_communicators():
    part = WORLD.Split(WORLD.rank % 2)
    problem = zoo.problem("elasticity" if WORLD.rank % 2 else "source")
    together, alone = (
        fr.minimize(problem, rtol=0.02, comm=comm, progress=False) for comm in (part, MPI.COMM_SELF)
    )
    part.Free()
    assert together.cost == pytest.approx(alone.cost, rel=1e-9)


@pytest.mark.parallel(2)
def test_an_output_folder_that_differs_between_ranks_is_refused(tmp_path):
    out = tmp_path / f"rank-{MPI.COMM_WORLD.rank}"
    with pytest.raises(fr.InputError, match=r"differs between ranks.*rank-0.*rank-1"):
        fr.minimize(zoo.eigenfunction(), out=out)
    assert not out.exists()
