"""The global search, beside SCIP alone and differential evolution: who reaches the least value, and how soon."""

import argparse
import tempfile
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import numpy as np
from pyscipopt import Model
from scipy.optimize import differential_evolution

from benchmarks.families import Problem
from benchmarks.report import print_header, print_machine, print_row
from benchmarks.solvers import cases_in
from cmo_engine import Limits, solve
from cmo_engine.graph.evaluation.program import Program
from cmo_engine.methods.scip.text import ScipProblem, Unsupported
from cmo_engine.running.preparation import prepare


class Found(NamedTuple):
    objective: float  # as minimized
    seconds: float
    is_proved: bool = False

    def described(self, least: float) -> str:
        is_reached = self.objective <= least + 1e-4 * max(1, abs(least))
        word = "missed" if not is_reached else "proved" if self.is_proved else "reached"
        return f"{word}, {self.seconds:.2g} s"


def _in_a_box(count: int, reach: float, objective: str) -> Problem:
    return {
        "variables": {"x": {"shape": [count], "lower": -reach, "upper": reach, "start": reach / 3}},
        "minimize": objective,
    }


def generated() -> Iterator[tuple[str, Problem]]:
    yield "Rastrigin, 10", _in_a_box(10, 5.12, "sum((x - 1.3)**2 + 10 - 10*cos(2*pi*(x - 1.3)))")
    yield "Ackley, 5", _in_a_box(5, 30, "20 + E - 20*exp(-0.2*sqrt(mean((x - 2)**2))) - exp(mean(cos(2*pi*(x - 2))))")
    yield "Griewank, 5", _in_a_box(5, 600, "1 + sum((x - 40)**2)/4000 - prod(cos((x - 40)/sqrt(arange(1, 6))))")
    yield "Schwefel, 5", _in_a_box(5, 500, "-sum(x*sin(sqrt(Abs(x))))")
    yield "Shubert, 2", _in_a_box(2, 10, "Product(Sum(k*cos((k + 1)*x[j] + k), (k, 1, 5)), (j, 0, 1))")
    yield "Michalewicz, 5", _in_a_box(5, np.pi, "-sum(sin(x)*sin(arange(1, 6)*x**2/pi)**20)")
    t = np.linspace(0, 20, 80)
    data = {"t": t, "y": 2 * np.sin(3.7 * t + 1) + np.random.default_rng(0).normal(0, 0.3, 80)}
    yield (
        "A sine fitted to 80 readings",
        _in_a_box(3, 6, "sum((x[0]*sin(x[1]*t + x[2]) - y)**2)") | {"parameters": data},
    )
    squares = [f"sum((x[{3 * i}:{3 * i + 3}] - x[{3 * j}:{3 * j + 3}])**2)" for i, j in combinations(range(13), 2)]
    yield "13 Lennard-Jones atoms", _in_a_box(39, 2, " + ".join(f"4*({each}**-6 - {each}**-3)" for each in squares))
    apart = {"expression": "sum((p[i] - p[j])**2) >= d", "for": {"i": [0, 5], "j": ["i + 1", 5]}}
    points = {"p": {"shape": [6, 2], "lower": 0, "upper": 1}, "d": {"lower": 0, "upper": 2}}
    yield "6 points spread in a square", {"variables": points, "maximize": "d", "constraints": [apart]}


def ours(problem: Problem, time_limit: float, search: str) -> Found:
    result = solve({"problem": problem, "search": search, "stop": {"time_limit": time_limit}})
    is_feasible, sense = result.outcome in ("optimal", "feasible"), -1 if "maximize" in problem else 1
    return Found(sense * (result.objective or 0.0) if is_feasible else np.inf, result.seconds, result.is_global)


@np.errstate(all="ignore")
def by_scip(problem: Problem, time_limit: float) -> Found:
    """It has the problem as it was stated, and its time is that of its solve alone."""
    statement, model = prepare({"problem": problem}, Limits(), None).solver.formulation.stated, Model()
    try:
        given = ScipProblem(statement, np.ones(len(statement.variables)), 1.0)
    except Unsupported:
        return Found(np.inf, 0.0)
    model.hideOutput()
    with tempfile.NamedTemporaryFile("w", suffix=".cip") as file:
        file.write(given.text)
        file.flush()
        model.readProblem(file.name)
    model.setParams({"limits/time": time_limit, "limits/gap": 1e-4})
    model.optimize()
    is_proved = model.getStatus() in ("optimal", "gaplimit")
    return Found(given.objective_of(model.getPrimalbound()), model.getSolvingTime(), is_proved)


def by_evolution(problem: Problem, time_limit: float) -> Found | None:
    """It evaluates our graph. It takes only problems with bounds and nothing else."""
    statement = prepare({"problem": problem}, Limits(), None).solver.formulation.stated
    if len(statement.rows) or len(statement.integers) or not np.isfinite(statement.upper - statement.lower).all():
        return None
    program, began = Program(statement, Limits().nonzeros), perf_counter()
    with np.errstate(all="ignore"):
        found = differential_evolution(
            lambda x: program.at(x).objective,
            list(zip(program.lower, program.upper, strict=True)),
            callback=lambda *_, **__: perf_counter() > began + time_limit,
            rng=0,
        )
    return Found(found.fun, perf_counter() - began)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.global_search", description=__doc__)
    parser.add_argument("cases", nargs="?", type=Path, help="a request on each line, bare or under the key 'request'")
    parser.add_argument("--time-limit", type=float, default=10)
    parser.add_argument("--search", default="global", choices=["local", "global"])
    options = parser.parse_args()
    print_machine()
    print_header("Problem", "cmo", "SCIP alone", "Differential evolution")
    for name, problem in cases_in(options.cases) if options.cases else generated():
        limit = options.time_limit
        runs = ours(problem, limit, options.search), by_scip(problem, limit), by_evolution(problem, limit)
        least = min(run.objective for run in runs if run)
        print_row(name, *(run.described(least) if run else "" for run in runs))


if __name__ == "__main__":
    main()
