"""A statement compiled for solving: values and sparse derivatives in the variables that are free to move."""

import weakref
from collections import deque
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cmo_engine.arrays import (
    ROUNDING,
    ZERO,
    Floats,
    Indices,
    add_products,
    add_up,
    concatenate,
    dot,
    owners,
    sparse_times,
    total_size,
    where,
    where_true,
)
from cmo_engine.graph.analysis.squares import loss_of
from cmo_engine.graph.analysis.structure import Structure
from cmo_engine.graph.evaluation.gradients import Gradients
from cmo_engine.graph.evaluation.hessian import Hessian
from cmo_engine.graph.evaluation.matrices import JacobianInInputs, Leaves
from cmo_engine.graph.evaluation.tape import Tape
from cmo_engine.graph.model import Statement
from cmo_engine.graph.operations import LINEAR, SQUARE
from cmo_engine.lazy import cached_property

Inner = tuple[list[list[Floats]], Floats, Floats]  # a point's operands, partials, and the gradients of all its nodes
_LARGE = 500  # variables and rows: from here on, a factorization costs more than the rest of a step
_MANY_NODES = 100_000


class Program:
    """n free variables and m rows. A variable whose bounds are equal is a constant here."""

    def __init__(self, statement: Statement, nonzero_limit: int) -> None:
        self.statement, self.nonzero_limit = statement, nonzero_limit
        is_free = statement.lower < statement.upper
        self.free, self.fixed = where_true(is_free), where_true(~is_free)
        graph = statement.graph
        if len(self.fixed):
            graph = graph.with_leaves(statement.variables[self.fixed], LINEAR, statement.lower[self.fixed])
        self.lower, self.upper = statement.lower[self.free], statement.upper[self.free]
        self.row_lower, self.row_upper = statement.row_lower, statement.row_upper
        # Rows and then variables, as one list of things with two ends.
        self.lower_ends = concatenate([self.row_lower, self.lower])
        self.upper_ends = concatenate([self.row_upper, self.upper])
        self.is_equality = self.row_lower == self.row_upper
        self.n, self.m = len(self.free), len(statement.rows)
        self.is_large = self.n + self.m > _LARGE
        tape = self.tape = Tape(graph, statement.variables[self.free], statement.outputs, statement.defined_variables)
        self.has_defined_variables = len(statement.defined_variables.rows) > 0
        self.objective_node, self.row_nodes = int(tape.outputs[0]), tape.outputs[1:]
        gradients = self.gradients = Gradients(tape, nonzero_limit)
        first = int(gradients.first[self.objective_node])
        self.objective_entries = slice(first, first + int(gradients.count[self.objective_node]))
        self.leaves, self.objective_leaves = Leaves(tape), gradients.column[self.objective_entries]
        self.structure = Structure(statement, tape, gradients, self.leaves, self.n)
        self.objective_columns = self.leaves.inputs_under(self.objective_leaves)
        self.has_objective = len(self.objective_columns) > 0
        self._jacobian_entries = gradients.entries(self.row_nodes)
        # The Jacobian's pattern, sorted by row and then by column.
        self.jacobian_rows = owners(gradients.count[self.row_nodes])
        self.jacobian_columns: Indices = gradients.column[self._jacobian_entries]
        self._in_inputs = None
        if tape.matrices:
            self._in_inputs = JacobianInInputs(self.leaves, self.jacobian_rows, self.jacobian_columns, nonzero_limit)
            self.jacobian_rows, self.jacobian_columns = self._in_inputs.rows, self._in_inputs.columns
        self._constant_jacobian: Floats | None = None
        # A run holds on to several points. Of a large program, only the latest keep their derivatives.
        self.latest = deque[weakref.ref[Point]](maxlen=2) if tape.size > _MANY_NODES else None
        if self.latest is not None:
            statement.graph.forget()
        # Once they are known:
        self.constant_hessian: Floats | None = None
        self.is_proved_convex: bool | None = None

    @cached_property
    def hessian(self) -> Hessian:
        return Hessian(self.tape, self.leaves, self.gradients, self.nonzero_limit)

    def jacobian_from(self, node_gradients: Floats) -> Floats:
        if self._constant_jacobian is not None:
            return self._constant_jacobian
        jacobian = node_gradients[self._jacobian_entries]
        jacobian = self._in_inputs(jacobian) if self._in_inputs else jacobian
        if not self.structure.is_curved:
            self._constant_jacobian = jacobian
        return jacobian

    def gradient_from(self, node_gradients: Floats) -> Floats:
        gradient = np.zeros(self.tape.leaf_count)
        gradient[self.objective_leaves] = node_gradients[self.objective_entries]
        return self.leaves.to_inputs(gradient)

    def within(self, lower: Floats, upper: Floats) -> "Program":
        """With other bounds and the same plans, for the implicit steps alone. A row of held variables asks nothing."""
        _ = self.hessian  # once, for all
        narrowed = copy(self)
        is_live = np.bincount(self.jacobian_rows, (lower < upper)[self.jacobian_columns], self.m) > 0
        narrowed.row_lower, narrowed.row_upper = (
            where(is_live, self.row_lower, -np.inf),
            where(is_live, self.row_upper, np.inf),
        )
        narrowed.lower, narrowed.lower_ends = lower, concatenate([narrowed.row_lower, lower])
        narrowed.upper, narrowed.upper_ends = upper, concatenate([narrowed.row_upper, upper])
        return narrowed

    def holds_for_all_terms(self, test: Callable[["Program"], bool]) -> bool:
        """Returns whether a test of the nodes holds. A long objective is tested a part at a time; see parts.py."""
        return test(self)

    def at(self, x: Floats) -> "Point":
        return Point(self, x)

    def with_fixed(self, x: Floats) -> Floats:
        """All the statement's variables, from the free ones."""
        result = self.statement.lower.copy()
        result[self.free] = x
        return result

    def jacobian_times(self, jacobian: Floats, direction: Floats) -> Floats:
        return sparse_times(self.jacobian_rows, self.jacobian_columns, jacobian, direction, self.m)

    def transpose_times(self, jacobian: Floats, multipliers: Floats) -> Floats:
        return self.add_transpose_times(jacobian, multipliers, np.zeros(self.n))

    def add_transpose_times(self, jacobian: Floats, multipliers: Floats, total: Floats) -> Floats:
        """In place."""
        add_products(len(self.jacobian_rows), self.jacobian_columns, self.jacobian_rows, jacobian, multipliers, total)
        return total

    def hessian_times(self, hessian: Floats, direction: Floats) -> Floats:
        rows, columns = self.hessian.rows, self.hessian.columns
        product, below = sparse_times(rows, columns, hessian, direction, self.n), hessian.copy()
        below[self.hessian.diagonal] = ZERO
        add_products(len(rows), columns, rows, below, direction, product)
        return product

    def hessian_diagonal(self, hessian: Floats) -> Floats:
        places = self.hessian.diagonal
        return add_up(self.hessian.rows[places], hessian[places], self.n)

    def dense_jacobian(self, jacobian: Floats) -> Floats:
        result = np.zeros((self.m, self.n))
        result[self.jacobian_rows, self.jacobian_columns] = jacobian
        return result


class Point:
    """The program at one x. Values are computed at once, and derivatives when they are first asked for."""

    __slots__ = (
        "__weakref__",
        "_excess",
        "_gradient",
        "_gradient_terms",
        "_inner",
        "_is_defined",
        "_jacobian",
        "_values",
        "objective",
        "program",
        "rows",
        "x",
    )

    def __init__(self, program: Program, x: Floats) -> None:
        self.program = program
        values = program.tape.values(x)
        self.x = values[: program.n].copy() if program.has_defined_variables else x
        self.objective = values.item(program.objective_node)
        self.rows: Floats = values[program.row_nodes]
        self._values: Floats | None = values
        self._excess: Floats | None = None
        self._gradient: Floats | None = None
        self._gradient_terms: Floats | None = None
        self._inner: Inner | None = None
        self._is_defined: bool | None = None

    def _shed(self) -> None:
        self._inner = self._gradient = self._values = self._excess = None
        self._jacobian: Floats = np.zeros(0)

    @property
    def values(self) -> Floats:
        """Of all nodes."""
        if self._values is None:
            self._values = self.program.tape.values(self.x)
        return self._values

    def _differentiate(self) -> Inner:
        program = self.program
        if program.latest is not None:
            if len(program.latest) == program.latest.maxlen and (oldest := program.latest[0]()):
                oldest._shed()
            program.latest.append(weakref.ref(self))
        tape = program.tape
        operands = tape.operands(self.values)
        partials = tape.partials(operands)
        gradients = program.gradients.evaluate(partials)
        self._jacobian, self._gradient = program.jacobian_from(gradients), program.gradient_from(gradients)
        self._inner = operands, partials, gradients
        return self._inner

    @property
    def gradient(self) -> Floats:
        if self._gradient is None:
            self._differentiate()
        return self._gradient  # type: ignore[return-value]

    @property
    def jacobian(self) -> Floats:
        """Returns the values on the program's Jacobian pattern."""
        if self._gradient is None:
            self._differentiate()
        return self._jacobian

    @property
    def node_gradients(self) -> Floats:
        """Returns the gradients of all nodes, laid out as the program's `gradients` says."""
        return (self._inner or self._differentiate())[2]

    @property
    def partials(self) -> Floats:
        return (self._inner or self._differentiate())[1]

    def node_gradient_rates(self, direction: Floats) -> Floats:
        """Returns the derivative of `node_gradients` along a direction: each node's Hessian times that direction."""
        tape, plan = self.program.tape, self.program.gradients
        operands, partials, gradients = self._inner or self._differentiate()
        node_rates = add_up(owners(plan.count), tape.times(gradients, direction[plan.column]), tape.size)
        return plan.rates(gradients, partials, tape.partial_rates(operands, node_rates))

    @property
    def is_defined(self) -> bool:
        """Returns whether the values and the first derivatives are all finite, and can be squared."""
        if self._is_defined is None:
            slopes = total_size(self.gradient) + total_size(self._jacobian)
            self._is_defined = abs(self.objective) + total_size(self.rows) + slopes < 1e150
        return self._is_defined

    @property
    def excess(self) -> Floats:
        """Returns how far each row lies above its upper end or, negative, below its lower end."""
        if self._excess is None:
            self._excess = self.rows - np.minimum(np.maximum(self.rows, self.program.row_lower), self.program.row_upper)
        return self._excess

    def lagrangian_gradient(self, multipliers: Floats) -> Floats:
        """∇f + Jᵀλ."""
        return self.program.add_transpose_times(self.jacobian, multipliers, self.gradient.copy())

    def adjoints(self, multipliers: Floats, objective_weight: float = 1.0, to_leaves: bool = True) -> Floats:
        program = self.program
        weights = add_up(program.row_nodes, multipliers, program.tape.size)
        weights[program.objective_node] += objective_weight
        return program.tape.adjoints(self.partials, weights, to_leaves)

    def hessian(self, multipliers: Floats, objective_weight: float = 1.0) -> Floats:
        """Returns the values of ∇²(weight·f + λᵀrows) on the program's Hessian pattern."""
        program = self.program
        if not len(program.hessian.rows):
            return np.zeros(0)
        if not program.structure.has_constant_hessian:
            return self._hessian(multipliers, objective_weight)
        if program.constant_hessian is None:
            program.constant_hessian = self._hessian(np.zeros(program.m), 1.0)
        return program.constant_hessian if objective_weight == 1 else objective_weight * program.constant_hessian

    def _hessian(self, multipliers: Floats, objective_weight: float) -> Floats:
        return self._hessian_with(self.adjoints(multipliers, objective_weight, to_leaves=False))

    def gauss_newton(self, multipliers: Floats) -> Floats:
        """Returns the Hessian without the curvature inside the objective's terms: 2·JᵀWJ for a sum of squares."""
        adjoints = self.program.structure.objective_weights
        if self.program.structure.is_curved:
            adjoints = adjoints + self.adjoints(multipliers, objective_weight=0.0, to_leaves=False)
        return self._hessian_with(adjoints)

    def _hessian_with(self, adjoints: Floats) -> Floats:
        operands, _, gradients = self._inner or self._differentiate()
        return self.program.hessian.evaluate(operands, gradients, adjoints)

    @property
    def gradient_terms(self) -> Floats:
        """Returns, for each variable, the size of the terms that make up ∇f."""
        if self._gradient_terms is None:
            program, tape = self.program, self.program.tape
            sizes: Floats = np.zeros(tape.size)
            sizes[program.objective_node] = 1.0
            slopes = np.abs(self.partials)
            if not total_size(slopes) < np.inf:  # an infinite slope in a row says nothing of the objective
                slopes = np.fmin(slopes, 1e300)
            sizes = tape.passed_back(sizes, slopes)
            self._gradient_terms = program.leaves.to_inputs(sizes[: tape.leaf_count].copy(), in_size=True)
        return self._gradient_terms

    def magnitudes(self) -> tuple[Floats, float]:
        """Returns the size of the terms that make up each row, and the objective. That sets their rounding errors."""
        program, tape = self.program, self.program.tape
        by_node = tape.magnitudes(self.values, self.partials)
        if not total_size(by_node) < np.inf:
            by_node = where(by_node < np.inf, by_node, 0.0)
        own = by_node.item(program.objective_node)
        if not self.objective:  # a residual that has been rounded to 0 is not known to be 0
            squares = where_true(tape.operation == SQUARE.code)
            residuals = by_node[tape.child[tape.first_edge[squares]]]
            own += ROUNDING * dot(np.abs(program.structure.objective_weights[squares]), residuals * residuals)
        return by_node[program.row_nodes], own

    def fixed_gradient(self, multipliers: Floats, objective_weight: float) -> Floats:
        """Returns the Lagrangian's slope in each variable that is fixed."""
        places = self.program.tape.place[self.program.statement.variables[self.program.fixed]]
        return where(places >= 0, self.adjoints(multipliers, objective_weight)[places], 0.0)

    def geodesic_force(self, trial: "Point", step: Floats) -> Floats:
        """For a sum of squares: returns 2·JᵀW times what the residuals at the trial exceed their linear model by."""
        program, tape, partials = self.program, self.program.tape, self.partials
        residuals = tape.child[tape.first_edge[squares := program.structure.curved_terms]]
        linear = tape.passed_on(program.leaves.from_inputs(step), partials)
        excess = (
            2
            * program.structure.objective_weights[squares]
            * (trial.values[residuals] - self.values[residuals] - linear[residuals])
        )
        return program.leaves.to_inputs(
            tape.passed_back(add_up(residuals, excess, tape.size), partials)[: tape.leaf_count]
        )

    def residuals(self) -> tuple[Any, Floats]:
        """For a sum of squares or its root: returns the Jacobian of the weighted residuals, and their values."""
        program, (_, squares, weights) = self.program, loss_of(self.program.statement).terms
        nodes, plan, factors = (
            program.tape.place[program.statement.graph.argument(squares)],
            program.gradients,
            np.sqrt(weights),
        )
        entries, counts = plan.entries(nodes), plan.count[nodes]
        values = (
            self.node_gradients[entries] * factors.repeat(counts),
            plan.column[entries],
            np.append(0, counts.cumsum()),
        )
        in_leaves: Any = sparse.csr_array(values, (len(nodes), program.tape.leaf_count))
        return program.leaves.in_inputs(in_leaves), factors * self.values[nodes]


@dataclass(eq=False, slots=True)
class Candidate:
    """A point of a program with multipliers λ for its rows and ν for its bounds."""

    point: Point
    multipliers: Floats
    bound_multipliers: Floats

    @classmethod
    def bare(cls, point: Point) -> "Candidate":
        return cls(point, np.zeros(point.program.m), np.zeros(point.program.n))
