"""The prior samples for Matheron's rule, arranged so that the first normal numbers matter most.

A prior sample x = (g, e) is a stationary field g on a grid, with the normal numbers e of its simulated
measurements d. Matheron's rule gives the conditioned field c = g - Cov(g, d) Cov(d)^-1 d, linear in x.
If L^T c are the leading Karhunen-Loeve coefficients of c, and eta is standard normal, then

    x + Cov(x, L^T c) (eta - L^T c)

has the law of x, and its conditioned field has the coefficients eta. Since the law is unchanged, the next
coarser level can condition the same sample on its own grid.
"""

import numpy as np

from fem_robust.arrays import Array
from fem_robust.fields.conditioning.grid_observations import GridObservations
from fem_robust.fields.sampling.samplers import Sampler, anchor_nodes, leading_functionals


class PriorSampler:
    """Maps the normal numbers (eta, those of `sampler`, e) to x. The length of eta is `leading`."""

    def __init__(self, sampler: Sampler, observations: GridObservations, *, leading_modes: bool) -> None:
        self._sampler, self._observations = sampler, observations
        self.leading = 0
        if leading_modes:
            self._find_leading_modes()
        self.dimension = self.leading + sampler.dimension + observations.dimension

    def __call__(self, normals: Array) -> tuple[Array, Array]:
        """Return g (batch, nodes) and e."""
        eta, field_normals, e = np.split(normals, np.cumsum([self.leading, self._sampler.dimension]), axis=1)
        fields = self._sampler(field_normals)
        if self.leading == 0:
            return fields, e
        kriged = self._observations.measure(fields, e) @ self._kriging_weights.T
        shifts = eta - fields[:, self._anchors] @ self._functionals + kriged
        fields += shifts @ self._field_modes
        return fields, e + shifts @ self._normal_modes

    def transposed(self, by_field: Array, by_e: Array) -> Array:
        """Turn derivatives by g and by e into those by the normal numbers."""
        by_eta = np.empty((len(by_field), 0))
        if self.leading:
            by_eta = by_field @ self._field_modes.T + by_e @ self._normal_modes.T
            through_field, through_e = self._observations.measure_transposed(by_eta @ self._kriging_weights)
            by_field, by_e = by_field + through_field, by_e + through_e
            by_field[:, self._anchors] -= by_eta @ self._functionals.T
        return np.hstack([by_eta, self._sampler.transposed(by_field), by_e])

    def _find_leading_modes(self) -> None:
        """Find L from Cov(c) on a coarse subgrid, the anchors, and then Cov(g, L^T c) and Cov(e, L^T c)."""
        observations = self._observations
        correlation, grid = observations.correlation, observations.grid
        self._anchors = anchor_nodes(grid)
        nodes = grid.coordinates()
        anchors = nodes[self._anchors]
        cross = observations.covariance_with_nodes(self._anchors)
        weights = observations.solve(cross)
        conditional = correlation.matrix(anchors, anchors) - weights @ cross.T
        self._functionals = leading_functionals(conditional, grid.indices()[self._anchors])
        self.leading = self._functionals.shape[1]
        if self.leading == 0:
            return
        self._kriging_weights = self._functionals.T @ weights
        prior_modes = correlation.weighted_sum(anchors, self._functionals, nodes)
        self._field_modes = prior_modes - observations.covariance_with_field(self._kriging_weights)
        self._normal_modes = -observations.covariance_with_normals(self._kriging_weights)
