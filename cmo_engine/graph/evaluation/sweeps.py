"""A whole pass of the chain rule in one call, however deep the graph is.

SciPy's kernel for y += A·x takes the entries of A one after another. With y and x the same array, and each entry placed
after those that add to its source, that is substitution in a triangular system.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmo_engine.arrays import Floats, add_products, any_true, total_size, where

Places = NDArray[np.signedinteger[Any]]


def times_or_zero(left: Floats, right: Floats) -> Floats:
    """left·right, with 0·NaN = 0: a piece that is not chosen may be undefined."""
    product = left * right
    return where((left == 0) | (right == 0), 0.0, product) if any_true(np.isnan(product)) else product


def sweep(start: Floats, targets: Places, sources: Places, factors: Floats, zero_wins: bool) -> Floats:
    """values[target] += factor·values[source], in order. With `zero_wins`, products are those of `times_or_zero`."""
    values = start.copy() if zero_wins else start
    add_products(len(factors), targets, sources, factors, values, values)
    if not zero_wins or total_size(values) < np.inf:
        return values
    targets, sources, factors = (each[: len(factors)][factors != 0] for each in (targets, sources, factors))
    is_live = sweep(start.copy(), targets, sources, where(np.isfinite(factors), factors, 1.0), False)[sources] != 0
    return sweep(start, targets[is_live], sources[is_live], factors[is_live], False)
