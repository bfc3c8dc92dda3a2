"""det, logdet, inv and solve. Of variables, each is an expansion around held factors: see evaluation/factors.py."""

from itertools import combinations
from operator import itemgetter

import numpy as np

from cmo_engine.graph import operations as op
from cmo_engine.graph.algebra import Form, UndefinedConstant, Value, add, checked, scale, subtract
from cmo_engine.graph.evaluation.factors import Factoring, factored
from cmo_engine.graph.missing import passed_on
from cmo_engine.language.expanding.evaluator import Evaluator
from cmo_engine.language.expanding.linear_algebra import FLOPS_A_TERM, as_matrix, product, transposed
from cmo_engine.language.expanding.reductions import along
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.expanding.values import Array, Operand, as_array, each_part, in_order_of, numeric, operand
from cmo_engine.language.reading.syntax import Call, ExpressionError

MOST_ROWS = 100  # of a matrix of variables: its expansions have n³ terms
_MOST_BY_COFACTORS = 4  # rows: such a determinant is written out, as a polynomial


class _Square:
    """The first argument of a call."""

    def __init__(self, expander: Evaluator, node: Call, scope: Scope) -> None:
        array = numeric(expander.value(node.operands[0], scope))
        if len(array.axes) != 2 or array.shape[0] != array.shape[1] or not array.size:
            raise ExpressionError(f"{node.name[:20]} takes a square matrix, not the shape {array}.")
        self._expander, self.size, self.is_data = expander, array.shape[0], type(array.value) is not Form
        if self.size > MOST_ROWS and not self.is_data:
            raise ExpressionError(
                f"A matrix of variables in {node.name[:20]} has a limit of {MOST_ROWS} rows, not {self.size:,}. "
                "For a solve, make the solution a variable y, with the constraint A @ y = b."
            )
        rows, columns = array.axes
        if not isinstance(rows, int) and not isinstance(columns, int) and rows.is_like(columns):
            array = in_order_of(array, 1, rows)
        self.axes, self.array = array.axes, Array(expander.algebra.shared(array.value), array.shape)

    def factors(self, kind: Factoring, *shapes: tuple[int, ...]) -> list[Array]:
        """Returns the numbers of this factoring, cut into arrays of these shapes."""
        algebra, array, members = self._expander.algebra, self.array, self.array.members
        sizes = [int(np.prod(shape)) for shape in shapes]
        self._expander.charge(members * (sum(sizes) + self.size**3 / FLOPS_A_TERM))
        numbers: Value
        if self.is_data:
            matrices = np.moveaxis(array.in_full(array.value), -1, 0)
            numbers = passed_on(factored(kind, matrices).T, [matrices.sum(axis=(1, 2))])
        else:
            entries = each_part(array.value, lambda part: np.moveaxis(array.in_full(part, members), -1, 0).ravel())
            matrix = algebra.reduced(op.FACTORS, entries, np.full(members, array.size), kind)
            numbers = algebra.apply(op.OF_FACTORS, matrix, parameter=np.arange(sum(sizes), dtype=float)[:, None])
        places = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        return [
            Array(each_part(numbers, itemgetter(own.reshape(shape))), shape)
            for own, shape in zip(places, shapes, strict=True)
        ]

    def inverse(self) -> Array:
        """Returns W, which has no derivatives."""
        inverse = self.factors(Factoring.INVERSE, (), self.array.shape)[1]
        try:
            return Array(checked(inverse.value), inverse.axes) if self.is_data else inverse
        except UndefinedConstant:
            raise ExpressionError("This matrix is singular, so it has no inverse. Check its data.") from None

    def refined(self, inverse: Array, solution: Array, right: Array) -> Array:
        """Returns the solution of A·x = b after two steps of refinement. Each makes one more derivative exact."""
        expander = self._expander
        for _ in range(0 if self.is_data else 2):
            residual = as_array(expander.entrywise(subtract, [right, product(expander, self.array, solution)]))
            step = product(expander, inverse, residual)
            solution = as_array(expander.entrywise(lambda *values: add(values, [1, 1]), [solution, step]))
        return solution

    def identity(self) -> Array:
        return Array(np.eye(self.size)[..., None], self.array.shape)

    def total(self, *factors: Operand) -> Value:
        """Returns the sum of their product's entries."""
        terms = self._expander.entrywise(lambda *values: self._expander.algebra.multiply(values), factors)
        return as_array(along(self._expander, "sum", as_array(terms))).value


def solve(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    matrix, right = _Square(expander, node, scope), numeric(expander.value(node.operands[1], scope))
    if not 0 < len(right.axes) < 3 or right.shape[0] != matrix.size:
        raise ExpressionError(f"In solve(A, b), b has a row for each of the {matrix.size} of A, not the shape {right}.")
    right, axes = in_order_of(right, 0, matrix.axes[0]), (matrix.axes[1], *right.axes[1:])
    inverse, columns = matrix.inverse(), as_matrix(right, matrix.size, right.size // matrix.size)
    solution = matrix.refined(inverse, product(expander, inverse, columns), columns)
    return solution.rearranged(lambda part: part.reshape(*right.shape, part.shape[-1]), axes)


def inv(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    matrix = _Square(expander, node, scope)
    return Array(matrix.refined(inverse := matrix.inverse(), inverse, matrix.identity()).value, matrix.axes[::-1])


def logdet(expander: Evaluator, node: Call, scope: Scope, kind: Factoring = Factoring.PRINCIPAL) -> Operand:
    matrix = _Square(expander, node, scope)
    value, inverse = matrix.factors(kind, (), matrix.array.shape)
    if matrix.is_data:
        return operand(checked(value.value), ())
    error = as_array(expander.entrywise(subtract, [product(expander, inverse, matrix.array), matrix.identity()]))
    error = Array(expander.algebra.shared(error.value), error.axes)
    expansion = subtract(matrix.total(error, matrix.identity()), scale(matrix.total(error, transposed(error)), 0.5))
    return operand(expander.algebra.apply(op.EXPANDED, expansion, value.value), ())


def log_of_det(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    """A determinant would underflow long before its logarithm does."""
    return logdet(expander, node, scope, Factoring.INVERSE)


def det(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    """With P·A·Q = diag(s) + D, it has the derivatives of Σ Cᵢᵢ·Dᵢᵢ + ½·Σ Cᵢⱼ·(Dᵢᵢ·Dⱼⱼ − Dᵢⱼ·Dⱼᵢ), also if it is 0."""
    matrix = _Square(expander, node, scope)
    size, square = matrix.size, matrix.array.shape
    if size <= _MOST_BY_COFACTORS:
        return operand(_by_cofactors(expander, matrix.array), ())
    if matrix.is_data:
        expander.charge(matrix.array.members * size**3 / FLOPS_A_TERM)
        matrices = np.moveaxis(matrix.array.in_full(matrix.array.value), -1, 0)
        return operand(checked(passed_on(np.linalg.det(matrices), [matrices.sum(axis=(1, 2))])), ())
    value, left, right, values, others = matrix.factors(Factoring.SINGULAR_VALUES, (), square, square, (size,), square)
    turned = product(expander, product(expander, left, matrix.array), right)
    places = np.arange(size)
    diagonal, own = (as_array(each.rearranged(lambda part: part[places, places], (size,))) for each in (turned, others))
    changes = as_array(expander.entrywise(subtract, [diagonal, values]))
    column, is_other = (
        changes.rearranged(lambda part: part[:, None], square),
        Array(1 - np.eye(size)[..., None], square),
    )
    pairs = matrix.total(others, is_other, column, changes), matrix.total(others, is_other, turned, transposed(turned))
    expansion = add([matrix.total(own, changes), scale(subtract(*pairs), 0.5)], [1, 1])
    return operand(expander.algebra.apply(op.EXPANDED, expansion, value.value), ())


def _by_cofactors(expander: Evaluator, array: Array) -> Value:
    """Row by row, from the minors of the rows before."""
    algebra, size = expander.algebra, array.shape[0]
    expander.charge(array.members * size * 2**size)
    minors: dict[tuple[int, ...], Value] = {(): 1.0}
    for row in range(size):
        entries = [as_array(array.rearranged(itemgetter((row, each)), ())).value for each in range(size)]
        for columns in combinations(range(size), row + 1):
            rests = [columns[:place] + columns[place + 1 :] for place in range(row + 1)]
            terms = [algebra.multiply([entries[each], minors[rest]]) for each, rest in zip(columns, rests, strict=True)]
            minors[columns] = add(terms, [(-1.0) ** (row + place) for place in range(row + 1)])
    return minors[tuple(range(size))]
