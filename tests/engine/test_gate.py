"""What is claimed of problems with integers holds as they were stated, whatever the sizes of their numbers."""

from itertools import product

import highspy
import numpy as np
import pytest

from cmo_engine import solve
from cmo_engine.methods.integers import highs
from cmo_engine.methods.integers import search as integer_search
from tests.engine.planning import Plan

BINARY, WHOLE, REAL = {"binary": True}, {"integer": True}, {"lower": 0}


def solved(variables, constraints=(), stop=None, **problem):
    return solve({"problem": {"variables": variables, "constraints": list(constraints), **problem}, "stop": stop or {}})


def assert_proved(result, best):
    assert (result.outcome, result.is_global) == ("optimal", True)
    assert result.objective == pytest.approx(best, rel=1e-4, abs=1e-9) and result.search.gap <= 1.0001e-4


@pytest.mark.parametrize(
    ("search", "seed"), [*product(["linear"], [*range(25), 628, 1116]), *product(["tree", "tangents"], range(10))]
)
def test_random_plans_against_enumeration(search, seed, monkeypatch):
    monkeypatch.setattr(integer_search, "_NODES_BEFORE_TANGENTS", 1 if search == "tangents" else 10**6)
    plan = Plan(seed, is_curved=search != "linear")
    best, (problem, factor) = plan.optimum(), plan.as_written()
    result = solve({"problem": problem})
    if best == np.inf:
        assert result.outcome == "infeasible"
    else:
        assert_proved(result, factor * best)
        assert (
            result.search.bound / factor
            <= best + 1e-6 * (1 + abs(best))
            <= result.objective / factor + 1e-5 * (1 + abs(best))
        )


@pytest.mark.parametrize("seed", range(6))
def test_a_fit_against_offset_data_finds_its_integers(seed):
    random, steps = np.random.default_rng(seed), np.arange(12.0)
    offset, u = 10.0 ** random.uniform(3, 10), random.normal(size=12)
    y = 3 + 1.7 * steps + 1.4 * u + random.normal(size=12)
    sums = [np.linalg.lstsq(np.ones((12, 1)), y - n * steps - k * u)[1][0] for n, k in product(range(5), repeat=2)]
    variables = {"a": {"start": offset * (seed % 2)}, "n": WHOLE, "k": WHOLE}
    objective = ["sum((a + n*t + k*u - y)**2)", "norm(a + n*t + k*u - y)"][seed // 3]
    result = solved(variables, minimize=objective, parameters={"t": np.rint(offset) + steps, "u": u, "y": y})
    assert_proved(result, min(sums) ** (0.5 if seed // 3 else 1))


@pytest.mark.parametrize("big", [1e5, 1e9, 1e20])
@pytest.mark.parametrize("epoch", [0, 1.7e9])
def test_jobs_do_not_overlap_under_any_big_m(big, epoch):
    pairs, lengths = {"i": [0, 2], "j": ["i + 1", 2]}, [7.25, 2, 3]
    constraints = [
        {"expression": "s[i] + p[i] <= s[j] + M*(1 - z[i, j])", "for": pairs},
        {"expression": "s[j] + p[j] <= s[i] + M*z[i, j]", "for": pairs},
        "end >= s + p",
    ]
    variables = {"z": BINARY | {"shape": [3, 3]}, "s": {"shape": [3], "lower": epoch}, "end": {}}
    data = {"p": lengths, "M": big, "epoch": epoch}
    result = solved(variables, constraints, minimize="[2, 2, 7] @ (s - epoch) + end - epoch", parameters=data)
    assert_proved(result, 6 + 10 + 12.25)
    assert result.constraints["c2"][0] == pytest.approx([0, -2], abs=1e-5)  # not lost beside M


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_a_row_of_whole_numbers_holds_to_its_last_digit(unit):
    budget = f"{unit}*([5000000001, 5000000000, 3000000000] @ z + x) <= {unit}*1e10"
    assert_proved(solved({"z": BINARY | {"shape": [3]}, "x": REAL}, [budget], maximize="[8, 11, 6] @ z"), 17)
    assert_proved(solved({"z": BINARY | {"shape": [3]}}, ["[0.1, 0.2, 0.4] @ z = 0.3"], maximize="sum(z)"), 2)


@pytest.mark.parametrize(
    ("constraint", "highest", "is_exact"),
    [
        *(("n < 12", 11, True), ("12 > n", 11, True), ("3 < n < 12", 11, True), ("12 > n >= 3", 11, True)),
        *(("n < 11.5", 11, True), ("n < k + 2 < 23", 21, True), ("n**2 < 49", 6, True), ("floor(x) + n < 5", 4, True)),
        *(("n <= 12", 12, True), ("n + x < 12", 12, False), ("floor(n/1e7) < 1", 9_999_999, True)),
    ],
)
def test_a_strict_inequality_between_whole_numbers_is_exact(constraint, highest, is_exact):
    result = solved({"n": WHOLE, "k": WHOLE, "x": REAL}, [constraint], {"gap": 0}, maximize="n")
    assert (result.objective, any("strict" in each for each in result.warnings)) == (highest, not is_exact)


def test_an_open_range_without_a_whole_number_is_infeasible():
    assert solved({"n": WHOLE}, ["0 < n < 1"], minimize="n").outcome == "infeasible"


@pytest.mark.parametrize(
    ("variables", "constraints", "objective", "best"),
    [
        ({"b": BINARY, "x": REAL, "y": REAL}, ["x <= 1e20*b", "x + y >= 5"], "100*b + x + 50*y", 105),
        ({"b": BINARY, "x": {"lower": 1e21}}, [], "x + b", 1e21),
        ({"b": BINARY, "x": {"upper": 1e21}}, [], "b - x", -1e21),
        ({"n": WHOLE | {"lower": 0, "upper": 1e21}, "x": REAL}, ["n + x <= 1e12"], "-3*n - 2*x", -3e12),
        ({"b": BINARY, "x": REAL}, ["x >= 2*b"], "1e25*(1 - b) + 0.5*x", 1),
        ({"b": BINARY, "x": REAL}, ["x >= 1e-9*b", "x <= 1e3*b", "x >= 4"], "b + x", 5),
    ],
)
def test_numbers_that_highs_cannot_take(variables, constraints, objective, best):
    assert_proved(solved(variables, constraints, minimize=objective), best)


@pytest.mark.parametrize("objective", ["f @ y", "f @ y + sum(x)", "f @ y + x @ x/100"])
def test_big_ms_are_shrunk_and_not_enumerated(objective):
    random = np.random.default_rng(0)
    data = {
        "A": (random.random((14, 25)) < 0.3) * 1.0,
        "f": random.integers(100, 400, 14),
        "d": random.integers(1, 30, 25),
    }
    variables = {"x": REAL | {"shape": [14]}, "y": BINARY | {"shape": [14]}}
    huge, tight = (
        solved(variables, ["x @ A >= d", f"x <= {big}*y"], minimize=objective, parameters=data) for big in (1e15, 30)
    )
    assert_proved(huge, tight.objective)
    assert huge.search.nodes < (200 if "@ x" in objective else 20)


def test_a_largest_count_is_known_to_be_whole():
    variables = {"work": BINARY | {"shape": [7, 12]}}
    spread = "max(sum(work, axis=1)) - min(sum(work, axis=1))"
    result = solved(
        variables, ["sum(work, axis=0) = 2", "work[:, 1:] + work[:, :-1] <= 1"], {"max_steps": 50}, minimize=spread
    )
    assert_proved(result, 1)


KNAPSACK = {"z": BINARY | {"shape": [4]}}, ["[5, 7, 4, 3] @ z <= 14"]


@pytest.mark.parametrize(
    "lie", [lambda ending: ending._replace(bound=0.0), lambda ending: ending._replace(bound=np.inf)]
)
def test_a_point_that_beats_a_bound_voids_it(lie, monkeypatch):
    honest = highs.Milp.solve
    monkeypatch.setattr(highs.Milp, "solve", lambda *given: lie(honest(*given)))
    result = solved(*KNAPSACK, maximize="[8, 11, 6, 4] @ z")
    assert_proved(result, 21)
    assert result.method["search"] == "branch_and_bound"


def test_a_call_that_highs_refuses_proves_nothing(monkeypatch):
    monkeypatch.setattr(highspy.Highs, "addRows", lambda *_: highspy.HighsStatus.kError)
    assert_proved(solved(*KNAPSACK, maximize="[8, 11, 6, 4] @ z"), 21)


@pytest.mark.parametrize("seed", range(4))
def test_trying_every_point_is_a_proof(seed):
    random, grid = np.random.default_rng(seed), np.array(list(product(range(-3, 4), repeat=4)))
    data = {"A": random.normal(size=(3, 4)), "b": random.normal(size=4)}
    values = np.sin(grid @ data["A"].T).sum(axis=1) + grid[:, 0] * grid[:, 1] / 4
    variables = {"n": WHOLE | {"shape": [4], "lower": -3, "upper": 3}}
    result = solved(variables, ["(b @ n)**2 >= 2"], minimize="sum(sin(A @ n)) + n[0]*n[1]/4", parameters=data)
    assert_proved(result, values[(grid @ data["b"]) ** 2 >= 2].min())
