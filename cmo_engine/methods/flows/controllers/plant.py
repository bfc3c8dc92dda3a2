"""The paper's plant: dx/dt = −∇f − Jᵀλ, with the constraints as its output y and the multipliers as its input."""

from typing import Any

import numpy as np
from scipy import sparse

from cmo_engine.arrays import Floats, Indices, add_up
from cmo_engine.graph.evaluation.program import Candidate, Point, Program
from cmo_engine.methods.flows.controllers.moving import Time
from cmo_engine.methods.flows.controllers.proximal import Proximal
from cmo_engine.methods.flows.controllers.slopes import Slopes
from cmo_engine.reformulation.split import SplitKinks

_DENSE_STATES = 300  # up to this many, the closed loop's matrices are dense
_SMALLEST_SLACK = 1e-3
_SLACK_ON_THE_EDGE = 0.1  # dz/dt = −2zλ, so a slack that started at 0 would stay there

Matrix = Any  # a NumPy array or, for a large plant, a SciPy sparse one


class Plant:
    """Outputs are the equalities h = 0, then each end of the other rows, then each bound, all written g ≤ 0.

    With squared slacks, an inequality's output is g + z². The plant's state is x, then z, then the multipliers of
    proximal kinks. x is the first n of the program's variables; after those come the time and the kinks' own.
    """

    def __init__(
        self, program: Program, has_slacks: bool, split: SplitKinks | None = None, is_moving: bool = False
    ) -> None:
        self.program, m = program, program.m
        n = self.n = program.n - is_moving - (split.added_variables if split else 0)
        self.kinks = Proximal(split, program, n) if split else None
        lower, upper = program.lower_ends.copy(), program.upper_ends.copy()
        if self.kinks:
            lower[:m][self.kinks.rows], upper[:m][self.kinks.rows] = -np.inf, np.inf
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
        self.states = n + self.slacks + (self.kinks.size if self.kinks else 0)
        self.slack_states, self.kink_states = slice(n, n + self.slacks), slice(n + self.slacks, self.states)
        self._nodes: Indices = np.concatenate([program.row_nodes, np.arange(n)])[self.owner]
        slopes = Slopes(program, self._nodes, n)
        self.entries, self.rows, self.columns = slopes.entries, slopes.rows, slopes.columns
        self.entry_signs: Floats = self.signs[self.rows]
        self.time = Time(program, n, self._nodes, self.signs) if is_moving else None
        # A quadratic objective under affine equalities, with no time and no kinks.
        self.is_linear = program.structure.has_constant_hessian and self.outputs == self.equalities and n == program.n
        self.is_dense = self.states + self.outputs <= _DENSE_STATES

    def at(self, state: Floats, t: float = 0.0) -> Point:
        if self.n == self.program.n:
            return self.program.at(state[: self.n])
        variables = t * self.time.direction if self.time else np.zeros(self.program.n)
        variables[: self.n] = state[: self.n]
        return self.program.at(variables)

    def start(self, x: Floats, is_warm: bool) -> Floats:
        """Returns the state at x. Slacks make the outputs of satisfied inequalities 0."""
        state = np.pad(x[: self.n], (0, self.states - self.n))
        if self.slacks:
            matching = np.sqrt(-self.constraints(self.at(x))[self.equalities :])
            least = _SMALLEST_SLACK if is_warm else _SLACK_ON_THE_EDGE
            state[self.slack_states] = np.where(matching >= _SMALLEST_SLACK, matching, least)
        return state

    def gradient(self, point: Point, state: Floats, rate: Floats) -> Floats:
        """Returns ∇f, with the pull of proximal kinks. Their multipliers' rates are written into `rate`."""
        if not self.kinks:
            return point.gradient[: self.n]
        pull, rate[self.kink_states] = self.kinks.pull_and_rate(point, state[self.kink_states])
        return point.gradient[: self.n] + pull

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
        columns = np.concatenate([self.columns, self.n + slacks])
        return self.matrix(np.concatenate([values, slack_values]), rows, columns, (self.outputs, self.states))

    def jacobian_matrix(self, point: Point, state: Floats) -> Matrix:
        """J: the outputs' derivative in the plant's state."""
        return self._output_matrix(self.jacobian(point), 2 * state[self.slack_states])

    def jacobian_rate_matrix(self, point: Point, rate: Floats) -> Matrix:
        """dJ/dt, which is also the derivative of dh/dt in the state, for a fixed rate."""
        direction = self.time.direction.copy() if self.time else np.zeros(self.program.n)
        direction[: self.n] = rate[: self.n]
        rates = self.entry_signs * point.node_gradient_rates(direction)[self.entries]
        return self._output_matrix(rates, 2 * rate[self.slack_states])

    def hessian_matrix(self, point: Point, multipliers: Floats, state: Floats | None = None) -> Matrix:
        """H: the Lagrangian's Hessian in the plant's state. Given that state, proximal kinks add their terms."""
        plan, slacks = self.program.hessian, np.arange(self.n, self.n + self.slacks)
        of_rows, of_kinks = self.candidate(point, multipliers).multipliers, None
        if self.kinks and state is not None:
            of_rows[self.kinks.rows] = self.kinks.subgradient(point, state[self.kink_states])
            of_kinks = self.kinks.linearized(point, state[self.kink_states], self.states)
        is_in_x = np.maximum(plan.rows, plan.columns) < self.n
        upper, i, j = point.hessian(of_rows)[is_in_x], plan.rows[is_in_x], plan.columns[is_in_x]
        values = [upper, upper * (i != j), 2 * multipliers[self.outputs - self.slacks :]]
        entries = np.concatenate(values), np.concatenate([i, j, slacks]), np.concatenate([j, i, slacks])
        hessian = self.matrix(*entries, (self.states, self.states))
        return hessian if of_kinks is None else hessian + (of_kinks.toarray() if self.is_dense else of_kinks)


def dense(matrix: Matrix) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())
