"""A linear problem with integers goes to HiGHS whole."""

import numpy as np
from scipy import sparse

from cmo_engine.arrays import Floats
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.certificate.verdict import Verdict
from cmo_engine.graph.program import Candidate
from cmo_engine.methods.integers.highs import Milp
from cmo_engine.methods.integers.incumbent import Incumbent, Unbounded

_FEASIBLE = 1e-6


def by_highs(incumbent: Incumbent, gap: float) -> bool:
    """Whether the search ran to its end."""
    program, scales = incumbent.program, incumbent.scales
    origin, counted = program.at(np.zeros(program.n)), 0

    def stated(costs: Floats) -> Milp:
        ends, worth = (program.lower, program.upper), 0.1 / scales.objective
        milp = Milp(costs, origin.objective, ends, incumbent.integers, scales.variables, worth)
        matrix = sparse.csr_array(
            (origin.jacobian, (program.jacobian_rows, program.jacobian_columns)), (program.m, program.n)
        )
        milp.add_rows(matrix, program.row_lower - origin.rows, program.row_upper - origin.rows)
        milp.set(time_limit=incumbent.observer.seconds_left)
        return milp

    def judged(x: Floats) -> Verdict:
        conditions = FirstOrder(Candidate.bare(program.at(np.clip(x, *incumbent.held_at(x)))), scales)
        return Verdict("feasible" if conditions.is_feasible(_FEASIBLE) else "unsolved", conditions)

    def keep(x: Floats) -> None:
        verdict = judged(x)
        if verdict.is_feasible and not len(program.statement.fractions):
            incumbent.keep(verdict)
        else:
            incumbent.offer(x)

    def note(nodes: int, bound: float) -> None:
        nonlocal counted
        more, counted = max(nodes - counted, 0), max(nodes, counted)
        incumbent.note(more, bound)

    ending = stated(origin.gradient).solve(
        gap, keep, note, incumbent.best.candidate.point.x if incumbent.best else None
    )
    if ending.status == "unbounded":  # with rational data, it is so if it is feasible
        ending = stated(0 * origin.gradient).solve(gap, keep, lambda *_: incumbent.note())
        if ending.status == "solved":
            raise Unbounded(Verdict("unbounded", judged(ending.x).conditions))
    if ending.status == "solved":
        keep(ending.x)
        note(ending.nodes, ending.bound)
        incumbent.offer(ending.x)  # for the multipliers, and the last digits
    if ending.status == "infeasible":
        note(ending.nodes, np.inf)
    incumbent.observer.look_up()
    return ending.status == "infeasible" or (ending.status == "solved" and incumbent.best is not None)
