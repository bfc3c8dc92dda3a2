"""A problem is the same whether or not the parts of its objective have variables of their own."""

import numpy as np
import pytest

from cmo_engine import solve
from tests.engine.hard_problems import minimize, starting

T = np.linspace(0, 4, 25)
DATA = {"t": T, "y": 3 * np.exp(-T / 1.5) + 0.01 * np.sin(9 * T)}
SQUARES = "sum((a*exp(-t/b) - y)**2)"


@pytest.mark.parametrize(
    ("objective", "constraints", "bounds", "multiplier"),
    [
        ("total", [f"total = {SQUARES}"], {}, -1),
        ("total", [f"total >= {SQUARES}"], {"lower": 0}, -1),
        ("total", [f"{SQUARES} <= total", "total >= -1"], {}, 1),
        ("4*total - 6", [f"4*total = {SQUARES} + 6"], {"start": 1e9}, -1),
    ],
)
def test_a_named_objective_takes_the_same_steps(objective, constraints, bounds, multiplier):
    start = starting(a=1, b=1)
    direct = solve({"problem": minimize(SQUARES, variables=start, parameters=DATA)})
    named = solve({"problem": minimize(objective, *constraints, variables=start | {"total": bounds}, parameters=DATA)})
    assert (named.outcome, named.steps, named.warnings) == ("optimal", direct.steps, [])
    assert [named.objective, named.variables["b"]] == pytest.approx([direct.objective, direct.variables["b"]])
    assert named.constraints["c1"] == pytest.approx(0, abs=1e-14)
    assert named.multipliers.constraints["c1"] == multiplier
    assert set(named.multipliers.bounds.values()) == {0}
    assert named.trajectory().variables["total"][-1] == named.variables["total"]


def test_names_for_sums_of_names_hide_no_convexity():
    constraints = ["profit = income - 2*cost", "income = 8*sqrt(q)", "cost = q + Abs(q - 1)/2"]
    result = solve({"problem": {"maximize": "profit", "constraints": constraints}})
    assert (result.outcome, result.is_global) == ("optimal", True)
    assert result.variables == pytest.approx({"q": 16 / 9, "income": 32 / 3, "cost": 13 / 6, "profit": 19 / 3})
    assert result.shadow_prices == pytest.approx({"c1": 1, "c2": 1, "c3": -2})


@pytest.mark.parametrize(
    ("problem", "outcome", "value"),
    [
        (minimize("v", "v = x**2 - 4", variables={"x": {"start": 3}, "v": {"lower": -1}}), "optimal", -1),
        (minimize("v", "v = (x - 1)**2", "v + x >= 3", variables=starting(x=3, v=0)), "optimal", 1),
        (minimize("v + v**2", "v = x**2 - 4"), "optimal", -0.25),
        (minimize("v", "v >= (x - 1)**2 + 0.5", variables={"x": {}, "v": {"integer": True}}), "optimal", 1),
        (minimize("s", "v = x**2 - 1", "s**2 <= 4", definitions={"s": "v + x + y + z + w"}), "optimal", -2),
        (minimize("v", "v <= x**2"), "unbounded", None),
    ],
)
def test_a_variable_that_does_more_than_name_stays(problem, outcome, value):
    result = solve({"problem": problem})
    assert result.outcome == outcome
    assert value is None or result.objective == pytest.approx(value)


def test_a_name_has_no_part_in_a_clash():
    result = solve({"problem": minimize("v", "v = exp(x)", "x + y >= 3", "x + y <= 1")})
    assert (result.outcome, result.clash) == ("infeasible", ["c2", "c3"])
    assert "'c1'" not in result.message


def test_a_valley_is_followed_to_its_end_where_the_name_has_to_stay():
    t = np.linspace(7, 12, 40)
    data = {"t": t, "y": -2500 * (47 + t) ** (-1 / 0.93) + 0.001 * np.sin(50 * t)}
    squares, start = "sum((a*(b + t)**(-1/c) - y)**2)", starting(a=-1500, b=45, c=0.85)
    direct = solve({"problem": minimize(squares, variables=start, parameters=data)})
    variables = start | {"v": {"lower": -1e9, "upper": 1e9}}
    named = solve({"problem": minimize("v", f"v = {squares}", variables=variables, parameters=data)})
    assert (named.outcome, named.objective) == ("optimal", pytest.approx(direct.objective))
