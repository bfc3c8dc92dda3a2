"""Global claims, clashes, error bars and sensitivities."""

import numpy as np
import pytest
from scipy import linalg, stats

from cmo_engine import Limits, solve
from cmo_engine.graph import operations as op
from cmo_engine.graph.analysis.convexity import is_convex
from cmo_engine.reformulation.formulation import Formulation
from tests.engine.helpers import faults_of, model_of, program_of

RANDOM = np.random.default_rng(0)
DATA = {
    "A": RANDOM.normal(size=(6, 3)),
    "y": [1, 0, 1, 0, 0, 1],
    "F": RANDOM.normal(size=(2, 3)),
    "Q": np.diag([1.0, 1, -0.01]) + 0.001,
}
VARIABLES = {"x": {"shape": [3], "start": 0.3}, "p": {"shape": [3], "lower": 0, "start": 0.4}}


def is_proved(objective, *constraints):
    problem = {"variables": VARIABLES, "parameters": DATA, "minimize": objective, "constraints": list(constraints)}
    with np.errstate(all="ignore"):
        return Formulation(model_of(problem), 10**6).is_convex


@pytest.mark.parametrize(
    "objective",
    [
        *("x @ (F.T @ F) @ x", "sum((A @ x - y)**2)", "norm(A @ x - y) + norm(x, 1) + norm(x, inf) + norm(x, 3)"),
        *("sqrt(x @ (F.T @ F) @ x) - x[0]", "sqrt(1 + x @ x)", "sum(huber(A @ x - y, 2))", "sum(Max(0, 1 - A @ x)**2)"),
        *("p @ log(p)", "sum(xlogy(p, p))", "sum(p*log(p/[1, 2, 3]))", "sum(p*(2 + log(p/sum(p))))", "-sum(log(p))"),
        *("sum(log(1 + exp(-A @ x)))", "sum(softplus(A @ x))", "logsumexp(A @ x)", "-sum(log(normcdf(A @ x)))"),
        "-sum(y*log(expit(A @ x)) + (1 - y)*log(1 - expit(A @ x)))",
        *("-p[0]**0.3*p[1]**0.7", "1/(p[0]*p[1])", "x[0]**2/p[0]", "sum(p**1.5 + 1/p - sqrt(p) + p**3)", "exp(x @ x)"),
        *(
            "Piecewise((3*x[0], x[0] > 0), (x[0], True))",
            "(1 + p[0])*exp(x[0]/(1 + p[0]))",
            "interp(x[0], [0, 1], [0, 0])*0 + x[1]**4",
        ),
    ],
)
def test_what_is_convex_by_the_rules(objective):
    assert is_proved(objective)
    assert is_proved("x[0]", f"{objective} <= 5") and not is_proved("x[0]", f"{objective} >= 5")


@pytest.mark.parametrize(
    "objective",
    [
        *("x @ Q @ x", "x[0]*x[1]", "x[0]**3", "1/x[0]", "(x[0]**2 - 1)**2", "sqrt(Abs(x[0]))", "log(1 + x[0]**2)"),
        *(
            "sqrt(x @ x - 1)",
            "sqrt(x @ x + x[0])",
            "(x @ x - 1)**1.5",
            "-p[0]**0.6*p[1]**0.6",
            "p[0]**1.5/p[1]",
            "x[0]**2/x[1]",
        ),
        *(
            "p[0]*log(p[1])",
            "p[0]*log(p[0]/p[1]**2)",
            "log(exp(x[0]) - 1)",
            "log(exp(x[0]) + p[0])",
            "expit(x[0])",
            "Min(x[0], x[1])",
        ),
        *(
            "-log(x[0]*x[1])",
            "sin(x[0])",
            "Abs(x[0]**2 - 1)",
            "(1 + p[0])*exp(x[0]/(1 + p[1]))",
            "x[0]*exp(x[0])",
            "sum(p**0.5)**2",
        ),
    ],
)
def test_what_is_not_convex_is_not_proved_so(objective):
    assert not is_proved(objective)


@pytest.mark.parametrize(
    "operation", [each for each in op.OPERATIONS if each.bends != (0, 0) and each.second], ids=lambda each: each.name
)
def test_the_bends_in_the_table_are_those_of_the_second_derivatives(operation):
    x = np.linspace(*np.clip(operation.domain, -4, 4), 50)[1:-1]
    bends = np.where(x < 0, *operation.bends)
    assert np.all(bends * operation.second[0, 0](x, operation.value(x)) >= 0)


def random_function(random, depth):
    if not depth:
        return (
            "({:.1f}*u + {:.1f}*v + {:.1f})".format(*random.normal(size=3))
            if random.random() < 0.7
            else random.choice(["u", "v"])
        )
    forms = [
        "{} + {}",
        "{} + {}",
        "{} - {}",
        "{}*{}",
        "{}**2",
        "{}**3",
        "Abs({})",
        "Max({}, {})",
        "Min({}, {})",
        "exp({})",
        "-{}",
    ]
    form = random.choice(
        [*forms, "sqrt({})", "log({})", "1/{}", "softplus({})", "tanh({})", "hypot({}, {})", "{}**1.5"]
    )
    return "(" + form.format(*(random_function(random, random.integers(depth)) for _ in range(form.count("{}")))) + ")"


@np.errstate(all="ignore")
def test_no_chord_lies_below_a_function_that_is_proved_convex():
    random, proved = np.random.default_rng(1), 0
    for _ in range(500):
        text, lower = random_function(random, 4), random.choice([-2, 0], 2)
        program = program_of(
            {
                "variables": {name: {"lower": int(low), "upper": 2} for name, low in zip("uv", lower, strict=True)},
                "minimize": text,
            }
        )
        if is_convex(program):
            proved += 1
            for a, b in random.uniform(lower, 2, (30, 2, 2)):
                first, second, middle = (program.at(x).objective for x in (a, b, (a + b) / 2))
                assert not np.isfinite(first + second) or middle <= (first + second) / 2 + 1e-9 * (
                    1 + abs(first) + abs(second)
                ), text
    assert proved > 100


def test_multistart_never_beats_a_point_that_is_called_global():
    random, claims = np.random.default_rng(2), 0
    for _ in range(180):
        problem = {
            "variables": {name: {"lower": -2, "upper": 2, "start": 0.7} for name in "uv"},
            "minimize": random_function(random, 3),
        }
        request = {
            "problem": problem | {"constraints": [f"{random_function(random, 2)} <= 1"]},
            "stop": {"max_steps": 100},
        }
        if (result := solve(request)).is_global:
            claims += 1
            best = solve(request | {"multistart": {"starts": 4}})
            assert best.objective >= result.objective - 1e-6 * (1 + abs(result.objective)), request
        assert ("global minimum" in result.message) == result.is_global or "feasible point" in result.message
    assert claims > 15


@pytest.mark.parametrize(
    ("problem", "clash"),
    [
        (
            {"constraints": ["x + y >= 3", "z >= x", "x <= 1", "x - y <= 9", "y <= 1", "y <= 1.5"]},
            [["c1", "c3", "c5"], ["c1", "c3", "c6"]],
        ),
        (
            {
                "variables": {"x": {"lower": 2, "upper": 9}, "y": {"lower": 0}},
                "constraints": ["y >= -5", "x**2 + y**2 <= 1"],
            },
            [["c2", "x.lower"]],
        ),
        (
            {"variables": {"x": {"shape": [4], "upper": 1}}, "constraints": ["x[1:] >= x[:-1]", "sum(x) = 5"]},
            [["c2", "x.upper"]],
        ),
        (
            {
                "variables": {"n": {"integer": True, "lower": 0}, "z": {"binary": True}},
                "constraints": ["n <= 7", "2*n + 4*z = 5"],
            },
            [["c2"]],
        ),
        ({"constraints": ["x*y = 4", "x + z = 2", "x**2 + y**2 = 1"]}, [["c1", "c3"]]),
    ],
)
def test_a_clash_has_no_needless_member(problem, clash):
    result = solve({"problem": problem})
    assert (result.outcome, result.is_global) == ("infeasible", False) and result.clash in clash


def test_error_bars_keep_their_digits_against_epoch_seconds():
    t = np.arange(20.0)
    y, fit = 3 + t / 2 + np.cos(t**2), {"minimize": "sum((a + b*t - y)**2)/40"}
    found = solve({"problem": fit | {"parameters": {"t": 1.7e9 + t, "y": y}}, "statistics": "least_squares"}).statistics
    line = stats.linregress(t, y)
    assert (found.standard_errors["b"], found.degrees_of_freedom) == (pytest.approx(line.stderr, rel=1e-6), 18)
    assert found.intervals["b"] == pytest.approx(stats.t.interval(0.95, 18, line.slope, line.stderr), rel=1e-6)
    assert found.correlations["a"] == pytest.approx({"a": 1, "b": -1}) and found.undetermined == []


@pytest.mark.parametrize("n", [20, 400], ids=["dense", "sparse"])
@pytest.mark.parametrize("kind", ["least_squares", "likelihood"])
def test_error_bars_along_constraints_and_with_variables_that_trade_off(n, kind):
    y, steps = np.cos(np.arange(n) ** 2), np.diff(np.eye(n), axis=0)
    problem = {
        "variables": {"x": {"shape": [n]}, "a": {}, "b": {}},
        "parameters": {"y": y},
        "constraints": ["x[0] + x[5] = 1"],
    }
    problem["minimize"] = "sum((x - y)**2) + 9*sum((x[1:] - x[:-1])**2) + (a + b - 1)**2 + (a + b)**2"
    result = solve({"problem": problem, "statistics": kind})
    basis = linalg.null_space(np.eye(n)[[0]] + np.eye(n)[[5]])
    variances = np.diag(basis @ np.linalg.inv(basis.T @ (np.eye(n) + 9 * steps.T @ steps) @ basis) @ basis.T)
    factor = result.objective / (n + 1) if kind == "least_squares" else 0.5
    assert result.statistics.standard_errors["x"] == pytest.approx(np.sqrt(factor * variances), rel=1e-6)
    assert (result.statistics.undetermined, result.statistics.standard_errors["a"]) == (["a", "b"], None)


def test_equal_readings_all_count():
    found = solve({"problem": {"minimize": "(m - 1)**2 + (m - 1)**2 + (m - 4)**2"}, "statistics": "least_squares"})
    assert (found.statistics.degrees_of_freedom, found.statistics.standard_errors["m"]) == (2, pytest.approx(1))


@pytest.mark.parametrize(
    "problem",
    [
        {"minimize": "sum(exp(c*x)) + b*x @ x", "constraints": ["-b <= sum(x) <= b", "x[0]**2 <= 50"]},
        {"maximize": "c @ x", "constraints": ["norm(x) <= b", "x[2] = c[0]/10"]},
        {"minimize": "sum((x - c)**2) + b*norm(x, 1)"},
        {"minimize": "max(x*c) + x @ x", "constraints": ["sum(x) >= b"]},
        {
            "variables": {"x": {"lower": "c/b", "upper": "c + b"}, "f": {"lower": "b", "upper": "b"}},
            "minimize": "sum((x - f)**2)",
        },
        {"variables": {"x": {"shape": [3]}, "n": {"integer": True}}, "minimize": "(n - b)**2 + sum((x - n*c/b)**2)"},
        {"variables": {"x": {"shape": [300]}}, "minimize": "(sum(x) - b)**4 + sum((x - c[0])**2)"},
    ],
)
def test_sensitivities_match_solving_again(problem):
    data = {"b": 2.2, "c": np.array([0.5, 2.0, 3.0])}
    problem = {"variables": {"x": {"shape": [3]}}} | problem
    result = solve({"problem": problem | {"parameters": data}, "sensitivities": ["b", "c"]})
    assert result.warnings == []
    for name, entry, step in (("b", (), 1e-4), ("c", 0, np.array([1e-4, 0, 0])), ("c", 2, np.array([0, 0, 1e-4]))):
        above, below = (
            solve({"problem": problem | {"parameters": data | {name: data[name] + sign * step}}}) for sign in (1, -1)
        )
        found = result.sensitivities[name]
        assert np.array(found.objective)[entry] == pytest.approx(
            (above.objective - below.objective) / 2e-4, rel=1e-5, abs=1e-7
        )
        slopes = np.subtract(above.variables["x"], below.variables["x"]) / 2e-4
        assert np.array(found.variables["x"])[entry] == pytest.approx(slopes, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize(
    "problem",
    [
        {"minimize": "(x - p)**2", "constraints": ["x <= 1"]},
        {"maximize": "x + y", "constraints": ["x <= 1", "y <= 1", "x + y <= 2*p"]},
    ],
)
def test_a_sensitivity_says_where_it_is_one_sided(problem):
    result = solve({"problem": problem | {"parameters": {"p": 1}}, "sensitivities": ["p"]})
    assert result.sensitivities["p"].is_one_sided and "'p' are one-sided" in result.warnings[-1]


def test_an_explanation_that_cannot_be_given_leaves_the_result():
    request = {
        "problem": {"parameters": {"p": 1}, "minimize": "(exp(x) - 3*p)**2"},
        "statistics": "least_squares",
        "sensitivities": ["p"],
    }
    early = solve(request | {"stop": {"max_steps": 1}, "outputs": {"root": "sqrt(-1 - x**2)"}})
    assert (early.statistics, early.sensitivities, early.outputs, len(early.warnings)) == (
        None,
        None,
        {"root": None},
        2,
    )
    cancelled = solve(request, on_progress=lambda progress: progress._is_worth_keeping)
    assert (cancelled.outcome, cancelled.statistics) == ("optimal", None) and "cancelled" in cancelled.warnings[0]


def test_an_output_has_no_say_in_the_solve():
    assert solve({"problem": {"minimize": "(x + 1)**2"}, "outputs": {"root": "sqrt(x)"}}).variables == {"x": -1}


@pytest.mark.parametrize(
    ("more", "pointer", "word"),
    [
        ({"outputs": {"o": "x + z"}}, "/outputs/o", "Unknown name"),
        ({"outputs": {"o": "x*c"}}, "/outputs/o", "limit"),
        ({"sensitivities": ["c"]}, "/sensitivities", "limit"),
        ({"sensitivities": ["nn"]}, "/sensitivities/0", "'n'"),
        ({"sensitivities": ["n"]}, "/sensitivities", "index"),
        ({"statistics": "least_squares"}, "/statistics", "squares"),
    ],
)
def test_explanations_that_are_refused(more, pointer, word):
    problem = {"parameters": {"n": 1, "c": [1.0] * 20}, "minimize": "x**2 + c[n]*x"}
    [fault] = faults_of({"problem": problem} | more, limits=Limits(explanation_values=10))
    assert fault.pointer == pointer and word in fault.message
