"""The median problem with its PDE on a coarser mesh."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import rod
import sampled
from dolfinx import fem
from ufl import dx

import fem_robust as fr
from fem_robust.estimation.families import coarsened
from fem_robust.estimation.families.coarsened import Coarsened
from fem_robust.estimation.median import Median


@pytest.fixture(autouse=True)
def small_meshes_count_as_large(monkeypatch):
    monkeypatch.setattr(coarsened, "_LARGE_STATE", 0)
    monkeypatch.setattr("fem_robust.estimation.median._SMALL_STATE", 0)


def problem(weight):
    return rod.problem(lambda p: {"penalty": fem.Constant(p.level.mesh, weight) * p.u**2 * dx}, levels=4)


def test_its_gradient_is_exact_and_near_the_finest_ones():
    median, (control, direction) = (
        Median(sampled.estimator(own := problem(1e-3)).models),
        sampled.somewhere(own),
    )
    model, space = Coarsened.around(median, control), median.models.spaces[3]
    behind, here, ahead = (model.evaluate(3, control + step * direction) for step in (-1, 0, 1))
    assert (ahead.cost - behind.cost) / 2 == pytest.approx(space.inner(here.gradient, direction), rel=1e-9)
    assert (
        0
        < space.norm(here.gradient - median.evaluate(3, control).gradient)
        < 0.05 * space.norm(here.gradient)
    )


@pytest.mark.parametrize("weight", [0.0, 1e-12])
def test_it_is_not_used_where_the_penalty_is_too_weak_for_the_short_waves(weight):
    own = problem(weight)
    assert Coarsened.around(Median(sampled.estimator(own).models), sampled.somewhere(own)[0]) is None


def test_a_run_finds_as_good_a_control_with_fewer_fine_solves(monkeypatch):
    ours = fr.minimize(problem(1e-3), gap=1e-4, progress=False)
    monkeypatch.setattr(coarsened, "_LARGE_STATE", np.inf)
    plain = fr.minimize(problem(1e-3), gap=1e-4, progress=False)
    assert ours.converged
    costs = [fr.evaluate(problem(1e-3), own.control, rmse=1.0).cost for own in (ours, plain)]
    assert costs[0] == pytest.approx(costs[1], rel=2e-3)
    assert ours.cycles[0]["fine_solves"] < plain.cycles[0]["fine_solves"]
