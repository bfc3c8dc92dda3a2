"""The symmetric system of an implicit step, [H + diag(a), Jᵀ; J, −diag(b)] with b ≥ 0, dense or sparse by size."""

from typing import Protocol

from cmo_engine.arrays import NO_INDICES, Floats, Indices
from cmo_engine.graph.evaluation.program import Program
from cmo_engine.linear.dense import DenseKkt
from cmo_engine.linear.sparse import SparseKkt

_ALWAYS_DENSE = 200  # up to this order, LAPACK beats the sparse solver's overhead
_DENSE_FILL = 0.15


class KktSystem(Protocol):
    negatives: int  # eigenvalues, in the last factorization

    def factor(
        self, hessian: Floats, jacobian: Floats, primal_diagonal: Floats, dual_diagonal: Floats, verify: bool = False
    ) -> bool:
        """Factor, and tell whether there are exactly m negative eigenvalues: H + a + Jᵀb⁻¹J is positive definite.

        Without pivoting, rounding can falsify that count. `verify` rules it out, at the cost of a solve or more.
        """

    def solve(self, right_side: Floats, roughly: bool = False) -> Floats:
        """`roughly` is for an estimate, which needs few digits."""


def kkt_system(program: Program, held: Indices = NO_INDICES) -> KktSystem:
    """The variables that are always `held` have only zeros off the diagonal."""
    order = program.n + program.m
    nonzeros = len(program.hessian.rows) + len(program.jacobian_rows)
    if order <= _ALWAYS_DENSE or nonzeros >= _DENSE_FILL * order**2:
        return DenseKkt(program)
    return SparseKkt(program, held)
