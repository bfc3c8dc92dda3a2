"""The finish: with the active bounds held exactly and no barrier, Newton's steps settle every variable.

An inactive constraint then has a multiplier of exactly 0, and an active bound is met exactly. Constraints join and
leave the active set on the way, so this also follows a solution that a change of parameters has moved.
"""

from typing import NamedTuple

import numpy as np

from cmo_engine.arrays import ZERO, Floats, all_true, any_true, largest, where
from cmo_engine.certificate.certifier import Certifier
from cmo_engine.certificate.newton import NOISE_MARGIN, NewtonStep
from cmo_engine.graph.evaluation.program import Candidate
from cmo_engine.methods.auto.stepping.implicit import LONGEST_DT, Report
from cmo_engine.trace import trace

_MOST_STEPS = 60
# Distances to a solution, in the variables' sizes.
TOO_FAR, NEAR = 10.0, 1e-3
_CLOSE = 1e-4  # from here on, it is traces and degenerate zeros that are left to settle
_FAINT = 1e-12  # a step this short that rounding could explain is the last
_SETTLED = 1e-100  # times its looseness: the distance of a point whose variables have settled
_FALL, _SLOW_FALL = 0.5, 0.95  # of the distance: what counts as closing in; and when close, or at a steady rate
_SETBACKS_WHEN_CLOSE = 2
_LEAST_RATIO, _HIGHEST_RATIO = 0.05, 0.97  # of one step to the last, where they may be a geometric series


class Polished(NamedTuple):
    candidate: Candidate
    distance: float  # 0 if no step could do better, and ∞ if the candidate is not acceptable
    sides: Floats | None = None  # of the step that shows the distance

    def or_nearer(self, other: "Polished") -> "Polished":
        return other if other.distance < self.distance else self


def polish(
    certifier: Certifier, start: Candidate, sides: Floats, setbacks: int, report: Report, reach: float = TOO_FAR
) -> Polished:
    """The nearest acceptable candidate on the way. `setbacks` are steps that may fail to close in, and none that
    gains anything is longer than `reach`."""
    candidate, found, extrapolation = _on_its_bounds(start, sides), Polished(start, np.inf), _Extrapolation()
    previous, spare, may_zero = np.inf, _SETBACKS_WHEN_CLOSE, True
    for _ in range(_MOST_STEPS):
        step = None  # frees the last one first
        step = certifier.newton(candidate, sides)
        changes = where(step.unsettled(certifier.tolerances.aim), step.lengths, ZERO)
        distance = largest((changes if step.is_level else changes + np.abs(step.drift)) / step.conditions.extents)
        trace("     %15.8e  Newton step on the active set, of size %.2e", candidate.point.objective, distance)
        stretch, is_steady = extrapolation.of(step)
        is_closing_in = distance < (_SLOW_FALL if is_steady or previous < _CLOSE else _FALL) * previous
        margin = NOISE_MARGIN if distance < _FAINT else 0.0 if is_closing_in else 2.0
        is_last = step.is_level and all_true(changes <= margin * step.noise)
        if is_last and (finished := certifier.finished(step)):
            report(finished, LONGEST_DT if distance else 0.0, None)  # a step that settles nothing is not counted
            if (looseness := certifier.conditions(finished).looseness) <= 1:
                return Polished(finished, 0.0)
            # The variables have settled, but further steps may still make the rows hold better.
            was_looser = _SETTLED * looseness < 0.8 * found.distance
            found = found.or_nearer(Polished(finished, _SETTLED * looseness, step.sides))
            if not was_looser:
                break
            candidate, sides = finished, step.target()[1]
            continue
        is_slow = not (is_closing_in and step.is_downhill)
        is_worth_keeping = distance < min(found.distance, NEAR) and (is_slow or is_steady or distance < _FAINT**0.5)
        if is_worth_keeping and certifier.is_acceptable(candidate):
            found = Polished(candidate, max(distance, _FAINT**2), step.sides)
        if may_zero and is_slow and distance < _CLOSE and (zeroed := _zeroed(step)):
            may_zero, previous, candidate = False, np.inf, zeroed
        else:
            is_spared = not is_closing_in and previous < _CLOSE and spare > 0
            spare, setbacks = spare - is_spared, setbacks - (not is_closing_in and not is_spared)
            is_near = distance < reach or (distance < TOO_FAR and step.leaves_little(certifier.tolerances.aim))
            if setbacks < 0 or not (step.is_downhill and is_near) or distance == previous == 0:
                break
            previous, (candidate, sides) = distance, step.target(stretch)
        if not candidate.point.is_defined:
            break
        report(candidate, LONGEST_DT, None)
    return found


def _on_its_bounds(start: Candidate, sides: Floats) -> Candidate:
    """Slopes are then those that the held bounds leave: none, for q in p·q = 0 with p at 0."""
    program, sides = start.point.program, sides[start.point.program.m :]
    if not (program.is_curved and largest(sides)):
        return start
    return _moved(start, where(sides > ZERO, program.upper, where(sides < ZERO, program.lower, start.point.x))) or start


def _zeroed(step: NewtonStep) -> Candidate | None:
    """Steps close in on a degenerate 0 only slowly, so it is tried outright. If that is wrong, the next step tells."""
    conditions, program, x = step.conditions, step.conditions.program, step.conditions.point.x
    is_zeroed = np.abs(x) <= np.minimum(_CLOSE * conditions.extents, 20 * (step.lengths + step.noise))
    is_zeroed &= (x != 0) & (program.lower <= 0) & (program.upper >= 0) & ~program.is_logged
    return _moved(conditions.candidate, x * ~is_zeroed) if any_true(is_zeroed) else None


def _moved(candidate: Candidate, x: Floats) -> Candidate | None:
    point = candidate.point.program.at(x)
    return Candidate(point, candidate.multipliers, candidate.bound_multipliers) if point.is_defined else None


class _Extrapolation:
    """At a minimum such as that of x⁴, each step is a fixed share ρ of the last. They add up to 1/(1 − ρ) steps."""

    def __init__(self) -> None:
        self._changes: Floats | None = None
        self._ratios: Floats | None = None

    def of(self, step: NewtonStep) -> tuple[Floats | None, bool]:
        """By variable, how far to stretch this step, if at all; and whether it carries on where the last one ended."""
        earlier, self._changes = self._changes, step.changes
        if earlier is None:
            return None, False
        ratios, leader = step.changes / earlier, (step.lengths / step.conditions.extents).argmax()
        ratio, earlier_ratios, self._ratios = ratios.item(leader), self._ratios, ratios
        if not _LEAST_RATIO < ratio < _HIGHEST_RATIO:
            return None, False
        if earlier_ratios is None or not abs(ratio - earlier_ratios[leader]) < 0.05 * (1 - ratio):
            return None, True
        self._changes = self._ratios = None
        return where((ratios > _LEAST_RATIO) & (ratios < _HIGHEST_RATIO), 1 / (1 - ratios), 1.0), True
