"""Functions that are given as a table: interp and spline."""

from typing import Any

import numpy as np

from cmo_engine.arrays import Floats
from cmo_engine.graph.algebra import Form, Value, add, scale, subtract
from cmo_engine.language.expanding.evaluator import Evaluator
from cmo_engine.language.expanding.reductions import along
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.expanding.values import Array, Operand, as_array, each_part, numeric, operand
from cmo_engine.language.reading.syntax import Call, ExpressionError


def _table(expander: Evaluator, node: Call, scope: Scope) -> tuple[Array, Array, Array]:
    x, xs, ys = (numeric(expander.value(each, scope)) for each in node.operands)
    if len(xs.axes) != 1 or xs.shape != ys.shape or xs.size < 2:
        raise ExpressionError(f"A table is two lists of one length, from 2 up, not of the shapes {xs} and {ys}.")
    if type(xs.value) is Form:
        raise ExpressionError("The xs of a table cannot depend on a variable. Give them in 'parameters'.")
    points = xs.in_full(xs.value)
    if len(wrong := np.argwhere(~(np.diff(points, axis=0) > 0))):
        earlier, later = points[wrong[0, 0] : wrong[0, 0] + 2, wrong[0, 1]]
        raise ExpressionError(
            f"The xs of a table must be increasing, but {later:g} follows {earlier:g}. Sort the table."
        )
    return x, Array(points, xs.shape), Array(ys.value, ys.shape)


def _rows(table: Array, rows: Any) -> Value:
    """Each member's own entries."""
    return each_part(table.value, lambda part: table.in_full(part)[rows, np.arange(part.shape[-1])])


def _against(x: Array, value: Value, count: int) -> Array:
    """A list of `count`, set along a new first axis beside the axes of x."""
    return Array(
        each_part(value, lambda part: part.reshape(count, *[1] * len(x.axes), part.shape[-1])), (count, *x.axes)
    )


def interp(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    x, xs, ys = _table(expander, node, scope)
    algebra, count, points = expander.algebra, xs.size, xs.in_full(xs.value)
    if type(x.value) is not Form:  # a mean of two neighbours
        expander.charge(x.size * max(x.members, xs.members, ys.members) * (2 if xs.members == 1 else count))
        at = np.clip(x.in_full(x.value), points[0], points[-1])
        above = points[:, 0].searchsorted(at, "right") if xs.members == 1 else (at[..., None] >= points.T).sum(axis=-1)
        below = np.minimum(above, count - 1) - 1
        left, right = (points[rows, np.arange(xs.members)] for rows in (below, below + 1))
        shares = (at - left) / (right - left)
        return operand(add([scale(_rows(ys, below), 1 - shares), scale(_rows(ys, below + 1), shares)], [1, 1]), x.axes)
    # ys[0] + Σ (the change of slope at xs[k])·Max(x − xs[k], 0), whose kinks the solver knows.
    places = np.arange(count)[:, None]
    slopes = []
    for first, last in ((places, np.minimum(places + 1, count - 1)), (np.maximum(places - 1, 0), places)):
        widths = np.where(first == last, np.inf, points[last[:, 0]] - points[first[:, 0]])
        slopes.append(scale(subtract(_rows(ys, last), _rows(ys, first)), 1 / widths))

    def ramp(at: Value, point: Value, bend: Value) -> Value:
        return algebra.multiply([bend, algebra.maximum([subtract(at, point), 0.0])])

    operands = (
        Array(algebra.shared(x.value), (count, *x.axes)),
        _against(x, points, count),
        _against(x, subtract(*slopes), count),
    )
    total = along(expander, "sum", as_array(expander.entrywise(ramp, operands)), [0])
    return expander.entrywise(lambda *values: add(values, [1, 1]), [total, operand(_rows(ys, 0), ())])


def spline(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    from scipy.interpolate import CubicSpline  # slow to import, and rarely needed

    x, xs, ys = _table(expander, node, scope)
    algebra, count, points = expander.algebra, xs.size, xs.in_full(xs.value)
    if type(ys.value) is Form:  # it is linear in them
        if type(x.value) is Form or xs.members != 1:
            raise ExpressionError("A spline whose ys are variables needs data for x, and one list of xs.")
        expander.charge(count * (count + x.size * x.members))
        weights = np.moveaxis(CubicSpline(points[:, 0], np.eye(count))(x.in_full(x.value)), -1, 0)
        terms = expander.entrywise(scale, [_against(x, ys.value, count), Array(weights, (count, *x.axes))])
        return along(expander, "sum", as_array(terms), [0])
    columns: Floats = np.concatenate(np.broadcast_arrays(points, ys.in_full(ys.value)))
    expander.charge(columns.size)
    tables, table_of = np.unique(columns, axis=1, return_inverse=True)
    expander.charge(1000 * tables.shape[1])  # as long as each takes to fit
    numbers = np.array([algebra.curve(CubicSpline(table[:count], table[count:])) for table in tables.T])[table_of]
    return expander.entrywise(algebra.on_curves, [operand(x.value, x.axes), operand(numbers, ())])
