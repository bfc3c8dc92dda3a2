"""Outer approximation, for a convex problem: HiGHS chooses the integers among tangents, and we solve for the rest.

Each convex term gets a variable and tangents of its own, which bounds a sum far better than tangents of the whole.
Tangents lie below a convex function, so the linear problem's bound is one of the whole problem.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from cmo_engine.arrays import Floats, Indices, Mask, add_up, distinct, where_true
from cmo_engine.graph import operations as op
from cmo_engine.graph.program import Point, Program
from cmo_engine.graph.terms import terms_of
from cmo_engine.methods.integers.highs import Milp
from cmo_engine.methods.integers.incumbent import Incumbent
from cmo_engine.reformulation.extension import Extension

_LINEAR_ROUNDS = 5  # of tangents, before the integers count
_MOST_POINTS = 3  # of HiGHS's own, that are solved for after each of its searches
_MOST_REPEATS = 20
_CUTTING = 1e-7  # of a term's size: a tangent that cuts off less is not added


class _Split:
    """Each nonlinear output, turned so that it is convex, as an affine part plus convex terms."""

    def __init__(self, program: Program) -> None:
        statement, graph = program.statement, program.statement.graph
        degree = program.tape.degree[program.tape.place]
        signs = np.append(1.0, np.where(program.is_nonlinear_row & (program.row_upper == np.inf), -1.0, 1.0))
        terms, constants = terms_of(graph, statement.outputs, signs, graph.is_a(op.LINEAR) & (degree > 1))
        is_bent = degree[terms.nodes] > 1
        # Terms that may only be convex together stay together: those of a quadratic form, and of a stable logarithm.
        is_quadratic, has_peak = degree[terms.nodes] == 2, graph.spread_upward(graph.is_a(op.PEAK))[terms.nodes]
        is_doubtful = is_quadratic & (graph.is_a(op.PRODUCT)[terms.nodes] | (terms.weights < 0))
        is_joined = has_peak | (is_quadratic & np.isin(terms.roots, terms.roots[is_doubtful]))
        keys = np.where(is_joined, terms.roots, len(signs) + np.arange(len(is_joined)))
        groups, group = distinct(np.where(is_bent, keys, terms.roots - len(signs)))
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

    def terms_at(self, x: Floats) -> tuple[Floats, Any]:
        values, slopes = self._at(x)
        return values[self._terms], slopes[self._terms]


def _placed(rows: Indices, count: int) -> Any:
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (count, len(rows)))


class OuterApproximation:
    def __init__(self, incumbent: Incumbent, relaxed: Point, gap: float) -> None:
        self._incumbent, self._gap, program = incumbent, gap, incumbent.program
        split = self._split = _Split(program)
        self._n, self._inside = program.n, relaxed.x
        units = np.maximum(np.abs(relaxed.x), incumbent.scales.variables)
        values, slopes = split.terms_at(relaxed.x)
        sizes = np.nan_to_num(np.abs(values) + abs(slopes) @ units, posinf=0.0)
        self._sizes = np.maximum(
            sizes, 1e-2 / np.append(incumbent.scales.objective, incumbent.scales.rows)[split.owners]
        )
        nowhere, turned = np.full(len(values), np.inf), split.signs[1:] < 0
        ends = np.append(program.lower, -nowhere), np.append(program.upper, nowhere)
        worth = 1e-2 * (abs(relaxed.objective) or 1 / incumbent.scales.objective)
        costs = split.matrix[[0]].toarray()[0]
        self._milp = Milp(
            costs, split.constants[0], ends, incumbent.integers, np.append(units, 1e-2 * self._sizes), worth
        )
        lower, upper = (
            np.where(turned, -np.inf, program.row_lower),
            np.where(turned, -program.row_lower, program.row_upper),
        )
        self._milp.add_rows(split.matrix[1:], lower - split.constants[1:], upper - split.constants[1:])
        self._milp.set(
            mip_heuristic_run_rins=False, mip_heuristic_run_rens=False, mip_heuristic_run_root_reduced_cost=False
        )
        self._milp.set(mip_heuristic_run_feasibility_jump=False, mip_allow_restart=False)
        self._add_tangents(relaxed.x)

    def _add_tangents(self, x: Floats, guesses: Floats | None = None) -> int:
        """With the linear problem's `guesses` of the terms, only where those fall short. Returns how many."""
        values, slopes = self._split.terms_at(x)
        if not np.isfinite(values.sum() + slopes.data.sum()):  # on the edge of a domain
            values, slopes = self._split.terms_at(x := x + 1e-3 * (self._inside - x))
        is_cut: Mask = np.isfinite(offsets := slopes @ x - values) & (
            abs(slopes) @ np.abs(self._inside) < 1e9 * self._sizes
        )
        if guesses is not None:
            is_cut &= values - guesses > _CUTTING * self._sizes
        if len(cuts := where_true(is_cut)):
            matrix = sparse.hstack([slopes[cuts], -_placed(cuts, len(values)).T])
            self._milp.add_rows(matrix, np.full(len(cuts), -np.inf), offsets[cuts])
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

    def search(self) -> bool:
        """Whether it ran to its end. If not, tangents cannot close the gap."""
        incumbent, milp, n, repeats = self._incumbent, self._milp, self._n, 0
        self._tighten_the_relaxation()
        while incumbent.bound < incumbent.cutoff:
            points, start = list[Floats](), None
            if incumbent.best:
                x = incumbent.best.candidate.point.x
                start = np.append(x, self._split.terms_at(x)[0])
            milp.set(time_limit=incumbent.observer.seconds_left)
            ending = milp.solve(self._gap / 2, points.append, lambda _, bound: incumbent.note(0, bound), start)
            if ending.status != "solved":
                is_empty = ending.status == "infeasible" and not incumbent.best
                incumbent.note(ending.nodes, np.inf if is_empty else -np.inf)
                return is_empty
            incumbent.note(ending.nodes, ending.bound)
            if incumbent.bound >= incumbent.cutoff:
                break
            is_new = not incumbent.is_tried(ending.x[:n])
            cuts = self._cut_off(ending.x)
            for point in [ending.x, *points[::-1][:_MOST_POINTS]]:
                if not incumbent.is_tried(point[:n]):
                    self._add_tangents(incumbent.offer(point[:n]).candidate.point.x)
            repeats = 0 if is_new else repeats + 1
            if not is_new and (not cuts or repeats > _MOST_REPEATS):
                return False
        return True
