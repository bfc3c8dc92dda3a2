"""How the answer moves with a parameter p. Along the constraints that hold, the KKT conditions give

    [H  Jᵀ] [dx]     [∂²L/∂x∂p]
    [J  0 ] [dλ] = − [∂rows/∂p],      and the objective changes by ∂L/∂p.

The parameters are variables of the model here, held at their values, so these derivatives are exact.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from cmo_engine import options as opt
from cmo_engine.arrays import Floats, Indices, Mask, any_true, largest, plain, where_true
from cmo_engine.certificate.active_set import active_set_of, touched_ends
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.certificate.newton import NewtonStep
from cmo_engine.explanation.held import conditions_at, with_integers_fixed
from cmo_engine.graph import operations as op
from cmo_engine.graph.analysis.jumps import conditions_in
from cmo_engine.graph.evaluation.program import Candidate, Program
from cmo_engine.graph.model import Model, Statement
from cmo_engine.linear.kkt import kkt_system
from cmo_engine.reformulation.extension import Extension
from cmo_engine.reformulation.formulation import evaluable
from cmo_engine.reformulation.lifting import lift_long_sums
from cmo_engine.reformulation.rewrite import Chain, Solution
from cmo_engine.spec.explanations import Sensitivity
from cmo_engine.spec.faults import quoted

_FELT = 1e-6  # of the largest change that a parameter makes, each in its own scale


def sensitivities(
    model: Model, varied: Model, answer: Solution, nonzero_limit: int, check_in: Callable[[], None]
) -> tuple[dict[str, Sensitivity], list[str]]:
    """`varied` is the model with the parameters as its last variables. The warnings come second."""
    count, found, warnings = model.variable_layout.size, {}, []
    rates = _Rates(*_with_ends_as_rows(model, varied, answer), count, nonzero_limit)
    for name, block in list(varied.variable_layout.blocks.items())[len(model.variable_layout.blocks) :]:
        objective, changes, is_one_sided = np.empty(block.size), np.empty((block.size, count)), False
        for entry in range(block.size):
            check_in()
            objective[entry], changes[entry], turns = rates.along(block.offset + entry)
            is_one_sided |= turns
        columns = model.variable_layout.columns_by_name(changes)
        found[name] = Sensitivity(
            objective=block.nest(plain(model.sense * objective)),
            variables={variable: block.nest(column) for variable, column in columns.items()},
            is_one_sided=is_one_sided,
        )
        if is_one_sided:
            warnings.append(
                f"The sensitivities to {quoted(name)} are one-sided: the least change of it, one way or the other, "
                "changes which constraints are active."
            )
    return found, warnings


def _with_ends_as_rows(model: Model, varied: Model, answer: Solution) -> tuple[Statement, Solution]:
    """An end that depends on a parameter becomes a row, value − end, and takes its multiplier along."""
    stated, m, extra = varied.statement, len(varied.statement.rows), len(varied.start) - len(model.start)
    variables, nowhere = np.append(answer.variables, varied.start[len(model.start) :]), np.full(extra, np.inf)
    given = with_integers_fixed(model.statement, variables)
    ends = np.array([np.r_[given.row_lower, given.lower, -nowhere], np.r_[given.row_upper, given.upper, nowhere]])
    multipliers = np.nan_to_num(np.r_[answer.multipliers, answer.bound_multipliers, np.zeros(extra)])
    end_nodes, is_closed = varied.end_nodes.copy(), ends[0] == ends[1]
    end_nodes[:, m + stated.integers] = -1
    end_nodes[1, is_closed & (end_nodes[0] >= 0)] = -1
    active_set, places = np.nonzero(end_nodes >= 0)
    ends[active_set, places] = np.where(active_set, np.inf, -np.inf)
    ends[:, places[is_closed[places]]] = [[-np.inf], [np.inf]]
    moved = multipliers[places] * (is_closed[places] | ((multipliers[places] > 0) == active_set))
    np.subtract.at(multipliers, places, moved)
    extension = Extension(
        replace(stated, row_lower=ends[0, :m], row_upper=ends[1, :m], lower=ends[0, m:], upper=ends[1, m:])
    )
    rows = extension.add_combinations(
        np.append(stated.rows, stated.variables)[places], -1.0, end_nodes[active_set, places]
    )
    extension.require(
        rows,
        np.where(is_closed[places] | (active_set == 0), 0.0, -np.inf),
        np.where(is_closed[places] | (active_set == 1), 0.0, np.inf),
    )
    return extension.statement, Solution(variables, np.append(multipliers[:m], moved), multipliers[m:])


def _watch_the_kinks(statement: Statement) -> Extension:
    """Returns a row that asks for nothing, for each argument that is 0 at a kink. An answer on a kink stays on it."""
    extension, graph = Extension(statement), statement.graph
    is_used = graph.needed_for(statement.outputs)
    maxima = where_true(graph.is_a(op.MAXIMUM) & is_used)
    pieces = extension.add_combinations(graph.child[graph.edges_of(maxima)], -1.0, maxima.repeat(graph.arity[maxima]))
    if len(sums := where_true(graph.is_a(op.SUM_LARGEST) & is_used)):  # each entry less the last that is taken
        entries, counts, taken = graph.child[graph.edges_of(sums)], graph.arity[sums], np.ceil(graph.parameter[sums])
        more, fewer = (extension.add_reductions(op.SUM_LARGEST, entries, counts, each) for each in (taken, taken - 1))
        lasts = extension.add_combinations(more, -1.0, fewer)
        pieces = np.append(pieces, extension.add_combinations(entries, -1.0, lasts.repeat(counts)))
    extension.require(np.append(graph.argument(where_true(graph.is_a(op.ABS) & is_used)), pieces), -np.inf, np.inf)
    return extension


def _watch_the_steps(statement: Statement) -> Extension:
    """The same for conditions and floors. An answer at an open end keeps its distance."""
    extension, graph = Extension(statement), statement.graph
    floors = where_true(graph.is_a(op.FLOOR) & graph.needed_for(statement.outputs))
    fractions = extension.add_combinations(graph.argument(floors), -1.0, floors)
    rests = extension.add_sums(fractions, 1.0, np.ones(len(floors), np.intp), -1.0)
    extension.require(np.r_[graph.argument(conditions_in(statement)), fractions, rests], -np.inf, np.inf)
    return extension


class _Rates:
    def __init__(self, statement: Statement, answer: Solution, count: int, nonzero_limit: int) -> None:
        """The variables from `count` on are the parameters."""
        chain = Chain(evaluable(statement), (_watch_the_steps, _watch_the_kinks, lift_long_sums))
        program = self._program = Program(chain.statement, nonzero_limit)
        conditions = conditions_at(program, chain.forward(answer))
        self._count, self._columns = count, program.free.searchsorted(np.arange(len(statement.variables)))
        is_parameter = np.zeros(program.n, bool)
        is_parameter[self._columns[count:]] = True
        is_kink = (
            (program.row_lower == -np.inf)
            & (program.row_upper == np.inf)
            & (np.arange(program.m) >= len(statement.rows))
        )
        is_step = np.arange(program.m) < len(chain.links[0].statement.rows)
        reach = np.where(is_step, opt.WIDEST_OPEN_END * opt.OPEN_END, opt.TOUCHING)
        is_kink &= np.abs(conditions.point.rows) <= reach * conditions.slopes[: program.m]
        self._is_touched, active_set = touched_ends(conditions) != 0, active_set_of(conditions, opt.TOUCHING)
        self._is_loose = (active_set != 0) & (program.lower_ends < program.upper_ends)
        is_pinned = np.append(is_kink, is_parameter)
        # They are held where they are; and the multipliers of the kinks and the ties come from a first solve.
        program.lower_ends[is_pinned] = program.upper_ends[is_pinned] = conditions.values[is_pinned]
        system, active_set = kkt_system(program, where_true(is_parameter)), np.where(is_pinned, 1.0, active_set)
        self._step = step = NewtonStep(conditions, system, active_set)
        if any_true(is_kink) or program.has_defined_variables:
            conditions = FirstOrder(Candidate(conditions.point, step.multipliers, 0 * step.changes), conditions.scales)
            self._step = NewtonStep(conditions, system, active_set)
        self._prepare(conditions, active_set != 0, is_parameter)

    def _prepare(self, conditions: FirstOrder, is_held: Mask, is_parameter: Mask) -> None:
        program, point = self._program, conditions.point
        self._conditions, self._is_held = conditions, is_held
        self._slopes = point.lagrangian_gradient(conditions.candidate.multipliers * is_held[: program.m])
        multiplier_terms = np.abs(np.append(conditions.candidate.multipliers, self._slopes)) * conditions.slopes
        self._is_loose &= multiplier_terms <= opt.TOUCHING * conditions.objective_scale
        upper: Any = sparse.coo_array(
            (conditions.hessian, (program.hessian.rows, program.hessian.columns)), (program.n, program.n)
        )
        self._hessian = (upper + sparse.triu(upper, 1).T).tocsc()
        pattern = program.jacobian_rows, program.jacobian_columns
        self._jacobian = sparse.csc_array((point.jacobian, pattern), (program.m, program.n))
        self._is_own: Mask = program.free < self._count

    def along(self, parameter: int) -> tuple[float, Floats, bool]:
        """Returns the rates of the objective and of the variables, and whether they hold on one side only."""
        program, conditions, column = self._program, self._conditions, self._columns[parameter]
        changes, multipliers = self._step.active.solve(
            -_column(self._hessian, column), -(own := _column(self._jacobian, column))
        )
        changes[column] = 1.0
        moves = np.append(self._jacobian @ changes, changes) / conditions.slopes
        felt = _FELT * max(
            largest(changes / conditions.extents), largest(np.nan_to_num(own / conditions.slopes[: program.m]))
        )
        is_moved = np.abs(moves) > felt
        is_moved[program.m + column] = False
        is_overdetermined = bool(any_true(is_moved & self._is_held))  # more constraints hold than can go on holding
        turns = is_overdetermined or any_true(is_moved & self._is_touched)
        if any_true(self._is_loose):
            multiplier_terms = (
                np.append(multipliers, self._hessian @ changes + multipliers @ self._jacobian) * conditions.slopes
            )
            turns |= largest(multiplier_terms[self._is_loose]) > felt * conditions.objective_scale
        rates = np.zeros(self._count)
        rates[program.free[self._is_own]] = np.where(self._step.is_free | is_overdetermined, np.nan, changes)[
            self._is_own
        ]
        return float(self._slopes[column]), rates, turns


def _column(matrix: Any, column: int | Indices) -> Floats:
    result, entries = np.zeros(matrix.shape[0]), slice(matrix.indptr[column], matrix.indptr[column + 1])
    result[matrix.indices[entries]] = matrix.data[entries]
    return result
