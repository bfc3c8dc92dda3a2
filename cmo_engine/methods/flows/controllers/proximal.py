"""Kinks by their proximal operators, for an objective f(x) + g(u(x)) with g a sum of norms and maxima.

Each argument u gets a multiplier y, as a further state of the plant:

    p = Π(y + u/μ),      dx/dt = −∇f − Uᵀp − Jᵀλ,      dy/dt = ρ·(p − y).

U is the Jacobian of u. Π projects on the slopes of g at its kink: a ball for a norm, a simplex for a maximum. By
Moreau's identity, p − y = (u − z)/μ with z = prox_μg(u + μy). So this is PI control of u − z, with the gains 1/μ and
ρ/μ. The rates are continuous, and at rest p is a subgradient of g at u, whatever μ is: nothing is smoothed.

The idea is that of the proximal augmented Lagrangian (arXiv:1610.04514; see also arXiv:2604.06511).
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from cmo_engine.arrays import Floats, add_up, concatenate, running_total, tally
from cmo_engine.graph.evaluation.program import Candidate, Point, Program
from cmo_engine.methods.flows.controllers.slopes import Slopes
from cmo_engine.methods.flows.controllers.spectra import spectral_radius
from cmo_engine.reformulation.split import Groups, SplitKinks


class Proximal:
    mu: float
    rho: float

    def __init__(self, split: SplitKinks, program: Program, n: int) -> None:
        """The program is that of the split statement. Its first n variables are x."""
        self._split, self._program, self._n = split, program, n
        self.size, self._in_norms = split.added_rows, len(split.norms.owner)
        self.rows = slice(program.m - self.size, None)
        self.linearized_entries = sum(int((tally(each.owner, 0) ** 2).sum()) for each in (split.norms, split.maxima))
        self._slopes = Slopes(program, program.row_nodes[self.rows], n)

    def steepness(self, point: Point) -> float:
        """Returns |U|², or 1 where that says nothing."""
        slopes = self._argument_jacobian(point, self._n)
        gram = LinearOperator((self._n,) * 2, lambda vector: slopes.T @ (slopes @ vector), dtype=float)
        return radius if 0 < (radius := spectral_radius(gram)) < np.inf else 1.0

    def set_gains(self, mu: float, start: Point) -> None:
        """ρ = |U|²/(16μ) damps critically a kink half as steep as the steepest."""
        self.mu, self.rho = mu, self.steepness(start) / (16 * mu)

    def largest_pull(self, point: Point) -> Floats:
        """Returns a bound on the size of each entry of Uᵀp."""
        weights = concatenate([groups.weights[groups.owner] for groups in (self._split.norms, self._split.maxima)])
        pull: Floats = abs(self._argument_jacobian(point, self._n)).T @ weights
        return pull

    def subgradient(self, point: Point, y: Floats) -> Floats:
        """Returns p."""
        shifted, count = y + point.rows[self.rows] / self.mu, self._in_norms
        return concatenate(
            [_onto_balls(shifted[:count], self._split.norms), _onto_simplices(shifted[count:], self._split.maxima)]
        )

    def pull_and_rate(self, point: Point, y: Floats) -> tuple[Floats, Floats]:
        """Returns Uᵀp and dy/dt."""
        p, slopes = self.subgradient(point, y), self._slopes
        return add_up(slopes.columns, slopes.at(point) * p[slopes.rows], self._n), self.rho * (p - y)

    def linearized(self, point: Point, y: Floats, states: int) -> Any:
        """Returns the derivative of (Uᵀp, −dy/dt) in the plant's state, of which y is the end, for a constant U."""
        shifted, count = y + point.rows[self.rows] / self.mu, self._in_norms
        blocks = _ball_slopes(shifted[:count], self._split.norms), _simplex_slopes(shifted[count:], self._split.maxima)
        of_u, of_y = self._argument_jacobian(point, states), sparse.eye_array(self.size, states, k=states - self.size)
        of_p = sparse.block_diag(blocks, format="csr") @ (of_y + of_u / self.mu)
        return of_u.T @ of_p - self.rho * of_y.T @ (of_p - of_y)

    def candidate(self, smooth: Candidate, y: Floats, is_settled: bool) -> Candidate:
        """Adds the split statement's own variables and multipliers. `is_settled` puts z = 0 where prox does."""
        point, norms = smooth.point, self._split.norms
        arguments = point.rows[self.rows].copy()
        if is_settled:
            is_on_kink = norms.lengths((y + arguments / self.mu)[: self._in_norms]) <= norms.weights
            arguments[: self._in_norms][is_on_kink[norms.owner]] = 0.0
        x = concatenate([point.x[: -self._split.added_variables], self._split.variables_for(arguments)])
        multipliers = concatenate([smooth.multipliers[: -self.size], self.subgradient(point, y)])
        return Candidate(self._program.at(x), multipliers, smooth.bound_multipliers)

    def _argument_jacobian(self, point: Point, columns: int) -> Any:
        slopes = self._slopes
        return sparse.csr_array((slopes.at(point), (slopes.rows, slopes.columns)), (self.size, columns))


def _onto_balls(values: Floats, balls: Groups) -> Floats:
    return values * np.minimum(balls.weights / balls.lengths(values), 1.0)[balls.owner]


def _onto_simplices(values: Floats, simplices: Groups) -> Floats:
    """Each group becomes max(value − level, 0), at the level where that sums to its weight."""
    if not len(values):
        return values
    owner, weights = simplices.owner, simplices.weights
    counts = tally(owner, len(weights))
    values = values - np.maximum.reduceat(values, running_total(counts) - counts)[owner]
    # Michelot's method: the level of those still above it can only rise, and is exact once none drops out.
    is_above = values > -weights[owner]
    while True:
        levels = (simplices.sums(values * is_above) - weights) / simplices.sums(1.0 * is_above)
        if not (is_dropped := is_above & (values < levels[owner])).any():
            return np.maximum(values - levels[owner], 0.0)
        is_above &= ~is_dropped


def _ball_slopes(values: Floats, balls: Groups) -> Any:
    lengths = balls.lengths(values)[balls.owner]
    shrink = np.minimum(balls.weights[balls.owner] / lengths, 1.0)
    return _less_rank_one(shrink, np.where(shrink < 1, np.sqrt(shrink) * values / lengths, 0.0), balls)


def _simplex_slopes(values: Floats, simplices: Groups) -> Any:
    is_above = 1.0 * (_onto_simplices(values, simplices) > 0)
    return _less_rank_one(is_above, is_above / np.sqrt(simplices.sums(is_above))[simplices.owner], simplices)


def _less_rank_one(diagonal: Floats, vectors: Floats, groups: Groups) -> Any:
    """Returns the diagonal matrix less v·vᵀ for each group's vector v."""
    shape = len(diagonal), len(groups.weights)
    columns: Any = sparse.csr_array((vectors, (np.arange(len(diagonal)), groups.owner)), shape)
    columns.eliminate_zeros()
    return sparse.diags_array(diagonal) - columns @ columns.T
