"""The protocol between the optimizer and a discretized problem."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from fem_robust.errors import InputError, integer

if TYPE_CHECKING:
    import scipy.sparse as sp

    from fem_robust.constraints import Constraint
    from fem_robust.risk import Risks

    Matrix: TypeAlias = sp.sparray | sp.spmatrix | NDArray[np.float64]

Array = NDArray[np.float64]
Indices = NDArray[np.signedinteger]

# Beside other random inputs, a larger table would make even the warm-up dear, and is sampled instead.
MOST_STRATA = 16


@dataclass(frozen=True)
class Space:
    """The controls, or the states, of one level.

    Attributes:
        mass: The symmetric positive definite matrix of the L2 product, sparse or dense. Bounds need
            it diagonal for controls. For states only `StateVariance` reads it; otherwise it may be `None`,
            if the prolongation or the points show the size.
        prolongation: The matrix that takes a vector of the next coarser level to this one; `None` on
            level 0. Restriction is its adjoint in the L2 products.
        points: Where the entries of a vector sit, as an array (entries, dimension), for the output.
        blocks: The parts of a control that have units of their own: the indices of each, by name. Each
            entry belongs to one, and neither matrix may couple two.
    """

    mass: Matrix | None
    prolongation: Matrix | None = None
    points: Array | None = None
    blocks: Mapping[str, Indices] | None = None


def size_of(space: Space) -> int:
    """The length of a `Space`'s vectors, from whichever of its parts is there."""
    for part in (space.mass, space.prolongation, space.points):
        if part is not None:
            return int(np.shape(part)[0])
    raise InputError("A Space needs a mass matrix, a prolongation or points.")


def blocks_of(space: Space) -> dict[str, Indices]:
    """The blocks of a space. Without any, it is one block."""
    entries = np.arange(size_of(space))
    given = getattr(space, "blocks", None)
    if given is None:
        return {"control": entries}
    blocks = {name: entries[indices] for name, indices in given.items()}
    if not blocks or not np.array_equal(np.sort(np.concatenate(list(blocks.values()))), entries):
        raise InputError("The blocks of a Space must hold each of its entries once.")
    return blocks


@dataclass(frozen=True)
class Solution:
    """A batch of realizations, solved at one control. Arrays have one row per realization.

    Attributes:
        costs: The cost of each realization, without the penalty.
        derivatives: Solves the adjoint problems. `derivatives(None)` returns the partial derivatives
            of each cost by the entries of the control, which are not yet L2 gradients. Given an array
            `s` shaped like `states`, it returns those of `costs[i] + s[i] @ states[i]`. Only
            `StateVariance` passes one.
        states: The states, at the final time if there is one. Needed if the adapter has a `state_space`.
        quantities: For each random constraint, by name, its values and their derivatives in place of costs.
        unsmoothed: Where `costs` hold a smoothed maximum, their values with the true one.
    """

    costs: Array
    derivatives: Callable[[Array | None], Array]
    states: Array | None = None
    _: KW_ONLY
    quantities: Mapping[str, Solution] = field(default_factory=dict)
    unsmoothed: Array | None = None


class Adapter(Protocol):
    """All that the optimizer knows about a problem.

    Define `levels` and the first four methods. The other members have defaults. Level 0 is the
    coarsest. Every rank holds the whole adapter and calls it with batches of its own, so no method may
    communicate, and equal arguments must give equal results.

    Attributes:
        levels: The number of levels.
        quadratic: Whether every cost and the penalty are quadratic in the control, and the state is
            affine in it. A line search then needs one gradient in place of two.
        risk: A risk measure or a list of them; `None` minimizes the mean.
    """

    levels: int
    quadratic: bool = False
    risk: Risks = None

    def control_space(self, level: int) -> Space:
        """The inner product of the controls on `level`, and their prolongation from `level - 1`."""

    def dimension(self, level: int) -> int:
        """How many standard normal numbers make a realization on `level`; 0 if nothing is random."""

    def realize(self, level: int, normals: Array) -> tuple[Any, Any]:
        """Turn each row of `normals` into the random inputs of one realization.

        Returns:
            The batch on `level`, and the same realizations on `level - 1` (`None` on level 0). The second
            must have the law of the batches that `level - 1` makes itself. Zeros must give the median
            inputs. The optimizer only hands a batch back to `solve`. It keeps a batch between calls,
            within a memory cap, if the batch has an `nbytes` attribute.
        """

    def solve(self, level: int, control: Array, batch: Any) -> Solution:
        """Solve the state problem for each realization. Raise `SolveError` if any of them fails."""

    def penalty(self, level: int, control: Array) -> tuple[float, Array]:
        """The part of the objective that depends on the control alone, and its partial derivatives."""
        return 0.0, np.zeros_like(control)

    def state_space(self, level: int) -> Space | None:
        """The space of `Solution.states`, for their mean and variance."""
        return None

    def initial(self, level: int) -> Array:
        """The control to start from."""
        return np.zeros(size_of(self.control_space(level)))

    def limits(self, level: int) -> tuple[Array, Array] | None:
        """The lower and upper bound of each entry of the control, infinite where there is none."""
        return None

    def max_step(self, level: int, control: Array, direction: Array) -> float:
        """The longest step along `direction` that is worth trying, such as a stability limit."""
        return math.inf

    def work(self, level: int) -> float:
        """The cost of one state and adjoint solve, in any unit. A model, never a clock reading."""
        return float(size_of(self.control_space(level)))

    def batch_size(self, level: int) -> int:
        """The most realizations that `solve` should get at once."""
        return max(1, min(256, 16384 // size_of(self.control_space(level))))

    def leading(self, level: int) -> int:
        """How many of the normal numbers come first, by falling importance. They get Sobol points."""
        return min(self.dimension(level), 64)

    def declared_constraints(self) -> Mapping[str, Constraint]:
        """The constraints beside the bounds, by name.

        The `quantity` of one on the control alone is a function of `(level, control)` that returns its value
        and its partial derivatives, and if that holds a smoothed maximum the true value as well. That of a
        random one is `None`, and `solve` gives it in `Solution.quantities`.
        """
        return {}

    def l1_weights(self, level: int) -> Array | None:
        """The weights of a term `weights @ abs(control)`, which `penalty` leaves out."""
        return None

    def smooth_maxima(self, width: float) -> bool:
        """Smooth each maximum by this share of its values' spread from now on. Tells if there is any."""
        return False

    def penalty_hessian(self, level: int, control: Array) -> Matrix | None:
        """A positive semidefinite matrix near the penalty's second derivatives, if it holds gradients."""
        return None

    def scenario_table(self) -> tuple[Array, Array] | None:
        """Rows of values for the first normal numbers, and their probabilities, to sum over exactly."""
        return None

    def discrepancies(self, level: int, control: Array) -> list[str]:
        """Sentences on how `solve` disagrees with an independent calculation. Any stops a run."""
        return []

    def suspect_inputs(self) -> list[str]:
        """Sentences on inputs that may keep the cost from having a mean, to be shown if a run goes badly."""
        return []

    def doubts(self, level: int, control: Array, samples: int) -> list[str]:
        """Sentences on why an estimate from so many samples may be further off than its error says."""
        return []

    def describe(self) -> dict[str, str]:
        """What identifies the problem. It is saved with results, and a resumed run must match it."""
        return {}

    def notes(self) -> list[str]:
        """Sentences that a user should read with the result, such as a doubt about the meshes."""
        return []


def require_ordered(lower: Array | float, upper: Array | float) -> None:
    """Refuse bounds between which some entry has no room."""
    lower, upper = np.atleast_1d(lower, upper)
    crossed = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    if crossed.any():
        low, high = lower[crossed][0], upper[crossed][0]
        raise InputError(f"bounds: the lower bound {low:g} is not below the upper bound {high:g}.")


class _WithDefaults:
    """An adapter that does not inherit from `Adapter`, with the protocol's defaults filled in."""

    def __init__(self, adapter: object) -> None:
        self._adapter = adapter

    def __getattr__(self, name: str) -> Any:
        if hasattr(self._adapter, name):
            return getattr(self._adapter, name)
        default = getattr(Adapter, name)
        return default.__get__(self) if callable(default) else default


def complete(problem: object) -> Adapter:
    """Check that `problem` follows the protocol, and give it the defaults that it lacks."""
    for name in ("levels", "control_space", "dimension", "realize", "solve"):
        member = getattr(type(problem), name, None)
        if not hasattr(problem, name) or (member is not None and member is getattr(Adapter, name, None)):
            raise InputError(
                f"The problem must be a fem_robust.Problem or another Adapter, "
                f"but this {type(problem).__name__} has no `{name}`."
            )
    adapter = cast(Adapter, problem if Adapter in type(problem).__mro__ else _WithDefaults(problem))
    integer("levels", adapter.levels, at_least=1)
    return adapter
