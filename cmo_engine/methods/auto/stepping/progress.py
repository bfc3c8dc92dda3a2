"""Watching an attempt's steps for signs that more of them would be wasted."""

import numpy as np

from cmo_engine import options as opt
from cmo_engine.graph.evaluation.program import Candidate


class Progress:
    """Counts the steps since the error fell by half, the violation by a fifth, or the objective by a hundredth."""

    def __init__(self) -> None:
        self.best: Candidate | None = None
        self.idle_steps, self.least_error = 0, np.inf
        self._error, self._violation, self._objective = np.inf, np.inf, np.inf

    def note(self, candidate: Candidate, error: float, violation: float, objective: float) -> None:
        self.idle_steps += 1
        if error < self.least_error:
            self.best, self.least_error = candidate, error
        if error < 0.5 * self._error:
            self.idle_steps, self._error = 0, error
        is_about_as_feasible = violation < max(1e-3, 2 * self._violation, 1e-3 * abs(objective))
        if 1e-9 < violation < 0.8 * self._violation:
            self.idle_steps, self._violation, self._objective = 0, violation, objective
        elif objective < self._objective - 1e-2 * abs(objective) and is_about_as_feasible:
            self.idle_steps, self._objective = 0, objective


class Departure:
    """Counts the steps that lead farther out than any before: those far out, and those with nothing left to gain."""

    def __init__(self) -> None:
        self._far_steps, self._idle_steps, self._farthest = 0, 0, opt.WELL_OUT

    def is_for_good(self, distance: float, error: float) -> bool:
        if distance > opt.OUTWARD * self._farthest:
            self._farthest = distance
            self._far_steps += distance > opt.FAR_OUT
            self._idle_steps += error * distance < opt.NOISE
        return self._far_steps > opt.MOST_DEPARTURES or self._idle_steps > opt.MOST_IDLE_DEPARTURES
