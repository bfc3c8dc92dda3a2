"""Further solves of a changed model, within the time of the first."""

from dataclasses import replace
from time import perf_counter
from typing import NamedTuple

import numpy as np

from cmo_engine.arrays import Floats
from cmo_engine.graph.model import Model, Statement
from cmo_engine.methods.auto.vertex import has_no_point
from cmo_engine.methods.observer import Interrupted
from cmo_engine.methods.run import Run, Solver, Start
from cmo_engine.reformulation.formulation import Formulation
from cmo_engine.reformulation.rewrite import Solution
from cmo_engine.running.answer import build_result
from cmo_engine.running.monitor import Monitor
from cmo_engine.running.preparation import solver_for
from cmo_engine.running.starts import starts
from cmo_engine.spec.limits import Limits
from cmo_engine.spec.request import Request
from cmo_engine.spec.result import Result


class Solved(NamedTuple):
    result: Result
    run: Run
    formulation: Formulation

    @property
    def answer(self) -> Solution:
        return self.formulation.answer(self.run.verdict.candidate)

    @property
    def was_stopped(self) -> bool:
        return self.result.stop_reason in ("cancelled", "time_limit")


class Further:
    """Their steps are not recorded. A cancel or the time limit ends them as it would the first."""

    def __init__(self, request: Request, model: Model, limits: Limits, monitor: Monitor) -> None:
        self._request, self.model, self.limits, self.monitor = request, model, limits, monitor

    def _prepared(self, model: Model, deadline: float) -> tuple[Solver, Start, Monitor]:
        solver, began = solver_for(self._request, model, self.limits), perf_counter()
        seconds = min(deadline, self.monitor.deadline) - began
        inner = Monitor(began, seconds, self._request.stop.max_steps, lambda _: self.monitor.is_stopped())
        inner.begin_run(solver.formulation, 2)
        return solver, next(starts(solver.formulation, None, None)), inner

    def run(self, model: Model, deadline: float = np.inf) -> tuple[Run, Formulation, int]:
        """The steps come last."""
        solver, start, inner = self._prepared(model, deadline)
        return solver.run(start, inner), solver.formulation, inner.step

    def is_infeasible(self, model: Model, deadline: float) -> bool:
        """Raises Interrupted if that is not known in time."""
        solver, start, inner = self._prepared(model, deadline)
        program = solver.formulation.program
        if program.tape.is_linear and program.n and not len(program.statement.integers):
            origin = program.at(np.clip(start.x, program.lower, program.upper))
            if (is_shown := has_no_point(origin, inner)) is not None:
                return is_shown
        found = solver.run(start, inner)
        if found.stop_reason in ("cancelled", "time_limit") or perf_counter() > deadline:
            raise Interrupted("time_limit")
        return found.verdict.outcome == "infeasible"

    def solved(self, statement: Statement, start: Floats) -> Solved:
        """The statement has the model's variables, and may have more rows, which the result leaves out."""
        changed = replace(self.model, statement=statement, start=start, multiplier_start=np.zeros(len(statement.rows)))
        run, formulation, steps = self.run(changed)
        return Solved(build_result(formulation, run, steps), run, formulation)
