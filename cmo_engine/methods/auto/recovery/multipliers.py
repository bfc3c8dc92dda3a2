"""Where the feasible set has no interior, multipliers are not unique, and a barrier drives them to huge values."""

import numpy as np
from scipy.optimize import nnls

from cmo_engine import options as opt
from cmo_engine.arrays import concatenate, largest, where_true
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.graph.evaluation.program import Candidate


def are_inflated(conditions: FirstOrder) -> bool:
    strongest = largest(conditions.multipliers * conditions.slopes)
    return strongest > opt.USUAL_MULTIPLIER * largest(conditions.gradient_terms * conditions.sizes) > 0


def deflated(conditions: FirstOrder) -> Candidate | None:
    """Returns the candidate with multipliers on independent constraints only, if its own are needlessly large."""
    program, point, m = conditions.program, conditions.point, conditions.program.m
    has_barrier = conditions.multipliers[:m][~program.is_equality].any() or conditions.multipliers[m:].any()
    if program.is_large and not has_barrier:  # along a long chain of equations, large multipliers are usual
        return None
    size, are_too_many = program.n * (m + program.n), np.count_nonzero(conditions.multipliers) > program.n
    if not (size <= opt.LARGEST_SYSTEM and are_inflated(conditions)) and not (
        size <= opt.SMALL_SYSTEM and are_too_many
    ):
        return None
    allowed = conditions.allowed_violations(1e-7)
    above, below = where_true(conditions.slack_above <= allowed), where_true(conditions.slack_below <= allowed)
    owners, signs = concatenate([above, below]), np.repeat([1.0, -1.0], [len(above), len(below)])
    normals = (
        np.vstack([program.dense_jacobian(point.jacobian), np.eye(program.n)])[owners].T
        * signs
        * conditions.sizes[:, None]
    )
    lengths = np.maximum(np.abs(normals).max(axis=0, initial=0.0), 1e-300)
    try:
        sizes = nnls(normals / lengths, -point.gradient * conditions.sizes)[0] / lengths if len(owners) else signs
    except RuntimeError:  # out of iterations
        return None
    multipliers = np.zeros(m + program.n)
    np.add.at(multipliers, owners, signs * sizes)
    is_smaller = largest(multipliers * conditions.slopes) < 0.5 * largest(conditions.multipliers * conditions.slopes)
    return Candidate(point, multipliers[:m], multipliers[m:]) if is_smaller else None
