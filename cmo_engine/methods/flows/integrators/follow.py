"""Following a closed loop until it converges, fails, or is stopped."""

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import largest
from cmo_engine.certificate.certifier import Certifier
from cmo_engine.methods.flows.controllers.loop import ClosedLoop, Reading
from cmo_engine.methods.flows.integrators.stepper import StepFailed, Stepper
from cmo_engine.methods.flows.integrators.sticking import WINDOW, Jump, is_crawling, jump_ahead
from cmo_engine.methods.observer import Interrupted, Observer, Sample
from cmo_engine.spec.result import StopReason
from cmo_engine.trace import trace

NO_END = 1e40  # the end time of a run that has none
_LOOK_EVERY = 32  # steps between full looks at a loop that is still moving
_HOVERING_STEPS = 150  # without progress, close to a solution: the integrator's own error may be in the way
_STALLED_STEPS = 20_000  # without progress, over a span of time many times that of all the progress
_STALLED_SPAN = 50.0


class Follower:
    """`reading` is the last state with finite values, and `best` the one closest to the KKT conditions.

    `jump` is where the flow stuck, if it did.
    """

    def __init__(self, loop: ClosedLoop, first: Reading, certifier: Certifier, observer: Observer) -> None:
        self.loop, self.certifier, self.observer = loop, certifier, observer
        self.first = self.reading = self.best = first
        self._least_error = self._error_at_progress = np.inf
        self._progress_step, self._progress_t, self._refined_step = observer.step, 0.0, observer.step
        self._horizon = opt.HORIZON * max(1.0, largest(first.state), largest(first.rate))
        self.jump: Jump | None = None
        self._window_start, self._least_jump, self._last_step = first, 1e-8 * largest(first.rate), 0.0

    def follow(self, stepper: Stepper, t_end: float, stops_early: bool) -> StopReason:
        observer, n = self.observer, self.loop.plant.n
        tolerance = self.certifier.tolerances.aim if stops_early else -1.0
        began = observer.t
        trace("    step          t       objective  violation stationarity")
        try:
            while True:
                reading = self.reading
                is_at_rest = largest(reading.rate[:n]) <= tolerance
                is_due = is_at_rest or observer.step % _LOOK_EVERY == 0 or observer.wants_sample
                if is_due and (reason := self._look(stepper, stops_early, t_end)):
                    return reason
                if stepper.t >= t_end:
                    return "t_end" if t_end < NO_END else "stalled"
                reading = stepper.advance(reading)
                if not largest(reading.rate) + abs(reading.point.objective) < np.inf:
                    return "undefined" if largest(reading.state) < 1e-12 * self._horizon else "diverged"
                self.reading, self._last_step = reading, reading.t - self.reading.t
                observer.step += 1
                observer.t = began + stepper.t
        except (StepFailed, Interrupted) as stop:
            is_blowing_up = stop.reason == "stalled" and largest(self.reading.rate) > 1e-12 * self._horizon
            if stop.reason == "stalled" and not is_blowing_up:
                self._find_jump(self._last_step)
            return "diverged" if is_blowing_up else stop.reason

    def sample(self, reading: Reading) -> Sample:
        plant, candidate = self.loop.plant, self.loop.candidate(reading)
        constraints = plant.constraints(reading.point)
        np.maximum(constraints[plant.equalities :], 0.0, out=constraints[plant.equalities :])
        values = candidate.point.objective, largest(constraints), self.loop.stationarity(reading)
        point = candidate.point.x, candidate.multipliers, candidate.bound_multipliers
        return Sample(self.observer.step, self.observer.t, *values, *point)

    def _look(self, stepper: Stepper, stops_early: bool, t_end: float) -> StopReason | None:
        reading, step = self.reading, self.observer.step
        sample = self.sample(reading)
        trace("%8d %10.3e %15.8e %10.2e %12.2e", *sample[:5])
        error = max(sample.feasibility, sample.stationarity)
        if error < self._least_error or self.loop.plant.time:  # an earlier point is one of another problem
            self.best, self._least_error = reading, error
        if error < 0.9 * self._error_at_progress:
            self._error_at_progress, self._progress_step, self._progress_t = error, step, stepper.t
        may_be_done = error <= self.certifier.tolerances.aim or step % _LOOK_EVERY == 0
        if stops_early and may_be_done and self.certifier.is_converged(self.loop.candidate(reading, is_settled=True)):
            return "converged"
        self.observer.observe(sample)
        size = largest(reading.state)
        if size > self._horizon:
            return "diverged"
        is_hovering = step - max(self._progress_step, self._refined_step) > _HOVERING_STEPS
        if stops_early and is_hovering and error < 1e-3 * (1 + size) and stepper.refine():
            self._refined_step = step
        runs_to_rest = stops_early and t_end == NO_END
        if step % WINDOW == 0 and (stepper.is_adaptive or runs_to_rest) and self._sticks(t_end):
            return "stalled"
        if not runs_to_rest:
            return None
        is_stuck = step - self._progress_step > _STALLED_STEPS and stepper.t > _STALLED_SPAN * self._progress_t
        return "stalled" if is_stuck or not reading.rate.any() else None

    def _sticks(self, t_end: float) -> bool:
        earlier, now, self._window_start = self._window_start, self.reading, self.reading
        return (
            now.t > earlier.t
            and is_crawling(earlier, now, t_end - now.t)
            and self._find_jump((now.t - earlier.t) / WINDOW)
        )

    def _find_jump(self, step: float) -> bool:
        self.jump = jump_ahead(self.loop, self.reading, step, self._least_jump)
        return self.jump is not None
