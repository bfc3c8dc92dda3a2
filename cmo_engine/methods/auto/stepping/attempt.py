"""One attempt: implicit steps from a start, until they converge, run off, or stop making progress."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import largest
from cmo_engine.certificate.certifier import Certifier
from cmo_engine.graph.evaluation.program import Candidate
from cmo_engine.methods.auto.stepping.finish import Finish
from cmo_engine.methods.auto.stepping.implicit import ImplicitLoop, Report
from cmo_engine.methods.auto.stepping.predictor import GuardedPredictorLoop, PredictorCorrectorLoop, is_convex_quadratic
from cmo_engine.methods.auto.stepping.progress import Departure, Progress
from cmo_engine.methods.auto.stepping.scaled import ScaledProgram
from cmo_engine.methods.auto.stepping.schedule import Settings
from cmo_engine.reformulation.units import Scales
from cmo_engine.trace import is_tracing, trace

_HEADING = "step       objective  violation stationarity   barrier         δ      1/dt    length"
_LINE = "%4d %15.8e %10.2e %12.2e %9.1e %9.1e %9.1e %9.2e"


class _End(Enum):
    CONVERGED = "they have converged"
    RUNNING_OFF = "they lead ever farther out"
    STALE_SCALING = "the scales no longer fit"
    UNDEFINED = "a function is undefined"
    LOCALLY_INFEASIBLE = "higher gains no longer lower the violation"
    NO_PROGRESS = "they make no progress"
    NO_STEP = "the line search found none"
    MOST_STEPS = "one attempt may take no more"


class Ending(NamedTuple):
    """Where the steps ended; the certifier says what that point is."""

    candidate: Candidate
    is_running_off: bool = False


def attempt(certifier: Certifier, scales: Scales, start: Candidate, settings: Settings, report: Report) -> Ending:
    scaled = ScaledProgram(certifier.program, scales)
    loop = _kind_of_loop(scaled, settings)(scaled, certifier.system, start, settings)
    progress, finish = Progress(), Finish(certifier, loop, report)
    trace("%s\n%s", type(loop).__name__, _HEADING)
    reason, candidate, error = _step_until_done(certifier, loop, progress, finish, report)
    trace("the steps end: %s", reason.value)
    if reason in (_End.CONVERGED, _End.RUNNING_OFF):
        return Ending(candidate, reason is _End.RUNNING_OFF)
    if min(error, loop.violation or error) < opt.LAST_FINISH_ERROR:
        finish.try_from(candidate, error, opt.SPARE_SETBACKS)
    if (nearest := finish.nearest).active_set is not None:
        certifier.newton(nearest.candidate, nearest.active_set)  # which the verdict then goes by
    if nearest.distance < np.inf:
        return Ending(nearest.candidate)
    return Ending(progress.best if progress.best and certifier.is_acceptable(progress.best) else candidate)


def _step_until_done(
    certifier: Certifier, loop: ImplicitLoop, progress: Progress, finish: Finish, report: Report
) -> tuple[_End, Candidate, float]:
    """Returns why the steps ended, at which candidate, and with what scaled error."""
    program, departure = certifier.program, Departure()
    for step in range(opt.MOST_STEPS):
        candidate, error, point = loop.candidate, loop.error, loop.position.point
        if is_tracing():
            trace(_LINE, step, point.objective, *loop.measures)
        if not program.has_objective:
            candidate, error = Candidate.bare(point), min(error, largest(point.excess * loop.scaled.scales.rows))
        if finish.is_due(error, progress):
            finish.try_from(candidate, error)
            if not finish.nearest.distance:
                return _End.CONVERGED, finish.nearest.candidate, error
            if error <= opt.NOISE and not program.is_large and certifier.is_converged(candidate):
                return _End.CONVERGED, candidate, error
            if error < opt.STALE_ERROR:
                return _End.STALE_SCALING, candidate, error
        # A finish needs upward curvature. Without that, it is for the search for a way down to decide.
        cannot_finish = (
            program.is_large and error <= opt.NOISE and loop.is_corrected and finish.nearest.distance == np.inf
        )
        if cannot_finish and certifier.is_acceptable(candidate):
            return _End.CONVERGED, candidate, error
        if certifier.has_run_away(point) or departure.is_for_good(certifier.distance(point), error):
            return _End.RUNNING_OFF, candidate, error
        progress.note(candidate, error, loop.violation, loop.position.objective)
        if not error < np.inf:
            return _End.UNDEFINED, candidate, error
        if loop.schedule.is_resisted and loop.violation > 1e-6:
            return _End.LOCALLY_INFEASIBLE, candidate, error
        if progress.idle_steps > opt.LEAST_PATIENCE and (
            finish.nearest.distance < np.inf or progress.idle_steps > _patience(certifier, loop, progress)
        ):
            return _End.NO_PROGRESS, candidate, error
        if not loop.step():
            return _End.NO_STEP, candidate, error
        report(loop.candidate, loop.dt, loop.unscaled_stationarity)
    return _End.MOST_STEPS, candidate, error


def _kind_of_loop(scaled: ScaledProgram, settings: Settings) -> type[ImplicitLoop]:
    program = scaled.program
    if not (settings.predicts and scaled.has_bounds):
        return ImplicitLoop
    if is_convex_quadratic(program):
        return PredictorCorrectorLoop
    return GuardedPredictorLoop if program.is_large and program.has_objective else ImplicitLoop


def _patience(certifier: Certifier, loop: ImplicitLoop, progress: Progress) -> int:
    """Returns how many steps may go by without progress."""
    if progress.best and progress.least_error <= opt.NOISE:
        return 0 if certifier.is_acceptable(progress.best) else opt.PATIENCE_AT_NOISE
    if certifier.program.tape.has_kinks:
        return opt.PATIENCE_AT_A_KINK
    if loop.violation >= opt.LAST_FINISH_ERROR:
        return opt.PATIENCE // 2
    return opt.PATIENCE + certifier.program.n // 4  # bounds may come in one a step
