"""The loop over meshes: split the intervals that are rough, and once none is, halve them all to measure the error."""

from time import perf_counter
from typing import NamedTuple

import numpy as np

from cmo_engine.arrays import Floats, largest
from cmo_engine.dynamics.collocation import Meshes
from cmo_engine.dynamics.errors import chattering, distance, halved, refined, roughness
from cmo_engine.dynamics.first_solve import Answer, Solves
from cmo_engine.dynamics.problem import Continuous
from cmo_engine.dynamics.starts import carried_over
from cmo_engine.spec.faults import RequestError
from cmo_engine.spec.result import StopReason
from cmo_engine.trace import trace

_FIRST_AIM = 3.0  # times the tolerance: for the roughness, which overrates the error that is left after halving
_MOST_ROUNDS, _MOST_VARIABLES = 30, 100_000
_ROUNDS_BEFORE_A_CHECK, _MOST_UNCHECKED = 8, 60  # rounds and further intervals: so that a limit finds a measured answer
_LARGE, _NEARLY = 5000, 3.0  # with more variables, this many times the tolerance is not worth another mesh
_MOST_FAILURES = 2  # in a row, of solves on finer meshes or of checks that gain little
_SAME_VIOLATION = 0.7  # of what it was on the mesh before


class Ending(NamedTuple):
    answer: Answer
    error: float
    is_measured: bool  # by halving; else the error is only the roughness
    stop_reason: StopReason | None = None  # where a limit has ended the loop


def local_error(answer: Answer) -> float:
    return max(largest(each.errors) for each in roughness(answer.transcribed, answer.solution.variables))


class Refinement:
    def __init__(self, problem: Continuous, solves: Solves, tolerance: float) -> None:
        self._problem, self._solves, self._tolerance = problem, solves, tolerance
        self._seconds_a_variable, self._stopped = 0.0, list[StopReason]()

    def _solved(self, meshes: Meshes, earlier: Answer) -> Answer | None:
        """Returns None where a limit is in the way."""
        began = perf_counter()
        try:
            transcribed = self._problem.on(meshes)
            if (size := len(transcribed.model.start)) > max(
                _MOST_VARIABLES, 2.5 * len(self._problem.first.model.start)
            ):
                return None
            if size * self._seconds_a_variable > 2 * self._solves.seconds_left:
                self._stopped.append("time_limit")
                return None
            start = carried_over(earlier.transcribed, earlier.solution, transcribed)
            found = self._solves.solve(transcribed, start if earlier.outcome == "optimal" else start.variables)
        except RequestError:
            return None
        self._seconds_a_variable = (perf_counter() - began) / size
        self._stopped += [found.run.stop_reason] * found.was_stopped
        trace("mesh: %d intervals, %s, objective %.10g", len(meshes.domain), found.outcome, found.objective)
        if not (found.was_stopped or transcribed.meets_the_bounds(found.solution.variables) or not meshes.unbounded):
            return self._solved(meshes._replace(unbounded=frozenset()), earlier)
        return None if found.was_stopped else found

    def _finer(self, answer: Answer, aim: float) -> Meshes | None:
        meshes, rough = answer.transcribed.meshes, roughness(answer.transcribed, answer.solution.variables)
        domain, integrals = (refined(mesh, each, aim) for mesh, each in zip(meshes[:2], rough, strict=True))
        if swinging := chattering(answer.transcribed, answer.solution.variables):
            return meshes._replace(domain=meshes.domain.split(2), flat=meshes.flat | swinging)
        is_finer = len(domain) + len(integrals) > len(meshes.domain) + len(meshes.integrals)
        return meshes._replace(domain=domain, integrals=integrals) if is_finer else None

    def ending(self, answer: Answer) -> Ending:
        if answer.was_stopped:
            return Ending(answer, local_error(answer), False)
        if not answer.run.verdict.is_feasible or answer.outcome == "unbounded":
            answer, is_confirmed = self._confirmed(answer)
            if not answer.run.verdict.is_feasible or answer.outcome == "unbounded":
                return Ending(answer, 0.0 if is_confirmed else np.inf, is_confirmed, next(iter(self._stopped), None))
        return self._converged(answer)._replace(stop_reason=next(iter(self._stopped), None))

    def _confirmed(self, answer: Answer) -> tuple[Answer, bool]:
        """A coarse mesh may lack a point or a least value that the problem has. Returns whether finer ones agree."""
        agreements = 0
        for _ in range(2 * _MOST_FAILURES):
            if not (finer := self._solved(halved(answer.transcribed), answer)):
                break
            is_same = finer.outcome == answer.outcome != "unsolved" and (
                finer.outcome == "unbounded" or _least_violation(finer) > _SAME_VIOLATION * _least_violation(answer)
            )
            answer, agreements = finer, (agreements + 1) * is_same
            if agreements == _MOST_FAILURES or answer.outcome in ("optimal", "feasible"):
                break
        return answer, agreements == _MOST_FAILURES

    def _converged(self, answer: Answer) -> Ending:
        """The mesh of `answer` is the one that is refined, and `latest` starts the next solve."""
        aim, rounds, failures, latest = _FIRST_AIM * self._tolerance, 0, 0, answer
        best, checked = (
            Ending(answer, local_error(answer), False),
            _MOST_UNCHECKED + len(answer.transcribed.meshes.domain),
        )
        for _ in range(_MOST_ROUNDS):
            self._solves.keep(best.answer, best.error)
            is_due = rounds >= _ROUNDS_BEFORE_A_CHECK or (rounds and len(answer.transcribed.meshes.domain) > checked)
            meshes = None if is_due else self._finer(answer, aim)
            if not (found := self._solved(meshes or halved(answer.transcribed), latest)):
                break
            if not found.run.verdict.is_feasible or found.outcome == "unbounded":
                return best._replace(error=np.inf) if not best.is_measured else best
            latest = found
            if meshes:
                answer, rounds = found, rounds + 1
                best = best if best.is_measured else Ending(found, local_error(found), False)
                continue
            error = distance(
                answer.transcribed,
                answer.solution.variables,
                found.transcribed,
                found.solution.variables,
                _units(found),
            )
            trace("mesh: the error is %.1e", error)
            checked = 2 * len(answer.transcribed.meshes.domain) + _MOST_UNCHECKED
            failures = (failures + 1) * (best.is_measured and error > best.error / 2)
            if not best.is_measured or error < best.error:
                best = Ending(found, error, True)
            is_large = len(found.solution.variables) > _LARGE
            if error <= self._tolerance * (_NEARLY if is_large else 1) or failures == _MOST_FAILURES:
                break
            aim, rounds = min(aim, local_error(answer) * max(self._tolerance / error / 3, 1e-4)), 0
            if failures or not self._finer(answer, aim):  # the roughness does not show where the error comes from
                answer = found
        return best


def _least_violation(answer: Answer) -> float:
    """Returns the violations in total, with those of the families per unit of t."""
    statement, transcribed = answer.transcribed.model.statement, answer.transcribed
    rows = answer.formulation.values(answer.solution.variables)[1]
    beyond = np.maximum(np.maximum(statement.row_lower - rows, rows - statement.row_upper), 0.0)
    for places, factors in transcribed.families.values():
        beyond[places] *= transcribed.meshes.domain.weights / factors
    return float(beyond.sum())


def _units(answer: Answer) -> Floats:
    """Returns each scalar's unit; ∞ for one that the problem does not fix, and so may move freely."""
    verdict, free = answer.run.verdict, answer.formulation.program.free
    units = np.ones(len(answer.formulation.program.statement.variables))
    units[free] = verdict.conditions.scales.variables
    if verdict.accuracy:
        units[free[verdict.accuracy.undetermined]] = np.inf
    return units[: answer.transcribed.scalars]
