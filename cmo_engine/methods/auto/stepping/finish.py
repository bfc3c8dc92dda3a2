"""When, in the course of an attempt, its steps hand over to `polish`."""

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import Floats, all_true, any_true
from cmo_engine.certificate.active_set import active_set_of
from cmo_engine.certificate.certifier import Certifier
from cmo_engine.graph.evaluation.program import Candidate
from cmo_engine.methods.auto.stepping.implicit import ImplicitLoop, Report
from cmo_engine.methods.auto.stepping.polish import Polished, polish
from cmo_engine.methods.auto.stepping.predictor import GuardedPredictorLoop, PredictorCorrectorLoop
from cmo_engine.methods.auto.stepping.progress import Progress


class Finish:
    """`nearest` is the best that any try has reached."""

    def __init__(self, certifier: Certifier, loop: ImplicitLoop, report: Report) -> None:
        self._certifier, self._loop, self._report, program = certifier, loop, report, certifier.program
        self._has_barrier = loop.scaled.has_bounds and program.has_objective
        self._mark = opt.FINISH_ERROR if self._has_barrier else opt.FINISH_ERROR_WITHOUT_BARRIER
        if program.is_large or isinstance(loop, PredictorCorrectorLoop):
            # On a fine grid each bound bears a small share of the force, and the barrier must fall below that.
            self._mark = min(opt.FINISH_ERROR_IF_COSTLY, opt.FINISH_ERROR / max(len(loop.scaled.bounded), 1))
        self._active_set: Floats = np.full(program.n + program.m, np.nan)  # of the latest try
        self._guess = self._active_set  # of the latest step
        self.nearest = Polished(loop.candidate, np.inf)

    def is_due(self, error: float, progress: Progress) -> bool:
        loop = self._loop
        is_converging_alone = not loop.scaled.has_bounds and opt.NOISE < error < opt.QUICK_FALL * progress.least_error
        # In a large problem, rounding may keep the error above the mark.
        has_levelled_off = (
            loop.scaled.program.is_large and error < opt.FINISH_ERROR and progress.idle_steps == opt.LEAST_PATIENCE
        )
        return (error < self._mark and not is_converging_alone) or has_levelled_off or self._knows_better(error)

    def _knows_better(self, error: float) -> bool:
        """Returns whether the barrier shows an active set that has not been tried: one that stays the same over a step,
        or comes up once the error is down to rounding."""
        if not (self._has_barrier and error < opt.WATCHED_ERROR):
            return False
        earlier, self._guess = self._guess, self._loop.active_set
        is_steady = error < opt.FINISH_ERROR and all_true(self._guess == earlier)
        return (is_steady or error < opt.ROUNDED_ERROR) and any_true(self._guess != self._active_set)

    def try_from(self, candidate: Candidate, error: float, setbacks: int = 0) -> None:
        certifier, loop = self._certifier, self._loop
        self._mark = min(self._mark, opt.TENFOLD * error)
        self._active_set = (
            loop.active_set if certifier.program.has_objective else active_set_of(certifier.conditions(candidate))
        )
        # These steps mend a wrong active set at less cost, for as long as they go on.
        reach = opt.BESIDE if isinstance(loop, GuardedPredictorLoop) and not setbacks else opt.LONGEST_STEP
        self.nearest = self.nearest.or_nearer(
            polish(certifier, candidate, self._active_set, setbacks, self._report, reach)
        )
