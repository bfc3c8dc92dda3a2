"""What a point is, with the evidence; and how two such findings compare."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cmo_engine.arrays import NO_INDICES, Indices, largest
from cmo_engine.certificate.accuracy import Accuracy
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.certificate.plateau import Plateau
from cmo_engine.graph.evaluation.program import Candidate, Point
from cmo_engine.reformulation.rewrite import Subproblem
from cmo_engine.reformulation.units import Scales
from cmo_engine.spec.result import Outcome

# A feasible point anywhere disproves "infeasible", so that ranks below it.
_PLACES = {"unbounded": 0, "optimal": 1, "saddle": 2, "feasible": 2, "infeasible": 3, "unsolved": 4}


def rank(outcome: Outcome, objective: float, violation: float) -> tuple[int, float]:
    """Returns a key, lower for the better: by outcome, then feasible points by objective and others by violation."""
    place = _PLACES[outcome]
    value = objective if place <= _PLACES["feasible"] else violation
    return place, value if value == value else np.inf


@dataclass(frozen=True)
class Verdict:
    outcome: Outcome
    conditions: FirstOrder
    accuracy: Accuracy | None = None
    better: Point | None = None  # for a saddle: a lower point nearby
    clash: Candidate | None = None  # for an infeasible point: the multipliers of the least violation
    is_proved: bool = False  # no point at all is feasible
    plateau: Plateau | None = None
    detours: Sequence[Point] = ()  # from a minimum: starts beyond a constraint, which may lead to a lower one
    running_off: Indices = field(default_factory=lambda: NO_INDICES)
    inner: "Verdict | None" = None  # on the subproblem that the point came from, such as one branch of a kink

    def in_parent(self, subproblem: Subproblem, scales: Scales) -> "Verdict":
        """Returns the same finding in the terms of the subproblem's parent, whose scales these are."""
        columns, accuracy = subproblem.columns_in_parent, self.accuracy
        return Verdict(
            self.outcome,
            FirstOrder(subproblem.in_parent(self.candidate), scales),
            accuracy
            and accuracy._replace(
                doubtful=columns(accuracy.doubtful), undetermined=columns(accuracy.undetermined), can_improve=False
            ),
            clash=self.clash and subproblem.in_parent(self.clash, objective_weight=0.0),
            is_proved=self.is_proved,
            running_off=columns(self.running_off),
            inner=self,
        )

    @property
    def candidate(self) -> Candidate:
        return self.conditions.candidate

    @property
    def residuals(self) -> tuple[float, float, float]:
        """Returns the KKT residuals. At a kink no one slope can balance, so they are those of the subproblem."""
        return (self.inner or self.conditions).residuals

    @property
    def rank(self) -> tuple[int, float]:
        return rank(self.outcome, self.candidate.point.objective, largest(self.conditions.violations))

    @property
    def is_feasible(self) -> bool:
        return _PLACES[self.outcome] <= _PLACES["feasible"]

    @property
    def is_final(self) -> bool:
        """Returns whether there is nothing more to look for."""
        return self.outcome in ("optimal", "unbounded")
