"""The upper triangle of the Lagrangian's Hessian.

It is the sum, over nonlinear nodes y(a, b, ...) and pairs of their arguments, of adjoint(y)·∂²y/∂a∂b·∇a·∇bᵀ. Each
such pair is a "curvature". Narrow ones are expanded entry by entry; wide ones that overlap, as in a dense least-squares
fit, go through one matrix product.
"""

import numpy as np

from cmo_engine.arrays import (
    NO_INDICES,
    Floats,
    Indices,
    Mask,
    add_up,
    concatenate,
    distinct,
    owners,
    ranges,
    sparse_times,
    where,
    where_true,
)
from cmo_engine.graph.evaluation.gradients import Gradients, check_nonzeros
from cmo_engine.graph.evaluation.matrices import HessianInInputs, Leaves
from cmo_engine.graph.evaluation.tape import Tape
from cmo_engine.lazy import cached_property

_WIDE = 64  # entries in ∇a·∇bᵀ from which a curvature may join the dense block
_WORTH_A_BLOCK = 20_000  # entries, over all wide curvatures


class _DenseBlock:
    def __init__(
        self, gradients: Gradients, chosen: Indices, sides: tuple[Indices, Indices], is_square: Mask, columns: Indices
    ) -> None:
        self.chosen, self.shape = chosen, (len(chosen), len(columns))
        self.halves = where(is_square, 0.5, 1.0)
        self.sides = []
        for nodes in sides:
            entries = gradients.entries(nodes)
            places = owners(gradients.count[nodes]) * len(columns) + columns.searchsorted(gradients.column[entries])
            self.sides.append((places, entries))
        self.upper = np.triu_indices(len(columns))
        self.rows, self.columns = columns[self.upper[0]], columns[self.upper[1]]

    def evaluate(self, curvatures: Floats, gradients: Floats) -> Floats:
        left, right = np.zeros((2, *self.shape))
        for matrix, (places, entries) in zip((left, right), self.sides, strict=True):
            matrix.ravel()[places] = gradients[entries]
        product = (left.T * (curvatures[self.chosen] * self.halves)) @ right
        result: Floats = (product + product.T)[self.upper]
        return result


def _plan_block(
    gradients: Gradients, left: Indices, right: Indices, is_square: Mask, sizes: Indices, nonzero_limit: int
) -> tuple[_DenseBlock | None, int]:
    chosen = where_true(sizes >= _WIDE)
    if (products := sizes[chosen].sum()) < _WORTH_A_BLOCK:
        return None, 0
    sides = left[chosen], right[chosen]
    columns = np.unique(gradients.column[gradients.entries(np.union1d(*sides))])
    size = len(columns) * (len(columns) // 2 + len(chosen))
    if 2 * size > products or size > nonzero_limit:
        return None, 0
    return _DenseBlock(gradients, chosen, sides, is_square[chosen], columns), size


class Hessian:
    def __init__(self, tape: Tape, leaves: Leaves, gradients: Gradients, nonzero_limit: int) -> None:
        self._tape, inputs = tape, tape.leaf_count
        self._formulas = []
        nodes, lefts, rights, offset = [NO_INDICES], [NO_INDICES], [NO_INDICES], 0
        squares = [np.zeros(0, bool)]  # where a is b
        for index, kind in enumerate(tape.kinds):
            for (a, b), formula in kind.operation.second.items():
                self._formulas.append((index, formula, slice(offset, offset + len(kind.nodes))))
                offset += len(kind.nodes)
                nodes.append(kind.nodes)
                lefts.append(kind.arguments[a])
                rights.append(kind.arguments[b])
                squares.append(np.array(a == b).repeat(len(kind.nodes)))
        self._nodes, left, right, is_square = map(concatenate, (nodes, lefts, rights, squares))
        left_counts, right_counts = gradients.count[left], gradients.count[right]
        self._block = None
        if left_counts.dot(right_counts) >= min(_WORTH_A_BLOCK, nonzero_limit):
            sizes = left_counts * right_counts
            self._block, block_size = _plan_block(gradients, left, right, is_square, sizes, nonzero_limit)
            if self._block:
                left_counts[self._block.chosen] = sizes[self._block.chosen] = 0
            check_nonzeros(block_size + sizes.sum() - sizes[is_square].sum() / 2, nonzero_limit, "second")

        # Pair each entry of ∇a with those of ∇b; where a is b, only with itself and those after it.
        curvature = owners(left_counts)
        left_entry = ranges(gradients.first[left], left_counts)
        right_first = gradients.first[right][curvature]
        right_end = right_first + right_counts[curvature]
        is_square = is_square[curvature]
        right_first = where(is_square, left_entry, right_first)
        counts = right_end - right_first
        self._curvature, self._left, pair = curvature, left_entry, owners(counts)
        right_entry = ranges(right_first, counts)
        row, column = gradients.column[left_entry][pair], gradients.column[right_entry]
        keys = np.minimum(row, column) * inputs + np.maximum(row, column)
        products = [pair, right_entry, keys]
        # ∇a·∇bᵀ + ∇b·∇aᵀ has each diagonal entry twice.
        if len(twice := where_true((row == column) & ~is_square[pair])):
            products = [concatenate([each, each[twice]]) for each in products]
        self._pair, self._right, keys = products
        if self._block:
            keys = concatenate([keys, self._block.rows * inputs + self._block.columns])
        keys, self._target = distinct(keys)
        self.rows, self.columns = np.divmod(keys, max(inputs, 1))
        self._size, self._in_inputs = len(keys), None
        if leaves.matrices:
            self._in_inputs = HessianInInputs(leaves, self.rows, self.columns, nonzero_limit)
            self.rows, self.columns = self._in_inputs.rows, self._in_inputs.columns

    @cached_property
    def diagonal(self) -> Indices:
        return where_true(self.rows == self.columns)

    def evaluate(self, operands: list[list[Floats]], gradients: Floats, adjoints: Floats) -> Floats:
        times = self._tape.times
        curvatures: Floats = np.empty(len(self._nodes))
        for index, formula, place in self._formulas:
            curvatures[place] = formula(*operands[index])
        curvatures = times(curvatures, adjoints[self._nodes])
        factors, count = times(curvatures[self._curvature], gradients[self._left])[self._pair], len(self._pair)
        if self._tape.is_smooth:
            entries = sparse_times(self._target, self._right, factors, gradients, self._size)
        else:
            entries = add_up(self._target[:count], times(factors, gradients[self._right]), self._size)
        if self._block:
            finite = gradients if self._tape.is_smooth else np.nan_to_num(gradients, posinf=0, neginf=0)
            entries[self._target[count:]] += self._block.evaluate(curvatures, finite)
        return self._in_inputs(entries) if self._in_inputs else entries
