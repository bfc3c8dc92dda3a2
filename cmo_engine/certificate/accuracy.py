"""What is asked of a solution, and how far one falls short of that."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import NO_INDICES, Indices, Mask, all_true, any_true, where_true
from cmo_engine.certificate.newton import NewtonStep
from cmo_engine.spec.request import DEFAULT_TOLERANCE


@dataclass(frozen=True)
class Tolerances:
    """All but `bound` are relative to what they measure."""

    aim: float = DEFAULT_TOLERANCE
    fallback: float = 1e-6  # what a run settles for if it can get no further
    feasibility: float = 1e-7  # likewise; it lets redundant equations hold that were written with eight digits
    bound: float | None = None  # on the residuals in the problem's own units

    @classmethod
    def of(cls, tolerance: float | None) -> "Tolerances":
        """Returns the tolerances for a request's `stop.tolerance`. One that is given has no fallback."""
        return cls(tolerance, tolerance, tolerance, tolerance) if tolerance else cls()

    @classmethod
    def of_a_flow(cls, tolerance: float | None) -> "Tolerances":
        """Returns the tolerances of a flow. A flow runs in the problem's own units, and nears its constraints no faster
        than the rest."""
        return cls.of(tolerance) if tolerance else cls(feasibility=cls.fallback, bound=cls.aim)

    @property
    def change(self) -> float:
        """Returns the share of its own size by which a variable may be off: six digits, by default."""
        return min(100 * self.aim, math.sqrt(self.aim))

    @property
    def gain(self) -> float:
        return 10 * self.aim


class Accuracy(NamedTuple):
    """Of an optimal point."""

    digits: float  # that were asked of each variable
    doubtful: Indices = NO_INDICES  # the variables that may have fewer
    undetermined: Indices = NO_INDICES  # those that can move along a flat direction
    objective_error: float = 0.0  # if it is above the tolerance
    meets_rows: bool = True
    can_improve: bool = False  # something other than rounding keeps a doubtful variable from its digits

    @classmethod
    def of(cls, step: NewtonStep | None, tolerances: Tolerances) -> "Accuracy":
        digits = -math.log10(tolerances.change)
        if step is None:
            return cls(digits)
        # The noise is an estimate on the safe side, and a step may be 0 only because its residual rounds to 0.
        is_blurred = (step.noise > 10 * tolerances.change * np.abs(step.conditions.point.x)) & ~step.is_free
        doubts = is_doubtful(step, tolerances, is_blurred)
        # A step that leads uphill says little of the variables: too little to solve a large problem again.
        is_telling = step.is_downhill or not step.conditions.program.is_large
        return cls(
            digits,
            doubtful=where_true(doubts),
            undetermined=where_true(step.is_free & ~doubts) if step.conditions.program.has_objective else NO_INDICES,
            objective_error=0.0 if step.leaves_little(tolerances.fallback) else step.gain,
            meets_rows=step.meets_rows,
            can_improve=is_telling
            and any_true(doubts)
            and not all_true((step.lengths <= opt.NOISE_MARGIN * step.noise)[doubts]),
        )


def is_doubtful(step: NewtonStep, tolerances: Tolerances, is_blurred: Mask | bool = False) -> Mask:
    """Returns, for each variable, whether it may lack some of its digits. One that is 0 has none to lack."""
    conditions, doubts = step.conditions, step.unsettled(tolerances.change, at_zero=tolerances.change) | is_blurred
    if any_true(doubts):
        units = conditions.scales.variables
        zeros = np.clip(10 * step.noise, opt.ZERO_SHARE * units, max(tolerances.change, opt.ZERO_SHARE) * units)
        doubts &= (np.abs(conditions.point.x) + step.lengths > zeros) | conditions.program.structure.is_logged
    return doubts
