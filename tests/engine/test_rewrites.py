"""Each rewrite keeps the problem's values, and mends what it is there for."""

import numpy as np
import pytest
from scipy import special, stats

from cmo_engine import Limits, solve
from cmo_engine.graph import operations as op
from cmo_engine.graph.analysis.intervals import intervals
from cmo_engine.graph.evaluation.program import Program
from cmo_engine.reformulation.kinks import smooth_kinks
from cmo_engine.reformulation.pieces import join_pieces
from cmo_engine.reformulation.stable import stabilize
from tests.engine.hard_problems import minimize
from tests.engine.helpers import dense_hessian, model_of, program_of, value_of

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
POSITIVE_Y = {"x": {}, "y": {"lower": 0}}
DENSITY = "exp(-(x - {})**2/(2*y**2))/(y*sqrt(2*pi))"
# text: its value
FRAGILE = {
    "log(1/(1 + exp(-x*y)))": lambda x, y: special.log_expit(x * y),
    "log(1 - 1/(1 + exp(-x*y)))": lambda x, y: special.log_expit(-x * y),
    "log(1 - exp(x*y)/(1 + exp(x*y)))": lambda x, y: special.log_expit(-x * y),
    "y/(1 + exp(x))": lambda x, y: y * special.expit(-x),
    "y*exp(x)/(exp(x) + exp(y))": lambda x, y: y * special.expit(x - y),
    "log(exp(x) + 3*exp(2*x - y) + 5)": lambda x, y: special.logsumexp([x, 2 * x - y, 0], b=[1, 3, 5]),
    "log(exp(x)/(exp(x) + exp(-x)))": lambda x, y: special.log_expit(2 * x),
    "log(cosh(x*y))": lambda x, y: np.logaddexp(x * y, -x * y) - np.log(2),
    "log((1 + erf(x*y/sqrt(2)))/2)": lambda x, y: special.log_ndtr(x * y),
    f"log({DENSITY.format(1)})": lambda x, y: stats.norm.logpdf(x, 1, y),
    f"log(Product({DENSITY.format('k/900')}, (k, 0, 899)))": lambda x, y: stats.norm.logpdf(
        x, np.arange(900) / 900, y
    ).sum(),
    f"log(0.3*{DENSITY.format(1)} + 0.7*{DENSITY.format(2)})": lambda x, y: special.logsumexp(
        stats.norm.logpdf(x, [1, 2], y), b=[0.3, 0.7]
    ),
    "log(y**(x*x)*exp(-y)/gamma(x**2 + 1))": lambda x, y: x * x * np.log(y) - y - special.gammaln(x * x + 1),
}


def rewritten(text, rewrite):
    statement = model_of(minimize(text, variables=POSITIVE_Y)).statement
    found = rewrite(statement)
    return Program(found.statement if found else statement, Limits().nonzeros)


@pytest.mark.parametrize("text", FRAGILE)
def test_stable_forms_hold_far_out(text):
    for x in (-2000.0, 2000.0):
        assert value_of(text, {"x": x, "y": 1.5}) == pytest.approx(FRAGILE[text](x, 1.5), rel=1e-12, abs=1e-300)
        point = rewritten(text, stabilize).at(np.array([x, 1.5]))
        assert point.is_defined
        assert np.isfinite(point.hessian([])).all()


@pytest.mark.parametrize("text", FRAGILE)
def test_stable_forms_keep_the_derivatives(text):
    x = np.array([0.5, 0.41])
    stable, plain = rewritten(text, stabilize).at(x), rewritten(text, lambda _: None).at(x)
    assert stable.objective == pytest.approx(plain.objective, rel=1e-12)
    np.testing.assert_allclose(stable.gradient, plain.gradient, rtol=1e-9)
    if "Product" not in text:  # as written, its second derivatives underflow even here
        np.testing.assert_allclose(dense_hessian(stable, []), dense_hessian(plain, []), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "selections_left"),
    [
        ("Piecewise((2*x, x <= 1), (2 + 5*(x - 1), True))", 0),
        ("Piecewise((-x, x < -1), (1, x < 0), (1 + 3*x, 2*x <= 4), (9 - x, True))", 0),
        ("Piecewise((x, x > 2), (2, x > -1), (1 - x, x <= -1))", 0),
        ("Piecewise((0.9*(y - sin(x)), y > sin(x)), (0.1*(sin(x) - y), True))", 0),
        ("Piecewise((x, x <= 1), (2*x - 1, x <= 2))", 1),
        ("Piecewise((x, x <= 1), (2*x - 0.999999, True))", 1),
        ("Piecewise((x, x <= 1), (x**2, True))", 1),
        ("Piecewise((0, x <= 1), (x - 1, x <= 0), (2*x - 1, True))", 1),
        ("Piecewise((0, x <= 1), (x - 1 + 1e-9*y, True))", 1),
    ],
)
def test_continuous_pieces_become_ramps(text, selections_left):
    joined, plain = rewritten(text, lambda each: join_pieces(each, 10**6)), rewritten(text, lambda _: None)
    assert np.count_nonzero(joined.tape.operation == op.SELECT.code) == selections_left
    for x in np.random.default_rng(0).uniform(-3, 3, (40, 2)):
        assert joined.at(x).objective == pytest.approx(plain.at(x).objective, abs=1e-12, nan_ok=True)


@pytest.mark.parametrize("offset", [2e3, 1.7e9, 1.7e12])
@pytest.mark.parametrize("loss", ["({})**2", "Abs({})", "log(cosh({}))"])
def test_an_offset_in_the_data_changes_no_slope(offset, loss):
    times, noise = np.arange(12.0), np.random.default_rng(1).normal(size=12)

    def fit(offset):
        problem = minimize(
            f"Sum({loss.format('a + b*t[k] - y[k]')}, (k, 0, 11))",
            variables={"a": {}, "b": {"lower": -5}},
            parameters={"t": times + offset, "y": 3 + 0.4 * times + noise},
        )
        return solve({"problem": problem})

    plain, shifted = fit(0), fit(offset)
    assert shifted.outcome == "optimal"
    assert shifted.variables["b"] == pytest.approx(plain.variables["b"], rel=1e-6)
    assert shifted.variables["a"] == pytest.approx(plain.variables["a"] - offset * plain.variables["b"], rel=1e-6)


def test_a_bound_on_a_centred_variable_holds_and_has_its_multiplier():
    times = 2000 + np.arange(5.0)
    problem = minimize(
        "Sum((a + b*t[k] - k)**2, (k, 0, 4))",
        variables={"a": {"lower": -1000}, "b": {"upper": 9}},
        parameters={"t": times},
    )
    result, slope = solve({"problem": problem}), times @ (times - 1000) / (times @ times)
    assert result.variables == pytest.approx({"a": -1000, "b": slope}, rel=1e-9)
    assert result.multipliers.bounds["a"] == pytest.approx(-2 * (1000 + (slope - 1) * times).sum(), rel=1e-5)


@pytest.mark.parametrize(
    ("text", "ends"),
    [
        ("x*y - 2*x", (-7, 8)),
        ("1/x + y", (-np.inf, np.inf)),
        ("1/(x - 3) + x**3 + y**-0.5", (3**-0.5 - 2, np.inf)),
        ("acos(x) + cosh(x)*erfc(y) + sqrt(x)", (special.erfc(3), np.pi + np.cosh(2) + 2**0.5)),
        ("Max(x, y, 1)*Abs(x - y) + floor(x) + y**x", (-1, np.inf)),
        ("Piecewise((exp(x), x > y), (sin(y), True)) - log(y)", (-1 - np.log(3), np.inf)),
    ],
)
def test_intervals_hold_every_value(text, ends):
    program = program_of(minimize(text, variables={"x": {"lower": -1, "upper": 2}, "y": {"lower": 0, "upper": 3}}))
    lowest, highest = intervals(program.statement)
    nodes = np.flatnonzero(program.tape.place >= 0)
    for x in np.random.default_rng(0).uniform([-1, 0], [2, 3], (200, 2)):
        values = program.at(x).values[program.tape.place[nodes]]
        assert not ((values < lowest[nodes]) | (values > highest[nodes])).any()
    assert (lowest[program.statement.objective], highest[program.statement.objective]) == pytest.approx(ends)


@pytest.mark.parametrize(
    ("root", "is_integer", "lowest"),
    [("sqrt(x)", True, 0), ("sqrt(x - 1)", False, pytest.approx(1)), ("sqrt(x - 1)", True, -4)],
)
def test_a_root_bounds_its_variable_but_cuts_off_no_whole_number(root, is_integer, lowest):
    model = model_of({"minimize": root, "variables": {"x": {"integer": is_integer, "lower": -4, "upper": 9}}})
    assert smooth_kinks(model.statement).statement.lower[0] == lowest


def test_a_root_mean_square_takes_the_steps_of_its_squares_and_has_its_own_prices():
    t = np.linspace(0, 4, 25)
    given = {
        "variables": {"a": {"start": 1, "upper": 2.5}, "b": {"start": 1}, "c": {"lower": 0.1, "upper": 0.1}},
        "parameters": {"t": t, "y": 3 * np.exp(-t / 1.5)},
    }
    squares = "sum((a*exp(-t/b) + c - y)**2)"
    direct, root = (solve({"problem": minimize(f, "a*b <= 3", **given)}) for f in (squares, f"3*sqrt({squares}/25)"))
    assert (root.outcome, root.steps) == ("optimal", direct.steps)
    assert root.objective == pytest.approx(0.6 * direct.objective**0.5) == root.trajectory().objective[-1]
    slope = 0.3 / direct.objective**0.5
    assert root.shadow_prices["c1"] == pytest.approx(slope * direct.shadow_prices["c1"]) != 0
    assert root.multipliers.bounds == pytest.approx({name: slope * ν for name, ν in direct.multipliers.bounds.items()})


def test_progress_gives_the_objective_as_it_was_stated():
    seen, problem = [], minimize("norm(x - 2)", variables={"x": {"shape": 10_000}})
    solve({"problem": problem}, on_progress=lambda progress: seen.append(progress.objective))
    assert seen[0] == pytest.approx(200)


def test_a_clash_is_named_where_a_norm_is_zero():
    result = solve({"problem": minimize("sqrt(x**2 + y**2)", "x + y >= 1", "x + y <= -1")})
    assert result.outcome == "infeasible" and "'c1', 'c2'" in result.message
