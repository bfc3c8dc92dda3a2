"""The best point of a search, and its bound. Each point comes from a solve with the integers held fixed."""

from dataclasses import replace

import numpy as np

from cmo_engine.arrays import Floats, largest, where_true
from cmo_engine.certificate.accuracy import Tolerances
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.certificate.verdict import Verdict
from cmo_engine.graph.program import Candidate, Point
from cmo_engine.methods.auto.search import Search
from cmo_engine.methods.auto.strategy import from_cold_start, locally
from cmo_engine.methods.integers.subproblem import Subproblem
from cmo_engine.methods.observer import Observer, Sample
from cmo_engine.reformulation.formulation import Formulation
from cmo_engine.reformulation.units import Scales

_LEAST_GAP = 1e-9  # of the objective's scale: what counts at an objective of 0
_MOST_REMEMBERED = 100_000
_CLEAR_OF_A_STEP = 1e-10  # of a floor's argument


class Unbounded(Exception):
    def __init__(self, verdict: Verdict) -> None:
        self.verdict = verdict


class Incumbent:
    def __init__(
        self, formulation: Formulation, start: Point, tolerances: Tolerances, gap: float, observer: Observer
    ) -> None:
        self._formulation, self._tolerances, self._gap, self.observer = formulation, tolerances, gap, observer
        program = self.program = formulation.program
        self.is_integer = np.isin(program.free, program.statement.integers)
        self.integers, self.scales = where_true(self.is_integer), Scales.at(start)
        self.best: Verdict | None = None
        self.objective, self.bound, self.nodes = np.inf, -np.inf, 0
        self._tried: dict[bytes, float] = {}

    @property
    def cutoff(self) -> float:
        """What a point must be below, to be worth the search."""
        if not self.best:
            return np.inf
        return self.objective - max(self._gap * abs(self.objective), _LEAST_GAP / self.scales.objective)

    def note(self, nodes: int = 0, bound: float = -np.inf) -> None:
        """More nodes were taken up, and the bound is now proved. Raises Interrupted if the run has to end."""
        self.nodes, self.bound = self.nodes + nodes, min(max(self.bound, bound), self.objective)
        self.observer.searched(self.nodes, self.bound, self.objective)

    def solve_within(
        self, lower: Floats, upper: Floats, x: Floats, is_thorough: bool = False, margin: float = 0.0
    ) -> Verdict:
        """The continuous problem in these bounds, judged in full; the verdict is in the terms of the whole program."""
        subproblem = Subproblem(self.program, lower, upper, x, margin)
        program, origin = subproblem.program, subproblem.start(x)
        look_up = self.observer.look_up
        search = Search(origin, self._tolerances, lambda *_: look_up(), look_up, locally)
        if program.n and not origin.is_defined:
            search.move_origin(search.defined_near(origin))
        if not (program.n and search.origin.is_defined):
            verdict = search.judge(Candidate.bare(search.origin))
        else:
            verdict = from_cold_start(search) if is_thorough else locally(search)
        return self._widened(verdict, subproblem)

    def _widened(self, verdict: Verdict, subproblem: Subproblem) -> Verdict:
        places, widened = subproblem.places, subproblem.widened
        accuracy = verdict.accuracy and verdict.accuracy._replace(
            doubtful=places[verdict.accuracy.doubtful], undetermined=places[verdict.accuracy.undetermined]
        )
        return Verdict(
            verdict.outcome,
            FirstOrder(widened(verdict.candidate, 1.0), self.scales),
            accuracy,
            clash=verdict.clash and widened(verdict.clash, 0.0),
            is_proved=verdict.is_proved,
            running_off=places[verdict.running_off],
            branch=verdict.branch or verdict.conditions,
        )

    def is_tried(self, x: Floats) -> bool:
        return self._key(x) in self._tried

    def _key(self, x: Floats) -> bytes:
        return hash((x[self.integers].round() + 0.0).tobytes()).to_bytes(8, signed=True)

    def held_at(self, x: Floats) -> tuple[Floats, Floats]:
        """The bounds, with each integer fixed at its nearest value."""
        program = self.program
        whole = np.clip(x.round(), np.ceil(program.lower), np.floor(program.upper)) + 0.0
        return np.where(self.is_integer, whole, program.lower), np.where(self.is_integer, whole, program.upper)

    def offer(self, x: Floats, is_thorough: bool = False) -> Verdict:
        """Solve with the integers nearest to x, and keep the point if it is the best."""
        verdict = self.solve_within(*self.held_at(x), x, is_thorough)
        if verdict.is_feasible and len(self.program.statement.fractions) and not self._is_true(verdict):
            margin = _CLEAR_OF_A_STEP * max(largest(verdict.candidate.point.x[self.integers]), 1.0)
            verdict = self.solve_within(*self.held_at(x), x, is_thorough, margin)
            verdict = verdict if self._is_true(verdict) else replace(verdict, outcome="unsolved")
        if len(self._tried) < _MOST_REMEMBERED:
            self._tried[self._key(x)] = verdict.candidate.point.objective
        if verdict.outcome == "unbounded":
            raise Unbounded(verdict)
        if verdict.is_feasible:
            self.keep(verdict)
        return verdict

    def keep(self, verdict: Verdict) -> None:
        """One that is judged in full takes the place of one that is as good, and only known to be feasible."""
        candidate, point = verdict.candidate, verdict.candidate.point
        is_surer = (
            self.best and verdict.rank[0] < self.best.rank[0] and point.objective <= 2 * self.objective - self.cutoff
        )
        if point.objective < self.objective or is_surer:
            self.best, self.objective = verdict, point.objective
            vectors = point.x, candidate.multipliers, candidate.bound_multipliers
            self.observer.improve(Sample(0, 0.0, point.objective, *verdict.residuals[:2], *vectors))
            self.note()

    def _is_true(self, verdict: Verdict) -> bool:
        """Whether each floor has the value of its integer. Rounding may have put its argument just below a step."""
        formulation, point = self._formulation, verdict.candidate.point
        stated = formulation.backward(point.x, verdict.candidate.multipliers, verdict.candidate.bound_multipliers)
        objective, rows, _ = formulation.values(stated.variables)
        if np.all(point.values[self.program.tape.place[self.program.statement.fractions]] >= 0):
            return True
        conditions, model = verdict.conditions, formulation.model.statement
        excess = np.maximum(np.maximum(model.row_lower - rows, rows - model.row_upper), 0.0)
        is_same = abs(objective - point.objective) <= 1e-9 * conditions.objective_scale
        return bool(is_same and largest(excess) <= 1e-9 * largest(conditions.slopes[: self.program.m]))
