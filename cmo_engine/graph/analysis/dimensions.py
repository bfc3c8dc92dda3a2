"""The sizes that a problem's own numbers suggest for its variables: dimensional analysis, by least squares.

Terms that are added are taken to be alike in size, and the argument of a function such as exp to be near 1. In the
logarithms of the sizes these are linear equations, since a product adds them and a power multiplies them. Scaling a
variable shifts their solution by just that factor, and scaling a row or the objective leaves it as it is.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dposv
from scipy.sparse.linalg import LinearOperator, cg

from cmo_engine.arrays import (
    NO_INDICES,
    Floats,
    Indices,
    Mask,
    add_up,
    all_true,
    concatenate,
    owners,
    where,
    where_true,
)
from cmo_engine.graph import operations as op
from cmo_engine.graph.analysis.chains import differences
from cmo_engine.graph.evaluation.program import Program
from cmo_engine.graph.evaluation.tape import Tape
from cmo_engine.graph.nodes import Matrix

_SUMS = (op.LINEAR, op.MAXIMUM, op.PEAK, op.SELECT, op.SUM_LARGEST, op.FACTORS)
_POWERS = {op.PRODUCT: 1.0, op.ABS: 1.0, op.SQUARE: 2.0, op.SQRT: 0.5, op.RECIPROCAL: -1.0, op.OF_FACTORS: -1.0}
_ANY_SIZE = (*_SUMS, *_POWERS, op.POWER, op.VARIABLE_POWER, op.IS_POSITIVE, op.ATAN2, op.SPLINE, op.XLOGY, op.EXPANDED)
_HINT = 1e-2  # the weight of what only counts where nothing else does
_ROW_CONSTANT = 0.1
_IDLE = 1e4  # times a row's terms
_RESIDUE = 1e-13  # such a constant is most likely what rounding left of a 0
_IS_SUM = np.array([each in _SUMS for each in op.OPERATIONS])
_POWER = np.array([_POWERS.get(each, 0.0) for each in op.OPERATIONS])
_WANTS_ONE = np.array([_HINT if each is op.LOG else float(each not in _ANY_SIZE) for each in op.OPERATIONS])
_LAST_RESORT = 1e-9  # the weight of the guess that a size is 1
_LARGEST_DENSE = 50_000  # nodes times unknowns
_MOST_ITERATIONS = 60


def suggested_sizes(program: Program, hints: Floats, is_known: Mask, is_blank: Mask | bool = False) -> Floats:
    """`hints` has the sizes that are known and, for the others, a guess or 0. Blank variables start at 0."""
    if all_true(is_known):
        return hints
    suggested = _fitted_sizes(program, hints, is_known, is_blank, NO_INDICES)
    idle = _idle_rows(program, suggested)
    return _fitted_sizes(program, hints, is_known, is_blank, idle) if len(idle) else suggested


def _idle_rows(program: Program, sizes: Floats) -> Indices:
    """Returns the inequalities whose limit is far beyond their terms at these sizes, as 1e20 for "no limit" is."""
    if not program.m or all_true(program.is_equality):
        return NO_INDICES
    point = program.at(sizes)
    rooms = np.minimum(point.rows - program.row_lower, program.row_upper - point.rows)
    terms = np.abs(point.rows - program.tape.parameter[program.row_nodes])
    return where_true(rooms > _IDLE * (terms + program.jacobian_times(np.abs(point.jacobian), sizes)))


def _fitted_sizes(program: Program, hints: Floats, is_known: Mask, is_blank: Mask | bool, idle: Indices) -> Floats:
    """The constants of the `idle` rows have no say."""
    tape, plan = program.tape, program.gradients
    logs = np.log(where(hints > 0, hints, 1.0))
    matrices = [_Terms.of(matrix, logs) for matrix in program.leaves.matrices]
    leaf_logs = concatenate([logs, *(each.rows for each in matrices)]) if matrices else logs

    # A curved row may feed its state back, so that the increments do not add up.
    is_affine_equality = program.is_equality & ~program.structure.is_nonlinear_row
    links = differences(tape, program.row_nodes[is_affine_equality], is_blank & ~is_known)
    powers, sizes, weights, misfits = _equations(tape, leaf_logs, program.row_nodes, program.row_nodes[idle], *links)
    ends = np.abs([program.row_lower, program.row_upper])
    ends = where(ends < np.inf, ends, 0.0).max(axis=0)
    ends[idle] = 0.0
    nodes = program.row_nodes[rows := where_true((ends > 0) & (sizes[program.row_nodes] > -np.inf))]
    weights[nodes] += 1.0
    misfits[nodes] += sizes[nodes] - np.log(ends[rows])
    weights[: program.n] += where(hints > 0, _HINT, _LAST_RESORT)
    # A node's log size changes by A·d when those of the unknowns change by d. So Aᵀ·weights·A·d = −Aᵀ·misfits.
    unknowns = where_true(~is_known)
    entries = plan.entries(np.arange(tape.size))
    pattern, slopes = (owners(plan.count), plan.column[entries]), plan.evaluate(powers)[entries]
    if tape.size * program.n <= _LARGEST_DENSE and not matrices:
        table = np.zeros((tape.size, program.n))
        table[pattern] = slopes
        table = table[:, unknowns]
        logs[unknowns] -= dposv((table.T * weights) @ table, misfits @ table)[1]
    else:
        # A matrix adds one unknown, the size of its terms: its rows follow that, and its columns are held to it.
        count, parts = program.n + len(matrices), program.leaves.part_of(pattern[1])
        columns = where(parts < 0, pattern[1], program.n + parts)
        rows = pattern[0]
        for place, each in enumerate(matrices, program.n):
            added = np.arange(len(each.columns)).repeat(2) + len(weights)
            rows, slopes = np.append(rows, added), np.append(slopes, np.tile([1.0, -1.0], len(each.columns)))
            columns = np.append(columns, np.column_stack([each.columns, np.full(len(each.columns), place)]))
            weights = np.append(weights, np.full(len(each.columns), len(each.rows)))
            misfits = np.append(misfits, len(each.rows) * each.deviations)
        slopes *= ~np.append(is_known, np.zeros(len(matrices), bool))[columns]
        starts = np.append(0, np.bincount(rows, minlength=len(weights)).cumsum())
        whole = sparse.csr_array((slopes, columns, starts), (len(weights), count))
        logs[unknowns] -= _iterated(whole, weights, misfits)[unknowns]
    suggested: Floats = np.exp(where(np.abs(logs) < 150, logs, 0.0))
    return suggested


class _Terms(NamedTuple):
    """Log sizes in a matrix: of its rows, and of each column's typical term beside their mean."""

    rows: Floats
    columns: Indices
    deviations: Floats

    @classmethod
    def of(cls, matrix: Matrix, logs: Floats) -> "_Terms":
        typical = np.ones(len(matrix.nodes)) @ matrix.sizes / len(matrix.nodes)
        is_used = typical > 0
        terms = np.log(typical[is_used]) + logs[matrix.columns[is_used]]
        mean = terms.sum() / max(len(terms), 1)
        return cls(
            np.log(matrix.sizes @ where(is_used, 1 / typical, 0.0)) + mean, matrix.columns[is_used], terms - mean
        )


def _equations(
    tape: Tape, logs: Floats, rows: Indices, idle: Indices, links: Indices, lengths: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Returns, for each edge, the power of the child's size in its parent's. By node, its log size, and its normal
    equation."""
    parents, children, size = tape.parent, tape.child, tape.size
    codes = tape.operation[parents]
    is_term, is_linear = _IS_SUM[codes], tape.operation == op.LINEAR.code
    powers = where(codes == op.POWER.code, tape.parameter[parents], _POWER[codes])
    factors = where(is_linear[parents], np.log(np.abs(tape.weight)), 0.0)
    factors[tape.first_edge[:-1][tape.operation == op.SELECT.code]] = -np.inf  # a condition is no term
    factors[links] -= np.log(lengths)
    constants = np.log(np.abs(tape.parameter * is_linear))
    constants[idle] = -np.inf
    has_constant = constants > -np.inf
    # A row of several terms may balance them among themselves, whatever its constant.
    say = has_constant.astype(float)
    several = rows[tape.arity[rows] > 1]
    say[several] *= where(constants[several] < np.log(_RESIDUE), _HINT**2, _ROW_CONSTANT)
    sizes, counts = constants.copy(), np.zeros(size)  # −∞ for what is always 0
    sizes[: tape.leaf_count], constants[~has_constant] = logs, 0.0
    deviations = np.zeros(len(children))
    for nodes, edges in tape.levels:
        terms, owner = sizes[children[edges]] + factors[edges], parents[edges] - nodes.start
        is_live = terms > -np.inf
        counted = is_term[edges] & is_live
        varying = np.bincount(owner, counted)
        spread = np.log(np.maximum(varying, 1.0))  # a constant balances all the other terms together
        count = counts[nodes] = varying + say[nodes]
        powers[edges] = where(counted, 1 / count[owner], powers[edges])
        means = np.bincount(owner, where(powers[edges] != 0, powers[edges] * terms, 0.0))
        means += where(has_constant[nodes], (constants[nodes] - spread) * say[nodes] / count, 0.0)
        deviations[edges] = where(counted, terms - means[owner], 0.0)
        sizes[nodes] = where(
            np.isfinite(means) & (~_IS_SUM[tape.operation[nodes]] | (count > 0)), means + spread, -np.inf
        )
    is_live = sizes[children] > -np.inf
    wants_one = _WANTS_ONE[codes] * is_live
    weights = add_up(children, (is_term & (powers != 0)) + wants_one, size) - counts
    return (
        powers,
        sizes,
        weights,
        add_up(children, deviations + wants_one * where(is_live, sizes[children], 0.0), size),
    )


def _iterated(table: sparse.csr_array, weights: Floats, misfits: Floats) -> Floats:
    """By conjugate gradients, as the normal matrix may be dense. A size needs few digits."""
    count, transposed = table.shape[1], table.T
    normal = LinearOperator((count, count), lambda vector: transposed @ (weights * (table @ vector)), dtype=float)
    squares = table.data**2 * weights.repeat(np.diff(table.indptr))
    diagonal = np.maximum(add_up(table.indices, squares, count), _LAST_RESORT)  # type: ignore[arg-type]
    return cg(normal, transposed @ misfits, rtol=1e-3, maxiter=_MOST_ITERATIONS, M=sparse.diags_array(1 / diagonal))[0]
