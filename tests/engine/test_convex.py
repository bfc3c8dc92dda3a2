"""Linear and convex quadratic programs, which take predictor-corrector steps; and large factorizations."""

import numpy as np
import pytest
from scipy.optimize import linprog

from benchmarks.families import hanging_chain, optimal_control
from cmo_engine import Limits, solve
from cmo_engine.linear.sparse import SparseKkt
from cmo_engine.running.preparation import prepare
from tests.engine.hard_problems import minimize
from tests.engine.helpers import program_of


@pytest.mark.parametrize("seed", range(6))
def test_a_degenerate_linear_program_in_wild_units_takes_few_steps(seed):
    chance, m, n = np.random.default_rng(seed), 30, 60
    matrix = chance.normal(size=(m, n)) * (chance.random((m, n)) < 0.3) * 10 ** chance.uniform(-3, 3, n)
    matrix[-1] = matrix[0] + matrix[1]
    sides = matrix @ (chance.random(n) * (chance.random(n) < 0.4) / abs(matrix).max(axis=0))
    costs = matrix.T @ chance.normal(size=m) + chance.random(n) * abs(matrix).max(axis=0)
    problem = minimize(
        f"Sum(c[j]*x[j], (j, 0, {n - 1}))",
        {"expression": f"Sum(A[i, j]*x[j], (j, 0, {n - 1})) = b[i]", "for": {"i": [0, m - 1]}},
        variables={"x": {"shape": [n], "lower": 0}},
        parameters={"A": matrix, "b": sides, "c": costs},
    )
    result = solve({"problem": problem})
    best = linprog(costs, A_eq=matrix, b_eq=sides).fun
    assert (result.outcome, result.objective) == ("optimal", pytest.approx(best, rel=1e-7))
    assert result.steps <= 25


def test_an_absolute_deviation_fit_records_only_its_own_variables():
    result = solve({"problem": minimize("Sum(Abs(a + b*k - 3 - 2*k - (k % 7 - 3)), (k, 0, 2099))")})
    assert result.variables == pytest.approx({"a": 3, "b": 2})
    assert result.steps <= 30
    trajectory = result.trajectory()
    assert trajectory.step == list(range(result.steps + 1))
    assert (trajectory.variables["b"][-1], trajectory.objective[-1]) == (result.variables["b"], result.objective)


def test_a_constant_that_rounding_left_of_a_zero_is_no_obstacle():
    constraints = ["0.1*x + 0.7*y - 0.3*z = 4.4e-16", "x + y + z = 700", "x >= 100", "y >= 0"]
    result = solve({"problem": minimize("(x - 90)**2 + y", *constraints)})
    assert (result.outcome, result.warnings) == ("optimal", [])


@pytest.mark.parametrize(("shape", "fills_in"), [((24, 24, 24), True), ((1500, 3, 3), False)])
def test_a_matrix_that_fills_in_is_factored_by_blocks(shape, fills_in):
    slopes = " + ".join(f"(u[{place}] - u[i,j,l])**2" for place in ("i+1,j,l", "i,j+1,l", "i,j,l+1"))
    ranges = ", ".join(f"({index}, 0, {size - 2})" for index, size in zip("ijl", shape, strict=True))
    program = program_of(minimize(f"Sum({slopes}, {ranges})", variables={"u": {"shape": list(shape)}}))
    hessian, wanted = program.at(np.zeros(program.n)).hessian(np.zeros(0)), np.sin(np.arange(program.n))
    system = SparseKkt(program)
    assert system.factor(hessian, np.zeros(0), np.ones(program.n), np.zeros(0))
    assert system.solve(program.hessian_times(hessian, wanted) + wanted) == pytest.approx(wanted, abs=1e-9)
    assert system._is_pivoted == fills_in


def test_a_long_chain_of_curved_rows_takes_few_steps_and_no_pivoting(monkeypatch):
    monkeypatch.setattr(SparseKkt, "_pivoting", property(lambda _: pytest.fail("it pivoted")))
    result = solve({"problem": optimal_control(6000)})
    assert result.outcome == "optimal" and result.steps <= 20


def test_the_points_of_a_large_run_give_back_what_they_shed():
    program = program_of(optimal_control(40_000))
    points = [program.at(np.full(program.n, 0.1 * k)) for k in range(1, 5)]
    first, *_ = [(point.gradient, point.jacobian, point.values) for point in points]
    assert points[0]._values is None
    assert all(map(np.array_equal, first, (points[0].gradient, points[0].jacobian, points[0].values)))


def test_a_long_sum_times_a_variable_is_not_lifted():
    problem = minimize(
        "T*sum((x - 1)**2) + (T - 2)**2 + exp(sum(x)/300)",
        variables={"x": {"shape": [300]}, "T": {"start": 1, "lower": 1}},
    )
    assert (
        len(prepare({"problem": problem}, Limits(), None).solver.formulation.program.statement.defined_variables.rows)
        == 1
    )


def test_the_finish_is_tried_when_rounding_keeps_the_error_up():
    result = solve({"problem": hanging_chain(30_000)})
    assert result.outcome == "optimal" and result.steps <= 30
