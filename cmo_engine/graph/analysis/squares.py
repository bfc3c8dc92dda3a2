"""The residuals r of an objective that is a sum of squares, Σ w·r²."""

import numpy as np

from cmo_engine.arrays import Floats, add_up
from cmo_engine.graph.evaluation.program import Point


def bend(origin: Point, trial: Point, straight: Floats) -> Floats:
    """2·JᵀW·(what the residuals at the trial exceed their linear model by, after the step `straight`)."""
    parts = zip(origin.parts, trial.parts, strict=True)
    return sum((_bend(*pair, straight) for pair in parts), np.zeros(len(straight)))


def _bend(origin: Point, trial: Point, straight: Floats) -> Floats:
    program, tape, partials = origin.program, origin.program.tape, origin.partials
    residuals = tape.child[tape.first_edge[squares := program.curved_terms]]
    linear = tape.passed_on(program.leaves.from_inputs(straight), partials)
    excess = trial.values[residuals] - origin.values[residuals] - linear[residuals]
    forces = tape.passed_back(add_up(residuals, 2 * program.objective_weights[squares] * excess, tape.size), partials)
    return program.leaves.to_inputs(forces[: tape.leaf_count])
