"""The engine's side of its one callback: progress goes out, and a request to stop comes in."""

from collections.abc import Callable
from math import inf
from time import perf_counter

from cmo_engine.arrays import finite_or_none
from cmo_engine.certificate.gate import Gate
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
        self.recorder: Recorder
        self.best: Sample | None = None  # of all runs
        self._best_rank = (inf, inf)
        self.gate: Gate | None = None  # of a search
        self._is_cancelled = False
        self.is_worth_keeping = False  # there is something new, that the next report should save

    def begin_run(self, formulation: Formulation, max_points: int) -> None:
        self.formulation, self._max_points = formulation, max_points
        self.run += 1
        if self.run == 1 and formulation.program.n + formulation.program.m > _LARGE:
            self._next_look = self.began
        self.restart_run()

    def begin_on(self, formulation: Formulation, max_points: int, max_steps: float) -> None:
        """The run goes on with another problem, as on a finer mesh."""
        self.formulation, self._max_points, self.max_steps, self.run = formulation, max_points, int(max_steps), 1
        self.best, self._best_rank, self.gate = None, (inf, inf), None
        self.restart_run()

    def restart_run(self) -> None:
        self.recorder = Recorder(self.formulation, self._max_points)
        self.step, self.t, self._has_point = 0, 0.0, False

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

    def improve(self, sample: Sample) -> None:
        if not self._has_point:  # the start only stood in
            self.recorder, self._has_point = Recorder(self.formulation, self._max_points), True
        latest = self.latest
        if latest is None or sample.objective < latest.objective - 1e-9 * abs(latest.objective):
            self.step += latest is not None and latest.step == self.step
            self.recorder.add(sample := sample._replace(step=self.step, t=float(self.step)), is_due=True)
        else:
            self.recorder.add(sample := sample._replace(step=latest.step, t=latest.t), is_due=True)
        if (rank := point_rank(0.0, sample.objective)) <= self._best_rank:
            self.best, self._best_rank = sample, rank
        self.report_at_once()

    def report_at_once(self) -> None:
        self._next_look, self.is_worth_keeping = self.began, True

    def searched(self, gate: Gate) -> None:
        self.gate, self.step = gate, max(self.step, gate.nodes)
        self.check_in()

    @property
    def seconds_left(self) -> float:
        return max(self.deadline - perf_counter(), 0.0)

    def check_in(self) -> None:
        if self.step >= self.max_steps:
            raise Interrupted("max_steps")
        self.look_up()

    def look_up(self) -> None:
        if self._is_cancelled:
            raise Interrupted("cancelled")
        if (now := perf_counter()) >= self._next_look:
            if now >= self.deadline:
                raise Interrupted("time_limit")
            if (
                self._on_progress
                and self.run
                and self.recorder.latest
                and self._on_progress(self._progress(self.recorder.latest))
            ):
                self._is_cancelled = True
                raise Interrupted("cancelled")
            self._next_look, self.is_worth_keeping = min(perf_counter() + REPORT_INTERVAL, self.deadline), False

    def is_stopped(self) -> bool:
        try:
            self.look_up()
        except Interrupted:
            return True
        return False

    def _progress(self, sample: Sample) -> Progress:
        formulation = self.formulation
        objective = sample.objective if formulation.is_as_stated else formulation.stated_objective(sample.x)
        progress = Progress(
            step=self.step if self.gate else sample.step,
            t=finite_or_none(sample.t),
            objective=finite_or_none(formulation.model.sense * objective),
            feasibility=finite_or_none(sample.feasibility),
            stationarity=finite_or_none(sample.stationarity),
            seconds=perf_counter() - self.began,
            run=self.run,
            runs=self.runs,
            **dict(self.gate.state if self.gate else {}),
        )
        progress._is_worth_keeping = self.is_worth_keeping
        progress._trajectory = self.recorder.trajectory
        return progress
