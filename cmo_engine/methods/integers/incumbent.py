"""What all searches share: the solve with the integers held fixed, and the way to the gate and to the observer."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import NO_INDICES, Floats, Mask, add_up, any_true, largest, tally, where_true
from cmo_engine.certificate.accuracy import Tolerances
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.certificate.gate import Basis, Gate
from cmo_engine.certificate.verdict import Verdict
from cmo_engine.graph.analysis.tightening import Tightener
from cmo_engine.graph.evaluation.program import Candidate
from cmo_engine.graph.evaluation.steps import with_steps_settled
from cmo_engine.graph.model import Statement
from cmo_engine.methods.auto.search import Search, Strategy
from cmo_engine.methods.auto.strategy import locally
from cmo_engine.methods.observer import Sample, SearchObserver
from cmo_engine.reformulation.big_m import BigMs
from cmo_engine.reformulation.bounds import absorb_bounds
from cmo_engine.reformulation.fixing import Sums, constant_rows
from cmo_engine.reformulation.formulation import Formulation
from cmo_engine.reformulation.logic.sums import rounded
from cmo_engine.reformulation.parallel import is_opposed, merge_parallel_rows
from cmo_engine.reformulation.rewrite import Chain, FewerRows, Subproblem
from cmo_engine.reformulation.units import Scales

_MOST_REMEMBERED = 100_000


class Unbounded(Exception):
    def __init__(self, verdict: Verdict) -> None:
        self.verdict = verdict


class Incumbent:
    def __init__(
        self, formulation: Formulation, x: Floats, tolerances: Tolerances, gap: float, observer: SearchObserver
    ) -> None:
        self.tolerances, self.observer, self.gate = tolerances, observer, Gate(formulation, tolerances, gap)
        program = self.program = formulation.program
        self.is_integer = np.isin(program.free, program.statement.integers)
        self.integers, self.sums = where_true(self.is_integer), Sums(formulation.chain.statement)
        self.tightener = Tightener(formulation.chain.statement, self.is_integer)
        self.start = program.at(np.clip(x, program.lower, program.upper))
        self.scales = Scales.at(self.start)
        self.big_ms = BigMs(self.sums, self.start.x, program.nonzero_limit)
        self._formulation, self._tried = formulation, set[bytes]()
        unlimited = self.sums.places[np.abs(self.sums.terms.weights) > opt.NO_LIMIT / 2]
        self.lifts_a_limit = np.isin(program.free, unlimited)  # the binaries that stand for a condition without an M
        self.on_note: Callable[[], None] = lambda: None
        self._is_edge = np.isin(self.sums.statement.rows, self.sums.statement.edges)

    def shrunk(self, lower: Floats, upper: Floats) -> Statement:
        """Returns the problem with its big Ms no larger than these bounds need."""
        return self.big_ms.shrunk(self.program.with_fixed(lower), self.program.with_fixed(upper))

    def note(self, nodes: int = 0, bound: float = -np.inf, basis: Basis = Basis.OWN_PROOF) -> None:
        """More nodes were taken up, and this bound is known. Raises Interrupted if the run has to end."""
        self.gate.nodes += nodes
        self.gate.add_bound(bound, basis)
        self.on_note()
        self.observer.searched(self.gate)

    def solve(self, statement: Statement, x: Floats, strategy: Strategy = locally) -> Verdict:
        """Returns the certificate's verdict on a continuous problem in the program's variables and rows."""
        # With z at 0, the row x ≤ 5·z leaves x ≥ 0 no room, and a barrier would drive their multipliers to any size.
        # So a row with one variable left becomes its bound, and one with none is dropped.
        constants, constants_hold = constant_rows(statement)
        kept = np.setdiff1d(where_true(np.isfinite(statement.row_lower) | np.isfinite(statement.row_upper)), constants)
        rewrites = partial(FewerRows, kept=kept), merge_parallel_rows, partial(absorb_bounds, may_fix=True)
        subproblem = Subproblem(self.program, Chain(replace(statement, integers=NO_INDICES), rewrites))
        program, origin = subproblem.program, subproblem.start(x)
        if not constants_hold:
            there = self.program.at(program.with_fixed(origin.x)[self.program.free])
            return Verdict("infeasible", FirstOrder(Candidate.bare(there), self.scales), is_proved=True)
        look_up = self.observer.look_up
        search = Search(origin, self.tolerances, lambda *_: look_up(), look_up, locally)
        if program.n and not origin.is_defined:
            search.move_origin(search.defined_near(origin))
        if not (program.n and search.origin.is_defined):
            verdict = search.judge(Candidate.bare(search.origin))
        else:
            verdict = strategy(search)
        verdict = verdict.in_parent(subproblem, self.scales)
        # The subproblem has lost the terms of the fixed variables, whose bounds take up their slopes.
        found, is_fixed = verdict.candidate, (statement.lower == statement.upper)[self.program.free]
        found.bound_multipliers[is_fixed] = -found.point.lagrangian_gradient(found.multipliers)[is_fixed]
        return verdict

    def culprits(self, x: Floats, is_open: Mask) -> Mask:
        """Returns the open integers with the largest terms in the row that x, rounded, breaks the most."""
        program, sums, (owners, _, weights) = self.program, self.sums, self.sums.terms
        variables = program.with_fixed(np.clip(x, *self.held_at(x)))
        violations, sizes = sums.values(variables)[1], sums.terms_at(variables)[1]
        shares = violations / (violations + add_up(owners, sizes * ~sums.is_integer, sums.count))
        is_chosen, is_culprit = sums.is_integer & np.isin(sums.places, program.free[is_open]), np.zeros_like(is_open)
        if largest(scores := np.nan_to_num(shares)[owners] * is_chosen) > self.tolerances.feasibility:
            entries = np.abs(weights) * (is_chosen & (owners == owners[scores.argmax()]))
            is_culprit[program.free.searchsorted(sums.places[entries > 0.1 * largest(entries)])] = True
        return is_culprit

    def is_tried(self, x: Floats) -> bool:
        return self._key(x) in self._tried

    def _key(self, x: Floats) -> bytes:
        return hash((x[self.integers].round() + 0.0).tobytes()).to_bytes(8, signed=True)

    def held_at(self, x: Floats) -> tuple[Floats, Floats]:
        """Returns the bounds, with each integer fixed at its nearest value."""
        program = self.program
        whole = np.clip(x.round(), np.ceil(program.lower), np.floor(program.upper)) + 0.0
        return np.where(self.is_integer, whole, program.lower), np.where(self.is_integer, whole, program.upper)

    def offer(self, x: Floats, strategy: Strategy = locally) -> tuple[Verdict, float]:
        """Solves with the integers nearest to x, and hands in the point. Returns it with its objective, or ∞."""
        statement = self.sums.put_in(*map(self.program.with_fixed, self.held_at(x)))
        if len(self._tried) < _MOST_REMEMBERED:
            self._tried.add(self._key(x))
        if (verdict := self.solve(statement, x, strategy)).outcome == "unbounded":
            raise Unbounded(verdict)
        has_edges = verdict.is_feasible and any_true(self._is_edge)
        is_clear = not has_edges or self._is_clear(verdict.candidate.point.x)
        if not is_clear and self._is_clear(plain := _to_fewer_digits(verdict.candidate.point.x)):
            candidate = replace(verdict.candidate, point=self.program.at(plain))
            verdict, is_clear = replace(verdict, conditions=FirstOrder(candidate, self.scales)), True
        objective = self.hand_in(verdict) if is_clear else np.inf
        if objective == np.inf and has_edges:  # rounding may have put an argument just across its step
            moved = replace(self.solve(self._off_the_edges(statement, verdict), x, strategy), is_proved=False)
            if (objective := self.hand_in(moved)) < np.inf:
                return moved, objective
            objective = np.inf if is_clear else self.hand_in(verdict)
        return verdict, objective

    def _is_clear(self, x: Floats) -> bool:
        """Returns whether no condition holds or fails here only by grace of rounding."""
        variables = self._formulation.backward(x, np.zeros(self.program.m), 0 * x).variables
        return with_steps_settled(self._formulation.stated, variables)[1]

    def _off_the_edges(self, statement: Statement, verdict: Verdict) -> Statement:
        """A row of one variable stays, as the way back puts that on its side; and so does one that another opposes."""
        sums, variables = self.sums, self.program.with_fixed(verdict.candidate.point.x)
        sizes = add_up(sums.terms.roots, np.abs(sums.terms_at(variables)[0]) * ~sums.is_integer, sums.count)[1:]
        is_lone = tally(sums.terms.roots[~sums.is_integer], sums.count)[1:] == 1
        is_range = np.isfinite(statement.row_lower) & np.isfinite(statement.row_upper)  # a floor's fraction
        margins = opt.CLEAR_OF_A_STEP * np.maximum(sizes, is_range) * self._is_edge * (is_range | ~is_lone)
        margins[np.isnan(margins) | is_opposed(statement)] = 0.0
        return replace(statement, row_lower=statement.row_lower + margins, row_upper=statement.row_upper - margins)

    def offer_as_it_is(self, x: Floats) -> float:
        """Hands in x with its integers rounded, without a solve. Returns its objective, or ∞ if it is not feasible."""
        point = self.program.at(np.clip(x, *self.held_at(x)))
        if any_true(self._is_edge):  # a tolerance must not carry it across a step
            beyond = self.sums.values(self.program.with_fixed(point.x))[1][1:]
            if any_true(beyond[self._is_edge] > 0) or not self._is_clear(point.x):
                return np.inf
        return self.hand_in(Verdict("feasible", FirstOrder(Candidate.bare(point), self.scales)))

    def hand_in(self, verdict: Verdict) -> float:
        objective = self.gate.add_point(verdict)
        if self.gate.best is verdict:
            candidate = verdict.candidate
            vectors = candidate.point.x, candidate.multipliers, candidate.bound_multipliers
            self.observer.improve(Sample(0, 0.0, objective, *verdict.residuals[:2], *vectors))
            self.note()
        return objective


def _to_fewer_digits(x: Floats) -> Floats:
    return np.array([rounded(each) for each in x.tolist()])
