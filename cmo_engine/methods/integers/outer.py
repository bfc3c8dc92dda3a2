"""Outer approximation, for a convex problem: HiGHS chooses the integers among tangents, and we solve for the rest.

Each convex term gets a variable and tangents of its own, which bounds a sum far better than tangents of the whole.
Tangents lie below a convex function, so the linear problem's bound is one of the whole problem.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from cmo_engine.arrays import Floats, Indices, Mask, add_up, distinct, where_true
from cmo_engine.certificate.gate import Basis
from cmo_engine.graph import operations as op
from cmo_engine.graph.analysis.intervals import intervals_within
from cmo_engine.graph.analysis.terms import terms_of
from cmo_engine.graph.evaluation.parts import compiled
from cmo_engine.graph.evaluation.program import Program
from cmo_engine.methods.integers.highs import Columns, Milp
from cmo_engine.methods.integers.incumbent import Incumbent
from cmo_engine.methods.integers.scaling import WIDEST_ROW, LinearRows, smallest_units
from cmo_engine.reformulation.extension import Extension
from cmo_engine.reformulation.units import Scales, suggested_units

_LINEAR_ROUNDS = 5  # of tangents, before the integers count
_MOST_POINTS = 4  # of those that HiGHS finds in one search, whose tangents are added
_MOST_UNITS = 10.0  # of a variable's unit, over the smallest amount that a linear row speaks of
_LEVEL, _WIDEST_TANGENT = 1e-11, 1e10  # of a term's size; and a tangent's largest entry over its smallest
_MOST_REPEATS = 20
_CUTTING = 1e-7  # of a term's size: a tangent that cuts off less is not added


class _Split:
    """Each nonlinear output, turned so that it is convex, as an affine part plus convex terms."""

    def __init__(self, program: Program) -> None:
        statement, graph = program.statement, program.statement.graph
        degree = program.tape.degree[program.tape.place]
        signs = np.append(1.0, np.where(program.structure.is_nonlinear_row & (program.row_upper == np.inf), -1.0, 1.0))
        terms, constants = terms_of(graph, statement.outputs, signs, graph.is_a(op.LINEAR) & (degree > 1))
        is_nonlinear = degree[terms.nodes] > 1
        # Terms that may only be convex together stay together: those of a quadratic form, and of a stable logarithm.
        is_quadratic, has_peak = degree[terms.nodes] == 2, graph.spread_upward(graph.is_a(op.PEAK))[terms.nodes]
        is_doubtful = is_quadratic & (graph.is_a(op.PRODUCT)[terms.nodes] | (terms.weights < 0))
        is_joined = has_peak | (is_quadratic & np.isin(terms.roots, terms.roots[is_doubtful]))
        keys = np.where(is_joined, terms.roots, len(signs) + np.arange(len(is_joined)))
        groups, group = distinct(np.where(is_nonlinear, keys, terms.roots - len(signs)))
        extension, order = Extension(statement), group.argsort(kind="stable")
        sums = extension.add_sums(terms.nodes[order], terms.weights[order], np.bincount(group))
        owners: Indices = np.zeros(len(groups), np.intp)
        owners[group] = terms.roots
        is_term, ends = groups >= 0, np.zeros(len(sums))
        self._program = Program(
            replace(extension.statement, rows=sums, row_lower=ends, row_upper=ends), program.nonzero_limit
        )
        self._terms, self.owners, self.signs = where_true(is_term), owners[is_term], signs
        values, slopes = self._at(np.zeros(program.n))
        affine = where_true(~is_term)
        self.constants = constants + add_up(owners[affine], values[affine], len(signs))
        self.matrix = sparse.hstack(
            [_placed(owners[affine], len(signs)) @ slopes[affine], _placed(self.owners, len(signs))], "csr"
        )

    def _at(self, x: Floats) -> tuple[Floats, Any]:
        program, point = self._program, self._program.at(x)
        return point.rows, sparse.csr_array(
            (point.jacobian, (program.jacobian_rows, program.jacobian_columns)), (program.m, program.n)
        )

    def spans(self, lower: Floats, upper: Floats) -> Floats:
        """Returns the least and the largest value of each term within these bounds."""
        statement, box = self._program.statement, map(self._program.with_fixed, (lower, upper))
        return intervals_within(statement, *box)[:, statement.rows[self._terms]]

    def terms_at(self, x: Floats) -> tuple[Floats, Any]:
        values, slopes = self._at(x)
        return values[self._terms], slopes[self._terms]


def _placed(rows: Indices, count: int) -> Any:
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (count, len(rows)))


class OuterApproximation:
    def __init__(self, incumbent: Incumbent, relaxed: Floats, box: tuple[Floats, Floats], gap: float) -> None:
        """`relaxed` is the continuous minimum, and the box holds all points as good as the best so far."""
        self._incumbent, self._gap, whole = incumbent, gap, incumbent.program
        program = compiled(incumbent.shrunk(*box), whole.nonzero_limit, may_split=False)
        split = self._split = _Split(program)
        self._n, self._inside, point = program.n, relaxed, program.at(relaxed)
        extents, (values, slopes) = np.maximum(np.abs(relaxed), suggested_units(point)), split.terms_at(relaxed)
        scales = Scales.at(point, extents)
        sizes = np.nan_to_num(np.abs(values) + abs(slopes) @ extents, posinf=0.0)
        self._sizes = np.maximum(sizes, 1e-2 / np.append(scales.objective, scales.rows)[split.owners])
        turned, nowhere = split.signs[1:] < 0, np.outer([-1, 1], np.full(len(values), np.inf))
        lower = np.where(turned, -np.inf, program.row_lower)
        upper = np.where(turned, -program.row_lower, program.row_upper)
        rows = LinearRows(split.matrix[1:], lower - split.constants[1:], upper - split.constants[1:])
        bounds = np.hstack([np.where(incumbent.is_integer, box, [program.lower, program.upper]), nowhere])
        spans, is_integer = np.hstack([box, split.spans(*box)]), np.pad(incumbent.is_integer, (0, len(values)))
        units = np.minimum(
            np.append(extents, 1e-2 * self._sizes), _MOST_UNITS * smallest_units(rows, spans, is_integer)
        )
        costs = split.matrix[[0]].toarray()[0]
        columns = Columns(costs, split.constants[0], bounds, spans, is_integer, np.where(is_integer, 1.0, units))
        self._milp = Milp(columns, point.objective)
        self._milp.add_rows(rows, WIDEST_ROW / _MOST_UNITS)
        self._milp.set(
            mip_heuristic_run_rins=False, mip_heuristic_run_rens=False, mip_heuristic_run_root_reduced_cost=False
        )
        self._milp.set(mip_heuristic_run_feasibility_jump=False, mip_allow_restart=False)
        self._units = columns.units[: self._n]
        self._add_tangents(relaxed)

    def _add_tangents(self, x: Floats, guesses: Floats | None = None) -> int:
        """With the linear problem's `guesses` of the terms, only where those fall short. Returns how many."""
        values, slopes = self._split.terms_at(x)
        if not np.isfinite(values.sum() + slopes.data.sum()):  # on the edge of a domain
            values, slopes = self._split.terms_at(x := x + 1e-3 * (self._inside - x))
        # At a term's own minimum, rounding is all that is left of its slope.
        slopes.data *= np.abs(slopes.data) * self._units[slopes.indices] > _LEVEL * self._sizes.repeat(
            np.diff(slopes.indptr)
        )
        is_cut: Mask = np.isfinite(offsets := slopes @ x - values) & (
            abs(slopes) @ np.abs(self._inside) < 1e9 * self._sizes
        )
        if guesses is not None:
            is_cut &= values - guesses > _CUTTING * self._sizes
        if len(cuts := where_true(is_cut)):
            matrix = sparse.hstack([slopes[cuts], -_placed(cuts, len(values)).T], "csr")
            self._milp.add_rows(LinearRows(matrix, np.full(len(cuts), -np.inf), offsets[cuts]), _WIDEST_TANGENT)
        return len(cuts)

    def _cut_off(self, point: Floats) -> int:
        return self._add_tangents(point[: self._n], point[self._n :])

    def _tighten_the_relaxation(self) -> None:
        self._milp.set_integrality(False)
        for _ in range(_LINEAR_ROUNDS):
            ending = self._milp.solve(0.0, lambda _: None, lambda *_: None)
            self._incumbent.note()
            if ending.status != "solved" or not self._cut_off(ending.x):
                break
        self._milp.set_integrality(True)

    def _note(self, nodes: int, bound: float) -> None:
        self._incumbent.note(nodes, bound, Basis.HIGHS)

    def search(self) -> None:
        """Until the gap is closed, or tangents cannot close it."""
        incumbent, gate, milp, n, repeats = self._incumbent, self._incumbent.gate, self._milp, self._n, 0
        solved: list[Floats] = []  # points whose tangents have to wait until HiGHS has ended

        def offer(point: Floats) -> None:
            if not incumbent.is_tried(point[:n]):
                solved.append(incumbent.offer(point[:n])[0].candidate.point.x)

        self._tighten_the_relaxation()
        while not (gate.is_closed or gate.is_void(Basis.HIGHS)):
            start = None
            if gate.best:
                x = gate.best.candidate.point.x
                start = np.append(x, self._split.terms_at(x)[0])
            milp.set(time_limit=incumbent.observer.seconds_left)
            ending = milp.solve(self._gap / 2, offer, lambda _, bound: self._note(0, bound), start)
            self._note(ending.nodes, ending.bound)
            if ending.status != "solved" or gate.is_closed:
                return
            offer(ending.x)
            cuts, repeats = self._cut_off(ending.x), 0 if solved else repeats + 1
            if not solved and (not cuts or repeats > _MOST_REPEATS):
                return
            for x in solved[-_MOST_POINTS:]:
                self._add_tangents(x)
            solved.clear()
