"""Nonlinear problems with integers, against Bonmin: generated ones, or a file of cases."""

import argparse
import os
from collections.abc import Iterator
from multiprocessing import get_context
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from benchmarks.dense import least_squares, portfolio
from benchmarks.families import Problem, cases_in
from benchmarks.ours import measured
from benchmarks.peers import bonmin
from benchmarks.report import PeerRun, print_header, print_machine, print_row
from cmo_engine import Limits, Request
from cmo_engine.language.problem import read_problem

_STARTING = 5.0  # seconds that a process may take beyond its time limit


def few_assets(n: int) -> Problem:
    problem = portfolio(n)
    problem["variables"]["held"] = {"shape": [n], "binary": True}
    problem["constraints"] += ["w <= held/2", f"sum(held) <= {n // 6}"]
    return problem


def best_subset(n: int) -> Problem:
    problem = least_squares(3 * n, n)
    problem["variables"]["used"] = {"shape": [n], "binary": True}
    problem["constraints"] = ["x <= 4*used", "x >= -4*used", f"sum(used) <= {n // 3}"]
    return problem


def unit_commitment(n: int) -> Problem:
    fixed, linear, quadratic, size = np.random.default_rng(0).uniform([50, 10, 0.01, 50], [400, 30, 0.1, 200], (n, 4)).T
    return {
        "variables": {"power": {"shape": [n], "lower": 0}, "on": {"shape": [n], "binary": True}},
        "parameters": {"fixed": fixed, "linear": linear, "quadratic": quadratic, "size": size},
        "minimize": "fixed @ on + linear @ power + quadratic @ power**2",
        "constraints": ["sum(power) = sum(size)/2", "power <= size*on", "power >= size*on/4"],
    }


def redundancy(n: int) -> Problem:
    """How many spares of each part make the whole most reliable."""
    failure, cost = np.random.default_rng(0).uniform([0.1, 1], [0.4, 9], (n, 2)).T
    return {
        "variables": {"count": {"shape": [n], "integer": True, "lower": 1, "upper": 6, "start": 1}},
        "parameters": {"failure": failure, "cost": cost},
        "maximize": "prod(1 - failure**count)",
        "constraints": ["cost @ count <= 2.5*sum(cost)"],
    }


def generated() -> Iterator[tuple[str, Problem]]:
    for family, sizes in (
        (few_assets, (18, 36)),
        (best_subset, (12, 24)),
        (unit_commitment, (15, 40)),
        (redundancy, (6, 12)),
    ):
        yield from ((f"{family.__name__}, {n}", family(n)) for n in sizes)


def _answer(problem: Problem, time_limit: float, pipe: Connection) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    pipe.send(bonmin(read_problem(Request(problem=problem).problem, Limits()), time_limit))


def theirs(problem: Problem, time_limit: float) -> PeerRun:
    """In a process of its own, as Bonmin can crash or overrun."""
    ours, its = get_context("spawn").Pipe(duplex=False)
    process = get_context("spawn").Process(target=_answer, args=(problem, time_limit, its))
    process.start()
    its.close()
    try:
        return ours.recv() if ours.poll(time_limit + _STARTING) else PeerRun(None, time_limit, time_limit)
    except EOFError:
        return PeerRun(None, time_limit, time_limit)
    finally:
        process.kill()
        process.join()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.integers", description=__doc__)
    parser.add_argument("cases", nargs="?", type=Path, help="a request on each line, bare or under the key 'request'")
    parser.add_argument("--time-limit", type=float, default=10)
    options, ratios = parser.parse_args(), []
    print_machine()
    measured(unit_commitment(15), options.time_limit)  # loads HiGHS
    print_header("Problem", "cmo, s", "Bonmin's solve alone, s", "lowest objective by")
    for name, problem in cases_in(options.cases) if options.cases else generated():
        runs = {"cmo": measured(problem, options.time_limit).as_peer, "Bonmin": theirs(problem, options.time_limit)}
        best = min((run.objective for run in runs.values() if run.objective is not None), default=0.0)
        winners = [key for key, run in runs.items() if run.reaches(best, 2e-4)]
        print_row(
            name,
            *("failed" if run.objective is None else run.solve_seconds for run in runs.values()),
            ", ".join(winners),
        )
        ratios += [runs["cmo"].seconds / runs["Bonmin"].solve_seconds] * (len(winners) == 2)
    if ratios:
        print(f"\nOver Bonmin's solve alone, on the {len(ratios)} that both solve: {geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    main()
