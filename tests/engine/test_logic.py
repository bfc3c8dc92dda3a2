"""Conditions on variables, variables as indices, lists of objectives, and runners-up."""

from itertools import permutations, product

import numpy as np
import pytest
import sympy

from cmo_engine import solve, validate
from tests.engine.formulas import Formulas, least, request_of, values_of
from tests.engine.helpers import faults_of


def solved(settings=(), **problem):
    return solve({"problem": problem, **dict(settings)})


def within(lower, upper, **more):
    return {"lower": lower, "upper": upper, **more}


def whole(lower, upper, **more):
    return within(lower, upper, integer=True, **more)


@pytest.mark.parametrize("seed", [*range(60), 118, 158, 174, 181, 273, 286])
def test_random_formulas_agree_with_trying_every_point(seed):
    objective, constraints = Formulas(seed).problem()
    unit, best = (1.0, 2.0**-20, 2.0**20)[seed % 3], least(objective, constraints)
    result = solve(request_of(objective, constraints, unit, has_bounds=seed % 10 != 7))
    assert (result.outcome, result.is_global) == (("optimal", True) if best < np.inf else ("infeasible", False))
    if best < np.inf:
        point = np.array([result.variables[name] for name in "XYmn"]) / [unit, unit, 1, 1]
        point = point.round(13)  # sides that differ by rounding are equal
        assert result.objective == pytest.approx(best, abs=5e-3)
        assert result.objective == pytest.approx(values_of(objective, constraints, point), abs=1e-9)


@pytest.mark.parametrize(
    ("objective", "best", "x"),
    [
        ("where(x > 0, 1 - log(x) + x, 2.5 + x/10)", 2, 1),
        ("where(x > 0, 1 - log(x) + x, 1.5 + x/10)", 1.3, -2),
        ("where(x >= 1, x - 4*sqrt(x - 1), 5)", -3, 5),
        ("Piecewise((x + 1, (x >= 1) & (x < 2)), (x, x >= 3))", 2, 1),
        ("where(x >= 3, 0.5, 1e20) + x", 3.5, 3),
        ("1e20*(x < 3) + x + 0.5", 3.5, 3),
        ("Piecewise((10, x < 1), (6, x < 4), (2, True))*(x + 3)", 10, -2),
        ("x/2 - 5*Heaviside(x - 1, 1) - Abs(x - 3)", -6.5, 1),
        ("x - 100*(x > 5)", -2, -2),
    ],
)
def test_jumps_are_solved_exactly(objective, best, x):
    result = solved(variables={"x": within(-2, 5, start=4.5)}, minimize=objective)
    assert result.is_global and result.objective == pytest.approx(best) and result.variables == pytest.approx({"x": x})


@pytest.mark.parametrize("size", [1e-9, 1, 1e12])
def test_an_answer_stops_just_short_of_an_open_end(size):
    result = solved(minimize="x", constraints=[f"(x > {5 * size}) | (x > {7 * size})"])
    assert result.is_global and 5 * size < result.variables["x"] <= 5.0001 * size


@pytest.mark.parametrize(
    ("problem", "best"),
    [
        ({"maximize": "x + y", "constraints": ["(x + y <= 1) | (x <= 2e30) & (y <= 3e30)"]}, 5e30),
        ({"maximize": "x + y - x**2/100", "constraints": ["(x + y <= 1) | (x <= 2) & (y <= 3)"]}, 4.96),
        ({"maximize": "x", "constraints": ["(x <= 0) | (x >= 5)"]}, None),
        ({"variables": {"n": {"integer": True}}, "maximize": "n", "constraints": ["(n <= 1) | (n >= 5)"]}, None),
    ],
)
def test_without_bounds_no_limit_is_guessed(problem, best):
    result = solved(**problem)
    assert result.outcome == "unbounded" if best is None else result.objective == pytest.approx(best)


def test_a_set_up_cost_has_the_tightest_form():
    """With a weaker one, the relaxation would pay only a share of the cost for each unit."""
    variables = {"x": {"shape": [30], "lower": 0}, "y": {}}
    costs = "sum(where(x > 0, 5 + arange(30)/7 + 2*x, 0)) + (y - 1)**2"
    result = solved(variables=variables, minimize=costs, constraints=["sum(x) = 10"])
    assert result.is_global and result.objective == pytest.approx(25) and result.search.nodes <= 3


@pytest.mark.parametrize(
    "objective",
    [
        "Piecewise((x**2, x < 1), (2*x - 1, True)) - 3*x + x**2/10",
        "(sign(x)*x**2 - 4)**2 + (x - 1)**2",
        "sum(where(Abs([1, 2, 9] - x) <= 1, ([1, 2, 9] - x)**2/2, Abs([1, 2, 9] - x) - 0.5))",
        "where(x > 0, x*log(x), 0) + (x - 1)**2",
        "(x - where(3 > 2, 1, 0))**2",
    ],
)
def test_a_continuous_function_needs_no_search(objective):
    result = solved(variables={"x": {"start": 0.5}}, minimize=objective)
    assert result.outcome == "optimal" and result.search is None


def test_a_jump_behind_another_condition_is_found():
    result = solved(variables={name: within(0, 10) for name in "xy"}, minimize="x - where((x > 2) & (y > 9.9), 3*x, 0)")
    assert result.is_global and result.objective == pytest.approx(-20)


def test_sides_that_differ_by_rounding_are_equal():
    variables = {"a": whole(0, 1), "b": whole(0, 1)}
    assert (
        solved(variables=variables, maximize="a + b", constraints=["(0.1*a + 0.2*b <= 0.3) | (a > 7)"]).objective == 2
    )
    variables = {"x": within(0, 1), "y": within(0, 1)}
    result = solved(variables=variables, minimize="x**2 + y**2 - 3*(0.7*x + 1.3*y == 1.1)")
    assert result.objective == pytest.approx(1.1**2 / (0.7**2 + 1.3**2) - 3)


def test_the_result_speaks_of_the_stated_problem():
    problem = {
        "variables": {"make": {"shape": [2], "lower": 0}},
        "parameters": {"most": 100, "least": 60},
        "maximize": "[3, 5] @ make - sum([10, 20]*(make > 0))",
        "constraints": ["[1, 2] @ make <= most", "(make == 0) | (make >= least)"],
    }
    result = solved({"outputs": {"made": "make > 0"}, "sensitivities": ["most"]}, **problem)
    assert result.variables == {"make": [100, 0]} and result.outputs == {"made": [1, 0]}
    assert result.constraints["c2"] == [1, 1] and result.shadow_prices == {"c1": pytest.approx(3), "c2": [None, None]}
    assert result.trajectory().multipliers["c2"][-1] == [None, None] and list(result.trajectory().variables) == ["make"]
    assert result.sensitivities["most"].objective == pytest.approx(3)
    assert solve({"problem": problem}, warm_start=result).objective == result.objective
    problem["constraints"] += ["make[1] <= 7", "sum(make) >= 1", "make[0] <= 50"]
    assert solved(**problem).clash in (["c1", "c2", "c4", "c5"], ["c2", "c3", "c4", "c5"])


@pytest.mark.parametrize(
    "objective", ["where(a >= q, 9, 12)*a", "where(a > q, 9, 12)*a", "9*a + 3000*ceiling(1 - a/q)"]
)
def test_an_answer_on_a_jump_moves_with_it(objective):
    problem = {"parameters": {"q": 300}, "variables": {"a": within(250, 500)}, "minimize": objective}
    rates = solved({"sensitivities": ["q"]}, **problem).sensitivities["q"]
    assert (rates.objective, rates.variables["a"]) == pytest.approx((9, 1), rel=1e-4)


def test_binaries_and_sympy_objects_are_conditions():
    variables = {"z": {"binary": True}, "w": {"binary": True}, "x": {}}
    result = solved(variables=variables, minimize="x**2 - 5*z - w/2", constraints=["z >> x >= 2", "~(z & w)"])
    assert result.variables == pytest.approx({"z": 1, "w": 0, "x": 2})
    x, y = sympy.symbols("x y")
    result = solved(minimize=[(x - 1) ** 2, y**2], constraints=[(x > 0) >> (y >= 2), sympy.Xor(x > 5, y < 3)])
    assert result.objectives == pytest.approx([0, 4], abs=1e-6)


@pytest.mark.parametrize("reach", [7, 1000])
def test_alldifferent(reach):
    constraints = ["alldifferent(q)", "alldifferent(q + arange(6))", "alldifferent(q - arange(6))", "q <= 5"]
    queens = np.array(solved(variables={"q": whole(0, reach, shape=[6])}, constraints=constraints).variables["q"])
    assert [len(set(queens + step * np.arange(6))) for step in (-1, 0, 1)] == [6, 6, 6]


def test_isin_any_and_all():
    variables, near = {"x": within(0, 5, shape=[3])}, "sum((x - [1, 2, 3])**2)"
    assert solved(variables=variables, minimize=near, constraints=["isin(x, [0.3, 2.2, 9])"]).variables == {
        "x": [0.3, 2.2, 2.2]
    }
    result = solved(variables=variables, minimize=near, constraints=["any(x <= 0.5)", "~all(x[k] < 4, (k, 0, 2))"])
    assert result.variables["x"] == pytest.approx([0.5, 2, 4])


def test_integer_variables_as_indices():
    distances = np.random.default_rng(0).integers(1, 30, (5, 5))
    problem = {"parameters": {"d": distances}, "variables": {"p": whole(0, 4, shape=[5])}}
    result = solved(**problem, minimize="sum(d[p, roll(p, 1)])", constraints=["alldifferent(p)", "p[0] = 0"])
    assert result.objective == min(distances[p, np.roll(p, 1)].sum() for p in permutations(range(5)))
    free = {"parameters": {"c": [5, 3, 9, 1.5], "to": [3, 2, 1, 0]}, "variables": {"n": {"integer": True}}}
    assert solved(**free, minimize="c[n] + n").variables == {"n": 1}
    assert solved(**free, minimize="c[to[n]] + n").variables == {"n": 0}


@pytest.mark.parametrize(
    ("problem", "more", "words"),
    [
        ({"constraints": ["x != y"]}, {}, '"integer": true'),
        ({"constraints": ["alldifferent(x, y)"]}, {}, '"integer": true'),
        ({"parameters": {"c": [1, 2]}, "minimize": "c[n]"}, {}, '"integer": true'),
        ({"constraints": ["x | (y > 1)"]}, {}, "A condition is needed"),
        ({"constraints": ["(x > 1) | (x < 0)"]}, {"method": "pi"}, "Use 'auto'"),
        ({"minimize": "x*(x > 1)"}, {"analysis": True}, "Leave out 'analysis'"),
        ({"minimize": ["x**2", "y**2"]}, {"method": "fl"}, "list of objectives"),
        ({"minimize": ["x**2", "y**2"]}, {"statistics": "least_squares"}, "list of objectives"),
        ({"minimize": []}, {}, "1 to 20"),
    ],
)
def test_what_cannot_be_solved_is_refused(problem, more, words):
    assert words in faults_of({"problem": problem} | more)[0].message


def test_conditions_are_typeset_and_declared_names_win():
    latex = validate({"problem": {"minimize": ["x**2", "y"], "constraints": ["x > 1 >> ~(y < 0)"]}}).latex
    assert r"\Rightarrow" in latex.constraints["c1"] and "= 0" not in latex.constraints["c1"]
    assert solved(definitions={"isin(a, b)": "a - b"}, constraints=["isin(any, 3)"]).variables == {"any": 3}


@pytest.mark.parametrize(
    ("problem", "values", "point"),
    [
        ({"minimize": ["(x + y - 2)**2", "x**2 + 2*y**2"]}, [0, 8 / 3], [4 / 3, 2 / 3]),
        ({"minimize": ["(x - 1)**2 + 5", "(x - 9)**2 + y**2"]}, [5, 64], [1, 0]),
        ({"maximize": ["x", "y"], "constraints": ["x**2 + y**2 <= 1"]}, [1, 0], [1, 0]),
        ({"maximize": ["x + y", "x", "y"], "constraints": ["x + y <= 4", "x <= 3"]}, [4, 3, 1], [3, 1]),
        ({"minimize": ["Max(0, x - 1)**2", "(x + 5)**2 + y**2"]}, [0, 0], [-5, 0]),
    ],
)
def test_objectives_by_priority(problem, values, point):
    result = solved(**problem)
    assert result.is_global and result.objectives == pytest.approx(values, abs=1e-7)
    assert result.objective == result.objectives[0] and [*result.variables.values()] == pytest.approx(point, abs=1e-7)
    assert result.trajectory().variables["x"][-1] == result.variables["x"]


def test_priorities_keep_the_first_multipliers_and_tell_of_a_later_failure():
    result = solved(maximize=["2*x + 2*y", "x"], constraints=["x + y <= 4", "x <= 3"])
    assert result.shadow_prices == pytest.approx({"c1": 2, "c2": 0}, abs=1e-6)
    result = solved(maximize=["x", "y"], constraints=["x <= 1"])
    assert result.outcome == "unbounded" and "Objective 2" in result.message


@pytest.mark.parametrize("seed", range(4))
def test_runners_up_by_priority_agree_with_trying_every_point(seed):
    first, second, weights = np.random.default_rng(seed).integers(0, [[3], [50], [9]], (3, 4))
    points = [each for each in product(range(3), repeat=4) if weights @ each <= 14]
    best = sorted(((first @ each, second @ each) for each in points), reverse=True)[:6]
    problem = {"variables": {"n": whole(0, 2, shape=[4])}, "parameters": {"a": first, "b": second, "w": weights}}
    result = solved({"solutions": 6}, **problem, maximize=["a @ n", "b @ n"], constraints=["w @ n <= 14"])
    found = [tuple(each.variables["n"]) for each in result.solutions]
    assert [(first @ each, second @ each) for each in found] == best and len(set(found)) == 6
    assert result.variables == result.solutions[0].variables and not result.warnings


def test_there_may_be_fewer_solutions_than_were_asked_for():
    assert len(solved({"solutions": 5}, variables={"n": whole(0, 2)}).solutions) == 3
