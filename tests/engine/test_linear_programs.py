"""Linear programs end on a vertex, whoever solves them; and what HiGHS returns is not taken on trust."""

import numpy as np
import pytest
from scipy.optimize import linprog

from cmo_engine import solve
from cmo_engine.methods.auto.simplex import Simplex


def transport(size, seed=0, most_cost=100, **changes):
    random = np.random.default_rng(seed)
    demand = random.integers(5, 50, size).astype(float)
    parameters = {"cost": random.integers(1, most_cost + 1, (size, size)), "demand": demand}
    parameters |= {"supply": random.permutation(demand) + random.integers(0, 5, size)} | changes
    constraints = {"supply": "sum(x, axis=1) <= supply", "demand": "sum(x, axis=0) >= demand"}
    problem = {"minimize": "sum(cost*x)", "variables": {"x": {"shape": [size, size], "lower": 0}}}
    problem["constraints"] = [{"name": name, "expression": text} for name, text in constraints.items()]
    return {"problem": problem | {"parameters": parameters}}


def least_cost(request):
    given = request["problem"]["parameters"]
    eye, ones = np.eye(len(given["demand"])), np.ones(len(given["demand"]))
    rows = np.vstack([np.kron(eye, ones), -np.kron(ones, eye)])
    return linprog(given["cost"].ravel(), rows, np.append(given["supply"], -given["demand"])).fun


@pytest.mark.parametrize("size", [2, 3, 5, 9, 30])
@pytest.mark.parametrize("most_cost", [1, 3, 1000])
def test_whole_supplies_ship_in_whole_loads(size, most_cost):
    for seed in range(4):
        result = solve(request := transport(size, seed, most_cost))
        loads = np.array(result.variables["x"])
        assert (result.outcome, result.is_global) == ("optimal", True)
        assert result.objective == pytest.approx(least_cost(request), rel=1e-12)
        assert np.abs(loads - loads.round()).max() < 1e-10
        assert np.count_nonzero(loads) <= 2 * size


def test_the_method_says_who_solved_it():
    assert solve(transport(30)).method == {"name": "auto", "solved_by": "highs"}
    small = solve(transport(4, most_cost=10**6))
    assert small.method == {"name": "auto"}
    assert len(small.trajectory().step) > 4
    tied = solve(transport(4, most_cost=1))
    assert tied.method == {"name": "auto", "crossover": "highs"}
    assert "other values may do as well" in str(tied.warnings)
    assert "may do as well" in str(solve(transport(30, most_cost=1)).warnings)
    assert not solve(transport(30, most_cost=10**6)).warnings


def test_a_fit_with_dense_columns_keeps_our_steps():
    t = np.linspace(0, 1, 1500)
    problem = {"minimize": "sum(Abs(a + b*t - y))", "parameters": {"t": t, "y": np.sin(70 * t)}}
    result = solve({"problem": problem})
    assert (result.outcome, result.method.get("solved_by")) == ("optimal", None)


def test_a_wrong_vertex_is_not_believed(monkeypatch):
    def with_other_costs(self, *given, solve=Simplex.solve):
        self.model.changeColCost(0, -1e3)
        return solve(self, *given)

    monkeypatch.setattr(Simplex, "solve", with_other_costs)
    result = solve(request := transport(30))
    assert "solved_by" not in result.method
    assert result.objective == pytest.approx(least_cost(request))


@pytest.mark.parametrize("penalty", [1e6, 1e12, 1e18])
def test_a_steep_cost_hides_no_small_one(penalty):
    request = transport(30)
    best, problem = least_cost(request), request["problem"]
    problem["variables"]["short"] = {"shape": [30], "lower": 0}
    problem["minimize"] += f" + {penalty}*sum(short)"
    problem["constraints"][1]["expression"] = "sum(x, axis=0) + short >= demand"
    result = solve(request)
    assert result.outcome == "optimal"
    assert result.objective == pytest.approx(best, rel=1e-9)


def test_prices_and_sensitivities_are_those_of_a_second_solve():
    demand = np.random.default_rng(1).uniform(5, 20, 30)
    supply = np.random.default_rng(2).uniform(10, 25, 30)
    result = solve(transport(30, most_cost=10**6, demand=demand, supply=supply) | {"sensitivities": ["demand"]})
    demand[3] += 1e-3
    moved = solve(transport(30, most_cost=10**6, demand=demand, supply=supply))
    assert result.method["solved_by"] == "highs"
    assert result.shadow_prices["demand"][3] == pytest.approx((moved.objective - result.objective) / 1e-3, rel=1e-6)
    changes = (np.array(moved.variables["x"]) - result.variables["x"]) / 1e-3
    assert np.array(result.sensitivities["demand"].variables["x"])[3] == pytest.approx(changes, abs=1e-6)


def test_a_warm_start_begins_at_the_last_basis():
    first = solve(request := transport(40))
    request["problem"]["parameters"]["demand"][0] -= 1
    cold, warm = solve(request), solve(request, warm_start=first)
    assert warm.objective == pytest.approx(cold.objective)
    assert warm.steps < cold.steps / 4


def test_a_large_program_without_a_solution_says_why():
    request = transport(30, supply=np.ones(30))
    request["problem"]["constraints"].append("x[0, 0] <= 7")
    result = solve(request)
    assert (result.outcome, result.clash) == ("infeasible", ["supply", "demand"])
    request = transport(30)
    request["problem"]["minimize"], request["problem"]["constraints"][0] = "-sum(cost*x)", "x[0, 0] <= 7"
    assert solve(request).outcome == "unbounded"


def test_the_limits_hold(monkeypatch):
    assert solve(transport(30) | {"stop": {"max_steps": 3}}).stop_reason == "max_steps"
    monkeypatch.setattr("cmo_engine.running.monitor.REPORT_INTERVAL", 0.0)
    reports = []
    result = solve(transport(100), on_progress=lambda progress: reports.append(progress) or len(reports) > 1)
    assert (result.stop_reason, result.steps) == ("cancelled", 0)


@pytest.mark.parametrize("seed", range(8))
def test_random_programs_in_odd_units_end_as_they_do_in_plain_ones(seed):
    random, n = np.random.default_rng(seed), 150
    rows = random.integers(-4, 6, (n, n)) * (random.random((n, n)) < 0.03)
    limits = rows @ random.integers(0, 4, n) + random.integers(-(seed == 0), 3, n)
    costs, upper = random.integers(-3, 6, n), np.where(random.random(n) < 0.7 + 0.3 * (seed % 2), 10.0, np.inf)
    units, weights = 10.0 ** random.uniform(-3, 3, (2, n))
    parameters = {"c": costs / units, "A": rows / units * weights[:, None], "b": limits * weights}
    variables = {"x": {"shape": [n], "lower": 0, "upper": upper * units}}
    problem = {"minimize": "c @ x", "constraints": ["A @ x <= b"], "parameters": parameters, "variables": variables}
    result, plain = (
        solve({"problem": problem}),
        linprog(costs, rows, limits, bounds=np.column_stack([0 * costs, upper])),
    )
    assert result.outcome == {0: "optimal", 2: "infeasible", 3: "unbounded"}[plain.status]
    assert plain.status or result.objective == pytest.approx(plain.fun, rel=1e-9)
