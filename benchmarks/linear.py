"""Linear programs, against HiGHS through SciPy's `linprog`: on generated ones, or on those in a file of cases."""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
from scipy import optimize, sparse

from benchmarks.families import Problem, cases_in
from benchmarks.report import print_header, print_machine, print_row, timed
from cmo_engine import Limits, Request, solve
from cmo_engine.graph.evaluation.program import Program
from cmo_engine.language.problem import read_problem


def transport(size: int) -> Problem:
    random = np.random.default_rng(0)
    plants, markets, demand = random.random((size, 1, 2)), random.random((size, 2)), random.integers(10, 100, size)
    parameters = {"cost": np.linalg.norm(plants - markets, axis=2), "demand": demand}
    return {
        "variables": {"ship": {"shape": [size, size], "lower": 0}},
        "parameters": parameters | {"supply": random.permutation(demand) + random.integers(0, 10, size)},
        "minimize": "sum(cost*ship)",
        "constraints": ["sum(ship, axis=1) <= supply", "sum(ship, axis=0) >= demand"],
    }


def battery(hours: int) -> Problem:
    price = 50 + 30 * np.sin(np.arange(hours) * np.pi / 12) + np.random.default_rng(0).normal(0, 10, hours)
    flow = {"shape": [hours], "lower": 0, "upper": 1}
    return {
        "variables": {"buy": flow, "sell": flow, "level": {"shape": [hours + 1], "lower": 0, "upper": 4}},
        "parameters": {"price": price},
        "minimize": "price @ (buy - sell)",
        "constraints": ["level[0] = 0", "level[1:] = level[:-1] + 0.9*buy - sell"],
    }


def absolute_deviations(rows: int) -> Problem:
    random = np.random.default_rng(0)
    data = random.normal(size=(rows, 5))
    return {
        "variables": {"b": {"shape": [5]}, "e": {"shape": [rows]}},
        "parameters": {"X": data, "y": data.sum(axis=1) + random.standard_t(2, rows)},
        "minimize": "sum(e)",
        "constraints": ["X @ b - y <= e", "y - X @ b <= e"],
    }


def generated() -> Iterator[tuple[str, Problem]]:
    yield from ((f"Transport, {size} × {size}", transport(size)) for size in (40, 400))
    yield from ((f"A battery, {hours:,} hours", battery(hours)) for hours in (168, 8760))
    yield "Absolute deviations, 5,000 rows", absolute_deviations(5000)


def matrices(problem: Problem) -> dict[str, Any] | None:
    """Returns the arguments of `linprog`; None if the problem is not linear."""
    program = Program(read_problem(Request(problem=problem).problem, Limits()).statement, Limits().nonzeros)
    if not program.tape.is_linear:
        return None
    zero, equal = program.at(np.zeros(program.n)), program.is_equality
    rows = sparse.csr_array((zero.jacobian, (program.jacobian_rows, program.jacobian_columns)), (program.m, program.n))
    lower, upper = program.row_lower - zero.rows, program.row_upper - zero.rows
    below, above = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    given = {"c": zero.gradient, "bounds": np.column_stack([program.lower, program.upper])}
    given |= {"A_ub": sparse.vstack([rows[above], -rows[below]]), "b_ub": np.append(upper[above], -lower[below])}
    return given | {"A_eq": rows[equal], "b_eq": upper[equal]}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.linear", description=__doc__)
    parser.add_argument("cases", nargs="?", type=Path, help="a file with a request on each line")
    cases, ratios = parser.parse_args().cases, []
    print_machine()
    print_header("Problem", "cmo, s", "solved by", "`linprog`, s", "ratio")
    for name, problem in cases_in(cases) if cases else generated():
        if given := matrices(problem):
            ours, result = timed(partial(solve, {"problem": problem}), 3)
            theirs, peer = timed(partial(optimize.linprog, **given), 3)
            if result.outcome == "optimal" and peer.success:
                ratios.append(ours / theirs)
                print_row(name, ours, result.method.get("solved_by", "cmo"), theirs, ratios[-1])
    print(f"\nThe geometric mean of {len(ratios)} ratios is {geometric_mean(ratios):.2f}.")


if __name__ == "__main__":
    main()
