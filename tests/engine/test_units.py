"""A change of units changes no answer, and every variable is right to six digits of its own size."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

from cmo_engine import solve
from tests.engine.hard_problems import fit, minimize, positive

INF = np.inf
# name: objective; constraints as (left side, relation, right side); variables as (start, lower, upper); outcome
PROBLEMS = {
    "valley": ("100*(y - x**2)**2 + (1.5 - x)**2", [], {"x": (-1.2, -INF, INF), "y": (1, -INF, INF)}, "optimal"),
    "no start": (
        "(x - 3)**2 + (y - 2)**2",
        [("x + 2*y", "=", "4")],
        {"x": (0, -INF, INF), "y": (0, -INF, INF)},
        "optimal",
    ),
    "linear": (
        "-3*x - 5*y",
        [("3*x + 2*y", "<=", "18"), ("x - y", ">=", "-4")],
        {"x": (0, 0, 4), "y": (0, 0, INF)},
        "optimal",
    ),
    "can": ("x**2 + x*y", [("x**2*y", ">=", "5")], {"x": (1, 0, INF), "y": (1, 0, INF)}, "optimal"),
    "entropy": (
        "x*log(x) + y*(log(y) + 3) + z*(log(z) + 12)",
        [("x + y + z", "=", "1")],
        dict.fromkeys("xyz", (0.3, 0, INF)),
        "optimal",
    ),
    "kink": ("Abs(x - 2) + (y - x)**2 + y/2", [], {"x": (5, -INF, INF), "y": (1, -INF, INF)}, "optimal"),
    "roots": ("0", [("x**2 + y**2", "=", "5"), ("exp(x)", "=", "y")], {"x": (1, 0, 9), "y": (1, 0, 9)}, "optimal"),
    "clash": (
        "x + y",
        [("x**2 + y**2", "<=", "1"), ("x + y", ">=", "3")],
        {"x": (1, -INF, INF), "y": (1, -INF, INF)},
        "infeasible",
    ),
    "no floor": ("y - 2*x", [("y - x", ">=", "1")], {"x": (1, 0, INF), "y": (3, 0, INF)}, "unbounded"),
}


def restated(name, factors):
    """Each factor multiplies a variable, then a constraint, and the last one the objective."""
    objective, constraints, variables, _ = PROBLEMS[name]
    declared = {
        f"{variable}1": {
            key: value * factor
            for key, value in zip(("start", "lower", "upper"), given, strict=True)
            if abs(value) < INF
        }
        for (variable, given), factor in zip(variables.items(), factors, strict=False)
    }
    rows = [
        f"{factor}*({left}) {relation} {factor}*({right})"
        for (left, relation, right), factor in zip(constraints, factors[len(variables) :], strict=False)
    ]
    definitions = {variable: f"{variable}1/{factor}" for variable, factor in zip(variables, factors, strict=False)}
    return solve(
        {"problem": minimize(f"{factors[-1]}*({objective})", *rows, variables=declared, definitions=definitions)}
    )


@pytest.mark.parametrize("name", PROBLEMS)
@settings(max_examples=12)
@given(st.lists(st.floats(-6, 6).map(lambda exponent: 10**exponent), min_size=6, max_size=6))
def test_a_change_of_units_changes_no_answer(name, factors):
    plain, other = restated(name, [1.0] * 6), restated(name, factors)
    assert plain.outcome == other.outcome == PROBLEMS[name][-1]
    if plain.outcome == "optimal":
        values = np.array(list(other.variables.values())) / factors[: len(other.variables)]
        assert values == pytest.approx(list(plain.variables.values()), rel=1e-6, abs=0)
        assert other.warnings == []


@pytest.mark.parametrize("start", [{}, {"start": 1}, {"start": 1e-3}])
@pytest.mark.parametrize(("ka", "total"), [(1.8e-5, 0.1), (4.9e-10, 1e-3), (1e-2, 1e-8)])
def test_the_ph_of_a_weak_acid(start, ka, total):
    h = 10 ** optimize.brentq(lambda p: 10**p - 1e-14 / 10**p - total * ka / (ka + 10**p), -14, 0, xtol=1e-14)
    constraints = ["h*oh = 1e-14", f"h*a = {ka}*ha", f"a + ha = {total}", "h = oh + a"]
    result = solve({"problem": {"variables": positive("h", "oh", "a", "ha", **start), "constraints": constraints}})
    assert result.outcome == "optimal"
    assert (result.variables["h"], result.variables["oh"]) == pytest.approx((h, 1e-14 / h), rel=1e-6, abs=0)


MINUTES = 60.0 * np.arange(30)
YEARS = np.arange(1990.0, 2021)
EXTREMES = {
    "shares down to 1e-44": (
        minimize(
            "Sum(p[k]*(log(p[k]) + 20*k), (k, 0, 5))",
            "Sum(p[k], (k, 0, 5)) = 1",
            variables={"p": {"shape": [6], "lower": 0}},
        ),
        {"p": special.softmax(-20.0 * np.arange(6))},
    ),
    "a trace beside a mountain": (
        minimize("x + 2*y + z", "x + y >= 3e-12", "z >= 1e9", variables=positive("x", "y", "z")),
        {"x": 3e-12, "y": 0, "z": 1e9},
    ),
    "ohms and farads, from ones": (
        minimize("R/1e4 + C/1e-12", "R*C >= 2e-9", variables=positive("R", "C", start=1)),
        {"R": 2e7**0.5, "C": 2e-9 / 2e7**0.5},
    ),
    "a solubility product": ({"constraints": ["m*x**2 = 4e-12", "x = 2*m"]}, {"m": 1e-4, "x": 2e-4}),
    "a line against epoch seconds": (fit("a + b*t[k]", 1.7e9 + MINUTES, 20 + MINUTES / 512), {"b": 1 / 512}),
    "a cubic against years": (
        fit("a + b*t[k] + c*t[k]**2 + d*t[k]**3", YEARS, (YEARS - 2000) ** 3 / 64 - YEARS),
        {"d": 1 / 64, "c": -6000 / 64},
    ),
}


@pytest.mark.parametrize("name", EXTREMES)
def test_each_variable_has_six_digits_of_its_own(name):
    problem, expected = EXTREMES[name]
    result = solve({"problem": problem})
    assert result.outcome == "optimal"
    for variable, value in expected.items():
        assert result.variables[variable] == pytest.approx(value, rel=1e-6, abs=0)


def test_an_offset_hides_no_clash():
    result = solve({"problem": minimize("f - s", "s >= 1700000000", "f >= s + 5", "f <= 1700000001")})
    assert result.outcome == "infeasible"


def test_a_variable_that_rounding_leaves_few_digits_is_named():
    result = solve({"problem": {"constraints": ["exp(x) + exp(y) = 1 + exp(1)", "exp(y) = 1.0000000000003"]}})
    assert result.outcome == "optimal"
    assert result.warnings == ["Fewer than 6 digits may be right in 'y'."]


def test_variables_that_the_problem_does_not_fix_are_named():
    result = solve({"problem": minimize("(a + b - 3)**2 + (c - 1)**2")})
    assert (result.outcome, result.variables["c"]) == ("optimal", 1)
    assert [warning.split(" here")[0] for warning in result.warnings] == ["The problem does not fix 'a', 'b'"]


def test_constraints_that_clash_by_less_than_the_tolerance_carry_a_warning():
    result = solve({"problem": minimize("x + y**2", "3*x + y = 1", "x + y/3 = 0.33333336")})
    assert result.outcome == "optimal"
    assert any("may not be able to hold exactly" in warning for warning in result.warnings)
    assert result.variables["y"] == pytest.approx(1 / 6, rel=1e-6)


@pytest.mark.parametrize("start", [50, 300])
def test_a_steep_start_excuses_no_violation_far_out(start):
    rows = ["x*(1 - y) = 3", "x*(1 - y**2) = 4.5", "x*(1 - y**3) = 5.25"]
    result = solve({"problem": {"constraints": rows, "variables": {name: {"start": start} for name in "xy"}}})
    assert result.outcome == "unsolved" or result.variables == pytest.approx({"x": 6, "y": 0.5})


def test_a_steep_start_makes_no_minimum_a_saddle():
    rows = {"expression": "x + y*exp(k*z/4) <= 2*sin(k) - exp(k/2)", "for": {"k": [0, 4]}}
    near, steep = (
        solve({"problem": minimize("x**2 + y**2 + z**2", rows, variables={name: {"start": at} for name in "xyz"})})
        for at in (1, 100)
    )
    assert (steep.outcome, steep.variables) == ("optimal", pytest.approx(near.variables))


def test_a_steep_start_makes_no_minimax_problem_unbounded():
    rows = "v >= exp(x**2 + (y + 1)**2)", "v >= exp(x**2 + (y - 1)**2)"
    result = solve(
        {"problem": minimize("v", *rows, variables={"x": {"start": 12}, "y": {"start": 1}, "v": {"start": 1}})}
    )
    assert (result.outcome, result.objective) == ("optimal", pytest.approx(np.e))


def test_a_far_start_is_moved_into_a_domain_that_a_bound_leaves_narrow():
    result = solve({"problem": minimize("x - log(x)/4", variables={"x": {"start": -700, "upper": 0.5}})})
    assert (result.outcome, result.variables["x"]) == ("optimal", pytest.approx(0.25))


@pytest.mark.parametrize("bounds", [{}, {"lower": -10, "upper": 10}])
def test_a_state_has_the_size_of_all_its_increments(bounds):
    """A mass is pushed as far as it will go, with a penalty on its last speed."""
    n = 200
    rows = [
        "x[0] = 0",
        "v[0] = [0.01, 0]",
        "x[1:] = x[:-1] + v[:-1]/n",
        "v[1:] = v[:-1] + u/n",
        "sum(u**2, axis=1) <= 1",
    ]
    variables = {"x": {"shape": [n + 1, 2], **bounds}, "v": {"shape": [n + 1, 2], **bounds}, "u": {"shape": [n, 2]}}
    problem = minimize("sum(v[n]**2)/3 - sum(x[n]**2)", *rows, variables=variables, parameters={"n": n})
    result = solve({"problem": problem})
    assert (result.outcome, result.objective) == ("optimal", pytest.approx(-0.119, abs=2e-3))
    assert result.steps <= 100
