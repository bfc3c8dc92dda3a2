"""The default method against IPOPT and SLSQP, on generated families or on a file of cases."""

import argparse
import json
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import casadi

from benchmarks.families import FAMILIES
from benchmarks.peers import PeerRun, ipopt, slsqp
from benchmarks.report import print_header, print_machine, print_row
from cmo_engine import Limits, Request, solve
from cmo_engine.language.problem import read_problem

_SLSQP_UP_TO = 1100  # variables: it is dense
_PEERS = {"IPOPT": ipopt, "SLSQP": slsqp}


def ours(problem: dict[str, Any], time_limit: float) -> tuple[PeerRun, int, float]:
    """The run, its steps, and this process's peak memory in MB."""
    result = solve({"problem": problem, "stop": {"time_limit": time_limit}})
    sense = -1 if "maximize" in problem else 1
    objective = sense * result.objective if result.outcome == "optimal" and result.objective is not None else None
    status = Path("/proc/self/status")  # Linux only; getrusage would count the parent's peak too
    peak = int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**10 if status.exists() else 0.0
    return PeerRun(objective, result.seconds, result.seconds), result.steps, peak


def theirs(problem: dict[str, Any], time_limit: float) -> dict[str, PeerRun]:
    model = read_problem(Request(problem=problem).problem, Limits())
    peers = _PEERS if len(model.start) <= _SLSQP_UP_TO else {"IPOPT": ipopt}
    return {name: peer(model, time_limit) for name, peer in peers.items()}


def _reaches(run: PeerRun, best: float) -> bool:
    return run.objective is not None and run.objective <= best + 1e-5 * max(1, abs(best))


def compare_families(time_limit: float) -> None:
    headings = ("cmo, s", "steps", "ms a step", "peak MB", "IPOPT, s (solve alone)", "SLSQP, s", "lowest objective by")
    print_header("Family", "Variables", *headings)
    sizes = dict.fromkeys(FAMILIES, (100, 1000, 10000)) | {"optimal_control": (100, 1000, 10_000, 100_000)}
    for name, family in FAMILIES.items():
        for size in sizes[name]:
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # so that the peak is this problem's alone
                fresh.submit(ours, family(20), time_limit).result()
                run, steps, peak = fresh.submit(ours, family(size), time_limit).result()
            runs = {"cmo": run, **theirs(family(size), time_limit)}
            shown = {key: "failed" if each.objective is None else f"{each.seconds:.3g}" for key, each in runs.items()}
            best = min((each.objective for each in runs.values() if each.objective is not None), default=0.0)
            winners = ", ".join(key for key, each in runs.items() if _reaches(each, best))
            peer = f"{shown['IPOPT']} ({runs['IPOPT'].solve_seconds:.3g})"
            per_step = 1e3 * run.seconds / max(steps, 1)
            print_row(
                name,
                f"{size:,}",
                shown["cmo"],
                steps,
                per_step,
                round(peak),
                peer,
                shown.get("SLSQP", "not run"),
                winners,
            )


def compare_cases(path: Path, time_limit: float) -> None:
    rows = []
    for line in filter(str.strip, path.read_text("utf-8").splitlines()):
        case = json.loads(line)
        problem = case.get("request", case)["problem"]
        rows.append({"cmo": ours(problem, time_limit)[0], **theirs(problem, time_limit)})
    print_header(
        "Solver", "Run", "Solved", "At the lowest objective found", "cmo's time over its time", "over its solve alone"
    )
    for name in ("cmo", *_PEERS):
        tried = [row for row in rows if name in row]
        solved = [row for row in tried if row[name].objective is not None]
        lowest = sum(
            _reaches(row[name], min(r.objective for r in row.values() if r.objective is not None)) for row in solved
        )
        both = [row for row in solved if row["cmo"].objective is not None]
        ratios = (
            geometric_mean([row["cmo"].seconds / row[name][part] for row in both]) if both else "" for part in (1, 2)
        )
        print_row(name, len(tried), len(solved), lowest, *ratios)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.solvers", description=__doc__)
    parser.add_argument("cases", nargs="?", type=Path, help="a request on each line, bare or under the key 'request'")
    parser.add_argument("--time-limit", type=float, default=60, help="seconds for each solver on each problem")
    options = parser.parse_args()
    casadi.load_nlpsol("ipopt")
    print_machine()
    if options.cases:
        compare_cases(options.cases, options.time_limit)
    else:
        compare_families(options.time_limit)


if __name__ == "__main__":
    main()
