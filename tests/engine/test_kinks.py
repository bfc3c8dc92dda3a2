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


def test_a_fit_whose_loss_is_capped():
    t = np.linspace(0, 5, 28)
    y = 2 * t + 1 + 7 * (np.arange(28) % 9 == 0)
    problem = minimize("sum(Min(Abs(a*t + b - y), 1))", variables=starting(a=1.8, b=1), parameters={"t": t, "y": y})
    result = solve({"problem": problem})
    assert (result.outcome, result.objective) == ("optimal", pytest.approx(4))
    assert result.variables == pytest.approx({"a": 2, "b": 1})


@pytest.mark.parametrize(("pull", "x"), [(0.01, 2), (1, 9)])
def test_a_capped_term_is_left_only_for_a_lower_point(pull, x):
    result = solve({"problem": minimize(f"Min(Abs(x - 2), 1) + {pull}*(x - 9)**2", variables=starting(x=9))})
    assert (result.outcome, result.variables["x"]) == ("optimal", pytest.approx(x))


@pytest.mark.parametrize("power", [0.5, 0.6, 0.8])
def test_concave_costs_end_on_a_vertex(power):
    costs, demands = np.random.default_rng(0).uniform(1, 9, (3, 4)), np.array([26.0, 20, 17, 11])
    problem = minimize(
        f"sum(c*x**{power})",
        "sum(x, axis=0) >= d",
        "sum(x, axis=1) <= 41",
        variables={"x": {"shape": [3, 4], "lower": 0}},
        parameters={"c": costs, "d": demands},
    )
    result = solve({"problem": problem})
    assert (result.outcome, result.warnings) == ("optimal", [])
    assert result.steps < 150
    vertex = np.round(result.variables["x"])  # all vertices are whole
    assert result.objective == pytest.approx((costs * vertex**power).sum(), rel=1e-12)


@pytest.mark.parametrize(
    ("problem", "least", "x", "y"),
    [
        (minimize("2.1*sqrt(x) + (y - 1)**2", variables=starting(x=1, y=0)), 0, 0, 1),
        (minimize("y**2 - y", "sqrt(x) + y <= 0.25", variables=starting(x=1, y=0)), -0.1875, 0, 0.25),
        (minimize("sqrt(x - 1) + (y - x)**2 + y", variables=starting(x=1.1, y=0)), 0.75, 1, 0.5),
        (minimize("5*(2 - 4*x)**0.6 + (y - x)**2 + 1", variables=starting(x=0, y=0)), 1, 0.5, 0.5),
    ],
)
def test_a_minimum_at_the_zero_of_a_root(problem, least, x, y):
    result = solve({"problem": problem})
    assert (result.outcome, result.objective) == ("optimal", pytest.approx(least, rel=1e-7, abs=1e-40))
    assert result.variables == pytest.approx({"x": x, "y": y}, rel=1e-7, abs=1e-90)


def test_a_norm_in_an_equality_is_solved_at_its_zero():
    result = solve({"problem": minimize("(d + 1)**2 + (x**2 + y**2)/5", "d = sqrt((x - 0.5)**2 + (y + 0.25)**2)")})
    assert (result.outcome, result.objective) == ("optimal", pytest.approx(1.0625))
    assert result.variables == pytest.approx({"d": 0, "x": 0.5, "y": -0.25}, abs=1e-7)
