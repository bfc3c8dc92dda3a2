"""The finish: with the active bounds held exactly and no barrier, Newton's steps settle every variable.

An inactive constraint then has a multiplier of exactly 0, and an active bound is met exactly. Constraints join and
leave the active set on the way, so this also follows a solution that a change of parameters has moved.
"""

from typing import NamedTuple

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import ZERO, Floats, all_true, largest, where
from cmo_engine.certificate.certifier import Certifier
from cmo_engine.certificate.newton import NewtonStep
from cmo_engine.graph.evaluation.program import Candidate
from cmo_engine.methods.auto.stepping.implicit import Report
from cmo_engine.trace import trace


class Polished(NamedTuple):
    candidate: Candidate
    distance: float  # 0 if no step could do better, and ∞ if the candidate is not acceptable
    active_set: Floats | None = None  # of the step that shows the distance

    def or_nearer(self, other: "Polished") -> "Polished":
        return other if other.distance < self.distance else self


def polish(
    certifier: Certifier,
    start: Candidate,
    active_set: Floats,
    setbacks: int,
    report: Report,
    reach: float = opt.LONGEST_STEP,
) -> Polished:
    """Returns the nearest acceptable candidate on the way. `setbacks` are steps that may fail to close in, and none
    that gains anything is longer than `reach`."""
    candidate, found, extrapolation = _on_its_bounds(start, active_set), Polished(start, np.inf), _Extrapolation()
    previous, spare = np.inf, opt.SPARE_SETBACKS
    for _ in range(opt.MOST_FINISHING_STEPS):
        step = None  # frees the last one first
        step = certifier.newton(candidate, active_set)
        changes = where(step.unsettled(certifier.tolerances.aim), step.lengths, ZERO)
        distance = largest((changes if step.is_level else changes + np.abs(step.drift)) / step.conditions.extents)
        trace("     %15.8e  Newton step on the active set, of size %.2e", candidate.point.objective, distance)
        stretch, is_steady = extrapolation.of(step)
        is_closing_in = distance < (opt.SLOW_FALL if is_steady or previous < opt.CLOSE else opt.HALF) * previous
        margin = opt.NOISE_MARGIN if distance < opt.EXACT else 0.0 if is_closing_in else 2.0
        is_last = step.is_level and all_true(changes <= margin * step.noise)
        if is_last and (finished := certifier.finished(step)):
            report(finished, opt.LONGEST_DT if distance else 0.0, None)  # a step that settles nothing is not counted
            if (looseness := certifier.conditions(finished).looseness) <= 1:
                return Polished(finished, 0.0)
            # The variables have settled, but further steps may still make the rows hold better.
            was_looser = opt.TINY * looseness < 0.8 * found.distance
            found = found.or_nearer(Polished(finished, opt.TINY * looseness, step.active_set))
            if not was_looser:
                break
            candidate, active_set = finished, step.target()[1]
            continue
        is_slow = not (is_closing_in and step.is_downhill)
        is_worth_keeping = distance < min(found.distance, opt.BESIDE) and (
            is_slow or is_steady or distance < opt.EXACT**0.5
        )
        if is_worth_keeping and certifier.is_acceptable(candidate):
            found = Polished(candidate, max(distance, opt.EXACT**2), step.active_set)
        is_spared = not is_closing_in and previous < opt.CLOSE and spare > 0
        spare, setbacks = spare - is_spared, setbacks - (not is_closing_in and not is_spared)
        is_near = distance < reach or (distance < opt.LONGEST_STEP and step.leaves_little(certifier.tolerances.aim))
        if setbacks < 0 or not (step.is_downhill and is_near) or distance == previous == 0:
            break
        previous, (candidate, active_set) = distance, step.target(stretch)
        if not candidate.point.is_defined:
            break
        report(candidate, opt.LONGEST_DT, None)
    return found


def _on_its_bounds(start: Candidate, active_set: Floats) -> Candidate:
    """Returns the start with the held bounds met, so that the first step has the slopes that they leave."""
    program, ends = start.point.program, active_set[start.point.program.m :]
    if not (program.structure.is_curved and largest(ends)):
        return start
    point = program.at(where(ends > ZERO, program.upper, where(ends < ZERO, program.lower, start.point.x)))
    return Candidate(point, start.multipliers, start.bound_multipliers) if point.is_defined else start


class _Extrapolation:
    """At a minimum such as that of x⁴, each step is a fixed share ρ of the last. They add up to 1/(1 − ρ) steps."""

    def __init__(self) -> None:
        self._changes: Floats | None = None
        self._ratios: Floats | None = None

    def of(self, step: NewtonStep) -> tuple[Floats | None, bool]:
        """Returns, for each variable, how far to stretch this step, if at all; and whether it carries on where the last
        one ended."""
        earlier, self._changes = self._changes, step.changes
        if earlier is None:
            return None, False
        ratios, leader = step.changes / earlier, (step.lengths / step.conditions.extents).argmax()
        ratio, earlier_ratios, self._ratios = ratios.item(leader), self._ratios, ratios
        if not opt.QUICK_FALL < ratio < opt.SLOWEST_SERIES:
            return None, False
        if earlier_ratios is None or not abs(ratio - earlier_ratios[leader]) < 0.05 * (1 - ratio):
            return None, True
        self._changes = self._ratios = None
        return where((ratios > opt.QUICK_FALL) & (ratios < opt.SLOWEST_SERIES), 1 / (1 - ratios), 1.0), True
