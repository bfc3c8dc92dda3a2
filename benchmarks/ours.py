"""One solve of ours, measured."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

from benchmarks.families import Problem, maximum_entropy
from benchmarks.report import PeerRun
from cmo_engine import solve


class Measured(NamedTuple):
    objective: float | None  # as minimized; None unless it is optimal
    seconds: float
    steps: int
    megabytes: float  # the peak of the whole process

    @property
    def as_peer(self) -> PeerRun:
        return PeerRun(self.objective, self.seconds, self.seconds)


def measured(problem: Problem, time_limit: float) -> Measured:
    result = solve({"problem": problem, "stop": {"time_limit": time_limit}})
    sense = -1 if "maximize" in problem else 1
    objective = sense * result.objective if result.outcome == "optimal" and result.objective is not None else None
    status = Path("/proc/self/status")  # Linux only; getrusage would count the parent's peak too
    peak = int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**10 if status.exists() else 0.0
    return Measured(objective, result.seconds, result.steps, peak)


def in_a_fresh_process(problem: Problem, time_limit: float) -> Measured:
    """So that the peak is this problem's alone."""
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
        fresh.submit(measured, maximum_entropy(200), time_limit).result()
        return fresh.submit(measured, problem, time_limit).result()
