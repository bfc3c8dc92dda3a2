"""The global search: its points, SCIP's proofs, several solutions, and the second look at a doubtful fit."""

import subprocess
import sys

import numpy as np
import pytest

from cmo_engine import solve
from cmo_engine.certificate.gate import Basis, Gate
from cmo_engine.methods.globally import second_look
from cmo_engine.methods.scip import prover
from cmo_engine.methods.scip.terms import FUNCTIONS, Term
from tests.engine.helpers import faults_of

NEEDLE = {
    "variables": {name: {"lower": -100, "upper": 100} for name in "xy"},
    "minimize": "(x**2 + y**2)/1e4 - 2*exp(-((x + 61.7)**2 + (y - 45.2)**2)/0.01)",
}
WAVES = {"variables": {"x": {"lower": -9, "upper": 9, "start": 7}}, "minimize": "sin(3*x) + x**2/20"}
_NUMPY = {name: getattr(np, name) for name in ("sin", "cos", "exp", "log", "sqrt", "tanh")} | {"Abs": np.abs}


def searched(problem, **more):
    return solve({"problem": problem, "search": "global", "stop": {"time_limit": 20}} | more)


def random_function(random, names):
    def line():
        return (
            "("
            + " + ".join(f"{random.uniform(-3, 3):.3f}*{name}" for name in names)
            + f" + {random.uniform(-2, 2):.3f})"
        )

    forms = [
        "sin({})",
        "cos({})*{}",
        "exp(-4*{}**2)",
        "{}*{}/4",
        "Abs({})",
        "tanh({})",
        "log(1 + {}**2)",
        "1/(0.05 + {}**2)",
    ]
    return " + ".join(f"{random.uniform(-2, 2):.3f}*" + random.choice(forms).format(line(), line()) for _ in range(3))


def against_a_grid(seed):
    random, names = np.random.default_rng(seed), "xy"[: 1 + seed % 2]
    objective, row = random_function(random, names), random_function(random, names) if seed % 3 == 0 else "0"
    *units, worth = (10.0 ** random.integers(-7, 8, len(names) + 1)).tolist()
    grid = _NUMPY | dict(zip(names, np.meshgrid(*[np.linspace(-2, 2, 600)] * len(names), sparse=True), strict=True))
    least = np.where(eval(row, grid) <= 0.3, eval(objective, grid), np.inf).min()
    problem = {
        "variables": {
            name.upper(): {"lower": -2 * unit, "upper": 2 * unit} for name, unit in zip(names, units, strict=True)
        },
        "definitions": {name: f"{name.upper()}/{unit!r}" for name, unit in zip(names, units, strict=True)},
        "minimize": f"{worth!r}*({objective})",
        "constraints": [f"{units[0]!r}*({row}) <= {0.3 * units[0]!r}"] * (row != "0"),
    }
    return searched(problem), worth, least


@pytest.mark.parametrize("seed", range(16))
def test_a_proof_agrees_with_a_dense_grid(seed):
    result, worth, least = against_a_grid(seed)
    if least < np.inf:
        assert result.is_global and result.objective / worth <= least + 1e-4 * abs(least)
        assert result.search.bound / worth <= least + 1e-6


@pytest.mark.parametrize(
    "operation", [each for each in FUNCTIONS if each.name not in ("peak", "maximum")], ids=lambda each: each.name
)
def test_each_function_is_written_rightly_for_scip(operation):
    sizes = [1.7, 2.0**-9] if operation.name == "acosh" else [0.35, 2.0**-9]
    term = FUNCTIONS[operation](*[Term(sizes[0], "x"), Term(sizes[1], "y")][: len(operation.first)])
    value = term.factor * eval(term.text.replace("^", "**"), _NUMPY | {"x": 1.1, "y": 0.6})
    assert value == pytest.approx(operation.value(*[1.1 * sizes[0], 0.6 * sizes[1]][: len(operation.first)]))


def test_scip_finds_what_sampling_misses_and_says_nothing(capfd):
    result = searched(NEEDLE)
    assert result.is_global and result.variables == pytest.approx({"x": -61.7, "y": 45.2}, abs=1e-3)
    assert (result.method["found_by"], result.method["proved_by"]) == ("scip", "scip")
    assert result.residuals.stationarity < 1e-7 and capfd.readouterr() == ("", "")


def test_scip_is_not_started_for_a_convex_problem_or_a_local_search(monkeypatch):
    monkeypatch.setattr(subprocess, "Popen", None)
    result = searched({"minimize": "exp(x) - x"})
    assert result.is_global and dict(result.search) == {"nodes": 0, "bound": 1, "gap": 0}
    assert 'add "search": "global"' in solve({"problem": WAVES}).message


@pytest.mark.parametrize("code", ["import os; os.abort()", "import time; time.sleep(60)"], ids=["crash", "hang"])
def test_if_scip_fails_our_best_point_is_the_answer(monkeypatch, code):
    started, start = [], subprocess.Popen
    monkeypatch.setattr(prover, "COMMAND", [sys.executable, "-c", code])
    monkeypatch.setattr(prover, "_WITHOUT_A_BOUND", 0.3)
    monkeypatch.setattr(prover, "_WITH_A_BOUND", 0.3)
    monkeypatch.setattr(
        subprocess, "Popen", lambda *given, **more: started.append(start(*given, **more)) or started[-1]
    )
    result = searched(WAVES)
    assert (result.outcome, result.is_global, result.stop_reason) == ("optimal", False, "converged")
    assert result.objective == pytest.approx(-0.98644, abs=1e-4) and "no proof" in result.message
    assert [each.poll() is not None for each in started] == [True]


def test_a_point_that_beats_scips_bound_voids_it(monkeypatch):
    add = Gate.add_bound
    monkeypatch.setattr(Gate, "add_bound", lambda gate, value, basis: add(gate, value + (basis is Basis.SCIP), basis))
    result = searched(WAVES)
    assert not result.is_global and "beats SCIP's bound" in result.message


def test_a_function_that_scip_lacks_means_no_proof_and_the_same_answer_each_time():
    problem = {"variables": {"x": {"start": 30}}, "minimize": "besselj(0, x - 2) + atan(x)**2/50"}
    first, second = searched(problem), searched(problem)
    assert (first.outcome, first.is_global) == ("optimal", False) and "SCIP lacks a function" in first.message
    assert first.variables == second.variables == pytest.approx({"x": -1.8}, abs=0.05) and first.search.bound is None


def test_it_is_proved_that_there_is_no_point():
    result = searched({"variables": {"x": {"lower": 0, "upper": 9}}, "constraints": ["sin(x) + cos(3*x) >= 1.95"]})
    assert result.outcome == "infeasible" and "proved" in result.message


def test_a_cancel_keeps_the_best_point_and_progress_shows_the_bound():
    apart = {"expression": "sum((p[i] - p[j])**2) >= d", "for": {"i": [0, 11], "j": ["i + 1", 11]}}
    problem = {
        "variables": {"p": {"shape": [12, 2], "lower": 0, "upper": 1}, "d": {}},
        "maximize": "d",
        "constraints": [apart],
    }
    seen = []
    result = solve(
        {"problem": problem, "search": "global"}, on_progress=lambda each: seen.append(each) or bool(each.gap)
    )
    assert (result.outcome, result.stop_reason, result.is_global) == ("optimal", "cancelled", False)
    assert (
        result.search.bound > result.objective >= seen[-1].objective > 0 and seen[-1]._interim().outcome == "feasible"
    )


def test_integers_and_logic_get_a_second_for_a_proof():
    variables = {"x": {"shape": [3], "lower": 0, "upper": 9}}
    problem = {
        "variables": variables,
        "minimize": "sum(where(x > 0, 2 + [1, 2, 3]*sqrt(x), 0))",
        "constraints": ["sum(x) = 12"],
    }
    result = solve({"problem": problem})
    assert result.is_global and result.method["proved_by"] == "scip" and result.objective == pytest.approx(7 + 12**0.5)


def test_a_condition_without_bounds_reaches_scip():
    result = searched({"minimize": "(x**2 - 9)**2 + x + y**2", "constraints": ["(x >= 2*y + 1) | (y >= 0.5)"]})
    assert result.is_global and result.objective == pytest.approx(-2.7569, abs=1e-3)


def test_solutions_are_distinct_minima_or_roots():
    found = solve({"problem": WAVES, "solutions": 3}).solutions
    assert [each.variables["x"] for each in found] == pytest.approx([-0.518, 1.554, -2.589], abs=2e-3)
    roots = solve({"problem": {"constraints": ["(x - 1e-3)*(x + 2)*(x - 500) = 0"]}, "solutions": 9}).solutions
    assert sorted(each.variables["x"] for each in roots) == pytest.approx([-2, 1e-3, 500])
    valley = {"minimize": "(x + y - 1)**2*(1 + (x + y)**2/9)"}
    assert len(solve({"problem": valley, "solutions": 3}).solutions) == 1


def test_solutions_with_logic_differ_in_what_holds():
    problem = {"minimize": "(x - 2)**2", "constraints": ["(x <= 1) | (x >= 5)"]}
    assert [each.variables["x"] for each in solve({"problem": problem, "solutions": 4}).solutions] == pytest.approx(
        [1, 5]
    )


def fit(model, t, y, **starts):
    variables = {name: {"start": start} for name, start in starts.items()}
    return {"variables": variables, "parameters": {"t": t, "y": y}, "minimize": f"sum(({model} - y)**2)"}


def test_a_doubtful_fit_gets_a_second_look(monkeypatch):
    t = np.linspace(0, 30, 120)
    problem = fit("a*sin(w*t + p) + c", t, 2 * np.sin(2.3 * t + 1) + 5 + np.cos(t**3) / 9, a=1, w=1, p=1, c=1)
    monkeypatch.setattr(second_look, "_SECONDS", 20)
    result = solve({"problem": problem, "statistics": "least_squares"})
    assert abs(result.variables["w"]) == pytest.approx(2.3, abs=0.01) and result.search is None
    assert result.trajectory().objective[-1] == result.objective and result.statistics.standard_errors["w"] < 0.01


def test_a_sound_fit_costs_nothing_more(monkeypatch):
    monkeypatch.setattr(second_look, "Incumbent", None)
    t = np.arange(30.0)
    assert (
        solve({"problem": fit("a*exp(-b*t)", t, 3 * np.exp(-t / 9) + np.cos(t**3) / 20, a=1, b=1)}).outcome == "optimal"
    )


@pytest.mark.parametrize(("more", "words"), [({"method": "pi"}, "Use 'auto'"), ({"multistart": {}}, "its own starts")])
def test_what_does_not_go_with_it_is_refused(more, words):
    assert words in faults_of({"problem": WAVES, "search": "global"} | more)[0].message
