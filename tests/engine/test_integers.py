"""Integer and binary variables, against enumeration."""

from itertools import product

import numpy as np
import pytest
import sympy

from benchmarks.deployment import endless_search
from cmo_engine import solve
from cmo_engine.methods.integers import search as integer_search
from cmo_engine.methods.integers import tree
from tests.engine.helpers import faults_of

GRID = np.array(list(product(range(-2, 4), repeat=5)), float)
OBJECTIVES = {  # in the text, and over the grid with the continuous part at its best
    "linear": ("c @ n + Abs(u - n[0]/2)", lambda d: GRID @ d["c"]),
    "quadratic": (
        "n @ (A.T @ A) @ n + c @ n + (u - n[0]/2)**2",
        lambda d: ((GRID @ d["A"].T) ** 2).sum(1) + GRID @ d["c"],
    ),
    "convex": (
        "logsumexp(A @ n) + norm(n - c) + exp(u - n[1]) - u + n[1] - 1",
        lambda d: np.log(np.exp(GRID @ d["A"].T).sum(1)) + np.linalg.norm(GRID - d["c"], axis=1),
    ),
    "nonconvex": (
        "sum(sin(A @ n)) + n[0]*n[1]/4 + (u - n[0])**2",
        lambda d: np.sin(GRID @ d["A"].T).sum(1) + GRID[:, 0] * GRID[:, 1] / 4,
    ),
}


@pytest.fixture
def without_scip(monkeypatch):
    monkeypatch.setattr("cmo_engine.methods.scip.prover.Prover.start", lambda _: None)


@pytest.mark.parametrize(
    ("kind", "nodes_first"), [*((kind, 20) for kind in OBJECTIVES), ("quadratic", 1), ("convex", 1), ("convex", 10**6)]
)
@pytest.mark.parametrize("seed", range(4))
def test_random_problems_against_enumeration(kind, nodes_first, seed, monkeypatch, without_scip):
    monkeypatch.setattr(integer_search, "_NODES_BEFORE_TANGENTS", nodes_first)
    random, (text, on_grid) = np.random.default_rng(seed), OBJECTIVES[kind]
    data = {"A": random.normal(size=(4, 5)), "c": 2 * random.normal(size=5), "B": random.normal(size=(3, 5))}
    variables = {"n": {"shape": [5], "integer": True, "lower": -2.5, "upper": 3}, "u": {}}
    problem = {"variables": variables, "parameters": data, "minimize": text, "constraints": ["B @ n <= -0.5"]}
    result, values = solve({"problem": problem}), on_grid(data)
    best = values[(GRID @ data["B"].T <= -0.5).all(axis=1)].min()
    assert result.outcome == "optimal" and {type(each) for each in result.variables["n"]} == {int}
    assert result.objective == pytest.approx(values[(result.variables["n"] == GRID).all(axis=1)][0], abs=1e-7)
    assert result.is_global == (result.search.bound is not None) == (kind != "nonconvex")
    if result.is_global:
        assert result.search.bound - 1e-6 <= best <= result.objective + 1e-7 <= best + 1e-4 * abs(best) + 1e-6
    series = result.trajectory().objective
    assert series == sorted(series, reverse=True) and series[-1] == pytest.approx(result.objective)
    assert (result.method["search"] == "highs") == (kind == "linear")


def test_multipliers_are_those_with_the_integers_held_fixed():
    variables = {"x": {"shape": [2], "lower": 0}, "on": {"shape": [2], "binary": True}}
    constraints = ["x <= 10*on", "sum(x) >= 4", "sum(on) <= 1.5"]
    result = solve(
        {"problem": {"variables": variables, "minimize": "[3, 1] @ x + [1, 20] @ on", "constraints": constraints}}
    )
    assert result.variables == {"x": [4, 0], "on": [1, 0]}
    assert result.multipliers.constraints == {"c1": [0, pytest.approx(2)], "c2": pytest.approx(-3), "c3": 0}


@pytest.mark.parametrize(
    ("problem", "outcome"),
    [
        ({"minimize": "n", "constraints": ["3*n = 7"]}, "infeasible"),
        ({"minimize": "x", "constraints": ["(n - 0.5)**2 + x**2 <= 0.2"]}, "infeasible"),
        ({"minimize": "x**2", "constraints": ["n**2 + x**2 <= -1"]}, "infeasible"),
        ({"minimize": "x**2", "constraints": ["sin(x) + cos(x + n) >= 1.99", "1 <= n <= 3"]}, "unsolved"),
        ({"minimize": "x - n", "constraints": ["n <= 2*x + 1.5", "x >= 0"]}, "unbounded"),
    ],
)
def test_outcomes_claim_no_more_than_is_known(problem, outcome):
    assert solve({"problem": problem | {"variables": {"n": {"integer": True}, "x": {}}}}).outcome == outcome


def test_a_search_that_is_cut_short_keeps_its_best_point():
    seen = []
    result = solve(endless_search(), on_progress=lambda progress: seen.append(progress) or len(seen) > 2)
    assert (result.outcome, result.stop_reason, result.is_global) == ("feasible", "cancelled", False)
    assert result.objective == pytest.approx(seen[-1].objective) and seen[-1]._interim().variables == result.variables
    assert solve(endless_search(max_steps=30)).search.bound >= 1


def test_a_tree_that_is_out_of_room_claims_nothing(monkeypatch, without_scip):
    monkeypatch.setattr(tree, "MOST_BYTES", 0)
    monkeypatch.setattr(integer_search, "_NODES_BEFORE_TANGENTS", 10**6)
    problem = {"variables": {"n": {"shape": [8], "integer": True}}, "minimize": "sum((n - 0.45)**2)"}
    result = solve({"problem": problem})
    assert (result.outcome, result.is_global) == ("feasible", False) and result.search.bound < result.objective


@pytest.mark.parametrize(
    ("problem", "objective"),
    [
        (
            {
                "minimize": "70*ceiling(x/0.3) + 40*ceiling(y/0.1) + x",
                "constraints": ["x + y >= 1", "x >= 0", "y >= 0"],
            },
            250.9,
        ),
        ({"maximize": "floor(x) - x/2", "constraints": ["0 <= x <= 7.9"]}, 3.5),
        ({"minimize": "(round(x) - 3.3)**2 + (x - 4)**2"}, 0.09 + 0.25),
        ({"minimize": "(x - 2.6)**2", "constraints": ["x % 1 = 0"]}, 0.16),
    ],
)
def test_floors_are_solved_through_integers(problem, objective):
    result = solve({"problem": problem})
    assert (result.outcome, result.is_global, result.objective) == ("optimal", True, pytest.approx(objective, rel=1e-5))


@pytest.mark.parametrize(
    "text", ["z*(1 - z) = 0", "(z - 1)*z == 0", "z**2 = z", "z % 1 = 0", "floor(z) = z", "sin(pi*z)"]
)
def test_a_workaround_gets_a_warning_that_names_integer(text):
    assert '"integer"' in solve({"problem": {"minimize": "(z - 0.2)**2", "constraints": [text]}}).warnings[0]


def test_sympys_assumption_counts_and_flows_refuse_it():
    n = sympy.Symbol("n", integer=True, positive=True)
    assert solve({"problem": {"minimize": (n + 0.4) ** 2}}).variables == {"n": 1}
    for method in ("pi", "pdgd", "fl"):
        assert "integer" in faults_of({"problem": {"minimize": n**2}, "method": method})[0].message
