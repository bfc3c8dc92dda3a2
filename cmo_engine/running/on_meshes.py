"""Solving a problem with a domain or integrals: the solves on each mesh, and the last one's result in terms of t."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cmo_engine.arrays import Floats, finite_or_none, plain
from cmo_engine.certificate.gate import claim_on_a_mesh, claim_without_search
from cmo_engine.dynamics.first_solve import Answer, FirstSolve
from cmo_engine.dynamics.problem import Continuous
from cmo_engine.dynamics.refinement import Ending, Refinement, local_error
from cmo_engine.dynamics.starts import ends_at, implied, readings_of
from cmo_engine.dynamics.transcription import Transcribed
from cmo_engine.graph.layout import Block
from cmo_engine.graph.model import Model
from cmo_engine.methods.run import Start
from cmo_engine.reformulation.rewrite import Solution
from cmo_engine.running.answer import build_result
from cmo_engine.running.further import Solved
from cmo_engine.running.monitor import Monitor
from cmo_engine.running.preparation import Prepared, solver_for
from cmo_engine.spec.explanations import MeshState, Readings, SearchState
from cmo_engine.spec.limits import Limits
from cmo_engine.spec.result import Result

_DEPENDENT = "The active constraints depend on each other"  # as they do along any stretch on which a limit holds


class MeshSolves:
    """One monitor sees them all, and keeps the trajectory of the latest."""

    def __init__(
        self, prepared: Prepared, limits: Limits, monitor: Monitor, keep: Callable[[Callable[[], Result]], None]
    ) -> None:
        assert prepared.continuous
        self._prepared, self._problem, self._limits, self._monitor = prepared, prepared.continuous, limits, monitor
        self._keep, self._steps, self._trajectories = keep, 0, dict[int, Any]()
        self._request = prepared.request
        self._starts = 0

    @property
    def seconds_left(self) -> float:
        return self._monitor.seconds_left

    def look_up(self) -> None:
        self._monitor.look_up()

    def solve(
        self,
        transcribed: Transcribed,
        start: Solution | Floats,
        model: Model | None = None,
        most_steps: int | None = None,
    ) -> Answer:
        monitor, model, is_warm = self._monitor, model or transcribed.model, isinstance(start, Solution)
        solver = (
            self._prepared.solver if model is self._prepared.model else solver_for(self._request, model, self._limits)
        )
        given = start if isinstance(start, Solution) else Solution(start, model.multiplier_start, np.zeros(len(start)))
        monitor.begin_on(
            solver.formulation, self._prepared.max_points, min(most_steps or np.inf, self._request.stop.max_steps)
        )
        run = solver.run(Start(*solver.formulation.forward(given), is_warm), monitor)
        self._steps, self._trajectories[id(run.verdict)] = self._steps + monitor.step, monitor.recorder.trajectory
        return Answer(transcribed, run, solver.formulation, solver.formulation.answer(run.verdict.candidate))

    def keep(self, answer: Answer, error: float) -> None:
        self._keep(lambda: self._solved(Ending(answer, error, False)).result)

    def solved(self) -> tuple[Solved, Transcribed]:
        problem, request = self._problem, self._request
        if request.method.name != "auto" or request.analysis:
            answer = self.solve(problem.first, problem.first.model.start)
            ending = Ending(answer, local_error(answer), True)
        else:
            first = FirstSolve(problem, self, request.search == "global")
            answer, self._starts = first.answer(), first.starts
            ending = Refinement(problem, self, request.stop.mesh_tolerance).ending(answer)
        return self._solved(ending), ending.answer.transcribed

    def _solved(self, ending: Ending) -> Solved:
        (transcribed, run, formulation, solution), request = ending.answer, self._request
        on_the_mesh = run.claim or claim_without_search(run.verdict, formulation)
        claim = claim_on_a_mesh(on_the_mesh, ending.error, ending.is_measured)
        if request.search == "global" and not claim.search:
            claim = claim._replace(search=SearchState(nodes=0, bound=None, gap=None))
        changed = replace(run, verdict=claim.verdict, claim=claim, stop_reason=ending.stop_reason or run.stop_reason)
        changed.warnings = [each for each in run.warnings if not each.startswith(_DEPENDENT)]
        if request.search == "global" and transcribed.functions:
            changed.searched = f"It is the best of {self._starts} starts. With a domain, only convexity gives a proof."
        result = build_result(formulation, changed, self._steps)
        result._trajectory = self._trajectories[id(run.verdict)]
        size = f"{len(transcribed.meshes[:2][not transcribed.functions].points):,} points"
        if claim.verdict.outcome != run.verdict.outcome:
            result.stop_reason = "stalled" if result.stop_reason == "converged" else result.stop_reason
            result.message = (
                f"On a mesh of {size} the outcome is '{run.verdict.outcome}', but no finer mesh has confirmed that. "
                "The problem may have no solution, as when one grows without limit, or it may need more time."
            )
        elif result.outcome == "infeasible":
            what = result.message.partition(". That is")[0]
            result.message = f"{what}. That is so on three meshes, of up to {size}. Relax or correct them."
        if claim.verdict.is_feasible and ending.error > request.stop.mesh_tolerance:
            result.warnings.append(f"The mesh stopped at {size}, where the relative error is about {ending.error:.0e}.")
        if len(transcribed.ends):
            _in_terms_of_t(result, self._problem, transcribed, solution, ending.error)
        return Solved(result, changed, formulation)


def _in_terms_of_t(
    result: Result, problem: Continuous, transcribed: Transcribed, solution: Solution, error: float
) -> None:
    """Makes multipliers per unit of t, and gives a value at the first point to what has no variable or row there."""
    model, mesh, x = transcribed.model, transcribed.meshes.domain, solution.variables
    start, length = ends_at(transcribed, x)
    spans = mesh.weights * length

    def shown(block: Block, values: Floats, first: Floats | None = None) -> Any:
        """`values` are by entry and collocation point."""
        if first is None:
            first = mesh.interpolated(np.pad(values, ((0, 0), (1, 0))), np.zeros(1), False)[:, 0]
        return block._replace(picks=None).nest(plain(np.column_stack([first, values]).ravel()))

    for name, (places, _, orders, bounds) in transcribed.functions.items():
        block, own = model.variable_layout.blocks[name], places[0, :, 1:]
        first = np.where(
            orders > 0,
            x[places[0, :, 0]],
            mesh.interpolated(x[places[0]], np.zeros(1), False)[:, 0].clip(*bounds[:, :, 0]),
        )
        result.variables[name] = shown(block, x[own], first)
        densities = solution.bound_multipliers[own] / np.bincount(own.ravel(), np.tile(spans, len(own)))[own]
        result.multipliers.bounds[name] = shown(block, densities, densities[:, 0])
    for name, (rows, factors) in transcribed.families.items():
        if name in model.row_layout.blocks and not np.isin(rows, model.logical_rows).any():
            is_smooth = (model.statement.row_lower == model.statement.row_upper)[rows].all()
            for table, sign in ((result.multipliers.constraints, 1.0), (result.shadow_prices, -model.sense)):
                densities = sign * solution.multipliers[rows] * factors / spans
                table[name] = shown(model.row_layout.blocks[name], densities, None if is_smooth else densities[:, 0])
    points = start + length * mesh.points
    result.mesh = MeshState(
        name=problem.stated.time,
        points=plain(points),
        error=finite_or_none(error),
        functions=list(transcribed.functions),
        readings=_readings(transcribed, x, points),
    )


def _readings(transcribed: Transcribed, x: Floats, points: Floats) -> dict[str, Readings]:
    nodes, found, known = readings_of(transcribed), {}, np.full(len(x), np.nan)
    places, values = implied(transcribed, nodes, np.zeros(len(nodes)), x)
    known[places] = values
    for name, function in transcribed.functions.items() if len(places) else ():
        block = transcribed.model.variable_layout.blocks[name]
        for entry, own in enumerate(known[function.places[0]]):
            if (is_read := ~np.isnan(own)).any():
                label = name + Block(0, len(function.orders), block.levels[:-1]).place(entry)
                found[label] = Readings(t=points[is_read].tolist(), values=own[is_read].tolist())
    return found
