"""A sparse symmetric matrix, and solving with factors that are only near to it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cmo_engine.arrays import Floats, Indices, dot, largest, plus_times

Solve = Callable[[Floats], Floats]
_EQUILIBRATIONS = 3
_MOST_REFINEMENTS, _CONVERGED = 8, 1e-6


class Symmetric:
    """`upper` is its upper triangle by columns, with the whole diagonal."""

    def __init__(self, rows: Indices, columns: Indices, order: int) -> None:
        starts = columns.searchsorted(np.arange(order + 1))
        self.order, self.diagonal_places = order, starts[1:] - 1
        self.upper: Any = sparse.csc_matrix((np.zeros(len(rows)), rows, starts), shape=(order, order))
        numbered: Any = sparse.csc_array((np.arange(1, len(rows) + 1), rows, starts), shape=(order, order))
        whole = numbered.maximum(numbered.T).tocsr()
        self._sources = whole.data - 1
        self._whole: Any = sparse.csr_array((np.ones(whole.nnz), *sparse.safely_cast_index_arrays(whole)), whole.shape)

    def set(self, values: Floats) -> None:
        """Also finds the `scales` e that give each row of diag(e)·K·diag(e) about the size 1, after Ruiz."""
        self.upper.data, self.diagonal, self.scales = values, values[self.diagonal_places], np.ones(self.order)
        sizes = np.abs(values.take(self._sources, out=self._whole.data, mode="clip"))
        signed, self._whole.data = self._whole.data, sizes
        for _ in range(_EQUILIBRATIONS):
            self.scales = np.sqrt(self.scales / (self.times(self.scales) + 1e-100))
        self._whole.data = signed

    def times(self, vector: Floats) -> Floats:
        product: Floats = self._whole @ vector
        return product

    def usual_width(self) -> float:
        """Of a band that holds the entries, apart from dense rows."""
        pattern = self._whole
        if not (is_sparse := np.diff(pattern.indptr) < 10 * np.sqrt(self.order)).all():
            pattern = pattern[is_sparse][:, is_sparse]
        if not pattern.nnz:
            return self.order
        places = np.empty(pattern.shape[0])
        places[reverse_cuthill_mckee(pattern, symmetric_mode=True)] = np.arange(len(places))
        return float(np.median(places - np.minimum.reduceat(places[pattern.indices], pattern.indptr[:-1])))

    def solved(self, right_side: Floats, nearly: Solve, tolerance: float) -> tuple[Floats, float]:
        """The solution and its relative residual, by conjugate residuals: a few wrong eigenvalues cost a turn each."""
        scales = self.scales
        residual: Floats = right_side * scales
        solution: Floats = np.zeros(self.order)
        turns: list[tuple[Floats, Floats]] = []
        size, errors = largest(residual) or 1.0, [np.inf, np.inf]
        for _ in range(_MOST_REFINEMENTS):
            direction = nearly(residual / scales)
            effect: Floats = self.times(direction) * scales
            for earlier, its_effect in turns:
                share = -dot(effect, its_effect) / dot(its_effect, its_effect)
                direction, effect = plus_times(direction, share, earlier), plus_times(effect, share, its_effect)
            if not (length := dot(effect, effect)) > 0:
                break
            share = dot(effect, residual) / length
            solution, residual = plus_times(solution, share, direction), plus_times(residual, -share, effect)
            turns.append((direction, effect))
            errors.append(largest(residual) / size)
            if errors[-1] <= tolerance or not errors[-1] < 0.5 * errors[-3]:
                break
        if len(turns) > 1:  # rounding lets the residual that is carried along drift from the true one
            residual = (right_side - self.times(solution)) * scales
        return solution, largest(residual) / size

    def is_near(self, nearly: Solve, probe: Floats) -> bool:
        """Whether plain refinement converges. Then no eigenvalue differs in sign from those of the factors."""
        residual, error = probe / self.scales, np.inf
        for _ in range(_MOST_REFINEMENTS):
            residual = residual - self.times(nearly(residual))
            previous, error = error, largest(residual * self.scales)
            if error <= _CONVERGED or not error < 0.5 * previous:
                break
        return error <= _CONVERGED
