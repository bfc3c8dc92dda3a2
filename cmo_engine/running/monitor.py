"""The engine's side of its one callback: progress goes out, and a request to stop comes in."""

from collections.abc import Callable
from math import inf
from time import perf_counter

from cmo_engine.arrays import finite_or_none
from cmo_engine.methods.observer import Interrupted, Sample, point_rank
from cmo_engine.reformulation.formulation import Formulation
from cmo_engine.running.trajectory import Recorder
from cmo_engine.spec.result import Progress

OnProgress = Callable[[Progress], bool | None]
REPORT_INTERVAL = 0.1  # seconds
_LARGE = 5000  # variables and constraints; with more, the first step may take long, so the start is reported


class Monitor:
    """The methods' observer: counts steps, keeps the time, and records. One serves all the runs of a multistart."""

    def __init__(self, began: float, time_limit: float, max_steps: int, on_progress: OnProgress | None) -> None:
        self.began, self.deadline, self.max_steps = began, began + time_limit, max_steps
        self._on_progress = on_progress
        self._next_look = min(began + REPORT_INTERVAL, self.deadline)
        self.run, self.runs = 0, 1
        self.best: Sample | None = None  # of all runs
        self._best_rank = (inf, inf)

    def begin_run(self, formulation: Formulation, max_points: int) -> None:
        self._formulation, self._max_points = formulation, max_points
        self.run += 1
        if self.run == 1 and formulation.program.n + formulation.program.m > _LARGE:
            self._next_look = self.began
        self.restart_run()

    def restart_run(self) -> None:
        self.recorder = Recorder(self._formulation, self._max_points)
        self.step, self.t = 0, 0.0

    def advance(self, duration: float) -> None:
        self.step += 1
        self.t += duration

    @property
    def wants_sample(self) -> bool:
        return self.step % self.recorder.stride == 0 or self.step >= self.max_steps or perf_counter() >= self._next_look

    @property
    def latest(self) -> Sample | None:
        return self.recorder.latest

    def record(self, sample: Sample) -> None:
        self.recorder.add(sample)

    def observe(self, sample: Sample) -> None:
        self.recorder.add(sample)
        if (rank := point_rank(sample.feasibility, sample.objective)) < self._best_rank:
            self.best, self._best_rank = sample, rank
        self.check_in()

    def check_in(self) -> None:
        if self.step >= self.max_steps:
            raise Interrupted("max_steps")
        if (now := perf_counter()) >= self._next_look:
            if now >= self.deadline:
                raise Interrupted("time_limit")
            if self._on_progress and self.recorder.latest and self._on_progress(self._progress(self.recorder.latest)):
                raise Interrupted("cancelled")
            self._next_look = min(perf_counter() + REPORT_INTERVAL, self.deadline)

    def _progress(self, sample: Sample) -> Progress:
        progress = Progress(
            step=sample.step,
            t=finite_or_none(sample.t),
            objective=finite_or_none(self._formulation.model.sense * sample.objective),
            feasibility=finite_or_none(sample.feasibility),
            stationarity=finite_or_none(sample.stationarity),
            seconds=perf_counter() - self.began,
            run=self.run,
            runs=self.runs,
        )
        progress._trajectory = self.recorder.trajectory
        return progress
