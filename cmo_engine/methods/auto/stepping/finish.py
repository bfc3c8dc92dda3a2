"""When, in the course of an attempt, its steps hand over to `polish`."""

import numpy as np

from cmo_engine.arrays import Floats, all_true, any_true
from cmo_engine.certificate.active_set import active_set_of
from cmo_engine.certificate.certifier import Certifier
from cmo_engine.graph.evaluation.program import Candidate
from cmo_engine.methods.auto.stepping.implicit import ImplicitLoop, Report
from cmo_engine.methods.auto.stepping.polish import NEAR, TOO_FAR, Polished, polish
from cmo_engine.methods.auto.stepping.predictor import GuardedPredictorLoop, PredictorCorrectorLoop
from cmo_engine.methods.auto.stepping.progress import NOISE, Progress

# The scaled errors at which to try it first. Without a barrier the steps are Newton's already, and cheaper.
_FIRST, _FIRST_WITHOUT_BARRIER = 1e-3, 1e-6
_FIRST_IF_COSTLY = 1e-7  # on a wrong active set, a large finish pivots, at the cost of many steps
_EVERY = 0.1  # and again at each such fall of the error
_WATCHED = 0.1  # below this error, each step's guess of the active set is noted
_QUICKLY = 0.05
_ROUNDING = 1e-10
_LEVELLED_OFF = 5  # steps without progress


class Finish:
    """`nearest` is the best that any try has reached."""

    def __init__(self, certifier: Certifier, loop: ImplicitLoop, report: Report) -> None:
        self._certifier, self._loop, self._report, program = certifier, loop, report, certifier.program
        self._has_barrier = loop.scaled.has_bounds and program.has_objective
        self._mark = _FIRST if self._has_barrier else _FIRST_WITHOUT_BARRIER
        if program.is_large or isinstance(loop, PredictorCorrectorLoop):
            # On a fine grid each bound bears a small share of the force, and the barrier must fall below that.
            self._mark = min(_FIRST_IF_COSTLY, _FIRST / max(len(loop.scaled.bounded), 1))
        self._sides: Floats = np.full(program.n + program.m, np.nan)  # of the latest try
        self._guess = self._sides  # of the latest step
        self.nearest = Polished(loop.candidate, np.inf)

    def is_due(self, error: float, progress: Progress) -> bool:
        loop = self._loop
        is_converging_alone = not loop.scaled.has_bounds and NOISE < error < _QUICKLY * progress.least_error
        # In a large problem, rounding may keep the error above the mark.
        has_levelled_off = loop.scaled.program.is_large and error < _FIRST and progress.idle_steps == _LEVELLED_OFF
        return (error < self._mark and not is_converging_alone) or has_levelled_off or self._knows_better(error)

    def _knows_better(self, error: float) -> bool:
        """The barrier has done its work once it shows which ends hold: when a guess that has not been tried stays the
        same over a step, or comes up after the error is down to rounding."""
        if not (self._has_barrier and error < _WATCHED):
            return False
        earlier, self._guess = self._guess, self._loop.sides
        is_steady = error < _FIRST and all_true(self._guess == earlier)
        return (is_steady or error < _ROUNDING) and any_true(self._guess != self._sides)

    def try_from(self, candidate: Candidate, error: float, setbacks: int = 0) -> None:
        certifier, loop = self._certifier, self._loop
        self._mark = min(self._mark, _EVERY * error)
        self._sides = loop.sides if certifier.program.has_objective else active_set_of(certifier.conditions(candidate))
        # These steps mend a wrong active set at less cost, for as long as they go on.
        reach = NEAR if isinstance(loop, GuardedPredictorLoop) and not setbacks else TOO_FAR
        self.nearest = self.nearest.or_nearer(polish(certifier, candidate, self._sides, setbacks, self._report, reach))
