"""The closed loops against the paper's equations, written out again here."""

import tracemalloc
from itertools import product

import numpy as np
import pytest
from scipy.linalg import expm

from benchmarks.deployment import is_settled
from cmo_engine import Limits, solve
from cmo_engine.running.preparation import prepare
from experiments import data
from experiments.nonconvex import is_shidoku_solved
from tests.engine.hard_problems import minimize, starting
from tests.engine.helpers import LINE

W, C, D = np.array([[3.0, 1, 0], [1, 2, -1], [0, -1, 4]]), np.array([[1.0, 2, 0], [0, 1, -1]]), np.array([-1.0, 2])
X0, LAMBDA0 = np.array([1.0, -2, 0.5]), np.array([0.3, -0.7])
QP = {
    "variables": {"x": {"start": X0}},
    "parameters": {"W": W, "C": C, "d": D},
    "minimize": "Sum(W[i, j]*x[i]*x[j], (i, 0, 2), (j, 0, 2))/2",
    "constraints": [
        {
            "name": "h",
            "expression": "Sum(C[k, i]*x[i], (i, 0, 2)) + d[k]",
            "for": {"k": [0, 1]},
            "multiplier_start": LAMBDA0,
        }
    ],
}
CURVED = minimize("x**2 + 2*y**2 + exp(z)", "x*y + z = 1", "sin(x) + y**2 = 2", variables=starting(x=1, y=1.5, z=0.2))
MIXED = minimize(
    "(x - 3)**2 + (y - 2)**2 + (z + 1)**2 + w**2",
    "x**2 + y**2 <= 5",
    "-9 <= x - y <= 9",
    "w = x*y/4 - 1/2",
    variables={
        "x": {"start": 0.5},
        "y": {"start": 0.5, "lower": -3, "upper": 1},
        "z": {"start": 1, "lower": 0},
        "w": {},
    },
)
TIGHT = {"rtol": 1e-11, "atol": 1e-13}


def run(problem, method, **integrator):
    return solve({"problem": problem, "method": method, "integrator": integrator, "stop": {"tolerance": 0}})


def as_matrix(gain):
    return np.array(gain, float) if np.ndim(gain) == 2 else np.diag(np.broadcast_to(gain, 2))


def exact_pi(kp, ki, t):
    kp, ki = as_matrix(kp), as_matrix(ki)
    system = np.block(
        [[-W, -C.T, np.zeros((3, 1))], [ki @ C - kp @ C @ W, -kp @ C @ C.T, (ki @ D)[:, None]], [np.zeros((1, 6))]]
    )
    return (expm(t * system) @ np.r_[X0, LAMBDA0, 1])[:5]


def state_of(result):
    return np.r_[result.variables["x"], result.multipliers.constraints["h"]]


@pytest.mark.parametrize("integrator", ["auto", "rk45", "bdf", "lsoda"])
@pytest.mark.parametrize(("kp", "ki"), [(2, 3), (0, 5), ([1, 4], [2, 0.5]), ([[2, -0.3], [0.1, 1]], [[1, 2], [0, 3]])])
def test_pi_follows_the_matrix_exponential(integrator, kp, ki):
    result = run(
        QP,
        {"name": "pi", "kp": kp, "ki": ki} if kp else {"name": "pdgd", "ki": ki},
        name=integrator,
        t_end=0.7,
        **TIGHT,
    )
    assert (result.stop_reason, result.trajectory().t[-1]) == ("t_end", 0.7)
    np.testing.assert_allclose(state_of(result), exact_pi(kp, ki, 0.7), atol=1e-8)


def test_euler_has_order_one():
    results = [run(QP, {"name": "pi", "kp": 1, "ki": 2}, name="euler", step=step, t_end=0.6) for step in (0.004, 0.002)]
    errors = [np.linalg.norm(state_of(result) - exact_pi(1, 2, 0.6)) for result in results]
    assert [result.steps for result in results] == [150, 300]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("integrator", "least", "most"), [("rk45", 4.5, 6), ("bdf", 4, 6.5), ("lsoda", 5, np.inf)])
def test_the_adaptive_integrators_have_their_order(integrator, least, most):
    """The error falls as steps^−order. BDF goes up to order 5; LSODA raises its order as it is asked for more."""
    tolerances = 10.0 ** -np.arange(6, 12)
    results = [run(QP, {"name": "pdgd", "ki": 30}, name=integrator, t_end=3, rtol=tol, atol=tol) for tol in tolerances]
    errors = [np.linalg.norm(state_of(result) - exact_pi(0, 30, 3)) for result in results]
    assert least <= -np.polyfit(np.log([result.steps for result in results]), np.log(errors), 1)[0] <= most


@pytest.mark.parametrize("factorization", ["cholesky", "qr", "sparse", "cg"])
@pytest.mark.parametrize("kp", [3, [1, 4]])
def test_under_fl_the_constraints_decay_exponentially(factorization, kp):
    result = run(CURVED, {"name": "fl", "kp": kp, "factorization": factorization}, t_end=0.5, **TIGHT)
    expected = np.array([0.7, np.sin(1) + 0.25]) * np.exp(-0.5 * np.array(kp))
    np.testing.assert_allclose(list(result.constraints.values()), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("method", "decay"),
    [
        ({"kp": 3, "ki": 2}, lambda h, t: h * (2 * np.exp(-2 * t) - np.exp(-t))),
        ({"law": "-3y - 2integral"}, lambda h, t: h * (2 * np.exp(-2 * t) - np.exp(-t))),
        ({"law": "-y**3"}, lambda h, t: h / np.sqrt(1 + 2 * h**2 * t)),
        ({"law": "Piecewise((-1, y > 0), (1, True))"}, lambda h, t: h - t),
    ],
)
def test_fl_takes_any_outer_controller(method, decay):
    result = run(CURVED, {"name": "fl", **method}, t_end=0.5, **TIGHT)
    np.testing.assert_allclose(
        list(result.constraints.values()), decay(np.array([0.7, np.sin(1) + 0.25]), 0.5), atol=1e-9
    )


def test_with_affine_constraints_fl_factors_once(monkeypatch):
    from cmo_engine.linear.gram import Gram

    calls, factor = [], Gram.factor
    monkeypatch.setattr(Gram, "factor", lambda *given: (calls.append(1), factor(*given)))
    assert run(QP, {"name": "fl", "kp": 1}, name="euler", step=0.01, t_end=1).steps == 100
    assert len(calls) == 1


def test_eliminating_the_slack_rows_changes_nothing():
    x, step = np.array([0.5, 0.5, 1, 0]), 0.01

    def outputs(x):
        return np.array(
            [
                x[3] - x[0] * x[1] / 4 + 0.5,
                x[:2] @ x[:2] - 5,
                -9 - x[0] + x[1],
                x[0] - x[1] - 9,
                -3 - x[1],
                x[1] - 1,
                -x[2],
            ]
        )

    slacks = np.sqrt(-outputs(x)[1:])
    for _ in range(30):
        jacobian = np.hstack(
            [
                np.transpose([outputs(x + 1e-30j * e).imag * 1e30 for e in np.eye(4)]),
                np.vstack([np.zeros(6), np.diag(2 * slacks)]),
            ]
        )
        gradient = np.r_[2 * (x - [3, 2, -1, 0]), np.zeros(6)]
        multipliers = np.linalg.solve(
            jacobian @ jacobian.T, 2 * (outputs(x) + np.r_[0, slacks**2]) - jacobian @ gradient
        )
        x, slacks = np.split(np.r_[x, slacks] - step * (gradient + jacobian.T @ multipliers), [4])
    result = run(MIXED, {"name": "fl", "kp": 2, "inequalities": "slack"}, name="euler", step=step, t_end=0.3)
    np.testing.assert_allclose(list(result.variables.values()), x, atol=1e-12)


@pytest.mark.parametrize("integrator", ["auto", "euler", "rk45", "bdf"])
@pytest.mark.parametrize(("name", "inequalities"), [("pdgd", "native"), *product(["pi", "fl"], ["native", "slack"])])
def test_inequalities_with_everything_tuned(name, inequalities, integrator):
    result = solve({"problem": MIXED, "method": {"name": name, "inequalities": inequalities}, "integrator": integrator})
    assert result.outcome == "optimal"
    assert result.variables == pytest.approx({"x": 2, "y": 1, "z": 0, "w": 0}, abs=1e-6)
    assert result.multipliers.constraints == pytest.approx({"c1": 0.5, "c2": 0, "c3": 0}, abs=1e-6)
    assert result.multipliers.bounds == pytest.approx({"x": 0, "y": 1, "z": -2, "w": 0}, abs=1e-6)


@pytest.mark.parametrize("name", ["pi", "pdgd", "fl"])
@pytest.mark.parametrize("start", [1, 5])
def test_a_slack_that_starts_on_or_past_its_edge_does_not_stick(name, start):
    problem = minimize("x**2", "x <= 1", variables=starting(x=start))
    result = solve({"problem": problem, "method": {"name": name, "inequalities": "slack"}})
    assert result.variables["x"] == pytest.approx(0, abs=1e-6)


def test_native_fl_never_leaves_the_feasible_set():
    problem = MIXED | {"constraints": MIXED["constraints"][:2]}
    assert max(run(problem, {"name": "fl", "kp": 5}, t_end=10, **TIGHT).trajectory().feasibility) < 1e-8


@pytest.mark.parametrize("inequalities", ["native", "slack"])
@pytest.mark.parametrize("method", [{"name": "pi"}, {"name": "fl"}, {"name": "fl", "law": "-y - y**3 - sin(integral)"}])
def test_the_closed_loop_jacobian_is_exact(method, inequalities):
    solver = prepare({"problem": MIXED, "method": method | {"inequalities": inequalities}}, Limits(), None).solver
    with np.errstate(all="ignore"):
        loop = solver.design.loop(0.7, 1.3, np.zeros(4))
        reading = loop.read(np.random.default_rng(1).normal(1, 1, loop.size))
        np.testing.assert_allclose(loop.jacobian(reading), loop.differenced_jacobian(reading), atol=1e-6)


def test_a_large_loop_is_integrated_with_a_sparse_jacobian():
    chain = {"expression": "x[k]**2 + x[k + 1] = 2", "for": {"k": [0, 398]}}
    problem = minimize("Sum((x[k] - 1)**2, (k, 0, 399))", chain, variables={"x": {"shape": [400], "start": 1.2}})
    result = solve({"problem": problem, "method": "pi"})
    assert (result.outcome, result.integrator["name"]) == ("optimal", "bdf")


@pytest.mark.parametrize("name", ["pdgd", "pi", "fl"])
def test_the_papers_gains_and_rates(name):
    (beta1, *_, beta2), (alpha1, alpha2) = np.linalg.eigvalsh(W), np.linalg.eigvalsh(C @ C.T)
    epsilon = 0.8 * (1 - alpha1 / (8 * alpha2))
    ki = {"pdgd": beta1 * beta2 / alpha2, "pi": 50 * beta1 * beta2 / (8 * epsilon * alpha2), "fl": 0}[name]
    kp = {"pdgd": 0, "pi": 2 * epsilon * ki / beta2, "fl": 5 * beta1}[name]
    bound = {"pdgd": alpha1 * beta1 / (8 * alpha2), "pi": min(kp * alpha1, 2 * beta1 * (1 - epsilon)) / 2, "fl": beta1}[
        name
    ]
    result = solve({"problem": QP, "method": name, "analysis": True, "integrator": TIGHT})
    analysis, trajectory = result.analysis, result.trajectory()
    assert (result.method["kp"], result.method["ki"]) == pytest.approx((kp, ki))
    assert (analysis.beta1, analysis.beta2, analysis.alpha1, analysis.alpha2) == pytest.approx(
        (beta1, beta2, alpha1, alpha2)
    )
    assert analysis.guaranteed_rate == pytest.approx(bound)
    solution = np.linalg.solve(np.block([[W, C.T], [C, np.zeros((2, 2))]]), np.r_[0, 0, 0, -D])[:3]
    times, errors = np.array(trajectory.t), np.linalg.norm(trajectory.variables["x"] - solution, axis=1)
    measured = -np.polyfit(times[times > times[-1] / 3], np.log(errors[times > times[-1] / 3]), 1)[0]
    assert bound <= measured == pytest.approx(analysis.rate, rel=0.1)


@pytest.mark.parametrize(
    ("problem", "method"),
    [(QP, {"name": "pi", "kp": 9, "ki": 1}), (QP, {"name": "fl", "kp": 0.1}), (CURVED, "pi"), (MIXED, "fl")],
)
def test_no_rate_is_guaranteed_outside_the_theorems(problem, method):
    analysis = solve({"problem": problem, "method": method, "analysis": True}).analysis
    assert (analysis.guaranteed_rate, analysis.stable) == (None, True)


def test_the_scalar_examples_poles():
    poles = solve(data.example("scalar_poles")).analysis.poles
    np.testing.assert_allclose(poles, [(-1.5, 7**0.5 / 2), (-1.5, -(7**0.5) / 2)])


@pytest.mark.parametrize("method", [{"name": "pdgd", "ki": 1}, {"name": "pi", "kp": 0.2, "ki": 1}])
def test_the_indefinite_qp_diverges_and_says_why(method):
    result = solve(data.example("indefinite_qp", method=method))
    assert (result.outcome, result.stop_reason, result.analysis.stable) == ("unsolved", "diverged", False)
    assert "kp must exceed 0.25." in result.message
    assert solve(data.example("indefinite_qp", method="pi")).outcome == "optimal"


@pytest.mark.parametrize(
    ("request_", "reason", "words"),
    [
        (
            {"method": {"name": "pi", "kp": 1, "ki": 1}, "integrator": {"name": "euler", "step": 1}},
            "diverged",
            "below 0.5858",
        ),
        ({"method": {"name": "pi", "kp": 1, "ki": 0}}, "stalled", "ki above 0"),
        ({"method": {"name": "fl", "law": "y"}}, "diverged", "law"),
        ({"problem": minimize("x**2 - log(x)"), "method": "pi"}, "undefined", "domain"),
        ({"problem": minimize("x + sqrt(x)", variables=starting(x=1)), "method": "pi"}, "undefined", "domain"),
    ],
)
def test_a_failed_run_says_what_to_change(request_, reason, words):
    result = solve({"problem": LINE} | request_)
    assert result.stop_reason == reason
    assert words in result.message


@pytest.mark.parametrize("factorization", ["cholesky", "qr", "sparse"])
@pytest.mark.parametrize("constraints", [["x + y = 1", "2x + 2y = 2"], ["x**2 + y**2 = 0.5"]])
def test_a_jacobian_without_full_rank_gives_a_warning_and_no_nan(factorization, constraints):
    problem = minimize("(x - 1)**2 + (y - 1)**2", *constraints)
    result = solve({"problem": problem, "method": {"name": "fl", "kp": 2, "factorization": factorization}})
    assert result.variables == pytest.approx({"x": 0.5, "y": 0.5}, abs=1e-6)
    assert "lost rank" in result.warnings[0]


@pytest.mark.parametrize(
    "inexact", [{"perturbation": {"size": 0.25, "seed": 3}}, {"factorization": "cg", "cg_steps": 1}]
)
def test_an_inexact_inverse_needs_the_integral(inexact):
    static, integral = (
        solve(data.example("inexact_inverse", method={"name": "fl", "kp": 4, "ki": ki} | inexact)) for ki in (0, 1)
    )
    assert static.outcome == "unsolved"
    assert "integral" in static.message
    assert integral.variables["x"] == pytest.approx([-1, 0.125, -0.6875], abs=1e-6)


def test_flows_are_judged_by_the_same_certificate():
    top = minimize("y", "x**2 + y**2 = 1", variables=starting(x=0, y=3))
    assert solve({"problem": top, "method": "fl"}).outcome == "saddle"
    assert solve({"problem": minimize("x**2", "x = 1", "x = 2"), "method": "pi"}).outcome == "infeasible"
    assert solve({"problem": minimize("x"), "method": "pi"}).outcome == "unbounded"


def test_shidoku():
    assert is_shidoku_solved(solve(data.shidoku(0, integrator={"t_end": 100})))


def test_a_trajectory_is_thinned_as_it_is_recorded():
    def peak(steps):
        request = {
            "problem": LINE,
            "method": "pi",
            "integrator": {"name": "euler", "step": 1e-4},
            "trajectory": {"max_points": 20},
        }
        tracemalloc.start()
        result = solve(request | {"stop": {"max_steps": steps}})
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size, result.trajectory().step

    (short, _), (long, steps) = peak(1001), peak(20_001)
    assert long < 1.2 * short
    assert (len(steps), steps[0], steps[-1]) == (20, 0, 20_001)
    assert max(np.diff(steps)) < 2 * 20_001 / 19


def test_the_callback_sees_progress_and_can_stop_the_run():
    seen = []

    def stop_at_the_second_report(progress):
        if is_settled(progress.model_dump()):
            seen.append((progress.step, progress.trajectory().step[-1]))
        return len(seen) == 2

    request = {"problem": LINE, "method": "pi", "integrator": "euler", "stop": {"tolerance": 0, "max_steps": 10**12}}
    result = solve(request, on_progress=stop_at_the_second_report)
    assert (result.outcome, result.stop_reason) == ("optimal", "cancelled")
    assert 0 < seen[0][0] == seen[0][1] < seen[1][0] == result.steps
