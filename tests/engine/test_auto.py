"""The default method."""

import json
from copy import deepcopy
from statistics import median

import numpy as np
import pytest

from benchmarks.families import FAMILIES, optimal_control
from cmo_engine import solve
from cmo_engine.reformulation.units import units_at
from experiments import data
from experiments.nonconvex import is_shidoku_solved
from tests.engine.hard_problems import INFEASIBLE, SOLVABLE, UNBOUNDED, minimize, starting
from tests.engine.helpers import LINE, program_of
from tests.paths import ROOT


@pytest.mark.parametrize("name", SOLVABLE)
def test_it_solves(name):
    problem, objective, variables = SOLVABLE[name]
    result = solve({"problem": problem})
    assert (result.outcome, result.stop_reason) == ("optimal", "converged")
    for found, expected in [
        (result.objective, objective),
        *((result.variables[key], x) for key, x in variables.items()),
    ]:
        if expected is not None:
            assert found == pytest.approx(expected, rel=1e-6, abs=0 if expected else 1e-6)


def test_a_start_that_is_a_rounding_error_sets_no_unit():
    point = program_of({"variables": starting(a=1e-14, b=2), "constraints": ["a = 0", "a + b = 3"]}).at(
        np.array([1e-14, 2])
    )
    with np.errstate(all="ignore"):
        assert units_at(point) == pytest.approx([2, 2], rel=0.9)


def test_equations_that_are_written_as_squares_converge_as_plain_ones():
    result = solve(
        {"problem": {"constraints": ["(x*y - 2)**2 = 0", "3*(x - y - 1)**2 = 0"], "variables": starting(x=3, y=3)}}
    )
    assert result.variables == pytest.approx({"x": 2, "y": 1}, rel=1e-12) and result.steps < 10


@pytest.mark.parametrize("name", INFEASIBLE)
def test_it_names_the_constraints_that_clash(name):
    problem, named, innocent = INFEASIBLE[name]
    result = solve({"problem": problem})
    assert result.outcome == "infeasible"
    assert [word for word in named + innocent if word in result.message] == named
    assert result.steps < 200


@pytest.mark.parametrize("name", UNBOUNDED)
def test_it_finds_a_problem_unbounded(name):
    result = solve({"problem": UNBOUNDED[name]})
    assert (result.outcome, result.stop_reason) == ("unbounded", "diverged")
    assert result.steps < 1000


@pytest.mark.parametrize(
    "problem",
    [
        minimize("1/x", "x >= 1"),
        minimize("(n/6e23 - 1)**2"),
        minimize("-x", "sqrt(x) <= 1e11"),
        minimize("-exp(x)", "x <= 300"),
        minimize("-x", "x <= 1e25"),
        minimize("-x", "x + y <= 1e15", "y >= 0"),
    ],
)
def test_a_bounded_problem_is_never_called_unbounded(problem):
    assert solve({"problem": problem}).outcome in ("optimal", "feasible")


def test_an_infinite_slope_excuses_nothing():
    result = solve({"problem": minimize("sqrt(x + y) + (x - 1)**2", variables=starting(x=3, y=1))})
    assert result.outcome == "feasible" or result.objective < 1e-6


def test_multipliers_stay_moderate_where_there_is_no_interior():
    result = solve({"problem": minimize("(x - 1)**2 + (y - 2)**2", "x + y <= 0", "x >= 0", "y >= 0")})
    assert result.shadow_prices["c1"] == pytest.approx(-4)
    assert "other multipliers" in result.warnings[0]


def test_where_nothing_is_defined_it_says_so():
    result = solve({"problem": minimize("sqrt(-1 - x**2)")})
    assert (result.outcome, result.stop_reason, result.objective) == ("unsolved", "undefined", None)


def test_active_bounds_are_met_exactly_and_idle_multipliers_are_zero():
    result = solve({"problem": minimize("(x - 2)**2 + (y - 0.5)**2", "x <= 1", "x + y <= 9", "y >= 0")})
    assert result.variables["x"] == 1
    assert result.multipliers.constraints == {"c1": 2, "c2": 0, "c3": 0}


@pytest.mark.parametrize("seed", range(4))
def test_it_solves_shidoku(seed):
    assert is_shidoku_solved(solve(data.shidoku(seed, method="auto")))


@pytest.mark.parametrize("family", FAMILIES)
def test_large_sparse_problems_meet_the_kkt_conditions(family):
    problem = FAMILIES[family](3000)
    result = solve({"problem": problem})
    assert result.outcome == "optimal"
    assert result.steps < 80
    x, bounds, multipliers = (
        np.hstack(list(table.values()))
        for table in (result.variables, result.multipliers.bounds, result.multipliers.constraints)
    )
    point = program_of(problem).at(x)
    assert np.abs(point.lagrangian_gradient(multipliers) + bounds).max() < 1e-7
    assert np.abs(point.excess).max() < 1e-7


def test_a_link_of_a_long_chain_is_scaled_by_its_own_length():
    result = solve({"problem": FAMILIES["hanging_chain"](10_000), "stop": {"max_steps": 30}})
    assert result.outcome == "optimal"


def test_a_large_infeasible_problem_is_found_so():
    problem = optimal_control(3000)
    problem["constraints"].append({"name": "leap", "expression": "v[30] >= 5"})
    result = solve({"problem": problem})
    assert result.outcome == "infeasible"
    assert "'leap'" in result.message


def test_a_lifted_sum_never_strays_from_its_value():
    problem = minimize(
        "sqrt(Sum((x[k] - sin(k))**2, (k, 0, 4999)))", "Sum(x[k], (k, 0, 4999)) = 5", variables={"x": {"shape": [5000]}}
    )
    assert solve({"problem": problem}).objective == pytest.approx(abs(5 - np.sin(np.arange(5000)).sum()) / 5000**0.5)


@pytest.mark.parametrize(
    "distribution", [None, {"name": "uniform", "low": -9, "high": 9}, {"name": "normal", "scale": 6}]
)
def test_multistart_finds_the_best_basin_and_repeats_itself(distribution):
    problem = {"maximize": "cos(x) - (x + 6)**2/50", "variables": {"x": {"start": 1, "lower": -10, "upper": 10}}}
    first, again, other = (
        solve({"problem": problem, "multistart": {"starts": 20, "seed": seed, "distribution": distribution}})
        for seed in (1, 1, 2)
    )
    assert solve({"problem": problem}).objective < 0.5
    assert first.objective == max(run.objective for run in first.runs) == pytest.approx(0.99846, abs=1e-5)
    assert (
        [run.objective for run in first.runs]
        == [run.objective for run in again.runs]
        != [run.objective for run in other.runs]
    )
    assert first.trajectory().variables["x"][-1] == first.variables["x"]


SWING_UP = {
    "variables": {"a": {"shape": [61]}, "v": {"shape": [61]}, "u": {"shape": [60], "lower": -0.9, "upper": 0.9}},
    "parameters": {"dt": 0.15},
    "minimize": "dt*sum(u**2)",
    "constraints": [
        "a[0] = 0",
        "v[0] = 0",
        "a[-1] = pi",
        "v[-1] = 0",
        "a[1:] = a[:-1] + dt*v[1:]",
        "v[1:] = v[:-1] + dt*(u - sin(a[:-1]))",
    ],
}


def test_a_warm_start_takes_at_most_half_the_steps():
    ratios, paths = [], sorted((ROOT / "examples").rglob("*.json"))
    for problem in [deepcopy(SWING_UP), *(json.loads(path.read_text())["problem"] for path in paths)]:
        if "parameters" not in problem or "domain" in problem:
            continue
        program = program_of(problem)
        is_plain = (
            program.is_equality.all() and not program.structure.is_nonlinear_row.any() and np.isinf(program.lower).all()
        )
        if is_plain or "sets" in problem:
            continue
        earlier = solve({"problem": problem})
        for name, value in problem["parameters"].items():
            problem["parameters"][name] = value if name in ("N", "rows") else np.multiply(value, 1.01)
        cold, warm = solve({"problem": problem}), solve({"problem": problem}, warm_start=earlier)
        assert warm.objective == pytest.approx(cold.objective, rel=1e-6)
        ratios.append(warm.steps / cold.steps)
    assert len(ratios) >= 5
    assert median(ratios) <= 0.5


@pytest.mark.parametrize("wear", ["0", "sum(buy**2 + sell**2)", "sum((buy + sell + 0.1)**1.5)"])
@pytest.mark.parametrize(("slots", "noise"), [(24, 6), (96, 6), (96, 1)])
def test_a_warm_start_costs_little_when_the_forecast_has_moved_on(wear, slots, noise):
    prices = (
        50
        + 25 * np.sin(np.arange(slots + 1) * 2 * np.pi / slots)
        + np.random.default_rng(0).normal(0, noise, slots + 1)
    )

    def plan(price):
        flow = {"shape": [slots], "lower": 0, "upper": 3}
        variables = {"buy": flow, "sell": flow, "held": {"shape": [slots + 1], "lower": 0, "upper": 10}}
        constraints = ["held[0] = 5", "held[1:] = held[:-1] + 0.95*buy - sell/0.95"]
        objective = f"price @ (buy - sell) + {wear}"
        return {"problem": minimize(objective, *constraints, variables=variables, parameters={"price": price})}

    cold, warm = solve(plan(prices[1:])), solve(plan(prices[1:]), warm_start=solve(plan(prices[:-1])))
    assert warm.objective == pytest.approx(cold.objective) and warm.steps <= 1.3 * cold.steps


def test_a_warm_start_of_other_sizes_is_a_cold_one_with_a_warning():
    def request(size):
        return {"problem": minimize("sum(exp(x) - 2*x)", "sum(x) = 1", variables={"x": {"shape": [size]}})}

    cold, warm = solve(request(4)), solve(request(4), warm_start=solve(request(3)))
    assert (warm.steps, warm.variables) == (cold.steps, cold.variables)
    assert "other sizes for 'x'" in warm.warnings[0] and "cold start" in warm.warnings[0]


def test_a_warm_start_is_matched_by_name():
    earlier = solve({"problem": minimize("(y - 3)**2 + (z - 1)**2")})
    result = solve({"problem": minimize("(x - 1)**2 + cos(y)", variables=starting(x=7, y=-9))}, warm_start=earlier)
    assert {name: column[0] for name, column in result.trajectory().variables.items()} == pytest.approx(
        {"x": 7, "y": 3}
    )
    with pytest.raises(ValueError, match="same name"):
        solve({"problem": minimize("w**2")}, warm_start=earlier)


def test_a_run_that_is_cut_short_keeps_its_best_point():
    problem = minimize("100*(y - x**2)**4 + (1 - x)**4", variables=starting(x=-1.2, y=1))
    result = solve({"problem": problem, "stop": {"max_steps": 5}})
    assert (result.outcome, result.stop_reason, result.steps) == ("feasible", "max_steps", 5)
    assert result.objective == min(result.trajectory().objective) < 24


def test_its_analysis_is_that_of_pi_at_the_solution():
    result = solve({"problem": LINE, "analysis": True})
    assert (result.analysis.beta1, result.analysis.alpha2, result.analysis.stable) == (2, 2, True)
    assert "'pi'" in result.warnings[0]


def test_a_large_problem_whose_first_steps_are_stuck_starts_again_with_lower_gains(monkeypatch, caplog):
    def stuck(loop):
        return False

    monkeypatch.setattr("cmo_engine.methods.auto.stepping.predictor.GuardedPredictorLoop.step", stuck)
    caplog.set_level("DEBUG", "cmo_engine")
    variables = {name: {"shape": [300], "start": 1, "lower": 0} for name in "yz"} | {"x": {"shape": [300], "start": 4}}
    problem = {"minimize": "sum(x)", "constraints": ["x**2 - y = 1", "x - z = 0.5"], "variables": variables}
    assert solve({"problem": problem}).objective == pytest.approx(300)
    assert "give_way led from unsolved to optimal" in caplog.text


def network_with_quadratic_costs(seed, nodes=150, arcs=400):
    """Its flows and its costs span six decades, and most arcs have no curvature."""
    random = np.random.default_rng(seed)
    links = np.zeros((nodes, arcs))
    for arc in range(arcs):
        links[random.choice(nodes, 2, replace=False), arc] = 1, -random.uniform(0.5, 1)
    flows = 10 ** random.uniform(0, 6, arcs) * (random.random(arcs) < 0.4)
    parameters = {"A": links, "b": links @ flows, "c": 10 ** random.uniform(-2, 4, arcs)}
    variables = {"x": {"shape": [arcs], "lower": 0}}
    problem = {"minimize": "c @ x + 10*sum(x[:40]**2)", "constraints": ["A @ x = b"]}
    return {"problem": problem | {"variables": variables, "parameters": parameters}}


@pytest.mark.parametrize("seed", range(6))
def test_a_badly_scaled_convex_quadratic_program_does_not_crawl(seed):
    assert solve(network_with_quadratic_costs(seed) | {"stop": {"max_steps": 60}}).stop_reason == "converged"
