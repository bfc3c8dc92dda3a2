"""No work is spent once the answer is in sight. It is counted in steps, never in seconds."""

import numpy as np
import pytest

from cmo_engine import solve
from tests.engine.hard_problems import minimize


def family(expression, first, last):
    return {"expression": expression, "for": {"k": [first, last]}}


def test_a_slope_that_vanishes_at_the_bottom_of_a_curve_shortens_no_step():
    centres = 0.2 * np.sin(np.arange(2000.0))
    variables = {"x": {"start": centres + 0.05}, "y": {}}
    problem = minimize("sum(cosh(x - c)) + (y - 3)**2", variables=variables, parameters={"c": centres})
    result = solve({"problem": problem})
    assert result.variables["x"] == pytest.approx(centres, abs=1e-9)
    assert result.steps <= 4


def test_the_barrier_stops_once_it_shows_which_bounds_hold():
    targets = 2 * np.sin(np.arange(1000.0))
    variables = {"x": {"shape": [1000], "lower": -1, "upper": 1}}
    result = solve({"problem": minimize("sum((x - c)**2)", variables=variables, parameters={"c": targets})})
    assert result.variables["x"] == pytest.approx(targets.clip(-1, 1), abs=1e-12)
    assert result.steps <= 8


def test_a_singular_arc_has_no_long_tail():
    rate = "u[{0}]*(10*b[{0}] - a[{0}])"
    gain, loss = (f"({each.format('k')} + {each.format('k - 1')})/6000" for each in (rate, "(1 - u[{0}])*b[{0}]"))
    problem = minimize(
        "a[3000] + b[3000]",
        "a[0] = 1",
        "b[0] = 0",
        family(f"a[k] - a[k - 1] = {gain}", 1, 3000),
        family(f"b[k] - b[k - 1] = -{gain} - {loss}", 1, 3000),
        variables={
            "a": {"shape": 3001, "start": 1},
            "b": {"shape": 3001},
            "u": {"shape": 3001, "lower": 0, "upper": 1},
        },
    )
    result = solve({"problem": problem})
    assert (result.outcome, result.objective) == ("optimal", pytest.approx(0.951944, abs=1e-6))
    assert result.steps <= 20


def test_a_variable_with_a_large_offset_under_an_exponential_takes_few_steps():
    problem = minimize("sum(exp(x - 5000))", "sum(x - 5000) >= 3", variables={"x": {"start": [5001, 5000.5, 5000]}})
    result = solve({"problem": problem})
    assert result.variables["x"] == pytest.approx([5001] * 3, abs=1e-6)
    assert result.steps <= 20


def test_concave_costs_of_very_different_weights_do_not_hold_each_other_up():
    variables = {name: {"shape": 300, "lower": 1, "start": 1} for name in "xs"}
    row, weights = family("x[k] + s[k] <= 20*sqrt(s[k - 1])", 1, 299), 0.95 ** np.arange(300.0)
    result = solve({"problem": minimize("sum(w*log(x))", row, variables=variables, parameters={"w": weights})})
    assert (result.outcome, result.variables["x"]) == ("optimal", pytest.approx(np.ones(300)))
    assert result.steps <= 100


@pytest.mark.parametrize("n", [500, 900])
def test_a_start_whose_linearization_clashes_with_the_bounds_costs_few_steps(n):
    """The cam of the COPS set: convex, with a limit on how fast its radius grows from 1 to 2."""
    angle = 0.4 * np.pi / (n + 1)
    lower, upper = np.ones(n + 3), np.full(n + 3, 2.0)
    upper[:2], lower[-1] = 1, 2
    problem = minimize(
        "-mean(r)",
        f"{2 * np.cos(angle)}*r[:-2]*r[2:] <= r[1:-1]*(r[:-2] + r[2:])",
        f"{-1.5 * angle} <= r[1:] - r[:-1] <= {1.5 * angle}",
        variables={"r": {"start": np.clip(1.5, lower, upper), "lower": lower, "upper": upper}},
    )
    result = solve({"problem": problem})
    assert (result.outcome, result.objective) == ("optimal", pytest.approx(-1.361, abs=2e-3))
    assert result.steps <= 200
