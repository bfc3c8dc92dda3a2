"""The one place that decides an outcome. It sees the problem, its start and a candidate, and never the method."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmo_engine.arrays import Floats, largest
from cmo_engine.certificate.descent import find_descent
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.linear.kkt import KktSystem, kkt_system
from cmo_engine.model.formulation import Candidate
from cmo_engine.model.program import Point
from cmo_engine.model.scales import Scales
from cmo_engine.model.violation import least_violation
from cmo_engine.spec.request import DEFAULT_TOLERANCE
from cmo_engine.spec.result import Outcome

FALLBACK_TOLERANCE = 1e-6  # what is settled for, with a warning, when the request names no tolerance
HORIZON = 1e20  # this many times beyond the start, a point has run away


@dataclass(frozen=True)
class Verdict:
    outcome: Outcome
    conditions: FirstOrder
    tolerances: tuple[float, float] = (0.0, 0.0)  # the one aimed at, and the relative one that is settled for
    is_precise: bool = False  # the residuals meet the first
    better: Point | None = None  # for a saddle: a lower point nearby
    clash: Candidate | None = None  # for an infeasible point: the multipliers of the least violation

    @property
    def candidate(self) -> Candidate:
        return self.conditions.candidate


class Certifier:
    def __init__(self, start: Point, tolerance: float | None, scales: Scales | None = None) -> None:
        self.program, self.start = start.program, start
        self.scales = scales or Scales.at(start)
        self.tolerance = tolerance or DEFAULT_TOLERANCE
        self.acceptable = tolerance or FALLBACK_TOLERANCE
        self._latest: FirstOrder | None = None

    @cached_property
    def system(self) -> KktSystem:
        return kkt_system(self.program)

    def conditions(self, candidate: Candidate) -> FirstOrder:
        if self._latest is None or self._latest.candidate is not candidate:
            self._latest = FirstOrder(candidate, self.scales)
        return self._latest

    def is_converged(self, candidate: Candidate) -> bool:
        """Whether a method may stop here."""
        return self.conditions(candidate).holds(self.tolerance)

    def is_acceptable(self, candidate: Candidate) -> bool:
        """Whether the KKT conditions hold well enough for a method that can go no further."""
        return self.conditions(candidate).holds(self.acceptable, relative=True)

    def is_feasible(self, point: Point) -> bool:
        return FirstOrder(Candidate.bare(point), self.scales).is_feasible(self.acceptable)

    @cached_property
    def _reach(self) -> tuple[Floats, float]:
        objective = abs(self.start.objective) if np.isfinite(self.start.objective) else 0.0
        sizes = np.maximum(self.scales.variables, np.abs(self.start.x))
        return HORIZON * sizes, HORIZON**1.5 * max(1 / self.scales.objective, objective)

    def has_run_away(self, point: Point) -> bool:
        sizes, objective = self._reach
        return point.objective < -objective or largest(point.x / sizes) > 1

    def verdict(self, candidate: Candidate, feasible_point: Point | None = None) -> Verdict:
        """`feasible_point` shows that the constraints can be met, where rounding at a huge x leaves that open."""
        conditions = self.conditions(candidate)
        is_precise = self.is_converged(candidate)
        if self.has_run_away(candidate.point) and self._falls_without_end(conditions, feasible_point):
            return Verdict("unbounded", conditions)
        if is_precise or self.is_acceptable(candidate):
            better = find_descent(conditions, self.system) if self.program.n else None
            return Verdict(
                "saddle" if better else "optimal", conditions, (self.tolerance, self.acceptable), is_precise, better
            )
        if not np.isfinite(conditions.values.sum() + candidate.point.objective):
            return Verdict("unsolved", conditions)
        if conditions.is_feasible(self.acceptable, relative=not self.has_run_away(candidate.point)):
            return Verdict("feasible", conditions)
        clash = self._clash(conditions)
        return Verdict("infeasible" if clash else "unsolved", conditions, clash=clash)

    def _falls_without_end(self, conditions: FirstOrder, feasible_point: Point | None) -> bool:
        point, program = conditions.point, self.program
        allowed = FALLBACK_TOLERANCE * np.minimum(1.0, np.concatenate([1 / self.scales.rows, self.scales.variables]))
        if feasible_point is not None and self.is_feasible(feasible_point):
            allowed = np.maximum(allowed, 1e-9 * conditions.slopes)
        if not (conditions.violations <= allowed).all() or point.objective > self.start.objective:
            return False
        if point.objective < -self._reach[1]:
            return not self.is_acceptable(conditions.candidate)
        # Each e-fold of x must still gain something, and no bound may lie ahead: 1/x runs away too, but is bounded.
        ahead = np.where(point.x > 0, program.upper, -program.lower)
        is_far = (np.abs(point.x) > 1e-10 * self._reach[0]) & (ahead == np.inf)
        gain = -float(point.gradient[is_far] @ point.x[is_far])
        return gain * self.scales.objective > 1e-3 and not self.is_acceptable(conditions.candidate)

    def _clash(self, conditions: FirstOrder) -> Candidate | None:
        """The violation is at a local minimum if the problem of least violation is solved here."""
        point, n = conditions.point, self.program.n
        if conditions.is_feasible(max(self.acceptable, FALLBACK_TOLERANCE), relative=True) or not point.is_defined:
            return None
        if self.has_run_away(point) or not point.excess.any():
            return None
        relaxed = least_violation(point, self.scales.rows)
        units = np.concatenate([self.scales.variables, np.ones(self.program.m)])
        relaxed_conditions = FirstOrder(relaxed, Scales(units, 1.0, self.scales.rows))
        if not relaxed_conditions.holds(FALLBACK_TOLERANCE, relative=True):
            return None
        if find_descent(relaxed_conditions, kkt_system(relaxed.point.program)):
            return None
        return Candidate(point, relaxed.multipliers, relaxed.bound_multipliers[:n])
