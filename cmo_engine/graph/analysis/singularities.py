"""The variables that stand where a function's slope is infinite at 0: under logarithms, and under roots."""

import numpy as np

from cmo_engine.arrays import NO_INDICES, Indices, Mask
from cmo_engine.graph.evaluation.gradients import Gradients
from cmo_engine.graph.evaluation.tape import Tape
from cmo_engine.graph.operations import LOG, POWER, PRODUCT, RECIPROCAL, SQRT, SQUARE, XLOGY


def factors_under_logs(tape: Tape) -> Mask:
    """Returns, for each node, whether it is a factor of a logarithm's argument."""
    is_factor = np.zeros(tape.size, bool)
    if tape.has(LOG, XLOGY):
        is_log, is_xlogy = tape.operation == LOG.code, tape.operation == XLOGY.code
        is_factor[tape.child[tape.first_edge[:-1][is_xlogy] + 1]] = True
        is_product = np.isin(tape.operation, [each.code for each in (PRODUCT, RECIPROCAL, SQUARE, SQRT, POWER)])
        is_product |= tape.is_sum & (tape.arity == 1) & (tape.parameter == 0)
        for _, edges in reversed(tape.levels):
            parents = tape.parent[edges]
            is_factor[tape.child[edges][is_log[parents] | (is_factor & is_product)[parents]]] = True
    return is_factor


def alone_under_roots(tape: Tape, gradients: Gradients) -> Indices:
    """Returns the affine nodes of one leaf that are raised to a power between 0 and 1."""
    if tape.is_polynomial or not tape.has(POWER, SQRT):
        return NO_INDICES
    is_root = (tape.operation == POWER.code) & (tape.parameter > 0) & (tape.parameter < 1)
    arguments: Indices = tape.child[tape.first_edge[:-1][is_root | (tape.operation == SQRT.code)]]
    return arguments[(gradients.count[arguments] == 1) & (tape.degree[arguments] == 1)] if len(arguments) else arguments
