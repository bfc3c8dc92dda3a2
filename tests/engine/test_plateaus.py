"""Where derivatives mislead: plateaus, minima that are not attained, and violations that are only locally least."""

import numpy as np
import pytest

from cmo_engine import solve
from tests.engine.hard_problems import fit, minimize, positive, starting

TIMES, YEARS = np.linspace(0, 5000, 20), np.linspace(1900, 2000, 21)
SPARSE = np.array([0.5, 13, 18, 61, 113, 125, 149, 188])
DECAY = 3 * np.exp(-TIMES / 1200) + 1
FROM_A_PLATEAU = {
    "a time constant": (fit("a*exp(-t[k]/tau) + c", TIMES, DECAY, variables=starting(a=1, tau=1, c=1)), "tau", 1200),
    "a rate": (fit("a*exp(-b*t[k]) + c", TIMES, DECAY, variables=starting(a=1, b=1, c=1)), "b", 1 / 1200),
    "a logistic curve": (
        fit(
            "L/(1 + exp(-r*(t[k] - t0)))",
            YEARS,
            300 / (1 + np.exp(-0.05 * (YEARS - 1960))),
            variables=starting(L=1, r=1, t0=1),
        ),
        "t0",
        1960,
    ),
    "a rise that first fits one reading alone": (
        fit("a*exp(-b*t[k]) + c", SPARSE, 0.55 - 0.03 * np.exp(-SPARSE / 22), variables=starting(a=1, b=1, c=1)),
        "b",
        1 / 22,
    ),
    "a far well": (minimize("y**2 - exp(-(x - 50)**2)", variables=starting(x=0, y=1)), "x", 50),
    "a flat piece": (minimize("Piecewise((9, x < 10), ((x - 13)**2, True))", variables=starting(x=1)), "x", 13),
}


@pytest.mark.parametrize("name", FROM_A_PLATEAU)
def test_it_leaves_a_plateau(name):
    problem, variable, value = FROM_A_PLATEAU[name]
    result = solve({"problem": problem})
    assert result.outcome == "optimal"
    assert result.variables[variable] == pytest.approx(value, rel=1e-6)


def test_a_bell_so_wide_that_it_is_a_constant_is_no_minimum():
    bell = np.exp(-(((YEARS - 1950) / 30) ** 2))
    result = solve({"problem": fit("a*exp(-((t[k] - m)/s)**2)", YEARS, bell, variables=starting(a=1, m=1e15, s=1e21))})
    assert (result.outcome == "optimal") == (result.objective < 1e-12)


def test_a_start_decades_too_large_does_not_hide_the_minimum():
    t = np.arange(11.0)
    y = 0.03 / (1 + np.exp(-0.7 * (t - 5))) + 1e-4 * np.cos(t**2)
    curve = fit("a/(1 + exp(-b*(t[k] - c)))", t, y, variables=starting(a=0.02, b=1, c=1e14))
    result = solve({"problem": curve})
    assert (result.outcome, result.variables["c"]) == ("optimal", pytest.approx(5, rel=0.01))


@pytest.mark.parametrize("curve", ["a*b*exp(-c*t[k])", "a*exp(-c*t[k] + b)"])
def test_a_valley_of_minima_is_no_plateau(curve):
    result = solve({"problem": fit(curve, TIMES, DECAY, variables=starting(a=1, b=1, c=1e-3))})
    assert result.outcome == "optimal"


@pytest.mark.parametrize("steps", ["floor(x)", "ceiling(x/10)", "Piecewise((0, x < 10), (3, x < 40), (8, True))"])
def test_the_lowest_tread_of_a_staircase_is_found_through_integers(steps):
    result = solve({"problem": minimize(f"({steps} - 3.3)**2 + (y - 1)**2", variables=starting(x=77.5, y=0))})
    assert (result.outcome, result.is_global, result.objective) == ("optimal", True, pytest.approx(0.09))


def test_a_flow_that_rests_on_a_plateau_is_not_optimal():
    problem = minimize("y**2 - exp(-(x - 50)**2)", variables=starting(x=0, y=1))
    result = solve({"problem": problem, "method": {"name": "pi"}})
    assert result.outcome == "feasible"
    assert "no effect from 'x'." in result.message


@pytest.mark.parametrize("zone", ["Piecewise((0, Abs(x) < 1), ((Abs(x) - 1)**2, True))", "Max(0, x - 1)**2", "x**4"])
def test_a_flat_bottom_is_a_minimum(zone):
    result = solve({"problem": minimize(f"{zone} + (y - 1)**2", variables=starting(x=3, y=0))})
    assert (result.outcome, result.objective) == ("optimal", pytest.approx(0, abs=1e-15))


NOT_ATTAINED = {
    "a decay": (minimize("exp(-x) + y**2"), "'x'"),
    "a reciprocal": (minimize("1 + 1/x", "x >= 1"), "'x'"),
    "a hyperbola": (minimize("y", "x*y >= 1", variables=positive("x", "y")), "'x'"),
    "classes that a line separates": (
        minimize(
            "Sum(log(1 + exp(-y[k]*(a + b*t[k]))), (k, 0, 3))", parameters={"t": [1, 2, 3, 4], "y": [-1, -1, 1, 1]}
        ),
        "'a', 'b'",
    ),
    "data that never saturates": (
        fit("V*t[k]/(K + t[k])", np.arange(1.0, 6), np.arange(1.0, 6) ** 1.1, variables=positive("V", "K", start=1)),
        "'V', 'K'",
    ),
}


@pytest.mark.parametrize("name", NOT_ATTAINED)
def test_a_minimum_that_is_not_attained_ends_early_and_names_what_runs_off(name):
    problem, names = NOT_ATTAINED[name]
    result = solve({"problem": problem})
    assert (result.outcome, result.stop_reason) == ("feasible", "diverged")
    assert f"{names} running off" in result.message
    assert result.steps < 600


@pytest.mark.parametrize("seed", range(8))
def test_no_data_that_never_saturates_is_called_fitted(seed):
    random = np.random.default_rng(seed)
    t = np.arange(1.0, random.integers(5, 12))
    problem = fit("V*t[k]/(K + t[k])", t, t ** random.uniform(1.05, 1.4), variables=positive("V", "K", start=1))
    assert solve({"problem": problem}).outcome == "feasible"


def test_a_branch_of_a_kink_that_starts_far_out_is_seen_to_have_run_off():
    objective = "hypot(Min(y, -1.7*x - 1.6*y + 0.4*z - 1.2), (1/(0.7*x - 0.1*y - 2.6*z - 1.4))**2)"
    result = solve({"problem": minimize(objective, variables=starting(x=0.7, y=0.7, z=1))})
    assert (result.outcome, result.stop_reason) == ("feasible", "diverged")


@pytest.mark.parametrize("size", [1e3, 1e5, 1e7])
def test_a_valley_that_falls_for_ever_is_not_left_again_and_again(size):
    t = np.arange(1.0, 8)
    variables = starting(a=-size, c=size) | positive("b", start=1.5 / size)
    result = solve({"problem": fit("a*exp(-b*t[k]) + c", t, t**1.2, variables=variables)})
    assert result.outcome == "feasible"
    assert result.steps < 3000


@pytest.mark.parametrize(
    ("constraints", "certainty"),
    [
        (["x + y >= 3", "x + 2*y <= 1", "y >= 0"], "proved"),
        (["x**2 + y**2 <= 1", "x + y >= 3"], "proved"),
        (["sin(x) + cos(y) >= 3"], "proved"),
        (["x**4 - 3*x**2*y + y**4 + x <= -20"], "only local"),
    ],
)
def test_infeasible_says_how_sure_it_is(constraints, certainty):
    result = solve({"problem": minimize("x**2 + y**2", *constraints)})
    assert result.outcome == "infeasible"
    assert f"That is {certainty}" in result.message


@pytest.mark.parametrize("objective", [{}, {"minimize": "(z - 1)**2"}])
def test_constraints_that_only_hold_in_the_limit_are_not_said_to_hold_exactly(objective):
    result = solve({"problem": {"constraints": ["x*y = 1", "y = 0"]} | objective, "stop": {"max_steps": 2000}})
    assert result.outcome != "optimal" or "hold exactly" in " ".join(result.warnings)


# Each falls without end, towards a pole or outwards, and has no local minimum on the way.
BOTTOMLESS = {
    "a pole beside a kink": minimize(
        "6.3*Max(0.14*b + 6.7*a + 4.3, a)/b + 0.19*(a - 11)**2 + 0.15*(b - 0.99)**2",
        "log(1 + a**2) <= 0.84",
        variables=starting(a=1, b=1),
    ),
    "a pole under a root": minimize("0.25*sqrt(a) + 1.2*(a - 4.4)/a", variables=starting(a=1)),
    "a logarithm in a constraint too": minimize(
        "0.36*log(b) + 0.094*(a - 0.11)**2", "a <= -0.435", "log(b) <= 0.67", variables=starting(a=7, b=-0.17)
    ),
    "a faint tail": minimize(
        "sum((a*t + b)**2) + sum(exp(c*t))",
        variables=starting(a=1, b=1, c=1),
        parameters={"t": np.linspace(0.01, 5, 1003)},
    ),
}


@pytest.mark.parametrize("name", BOTTOMLESS)
def test_a_fall_without_end_has_no_optimum(name):
    assert solve({"problem": BOTTOMLESS[name], "stop": {"max_steps": 400}}).outcome in ("feasible", "unbounded")


@pytest.mark.parametrize(
    "problem",
    [
        minimize(
            "7*Max(Min(0.22*a + 0.48*c + 30, 0.25), 1.13*a + 4.6) + 0.078*(sin(sqrt(a)) + 1.1)**2"
            " + 0.46*Abs(exp(-5.8/b)) + 0.18*(a - 8.8)**2 + 0.19*(b - 3.8)**2 + 1.4*(c - 0.3)**2",
            variables=starting(a=0.15, b=0, c=0),
        ),
        fit(
            "a*exp(-t[k]/b)*cos(t[k]/c + d)",
            np.array([43.4, 135.0, 157.0, 257.0, 347.0, 495.0, 552.0, 552.0]),
            np.array([6.35e-3, -8.32e-3, -7.12e-3, -2.18e-3, -5.33e-4, -3.09e-5, -8.14e-6, -8.06e-6]),
            variables=starting(a=0.2277, b=3961.44, c=12.6207, d=0.21413),
        ),
    ],
)
def test_what_cannot_be_negative_is_not_unbounded(problem):
    result = solve({"problem": problem})
    assert result.outcome in ("optimal", "feasible")
    assert result.objective >= 0


@pytest.mark.parametrize("end", [300, 500, 900])
@pytest.mark.parametrize("model", ["a/(1 + exp(-(t[k] - b)/c)) + d", "a*tanh((t[k] - b)/c) + d"])
def test_a_step_that_has_left_the_data_is_no_fit(model, end):
    t = np.linspace(end / 25, end, 20)
    y = 1e-6 * (1 + 1 / (1 + np.exp(9 * (0.45 - t / end))))
    result = solve({"problem": fit(model, t, y, variables=starting(a=1, b=1, c=1, d=1))})
    assert result.outcome == "feasible" or result.objective < 0.99 * ((y - y.mean()) ** 2).sum()
