"""What the form of a program says about it, whatever the point: degrees, sums of squares, logarithms and roots."""

import numpy as np

from cmo_engine.arrays import ONE, Floats, Indices, Mask, any_true, distinct, where, where_true
from cmo_engine.graph.analysis.singularities import alone_under_roots, factors_under_logs
from cmo_engine.graph.analysis.squares import loss_of
from cmo_engine.graph.evaluation.gradients import Gradients
from cmo_engine.graph.evaluation.matrices import Leaves
from cmo_engine.graph.evaluation.tape import Tape
from cmo_engine.graph.model import Statement
from cmo_engine.graph.operations import LINEAR, SQUARE
from cmo_engine.lazy import cached_property


class Structure:
    """Nodes are numbered as on the tape, and variables are the program's n free ones."""

    def __init__(self, statement: Statement, tape: Tape, gradients: Gradients, leaves: Leaves, n: int) -> None:
        self._statement, self._tape, self._gradients, self._leaves, self._n = statement, tape, gradients, leaves, n
        self._objective_node, self._row_nodes = int(tape.outputs[0]), tape.outputs[1:]

    def variables_under(self, nodes: Indices) -> Indices:
        return self._leaves.inputs_under(self._gradients.column[self._gradients.entries(nodes)])

    @cached_property
    def is_nonlinear_row(self) -> Mask:
        return np.greater(self._tape.degree[self._row_nodes], ONE)

    @cached_property
    def is_curved(self) -> bool:
        return any_true(self.is_nonlinear_row)

    def has_quadratic(self, nodes: Indices) -> bool:
        """Returns whether all these nodes are polynomials of degree 2 at most."""
        return not any_true(self._tape.degree[nodes] > 2)

    @cached_property
    def has_constant_hessian(self) -> bool:
        """Returns whether the objective is quadratic and the rows are affine."""
        return bool(self._tape.degree[self._objective_node] <= 2 and not any_true(self.is_nonlinear_row))

    @cached_property
    def objective_weights(self) -> Floats:
        """Returns, for each node, its factor in the objective, as that is taken apart into sums."""
        tape = self._tape
        weights = np.zeros(tape.size)
        weights[self._objective_node] = 1.0
        return tape.adjoints(tape.weight * tape.is_sum[tape.parent], weights)

    @cached_property
    def curved_terms(self) -> Indices:
        """Returns the nodes of the objective's terms that are not affine."""
        return where_true((self.objective_weights != 0) & (self._tape.degree > 1) & ~self._tape.is_sum)

    @cached_property
    def is_sum_of_squares(self) -> bool:
        """Returns whether the objective is Σ w·r² plus affine terms, and some residual r is not affine."""
        if self._tape.degree[self._objective_node] <= 2 or not self._tape.has(SQUARE):
            return False
        loss = loss_of(self._statement, ignores_affine_terms=True)
        return loss.is_sum_of_squares and not loss.root_weight

    @cached_property
    def constants(self) -> Floats:
        """Returns, for each row, the size of its constant term or else, for a range, of its smaller end."""
        tape, nodes = self._tape, self._row_nodes
        own = np.abs(tape.parameter[nodes]) * (tape.operation[nodes] <= LINEAR.code)
        ends = np.minimum(np.abs(self._statement.row_lower), np.abs(self._statement.row_upper))
        constants: Floats = np.maximum(own, where(ends < np.inf, ends, 0.0))
        return constants

    @cached_property
    def is_logged(self) -> Mask:
        """Returns, for each variable, whether it is a factor of a logarithm's argument. Then it can be tiny, but never
        0."""
        return factors_under_logs(self._tape)[: self._n]

    @cached_property
    def under_roots(self) -> Indices:
        """Returns the variables that a root has as its only one."""
        nodes = alone_under_roots(self._tape, self._gradients)
        return distinct(self.variables_under(nodes))[0] if len(nodes) else nodes

    @cached_property
    def has_logged(self) -> bool:
        return any_true(self.is_logged)
