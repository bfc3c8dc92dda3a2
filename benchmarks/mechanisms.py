"""What each mechanism of the engine gains: it is switched off, and the problems on which it acted are solved again."""

import argparse
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from multiprocessing import get_context
from pathlib import Path
from pkgutil import resolve_name
from statistics import geometric_mean
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks import cutest, random_problems
from benchmarks.families import Problem, cases_in
from benchmarks.report import print_header, print_machine, print_row
from benchmarks.solvers import in_other_units
from benchmarks.switches import SWITCHES
from cmo_engine import RequestError, Result, solve

_STOP = {"max_steps": 2000}  # not seconds, so that a run can be repeated
_LOWER = 1e-4  # relative
_CLAIMS = ("optimal", "infeasible", "unbounded")


class Answer(NamedTuple):
    outcome: str
    objective: float
    steps: int
    acted: frozenset[str] = frozenset()  # the mechanisms that made a difference on the way
    is_false: bool = False


@contextmanager
def replaced(target: str, wrap: Callable[[Any], Any]) -> Iterator[None]:
    """Replaces a method, or a function in every module that has imported it."""
    owner, _, name = f"cmo_engine.{target}".rpartition(".")
    home = resolve_name(owner)
    original = getattr(home, name)
    modules = [
        each for key, each in sys.modules.items() if key.startswith("cmo_engine") and vars(each).get(name) is original
    ]
    with ExitStack() as stack:
        for each in {home, *modules}:
            stack.enter_context(patch.object(each, name, wrap(original)))
        yield


def _is_same(one: Any, other: Any) -> bool:
    if isinstance(one, tuple) and isinstance(other, tuple):
        return all(map(_is_same, one, other))
    return one is other or (isinstance(one, bool | float | list | np.ndarray | np.bool_) and np.array_equal(one, other))


def _watching(name: str, acted: set[str]) -> Callable[[Any], Any]:
    def wrap(function: Any) -> Any:
        @wraps(function)
        def watched(*arguments: Any, **keywords: Any) -> Any:
            result = function(*arguments, **keywords)
            if name not in acted and not _is_same(result, SWITCHES[name].off(*arguments, **keywords)):
                acted.add(name)
            return result

        return watched

    return wrap


def _answer(problem: Problem, result: Result) -> Answer:
    objective = np.nan if result.objective is None else -result.objective if "maximize" in problem else result.objective
    return Answer(result.outcome, objective, result.steps)


def _is_lower(one: Answer, other: Answer) -> bool:
    return (
        one.outcome != "unsolved"
        and one.outcome != "infeasible"
        and one.objective < other.objective - _LOWER * max(abs(other.objective), 1e-4)
    )


def solve_with_all(problem: Problem) -> Answer | None:
    acted: set[str] = set()
    with ExitStack() as stack:
        for name, switch in SWITCHES.items():
            stack.enter_context(replaced(switch.target, _watching(name, acted)))
        try:
            return _answer(problem, solve({"problem": problem, "stop": _STOP}))._replace(acted=frozenset(acted))
        except RequestError:
            return None


def solve_without(job: tuple[str, Problem, Answer]) -> Answer:
    """A claim is false if the whole engine finds a point after all; or, started at that answer, does not confirm it."""
    name, problem, usual = job
    with replaced(SWITCHES[name].target, lambda _: SWITCHES[name].off):
        result = solve({"problem": problem, "stop": _STOP})
    answer = _answer(problem, result)
    if answer.outcome == "optimal" and (usual.outcome != "optimal" or _is_lower(usual, answer)):
        again = _answer(problem, solve({"problem": problem, "stop": _STOP}, warm_start=result))
        return answer._replace(is_false=_is_lower(again, answer) or again.outcome != "optimal")
    has_a_point = usual.outcome in ("optimal", "feasible", "saddle", "unbounded")
    is_false = (answer.outcome == "infeasible" and has_a_point) or (answer.outcome, usual.outcome) == (
        "unbounded",
        "optimal",
    )
    return answer._replace(is_false=is_false)


def problems() -> Iterator[tuple[str, Problem]]:
    random = np.random.default_rng(0)
    for name, problem in cutest.problems():
        yield name, problem
        yield f"{name} in other units", in_other_units(problem, random)[0]
    yield from random_problems.fits(300)
    yield from random_problems.functions(600)


def _change(usual: Answer, off: Answer) -> str:
    if off.is_false:
        return "false"
    if (usual.outcome in _CLAIMS) != (off.outcome in _CLAIMS):
        return "lost" if usual.outcome in _CLAIMS else "gained"
    return "same"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.mechanisms", description=__doc__)
    parser.add_argument("mechanisms", nargs="*", help="left out, all in benchmarks/switches.py")
    parser.add_argument("--cases", type=Path, help="a file of further problems, with a request on each line")
    parser.add_argument("--names", action="store_true", help="also list the problems that change")
    options = parser.parse_args()
    cases = [*problems(), *(cases_in(options.cases) if options.cases else ())]
    solve({"problem": {"minimize": "x**2"}})  # loads the engine
    print_machine()
    with get_context("fork").Pool() as pool:
        answers = pool.map(solve_with_all, [problem for _, problem in cases], 8)
        solved = [(*case, answer) for case, answer in zip(cases, answers, strict=True) if answer]
        print(f"{len(solved)} problems:", dict(Counter(answer.outcome for *_, answer in solved)))
        print_header("Switched off", "Acts on", "Answers lost", "Answers gained", "False claims", "Steps")
        for mechanism in options.mechanisms or SWITCHES:
            chosen = [each for each in solved if mechanism in each[2].acted]
            offs = pool.map(solve_without, [(mechanism, *each[1:]) for each in chosen], 2)
            changes = [
                (name, _change(usual, off), (off.steps + 1) / (usual.steps + 1))
                for (name, _, usual), off in zip(chosen, offs, strict=True)
            ]
            counts, ratios = (
                Counter(change for _, change, _ in changes),
                [ratio for _, change, ratio in changes if change == "same"],
            )
            names = ["; ".join(f"{name} ({change})" for name, change, _ in changes if change != "same")] * options.names
            print_row(
                mechanism,
                len(chosen),
                counts["lost"],
                counts["gained"],
                counts["false"],
                geometric_mean(ratios or [1]),
                *names,
            )


if __name__ == "__main__":
    main()
