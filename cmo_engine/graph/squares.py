"""An objective that is a sum of squares, Σ w·r² with w > 0, apart from affine terms."""

from cmo_engine.arrays import Floats, Indices, add_up, any_true, owners, where_true
from cmo_engine.graph.operations import SQUARE
from cmo_engine.graph.program import Point, Program


class Squares:
    def __init__(self, program: Program, nodes: Indices) -> None:
        tape, plan = program.tape, program.gradients
        self._program, self._weights = program, program.objective_weights[nodes]
        self._residuals = tape.child[tape.first_edge[nodes]]
        self._entries, self._rows = plan.entries(self._residuals), owners(plan.count[self._residuals])
        self._columns = plan.column[self._entries]

    @classmethod
    def of(cls, program: Program) -> "Squares | None":
        """None unless the objective is one, with some residual that is not affine."""
        tape = program.tape
        if not any_true(is_square := tape.operation == SQUARE.code) or tape.degree[program.objective_node] <= 2:
            return None
        terms = where_true((program.objective_weights != 0) & (tape.degree > 1) & ~tape.is_sum)
        return cls(program, terms) if (is_square[terms] & (program.objective_weights[terms] > 0)).all() else None

    def gauss_newton(self, point: Point, multipliers: Floats) -> Floats:
        """The Lagrangian's Hessian without the curvature of the residuals: 2·JᵀWJ for the objective."""
        adjoints = self._program.objective_weights
        if self._program.is_curved:
            adjoints = adjoints + point.adjoints(multipliers, objective_weight=0.0, to_leaves=False)
        return point.hessian_with(adjoints)

    def bend(self, origin: Point, trial: Point, straight: Floats) -> Floats:
        """2·JᵀW·(what the residuals at the trial exceed their linear model by, after the step `straight`)."""
        slopes, count = origin.node_gradients[self._entries], len(self._residuals)
        excess = trial.values[self._residuals] - origin.values[self._residuals]
        excess -= add_up(self._rows, slopes * self._program.leaves.from_inputs(straight)[self._columns], count)
        forces = slopes * (2 * self._weights * excess)[self._rows]
        return self._program.leaves.to_inputs(add_up(self._columns, forces, self._program.tape.leaf_count))
