"""Solving with J·W·Jᵀ + D, the matrix that feedback linearization inverts. W and D are diagonal and not negative."""

from abc import ABC, abstractmethod

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg.lapack import dgeqrf, dpotrf, dpotrs

from cmo_engine.arrays import Floats, Indices, add_up, smallest_entry

_LOST_RANK = 1e-14  # a pivot this small beside its row's squared length is rounding error
_REGULARIZATION = 1e-10


class Gram(ABC):
    """J has `shape`, and entries at `rows` and `columns`, sorted by row."""

    def __init__(self, rows: Indices, columns: Indices, shape: tuple[int, int]) -> None:
        self.rows, self.columns, self.shape = rows, columns, shape
        self.is_regularized = False

    def set_jacobian(self, values: Floats) -> None:
        self.values = values

    def times(self, vector: Floats) -> Floats:
        return add_up(self.rows, self.values * vector[self.columns], self.shape[0])

    def transpose_times(self, vector: Floats) -> Floats:
        return add_up(self.columns, self.values * vector[self.rows], self.shape[1])

    def factor(self, weights: Floats | None, diagonal: Floats | None, shortest: float = 0.0) -> None:
        """None stands for W = I or D = 0. D makes up for a row shorter than `shortest`, or for a singular matrix."""
        lengths = add_up(self.rows, self.values * self.values, self.shape[0])
        self.is_regularized = False
        if smallest_entry(lengths) < shortest * shortest:
            shortfall = np.maximum(shortest * shortest - lengths, 0.0)
            self.is_regularized = diagonal is None or bool((shortfall > diagonal).any())
            diagonal, lengths = shortfall if diagonal is None else np.maximum(diagonal, shortfall), lengths + shortfall
        if not self._try_factor(weights, diagonal, _LOST_RANK * lengths):
            self.is_regularized = True
            extra = _REGULARIZATION * np.maximum(lengths, 1e-6 * (lengths.max() or 1.0))
            self._try_factor(weights, extra if diagonal is None else diagonal + extra, 0 * lengths)

    @abstractmethod
    def _try_factor(self, weights: Floats | None, diagonal: Floats | None, least_pivots: Floats) -> bool: ...

    @abstractmethod
    def solve(self, right_side: Floats) -> Floats: ...


class CholeskyGram(Gram):
    """Forms the product: about m²n + m³/3 operations."""

    def __init__(self, rows: Indices, columns: Indices, shape: tuple[int, int]) -> None:
        super().__init__(rows, columns, shape)
        self.matrix = np.zeros(shape)
        self._entries, self._places = self.matrix.ravel(), rows * shape[1] + columns

    def set_jacobian(self, values: Floats) -> None:
        self.values = self._entries[self._places] = values

    def times(self, vector: Floats) -> Floats:
        return self.matrix.dot(vector)  # type: ignore[no-any-return]

    def transpose_times(self, vector: Floats) -> Floats:
        return vector.dot(self.matrix)  # type: ignore[no-any-return]

    def _try_factor(self, weights: Floats | None, diagonal: Floats | None, least_pivots: Floats) -> bool:
        product = (self.matrix if weights is None else self.matrix * weights).dot(self.matrix.T)
        if diagonal is not None:
            product.ravel()[:: len(product) + 1] += diagonal
        self._triangle, failed = dpotrf(product.T, 0, 0, 1)
        pivots = self._triangle.diagonal()
        return not failed and smallest_entry(pivots * pivots - least_pivots) > 0

    def solve(self, right_side: Floats) -> Floats:
        return dpotrs(self._triangle, right_side)[0]  # type: ignore[no-any-return]


class QrGram(CholeskyGram):
    """Jᵀ = QR gives the Cholesky factor R without forming the product, so it keeps twice the digits."""

    def _try_factor(self, weights: Floats | None, diagonal: Floats | None, least_pivots: Floats) -> bool:
        count = self.shape[0]
        tall = self.matrix.T if weights is None else (self.matrix * np.sqrt(weights)).T
        if diagonal is not None or len(tall) < count:
            tall = np.vstack([tall, np.diag(np.zeros(count) if diagonal is None else np.sqrt(diagonal))])
        self._triangle = np.asfortranarray(dgeqrf(tall, 32 * count)[0][:count])
        return smallest_entry(self._triangle.diagonal() ** 2 - 1e-8 * least_pivots) > 0


class SparseGram(Gram):
    """Factors [I, (J√W)ᵀ; J√W, −D] instead, which stays sparse when J has a few dense columns and JJᵀ does not."""

    _SHIFT = 1e-11  # relative to a row's squared length: lets the factorization go without pivoting
    _RANK_CHECK_EVERY = 32  # factorizations: reading the pivots costs as much as one

    def __init__(self, rows: Indices, columns: Indices, shape: tuple[int, int]) -> None:
        super().__init__(rows, columns, shape)
        m, n = shape
        counts = np.concatenate([np.ones(n, np.intp), np.bincount(rows, minlength=m) + 1])
        starts = np.concatenate([[0], counts.cumsum()])
        self._places, self._diagonal_places = n + np.arange(len(rows)) + rows, starts[n + 1 :] - 1
        indices, values = np.empty(starts[-1], np.intp), np.ones(starts[-1])
        indices[starts[1:] - 1], indices[self._places] = np.arange(n + m), columns
        values[self._diagonal_places] = -1.0
        self._upper = sparse.csc_matrix((values, indices, starts), shape=(n + m, n + m))
        self._solver = qdldl.Solver(self._upper, upper=True)
        self._right_side, self._factorizations = np.zeros(n + m), 0

    def _try_factor(self, weights: Floats | None, diagonal: Floats | None, least_pivots: Floats) -> bool:
        self._weights, self._diagonal = weights, diagonal
        shifts = least_pivots * (self._SHIFT / _LOST_RANK) + (0.0 if diagonal is None else diagonal)
        scaled = self.values if weights is None else self.values * np.sqrt(weights)[self.columns]
        self._upper.data[self._places], self._upper.data[self._diagonal_places] = scaled, -shifts
        self._solver.update(self._upper, upper=True)
        self._factorizations += 1
        if self._factorizations % self._RANK_CHECK_EVERY == 1:
            _, pivots, order = self._solver.factors()
            own = np.concatenate([np.zeros(self.shape[1]), least_pivots * (self._SHIFT / _LOST_RANK)])[order]
            self.is_regularized |= bool((np.abs(pivots) < 10 * own).any())  # little but the shift holds that pivot up
        return smallest_entry(shifts) > 0

    def _solve_shifted(self, right_side: Floats) -> Floats:
        self._right_side[self.shape[1] :] = -right_side
        return self._solver.solve(self._right_side)[self.shape[1] :]  # type: ignore[no-any-return]

    def solve(self, right_side: Floats) -> Floats:
        solution = self._solve_shifted(right_side)
        for _ in range(4):
            correction = self._solve_shifted(right_side - _product(self, self._weights, self._diagonal, solution))
            solution = solution + correction
            # The error left is about the square of the correction's relative size.
            if correction.dot(correction) < 1e-10 * solution.dot(solution) or not right_side.any():
                return solution
        self.is_regularized = True  # refinement cannot remove the shift, so the shift is what holds the rank
        return self.solve(right_side) if self._mend_lost_pivots() else solution

    def _mend_lost_pivots(self) -> bool:
        """Too small a shift makes pivots so large that others round to noise or to 0, where QDLDL silently stops."""
        data, places = self._upper.data, self._diagonal_places
        pivots = self._solver.factors()[1]
        signs = int((pivots < 0).sum()), int((pivots > 0).sum())
        if signs == self.shape and pivots.max() < 1 / _LOST_RANK:
            return False
        lengths = add_up(self.rows, data[self._places] ** 2, self.shape[0])
        shifts = np.maximum(-100 * data[places], _REGULARIZATION * lengths) + 1e-300
        data[places] = -shifts
        self._solver.update(self._upper, upper=True)
        return bool(np.isfinite(shifts).all())


class ConjugateGradientGram(Gram):
    """No factorization: `steps` iterations from zero, an inexact inverse when they are few."""

    def __init__(self, rows: Indices, columns: Indices, shape: tuple[int, int], steps: int | None) -> None:
        super().__init__(rows, columns, shape)
        self._steps = min(steps or 10**9, 10 * shape[0] + 10)

    def _try_factor(self, weights: Floats | None, diagonal: Floats | None, least_pivots: Floats) -> bool:
        self._weights, self._diagonal = weights, diagonal
        return smallest_entry(least_pivots if diagonal is None else least_pivots + diagonal) > 0

    def solve(self, right_side: Floats) -> Floats:
        solution, residual, direction = np.zeros(len(right_side)), right_side, right_side
        error = first_error = residual.dot(residual)
        for _ in range(self._steps):
            image = _product(self, self._weights, self._diagonal, direction)
            curvature = direction.dot(image)
            if not (error > 1e-28 * first_error and curvature > 0):
                break
            solution = solution + error / curvature * direction
            residual = residual - error / curvature * image
            previous, error = error, residual.dot(residual)
            direction = residual + error / previous * direction
        return solution


class PerturbedGram(CholeskyGram):
    """The paper's inexact inverse: each entry of the exact one times 1 + p, with p drawn once."""

    def __init__(self, rows: Indices, columns: Indices, shape: tuple[int, int], size: float, seed: int) -> None:
        super().__init__(rows, columns, shape)
        self._errors = 1 + size * np.random.default_rng(seed).uniform(-1, 1, (shape[0], shape[0]))

    def factor(self, weights: Floats | None, diagonal: Floats | None, shortest: float = 0.0) -> None:
        super().factor(weights, diagonal, shortest)
        self._inverse = super().solve(np.eye(self.shape[0])) * self._errors

    def solve(self, right_side: Floats) -> Floats:
        return self._inverse @ right_side


def _product(gram: Gram, weights: Floats | None, diagonal: Floats | None, vector: Floats) -> Floats:
    pulled = gram.transpose_times(vector)
    product = gram.times(pulled if weights is None else weights * pulled)
    return product if diagonal is None else product + diagonal * vector
