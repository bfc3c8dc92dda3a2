"""Proximal kinks, the Newton metric and moving problems, against closed forms; and flows that stick."""

from itertools import product

import numpy as np
import pytest
from scipy.linalg import expm

from cmo_engine import Limits, solve, validate
from cmo_engine.methods.run import Start
from cmo_engine.running.preparation import prepare
from tests.engine.hard_problems import minimize, starting
from tests.engine.helpers import LINE, faults_of
from tests.engine.test_flows import CURVED, MIXED, TIGHT, run

LAWS = ["pi", "pdgd", "fl"]
NEWTON = {"name": "fl", "metric": "newton"}
LASSO = minimize(
    "(x - 0.3)**2 + (y - 2)**2 + (z + x)**2 + 2*(Abs(x) + Abs(y) + Abs(z))",
    "x + y + z = 1",
    variables=starting(x=1, y=2, z=-1),
)
CHASE = minimize("(x - sin(2*t))**2 + y**2", "x + y = cos(t)", variables=starting(x=0.2, y=1.7))


def proximal(name, **settings):
    return {"name": name, "kinks": "proximal", **settings}


def values_of(result):
    return np.hstack(list(result.variables.values()))


# Proximal kinks.


def test_on_a_kink_the_flow_is_pi_control_of_its_argument():
    """While |y + x/μ| < 5, p = y + x/μ, and the loop is linear."""
    mu, rho = 0.5, 1 / (16 * 0.5)
    result = run(minimize("(x - 1)**2/2 + 5*Abs(x)", variables=starting(x=1)), proximal("pi", mu=mu), t_end=3, **TIGHT)
    system = np.array([[-1 - 1 / mu, -1, 1], [rho / mu, 0, 0], [0, 0, 0]])
    assert result.variables["x"] == pytest.approx((expm(3 * system) @ [1, 0, 1])[0], abs=1e-9)


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize(
    ("kink", "prox"),
    [
        ("norm(x, 1)", [2, -1.5, 0]),
        ("4*norm(x)", [0, 0, 0]),
        ("norm(x[:2]) + norm(x[2:])", [*(1 - 1 / np.hypot(3, 2.5)) * np.array([3, -2.5]), 0]),
        ("norm(x, oo)", [2.25, -2.25, 0.5]),
        ("3*max(x)", [0.25, -2.5, 0.25]),
        ("-4*min(x)", [3, 1, 1]),
        ("sum(Max(0, Abs(x) - 2.2))", [2.2, -2.2, 0.5]),
    ],
)
def test_the_flow_ends_on_the_proximal_point(name, kink, prox):
    problem = minimize(f"sum((x - [3, -2.5, 0.5])**2)/2 + {kink}", variables={"x": {"shape": [3], "start": 1}})
    result = solve({"problem": problem, "method": proximal(name)})
    assert (result.outcome, result.is_global) == ("optimal", True)
    np.testing.assert_allclose(result.variables["x"], prox, atol=1e-6)


@pytest.mark.parametrize("integrator", ["auto", "euler", "rk45", "bdf"])
@pytest.mark.parametrize(
    "method",
    [proximal("pdgd"), proximal("pi", inequalities="slack"), proximal("fl", mu=0.1), proximal("fl", law="-y - y**3")],
)
def test_kinks_combine_with_laws_inequalities_and_integrators(method, integrator):
    problem = LASSO | {"constraints": ["x + y + z = 1", "y**2 <= 0.64"]}
    result, expected = (
        solve({"problem": problem, "method": method, "integrator": integrator}),
        solve({"problem": problem}),
    )
    assert result.outcome == "optimal"
    assert result.variables == pytest.approx(expected.variables, abs=1e-6)
    assert result.shadow_prices == pytest.approx(expected.shadow_prices, abs=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_random_kinks_against_the_default_method(seed):
    random = np.random.default_rng(seed)
    kinks = ["norm(x, 1)", "norm(x[:2])", "norm(B @ x - 1, oo)", "sum(Max(0, 1 - B @ x))", "sum(Abs(x[1:] - x[:-1]))"]
    terms = [f"{random.uniform(0.5, 5)}*{kink}" for kink in random.choice(kinks, 2)]
    problem = minimize(
        f"{10.0 ** random.integers(-2, 3)}*(sum((A @ x - 1)**2) + {' + '.join(terms)})",
        "sum(x) = 1",
        variables={"x": {"start": random.normal(0, 5, 4)}},
        parameters={"A": random.normal(size=(6, 4)), "B": random.normal(size=(3, 4))},
    )
    result = solve({"problem": problem, "method": proximal(LAWS[seed % 3])})
    assert result.outcome == "optimal"
    assert result.objective == pytest.approx(solve({"problem": problem}).objective, rel=1e-6)


def test_a_kink_that_only_just_holds_a_point_hides_no_way_down():
    result = solve({"problem": minimize("Abs(x) - x - x**2"), "method": proximal("pi"), "integrator": {"t_end": 1e-9}})
    assert result.outcome != "optimal"


def test_a_point_on_its_way_to_a_kink_is_feasible():
    result = run(minimize("x**2 + 9*Abs(x)", variables=starting(x=1)), proximal("pi", mu=1), t_end=0.1)
    assert (result.outcome, result.residuals.feasibility) == ("feasible", 0)
    assert result.objective == pytest.approx(result.trajectory().objective[-1])


@pytest.mark.parametrize(("name", "inequalities"), list(product(["pi", "fl"], ["native", "slack"])))
def test_the_jacobian_is_exact_with_kinks_and_time(name, inequalities):
    kinks = " + norm([x - t, y*z])/3 + 9*Abs(w) + 4*Max(x, y, z*t)"
    problem = MIXED | {"minimize": MIXED["minimize"] + kinks, "constraints": [*MIXED["constraints"], "x*t + z**2 = t"]}
    method, integrator = proximal(name, inequalities=inequalities, mu=0.7), {"time": "t", "t_end": 1}
    design = prepare({"problem": problem, "method": method, "integrator": integrator}, Limits(), None).solver.design
    program = design.formulation.program
    with np.errstate(all="ignore"):
        start = Start(np.ones(program.n), np.zeros(program.m), np.zeros(program.n))
        loop, _ = design.started(method | {"kp": 0.7, "ki": 1.3}, start)
        reading = loop.read(np.random.default_rng(1).normal(1, 1, loop.size), 0.4)
        np.testing.assert_allclose(loop.jacobian(reading), loop.differenced_jacobian(reading), atol=1e-5)


# The Newton metric.


@pytest.mark.parametrize("seed", range(6))
def test_under_the_newton_metric_a_quadratic_decays_along_a_straight_line(seed):
    random = np.random.default_rng(seed)
    units, root, rows = 10.0 ** random.integers(-4, 5, 5), random.normal(size=(5, 5)), random.normal(size=(2, 5))
    hessian, slope, start = root @ root.T + 1e-4 * np.eye(5), 1e3 * random.normal(size=5), random.normal(size=5)
    problem = minimize(
        "(x/u) @ H @ (x/u)/2 + g @ (x/u)",
        "C @ (x/u) = 1",
        variables={"x": {"start": start * units}},
        parameters={"H": hessian, "g": slope, "C": rows, "u": units},
    )
    best = np.linalg.solve(np.block([[hessian, rows.T], [rows, np.zeros((2, 2))]]), np.r_[-slope, 1, 1])[:5]
    result = run(problem, NEWTON, name="rk45", t_end=1.5, **TIGHT)
    np.testing.assert_allclose(result.variables["x"] / units, best + (start - best) * np.exp(-1.5), rtol=1e-7)


def test_the_newton_metric_takes_one_euler_step_whatever_the_curvatures():
    problem = minimize("1000*x**2 + y**2 + 30*z**2", "x + y + z = 1")
    result = solve({"problem": problem, "method": NEWTON, "integrator": "euler"})
    assert (result.outcome, result.steps) == ("optimal", 1)


@pytest.mark.parametrize(
    "problem",
    [
        CURVED,
        minimize("3*x + 4*y", "x**2 + y**2 = 25", variables=starting(x=3, y=3.9)),
        minimize("x**2 - 3*y**2", "y = x/4 + 1"),
    ],
)
def test_at_a_strict_minimum_every_pole_of_the_newton_metric_is_minus_one(problem):
    result = solve({"problem": problem, "method": NEWTON, "analysis": True})
    assert (result.outcome, result.method["kp"], result.analysis.guaranteed_rate) == ("optimal", 1, None)
    np.testing.assert_allclose(result.analysis.poles, [(-1, 0)] * len(result.variables), atol=1e-4)


@pytest.mark.parametrize("integrator", ["auto", "euler", "rk45", "bdf"])
@pytest.mark.parametrize("settings", [{}, {"inequalities": "slack"}, {"kp": 3, "ki": 2}, {"law": "-tanh(y)"}])
def test_the_newton_metric_combines_with_inequalities_laws_and_integrators(settings, integrator):
    result = solve({"problem": MIXED, "method": NEWTON | settings, "integrator": integrator})
    assert result.outcome == "optimal"
    assert result.variables == pytest.approx({"x": 2, "y": 1, "z": 0, "w": 0}, abs=1e-6)
    assert result.multipliers.bounds == pytest.approx({"x": 0, "y": 1, "z": -2, "w": 0}, abs=1e-6)


@pytest.mark.parametrize(
    ("problem", "best"),
    [
        (minimize("x**4 - x**2", variables=starting(x=0.1)), [0.5**0.5]),
        (minimize("-x - 2*y", "x + y <= 4", "x >= 1", "y >= 0"), [1, 3]),
        (minimize("x + y", "x**2 + y**2 <= 2"), [-1, -1]),
        (minimize("x**2 + y**2", "x + y = 1", "2*x + 2*y = 2"), [0.5, 0.5]),
    ],
)
def test_the_newton_metric_needs_no_upward_curvature_and_no_full_rank(problem, best):
    result = solve({"problem": problem, "method": NEWTON})
    assert result.outcome == "optimal"
    np.testing.assert_allclose(values_of(result), best, atol=1e-6)


# Moving problems.


def test_a_gradient_flow_lags_as_a_filter_of_first_order():
    result = run(minimize("(x - sin(t))**2"), "pi", time="t", t_end=4, **TIGHT)
    assert result.variables == pytest.approx({"x": (4 * np.sin(4) - 2 * np.cos(4) + 2 * np.exp(-8)) / 5}, abs=1e-9)
    assert (result.outcome, result.integrator["time"]) == ("feasible", "t")
    assert result.objective == pytest.approx((result.variables["x"] - np.sin(4)) ** 2)
    assert "lags" in result.message


def test_pi_takes_the_whole_rate_of_a_moving_constraint():
    """λ − kp·h is then the integral of ki·h. The last two states are t and 1."""
    result = run(minimize("x**2/2", "x = t"), {"name": "pi", "kp": 2, "ki": 3}, time="t", t_end=2, **TIGHT)
    system = np.array([[-1, -1, 0, 0], [3 - 2, -2, -3, -2], [0, 0, 0, 1], [0, 0, 0, 0]])
    expected = (expm(2 * system) @ [0, 0, 0, 1])[:2]
    np.testing.assert_allclose([result.variables["x"], result.multipliers.constraints["c1"]], expected, atol=1e-9)


@pytest.mark.parametrize("settings", [{}, {"metric": "newton"}, {"inequalities": "slack"}])
def test_under_fl_a_moving_constraint_decays_as_if_it_stood_still(settings):
    problem = CHASE | {"constraints": ["x*(2 + sin(t)) + y**3 = cos(t)", "x <= 9 + t"]}
    result = run(problem, {"name": "fl", "kp": 3} | settings, time="t", t_end=1, **TIGHT)
    assert result.constraints["c1"] == pytest.approx((0.4 + 1.7**3 - 1) * np.exp(-3), abs=1e-8)


def test_the_newton_metric_tracks_without_lag():
    def best(t):
        return np.array([np.cos(t) + np.sin(2 * t), np.cos(t) - np.sin(2 * t)]) / 2

    result = run(CHASE, NEWTON, time="t", t_end=3, **TIGHT)
    np.testing.assert_allclose(values_of(result), best(3) + ([0.2, 1.7] - best(0)) * np.exp(-3), atol=1e-9)


@pytest.mark.parametrize("row", ["x**2 + y**2 = 1", "x**2 + y**2 <= 1"])
def test_a_point_is_judged_on_the_problem_at_the_end(row):
    problem = minimize("-x*cos(t) - y*sin(t)", row, variables=starting(x=0.5, y=0.1))
    integrator = {"time": "t", "t_end": 25, **TIGHT}
    request = {"problem": problem, "method": NEWTON, "integrator": integrator, "analysis": True}
    result = solve(request | {"outputs": {"angle": "t"}})
    assert (result.outcome, result.stop_reason, result.outputs) == ("optimal", "t_end", {"angle": 25})
    np.testing.assert_allclose(values_of(result), [np.cos(25), np.sin(25)], atol=1e-7)
    assert result.multipliers.constraints["c1"] == pytest.approx(0.5)
    assert result.analysis.rate == pytest.approx(1, abs=1e-3)
    assert list(result.trajectory().variables) == ["x", "y"]


@pytest.mark.parametrize("integrator", ["auto", "euler", "rk45", "bdf"])
def test_a_flow_at_rest_does_not_miss_a_later_move(integrator):
    problem = minimize("(x - Piecewise((1, (t > 70) & (t < 75)), (0, True)))**2")
    result = solve({"problem": problem, "method": "pi", "integrator": {"name": integrator, "time": "t", "t_end": 100}})
    assert max(result.trajectory().variables["x"]) == pytest.approx(1, abs=1e-3)


def test_a_moving_kink_is_followed():
    problem = minimize("x**2/10 + 5*Abs(x - Min(t, 2))")
    result = solve({"problem": problem, "method": proximal("pi"), "integrator": {"time": "t", "t_end": 40}})
    assert (result.outcome, result.variables["x"]) == ("optimal", pytest.approx(2))


def test_a_clash_is_that_of_the_problem_at_the_end():
    problem = minimize("x**2", "x = 1", "x = Max(1, Min(t, 2))", variables={"x": {"lower": -5}})
    result = solve({"problem": problem, "method": "pi", "integrator": {"time": "t", "t_end": 60}})
    assert (result.outcome, result.clash) == ("infeasible", ["c1", "c2"])


def test_an_undeclared_t_under_a_flow_is_pointed_out():
    problem = minimize("(x - sin(t))**2")
    assert '"time": "t"' in validate({"problem": problem, "method": "pi"}).warnings[0]
    assert not validate({"problem": problem}).warnings
    assert not validate({"problem": problem | {"variables": starting(x=0, t=0)}, "method": "pi"}).warnings
    moving = validate({"problem": problem, "method": "pi", "integrator": {"time": "t", "t_end": 1}})
    assert (moving.warnings, moving.sizes.variables, moving.methods) == ([], 1, LAWS)


MOVING = {"problem": CHASE, "method": "pi", "integrator": {"time": "t", "t_end": 1}}
LONG = minimize("sum(x**2)", variables={"x": {"shape": [200]}})


@pytest.mark.parametrize(
    ("request_", "pointer", "words"),
    [
        ({"method": {"kinks": "proximal"}}, "/method/kinks", "'pi'"),
        ({"method": {"name": "pi", "mu": 1}}, "/method/mu", "proximal"),
        ({"method": {"name": "pi", "metric": "newton"}}, "/method/metric", "'fl'"),
        ({"method": NEWTON | {"kinks": "proximal"}}, "/method/kinks", "'metric'"),
        ({"method": NEWTON | {"factorization": "qr"}}, "/method/factorization", "'metric'"),
        ({"method": NEWTON | {"perturbation": {"size": 0.1}}}, "/method/perturbation", "'metric'"),
        ({"problem": LONG, "method": NEWTON, "analysis": True}, "/analysis", "Newton"),
        ({"problem": LONG | {"variables": {"x": {"shape": [2001]}}}, "method": NEWTON}, "/method/metric", "2,000"),
        (MOVING | {"integrator": {"time": "t"}}, "/integrator/time", "'t_end'"),
        (MOVING | {"problem": LINE, "integrator": {"time": "1t", "t_end": 1}}, "/integrator/time", "not a name"),
        (MOVING | {"problem": CHASE | {"parameters": {"t": 1}}}, "/integrator/time", "declared"),
        (
            MOVING | {"problem": minimize("x", variables={"x": {"lower": "t"}})},
            "/problem/variables/x/lower",
            "constraint",
        ),
        (MOVING | {"statistics": "least_squares"}, "/statistics", "'time'"),
    ],
)
def test_what_does_not_combine_is_refused_by_name(request_, pointer, words):
    [fault] = faults_of({"problem": LINE} | request_)
    assert fault.pointer == pointer
    assert words in fault.message


# Sticking, and steps that become unstable.


@pytest.mark.parametrize("integrator", ["auto", "euler", "rk45", "bdf", {"t_end": 50}])
@pytest.mark.parametrize("name", LAWS)
def test_a_flow_that_sticks_at_a_kink_ends_early_and_names_the_option(name, integrator):
    result = solve({"problem": LASSO, "method": name, "integrator": integrator, "stop": {"max_steps": 3000}})
    assert result.stop_reason == "stalled"
    assert '"kinks": "proximal"' in result.message
    assert result.variables == {name: path[-1] for name, path in result.trajectory().variables.items()}


def test_a_kink_that_the_option_cannot_take_is_left_to_the_default_method():
    problem = minimize("(x - 3)**2 + (y - 0.5)**2", "Abs(x) + Abs(y) <= 1", variables=starting(x=0.1, y=0.2))
    result = solve({"problem": problem, "method": proximal("pi")})
    assert result.stop_reason == "stalled"
    assert "'auto'" in result.message


def test_a_switching_law_sticks_at_a_feasible_point():
    request = {"problem": LINE | {"variables": starting(x=1, y=0.45)}}
    result = solve(request | {"method": {"name": "fl", "law": "-sign(y)"}})
    assert (result.outcome, result.stop_reason) == ("feasible", "stalled")
    assert "-tanh(100*y)" in result.message
    assert solve(request | {"method": {"name": "fl", "law": "-tanh(100*y)"}}).outcome == "optimal"


def test_euler_slides_along_a_switch_until_its_end():
    integrator = {"name": "euler", "step": 1e-3, "t_end": 5}
    result = solve({"problem": LASSO, "method": "pi", "integrator": integrator})
    assert (result.stop_reason, result.steps) == ("t_end", 5000)
    assert "unstable" not in result.message


def test_a_stiff_smooth_flow_is_not_taken_to_stick():
    problem = minimize("1e7*(x - 1)**2 + (y - 1)**2")
    result = solve({"problem": problem, "method": "pi", "integrator": "rk45", "stop": {"max_steps": 1500}})
    assert result.stop_reason == "max_steps"


def test_a_step_that_becomes_unstable_on_the_way_is_named():
    """The curvature at the minimum is 16, and at the start less than 1."""
    problem = minimize("(x**2 - 2)**2", variables=starting(x=0.85))
    result = run(problem, "pi", name="euler", step=0.15, t_end=30)
    assert (result.outcome, result.stop_reason) == ("feasible", "t_end")
    assert "0.15 became unstable on the way" in result.message
    assert run(problem, "pi", name="euler", step=0.1, t_end=30).outcome == "optimal"
