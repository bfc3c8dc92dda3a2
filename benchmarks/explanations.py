"""What statistics and sensitivities add to a solve."""

from functools import partial

import numpy as np

from benchmarks.dense import decay, least_squares
from benchmarks.families import Problem, identification, optimal_control
from benchmarks.report import print_header, print_machine, print_row, timed
from cmo_engine import solve


def smoothing(n: int) -> Problem:
    y = np.sin(np.arange(n) / 50) + np.random.default_rng(0).normal(0, 0.1, n)
    objective = "sum((x - y)**2) + stiffness*sum((x[1:] - x[:-1])**2)"
    return {"variables": {"x": {"shape": [n]}}, "parameters": {"y": y, "stiffness": 30}, "minimize": objective}


def main() -> None:
    print_machine()
    print_header("Problem", "Asked for", "The solve alone, s", "Added, in solves")
    statistics = {"statistics": "least_squares"}
    for name, problem, asked in (
        ("identification, 10,000 variables", identification(10_000), statistics),
        ("Smoothing, 10,000 variables", smoothing(10_000), statistics),
        ("Least squares, 20,000 × 200", least_squares(20_000), statistics),
        ("An exponential, 10,000 rows", decay(10_000), statistics),
        ("optimal_control, 10,000 variables", optimal_control(10_000), {"sensitivities": ["h"]}),
        ("Smoothing, 10,000 variables", smoothing(10_000), {"sensitivities": ["stiffness"]}),
    ):
        plain = timed(partial(solve, {"problem": problem}), 3)[0]
        seconds, result = timed(partial(solve, {"problem": problem} | asked), 3)
        assert result.statistics or result.sensitivities, result.warnings
        print_row(name, *asked, plain, seconds / plain - 1)


if __name__ == "__main__":
    main()
