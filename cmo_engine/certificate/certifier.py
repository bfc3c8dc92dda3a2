"""The one place that decides an outcome. It sees the problem, its start and a candidate, and never the method."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmo_engine.arrays import Floats, all_true, largest
from cmo_engine.certificate.descent import find_descent
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.certificate.unboundedness import falls_without_end
from cmo_engine.certificate.violation import least_violation, natural_units
from cmo_engine.graph.program import Candidate, Point
from cmo_engine.linear.kkt import KktSystem, kkt_system
from cmo_engine.reformulation.units import Scales
from cmo_engine.spec.request import DEFAULT_TOLERANCE
from cmo_engine.spec.result import Outcome

FALLBACK_TOLERANCE = 1e-6  # what is settled for, with a warning, when the request names no tolerance
HORIZON = 1e20  # this many times beyond the start, a point has run away
_FAR = 1e5
_DEPTH = 1e100  # this many times below the start's objective, a point has run away too
# A feasible point anywhere disproves "infeasible", so that ranks below it.
_PLACES = {"unbounded": 0, "optimal": 1, "saddle": 2, "feasible": 2, "infeasible": 3, "unsolved": 4}


def rank(outcome: Outcome, objective: float, violation: float) -> tuple[int, float]:
    """Lower is better: by outcome, and then feasible points by their objective and others by their violation."""
    place = _PLACES[outcome]
    value = objective if place <= _PLACES["feasible"] else violation
    return place, value if value == value else np.inf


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

    @property
    def rank(self) -> tuple[int, float]:
        return rank(self.outcome, self.candidate.point.objective, self.conditions.residuals[0])

    @property
    def is_final(self) -> bool:
        """Whether there is nothing more to look for."""
        return self.outcome in ("optimal", "unbounded")


class Certifier:
    def __init__(self, start: Point, tolerance: float | None, least_units: Floats | None = None) -> None:
        self.program, self.start = start.program, start
        self.scales = Scales.at(start, least_units)
        self.tolerance = tolerance or DEFAULT_TOLERANCE
        self.acceptable = tolerance or FALLBACK_TOLERANCE
        self._latest: FirstOrder | None = None
        self._is_converged: bool | None = None
        self._size = max(largest(start.x), 1.0)
        height = abs(start.objective) if abs(start.objective) < np.inf else 0.0
        self._depth = _DEPTH * max(1.0, 1 / self.scales.objective, height)

    @cached_property
    def system(self) -> KktSystem:
        return kkt_system(self.program)

    def conditions(self, candidate: Candidate) -> FirstOrder:
        if self._latest is None or self._latest.candidate is not candidate:
            self._latest, self._is_converged = FirstOrder(candidate, self.scales), None
        return self._latest

    def is_converged(self, candidate: Candidate) -> bool:
        """Whether a method may stop here."""
        conditions = self.conditions(candidate)
        if self._is_converged is None:
            self._is_converged = conditions.holds(self.tolerance)
        return self._is_converged

    def is_acceptable(self, candidate: Candidate) -> bool:
        """Whether the KKT conditions hold well enough for a method that can go no further."""
        return self.conditions(candidate).holds(self.acceptable, relative=True)

    def is_feasible(self, point: Point) -> bool:
        return FirstOrder(Candidate.bare(point), self.scales).is_feasible(self.tolerance, relative=True)

    def is_far(self, point: Point) -> bool:
        return largest(point.x) > _FAR * self._size

    def has_run_away(self, point: Point) -> bool:
        return point.objective < -self._depth or largest(point.x) > HORIZON * self._size

    def descent(self, candidate: Candidate) -> Point | None:
        """A lower point near a stationary one."""
        is_stationary = self.program.n and (self.is_converged(candidate) or self.is_acceptable(candidate))
        return find_descent(self.conditions(candidate), self.system) if is_stationary else None

    def verdict(self, candidate: Candidate, witness: Point | None = None) -> Verdict:
        """`witness` shows that the constraints can be met, where rounding at a huge x leaves that open."""
        conditions = self.conditions(candidate)
        is_precise = self.is_converged(candidate)
        if self.has_run_away(candidate.point) and self._is_unbounded(conditions, witness):
            return Verdict("unbounded", conditions)
        if is_precise or self.is_acceptable(candidate):
            better = self.descent(candidate)
            return Verdict(
                "saddle" if better else "optimal", conditions, (self.tolerance, self.acceptable), is_precise, better
            )
        if not np.isfinite(conditions.values.sum() + candidate.point.objective):
            return Verdict("unsolved", conditions)
        if not self.has_run_away(candidate.point) and (clash := self._clash(conditions)):
            return Verdict("infeasible", conditions, clash=clash)
        return Verdict("feasible" if conditions.is_feasible(self.acceptable, relative=True) else "unsolved", conditions)

    def _is_unbounded(self, conditions: FirstOrder, witness: Point | None) -> bool:
        allowed = self.tolerance * np.minimum(1.0, np.concatenate([1 / self.scales.rows, self.scales.variables]))
        if witness and self._vouches(witness):
            allowed = np.maximum(allowed, 1e-9 * conditions.magnitudes)
        is_feasible = all_true(conditions.violations <= allowed)
        return (
            is_feasible
            and not self.is_acceptable(conditions.candidate)
            and falls_without_end(conditions, self.start, _FAR * self._size)
        )

    def _vouches(self, witness: Point) -> bool:
        """Affine constraints can follow a ray from any feasible point. Curved ones must be seen to hold far out."""
        if not self.is_feasible(witness):
            return False
        is_far_down = largest(witness.x) > 0.1 * _FAR * self._size and witness.objective < self.start.objective
        return is_far_down or not self.program.is_nonlinear_row.any()

    def _clash(self, conditions: FirstOrder) -> Candidate | None:
        """The violation is at a local minimum if the problem of least violation is solved here."""
        point, n = conditions.point, self.program.n
        if conditions.is_feasible(max(self.tolerance, DEFAULT_TOLERANCE), relative=True) or not point.is_defined:
            return None
        if not point.excess.any():
            return None
        relaxed, given = least_violation(point, self.scales.rows), conditions.candidate
        scales = Scales(natural_units(relaxed, self.scales.variables), 1.0, self.scales.rows)
        # The violation itself gives its multipliers; the candidate's own, brought to that size, may be more exact.
        size = (relaxed.multipliers @ point.excess) / (given.multipliers @ point.excess)
        own = Candidate(
            relaxed.point, size * given.multipliers, np.pad(size * given.bound_multipliers, (0, self.program.m))
        )
        for candidate in (own, relaxed):
            if (least := FirstOrder(candidate, scales)).holds(FALLBACK_TOLERANCE, relative=True):
                is_a_minimum = not find_descent(least, kkt_system(relaxed.point.program))
                return (
                    Candidate(point, candidate.multipliers, candidate.bound_multipliers[:n]) if is_a_minimum else None
                )
        return None
