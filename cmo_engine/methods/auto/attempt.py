"""One attempt: implicit steps from a start, until they converge or stop making progress."""

from collections.abc import Callable

import numpy as np

from cmo_engine.arrays import largest
from cmo_engine.certificate.certifier import Certifier
from cmo_engine.graph.program import Candidate
from cmo_engine.methods.auto.implicit import LONGEST_DT, ImplicitLoop
from cmo_engine.methods.auto.polish import polished
from cmo_engine.methods.auto.scaled import ScaledProgram
from cmo_engine.methods.auto.schedule import Settings
from cmo_engine.reformulation.units import Scales

Report = Callable[[Candidate, float, float | None], None]  # a step's candidate, its dt and, if known, its stationarity

_MOST_STEPS = 3000
_WORTH_CERTIFYING = 1e3  # tolerances of scaled error
_FIRST_POLISH, _POLISH_EVERY, _POLISH_STEPS = (
    1e-2,
    0.1,
    3,
)  # at this error, and again at each such fall of it
_JAMMED = 1e-2  # stuck above this violation, restoration is the better use of steps
_NOISE = 1e-8  # a scaled error below this that does not fall is probably rounding
_PATIENCE_AT_NOISE, _PATIENCE_IF_ACCEPTABLE = 40, 5


def polish(
    scaled: ScaledProgram, certifier: Certifier, start: Candidate, steps: int, report: Report
) -> Candidate | None:
    for candidate, error in polished(scaled, certifier.system, start, steps):
        report(candidate, LONGEST_DT, None)
        if error <= _WORTH_CERTIFYING * certifier.tolerance and certifier.is_converged(candidate):
            return candidate
    return None


class _Progress:
    """Counts the steps since the error fell by half, the violation by a fifth, or the objective by a hundredth."""

    def __init__(self) -> None:
        self.idle_steps, self._error, self._violation, self._objective = 0, np.inf, np.inf, np.inf

    def note(self, error: float, violation: float, objective: float) -> None:
        self.idle_steps += 1
        if error < 0.5 * self._error:
            self.idle_steps, self._error = 0, error
        if 1e-9 < violation < 0.8 * self._violation:
            self.idle_steps, self._violation, self._objective = 0, violation, objective
        elif objective < self._objective - 1e-2 * abs(objective) and violation < max(
            1e-3, 2 * self._violation, 1e-3 * abs(objective)
        ):
            self.idle_steps, self._objective = 0, objective


def attempt(certifier: Certifier, scales: Scales, start: Candidate, settings: Settings, report: Report) -> Candidate:
    """Where the steps ended; the certifier says what that point is."""
    program, near = certifier.program, _WORTH_CERTIFYING * certifier.tolerance
    scaled = ScaledProgram(program, scales)
    loop = ImplicitLoop(scaled, certifier.system, start, settings)
    best, least_error, next_polish, progress = loop.candidate, np.inf, _FIRST_POLISH, _Progress()
    for _ in range(_MOST_STEPS):
        candidate, error, point = loop.candidate, loop.error, loop.position.point
        if error < least_error:
            best, least_error = candidate, error
        if not program.has_objective:
            if largest(point.excess * scales.rows) <= near and certifier.is_converged(bare := Candidate.bare(point)):
                return bare
        else:
            is_converged = error <= near and certifier.is_converged(candidate)
            if scaled.has_bounds and (is_converged or error <= next_polish):
                next_polish = _POLISH_EVERY * error
                if finished := polish(scaled, certifier, candidate, _POLISH_STEPS, report):
                    return finished
            if is_converged:
                return candidate
        if certifier.has_run_away(point):
            return candidate
        progress.note(error, loop.violation, loop.position.objective)
        patience = (
            settings.patience + program.n // 4 if loop.violation < _JAMMED else settings.patience // 2
        )  # bounds may come in one a step
        if least_error <= _NOISE and progress.idle_steps > _PATIENCE_IF_ACCEPTABLE:
            patience = 0 if certifier.is_acceptable(best) else _PATIENCE_AT_NOISE
        is_resisted = loop.schedule.is_resisted and loop.violation > 1e-6
        if not error < np.inf or is_resisted or progress.idle_steps > patience or not loop.step():
            break
        report(loop.candidate, loop.dt, loop.unscaled_stationarity)
    return best if certifier.is_acceptable(best) else loop.candidate
