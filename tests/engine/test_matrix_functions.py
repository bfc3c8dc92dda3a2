"""det, logdet, inv and solve; running totals; and sums of the largest."""

import numpy as np
import pytest
from scipy.optimize import linprog

from cmo_engine import Limits, solve, validate
from tests.engine.helpers import dense_hessian, program_of


def at(text, matrix):
    with np.errstate(all="ignore"):
        point = program_of({"variables": {"A": {"shape": matrix.shape}}, "minimize": text}).at(matrix.ravel())
        return point.objective, point.gradient.reshape(matrix.shape), dense_hessian(point, [])


@pytest.mark.parametrize("size", [2, 6])
@pytest.mark.parametrize("decades", [0, 8])
def test_derivatives_are_exact_with_zero_pivots_and_in_any_units(size, decades):
    random = np.random.default_rng(size)
    plain = random.normal(size=(size, size)) * (1 - np.eye(size))
    plain[0] *= np.sign(np.linalg.det(plain))
    rows, columns = 10.0 ** random.integers(-decades, decades + 1, (2, size, 1))
    matrix, inverse = rows * plain * columns.T, np.linalg.inv(plain) / columns / rows.T
    slopes, bends, det = (
        inverse.T.ravel(),
        -np.einsum("jk,li->ijkl", inverse, inverse).reshape(size**2, -1),
        np.linalg.det(plain) * rows.prod() * columns.prod(),
    )
    first = -np.outer(inverse[0], inverse[:, 1])
    second = np.einsum("i,jk,l->ijkl", inverse[0], inverse, inverse[:, 1]).reshape(size**2, -1)
    units = (rows * columns.T).ravel()
    for text, value, gradient, hessian, scale in (
        ("log(det(A))", np.log(det), slopes, bends, 1),
        ("det(A)", det, det * slopes, det * (bends + np.outer(slopes, slopes)), det),
        ("inv(A)[0, 1]", inverse[0, 1], first, second + second.T, 1 / (columns[0] * rows[1])),
        (f"solve(A, eye({size})[1])[0]", inverse[0, 1], first, second + second.T, 1 / (columns[0] * rows[1])),
    ):
        for found, wanted, unit in zip(
            at(text, matrix), (value, gradient, hessian), (1, units, np.outer(units, units)), strict=True
        ):
            np.testing.assert_allclose(
                *(np.ravel(each) * np.ravel(unit) / scale for each in (found, wanted)), 1e-9, 1e-10, err_msg=text
            )


def test_a_determinant_has_its_derivatives_where_it_is_zero():
    value, gradient, hessian = at("det(A)", np.diag([2.0, 3, 0, 1, 1]))
    assert (value, gradient[2, 2], abs(gradient).sum(), hessian[0, 12]) == pytest.approx((0, 6, 6, 3))


def test_logdet_is_undefined_for_an_indefinite_matrix_though_its_determinant_is_positive():
    matrix = np.diag([-1.0, -2, 3])
    assert np.isnan(at("logdet(A)", matrix)[0]) and at("log(det(A))", matrix)[0] == pytest.approx(np.log(6))


@pytest.mark.parametrize(("size", "matrix", "constraints"), [(12, "(X + X.T)/2", []), (5, "X", ["X = X.T"])])
def test_a_precision_matrix_is_found_from_zero_and_is_global(size, matrix, constraints):
    covariance = np.cov(np.random.default_rng(0).normal(size=(size, 3 * size)))
    problem = {
        "variables": {"X": {"shape": [size, size]}},
        "parameters": {"S": covariance},
        "definitions": {"P": matrix},
    }
    problem |= {"minimize": "trace(S @ P) - logdet(P)", "constraints": constraints}
    result = solve({"problem": problem, "outputs": {"P": "P"}})
    assert (result.outcome, result.is_global) == ("optimal", True)
    np.testing.assert_allclose(result.outputs["P"], np.linalg.inv(covariance), atol=1e-6)


@pytest.mark.parametrize("text", ["logdet([[2, x], [-x, 2]])", "logdet([[2 + x**2, 0], [0, 1]])", "log(det(x*eye(2)))"])
def test_a_logarithm_that_may_not_be_concave_is_not_called_so(text):
    result = solve({"problem": {"variables": {"x": {"lower": -3, "upper": 2, "start": 1}}, "maximize": text}})
    assert (result.outcome, result.is_global) == ("optimal", False)


def test_a_design_with_whole_counts_of_experiments():
    points = np.vander(np.linspace(-1, 1, 7), 3)
    problem = {"parameters": {"V": points}, "variables": {"n": {"shape": [7], "lower": 0, "integer": True}}}
    result = solve({"problem": problem | {"maximize": "logdet(V.T @ diag(n) @ V)", "constraints": ["sum(n) = 6"]}})
    assert (result.variables["n"], result.is_global) == ([2, 0, 0, 2, 0, 0, 2], True)


@pytest.mark.parametrize(
    "text",
    ["cumsum(x)[t]", "sum(x[:t + 1])", "sum(x[t:]*p[t:])", "cummax(x)[t]", "max(x[:t + 1])", "-min(cumsum(x)[:t + 1])"],
)
def test_running_totals_and_maxima_cost_their_length(text):
    problem = {"variables": {"x": {"shape": [5000]}}, "parameters": {"p": np.ones(5000)}, "minimize": "sum(x**2)"}
    problem["constraints"] = [{"expression": f"{text} <= 1", "for": {"t": [0, 4999]}}]
    assert validate({"problem": problem}, limits=Limits(terms=200_000)).sizes.jacobian_nonzeros < 100_000


@pytest.mark.parametrize("bought", ["buy", "sqrt(buy)", "buy - Abs(buy - 3)/5"])
def test_a_long_running_total_has_the_answer_and_the_prices_of_the_triangular_matrix(bought):
    k = np.arange(150)
    data = {"use": 1.5 + np.sin(k / 7), "price": 10 + 4 * np.cos(k / 11), "L": np.tri(150)}
    problem = {
        "variables": {"buy": {"shape": [150], "lower": 0}},
        "parameters": data,
        "minimize": "price @ (buy + buy**2/9)",
    }
    lifted, dense = (
        solve({"problem": problem | {"constraints": [f"{total}({bought} - use) >= 0"]}}) for total in ("cumsum", "L @ ")
    )
    assert (lifted.outcome, lifted.is_global, lifted.objective) == ("optimal", True, pytest.approx(dense.objective))
    assert lifted.shadow_prices["c1"] == pytest.approx(dense.shadow_prices["c1"], abs=1e-5)


def test_the_sum_of_the_largest_losses_is_a_linear_program_with_sensitivities():
    losses = np.random.default_rng(0).normal(size=(60, 4))

    def best(most):
        rows, ends = (
            np.column_stack([losses, -np.ones(60), -np.eye(60)]),
            [(0, most)] * 4 + [(None, None)] + [(0, None)] * 60,
        )
        return linprog([0] * 4 + [6] + [1] * 60, rows, np.zeros(60), [[1] * 4 + [0] * 61], [1], ends)

    problem = {
        "parameters": {"L": losses, "most": 0.27},
        "variables": {"w": {"shape": [4], "lower": 0, "upper": "most"}},
    }
    problem |= {"minimize": "sum_largest(L @ w, 6)", "constraints": ["sum(w) = 1"]}
    result = solve({"problem": problem, "sensitivities": ["most"]})
    assert (result.is_global, result.objective) == (True, pytest.approx(best(0.27).fun))
    rates = (best(0.270001).x - best(0.27).x)[:4] / 1e-6
    assert result.sensitivities["most"].variables["w"] == pytest.approx(rates, abs=1e-4)
