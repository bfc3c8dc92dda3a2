"""How much of each limit an answer uses. A result has only left − right, so one side is evaluated again."""

from typing import Any

import numpy as np

from cmo_engine.arrays import EPSILON, largest, plain
from cmo_engine.graph.algebra import Form, Value
from cmo_engine.language.constraints import Rows
from cmo_engine.language.expanding.expander import Expander
from cmo_engine.language.problem import Reading, parse_problem
from cmo_engine.running.answer import rows_at
from cmo_engine.spec.limits import Limits
from cmo_engine.spec.problem import Problem
from cmo_engine.spec.result import Result

_MOST_ROWS, _MOST_CONSTRAINTS = 200, 1000
_ROUNDING, _TIGHT = 1e-12, 1e-6  # of the larger side


class _OneSide(Rows):
    """Each row is its left side; or its right, where only that has variables."""

    def __init__(self, expander: Expander) -> None:
        super().__init__(expander)
        self.turned: set[str] = set()

    def _body(self, name: str, left: Value, right: Value) -> Value:
        if type(left) is Form:
            return left
        self.turned.add(name)
        return right


@np.errstate(all="ignore")
def usage_of(problem: Problem, result: Result, limits: Limits) -> list[dict[str, Any]]:
    """Returns, for each constraint, its members' amounts, ends and prices. Of many, the tight ones come first."""
    reading = Reading(parse_problem(problem, limits), limits)
    rows = reading.rows = _OneSide(reading.expander)
    model = reading.model()
    layout, stated = model.row_layout, model.statement
    x, (values, prices) = model.start.copy(), np.full((2, layout.size), np.nan)
    model.variable_layout.overlay(x, result.variables)
    layout.overlay(values, result.constraints)
    layout.overlay(prices, result.shadow_prices)
    used, ends = rows_at(stated, x)[: layout.size], np.array([stated.row_lower, stated.row_upper])[:, : layout.size]
    for block in map(layout.blocks.__getitem__, rows.turned):
        own = slice(block.offset, block.offset + block.size)
        values[own], prices[own], ends[:, own] = -values[own], -prices[own], -ends[::-1, own]
    prices[np.abs(prices) < EPSILON * largest(np.nan_to_num(prices))] = 0.0
    size = np.fmax(np.abs(used), np.abs(values))
    room = np.minimum(values - ends[0], ends[1] - values)
    margin = np.fmax(_TIGHT * size, 10 * (result.residuals.feasibility or 0.0) * (result.outcome == "optimal"))
    states = np.where(room < -margin, "broken", np.where(room <= margin, "binding", ""))
    ends += np.where(np.abs(used - values) > _ROUNDING * size, used - values, 0.0)
    used = np.where(np.abs(room) <= margin, np.clip(used, *ends), used)
    used[model.logical_rows] = np.nan
    states[model.logical_rows] = np.where(room[model.logical_rows] < 0, "broken", "")
    table, found = np.column_stack([used, *ends, prices]), []
    for name, block in list(layout.blocks.items())[:_MOST_CONSTRAINTS]:
        is_slack = states[block.offset : block.offset + block.size] == ""
        places = is_slack.argsort(kind="stable")[:_MOST_ROWS] if block.size > _MOST_ROWS else np.arange(block.size)
        members = [
            dict(zip(("used", "lower", "upper", "price"), plain(table[block.offset + place]), strict=True))
            | {"place": block.place(place), "state": str(states[block.offset + place])}
            for place in places.tolist()
        ]
        found.append({"name": name, "size": block.size, "tight": int(np.count_nonzero(~is_slack)), "rows": members})
    return found
