"""The diagonal of the inverse of a sparse, quasi-definite matrix, by Takahashi's recurrence.

It needs the inverse only where the LDLᵀ factor has entries, and so costs about as much as that factor.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import qdldl

from cmo_engine.arrays import Floats
from cmo_engine.explanation.held import Unexplained

_MOST_OPERATIONS = 1e10


def inverse_diagonal(upper: Any, check_in: Callable[[], None]) -> Floats:
    """`upper` is the matrix's upper triangle. The recurrence runs from the last pivot back."""
    factor, pivots, order = qdldl.Solver(upper, upper=True).factors()
    factor.sort_indices()
    counts, starts = np.diff(factor.indptr), factor.indptr.tolist()
    if counts @ counts.astype(float) > _MOST_OPERATIONS:
        raise Unexplained("the variables are coupled past the limit of what can be inverted")
    diagonal, rows, values = 1 / pivots, factor.indices, factor.data
    children = np.bincount(rows[factor.indptr[:-1][counts > 1]], minlength=len(counts)).tolist()
    fronts: dict[int, tuple[Any, Floats]] = {}  # by column: the inverse on it and its rows, while a child needs that
    for column in np.flatnonzero((counts > 0) | (np.array(children) > 0))[::-1].tolist():
        if not column % 256:
            check_in()
        first, last = starts[column], starts[column + 1]
        if last - first == 1 and not children[column]:  # a link of a chain needs only its parent's diagonal entry
            diagonal[column] += values[first] ** 2 * diagonal[rows[first]]
            continue
        below, entries, front = rows[first:last], values[first:last], np.empty((last - first + 1, last - first + 1))
        if len(below):
            inverse = diagonal[below, None]
            if len(below) > 1:
                children[parent := int(below[0])] -= 1
                known, inverse = fronts[parent] if children[parent] else fronts.pop(parent)
                if len(known) >= len(below):
                    places = known.searchsorted(below, "right")
                    inverse = inverse.take(places, 0).take(places, 1)
            front[1:, 1:] = inverse
            front[0, 1:] = front[1:, 0] = side = -inverse.dot(entries)
            diagonal[column] -= side.dot(entries)
        front[0, 0] = diagonal[column]
        if children[column]:
            fronts[column] = below, front
    result = np.empty(len(diagonal))
    result[order] = diagonal
    return result
