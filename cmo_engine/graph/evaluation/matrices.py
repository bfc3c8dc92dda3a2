"""Dense data as matrices: a long run of sums over the same variables is y = A·x, and goes through BLAS.

The rest of the graph takes y as inputs of its own, so its plans grow with the rows of A and not with its entries. The
chain rule then gives ∇ₓ + Aᵀ·∇ᵧ, Jₓ + Jᵧ·A, and Hₓₓ + Hₓᵧ·A + Aᵀ·Hᵧₓ + Aᵀ·Hᵧᵧ·A.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from cmo_engine.arrays import Floats, Indices, add_up, concatenate, distinct, where, where_true
from cmo_engine.graph.evaluation.gradients import check_nonzeros
from cmo_engine.graph.evaluation.tape import Tape
from cmo_engine.graph.nodes import Graph, Matrix
from cmo_engine.graph.operations import LINEAR, MATRIX_ROW, VARIABLE

LARGE_MATRIX = 20_000  # entries; with fewer, edges are as quick
_NARROWEST = 8  # rows or columns


def with_matrices(graph: Graph) -> Graph:
    """Returns the graph with each such run cut off from its edges."""
    if len(graph.child) < LARGE_MATRIX or not (matrices := _runs(graph)):
        return graph
    nodes = concatenate([matrix.nodes for matrix in matrices])
    return replace(graph.with_leaves(nodes, MATRIX_ROW, graph.parameter[nodes]), matrices=tuple(matrices))


def _runs(graph: Graph) -> list[Matrix]:
    widths = where((graph.operation == LINEAR.code) & (graph.arity >= _NARROWEST), graph.arity, 0)
    cuts = concatenate([[0], where_true(np.diff(widths) != 0) + 1, [len(widths)]])
    found = []
    for run in where_true(np.diff(cuts) * widths[cuts[:-1]] >= LARGE_MATRIX):
        first, count, width = cuts[run], cuts[run + 1] - cuts[run], widths[cuts[run]]
        edges = slice(graph.first_edge[first], graph.first_edge[first] + count * width)
        children, weights = graph.child[edges].reshape(count, width), graph.weight[edges].reshape(count, width)
        changes = where_true((children[1:] != children[:-1]).any(axis=1)) + 1
        for top, end in pairwise([0, *changes.tolist(), count]):
            if end - top >= _NARROWEST and (end - top) * width >= LARGE_MATRIX:
                columns = children[top]
                if (graph.operation[columns] == VARIABLE.code).all() and len(np.unique(columns)) == width:
                    found.append(Matrix(np.arange(first + top, first + end), columns, weights[top:end]))
    return found


class Leaves:
    """The linear map from a tape's inputs to its leaves: those inputs, and then the rows of each matrix."""

    def __init__(self, tape: Tape) -> None:
        self.n = tape.input_count
        self.matrices = [matrix.on_columns(matrix.columns < self.n) for matrix in tape.matrices]
        self._starts = np.array([matrix.nodes[0] for matrix in self.matrices], np.intp)

    def part_of(self, leaves: Indices) -> Indices:
        """−1 for an input, or else the number of its matrix."""
        return self._starts.searchsorted(leaves, "right") - 1

    def from_inputs(self, direction: Floats) -> Floats:
        if not self.matrices:
            return direction
        return concatenate([direction, *(matrix.values @ direction[matrix.columns] for matrix in self.matrices)])

    def to_inputs(self, slopes: Floats, in_size: bool = False) -> Floats:
        """Returns the transpose of that map, or of its absolute values."""
        if not self.matrices:
            return slopes
        result = slopes[: self.n].copy()
        for matrix in self.matrices:
            result[matrix.columns] += slopes[matrix.nodes] @ (matrix.sizes if in_size else matrix.values)
        return result

    def in_inputs(self, jacobian: Any) -> Any:
        """Returns a sparse Jacobian in the leaves as one in the inputs: in full, if matrices of data fill it."""
        is_full = 2 * sum(matrix.values.size for matrix in self.matrices) > jacobian.shape[0] * self.n
        whole = jacobian[:, : self.n].toarray() if is_full else jacobian[:, : self.n]
        for matrix in self.matrices:
            values = matrix.values if is_full else sparse.csr_array(matrix.values)
            if not np.array_equal(matrix.columns, np.arange(self.n)):
                values = values @ sparse.eye_array(self.n, format="csr")[matrix.columns]
            whole = whole + jacobian[:, matrix.nodes] @ values
        return whole

    def inputs_under(self, leaves: Indices) -> Indices:
        if not self.matrices:
            return leaves
        columns = [self.matrices[part].columns for part in np.unique(self.part_of(leaves)) if part >= 0]
        return np.unique(concatenate([leaves[leaves < self.n], *columns]))


class _Block:
    """Some entries of a sparse matrix, whose columns are the rows of `right`, times that matrix."""

    def __init__(self, entries: Indices, rows: Indices, columns: Indices, right: Matrix) -> None:
        self.entries, self.right = entries, right
        self.rows, self._places = distinct(rows[entries])
        self._columns = columns[entries] - right.nodes[0]

    def times(self, values: Floats) -> Floats:
        shape = len(self.rows), len(self.right.nodes)
        product: Floats = sparse.csr_array((values, (self._places, self._columns)), shape) @ self.right.values
        return product


class JacobianInInputs:
    """From the entries of a Jacobian in the leaves."""

    def __init__(self, leaves: Leaves, rows: Indices, columns: Indices, nonzero_limit: int) -> None:
        parts, n = leaves.part_of(columns), leaves.n
        self._own = where_true(parts < 0)
        self._blocks = [
            _Block(where_true(parts == part), rows, columns, leaves.matrices[part])
            for part in np.unique(parts[parts >= 0])
        ]
        check_nonzeros(sum(len(each.rows) * len(each.right.columns) for each in self._blocks), nonzero_limit, "first")
        keys = [np.add.outer(each.rows * n, each.right.columns).ravel() for each in self._blocks]
        pattern, self._targets = distinct(concatenate([(rows * n + columns)[self._own], *keys]))
        self.rows, self.columns = np.divmod(pattern, max(n, 1))

    def __call__(self, values: Floats) -> Floats:
        products = (block.times(values[block.entries]).ravel() for block in self._blocks)
        return add_up(self._targets, concatenate([values[self._own], *products]), len(self.rows))


class HessianInInputs:
    """From the upper triangle of a Hessian in the leaves. Each block B of a product stands for B + Bᵀ."""

    def __init__(self, leaves: Leaves, rows: Indices, columns: Indices, nonzero_limit: int) -> None:
        lefts, rights, n, count = leaves.part_of(rows), leaves.part_of(columns), leaves.n, len(leaves.matrices)
        self._own, self._is_diagonal = where_true(rights < 0), rows == columns
        pairs = where(rights < 0, -1, (lefts + 1) * count + rights)
        self._blocks: list[tuple[Matrix | None, _Block]] = []
        for pair in np.unique(pairs[pairs >= 0]):
            block = _Block(where_true(pairs == pair), rows, columns, leaves.matrices[pair % count])
            self._blocks.append((leaves.matrices[pair // count - 1] if pair >= count else None, block))
        sides = [(left.columns if left else block.rows, block.right.columns) for left, block in self._blocks]
        check_nonzeros(sum(len(left) * len(right) for left, right in sides) / 2, nonzero_limit, "second")
        keys = [(np.minimum.outer(*side) * n + np.maximum.outer(*side)).ravel() for side in sides]
        pattern, self._targets = distinct(concatenate([(rows * n + columns)[self._own], *keys]))
        self.rows, self.columns = np.divmod(pattern, max(n, 1))
        self._twice = len(self._own) + where_true((self.rows == self.columns)[self._targets[len(self._own) :]])

    def __call__(self, values: Floats) -> Floats:
        products = (self._product(left, block, values[block.entries]).ravel() for left, block in self._blocks)
        entries = concatenate([values[self._own], *products])
        entries[self._twice] *= 2
        return add_up(self._targets, entries, len(self.rows))

    def _product(self, left: Matrix | None, block: _Block, values: Floats) -> Floats:
        is_diagonal = self._is_diagonal[block.entries]
        values = where(is_diagonal, values / 2, values)
        if left is None:
            return block.times(values)
        rows = left.values if len(block.rows) == len(left.nodes) else left.values[block.rows - left.nodes[0]]
        if is_diagonal.all() and values.min() >= 0:  # a matrix times its own transpose takes half the work
            if values.min() == values.max():
                return values.item(0) * (rows.T @ rows)
            rows = rows * np.sqrt(values)[:, None]
            return rows.T @ rows
        return rows.T @ block.times(values)
