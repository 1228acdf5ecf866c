"""What an adapter may add to its `Core`. Every member here has a default."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Protocol, TypeAlias

import numpy as np

from fem_robust.arrays import Array
from fem_robust.protocol.constraints import Constraint
from fem_robust.protocol.core import Core
from fem_robust.protocol.risk_measures import Risks
from fem_robust.space import Space, size_of

if TYPE_CHECKING:
    from fem_robust.arrays import Matrix

# The largest `scenario_table` that is summed exactly beside other random inputs. Each row multiplies the
# cost of even the first samples, so a larger table is sampled.
MAX_STRATA = 16

# For some constraints, a number for each of their maxima, whose square is added to the argument's variance.
Floors: TypeAlias = Mapping[str, Sequence[float]]


class ObjectiveTerms(Core, Protocol):
    """The terms of the objective beside the mean cost: J(u) = risk[cost(u)] + penalty(u) + w . |u|.

    Attributes:
        risk: A risk measure or a list of them; `None` minimizes the mean.
    """

    risk: Risks = None

    def penalty(self, level: int, control: Array) -> tuple[float, Array]:
        """The part of the objective that depends on the control alone, and its partial derivatives."""
        return 0.0, np.zeros_like(control)

    def l1_weights(self, level: int) -> Array | None:
        """The weights w of the term w . |u|, which `penalty` leaves out."""
        return None

    def smooth_maxima(self, width: float, floors: Floors | None = None) -> bool:
        """Smooth each `maximum` term over `width` standard deviations of its argument. True if any exists.

        Only an adapter whose solutions list their `maxima` is given `floors`.
        """
        return False


class FeasibleSet(Core, Protocol):
    """The bounds and the constraints on the control."""

    def limits(self, level: int) -> tuple[Array, Array] | None:
        """The lower and upper bound of each entry of the control, infinite where there is none."""
        return None

    def declared_constraints(self) -> Mapping[str, Constraint]:
        """The constraints beside the bounds, by name.

        For a constraint on the control alone, `quantity` is a function of `(level, control)`. It returns the
        value and its partial derivatives, and then the unsmoothed value if it holds a smoothed maximum. For
        a random constraint, `quantity` is `None`, and `solve` gives the values in `Solution.quantities`.
        """
        return {}


class DescentHints(Core, Protocol):
    """What helps the optimizer to take good steps.

    Attributes:
        quadratic: Whether every cost and the penalty are quadratic in the control, and the state is
            affine in it. A line search then needs one gradient in place of two.
    """

    quadratic: bool = False

    def initial(self, level: int) -> Array:
        """The control to start from."""
        return np.zeros(size_of(self.control_space(level)))

    def max_step(self, level: int, control: Array, direction: Array) -> float:
        """The longest step along `direction` that is worth trying, such as a stability limit."""
        return math.inf

    def penalty_hessian(self, level: int, control: Array) -> Matrix | None:
        """A positive semidefinite matrix near the Hessian of a penalty on the control's gradient."""
        return None


class SamplingHints(Core, Protocol):
    """What helps the estimator to choose and to schedule its samples."""

    def work(self, level: int) -> float:
        """The work of one state and adjoint solve, in any unit. It is a model, never a clock reading."""
        return float(size_of(self.control_space(level)))

    def batch_size(self, level: int) -> int:
        """The most realizations that `solve` should get at once."""
        return max(1, min(256, 16384 // size_of(self.control_space(level))))

    def leading(self, level: int) -> int:
        """How many of the first normal numbers get Sobol points. Order those by falling importance."""
        return min(self.dimension(level), 64)

    def scenario_table(self) -> tuple[Array, Array] | None:
        """Rows of values for the first normal numbers, and their probabilities, to sum over exactly."""
        return None

    def input_derivatives(
        self, level: int, control: Array, normals: Array, name: str | None
    ) -> tuple[Array, Array] | None:
        """The constraint `name`, or else the cost, for each row of `normals`, and its derivatives by them.

        They lead the samples to rare failures. Without them, finite differences do. A derivative that is NaN
        is replaced by a wide secant, which suits a number that acts by jumps.
        """
        return None


class Reporting(Core, Protocol):
    """What a result shows beside the control and the cost."""

    def state_space(self, level: int) -> Space | None:
        """The space of `Solution.states`, for their mean and variance and for `StateVariance`."""
        return None

    def describe(self) -> dict[str, str]:
        """Texts that identify the problem. They are saved with results, and a resumed run must match them."""
        return {}

    def notes(self) -> list[str]:
        """Sentences that a user should read with the result, such as a doubt about the meshes."""
        return []


class Diagnostics(Core, Protocol):
    """The adapter's own checks. Each returns sentences for the user, and none if all is well."""

    def discrepancies(self, level: int, control: Array) -> list[str]:
        """How `solve` disagrees with an independent calculation. Any sentence stops a run."""
        return []

    def suspect_inputs(self) -> list[str]:
        """Which inputs may keep the cost from having a mean. This is shown if the samples do not converge."""
        return []

    def doubts(self, level: int, control: Array, samples: int) -> list[str]:
        """Why an estimate from so many samples may be further off than its standard error says."""
        return []
