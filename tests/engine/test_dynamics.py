"""Differential equations and integrals, against closed forms and SciPy's integrators."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import least_squares

from cmo_engine import Limits, solve, validate
from tests.engine.helpers import faults_of

EFFORT = {
    "domain": {"t": [0, 1]},
    "variables": ["x(t)", "u(t)"],
    "parameters": {"goal": 1},
    "minimize": "Integral(u**2, (t, 0, 1))",
    "constraints": ["x'' = u", "x(0) = 0", "x'(0) = 0", "x(1) = goal", "x'(1) = 0"],
}


def equations(*constraints, end=1, variables=("x(t)",), **more):
    return {"domain": {"t": [0, end]}, "variables": variables, "constraints": constraints, **more}


def value_of(problem, output):
    result = solve({"problem": problem, "outputs": {"o": output}})
    assert result.outcome == "optimal" and not result.warnings
    return result.outputs["o"]


@pytest.mark.parametrize("seed", range(6))
def test_linear_systems_with_quadratic_costs_and_their_costates(seed):
    random = np.random.default_rng(seed)
    a, b, first, span = random.normal(size=(3, 3)), random.normal(size=3), random.normal(size=3), 10.0 ** (3 * seed - 8)
    problem = {
        "domain": {"t": [0, span]},
        "variables": {"x(t)": {"shape": [3]}, "u(t)": {}},
        "parameters": {"A": a / span, "b": b / span, "first": first, "T": span},
        "minimize": "Integral(x @ x + u**2, (t, 0, T))/(2*T)",
        "constraints": ["A @ x + b*u = x'", "x(0) = first"],
    }
    result, hamiltonian = solve({"problem": problem}), np.block([[a, -np.outer(b, b)], [-np.eye(3), -a.T]])
    flow = expm(hamiltonian)
    costate = np.linalg.solve(flow[3:, 3:], -flow[3:, :3] @ first)
    exact = np.array([expm(hamiltonian * t / span) @ np.append(first, costate) for t in result.mesh.points]).T
    assert result.is_global and result.objective == pytest.approx(first @ costate / 2, rel=1e-6)
    np.testing.assert_allclose(result.variables["x"], exact[:3], atol=1e-6 * np.abs(exact[:3]).max())
    np.testing.assert_allclose(result.multipliers.constraints["c1"], exact[3:], atol=1e-4 * np.abs(exact[3:]).max())


@pytest.mark.parametrize("seed", range(8))
def test_nonlinear_systems_agree_with_an_integrator(seed):
    random = np.random.default_rng(seed)
    a, w, first, end = random.normal(size=(2, 2)), random.uniform(1, 9), random.normal(size=2), random.uniform(2, 12)
    stiff, unit = 10.0 ** random.integers(0, 4), 10.0 ** random.integers(-6, 7)
    problem = equations(
        "x'/c = A @ sin(x/c) - [1, k]*(x/c)**3 + cos(w*t)",
        "x(0) = c*first",
        end=end,
        variables={"x(t)": {"shape": [2]}},
        parameters={"A": a, "w": w, "first": first, "k": stiff, "c": unit},
    )
    result = solve({"problem": problem})
    rate = lambda t, x: a @ np.sin(x) - [1, stiff] * x**3 + np.cos(w * t)  # noqa: E731
    exact = solve_ivp(rate, (0, end), first, "LSODA", rtol=1e-10, atol=1e-12, dense_output=True).sol(result.mesh.points)
    errors = np.abs(np.array(result.variables["x"]) / unit - exact).max(axis=1) / np.abs(exact).max(axis=1)
    assert result.outcome == "optimal" and result.mesh.error <= 1e-6 and errors.max() < 3e-6


@pytest.mark.parametrize(
    "text",
    [
        "x' = -x",
        "dx/dt = -x",
        "diff(x, t) = -x(t)",
        "Derivative(x(t), t) + x",
        "d(2*x)/dt = -2x",
        "(x**2)' = -2*x**2",
        "x′ = -x",
    ],
)
def test_ways_to_write_a_derivative(text):
    problem = equations(text, "x(0) = 1", variables={"x(t)": {"start": 1}})
    assert value_of(problem, "x([0.3, 1])") == pytest.approx(np.exp([-0.3, -1]), rel=1e-6)


@pytest.mark.parametrize("text", ["x''", "d2x/dt2", "d²x/dt²", "diff(x, t, 2)", "Derivative(x, (t, 2))"])
def test_second_derivatives(text):
    assert value_of(equations(f"{text} = -x", "x(0) = 0", "x'(0) = 1"), "x'(1)") == pytest.approx(np.cos(1), rel=1e-6)


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ("where((t > 3.73) & (t < 3.731), 500, 0)", 0.5),
        ("exp(-((t - 3.7)/0.001)**2)", 0.001 * np.pi**0.5),
        ("3*DiracDelta(t - 2) + DiracDelta(2*t - 9)", 3.5),
        ("interp(t, [0, 1.1, 7], [0, 2, 0])", 7),
        ("where(Mod(t, 3) < 1, 1, 0)", 4),
        ("[1, 2, 3, 4, 5][floor(t/2)]", 30),
        ("exp(-1e5*t)", 1e-5),
        ("1/sqrt(t)", 2 * 10**0.5),
        ("log(10 - t)", 10 * np.log(10) - 10),
    ],
)
def test_pulses_doses_tables_and_singular_ends(rate, total):
    assert value_of(equations(f"x' = {rate}", "x(0) = 0", end=10), "x(10)") == pytest.approx(total, rel=3e-6)


@pytest.mark.parametrize(
    ("integral", "total"),
    [
        ("Integral(exp(-s**2), (s, -oo, oo))", np.pi**0.5),
        ("integrate(s*r, (s, 0, r), (r, 0, 2))", 2),
        ("Integral(1/sqrt(s), (s, 0, 4))", 4),
        ("Integral(f, (s, 1, 0))", -1 / 3),
    ],
)
def test_integrals_without_a_domain(integral, total):
    result = solve({"problem": {"definitions": {"f": "s**2"}, "constraints": [f"k = {integral}"]}})
    assert result.variables == pytest.approx({"k": total}, rel=3e-6) and result.mesh is None


def test_bang_bang_with_a_free_end_and_a_limit_between_the_points():
    variables = {"x(t)": {}, "a(t)": {"lower": -3, "upper": 1}, "T": {"start": 7, "lower": 0.1}}
    problem = equations(
        "x'' = a", "x(0) = 0", "x'(0) = 0", "x(T) = 5", "x'(T) = 0", end="T", variables=variables, minimize="T"
    )
    result = solve({"problem": problem, "outputs": {"most": "max(a(T*linspace(0, 1, 999)))"}})
    assert result.objective == pytest.approx((40 / 3) ** 0.5, rel=1e-6) and result.outputs["most"] <= 1
    assert result.mesh.points[-1] == pytest.approx(result.objective)
    wall = EFFORT | {"constraints": ["x'' = u", "x(0) = 0", "x(1) = 0", "x'(0) = 1", "x'(1) = -1", "x <= 0.1"]}
    result = solve({"problem": wall, "outputs": {"most": "max(x(linspace(0, 1, 999)))"}})
    assert result.objective == pytest.approx(80 / 9, rel=3e-6) and result.outputs["most"] <= 0.1 * (1 + 3e-6)


def test_a_mesh_solution_that_is_none_of_the_equations_is_not_optimal():
    result = solve({"problem": equations("x' = 1 + x**2", "x(0) = 0", end=1.6), "stop": {"time_limit": 5}})
    assert result.outcome in ("unsolved", "infeasible")


def test_a_mesh_that_would_pass_the_limits_stops_with_the_best_answer():
    problem = equations("x' = cos(9*t)", "x(0) = 0")
    result = solve({"problem": problem}, limits=Limits(variables=60))
    assert result.outcome == "feasible" and "The mesh stopped" in result.warnings[0]


def test_explanations_steps_integers_warm_starts_and_flows():
    first = solve({"problem": EFFORT, "sensitivities": ["goal"], "outputs": {"speed": "x'"}})
    t = np.array(first.mesh.points)
    assert first.sensitivities["goal"].objective == pytest.approx(24) == first.shadow_prices["c4"]
    np.testing.assert_allclose([first.variables["u"], first.outputs["speed"]], [6 - 12 * t, 6 * t * (1 - t)], atol=1e-7)
    assert np.shape(first.trajectory().variables["x"])[1] == len(t)
    warm = solve({"problem": EFFORT}, warm_start=first)
    assert warm.objective == pytest.approx(12) and not warm.warnings and len(warm.mesh.points) == len(t)
    assert solve({"problem": EFFORT | {"variables": {"x(t)": {}, "u(t)": {"steps": 2}}}}).objective == pytest.approx(16)
    whole = equations("x' = -n*x", "x(0) = 1", variables={"x(t)": {}, "n": {"integer": True, "lower": 0, "upper": 9}})
    assert solve({"problem": whole | {"minimize": "(x(1) - 0.06)**2"}}).variables["n"] == 3
    flow = solve({"problem": equations("x' = -x", "x(0) = 1"), "method": "fl", "outputs": {"o": "x(1)"}})
    assert flow.outcome == "optimal" and flow.outputs["o"] == pytest.approx(np.exp(-1))


def test_a_predator_and_its_prey_are_fitted_from_all_ones():
    days, true = np.arange(0.5, 20, 0.5), [1.1, 0.04, 0.5, 0.012]

    def simulated(rates):
        a, b, c, d = rates
        rate = lambda _, y: [y[0] * (a - b * y[1]), y[1] * (d * y[0] - c)]  # noqa: E731
        return solve_ivp(rate, (0, 20), [30, 8], t_eval=days, rtol=1e-10, atol=1e-10).y

    seen = simulated(true) + np.random.default_rng(0).normal(0, 2, (2, len(days)))
    problem = equations(
        "h' = h*(a - b*l)",
        "l' = l*(d*h - c)",
        "h(0) = 30",
        "l(0) = 8",
        end=20,
        variables={"h(t)": {}, "l(t)": {}} | {name: {"start": 1} for name in "abcd"},
        parameters={"days": days, "seen": seen},
        minimize="sum((h(days) - seen[0])**2 + (l(days) - seen[1])**2)",
    )
    result = solve({"problem": problem, "statistics": "least_squares"})
    exact = least_squares(
        lambda rates: (simulated(rates) - seen).ravel(), true, "3-point", diff_step=1e-5, x_scale=true
    )
    errors = np.sqrt(np.diag(np.linalg.inv(exact.jac.T @ exact.jac)) * 2 * exact.cost / (seen.size - 4))
    assert [result.variables[name] for name in "abcd"] == pytest.approx(exact.x, rel=1e-5)
    assert [result.statistics.standard_errors[name] for name in "abcd"] == pytest.approx(errors, rel=1e-3)
    assert result.mesh.readings["l"].values == pytest.approx(seen[1])


def test_a_global_search_leaves_the_nearest_minimum():
    variables = {"x(t)": {"start": "2*t"}, "k": {"lower": -4, "upper": 4, "start": 2}}
    problem = equations("x' = k", "x(0) = 0", variables=variables, minimize="(x(1)**2 - 4)**2 + x(1)")
    near, best = (solve({"problem": problem, "search": search}) for search in ("local", "global"))
    assert near.variables["k"] > 0 > best.variables["k"] and not best.is_global and best.search.bound is None


def test_a_cancel_gives_a_result():
    problem = equations("x'' = 5*(1 - x**2)*x' - x", "x(0) = 2", "x'(0) = 0", end=300)
    seen = []
    result = solve({"problem": problem}, on_progress=lambda each: seen.append(each._interim()) or True)
    assert result.stop_reason == "cancelled" and result.outcome != "optimal" != seen[0].outcome


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (equations("x' = -x(t - 1)"), "Delays"),
        (equations("x' = -x") | {"domain": {"t": [0, 1], "s": [0, 1]}}, "two domains"),
        (equations("x' = 1", variables={"x(t)": {"integer": True}}), "integer values"),
        (equations("x' = -x", "x(6) = 1"), "outside the domain"),
        (equations("x' = -x", minimize="x**2"), "Integral"),
        (equations("k' = -x", variables=["x(t)", "k"]), '"k(t)"'),
        (equations("x' = where(t < s, 1, -1)", variables=["x(t)", "s"]), "smooth step"),
        (equations("x' = 1", variables={"x(t)": {"steps": 3}}), "no derivative"),
        ({"constraints": ["x' = -x"]}, "domain"),
        ({"variables": ["x(t)"], "minimize": "1"}, "domain"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(problem, words):
    assert words in faults_of({"problem": problem})[0].message


def test_the_equations_are_typeset_as_written():
    latex = validate({"problem": EFFORT}).latex
    assert latex.objective == r"\int_{0}^{1} u^{2}\,dt" and latex.constraints["c3"] == r"{x}'\left(0\right) = 0"
