"""How `auto` ends a linear program on a vertex: by the simplex method alone where that is quicker, or else after its
own steps."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import largest, tally, where_true
from cmo_engine.certificate.certifier import Certifier
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.certificate.linear import is_on_an_end, rules_out_all_points
from cmo_engine.certificate.verdict import Verdict
from cmo_engine.graph.evaluation.program import Candidate, Point, Program
from cmo_engine.methods.auto.search import Search
from cmo_engine.methods.observer import Observer
from cmo_engine.trace import trace

if TYPE_CHECKING:
    from cmo_engine.methods.auto.simplex import Simplex


def is_for_the_simplex_method(program: Program) -> bool:
    """It takes about a step for each row, and a dense column makes each of them slow."""
    if not (program.tape.is_linear and program.has_objective and program.n + program.m > opt.SMALL_LINEAR_PROGRAM):
        return False
    longest_column = largest(tally(program.jacobian_columns, program.n).astype(float))
    return program.m <= opt.MOST_SIMPLEX_ROWS and program.m * longest_column <= opt.MOST_SIMPLEX_WORK


def _simplex(certifier: Certifier, observer: Observer) -> "Simplex":
    from cmo_engine.methods.auto.simplex import Simplex  # HiGHS loads only when it is used

    return Simplex(certifier.scales, observer.look_up)


def best_vertex(search: Search, observer: Observer, near: Candidate | None) -> Verdict | None:
    """Returns `optimal` at a vertex, `unbounded` or `infeasible`; or None where the certificate does not agree."""
    simplex = _simplex(search.certifier, observer)
    if near:
        simplex.start_near(near)
    found = simplex.solve(observer.seconds_left / 2, observer.max_steps - observer.step)
    trace("the simplex method ends after %d steps, %s", simplex.steps, "on a vertex" if found else "with no vertex")
    if found and (verdict := search.certifier.verdict_by_duality(found)):
        observer.step += simplex.steps - 1  # the last one is recorded with the answer
        return verdict
    if (edge := simplex.open_edge()) and (verdict := search.certifier.verdict_on_a_ray(*edge)):
        return verdict
    if simplex.seems_infeasible and (verdict := search.judge(search.restore(search.origin))).is_proved:
        return verdict
    return None


def crossed_over(search: Search, observer: Observer, verdict: Verdict) -> Verdict | None:
    """Returns an equally good vertex, where the steps have ended in the middle of a face of solutions."""
    program = search.program
    if not (program.tape.is_linear and program.has_objective and verdict.outcome == "optimal"):
        return None
    if _is_a_vertex(verdict.conditions) or not (found := best_vertex(search, observer, verdict.candidate)):
        return None
    moved = where_true(
        np.abs(found.candidate.point.x - verdict.candidate.point.x) > opt.FLAT * verdict.conditions.sizes
    )
    return found.accuracy and replace(found, accuracy=found.accuracy._replace(undetermined=moved))


def _is_a_vertex(conditions: FirstOrder) -> bool:
    """Returns whether the rows that it lies on fix the variables that are off their bounds. Large ones are counted."""
    program, is_held = conditions.program, np.logical_or(*is_on_an_end(conditions))
    rows, columns = where_true(is_held[: program.m]), where_true(~is_held[program.m :])
    if len(rows) < len(columns) or not len(columns) or program.is_large:
        return len(rows) >= len(columns)
    matrix = program.dense_jacobian(conditions.point.jacobian) * conditions.sizes / conditions.slopes[: program.m, None]
    return bool(np.linalg.matrix_rank(np.nan_to_num(matrix[np.ix_(rows, columns)])) == len(columns))


def may_have_ties(verdict: Verdict) -> bool:
    """Returns whether fewer ends have a price than it takes to fix a vertex."""
    conditions = verdict.conditions
    is_below, is_above = is_on_an_end(conditions)
    is_priced = (conditions.multipliers != 0) | (is_below & is_above)
    return int(np.count_nonzero(is_priced)) < conditions.program.n


def has_no_point(start: Point, observer: Observer) -> bool | None:
    """Returns whether these linear rows and bounds clash; None where neither is shown."""
    certifier = Certifier(start)
    simplex = _simplex(certifier, observer)
    simplex.set(presolve="off")  # which leaves no ray
    if found := simplex.solve(observer.seconds_left, observer.max_steps):
        return False if certifier.is_feasible(found.point) else None
    return (
        simplex.seems_infeasible and rules_out_all_points(start, simplex.clashing_weights(), opt.CLEAR_CLASH)
    ) or None
