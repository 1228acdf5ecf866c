"""All the random inputs of a problem, as one map from independent standard normal numbers.

An input is a *field*, which has a value at each vertex, or a *variable*: a number, a vector or a table's row.
The *trend* of a field is its mean or median before any measurement. Its *leading* normal numbers are the
coefficients of its largest Karhunen-Loeve modes. A *process* is a field on the time axis, or a table whose
rows are records. Either has a value at the start, and at the end of each time step.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from fem_robust.arrays import Array, Indices
from fem_robust.errors import InputError
from fem_robust.fields.domain import Domain, Inside
from fem_robust.fields.laws import FieldLaw, Gaussian, Law, Process, Scenarios, field_text
from fem_robust.fields.random_field import FieldSummary, RandomField
from fem_robust.fields.time_axis import TimeDomain, require_cover
from fem_robust.fields.trends import Evaluate, describe_field, on_time_axis
from fem_robust.fields.variables.normal_vectors import normal_quantiles
from fem_robust.fields.variables.scenarios import ScenarioTable, selecting_normals
from fem_robust.fields.variables.signs import PROBABILITIES, sign_warning
from fem_robust.fields.variables.variable import Variable, variable_of
from fem_robust.parallel.columns import Columns
from fem_robust.parallel.rank_group import SERIAL, RankGroup
from fem_robust.protocol.capabilities import MAX_STRATA
from fem_robust.space import linear_interpolation

# The fields together get at most this many leading normal numbers. Sobol points gain little on more.
_MAX_LEADING = 128
# Up to this many combinations, a sum over all takes no more samples than an ordinary estimate would.
MAX_SCENARIOS = 1024
# A law's quantile function is differentiated over this step. A smaller one would round far out in a tail.
_STEP = 1e-3


class RandomInputs:
    """Independent random fields and variables on a mesh hierarchy. A level is set up on first use.

    The normal numbers of a realization form four parts, each ordered by name: the variables that `scenarios`
    enumerates, the other variables, the leading modes of the fields (interleaved), and all that remain.

    Args:
        laws: The law of each name.
        points: Gives the vertices (n, d) of a level, in any order.
        spacing: The typical edge length of each level, or of the coarsest if each level halves it.
        box: The lowest and the highest corner (2, d) of all levels, if they reach beyond the coarsest.
        evaluate: Gives the values (n,) of a `fem.Function` at points (n, d).
        inside: Tells for each of the points (n, d) whether it lies in the domain.
        groups: Gives the group of ranks over which a level's vertices are distributed.
        times: The start, and the end of each time step, on level 0; `None` for a steady model.
    """

    def __init__(
        self,
        laws: Mapping[str, Law],
        points: Callable[[int], Array],
        spacing: float | Sequence[float],
        *,
        box: ArrayLike | None = None,
        evaluate: Evaluate | None = None,
        inside: Inside | None = None,
        groups: Callable[[int], RankGroup] = lambda level: SERIAL,
        times: Array | None = None,
    ) -> None:
        self._domain = Domain(points, spacing, box, inside, groups)
        self._evaluate = evaluate
        self._laws = dict(sorted(laws.items()))
        self._fields: dict[str, RandomField] = {}
        self._times = {} if times is None else {0: times}
        self._recorded_times: dict[str, Array] = {}
        variables = {}
        for name, law in self._laws.items():
            if isinstance(law, FieldLaw):
                self._fields[name] = RandomField(name, law, self._domain, evaluate)
            elif not isinstance(law, Process):
                variables[name] = variable_of(name, law)
            elif isinstance(law.law, Scenarios) or times is None:
                self._recorded_times[name] = np.asarray(law.times)
                require_cover(f"The process {name!r}", self._recorded_times[name], times)
                variables[name] = variable_of(name, law.law)
            else:
                self._fields[name] = RandomField(
                    name, on_time_axis(name, law.law), TimeDomain(self._times), None
                )
        self._standardized = {name: f.standardized for name, f in self._fields.items() if f.standardized}
        self._enumerated = _enumerable(variables, MAX_SCENARIOS)
        if self._standardized or len(self._enumerated) < len(variables):
            # Some inputs must be sampled. Each combination is then a stratum with samples of its own.
            self._enumerated = _enumerable(variables, MAX_STRATA)
        self._variables = {name: variables[name] for name in self._enumerated} | variables
        self._variable_normals = sum(variable.dimension for variable in variables.values())
        self._layouts: dict[int, dict[str, tuple[list[int], slice]]] = {}

    def declare(self, level: int, laws: Mapping[str, Law], times: Array | None = None) -> None:
        """Register the laws of a finer level. Only trends that vary in space may differ from level 0's."""
        texts = {name: describe_law(name, law) for name, law in laws.items()}
        if texts != {name: describe_law(name, law) for name, law in self._laws.items()}:
            raise InputError(
                f"Level {level} declares other random inputs than level 0. Declare the same on all."
            )
        for name, law in laws.items():
            if isinstance(law, FieldLaw):
                self._fields[name].laws[level] = law
        if times is not None:
            self._times[level] = times

    def refresh(self) -> bool:
        """Evaluate the trends that vary in space again, and tell whether any has changed."""
        changes = [field.refresh() for field in self._fields.values()]
        return any(changes)

    def dimension(self, level: int) -> int:
        """How many normal numbers this rank needs for a realization on `level`; 0 if nothing is random."""
        return self._variable_normals + sum(field.dimension(level) for field in self._standardized.values())

    def local_normals(self, level: int) -> Columns:
        """Which of the normal numbers of a whole realization this rank needs, on a distributed level."""
        parts = [Columns.all(self.leading(level))]
        for name, (leading, _) in self._layout(level).items():
            parts.append(self._standardized[name].columns(level).without_first(len(leading)))
        return Columns.joined(parts)

    def leading(self, level: int) -> int:
        """How many of the first normal numbers matter most: those of the variables and the leading modes."""
        return self._variable_normals + sum(len(leading) for leading, _ in self._layout(level).values())

    def realize(self, level: int, normals: Array) -> tuple[dict[str, Array], dict[str, Array] | None]:
        """Turn each row of `normals` into one realization. Zeros give the medians.

        Returns:
            The values by name on `level`, and those of the same realizations on `level - 1` (`None` on
            level 0). A field is an array (batch, vertices), a variable (batch, entries), and a process
            (batch, times * entries), in C order.
        """
        variables = self._realize_variables(normals)
        members = [self._on_level(index, variables) for index in (level, level - 1) if index >= 0]
        for name, field in self._fields.items():
            realized = field.realize(level, self._field_normals(name, level, normals))
            for member, values in zip(members, realized, strict=True):
                member[name] = values
        return members[0], members[1] if level else None

    def pull_back(
        self, level: int, normals: Array, values: Mapping[str, Array], derivatives: Mapping[str, Array]
    ) -> Array:
        """Turn `derivatives` by some of the `values` that `realize` gave into those by the `normals`.

        On a distributed level, the ranks that share a normal number each have a part of its derivative.
        """
        result, columns = np.zeros(normals.shape), self.columns(level)
        for name, rows in derivatives.items():
            if name in self._standardized:
                result[:, columns[name]] = self._fields[name].pull_back(level, values[name], rows)
            elif name in self._variables:
                own, variable = normals[:, columns[name]], self._variables[name]
                for column, step in zip(columns[name], _STEP * np.eye(own.shape[1]), strict=True):
                    change = {name: variable.realize(own + step) - variable.realize(own - step)}
                    result[:, column] = (self._on_level(level, change)[name] * rows).sum(axis=1) / (2 * _STEP)
        return result

    def medians(self, level: int) -> dict[str, Array]:
        """The values of `realize` at zero, without setting up the level's samplers."""
        fields = {name: field.median(level)[None].copy() for name, field in self._fields.items()}
        return self._on_level(level, self._realize_variables(np.zeros((1, self._variable_normals)))) | fields

    def columns(self, level: int) -> dict[str, Indices]:
        """For each input, which of this rank's normal numbers it depends on."""
        ends = np.cumsum([0, *(variable.dimension for variable in self._variables.values())])
        columns = dict(
            zip(self._variables, itertools.starmap(np.arange, itertools.pairwise(ends)), strict=True)
        )
        columns |= {
            name: np.r_[leading, rest].astype(int) for name, (leading, rest) in self._layout(level).items()
        }
        return {name: columns.get(name, np.arange(0)) for name in self._laws}

    def scenarios(self) -> tuple[Array, Array] | None:
        """Enumerate the s combinations of the k variables that have few outcomes; `None` if there are none.

        Returns:
            The values (s, k) of the first k normal numbers that select them, and their probabilities (s,).
        """
        if not self._enumerated:
            return None
        rows = np.array(list(itertools.product(*map(selecting_normals, self._enumerated.values()))))
        probabilities = np.prod(list(itertools.product(*self._enumerated.values())), axis=1)
        return rows, probabilities / probabilities.sum()

    def summaries(self, level: int) -> dict[str, FieldSummary]:
        """The moments of each field in space."""
        names = [name for name, law in self._laws.items() if isinstance(law, FieldLaw)]
        return {name: self._fields[name].summary(level) for name in names}

    def sign_warnings(self) -> list[str]:
        """Warnings about the inputs that lie mostly on one side of zero, and yet can reach it."""
        quantiles = {name: variable.quantiles(PROBABILITIES) for name, variable in self._variables.items()}
        for name in self._standardized:
            if isinstance(self._fields[name].laws[0], Gaussian):
                summary = self._fields[name].summary(0)
                # A field whose mean changes sign or vanishes is not meant to keep its sign.
                if summary.mean.min() * summary.mean.max() > 0:
                    quantiles[name] = normal_quantiles(summary.mean, summary.deviation, PROBABILITIES)
        return list(filter(None, (sign_warning(name, quantiles[name]) for name in sorted(quantiles))))

    def rare_row_warnings(self, samples: int) -> list[str]:
        """Warnings about the sampled tables with rare or outlying rows that `samples` draws may miss."""
        return [
            f"The table of the random input {name!r} is sampled, and {samples} samples may well have missed "
            f"{len(rare)} of its rows that are rare or far out, with a probability of {rare.sum():.2g} in "
            f"all. The errors do not cover them. Tables are summed exactly up to {MAX_SCENARIOS} rows, or "
            f"{MAX_STRATA} beside other random inputs: merge the ordinary rows into fewer."
            for name, table in self._variables.items()
            if isinstance(table, ScenarioTable) and name not in self._enumerated
            if len(rare := table.missable_probabilities(samples))
        ]

    def describe(self) -> dict[str, str]:
        points = self._domain.vertices(0)
        texts = {name: describe_law(name, law, points, self._evaluate) for name, law in self._laws.items()}
        for name, field in self._fields.items():
            if isinstance(self._laws[name], Process):
                texts[name] = f"Process({describe_field(name, field.laws[0], self._times[0][:, None], None)})"
        return {f"input {name}": text for name, text in texts.items()}

    def notes(self) -> list[str]:
        """Notes on truncated expansions, and on fields that the coarsest mesh does not resolve."""
        return [note for field in self._standardized.values() for note in field.notes()]

    def _realize_variables(self, normals: Array) -> dict[str, Array]:
        values = {}
        start = 0
        for name, variable in self._variables.items():
            values[name] = variable.realize(normals[:, start : start + variable.dimension])
            start += variable.dimension
        return values

    def _on_level(self, level: int, variables: dict[str, Array]) -> dict[str, Array]:
        """A copy of the variables' values, with each record read at the level's times."""
        values = {name: rows.copy() for name, rows in variables.items()}
        for name in self._recorded_times.keys() & values.keys():
            times = self._recorded_times[name]
            records = values[name].reshape(len(values[name]), len(times), -1).swapaxes(0, 1)
            read = linear_interpolation(times, self._times[level]) @ records.reshape(len(times), -1)
            values[name] = read.reshape(-1, *records.shape[1:]).swapaxes(0, 1).reshape(records.shape[1], -1)
        return values

    def _field_normals(self, name: str, level: int, normals: Array) -> Array:
        if name not in self._standardized or len(self._standardized) == 1:  # No copy is needed.
            return normals[:, self._variable_normals :]
        leading, rest = self._layout(level)[name]
        return np.hstack([normals[:, leading], normals[:, rest]])

    def _layout(self, level: int) -> dict[str, tuple[list[int], slice]]:
        """For each field, the columns of its leading normal numbers and of the rest."""
        if level not in self._layouts:
            counts = {name: field.leading(level) for name, field in self._standardized.items()}
            interleaved = [name for mode in range(_MAX_LEADING) for name in counts if mode < counts[name]]
            owners = dict(enumerate(interleaved[:_MAX_LEADING], start=self._variable_normals))
            layout = {}
            stop = self._variable_normals + len(owners)
            for name, field in self._standardized.items():
                leading = [column for column, owner in owners.items() if owner == name]
                start, stop = stop, stop + field.dimension(level) - len(leading)
                layout[name] = leading, slice(start, stop)
            self._layouts[level] = layout
        return self._layouts[level]


def shape_of(name: str, law: Law) -> tuple[int, ...]:
    """The shape of the coefficient of the input `name`. Raises `InputError` if `law` is not a law."""
    if isinstance(law, Process):
        return shape_of(name, law.law)[1:]
    return () if isinstance(law, FieldLaw) else variable_of(name, law).shape


def describe_law(name: str, law: Law, points: Array | None = None, evaluate: Evaluate | None = None) -> str:
    """The text that identifies a law in stored runs. Without `points`, all trends that vary look alike."""
    if isinstance(law, Process):
        return repr(law)
    if not isinstance(law, FieldLaw):
        return variable_of(name, law).describe()
    return field_text(law) if points is None else describe_field(name, law, points, evaluate)


def _enumerable(variables: dict[str, Variable], limit: int) -> dict[str, Array]:
    """The outcomes' probabilities for the shortest tables that together have at most `limit` combinations."""
    outcomes = {name: variable.outcomes(limit) for name, variable in variables.items()}
    tables = {name: table for name, table in outcomes.items() if table is not None}
    names = sorted(tables, key=lambda name: len(tables[name]))
    combinations = np.cumprod([float(len(tables[name])) for name in names])
    return {name: tables[name] for name in sorted(names[: np.count_nonzero(combinations <= limit)])}
