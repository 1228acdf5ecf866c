"""Points and helpers for tests of random fields.

The samplers are linear, so pushing the identity through them gives their covariance exactly.
"""

import numpy as np
from scipy import special

from fem_robust.fields.covariances import Exponential, Matern, SquaredExponential
from fem_robust.fields.inputs import RandomInputs
from fem_robust.fields.laws import Gaussian

ROUGH = Exponential(0.1, 0.3)


def lattice(cells, sides=1.0):
    """The vertices, by level, of a uniformly refined box."""

    def points(level):
        counts = np.array(cells) << level
        return np.indices(counts + 1).reshape(len(cells), -1).T / counts * sides

    return points


def scattered(dimension):
    """Nested sets of points that lie on no lattice. The first two are opposite corners."""
    cloud = np.random.default_rng(1).random((400, dimension))
    cloud[:2] = [[0], [1]]
    return lambda level: cloud[: 50 << level]


def inputs(law, points, spacing=0.125, **options):
    """The random inputs of a problem whose only input is "k"."""
    return RandomInputs({"k": law}, points, spacing, **options)


def formula(covariance, x, y):
    """The exact covariance matrix of the points `x` and `y`."""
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
    matrix = np.vstack([random.realize(level, block)[member][name][:, columns] for block in blocks])
    require_transposed(random, level, name)
    return matrix


def require_transposed(random, level, name):
    """`pull_back` is the transpose of the derivative of `realize`."""
    generator = np.random.default_rng(0)
    normals, direction = generator.standard_normal((2, 2, random.dimension(level)))
    here, ahead, behind = (random.realize(level, normals + h * direction)[0] for h in (0, 1e-5, -1e-5))
    rows = generator.standard_normal(here[name].shape)
    slopes = (random.pull_back(level, normals, here, {name: rows}) * direction).sum(axis=1)
    changes = (ahead[name] - behind[name]) * rows / 2e-5
    np.testing.assert_allclose(slopes, changes.sum(axis=1), atol=1e-6 * np.abs(changes).sum())


def affine(random, level, member=0):
    """The values m at zero, and the matrix F with values = m + normals @ F."""
    median = random.realize(level, np.zeros((1, random.dimension(level))))[member]["k"][0]
    return median, factor(random, level, member) - median


def simple_kriging(covariance, x, points, values, noise=0.0):
    """The mean and the covariance at `x` by the formulas of simple kriging. `covariance` maps two arrays."""
    weights = np.linalg.solve(
        covariance(points, points) + noise**2 * np.eye(len(points)), covariance(points, x)
    )
    return values @ weights, covariance(x, x) - covariance(x, points) @ weights


def gram(matrix):
    return matrix.T @ matrix


def draw(random, level, batch=2):
    return random.realize(level, np.random.default_rng(0).standard_normal((batch, random.dimension(level))))


def assert_exact(covariance, points, level):
    """Check the sampled covariance against its formula, at 120 of the points."""
    x = points(level)
    columns = np.linspace(0, len(x) - 1, 120).astype(int)
    found = gram(factor(inputs(Gaussian(covariance), points), level, columns=columns))
    assert abs(found - formula(covariance, x[columns], x[columns])).max() < 1e-10 * covariance.variance


FAMILIES = [
    Exponential,
    SquaredExponential,
    lambda variance, length: Matern(variance, length, 0.2),
    lambda variance, length: Matern(variance, length, 1.5),
    lambda variance, length: Matern(variance, length, 2.5),
    lambda variance, length: Matern(variance, length, 25),
]
