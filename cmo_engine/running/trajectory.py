"""Recording a run in bounded memory."""

from collections.abc import Callable

import numpy as np

from cmo_engine.arrays import plain
from cmo_engine.methods.observer import Sample
from cmo_engine.reformulation.formulation import Formulation
from cmo_engine.running.thinning import spread
from cmo_engine.spec.result import Result, Trajectory


class Recorder:
    """Keeps every `stride`-th step, and doubles the stride whenever it holds twice what is asked for."""

    def __init__(self, formulation: Formulation, max_points: int) -> None:
        self._formulation, self._max_points = formulation, max_points
        self._samples: list[Sample] = []
        self.latest: Sample | None = None
        self.stride = 1
        model, program = formulation.model, formulation.program
        # Where rewrites have added many variables, only the user's are kept.
        self._narrows = program.n + program.m > 2 * (model.variable_layout.size + model.row_layout.size) + 100
        self._is_stated = self._narrows or (formulation.is_as_stated and not len(program.fixed))

    def _kept(self, sample: Sample) -> Sample:
        if not self._narrows:
            return sample
        variables, multipliers, bounds = (part.copy() for part in self._formulation.backward(*sample[5:]))
        return Sample(*sample[:5], variables, multipliers, bounds)

    def add(self, sample: Sample, is_due: bool = False) -> None:
        """A later sample of the same step takes the place of the earlier one."""
        self.latest = sample
        if self._samples and self._samples[-1].step == sample.step:
            self._samples[-1] = self._kept(sample)
        elif is_due or sample.step % self.stride == 0:
            self._samples.append(self._kept(sample))
            if len(self._samples) > 2 * self._max_points:
                self.stride *= 2
                self._samples = (
                    self._samples[::2] if is_due else [kept for kept in self._samples if kept.step % self.stride == 0]
                )

    def trajectory(self) -> Trajectory:
        samples, formulation = self._samples, self._formulation
        if self.latest and not (samples and samples[-1].step == self.latest.step):
            samples = [*samples, self._kept(self.latest)]
        samples = [samples[position] for position in spread(len(samples), self._max_points)]
        model, count = formulation.model, len(samples)
        columns = np.array([sample[1:5] for sample in samples]).reshape(count, 4)
        with np.errstate(all="ignore"):
            stated = [sample[5:] if self._is_stated else formulation.backward(*sample[5:]) for sample in samples]
            if not formulation.is_as_stated:
                columns[:, 1:3] = np.reshape([formulation.values(each[0])[::2] for each in stated], (count, 2))
        variables, multipliers = (np.array([each[part] for each in stated]) for part in (0, 1))
        multipliers = multipliers.reshape(count, len(model.statement.rows))
        multipliers[:, model.logical_rows] = np.nan
        return Trajectory.model_construct(
            t=plain(columns[:, 0]),
            step=[sample.step for sample in samples],
            objective=plain(model.sense * columns[:, 1]),
            feasibility=plain(columns[:, 2]),
            stationarity=plain(columns[:, 3]),
            variables=model.variable_layout.columns_by_name(variables.reshape(count, len(model.start))),
            multipliers=model.row_layout.columns_by_name(multipliers),
        )


def ending_on(result: Result, earlier: Callable[[], Trajectory]) -> Trajectory:
    """Returns the first solve's trajectory, with the answer of the further solves as its last point."""
    found, residuals = earlier(), result.residuals
    own = {"objective": result.objective, "feasibility": residuals.feasibility, "stationarity": residuals.stationarity}
    for field, value in (own | {"t": found.t[-1], "step": max(result.steps, found.step[-1])}).items():
        getattr(found, field)[-1] = value
    for columns, values in ((found.variables, result.variables), (found.multipliers, result.multipliers.constraints)):
        for name, column in columns.items():
            column[-1] = values[name]
    return found
