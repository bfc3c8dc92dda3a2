"""Proofs for linear programs, by duality. They need no factorization, and mean the same in any units."""

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import Floats, Mask, all_true, concatenate, dot, total_size, where
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.graph.evaluation.program import Point


def is_on_an_end(conditions: FirstOrder) -> tuple[Mask, Mask]:
    """Returns which rows and variables lie on their lower end, and which on their upper end."""
    margins = opt.BACKWARD_ERROR * conditions.magnitudes
    return conditions.slack_below <= margins, conditions.slack_above <= margins


def is_exact_optimum(conditions: FirstOrder) -> bool:
    """Returns whether the point is optimal once each number of the problem is changed by no more than
    `BACKWARD_ERROR` of itself (Oettli and Prager, 1964). No steep cost or big limit can then hide a small one."""
    point, m, given = conditions.point, conditions.program.m, conditions.multipliers
    is_below, is_above = is_on_an_end(conditions)
    multipliers = given * where(given > 0, is_above, is_below)
    imbalance = np.abs(point.lagrangian_gradient(multipliers[:m]) + multipliers[m:])
    return all_true(conditions.violations <= opt.BACKWARD_ERROR * conditions.magnitudes) and all_true(
        imbalance <= opt.BACKWARD_ERROR * (conditions.gradient_terms + conditions.multiplier_terms)
    )


def rules_out_all_points(point: Point, weights: Floats, margin: float) -> bool:
    """Returns whether this sum of the rows passes its end everywhere within the bounds, by more than that share of its
    terms (Farkas's lemma)."""
    program = point.program
    slopes = program.transpose_times(point.jacobian, weights)
    slopes *= np.abs(slopes) > opt.BACKWARD_ERROR * program.transpose_times(np.abs(point.jacobian), np.abs(weights))
    signed = concatenate([weights, -slopes])
    ends = where(signed > 0, program.upper_ends, where(signed < 0, program.lower_ends, 0.0))
    ends[: program.m] -= program.at(np.zeros(program.n)).rows
    return -dot(signed, ends) > margin * total_size(signed * ends)


def falls_along(point: Point, ray: Floats) -> bool:
    """Returns whether the objective falls in this direction, and no row or bound ever ends it."""
    program = point.program
    changes = concatenate([program.jacobian_times(point.jacobian, ray), ray])
    terms = concatenate([program.jacobian_times(np.abs(point.jacobian), np.abs(ray)), np.abs(ray)])
    is_open = np.isinf(where(changes > 0, program.upper_ends, program.lower_ends))
    falls = -dot(point.gradient, ray) > opt.CLEAR_CLASH * total_size(point.gradient * ray)
    return falls and all_true(is_open | (np.abs(changes) <= opt.EXACT * terms))
