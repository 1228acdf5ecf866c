"""The samplers are linear, so pushing the identity through them gives their covariance exactly."""

import gc
import weakref

import numpy as np
import pytest
from scipy import optimize, special, stats

from fem_robust.errors import InputError
from fem_robust.fields import samplers
from fem_robust.fields.covariances import Exponential, Matern, SquaredExponential
from fem_robust.fields.inputs import RandomInputs
from fem_robust.fields.laws import Gaussian, LogNormal, is_field
from fem_robust.parallel import memory

PAPER = Exponential(0.1, 0.3)


def lattice(cells, sides=1.0):
    def points(level):
        counts = np.array(cells) << level
        return np.indices(counts + 1).reshape(len(cells), -1).T / counts * sides

    return points


def scattered(dimension):
    """Nested sets of points that lie on no lattice. The first two are opposite corners."""
    cloud = np.random.default_rng(1).random((400, dimension))
    cloud[:2] = [[0], [1]]
    return lambda level: cloud[: 50 << level]


def inputs(law, points, spacing=0.125):
    return RandomInputs({"k": law}, points, spacing)


def formula(covariance, x, y):
    r = np.linalg.norm((x[:, None] - y) / covariance.length, axis=2)
    if isinstance(covariance, SquaredExponential):
        return covariance.variance * np.exp(-(r**2) / 2)
    nu = getattr(covariance, "smoothness", 0.5)
    t = np.sqrt(2 * nu) * np.where(r > 0, r, 1)
    values = 2 ** (1 - nu) / special.gamma(nu) * t**nu * special.kv(nu, t)
    return covariance.variance * np.where(r > 0, values, 1)


def factor(random, level, member=0, name="k", columns=slice(None)):
    """The matrix F with values = normals @ F."""
    n = random.dimension(level)
    blocks = (np.eye(min(256, n - start), n, start) for start in range(0, n, 256))
    return np.vstack([random.realize(level, block)[member][name][:, columns] for block in blocks])


def gram(matrix):
    return matrix.T @ matrix


def draw(random, level, batch=2):
    return random.realize(level, np.random.default_rng(0).standard_normal((batch, random.dimension(level))))


def assert_exact(covariance, points, level):
    x = points(level)
    columns = np.linspace(0, len(x) - 1, 120).astype(int)
    found = gram(factor(inputs(Gaussian(covariance), points), level, columns=columns))
    assert abs(found - formula(covariance, x[columns], x[columns])).max() < 1e-10 * covariance.variance


@pytest.fixture
def plain_embedding(monkeypatch):
    """Send small grids down the path of the finest levels."""
    monkeypatch.setattr(samplers, "_DENSE_POINTS", 0)
    monkeypatch.setattr(samplers, "_KRIGING_POINTS", 0)


KINDS = [
    Exponential,
    SquaredExponential,
    lambda variance, length: Matern(variance, length, 0.2),
    lambda variance, length: Matern(variance, length, 1.5),
    lambda variance, length: Matern(variance, length, 2.5),
    lambda variance, length: Matern(variance, length, 25),
]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("cells", [(40,), (9, 6), (4, 3, 5)])
def test_dense_covariance_is_exact(kind, cells):
    assert_exact(kind(2.0, (0.3, 0.8, 0.1)[: len(cells)]), lattice(cells, (1, 2, 0.5)[: len(cells)]), 0)


@pytest.mark.usefixtures("plain_embedding")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("length", [0.01, 0.1, 0.5, 10])
@pytest.mark.parametrize("cells", [(150,), (11, 7)])
def test_embedded_covariance_is_exact(kind, length, cells):
    assert_exact(kind(2.0, length), lattice(cells), 1)


@pytest.mark.usefixtures("plain_embedding")
@pytest.mark.parametrize(
    ("covariance", "cells"),
    [
        (Exponential(1, (0.3, 2)), (70, 2)),
        (Matern(1, (2, 0.1), 1.5), (2, 70)),
        (Exponential(1, (0.5, 0.05, 0.1)), (2, 5, 4)),
        (Matern(1, 0.5, 2.5), (4, 3, 5)),
    ],
)
def test_anisotropic_and_3d_embeddings_are_exact(covariance, cells):
    assert_exact(covariance, lattice(cells), 1)


@pytest.mark.parametrize(
    ("covariance", "cells"),
    [
        (PAPER, (700,)),
        (PAPER, (26, 24)),
        (Matern(1, 10, 2.5), (30, 30)),
        (SquaredExponential(1, (0.2, 0.6)), (30, 24)),
        (SquaredExponential(1, (0.1, 3)), (640, 2)),
        (SquaredExponential(1, (0.3, 0.5, 1)), (8, 9, 10)),
        (Exponential(1, 0.2), (8, 8, 8)),
    ],
)
def test_leading_modes_keep_the_covariance_exact(covariance, cells):
    assert_exact(covariance, lattice(cells), 0)


@pytest.mark.parametrize("cells", [16, 32])
def test_leading_modes_are_nearly_the_best(cells):
    points = lattice((cells, cells))
    random = inputs(Gaussian(PAPER), points)
    modes = random.realize(0, np.eye(random.leading(0), random.dimension(0)))[0]["k"]
    best = np.linalg.eigvalsh(formula(PAPER, points(0), points(0)))[::-1][: len(modes)]
    assert (np.cumsum((modes**2).sum(axis=1)) > 0.96 * np.cumsum(best)).all()


@pytest.mark.parametrize("covariance", [PAPER, Matern(1, 10, 1.5), Matern(1, 1, 2.5), Exponential(1, 10)])
def test_fine_grids_have_small_embeddings_and_the_right_increments(covariance):
    random = inputs(Gaussian(covariance), lattice((16, 16)))
    assert random.dimension(4) < 4 * 257**2
    assert random.leading(4) == 0
    z = draw(random, 4, 4)[0]["k"].reshape(-1, 257, 257)
    stencil, x = np.array([1, -3, 3, -1]), np.arange(4)[:, None] / 64
    expected = stencil @ formula(covariance, x, x) @ stencil
    assert np.mean(np.diff(z[:, ::4], 3, axis=1) ** 2) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize(("dimension", "spacing"), [(1, 0.003), (2, 0.08), (3, 0.3)])
def test_levels_telescope_on_unstructured_points(dimension, spacing):
    points = scattered(dimension)
    random = inputs(Gaussian(PAPER), points, spacing)
    own, coarse, fine = factor(random, 0), factor(random, 1, member=1), factor(random, 1)
    np.testing.assert_allclose(gram(coarse), gram(own), atol=1e-10 * PAPER.variance)
    np.testing.assert_allclose((fine**2).sum(axis=0), PAPER.variance, rtol=1e-9)
    assert abs(gram(fine) - formula(PAPER, points(1), points(1))).max() < PAPER.variance * spacing / 0.3


def test_coupling_tightens_with_the_level():
    random = inputs(Gaussian(Matern(1, 0.3, 1.5)), scattered(2))
    pairs = [draw(random, level, 50) for level in (1, 2, 3)]
    gaps = np.array([np.mean((fine["k"][:, :50] - coarse["k"][:, :50]) ** 2) for fine, coarse in pairs])
    assert (gaps[1:] < gaps[:-1] / 4).all()


@pytest.mark.parametrize("modes", [None, 10])
def test_members_agree_at_shared_vertices(modes):
    fine, coarse = draw(inputs(LogNormal(PAPER, modes=modes), lattice((16, 12))), 1)
    np.testing.assert_allclose(fine["k"].reshape(2, 33, 25)[:, ::2, ::2].reshape(2, -1), coarse["k"])
    assert fine["k"].flags.c_contiguous
    assert coarse["k"].flags.c_contiguous


def test_part_of_a_lattice_and_a_flat_mesh_are_exact():
    def corner(level):
        x = lattice((6, 6))(level)
        return np.insert(x[x.min(axis=1) <= 0.5], 1, 7.0, axis=1)

    assert_exact(Exponential(1, (0.2, 5, 0.6)), corner, 1)


def test_sampled_lognormal_has_its_median_mean_and_covariance():
    points = lattice((4, 4))
    k = draw(inputs(LogNormal(PAPER, median=3), points), 0, 40_000)[0]["k"]
    np.testing.assert_allclose(np.median(k, axis=0), 3, rtol=0.01)
    np.testing.assert_allclose(k.mean(axis=0), 3 * np.exp(0.05), rtol=0.01)
    np.testing.assert_allclose(np.cov(np.log(k).T), formula(PAPER, points(0), points(0)), atol=0.003)


def test_names_are_independent_and_their_leading_modes_take_turns():
    laws = {"c": Gaussian(PAPER), "s": stats.norm(), "b": Gaussian(PAPER, modes=70), "a": Gaussian(PAPER)}
    random = RandomInputs(laws, lattice((9, 9)), 1 / 9)
    owners = np.array([abs(factor(random, 0, name=name)).max(axis=1) > 0 for name in "sabc"])
    assert (owners.sum(axis=0) == 1).all()
    assert owners.argmax(axis=0)[:7].tolist() == [0, 1, 2, 3, 1, 2, 3]
    assert (random.dimension(0), random.leading(0)) == (271, 129)
    alone = factor(inputs(laws["c"], lattice((9, 9))), 0)
    np.testing.assert_allclose(factor(random, 0, name="c")[owners[3]], alone, atol=1e-14)


def test_zeros_give_the_medians():
    laws = {"g": Gaussian(PAPER, mean=-2), "k": LogNormal(PAPER, median=3), "s": stats.uniform(1, 2)}
    random = RandomInputs(laws, lattice((4,)), 0.25)
    for member, size in zip(random.realize(1, np.zeros((1, random.dimension(1)))), (9, 5), strict=True):
        found = {name: values.tolist() for name, values in member.items()}
        assert found == {"g": [[-2] * size], "k": [[3] * size], "s": [[2]]}


def test_variance_zero_is_not_random():
    random = inputs(LogNormal(Exponential(0, 0.01), median=2), lattice((4,)))
    assert (random.dimension(0), random.leading(0), random.notes()) == (0, 0, [])
    fine, coarse = draw(random, 0)
    assert coarse is None
    np.testing.assert_array_equal(fine["k"], np.full((2, 5), 2.0))


def test_scalars_follow_their_ppf_and_stay_finite():
    values = inputs(stats.norm(1, 2), lattice((4,))).realize(0, np.array([[0.7], [-50], [50]]))[0]["k"]
    assert values[0, 0] == pytest.approx(2.4)
    assert np.isfinite(values).all()
    assert not is_field(stats.norm())


def test_truncation_keeps_the_known_share_in_1d():
    # On [-a, a] the eigenvalues are 2 l / (1 + (l w)^2), where w a + arctan(l w) is a multiple of pi / 2.
    length, modes = 0.3, 6
    roots = [
        optimize.brentq(lambda w, n=n: w / 2 + np.arctan(length * w) - n * np.pi / 2, 0, 100)
        for n in range(1, modes + 1)
    ]
    eigenvalues = 2 * length / (1 + (length * np.array(roots)) ** 2)
    random = inputs(Gaussian(Exponential(1, length), modes=modes), lattice((1000,)))
    np.testing.assert_allclose((factor(random, 0) ** 2).mean(axis=1), eigenvalues, rtol=0.01)
    assert f"keeps {eigenvalues.sum():.1%} of the variance" in random.notes()[0]
    assert random.dimension(7) == modes


def test_a_long_expansion_of_a_smooth_field_is_complete():
    covariance, points = SquaredExponential(1, (0.5, 0.8)), scattered(2)
    found = gram(factor(inputs(Gaussian(covariance, modes=200), points), 0))
    np.testing.assert_allclose(found, formula(covariance, points(0), points(0)), atol=1e-7)


@pytest.mark.parametrize("points", [lattice((12, 12)), scattered(2)])
@pytest.mark.parametrize("kind", [KINDS[0], KINDS[1], KINDS[4]])
@pytest.mark.parametrize(("level", "modes"), [(0, None), (1, None), (3, None), (0, 12)])
def test_samples_do_not_depend_on_order_origin_or_units(points, kind, level, modes):
    def order(index):
        return np.random.default_rng(index).permutation(len(points(index)))

    def moved(index):
        return 1e-3 * (points(index)[order(index)] + 1e5)

    first = draw(inputs(Gaussian(kind(1, 0.3), modes=modes), points, 1 / 12), level)[0]["k"]
    second = draw(inputs(Gaussian(kind(1, 0.3e-3), modes=modes), moved, 1e-3 / 12), level)[0]["k"]
    np.testing.assert_allclose(second, first[:, order(level)], atol=1e-6)


@pytest.mark.parametrize("level", [0, 2])
def test_the_limits_of_matern(level):
    def sample(covariance):
        return draw(inputs(Gaussian(covariance), lattice((8, 8))), level)[0]["k"]

    np.testing.assert_array_equal(sample(Matern(0.1, 0.3, 0.5)), sample(PAPER))
    for nu, length in [(1e-300, 0.3), (1e300, 0.3), (19.9, 1e200), (3.3, 1e-200)]:
        assert np.isfinite(sample(Matern(1, length, nu))).all()
    smooth = Matern(1, 0.3, 1e12), SquaredExponential(1, 0.3)
    np.testing.assert_allclose(
        *(gram(factor(inputs(Gaussian(c), lattice((9,))), 0)) for c in smooth), atol=1e-10
    )


def test_descriptions_and_notes():
    random = RandomInputs({"k": LogNormal(PAPER), "s": stats.uniform(1, scale=2)}, lattice((2, 2)), 0.5)
    assert random.describe() == {
        "input k": "LogNormal(Exponential(variance=0.1, length=0.3), median=1)",
        "input s": "uniform(1, scale=2) with 10%, 50% and 90% quantiles 1.2, 2, 2.8",
    }
    assert "does not resolve the correlation length 0.3 of the input 'k'" in random.notes()[0]
    assert inputs(LogNormal(Exponential(1, (0.6, 0.02))), lattice((2, 64))).notes() == []


def test_levels_are_lazy_and_nothing_waits_for_the_garbage_collector():
    asked = []
    random = inputs(Gaussian(PAPER), lambda level: asked.append(level) or lattice((8, 8))(level))
    draw(random, 3)
    assert sorted(asked) == [0, 2, 3]
    reference = weakref.ref(random)
    gc.disable()
    try:
        del random
        assert reference() is None
    finally:
        gc.enable()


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
