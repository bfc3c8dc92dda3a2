"""A Piecewise that only bends where its pieces meet is a sum of Max terms, which the other rewrites understand.

If a − b = k·s everywhere, then "a where s > 0, else b" is b + k·Max(s, 0). That covers tariffs, tables, and losses that
go by the sign of a residual. Whether two smooth functions are so related is read off two points in general position.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from cmo_engine import options as opt
from cmo_engine.arrays import Floats, Indices, Mask, any_true, irregular, where_true
from cmo_engine.graph import operations as op
from cmo_engine.graph.evaluation.program import Program
from cmo_engine.graph.model import Statement
from cmo_engine.graph.nodes import Graph
from cmo_engine.reformulation.extension import Extension


def join_pieces(statement: Statement, nonzero_limit: int) -> Extension | None:
    graph = statement.graph
    if not graph.has(op.SELECT):
        return None
    is_smooth = ~graph.spread_upward(graph.is_a(*(each for each in op.OPERATIONS if not each.smooth)))
    nodes = where_true(graph.is_a(op.SELECT))
    switches, signs = _switches(graph, nodes)
    is_plain = (signs != 0) & is_smooth[switches] & is_smooth[graph.argument(nodes, 1)]
    nodes, switches, signs = nodes[is_plain], switches[is_plain], signs[is_plain]
    chosen, others = graph.argument(nodes, 1), graph.argument(nodes, 2)
    # In a chain, the neighbouring piece is the first of the next link.
    place = np.full(len(graph), -1)
    place[nodes] = np.arange(len(nodes))
    link = place[others]
    is_chained = link >= 0
    neighbours = np.where(is_chained, chosen[link], others)
    if not len(nodes):
        return None
    extension = Extension(statement)
    zero = extension.add_constant(0.0)
    samples = _Samples(extension.statement, np.concatenate([chosen, neighbours, switches, [zero]]), nonzero_limit)
    first, second, switch = np.arange(3 * len(nodes)).reshape(3, -1)
    slopes, offsets, is_related = samples.relation(first, second, switch)
    is_joined = is_related & (offsets == 0) & is_smooth[neighbours]
    # That link's condition must hold wherever this one does; or else wherever this one does not, and so end the chain.
    ratios, margins, is_parallel = samples.relation(switch[link], np.full(len(nodes), -1), switch)
    ratios, margins = ratios * signs * signs[link], margins * signs[link]
    is_last = is_chained & is_parallel & (ratios < 0) & (margins >= 0)
    is_joined &= ~is_chained | is_last | (is_parallel & (ratios > 0) & (margins >= 0))
    if not any_true(is_joined):
        return None
    sides = extension.add_multiples(switches[is_joined], signs[is_joined])
    ramps = extension.add_nodes(op.MAXIMUM, [sides, np.full(len(sides), zero)])
    rests, bends = np.where(is_last, neighbours, others)[is_joined], (slopes * signs)[is_joined]
    extension.redirect(nodes[is_joined], extension.add_combinations(rests, bends, np.where(bends == 0, zero, ramps)))
    return extension


def _switches(graph: Graph, selections: Indices) -> tuple[Indices, Floats]:
    """Returns switches and signs: the first piece is taken where sign·switch > 0. The sign is 0 if the condition is no
    single comparison."""
    tests = graph.argument(selections)
    is_negated = (graph.is_a(op.LINEAR) & (graph.arity == 1) & (graph.parameter == 1))[tests]
    is_negated[is_negated] = graph.weight[graph.first_edge[tests[is_negated]]] == -1
    tests[is_negated] = graph.argument(tests[is_negated])
    is_single = graph.operation[tests] == op.IS_POSITIVE.code
    tests[is_single] = graph.argument(tests[is_single])
    return tests, is_single * np.where(is_negated, -1.0, 1.0)


class _Samples:
    """The values and gradients of some nodes at two points, side by side."""

    def __init__(self, statement: Statement, nodes: Indices, nonzero_limit: int) -> None:
        ends, nowhere = np.zeros(len(nodes)), np.full(len(statement.variables), np.inf)
        free = replace(statement, rows=nodes, row_lower=ends, row_upper=ends, lower=-nowhere, upper=nowhere)
        program = Program(free, 4 * nonzero_limit)
        points = [program.at(size * (1 + irregular(program.n, size) / 2)) for size in (0.3, 0.7)]
        pattern, shape = (program.jacobian_rows, program.jacobian_columns), (program.m, program.n)
        self._gradients = sparse.hstack([sparse.csr_array((each.jacobian, pattern), shape) for each in points]).tocsr()
        self._values = np.column_stack([each.rows for each in points])

    def relation(self, a: Indices, b: Indices, s: Indices) -> tuple[Floats, Floats, Mask]:
        """Returns the k and c of a − b = k·s + c, and whether there are any. A c within rounding is 0."""
        first, second, along = (self._gradients[rows] for rows in (a, b, s))
        slopes = (along * (first - second)).sum(axis=1) / (along * along).sum(axis=1)
        errors = abs(first - second - sparse.diags_array(slopes) @ along)
        misfits: Floats = (errors - opt.EXACT * (abs(first) + abs(second))).maximum(0).sum(axis=1)
        terms = np.array([self._values[a], -self._values[b], -slopes[:, None] * self._values[s]])
        offsets, rounding = terms.sum(axis=0), opt.EXACT * abs(terms).sum(axis=(0, 2))
        is_related = (misfits == 0) & (np.ptp(offsets, axis=1) <= rounding)
        return slopes, np.where(abs(offsets[:, 0]) <= rounding, 0.0, offsets[:, 0]), is_related
