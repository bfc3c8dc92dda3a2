"""Whether a local minimum of the violation shows that no point at all is feasible."""

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import largest
from cmo_engine.graph.analysis.convexity import are_convex_outputs
from cmo_engine.graph.analysis.intervals import intervals
from cmo_engine.graph.analysis.quadratic import is_semidefinite
from cmo_engine.graph.evaluation.program import Candidate, Program


def is_proof(clash: Candidate) -> bool:
    """Returns whether the weighted sum of the rows that clash is convex, and so at its least everywhere."""
    program, point = clash.point.program, clash.point
    shares = np.abs(clash.multipliers * point.excess)
    is_involved = shares > opt.NEGLIGIBLE * largest(shares)
    is_involved[program.statement.defined_variables.rows] = True
    if not (program.structure.is_nonlinear_row & is_involved).any() or has_row_out_of_reach(program):
        return True
    if not program.structure.has_quadratic(program.row_nodes[is_involved]):
        return not program.has_defined_variables and are_convex_outputs(
            program, np.append(0.0, np.sign(clash.multipliers) * is_involved)
        )
    hessian = point.hessian(clash.multipliers * is_involved, objective_weight=0.0)
    return is_semidefinite(program.hessian.rows, program.hessian.columns, hessian, program.n)


def has_row_out_of_reach(program: Program) -> bool:
    """Returns whether the bounds alone keep some row from its ends, by a margin that rounding cannot explain."""
    lowest, highest = intervals(program.statement)[:, program.statement.rows]
    margins = 1e-6 * program.structure.constants
    return bool(((lowest - program.row_upper > margins) | (program.row_lower - highest > margins)).any())
