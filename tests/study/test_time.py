"""Processes, records, windows, a start time, and a schedule's previous piece."""

import dataclasses

import numpy as np
import pytest
import studied
import ufl
import zoo
from dolfinx import fem
from studied import FIELD, LENGTH, tank
from ufl import dx, grad, inner

import fem_robust as fr
from fem_robust.fields.inputs import RandomInputs

RAIN = fr.Process(FIELD)
TIMES, RECORD = [1.0, 2.3, 2.5, 4.0], [0.0, 4.0, -1.0, 2.0]


def histories(problem):
    return {name: rows[0] for name, rows in fr.sample(problem, None, 1).values.items()}


@pytest.mark.parametrize(
    ("coarse", "fine", "tolerance"), [(4, 8, 1e-9), (6, 10, 1e-9), (7, 5, 1e-9), (19, 23, 0.01)]
)
def test_both_members_are_one_realization_with_the_exact_law(coarse, fine, tolerance):
    times = [3 + np.linspace(0, 1, steps + 1) for steps in (coarse, fine)]
    random = RandomInputs({"q": RAIN}, lambda level: np.eye(2), 1.0, times=times[0])
    random.declare(1, {"q": RAIN}, times[1])
    factor = np.hstack([member["q"] for member in random.realize(1, np.eye(random.dimension(1)))][::-1])
    both = np.concatenate(times)
    np.testing.assert_allclose(factor.T @ factor, np.exp(-abs(both[:, None] - both) / LENGTH), atol=tolerance)


def test_the_integral_of_a_process_has_its_closed_form_where_the_steps_are_not_nested():
    law = fr.Process(fr.Gaussian(FIELD.covariance, mean=lambda t: 1.0 if t > 2.55 else 0.0))
    found = fr.evaluate(tank(lambda level: level.random("q", law), start=2.0)).outputs["level"]
    assert found["times"] == pytest.approx(np.linspace(2, 3, 11))
    assert found["mean"] == pytest.approx(np.maximum(found["times"] - 2.5, 0), abs=1e-9)
    assert np.all(
        abs(found["deviation"] - studied.tank_deviations(10)) <= 4 * found["deviation_error"] + 1e-9
    )


def test_past_records_are_summed_exactly():
    rows = np.array([RECORD, np.square(RECORD)])
    law = fr.Process(fr.Scenarios(np.stack([0 * rows, rows], axis=2), [3, 1]), times=TIMES)
    found = fr.evaluate(tank(lambda level: level.random("q", law)[1], start=2.0)).outputs["inflow"]
    first, second = (np.interp(found["times"], TIMES, row) for row in rows)
    assert found["mean"] == pytest.approx((3 * first + second) / 4)
    assert found["deviation"] == pytest.approx(np.sqrt(3) / 4 * abs(first - second), abs=1e-6)


@pytest.mark.parametrize(
    "inflow",
    [
        lambda level: level.series(TIMES, RECORD),
        lambda level: level.series(TIMES, np.outer(RECORD, [5, 1]))[1],
        lambda level: level.data([[0.0], [1.0]], np.outer(RECORD, [-1, 3]), times=TIMES),
    ],
)
def test_a_record_is_read_at_the_end_of_each_step(inflow):
    found = histories(tank(inflow, (10,), start=2.0))
    inflows = np.interp(np.linspace(2, 3, 11), TIMES, RECORD)
    assert found["inflow"] == pytest.approx(inflows)
    assert found["level"] == pytest.approx(np.append(0, np.cumsum(inflows[1:]) / 10))


def test_gauges_are_exact_at_their_points_and_a_window_is_closed():
    def outputs(level, y, q):
        points = [[0.1], [0.11], [0.7]]
        gauges = level.data(points, np.outer(RECORD, [1, -20, 300]), times=TIMES)
        return {"sum": gauges * level.dP(points[1:]), "peak": fr.maximum(q, during=(2.5, 2.8))}

    found = histories(tank(lambda level: level.series(TIMES, RECORD), (10,), 2.0, outputs))
    assert found["sum"] == pytest.approx(280 * found["inflow"])
    assert found["peak"] == pytest.approx([*found["inflow"][:9], *[found["inflow"][8]] * 2])


def test_the_cost_and_a_constraint_are_the_same_with_and_without_adjoints():
    problem = zoo.problem("weather")
    control, draws = problem.initial(1), fr.sample(problem, None, 1, seed=3)
    fields = draws.realization(0)
    given = {name: values.reshape(1, -1) for name, values in draws.inputs.items()} | {
        "k": fields["k"].x.array[None]
    }
    solution = problem.solve(1, control, problem._multilevel[1].simulation.batch(given, 1, False))
    assert draws.values["cost"] == pytest.approx(solution.unsmoothed)
    assert len(fields["state"]) == len(fields["flux"]) == len(draws.times) == 7


def smooth_in_time(steps):
    def model(level):
        y, u, v, _, _ = zoo.parts(level, law=None)
        V, t, dt = y.function_space, fem.Constant(level.mesh, 0.0), 2 / steps
        old, bump, last = fem.Function(V), fem.Function(V), u.copy()
        bump.interpolate(lambda x: 16 * x[0] * (1 - x[0]) * x[1] * (1 - x[1]))
        residual = ((y - old) / dt * v + 1e-5 * inner(grad(y), grad(v)) - u * v) * dx
        miss, rate = y - bump * ufl.sin(np.pi * t), (u - last) / fem.Constant(level.mesh, dt)
        evolution = fr.Evolution(old, 0.0, dt, steps, t, miss**2 * dx, 0.1 * rate**2 * dx)
        return fr.Model(
            y, fr.Schedule(u, previous=last), residual, bcs=[level.dirichlet(V, 0.0)], evolution=evolution
        )

    return fr.minimize(fr.Problem(model, zoo.square(1, 8)), gap=1e-6, progress=False)


def test_a_penalty_on_the_rate_has_the_optimum_of_a_dense_solve_and_does_not_stiffen():
    few, many = smooth_in_time(10), smooth_in_time(40)
    assert (few.cost, few.notes) == (pytest.approx(0.197910, abs=1e-6), [])
    assert many.fine_solves < 1.5 * few.fine_solves


def test_a_limit_on_the_change_from_piece_to_piece(tmp_path):
    def model(level):
        (y, v, _), q, last = studied.unknown(level), *(fem.Constant(level.mesh, 0.5) for _ in range(2))
        old, ramp = fem.Function(y.function_space), {"ramp": fr.Constraint(fr.maximum(q - last), upper=1.0)}
        evolution = fr.Evolution(old, 0.0, 0.5, 6, start=10.0)
        control = fr.Schedule(q, 3, previous=last)
        return fr.Model(
            y,
            control,
            (2 * (y - old) - q) * v * dx,
            (y - 20) ** 2 * dx,
            evolution=evolution,
            constraints=ramp,
        )

    result = fr.minimize(studied.line(model, 1), progress=False, out=tmp_path)
    assert np.array(result.control) == pytest.approx([1.5, 2.5, 3.5], abs=0.02)
    assert np.load(tmp_path / "control.npz")["times"] == pytest.approx([10, 11, 12, 13])


def in_a_stage(level):
    model = tank(lambda level: 1.0)._model(level)
    w, v, _ = studied.unknown(level)
    return dataclasses.replace(model, stages=[fr.Stage(w, (w - level.random("q", RAIN)) * v * dx)])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tank(lambda level: level.series(TIMES, RECORD)), "series of 4 readings does not cover"),
        (lambda: tank(lambda level: level.series([0, 2, 2], [1, 2, 3])), "series: the times must increase"),
        (lambda: tank(lambda level: level.series([0, 2], [1, np.nan])), "series: the values must be finite"),
        (lambda: tank(lambda level: level.series([0, 2], [1, 2, 3])), "one time for each"),
        (lambda: tank(lambda level: level.data([[0], [1]], np.ones((2, 3)), times=[0, 1])), "times, points"),
        (lambda: studied.formula(lambda level: level.series(TIMES, RECORD)), "needs an evolution"),
        (lambda: studied.formula(lambda level: level.random("q", RAIN)), "'q' varies in time"),
        (
            lambda: tank(lambda level: level.random("q", fr.Process(fr.Scenarios([RECORD]), TIMES))),
            "'q' does not",
        ),
        (lambda: fr.Process(fr.Scenarios([RECORD])), "give `times`"),
        (lambda: fr.Process(studied.LAW), "Process takes"),
        (lambda: studied.line(in_a_stage), r"stages\[0\] depends on the process 'q'"),
        (
            lambda: studied.rod(cost=lambda y, u: fr.maximum(y, during=(0, 1))),
            "needs a model with an evolution",
        ),
        (
            lambda: tank(lambda _: 1.0, outputs=lambda _, y, q: {"a": fr.maximum(y, during=(2, 3))}),
            "No time step",
        ),
    ],
)
def test_bad_input_in_time_is_refused_by_name(make, message):
    with pytest.raises(fr.InputError, match=message):
        fr.evaluate(make())
