"""s·g(u/s), with s > 0 and u affine, is convex if g is. Models of choices between regions are written so."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cmo_engine.arrays import Floats, Indices, Mask, where, where_true
from cmo_engine.graph import operations as op
from cmo_engine.graph.evaluation.program import Program


def are_perspectives(
    program: Program,
    products: Indices,
    signs: Floats,
    ends: Floats,
    are_convex: Callable[[Program, Indices, Floats], bool],
) -> Mask:
    """Returns, for each product, whether sign·product is shown convex in this way. `ends` are the intervals of the
    nodes."""
    statement, graph = program.statement, program.statement.graph
    is_affine = program.tape.degree[program.tape.place] <= 1
    # Each ratio u/s becomes a variable of its own.
    ratios = where_true(graph.is_a(op.PRODUCT) & (program.tape.place >= 0))
    ratios = ratios[is_affine[graph.argument(ratios)] & graph.is_a(op.RECIPROCAL)[graph.argument(ratios, 1)]]
    first, second = graph.argument(products), graph.argument(products, 1)
    scales, bodies = where(is_affine[first], first, second), where(is_affine[first], second, first)
    is_one: Mask = is_affine[scales] & (ends[0, scales] > 0)
    if not (len(ratios) and is_one.any()):
        return np.zeros(len(products), bool)
    in_ratios = replace(
        statement,
        graph=graph.with_leaves(ratios, op.VARIABLE),
        variables=np.append(statement.variables, ratios),
        lower=np.append(statement.lower, ends[0, ratios]),
        upper=np.append(statement.upper, ends[1, ratios]),
        objective=int(bodies[0]),
        rows=bodies,
        row_lower=0 * signs,
        row_upper=0 * signs,
    )
    inner = Program(in_ratios, program.nonzero_limit)
    divisors = np.append(np.full(len(statement.variables), -1), graph.argument(graph.argument(ratios, 1)))[inner.free]
    is_one[inner.jacobian_rows[divisors[inner.jacobian_columns] != scales[inner.jacobian_rows]]] = False
    return is_one & (bool(is_one.any()) and are_convex(inner, bodies[is_one], signs[is_one]))
