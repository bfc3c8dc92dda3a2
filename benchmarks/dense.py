"""Dense data against the bare linear algebra of the same steps, and the memory of large fits."""

from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from benchmarks.families import Problem
from benchmarks.ours import in_a_fresh_process
from benchmarks.report import print_header, print_machine, print_row, timed
from cmo_engine import solve
from cmo_engine.arrays import Floats


def portfolio(assets: int) -> Problem:
    random = np.random.default_rng(0)
    loadings = random.normal(0, 0.05, (assets, 20))
    covariance = loadings @ loadings.T + np.diag(random.uniform(0.01, 0.09, assets))
    return {
        "variables": {"w": {"shape": [assets], "lower": 0}},
        "parameters": {"S": covariance, "gain": random.uniform(0.02, 0.12, assets)},
        "minimize": "w @ S @ w",
        "constraints": ["sum(w) = 1", "gain @ w >= 0.1"],
    }


def least_squares(rows: int, columns: int = 200) -> Problem:
    random = np.random.default_rng(0)
    matrix = random.normal(size=(rows, columns))
    parameters = {"A": matrix, "b": matrix @ random.normal(size=columns) + random.normal(size=rows)}
    return {"variables": {"x": {"shape": [columns]}}, "parameters": parameters, "minimize": "sum((A @ x - b)**2)"}


def decay(rows: int, loss: str = "sum((a*exp(-t/tau) + c - y)**2)") -> Problem:
    t = np.linspace(0, 5, rows)
    parameters = {"t": t, "y": 3 * np.exp(-t / 1.2) + 1 + np.random.default_rng(0).laplace(0, 0.01, rows)}
    return {"variables": {name: {"start": 1} for name in ("a", "tau", "c")}, "parameters": parameters, "minimize": loss}


def stock(periods: int) -> Problem:
    k = np.arange(periods)
    return {
        "variables": {"buy": {"shape": [periods], "lower": 0}},
        "parameters": {"price": 10 + 4 * np.cos(k / 11) + k / 1000, "use": 5 + 3 * np.sin(k / 7)},
        "definitions": {"stock": "cumsum(buy - use)"},
        "minimize": "price @ buy + 0.3*sum(stock)",
        "constraints": ["stock >= 0"],
    }


def _portfolio_steps(covariance: Floats, steps: int) -> None:
    """A gradient at the start and after each step; and for each step, a factorization and a solve."""
    gradient = covariance @ covariance[0]
    for _ in range(steps):
        gradient = covariance @ cho_solve(cho_factor(covariance, check_finite=False), gradient, check_finite=False)


def _least_squares_steps(matrix: Floats, steps: int) -> None:
    gradient, hessian = (matrix @ matrix[0]) @ matrix, matrix.T @ matrix
    for _ in range(steps):
        gradient = (matrix @ cho_solve(cho_factor(hessian), gradient)) @ matrix


def main() -> None:
    print_machine()
    print_header("Problem", "steps", "cmo, s", "NumPy and LAPACK, s", "ratio")
    for name, problem, steps, key in (
        ("`w @ S @ w`, 2,000 assets", portfolio(2000), _portfolio_steps, "S"),
        ("Least squares, 20,000 × 200", least_squares(20_000), _least_squares_steps, "A"),
    ):
        seconds, result = timed(partial(solve, {"problem": problem}), 3)
        assert result.outcome == "optimal"
        bare = timed(partial(steps, problem["parameters"][key], result.steps), 3)[0]
        print_row(name, result.steps, seconds, bare, seconds / bare)
    print_header("Problem", "steps", "s", "peak MB")
    for name, problem in (
        ("Absolute deviations, 20,000 rows", decay(20_000, "sum(Abs(a + tau*t + c*t**2 - y))")),
        ("An exponential of three parameters, 500,000 rows", decay(500_000)),
        ("`w @ S @ w`, 1,000 assets", portfolio(1000)),
        ("A stock as a `cumsum`, 10,000 periods", stock(10_000)),
        ("The same, 100,000 periods", stock(100_000)),
    ):
        run = in_a_fresh_process(problem, 120)
        assert run.objective is not None
        print_row(name, run.steps, run.seconds, round(run.megabytes))


if __name__ == "__main__":
    main()
