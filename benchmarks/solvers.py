"""The default method against IPOPT and SLSQP: on CUTEst and on generated families, or on a file of cases."""

import argparse
import re
from collections.abc import Iterable
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np

from benchmarks import cutest
from benchmarks.families import FAMILIES, Problem, cases_in
from benchmarks.ours import in_a_fresh_process, measured
from benchmarks.peers import ipopt, slsqp
from benchmarks.report import PeerRun, print_header, print_machine, print_row
from cmo_engine import Limits, Request
from cmo_engine.language.problem import read_problem

_SLSQP_UP_TO = 1100  # variables: it is dense
_PEERS = {"IPOPT": ipopt, "SLSQP": slsqp}


def theirs(problem: dict[str, Any], time_limit: float) -> dict[str, PeerRun]:
    model = read_problem(Request(problem=problem).problem, Limits())
    peers = _PEERS if len(model.start) <= _SLSQP_UP_TO else {"IPOPT": ipopt}
    return {name: peer(model, time_limit) for name, peer in peers.items()}


def compare_families(time_limit: float) -> None:
    headings = ("cmo, s", "steps", "peak MB", "IPOPT, s (solve alone)", "SLSQP, s", "lowest objective by")
    print_header("Family", "Variables", *headings)
    for name, family in FAMILIES.items():
        for size in (100, 1000, 10_000, *[100_000] * (name == "optimal_control")):
            run = in_a_fresh_process(family(size), time_limit)
            runs = {"cmo": run.as_peer, **theirs(family(size), time_limit)}
            shown = {key: "failed" if each.objective is None else f"{each.seconds:.3g}" for key, each in runs.items()}
            winners = ", ".join(key for key, each in runs.items() if each.reaches(_lowest(runs)))
            peers = f"{shown['IPOPT']} ({runs['IPOPT'].solve_seconds:.3g})", shown.get("SLSQP", "not run")
            print_row(name, f"{size:,}", shown["cmo"], run.steps, round(run.megabytes), *peers, winners)
    run = in_a_fresh_process(FAMILIES["optimal_control"](999_990), 300)
    seconds = "failed" if run.objective is None else run.seconds
    print_row("optimal_control", "1,000,000", seconds, run.steps, round(run.megabytes), "not run", "not run", "")


def _lowest(runs: dict[str, PeerRun]) -> float:
    return min((run.objective for run in runs.values() if run.objective is not None), default=0.0)


def compare_cases(cases: Iterable[tuple[str, Problem]], time_limit: float) -> list[dict[str, PeerRun]]:
    rows = [{"cmo": measured(problem, time_limit).as_peer, **theirs(problem, time_limit)} for _, problem in cases]
    print_header(
        "Solver", "Run", "Solved", "At the lowest objective found", "cmo's time over its time", "over its solve alone"
    )
    for name in ("cmo", *_PEERS):
        tried = [row for row in rows if name in row]
        solved = [row for row in tried if row[name].objective is not None]
        both = [row for row in solved if row["cmo"].objective is not None and name != "cmo"]
        ratios = (
            geometric_mean([row["cmo"].seconds / row[name][part] for row in both]) if both else "" for part in (1, 2)
        )
        print_row(name, len(tried), len(solved), sum(row[name].reaches(_lowest(row)) for row in solved), *ratios)
    return rows


def in_other_units(problem: Problem, random: np.random.Generator) -> tuple[Problem, float]:
    """Each variable, each constraint and the objective times a power of ten, to 1e±6; and the objective's factor."""
    factors = {name: 10.0 ** int(random.integers(-6, 7)) for name in problem["variables"]}
    weight, *weights = (10.0 ** random.integers(-6, 7, 1 + len(problem["constraints"]))).tolist()

    def scaled(text: str, factor: float) -> str:
        return f"{factor}*(" + re.sub(r"\bx\d+", lambda name: f"({name[0]}/{factors[name[0]]})", text) + ")"

    return {
        "variables": {
            name: {key: value * factors[name] for key, value in settings.items()}
            for name, settings in problem["variables"].items()
        },
        "minimize": scaled(problem["minimize"], weight),
        "constraints": [
            "".join(
                part if place % 2 else scaled(part, factor) for place, part in enumerate(re.split("([<>]?=)", text))
            )
            for text, factor in zip(problem["constraints"], weights, strict=True)
        ],
    }, weight


def compare_on_cutest(time_limit: float) -> None:
    cases, random, counts = list(cutest.problems()), np.random.default_rng(0), {"cmo": [0, 0], "IPOPT": [0, 0]}
    for (_, problem), row in zip(cases, compare_cases(cases, time_limit), strict=True):
        changed, weight = in_other_units(problem, random)
        model = read_problem(Request(problem=changed).problem, Limits())
        for name, run in (("cmo", measured(changed, time_limit)), ("IPOPT", ipopt(model, time_limit))):
            if (before := row[name].objective) is not None:
                counts[name][0] += 1
                counts[name][1] += run.objective is not None and abs(run.objective / weight - before) <= 1e-5 * max(
                    1, abs(before)
                )
    print_header("Solver", "Solved", "With the same objective in other units")
    for name, count in counts.items():
        print_row(name, *count)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.solvers", description=__doc__)
    parser.add_argument(
        "cases", nargs="?", default="", help="'cutest', 'families', or a file with a request on each line"
    )
    parser.add_argument("--time-limit", type=float, help="seconds for each solver on each problem")
    options = parser.parse_args()
    print_machine()
    if options.cases in ("", "cutest"):
        compare_on_cutest(options.time_limit or 2)
    if options.cases in ("", "families"):
        compare_families(options.time_limit or 20)
    if options.cases not in ("", "cutest", "families"):
        compare_cases(cases_in(Path(options.cases)), options.time_limit or 60)


if __name__ == "__main__":
    main()
