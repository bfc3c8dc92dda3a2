"""One attempt: implicit steps from a start, until they converge, run off, or stop making progress."""

from typing import NamedTuple

import numpy as np

from cmo_engine.arrays import Floats, largest
from cmo_engine.certificate.certifier import Certifier
from cmo_engine.certificate.newton import active_sides
from cmo_engine.graph.program import Candidate
from cmo_engine.methods.auto.implicit import ImplicitLoop, Report
from cmo_engine.methods.auto.polish import NEAR, Polished, polish
from cmo_engine.methods.auto.predictor import GuardedPredictorLoop, PredictorCorrectorLoop, is_convex_quadratic
from cmo_engine.methods.auto.progress import NOISE, Departure, Progress
from cmo_engine.methods.auto.scaled import ScaledProgram
from cmo_engine.methods.auto.schedule import Settings
from cmo_engine.reformulation.units import Scales

_MOST_STEPS = 3000
# The scaled errors at which to try the finish. Without a barrier the steps are Newton's already, and cheaper, so
# they go on for as long as they converge quickly.
_FIRST_POLISH, _FIRST_POLISH_WITHOUT_BARRIER, _QUICKLY = 1e-3, 1e-6, 0.05
_FIRST_POLISH_IF_COSTLY = 1e-7  # on a wrong active set, a large finish pivots, at the cost of many steps
_POLISH_EVERY = 0.1  # and again at each such fall of the error
_LAST_POLISH, _LAST_SETBACKS = 1e-2, 2  # when the steps have ended
_ROUNDING = 1e-10
_OUTGROWN = 1e-20  # an error this small, short of a solution, shows that the scales no longer fit
_JAMMED = 1e-2  # stuck above this violation, restoration is the better use of steps
_PATIENCE_AT_NOISE, _PATIENCE_AT_A_KINK, _PATIENCE_IF_ACCEPTABLE = 40, 20, 5


class Ending(NamedTuple):
    """Where the steps ended; the certifier says what that point is."""

    candidate: Candidate
    is_running_off: bool = False


def attempt(certifier: Certifier, scales: Scales, start: Candidate, settings: Settings, report: Report) -> Ending:
    program, scaled = certifier.program, ScaledProgram(certifier.program, scales)
    has_barrier, kind = scaled.has_bounds and program.has_objective, ImplicitLoop
    if settings.predicts and scaled.has_bounds and is_convex_quadratic(program):
        kind = PredictorCorrectorLoop
    elif settings.predicts and has_barrier and scaled.is_large:
        kind = GuardedPredictorLoop
    loop = kind(scaled, certifier.system, start, settings)
    progress, departure, nearest = Progress(), Departure(), Polished(loop.candidate, np.inf)
    next_polish = _FIRST_POLISH if has_barrier else _FIRST_POLISH_WITHOUT_BARRIER
    if kind is PredictorCorrectorLoop or scaled.is_large:
        next_polish = _FIRST_POLISH_IF_COSTLY

    tried_sides: Floats = np.zeros(0)

    def polished(candidate: Candidate, setbacks: int) -> Polished:
        nonlocal tried_sides
        tried_sides = loop.sides if program.has_objective else active_sides(certifier.conditions(candidate))
        if kind is GuardedPredictorLoop and not setbacks:  # more steps mend a wrong active set at less cost
            return polish(certifier, candidate, tried_sides, setbacks, report, NEAR)
        return polish(certifier, candidate, tried_sides, setbacks, report)

    for _ in range(_MOST_STEPS):
        candidate, error, point = loop.candidate, loop.error, loop.position.point
        if not program.has_objective:
            candidate, error = Candidate.bare(point), min(error, largest(point.excess * scales.rows))
        is_converging_alone = not scaled.has_bounds and NOISE < error < _QUICKLY * progress.least_error
        # Once the error is down to rounding, a falling barrier can still show more clearly which ends hold.
        knows_better = has_barrier and error < _ROUNDING and not np.array_equal(loop.sides, tried_sides)
        if (error < next_polish and not is_converging_alone) or knows_better:
            next_polish, nearest = _POLISH_EVERY * error, nearest.or_nearer(polished(candidate, 0))
            if not nearest.distance:
                return Ending(nearest.candidate)
            if error <= NOISE and not scaled.is_large and certifier.is_converged(candidate):
                return Ending(candidate)
            if error < _OUTGROWN:
                break
        if certifier.has_run_away(point) or departure.is_for_good(certifier.distance(point), error):
            return Ending(candidate, is_running_off=True)
        progress.note(candidate, error, loop.violation, loop.position.objective)
        is_resisted = loop.schedule.is_resisted and loop.violation > 1e-6
        is_stuck = progress.idle_steps > _PATIENCE_IF_ACCEPTABLE and (
            nearest.distance < np.inf or progress.idle_steps > _patience(certifier, loop, progress, settings)
        )
        if not error < np.inf or is_resisted or is_stuck or not loop.step():
            break
        report(loop.candidate, loop.dt, loop.unscaled_stationarity)
    if error < _LAST_POLISH:
        nearest = nearest.or_nearer(polished(candidate, _LAST_SETBACKS))
    if nearest.sides is not None:
        certifier.newton(nearest.candidate, nearest.sides)  # which the verdict then goes by
    if nearest.distance < np.inf:
        return Ending(nearest.candidate)
    return Ending(progress.best if progress.best and certifier.is_acceptable(progress.best) else candidate)


def _patience(certifier: Certifier, loop: ImplicitLoop, progress: Progress, settings: Settings) -> int:
    """How many steps may go by without progress."""
    if progress.best and progress.least_error <= NOISE:
        return 0 if certifier.is_acceptable(progress.best) else _PATIENCE_AT_NOISE
    if certifier.program.tape.has_kinks:
        return _PATIENCE_AT_A_KINK
    if loop.violation >= _JAMMED:
        return settings.patience // 2
    return settings.patience + certifier.program.n // 4  # bounds may come in one a step
