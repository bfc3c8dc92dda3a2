"""From text to f, the Jacobian and the Hessian: against CasADi driven from Python, and as the problem grows."""

import tracemalloc
from functools import partial

import numpy as np

from benchmarks.families import FAMILIES, identification, optimal_control, written_out
from benchmarks.peers import casadi_derivatives
from benchmarks.report import print_header, print_machine, print_row, timed
from cmo_engine import Limits, Request
from cmo_engine.graph.evaluation.program import Program
from cmo_engine.language.problem import read_problem
from cmo_engine.running.preparation import no_collection


def derivatives(request: Request) -> tuple[float, np.ndarray, np.ndarray]:
    with no_collection():
        model = read_problem(request.problem, Limits())
    program = Program(model.statement, Limits().nonzeros)
    point = program.at(model.start)
    return point.objective, point.jacobian, point.hessian(np.ones(program.m))


def peak_megabytes(request: Request) -> float:
    tracemalloc.start()
    derivatives(request)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def main() -> None:
    print_machine()
    print_header("Problem of 1,000 variables", "cmo, ms", "CasADi, ms", "times faster")
    for name, family in FAMILIES.items():
        request = Request(problem=family(1000))
        ours, (objective, jacobian, _) = timed(partial(derivatives, request), 5)
        theirs, expected = timed(partial(casadi_derivatives, read_problem(request.problem, Limits())), 3)
        assert np.allclose([objective, jacobian.sum()], [float(expected[0]), expected[1].sparse().sum()])
        print_row(name, 1e3 * ours, 1e3 * theirs, round(theirs / ours))
    print_header("Problem", "10,000 variables: ms, MB", "100,000: ms, MB", "ratio of times", "ratio of memory")
    for family in (optimal_control, identification, written_out):
        requests = [Request(problem=family(size)) for size in (10_000, 100_000)]
        small, large = ((1e3 * timed(partial(derivatives, each), 5)[0], peak_megabytes(each)) for each in requests)
        sizes = (f"{time:.0f}, {memory:.0f}" for time, memory in (small, large))
        print_row(family.__name__, *sizes, large[0] / small[0], large[1] / small[1])


if __name__ == "__main__":
    main()
