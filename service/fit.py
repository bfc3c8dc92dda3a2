"""The curve of a fit, found from its residuals: the fitted value of a row is the reading that would leave none."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cmo_engine import Limits, RequestError, Result
from cmo_engine.arrays import Floats
from cmo_engine.graph import operations as op
from cmo_engine.graph.analysis.squares import loss_of
from cmo_engine.graph.evaluation.tape import Tape
from cmo_engine.language.problem import read_problem
from cmo_engine.running.preparation import read_request

_CURVE_POINTS, _SECANT_STEPS = 200, 40


class Fit(NamedTuple):
    names: tuple[str, str]  # of x and of y
    x: Floats
    y: Floats
    fitted: Floats
    curve: tuple[Floats, Floats]


def fit_of(request: dict[str, Any], data: dict[str, list[float]], result: Result, limits: Limits) -> Fit | None:
    """None if neither the objective nor an output shows what is fitted to what."""
    columns = {name: np.array(values) for name, values in data.items()}
    if not columns:
        return None
    problem, count = read_request(request, limits).problem, len(next(iter(columns.values())))

    def residuals(changed: dict[str, Floats], factor: float = 1.0) -> Floats:
        try:
            model = read_problem(problem.model_copy(update={"parameters": problem.parameters | changed}), limits)
        except RequestError:
            return np.full(count, np.nan)
        graph, x = model.statement.graph, model.start.copy()
        model.variable_layout.overlay(x, result.variables)
        terms = loss_of(model.statement).terms.nodes
        if len(terms := terms[graph.is_a(op.SQUARE, op.ABS, op.HUBER)[terms]]) != count:
            return np.full(count, np.nan)
        tape = Tape(graph, model.statement.variables, graph.argument(terms))
        return tape.values(factor * x)[tape.outputs]

    with np.errstate(all="ignore"):
        # The readings are the column whose effect on the residuals does not depend on the variables.
        for name, values in reversed(columns.items()):
            nudged = {name: values + 1e-3 * (np.abs(values).max() or 1.0)}
            here, there = (residuals(nudged, factor) - residuals({}, factor) for factor in (1.0, 1.1))
            if np.all(here != 0) and np.allclose(here, there, rtol=1e-5, atol=0):
                return _fit(columns, name, lambda others, name=name: _root(residuals, others, name, columns[name]))  # type: ignore[misc]
        for output in (result.outputs or {}).values():
            if np.shape(output) == (count,):
                fitted = np.array(output, float)
                name = min(columns, key=lambda each: np.abs(columns[each] - fitted).sum())
                return _fit(columns, name, lambda others, fitted=fitted: np.nan * fitted if others else fitted)  # type: ignore[misc]
    return None


def _root(
    residuals: Callable[[dict[str, Floats]], Floats], others: dict[str, Floats], name: str, start: Floats
) -> Floats:
    """By the secant method, for all rows at once. It ends at its first step unless the readings are transformed."""
    earlier, latest = start + 1e-3 * (np.abs(start) + np.abs(start).mean() * (start == 0)), start
    before = residuals(others | {name: earlier})
    for _ in range(_SECANT_STEPS):
        now = residuals(others | {name: latest})
        if not np.isfinite(now).all():  # a step left the domain of a log, say
            latest = (earlier + latest) / 2
            continue
        step = np.where(now == before, 0.0, now * (latest - earlier) / (now - before))
        earlier, latest, before = latest, latest - step, now
        if not np.abs(step).max() > 1e-6 * np.abs(latest).max():
            return latest
    return np.nan * latest


def _fit(columns: dict[str, Floats], name: str, predict: Callable[[dict[str, Floats]], Floats]) -> Fit | None:
    readings, fitted = columns[name], predict({})
    # A column of weights or of known errors does not move the curve.
    others = [other for other in columns if other != name]
    if len(others) > 1:
        others = [each for each in others if not np.allclose(predict({each: 1.1 * columns[each]}), fitted, 1e-6, 0.0)]
    across = next(iter(others), "row")
    x = columns.get(across, np.arange(1.0, len(readings) + 1))
    curve = np.sort(x), fitted[x.argsort()]
    if len(others) == 1 and len(x) < _CURVE_POINTS:  # between the readings too, as many points at a time as they are
        grid = np.linspace(x.min(), x.max(), len(x) * -(-_CURVE_POINTS // len(x)))
        between = np.concatenate([predict({across: part}) for part in grid.reshape(-1, len(x))])
        curve = (grid, between) if np.isfinite(between).all() else curve
    return Fit((across, name), x, readings, fitted, curve) if np.isfinite(fitted).all() else None
