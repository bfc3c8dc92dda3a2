"""A problem of two variables, sampled on a grid so that it can be drawn."""

from typing import Any

import numpy as np

from cmo_engine.arrays import plain
from cmo_engine.graph.evaluation.tape import Tape
from cmo_engine.language.problem import read_problem
from cmo_engine.running.preparation import read_request
from cmo_engine.spec.faults import refusal
from cmo_engine.spec.limits import Limits
from cmo_engine.spec.request import RequestLike

_POINTS = 61  # along each side
_MOST_ROWS = 12
_MOST_NODES = 20_000


def landscape(request: RequestLike, window: list[float], limits: Limits) -> dict[str, Any]:
    """Returns the objective and the first constraints over the window: x from, x to, y from, y to."""
    with np.errstate(all="ignore"):
        model = read_problem(read_request(request, limits).problem, limits)
        stated = model.statement
        if len(stated.variables) != 2 or len(stated.graph) > _MOST_NODES:
            raise refusal("/problem", "Only a small problem with exactly two variables can be drawn.")
        rows = np.arange(min(len(stated.rows), _MOST_ROWS))
        tape = Tape(stated.graph, stated.variables, np.concatenate([[stated.objective], stated.rows[rows]]))
        xs, ys = np.linspace(window[0], window[1], _POINTS), np.linspace(window[2], window[3], _POINTS)
        grid = np.array([[tape.values(np.array([x, y]))[tape.outputs] for x in xs] for y in ys])
    ends = plain(np.column_stack([stated.row_lower, stated.row_upper]))
    return {
        "x": plain(xs),
        "y": plain(ys),
        "bounds": plain(np.column_stack([stated.lower, stated.upper])),
        "objective": plain(model.sense * grid[..., 0]),
        "constraints": [
            {"name": name, "ends": ends[row], "values": plain(grid[..., row + 1])}
            for row, name in enumerate(model.row_layout.labels(rows))
        ],
    }
