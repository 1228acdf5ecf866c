"""Bad laws are refused by name."""

import numpy as np
import pytest
from point_sets import PAPER, inputs, lattice
from scipy import stats

from fem_robust.errors import InputError
from fem_robust.fields.covariances import Exponential, Matern, SquaredExponential
from fem_robust.fields.laws import Gaussian, LogNormal
from fem_robust.parallel import memory


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Exponential(-1, 1), "variance must be a finite number of at least 0"),
        (lambda: Exponential(1, 0), "length must be a finite number above 0"),
        (lambda: Exponential(1, (1, np.nan)), r"length\[1\] must be"),
        (lambda: SquaredExponential(1, ()), "one for each of 1 to 3 axes"),
        (lambda: Matern(1, 1, 0), "smoothness must be a finite number above 0"),
        (lambda: Gaussian(0.1), "covariance must be an Exponential"),
        (lambda: Gaussian(PAPER, mean="1"), "mean must be a finite number"),
        (lambda: Gaussian(PAPER, modes=0), "modes must be a whole number of at least 1"),
        (lambda: LogNormal(PAPER, median=0), "median must be a finite number above 0"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (1.0, "'k' must be a Gaussian, a LogNormal or a frozen"),
        (PAPER, "'k' was given a covariance"),
        (stats.norm, "'k' is not frozen"),
        (stats.norm([0, 1]), "'k' must be one number"),
        (stats.norm(0, -1), r"'k' has invalid parameters: the `ppf` of norm\(0, -1\)"),
        (Gaussian(Exponential(1, (1, 2, 3))), "'k' has length=.* but the mesh is 2D"),
    ],
)
def test_bad_laws_are_named(law, message):
    with pytest.raises(InputError, match=message):
        inputs(law, lattice((2, 2)))


def test_what_cannot_fit_is_refused_with_remedies(monkeypatch):
    monkeypatch.setattr(memory, "installed", lambda: 5e7)
    with pytest.raises(InputError, match=r"'k' on level 3, .* embedding .* fewer levels.* `modes=100`"):
        inputs(Gaussian(PAPER), lattice((8, 8, 8))).dimension(3)
    with pytest.raises(InputError, match=r"'k' on level 20, on a grid of 8388609 x 8388609 points"):
        inputs(Gaussian(PAPER), lattice((8, 8))).dimension(20)
    with pytest.raises(InputError, match=r"'k', with modes=100000, .* fewer `modes`"):
        inputs(Gaussian(PAPER, modes=100_000), lattice((8, 8))).notes()
