"""Linear and convex quadratic programs, which take predictor-corrector steps; and large factorizations."""

import numpy as np
import pytest
from scipy.optimize import linprog

from cmo_engine import solve
from cmo_engine.linear.sparse import SparseKkt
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
