"""The method `auto` where it searches: among whole numbers, or for the best point anywhere."""

from contextlib import suppress
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from cmo_engine.certificate.accuracy import Tolerances
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.certificate.gate import Basis, Claim
from cmo_engine.certificate.verdict import Verdict
from cmo_engine.graph.analysis.intervals import intervals
from cmo_engine.graph.evaluation.program import Candidate
from cmo_engine.methods.auto.strategy import from_cold_start, from_nearby
from cmo_engine.methods.globally.starts import Starts
from cmo_engine.methods.integers.incumbent import Incumbent, Unbounded
from cmo_engine.methods.integers.search import IntegerSearch
from cmo_engine.methods.observer import Interrupted, Observer, Sample
from cmo_engine.methods.run import Run, Start
from cmo_engine.methods.scip.prover import Prover
from cmo_engine.reformulation.formulation import Formulation
from cmo_engine.spec.request import Request
from cmo_engine.spec.result import StopReason

SECOND_LOOK = 1.3  # seconds for a proof or a better fit that was not asked for
_FIRST_STARTS = 10  # before SCIP is given the best of them; and as many again before its proof ends the search
_HEAD_START = 0.2  # seconds that a search among whole numbers has to itself
_FIRST_SHARE = 0.3  # of the time limit, for the solve from the user's start
_WAIT = 0.05
_PROOFS = {Basis.OWN_PROOF: "cmo", Basis.HIGHS: "highs", Basis.SCIP: "scip"}
_NO_MULTIPLIERS = "The bound proves this answer, but its multipliers and shadow prices were not settled."
_NOT_CLOSED = (
    "Some of its subproblems could not be solved. Give the variables bounds, and check the sizes of the numbers."
)


class SearchSolver:
    def __init__(self, request: Request, formulation: Formulation) -> None:
        self._request, self.formulation = request, formulation

    def run(self, start: Start, observer: Observer) -> Run:
        return _Search(self._request, self.formulation, start, observer).run()


class _Proved(Exception):
    """While our own search was at work."""


class _Search:
    def __init__(self, request: Request, formulation: Formulation, start: Start, observer: Observer) -> None:
        self._formulation, self._start, self._observer, stop = formulation, start, observer, request.stop
        self._incumbent = Incumbent(formulation, start.x, Tolerances.of(stop.tolerance), stop.gap, observer)
        self._gate, self._gap, self._prover = self._incumbent.gate, stop.gap, Prover(self._incumbent, stop.gap)
        self._has_integers = len(formulation.program.statement.integers) > 0
        self._is_global = request.search == "global" or not self._has_integers
        self._wanted = 1 if self._has_integers else request.solutions or 1
        self._method: dict[str, Any] = {"name": "auto", "search": "starts"}
        self._starts: Starts | None = None
        self._first: Verdict | None = None

    def run(self) -> Run:
        incumbent, gate, x = self._incumbent, self._gate, self._incumbent.start.x
        blank = Candidate.bare(incumbent.program.at(np.clip(x, *incumbent.held_at(x))))
        vectors = blank.point.x, blank.multipliers, blank.bound_multipliers
        self._observer.record(Sample(0, 0.0, np.nan, np.nan, np.nan, *vectors))
        reason: StopReason = "stalled"
        try:
            with suppress(_Proved):
                statement = incumbent.sums.statement
                incumbent.note(0, float(intervals(statement)[0, statement.objective]) if self._is_global else -np.inf)
                self._among_whole_numbers() if self._has_integers else self._among_reals()
            incumbent.on_note = lambda: None
            for strategy in (from_nearby, from_cold_start):  # for the multipliers, and the last digits
                if gate.best and gate.best.outcome != "optimal":
                    incumbent.offer(gate.best.candidate.point.x, strategy)
        except Interrupted as stop:
            reason = stop.reason
        except Unbounded as found:
            return Run(found.verdict, "diverged", self._method, claim=gate.claim_unbounded(found.verdict))
        finally:
            self._prover.stop()
        if self._is_global and (reason == "stalled" or not self._has_integers) and gate.best:
            gate.add_bound(gate.cutoff, Basis.LOCAL_SOLVES)
        return self._ending(gate.claim(FirstOrder(blank, incumbent.scales)), reason)

    def _ending(self, claim: Claim, reason: StopReason) -> Run:
        gate, prover, first = self._gate, self._prover, self._first
        if first and not gate.best and (first.clash or not gate.is_closed):  # it tells more than a blank point
            claim = claim._replace(verdict=replace(first, is_proved=gate.is_closed))
        outcome = claim.verdict.outcome
        reason = (
            "converged" if gate.is_closed or (reason == "stalled" and outcome in ("optimal", "infeasible")) else reason
        )
        if self._is_global or prover.has_run:
            self._method["found_by"] = gate.best and ("scip" if gate.best is prover.best else "cmo")
            self._method["proved_by"] = _PROOFS[gate.basis] if gate.is_closed and gate.basis else None
        run = Run(claim.verdict, reason, self._method, claim=claim)
        run.warnings += [_NO_MULTIPLIERS] * (claim.is_global and not claim.verdict.accuracy)
        if self._starts:
            self._method["starts"] = self._starts.count + 1
            run.others = self._starts.others(self._wanted - 1)
        if self._is_global and not gate.is_closed:
            fault = prover.fault or ("SCIP's bound is still too low" if gate.bound > -np.inf else "SCIP found no bound")
            tried = f"It is the best of {self._method['starts']:,} starts. " if self._starts and gate.best else ""
            run.searched = (
                f"{tried}There is no proof, as {fault if prover.has_run or prover.fault else 'time ran out'}."
            )
        elif reason == "stalled":
            run.advice = _NOT_CLOSED
        return run

    def _among_reals(self) -> None:
        incumbent, gate, starts = self._incumbent, self._gate, Starts(self._incumbent, self._wanted)
        self._starts, deadline = starts, perf_counter() + _FIRST_SHARE * self._observer.seconds_left
        is_convex = self._formulation.is_convex
        starts.add(first := starts.thoroughly(np.inf if is_convex else deadline))
        self._first = first
        if first.is_proved or (first.outcome == "optimal" and is_convex):
            incumbent.note(0, gate.objective)
            return
        while starts.count < _FIRST_STARTS and perf_counter() < deadline and not self._is_done(starts):
            starts.try_one(deadline)
        if not gate.is_closed:
            self._prover.start()
        self._go_on(starts)

    def _among_whole_numbers(self) -> None:
        incumbent, gate, prover = self._incumbent, self._gate, self._prover
        search, due = IntegerSearch(incumbent, self._gap, self._method), perf_counter() + _HEAD_START

        def consult() -> None:
            if perf_counter() > due and not (prover.has_run or prover.fault or gate.is_closed):
                prover.start()
            prover.poll()
            if gate.is_closed and prover.has_run:
                raise _Proved

        if self._is_global and not search.is_linear:
            incumbent.on_note = consult
        if self._is_global and not search.is_convex:
            self._starts, deadline = Starts(incumbent), perf_counter() + _FIRST_SHARE * self._observer.seconds_left / 2
            while not (self._starts.are_in_vain or gate.is_closed or perf_counter() > deadline):
                self._starts.try_one()
        search.run(self._start)
        if gate.is_closed:
            return
        if not (prover.has_run or prover.fault):
            prover.start()
        if self._is_global:
            self._starts = self._starts or Starts(incumbent)
            self._starts.add(gate.best) if gate.best else None
            self._go_on(self._starts)
            return
        deadline = perf_counter() + min(SECOND_LOOK, self._observer.seconds_left / 2)
        while prover.is_running and not gate.is_closed and perf_counter() < deadline:
            prover.poll(_WAIT)
            incumbent.note()

    def _is_done(self, starts: Starts) -> bool:
        if self._wanted > 1 and self._gate.best:
            has_all = not self._incumbent.program.has_objective and len(starts.minima) >= self._wanted
            return has_all or (self._gate.is_closed and starts.are_in_vain)
        return self._gate.is_closed and (self._gate.basis is not Basis.SCIP or starts.count >= 2 * _FIRST_STARTS)

    def _go_on(self, starts: Starts) -> None:
        """Until there is a proof, or neither side is getting anywhere."""
        prover, gate = self._prover, self._gate
        while not self._is_done(starts):
            if starts.are_in_vain and (not prover.is_running or prover.is_getting_nowhere):
                return
            if not starts.are_in_vain:
                starts.try_one()
            best = gate.best
            prover.poll(_WAIT * starts.are_in_vain)
            if gate.best and gate.best is not best:
                starts.add(gate.best)
            self._incumbent.note()
