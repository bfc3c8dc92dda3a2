"""The answer on the first mesh. A plain start is tried first; if that fails or leaves a doubt, better ones follow."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import NamedTuple, Protocol

import numpy as np

from cmo_engine.arrays import Floats
from cmo_engine.dynamics.mesh import with_edges
from cmo_engine.dynamics.problem import Continuous
from cmo_engine.dynamics.simulation import Simulation
from cmo_engine.dynamics.starts import readings_of, through_what_is_known, with_a_near_horizon, with_soft_equations
from cmo_engine.dynamics.transcription import Transcribed
from cmo_engine.graph.analysis.squares import loss_of
from cmo_engine.graph.model import Model
from cmo_engine.methods.globally.fits import is_doubtful_fit
from cmo_engine.methods.run import Run
from cmo_engine.reformulation.formulation import Formulation
from cmo_engine.reformulation.rewrite import Solution

_SOFT_WEIGHTS = (0.1, 100.0)
_MOST_STEPS = 400  # of a solve, while there are other starts to try
_FIT_SECONDS, _FIT_STARTS, _GLOBAL_STARTS = 2.0, 12, 40
_PLACES = ("optimal", "unbounded", "feasible", "saddle", "infeasible", "unsolved")
_LOWER = 1e-4  # of the objective: less is the error of a coarse mesh


class Answer(NamedTuple):
    transcribed: Transcribed
    run: Run
    formulation: Formulation
    solution: Solution

    @property
    def outcome(self) -> str:
        return self.run.verdict.outcome

    @property
    def was_stopped(self) -> bool:
        return self.run.stop_reason in ("cancelled", "time_limit")

    @property
    def objective(self) -> float:
        return self.formulation.values(self.solution.variables)[0]


class Solves(Protocol):
    """The solver, as the meshes see it."""

    @property
    def seconds_left(self) -> float: ...

    def solve(
        self,
        transcribed: Transcribed,
        start: Solution | Floats,
        model: Model | None = None,
        most_steps: int | None = None,
    ) -> Answer:
        """A Solution is a warm start. The model stands in for the transcribed one."""

    def look_up(self) -> None:
        """Raises Interrupted if the run has to end."""

    def keep(self, answer: Answer, error: float) -> None:
        """It is the answer if the job is killed."""


class FirstSolve:
    def __init__(self, problem: Continuous, solves: Solves, is_global: bool) -> None:
        self._problem, self._solves, self._is_global, first = problem, solves, is_global, problem.first
        self._is_fit = bool(first.functions and first.scalars) and len(readings_of(first)) > first.scalars
        self._is_fit &= loss_of(first.model.statement).is_sum_of_squares
        self.starts, self._has_been_feasible = 0, False

    def answer(self) -> Answer:
        best: Answer | None = None
        for attempt in self._attempts():
            if (found := attempt()) is None:
                continue
            self.starts += 1
            best = found if best is None or _is_better(found, best) else best
            if found.was_stopped:
                return best._replace(run=replace(best.run, stop_reason=found.run.stop_reason))
            if self._is_enough(best):
                break
        assert best
        return best

    def _is_enough(self, best: Answer) -> bool:
        verdict = best.run.verdict
        if verdict.is_proved or not best.transcribed.functions:
            return True
        if verdict.outcome != "optimal" or not (self._is_global or self._is_fit):
            return verdict.outcome == "optimal"
        if self._is_global:
            return best.formulation.is_convex or not best.formulation.program.has_objective
        return not is_doubtful_fit(best.transcribed.model.statement, best.solution.variables, verdict)

    def _attempts(self) -> Iterator[Callable[[], Answer | None]]:
        first, solves, start = self._problem.first, self._solves, self._problem.first.model.start
        if not first.functions:
            yield lambda: solves.solve(first, start)
            return
        ways = [self._directly, self._simulated]
        if self._is_fit:
            ways.insert(0, self._softly)
        elif not (first.model.statement.graph.is_linear or self._problem.stated.parsed.objectives):
            ways.reverse()  # with nothing to choose, the equations are likely to be an initial value problem
        yield from (partial(way, start) for way in ways)
        if self._is_fit or self._is_global or first.scalars:
            deadline = perf_counter() + min(np.inf if self._is_global else _FIT_SECONDS, solves.seconds_left / 2)
            for turn, drawn in enumerate(self._other_starts(_GLOBAL_STARTS if self._is_global else _FIT_STARTS)):
                if perf_counter() < deadline:
                    yield partial(ways[turn % len(ways)], drawn)
        if self.starts and first.meshes.domain.open == "none" and not self._has_been_feasible:
            yield self._with_an_open_end

    def _solved(self, transcribed: Transcribed, start: Floats | Solution, model: Model | None = None) -> Answer:
        most_steps = None if len(transcribed.model.statement.integers) else _MOST_STEPS
        found = self._solves.solve(transcribed, start, model, most_steps)
        self._has_been_feasible |= found.run.verdict.is_feasible
        if found.outcome == "feasible" and (resting := transcribed.resting(found.solution.variables)):
            # A state that rests on its bound because its control is off makes the active constraints dependent.
            free = self._problem.on(transcribed.meshes._replace(unbounded=resting))
            other = self._solves.solve(
                free, found.solution._replace(bound_multipliers=0 * found.solution.variables), None, most_steps
            )
            if other.outcome == "optimal" and free.meets_the_bounds(other.solution.variables):
                return other
        return found

    def _directly(self, start: Floats) -> Answer:
        first = self._problem.first
        if (near := with_a_near_horizon(first, start)) and (
            found := self._solved(first, start, near)
        ).outcome == "optimal":
            return self._solved(first, found.solution) if found.transcribed is first else found
        return self._solved(first, start)

    def _softly(self, start: Floats) -> Answer:
        first, given = self._problem.first, start
        for weight in _SOFT_WEIGHTS:
            start = self._solves.solve(
                first, start, with_soft_equations(first, given, weight), _MOST_STEPS // 5
            ).solution.variables
        return self._directly(start)

    def _simulated(self, start: Floats) -> Answer | None:
        problem, first = self._problem, self._problem.first
        if not problem.survey or not len(
            (simulation := Simulation(problem.survey, first, start, self._solves.look_up)).edges
        ):
            return None
        mesh = first.meshes.domain
        edges = with_edges(mesh.edges, simulation.edges, 1e5 * mesh.slack)
        transcribed = problem.on(first.meshes._replace(domain=replace(mesh, edges=edges)))
        return self._solved(transcribed, simulation.on(transcribed))

    def _with_an_open_end(self) -> Answer:
        """For an equation that is undefined where its solution ends."""
        meshes = self._problem.first.meshes
        transcribed = self._problem.on(meshes._replace(domain=replace(meshes.domain, open="last")))
        return self._solves.solve(transcribed, through_what_is_known(transcribed, transcribed.model.start))

    def _other_starts(self, count: int) -> Iterator[Floats]:
        """The scalars are drawn anew and, in a global search, each function gets a random curve."""
        first, random = self._problem.first, np.random.default_rng(0)
        statement, start, shares = first.model.statement, first.model.start, first.meshes.domain.points
        sizes = np.where(start == 0, 1.0, np.abs(start))
        is_boxed = statement.upper - statement.lower < 1e3 * sizes
        for _ in range(count):
            x = np.where(start == 0, 1.0, start) * 10 ** random.uniform(-1.5, 1.5, len(start))
            x = np.where(
                is_boxed,
                random.uniform(np.where(is_boxed, statement.lower, 0), np.where(is_boxed, statement.upper, 1)),
                x,
            )
            x[first.scalars :] = start[first.scalars :]
            for function in first.functions.values() if self._is_global and not self._is_fit else ():
                places = function.places[0]
                waves = (
                    random.normal(size=(len(places), 4))
                    / np.arange(1, 5)
                    @ np.cos(np.outer(np.arange(4), np.pi * shares))
                )
                low, high = statement.lower[places], statement.upper[places]
                reach = 10 ** random.uniform(-0.5, 0.7) * sizes[places].max(axis=1, keepdims=True)
                x[places] = np.where(
                    high - low < np.inf, low + (high - low) * (1 + np.tanh(waves)) / 2, start[places] + reach * waves
                )
            yield through_what_is_known(first, x)


def _is_better(found: Answer, best: Answer) -> bool:
    """On a coarse mesh, a point that is no minimum may be low only because it is no solution of the equations."""
    if found.outcome == best.outcome == "optimal":
        return found.objective < best.objective - _LOWER * abs(best.objective)
    return _PLACES.index(found.outcome) < _PLACES.index(best.outcome)
