"""Error bars against dense references, on both sides of each size at which their method changes."""

import numpy as np
import pytest
from scipy import linalg
from scipy.sparse.linalg import splu

from benchmarks.families import identification
from cmo_engine import solve
from cmo_engine.explanation import covariance

T, Y = np.array([0.0, 1, 2, 3, 4, 5]), np.array([0.0, 2.9, 5.2, 6.8, 9.1, 11.3])


def fitted(objective, kind="least_squares", outputs=None, variables=None, **data):
    problem = {"parameters": {"t": T, "y": Y} | data, "minimize": objective, "variables": variables}
    result = solve({"problem": problem, "statistics": kind, "outputs": outputs or {}})
    assert result.outcome == "optimal"
    return result


def chain(seed, n, is_driven):
    """x[k + 1] = x[k] + h·(u − decay·x[k]) with some readings, in odd units. Driven, each step has its own input u.

    Returns the request, and the standard errors for known errors from the fit in the inputs alone.
    """
    random = np.random.default_rng(seed)
    h, decay, unit = 10.0 ** random.uniform(-3, -1), random.uniform(0, 0.5), 10.0 ** random.integers(-6, 7)
    count, seen = n - 1 if is_driven else 1, np.sort(random.choice(n, 12, replace=False))
    states = np.zeros((n, count + 1))  # by x[0] and the inputs
    states[0, 0] = 1
    for k in range(n - 1):
        states[k + 1] = (1 - h * decay) * states[k] + h * np.eye(1, count + 1, 1 + k * is_driven)[0]
    weight = 10.0 ** random.uniform(-3, 1)
    slopes = np.vstack([states[seen], weight * np.eye(count + 1)[1:]])
    root = linalg.inv(linalg.qr(slopes, mode="economic")[1])
    step = (
        "x[1:] = x[:-1] + h*(unit*u - decay*x[:-1])" if is_driven else "x[1:] = x[:-1] + h*(unit*u[0] - decay*x[:-1])"
    )
    data = {"h": h, "decay": decay, "unit": unit, "w": weight, "seen": seen, "y": random.normal(size=12)}
    problem = {
        "variables": {"x": {"shape": [n]}, "u": {"shape": [count]}},
        "parameters": data,
        "minimize": "sum((x[seen]/unit - y)**2) + sum((w*u)**2)",
        "constraints": [step, step] if seed % 2 else [step],
    }
    errors = {"x": unit * states @ root, "u": root[1:], "rise": unit * (states[[-1]] - states[[0]]) @ root}
    request = {"problem": problem, "outputs": {"rise": "x[-1] - x[0]"}}
    return request, {name: np.linalg.norm(each, axis=1) for name, each in errors.items()}


@pytest.mark.parametrize("kind", ["chi_squared", "likelihood"])
@pytest.mark.parametrize(
    ("n", "is_driven"),
    [(299, False), (300, False), (4000, False), (150, True), (151, True), (292, True), (293, True), (900, True)],
)
@pytest.mark.parametrize("seed", range(2))
def test_errors_along_a_chain_of_constraints(seed, n, is_driven, kind):
    request, expected = chain(seed + n, n, is_driven)
    result = solve(request | {"statistics": kind})
    found, factor = result.statistics, 0.5**0.5 if kind == "likelihood" else 1
    for name, errors in (found.standard_errors | found.output_errors).items():
        assert np.ravel(errors) == pytest.approx(factor * expected[name], rel=1e-5, abs=0)
    assert found.degrees_of_freedom == (None if kind == "likelihood" else 11) and not found.undetermined


@pytest.mark.parametrize("most_dense", [39, 40])
def test_errors_of_dense_data_on_both_sides_of_its_limit(most_dense, monkeypatch):
    monkeypatch.setattr(covariance, "_ALWAYS_DENSE", 10)
    monkeypatch.setattr(covariance, "_MOST_DENSE", most_dense)
    random = np.random.default_rng(0)
    left, right = (linalg.qr(random.normal(size=(rows, 40)), mode="economic")[0] for rows in (60, 40))
    sizes = np.logspace(0, -6, 40)
    data = {"A": left * sizes @ right, "y": left * sizes @ random.normal(size=40)}
    found = fitted("sum((A @ x - y)**2)", "chi_squared", variables={"x": {"shape": [40]}}, **data).statistics
    assert found.standard_errors["x"] == pytest.approx(np.linalg.norm(right.T / sizes, axis=1), rel=1e-5)
    assert (found.correlations is None) == (most_dense < 40)


def test_known_errors_take_no_factor_from_the_scatter():
    sigma = np.array([0.4, 0.4, 0.2, 0.5, 1, 2])
    found = fitted("sum(((m - y)/sigma)**2)", "chi_squared", sigma=sigma)
    error, (low, high) = (sigma**-2).sum() ** -0.5, found.statistics.intervals["m"]
    assert (found.statistics.standard_errors["m"], high - low) == pytest.approx((error, 2 * 1.959964 * error))


@pytest.mark.parametrize("term", ["{r}**2/(1 + b**2)", "({r}/sqrt(1 + b**2))**2", "2*{r}**2*(0.5/(1 + b**2))"])
def test_a_weight_may_hold_variables(term):
    result = fitted(f"sum({term.format(r='(a + b*t - y)')})", variables={"a": {}, "b": {"start": 2}})
    a, b = result.variables.values()
    slopes = np.column_stack([1 + 0 * T, T - (a + b * T - Y) * b / (1 + b * b)]) / np.hypot(1, b)
    expected = np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)) * result.objective / 4)
    assert list(result.statistics.standard_errors.values()) == pytest.approx(expected)


def test_an_output_is_determined_where_its_variables_are_not():
    outputs = {"slope": "a + b", "half": "a", "fixed": "2", "undefined": "sqrt(-1 - a**2)"}
    result = fitted("sum(((a + b)*t - y)**2)", "chi_squared", outputs)
    expected = {"slope": pytest.approx((T @ T) ** -0.5), "half": None, "fixed": 0, "undefined": None}
    assert result.statistics.output_errors == expected


@pytest.mark.parametrize(
    ("objective", "freedom"),
    [
        ("sum((a*t - y)**2)", 5),  # the reading (0, 0) is one
        *((f"sum({each})", 3) for each in ("ok*(a*t - y)**2", "(ok*(a*t - y))**2", "where(ok > 0, a*t - y, 0)**2")),
        ("norm(2*(ok*(a*t - y))/(1 + 0*a))", 3),
        ("sum((ok*log((1 + a*t)/(1 + y)))**2)", 3),
    ],
)
def test_a_masked_term_is_no_datum(objective, freedom):
    assert fitted(objective, ok=[1, 1, 0, 1, 0, 1]).statistics.degrees_of_freedom == freedom


@pytest.mark.parametrize(
    "curve", ["sqrt(k*t)", "sqrt(k*(1 - exp(-t/k)))", "1/(1 + (t/k)**k)", "1/(1 + (t/k)**(-k))", "erfc(1/sqrt(k*t))"]
)
def test_a_reading_of_zero_stops_neither_the_solve_nor_its_errors(curve):
    data = {
        "problem": {"parameters": {"t": T, "k": 0.7}, "minimize": "x**2"},
        "outputs": {"y": curve.replace("k", "(k + x)")},
    }
    y = np.array(solve(data).outputs["y"]) + 1e-4 * np.cos(5 * T) * (T > 0)
    with_zero, without = (
        fitted(f"sum(({curve} - y)**2)", "chi_squared", variables={"k": {"start": 1}}, t=T[first:], y=y[first:])
        for first in (0, 1)
    )
    assert with_zero.variables == pytest.approx(without.variables) and abs(without.variables["k"] - 0.7) < 0.01
    assert with_zero.statistics.standard_errors == pytest.approx(without.statistics.standard_errors)
    assert with_zero.statistics.degrees_of_freedom == without.statistics.degrees_of_freedom + 1


def test_parameters_in_every_constraint_do_not_fill_the_factors(monkeypatch):
    factors = []
    monkeypatch.setattr(
        "cmo_engine.explanation.covariance.splu", lambda matrix: factors.append(splu(matrix)) or factors[-1]
    )
    assert solve({"problem": identification(2000), "statistics": "least_squares"}).statistics.undetermined == []
    assert 0 < factors[0].nnz < 200 * 2000
