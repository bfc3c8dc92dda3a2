"""The one place that decides `is_global`, `bound` and `gap`, and the outcome of a search.

A search, ours or a library's, hands in evidence: points, and bounds with how they were had. Each point is judged on the
problem as it was stated, with its integers put in exactly. A point that beats a bound voids all bounds of that basis.
"""

from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import ROUNDING, finite_or_none, smallest_entry, total_size
from cmo_engine.certificate.accuracy import Tolerances
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.certificate.verdict import Verdict
from cmo_engine.graph.evaluation.parts import compiled
from cmo_engine.graph.evaluation.program import Candidate
from cmo_engine.reformulation.fixing import constant_rows
from cmo_engine.reformulation.formulation import Formulation
from cmo_engine.reformulation.units import Scales
from cmo_engine.spec.explanations import SearchState
from cmo_engine.spec.result import Outcome
from cmo_engine.trace import trace


class Basis(Enum):
    """How a bound was had."""

    OWN_PROOF = auto()  # convex relaxations, interval arithmetic, or trying every point
    HIGHS = auto()  # on a relaxation whose numbers lie within its tolerances
    SCIP = auto()  # likewise, on the whole problem
    LOCAL_SOLVES = auto()  # of relaxations that may not be convex. This ends a search, and proves nothing


class Claim(NamedTuple):
    verdict: Verdict
    is_global: bool
    search: SearchState | None = None


def claim_without_search(verdict: Verdict, formulation: Formulation) -> Claim:
    """Returns the verdict with `is_global`: true for a minimum of a convex problem, or of one with no objective."""
    is_global = verdict.outcome == "optimal" and (not formulation.program.has_objective or formulation.is_convex)
    return Claim(verdict, is_global)


class Gate:
    """Objectives and bounds are those of the formulation's program, but in `state` and `claim` those of the user."""

    def __init__(self, formulation: Formulation, tolerances: Tolerances, gap: float) -> None:
        self._formulation, self._tolerances, self._gap = formulation, tolerances, gap
        self.best: Verdict | None = None
        self.objective, self._least_gap = np.inf, 0.0
        self.cutoff = np.inf  # what a point must be below, to be worth the search
        self.nodes = 0
        self._bounds = dict.fromkeys(Basis, -np.inf)

    # Evidence.

    def add_point(self, verdict: Verdict) -> float:
        """Returns the point's objective, or ∞ if it is not feasible as stated. The best point is kept."""
        if not verdict.is_feasible or (objective := self._stated_objective(verdict)) == np.inf:
            return np.inf
        # A point that is judged in full takes the place of one that is as good, and only known to be feasible.
        is_surer = self.best and verdict.rank[0] < self.best.rank[0] and objective <= self.objective + self._error
        if objective < self.objective or is_surer:
            trace("gate: a point with the objective %.8e holds as stated, after %d nodes", objective, self.nodes)
            self.best, self.objective, self._least_gap = verdict, objective, _least_gap(verdict.conditions, objective)
            self.cutoff = min(self.cutoff, objective - max(self._gap * abs(objective), self._least_gap))
        return objective

    def add_bound(self, value: float, basis: Basis) -> None:
        """No point is below this value; ∞ says that there is no point."""
        if value > -(opt.NO_LIMIT**0.5):  # else it comes of a coefficient that stands for ∞
            self._bounds[basis] = max(self._bounds[basis], value)

    def _stated_objective(self, verdict: Verdict) -> float:
        formulation, conditions, point = self._formulation, verdict.conditions, verdict.candidate.point
        variables = formulation.backward(point.x, np.zeros(len(point.rows)), 0 * point.x).variables
        stated, sums = formulation.stated, formulation.stated_sums(variables)
        lower, upper, whole = stated.lower.copy(), stated.upper.copy(), variables[stated.integers]
        if np.any((whole % 1 != 0) | (whole < lower[stated.integers]) | (whole > upper[stated.integers])):
            return np.inf
        lower[stated.integers] = upper[stated.integers] = whole
        statement = sums.put_in(lower, upper)
        program = compiled(statement, 2 * point.program.nonzero_limit, may_split=False)
        there = program.at(variables[program.free])
        # A row without a constant is measured in the units of the solve that found the point, or else by its own terms.
        units = np.full(len(point.program.statement.variables), opt.TINY)
        if verdict.inner:
            units[verdict.inner.conditions.program.free] = verdict.inner.conditions.scales.variables
        judged = FirstOrder(Candidate.bare(there), Scales.at(there, np.maximum(np.abs(there.x), units[program.free])))
        if not (constant_rows(statement)[1] and judged.is_feasible(self._tolerances.feasibility)):
            return np.inf
        # They differ where rounding has put an argument on the other side of its step.
        objective = formulation.chain.objective_forward(there.objective)
        allowed = self._tolerances.fallback * abs(objective) + conditions.objective_rounding + judged.objective_rounding
        return objective if objective <= point.objective + allowed + _least_gap(conditions, objective) else np.inf

    # What follows from it.

    @property
    def _error(self) -> float:
        """Returns how far two solves of the same problem may differ."""
        return self._tolerances.fallback * abs(self.objective) + 100 * self._least_gap

    def is_void(self, basis: Basis) -> bool:
        return bool(self.best and self._bounds[basis] > 2 * self.objective - self.cutoff + self._error)

    @property
    def bound(self) -> float:
        """Returns the highest bound that is proved."""
        return min(self._bounds[basis] if (basis := self.basis) else -np.inf, self.objective)

    @property
    def basis(self) -> Basis | None:
        """Returns that of the highest bound."""
        proofs = (basis for basis in Basis if basis is not Basis.LOCAL_SOLVES and not self.is_void(basis))
        return max(proofs, key=self._bounds.__getitem__, default=None)

    def is_lower(self, objective: float) -> bool:
        """Returns whether a point with this objective would be better, and not the same minimum again."""
        return bool(objective < self.objective - self._error if self.best else objective < np.inf)

    @property
    def is_closed(self) -> bool:
        """Returns whether it is proved that no point is below the cutoff."""
        return bool(self.bound >= self.cutoff)

    @property
    def state(self) -> SearchState:
        chain, bound = self._formulation.chain, self.bound
        objective, stated = chain.objective_backward(self.objective), chain.objective_backward(bound)
        if bound == -np.inf or not self.best:
            gap = np.inf
        elif self.objective - bound <= self._least_gap:
            gap = 0.0
        else:
            gap = (objective - stated) / abs(objective) if objective else np.inf
        reported = self._formulation.model.sense * stated if bound > -np.inf else np.inf
        return SearchState(nodes=self.nodes, bound=finite_or_none(reported), gap=finite_or_none(gap))

    def claim(self, blank: FirstOrder) -> Claim:
        """Returns what the evidence shows. `blank` is the point to give if none was found."""
        for basis, bound in self._bounds.items():
            trace("gate: the bound by %s is %.8e%s", basis.name, bound, ", and a point beats it" * self.is_void(basis))
        if not self.best:
            return Claim(
                Verdict("infeasible" if self.is_closed else "unsolved", blank, is_proved=self.is_closed),
                False,
                self.state,
            )
        if self.is_closed:  # the bound proves it, whether or not the point's multipliers do
            return Claim(replace(self.best, outcome="optimal"), True, self.state)
        if self._bounds[Basis.LOCAL_SOLVES] >= self.cutoff and self.best.outcome == "optimal":
            return Claim(self.best, False, self.state)
        return Claim(replace(self.best, outcome="feasible", accuracy=None), False, self.state)

    def claim_unbounded(self, verdict: Verdict) -> Claim:
        return Claim(verdict, False, SearchState(nodes=self.nodes, bound=None, gap=None))


def _least_gap(conditions: FirstOrder, objective: float) -> float:
    """Returns the difference in the objective that counts as none. No steep penalty, offset or far start widens it."""
    point, program = conditions.point, conditions.program
    sizes = np.minimum(conditions.extents, 1.0)
    curvatures = np.abs(program.hessian_diagonal(conditions.finite(point.hessian(np.zeros(program.m)))))
    effects = (conditions.gradient_terms + curvatures * sizes) * sizes
    least = smallest_entry(effects[effects > 0])
    is_real = ~np.isin(program.free, program.statement.integers)
    rounding = opt.EXACT * abs(objective) + ROUNDING * total_size(np.nan_to_num(point.gradient * point.x)[is_real])
    return rounding + opt.LEAST_EFFECT * (least if least < np.inf else 0.0)


def claim_on_a_mesh(claim: Claim, error: float, is_measured: bool) -> Claim:
    """Returns what a claim on a mesh says of the continuous problem, whose equations that point may not solve."""
    verdict = claim.verdict
    if error <= opt.WORST_MESH_ERROR and is_measured:
        return claim
    outcome: Outcome = "feasible" if verdict.is_feasible and error <= opt.WORST_MESH_ERROR else "unsolved"
    search = claim.search and claim.search.model_copy(update={"bound": None, "gap": None})
    return Claim(replace(verdict, outcome=outcome, accuracy=None, clash=None, is_proved=False), False, search)
