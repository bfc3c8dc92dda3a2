"""A continuous function is solved at its kinks, however it is written."""

import numpy as np
import pytest
from scipy.optimize import linprog

from cmo_engine import solve
from tests.engine.hard_problems import minimize, positive, starting

TARIFF = "Piecewise((2*x, (x >= 0) & (x < 10)), (5*x - 30, (x >= 10) & (x < 20)), (9*x - 110, x >= 20))"
# name: problem, objective, variables
KINKS = {
    "a tariff": (minimize(f"{TARIFF} - 6*x", variables={"x": {"lower": 0, "upper": 40, "start": 1}}), -50, {"x": 20}),
    "curved pieces": (
        minimize("Piecewise((x**2 - 4*x, x <= 1), (exp(x - 1) - 4, True))", variables=starting(x=-3)),
        -3,
        {"x": 1},
    ),
    "a curved edge": (
        minimize(
            "Piecewise((5*(x**2 + y**2 - 1)*(1 + x**2), x**2 + y**2 > 1), (0, True)) - x - y",
            variables=starting(x=0.1, y=0.3),
        ),
        -(2**0.5),
        {"x": 0.5**0.5},
    ),
    "a ramp by Heaviside": (minimize("3*(x - 2)*Heaviside(x - 2) - x + (y - x)**2"), -2, {"x": 2}),
    "Abs in an equality": (minimize("t + (x - 0.2)**2", "t = Abs(x)", variables=starting(x=2, t=0)), 0.04, {"x": 0}),
    "Min in an equality": (minimize("3*q - 5*s", "s = Min(q, 40)", "q >= 0"), -80, {"q": 40}),
    "Abs in Abs": (minimize("Abs(Abs(x) - 2) + Abs(y*x - 1)", variables=starting(x=1, y=3)), 0, {"x": 2, "y": 0.5}),
    "the root of a quadratic form": (
        minimize("sqrt(x**2 + x*y + y**2) + 0.1*x", variables=starting(x=1, y=2)),
        0,
        {"x": 0, "y": 0},
    ),
    "all in cash": (
        minimize(
            "2*sqrt(0.04*a*a + 0.02*a*b + 0.09*b*b) - 0.05*a - 0.08*b - 0.02*z",
            "a + b + z = 1",
            variables=positive("a", "b", "z", start=1 / 3),
        ),
        -0.02,
        {"z": 1},
    ),
    "a power of Abs beside a fourfold root": (
        minimize("Abs(u - 5)**1.5 + Abs(v - 5)**1.5", "(v - 1)**4 = 0", variables=starting(u=1, v=0.3)),
        8,
        {"u": 5, "v": 1},
    ),
}


@pytest.mark.parametrize("name", KINKS)
def test_it_settles_on_a_kink(name):
    problem, objective, variables = KINKS[name]
    result = solve({"problem": problem})
    assert (result.outcome, result.objective) == ("optimal", pytest.approx(objective, rel=1e-7, abs=1e-9))
    assert {key: result.variables[key] for key in variables} == pytest.approx(variables, rel=1e-6, abs=1e-9)


def test_a_battery_with_losses_matches_its_linear_program():
    hours = 24
    price, sums = 50 + 30 * np.sin(np.arange(hours) / 1.9), np.tril(np.ones((hours, hours)))
    levels = np.hstack([0.9 * sums, -sums / 0.9])
    best = linprog(np.append(price, -price), np.vstack([levels, -levels]), np.repeat([20, 0], hours), bounds=(0, 10))
    balance = "level[k + 1] = level[k] + Piecewise((0.9*p[k], p[k] > 0), (p[k]/0.9, True))"
    problem = minimize(
        f"Sum(price[k]*p[k], (k, 0, {hours - 1}))",
        "level[0] = 0",
        {"expression": balance, "for": {"k": [0, hours - 1]}},
        variables={
            "p": {"shape": [hours], "lower": -10, "upper": 10},
            "level": {"shape": [hours + 1], "lower": 0, "upper": 20},
        },
        parameters={"price": price},
    )
    result = solve({"problem": problem})
    assert (result.outcome, result.objective) == ("optimal", pytest.approx(best.fun, rel=1e-7))


@pytest.mark.parametrize("objective", ["Max(u, v)**1.5", "sqrt(Abs(u) - 1) + v**2", "sqrt(Max(u, v) + 1)"])
def test_a_kink_under_a_root_stays_inside_its_domain(objective):
    variables = {name: {"lower": -2, "upper": 2, "start": 1.5} for name in "uv"}
    result = solve({"problem": minimize(objective, variables=variables)})
    assert 0 <= result.objective < 0.01
    assert result.outcome == "feasible" or result.objective == pytest.approx(0, abs=1e-6)
