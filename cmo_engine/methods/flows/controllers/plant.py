"""The paper's plant: dx/dt = −∇f − Jᵀλ, with the constraints as its output y and the multipliers as its input."""

from typing import Any

import numpy as np
from scipy import sparse

from cmo_engine.arrays import Floats, Indices, add_up, owners
from cmo_engine.graph.evaluation.program import Candidate, Point, Program

_DENSE_STATES = 300  # up to this many, the closed loop's matrices are dense
_SMALLEST_SLACK = 1e-3
_SLACK_ON_THE_EDGE = 0.1  # dz/dt = −2zλ, so a slack that started at 0 would stay there

Matrix = Any  # a NumPy array or, for a large plant, a SciPy sparse one


class Plant:
    """Outputs are the equalities h = 0, then each end of the other rows, then each bound, all written g ≤ 0.

    With squared slacks, an inequality's output is g + z², and z joins x in the plant's state.
    """

    def __init__(self, program: Program, has_slacks: bool) -> None:
        self.program, n, m = program, program.n, program.m
        lower, upper = (
            np.concatenate([program.row_lower, program.lower]),
            np.concatenate([program.row_upper, program.upper]),
        )
        equalities = np.flatnonzero(lower == upper)
        ends = np.flatnonzero(np.column_stack([lower > -np.inf, upper < np.inf]) & (lower < upper)[:, None])
        # Which row (below m) or variable (from m on) each output belongs to, and with which sign.
        self.owner: Indices = np.concatenate([equalities, ends // 2])
        self.signs: Floats = np.concatenate([np.ones(len(equalities)), 2.0 * (ends % 2) - 1])
        self.offsets: Floats = np.where(self.signs > 0, upper[self.owner], -lower[self.owner])
        self.equalities, self.outputs = len(equalities), len(self.owner)
        self.row_outputs = int(np.count_nonzero(self.owner < m))
        self.slacks = self.outputs - self.equalities if has_slacks else 0
        self.is_clipped = self.outputs > self.equalities and not has_slacks
        self.states = n + self.slacks
        self._nodes: Indices = np.concatenate([program.row_nodes, np.arange(n)])[self.owner]
        self.entries = program.gradients.entries(self._nodes)
        self.rows, self.columns = owners(program.gradients.count[self._nodes]), program.gradients.column[self.entries]
        self.entry_signs: Floats = self.signs[self.rows]
        self.is_dense = self.states + self.outputs <= _DENSE_STATES

    def start(self, x: Floats, is_warm: bool) -> Floats:
        """x and, if there are any, slacks that make the outputs of satisfied inequalities 0."""
        if not self.slacks:
            return x
        matching = np.sqrt(-self.constraints(self.program.at(x))[self.equalities :])
        return np.concatenate(
            [x, np.where(matching >= _SMALLEST_SLACK, matching, _SMALLEST_SLACK if is_warm else _SLACK_ON_THE_EDGE)]
        )

    def constraints(self, point: Point) -> Floats:
        """h and g, without slacks."""
        return self.signs * point.values[self._nodes] - self.offsets

    def jacobian(self, point: Point) -> Floats:
        return self.entry_signs * point.node_gradients[self.entries]

    def output_multipliers(self, multipliers: Floats, bound_multipliers: Floats) -> Floats:
        """Each multiplier of a row or variable goes to the end that its sign points at."""
        result = self.signs * np.concatenate([multipliers, bound_multipliers])[self.owner]
        has_two_ends = np.bincount(self.owner)[self.owner] == 2
        return np.where(has_two_ends, np.maximum(result, 0.0), result)

    def candidate(self, point: Point, multipliers: Floats) -> Candidate:
        m = self.program.m
        merged = add_up(self.owner, self.signs * multipliers, m + self.program.n)
        return Candidate(point, merged[:m], merged[m:])

    def matrix(self, values: Floats, rows: Indices, columns: Indices, shape: tuple[int, int]) -> Matrix:
        if self.is_dense:
            return add_up(rows * shape[1] + columns, values, shape[0] * shape[1]).reshape(shape)
        return sparse.csr_array((values, (rows, columns)), shape=shape)

    def diagonal(self, values: Floats) -> Matrix:
        return np.diag(values) if self.is_dense else sparse.diags_array(values, format="csr")

    def _output_matrix(self, values: Floats, slack_values: Floats) -> Matrix:
        slacks = np.arange(self.slacks)
        rows = np.concatenate([self.rows, self.equalities + slacks])
        columns = np.concatenate([self.columns, self.program.n + slacks])
        return self.matrix(np.concatenate([values, slack_values]), rows, columns, (self.outputs, self.states))

    def jacobian_matrix(self, point: Point, state: Floats) -> Matrix:
        """J: the outputs' derivative in the plant's state."""
        return self._output_matrix(self.jacobian(point), 2 * state[self.program.n : self.states])

    def jacobian_rate_matrix(self, point: Point, rate: Floats) -> Matrix:
        """dJ/dt, which is also the derivative of J·rate in the state, for a fixed rate."""
        n = self.program.n
        rates = self.entry_signs * point.node_gradient_rates(rate[:n])[self.entries]
        return self._output_matrix(rates, 2 * rate[n : self.states])

    def hessian_matrix(self, point: Point, multipliers: Floats) -> Matrix:
        """H: the Lagrangian's Hessian in the plant's state."""
        plan, slacks = self.program.hessian, np.arange(self.program.n, self.states)
        upper = point.hessian(self.candidate(point, multipliers).multipliers)
        values = [upper, upper * (plan.rows != plan.columns), 2 * multipliers[self.outputs - self.slacks :]]
        rows, columns = [plan.rows, plan.columns, slacks], [plan.columns, plan.rows, slacks]
        return self.matrix(*map(np.concatenate, (values, rows, columns)), (self.states, self.states))  # type: ignore[call-arg,arg-type]


def dense(matrix: Matrix) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())
