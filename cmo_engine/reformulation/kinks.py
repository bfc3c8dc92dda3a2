"""Exact smooth forms of Abs, Max, Min and norms, where they stand in a convex position.

A position is convex when a smaller value there can only lower the objective and loosen the constraints. The node can
then be a new variable t with t ≥ its value: any slack in that can be taken out at no cost.
"""

from dataclasses import replace

import numpy as np

from cmo_engine.arrays import EPSILON, Floats, Indices, Mask, ranges, where_true
from cmo_engine.graph import operations as op
from cmo_engine.graph.analysis.intervals import intervals
from cmo_engine.graph.model import Statement
from cmo_engine.graph.nodes import Graph
from cmo_engine.graph.operations import OPERATIONS
from cmo_engine.reformulation.bounds import single_variables
from cmo_engine.reformulation.extension import Extension

_TRENDS = np.array([{"rising": 1, "falling": -1}.get(operation.trend or "", 0) for operation in OPERATIONS])
_DOMAINS = np.array([operation.domain for operation in OPERATIONS]).T


def sums_of_largest_as_maxima(statement: Statement) -> Extension | None:
    """The sum of the k largest is the least, over s, of s + Σ Max(a − s/k, 0); Rockafellar and Uryasev (2000)."""
    if not (graph := statement.graph).has(op.SUM_LARGEST):
        return None
    less, more = monotonicity(statement)
    if not len(nodes := where_true(graph.is_a(op.SUM_LARGEST) & less & ~more)):
        return None
    extension, counts = Extension(statement), graph.arity[nodes]
    extension.make_variables(nodes, np.full(len(nodes), -np.inf))
    own, levels = nodes.repeat(counts), extension.add_multiples(nodes, 1.0)
    first_edge = len(extension.statement.graph.child) - len(nodes)
    arguments, factors = graph.child[graph.edges_of(nodes)], -1 / graph.parameter[own]
    excess = extension.add_combinations(arguments, factors, levels.repeat(counts))
    ramps = extension.add_nodes(op.MAXIMUM, [excess, np.full(len(own), extension.add_constant(0.0))])
    sums = extension.add_combinations(levels, 1.0, extension.add_sums(ramps, 1.0, counts))
    extension.redirect(nodes, sums, spared=first_edge + np.arange(len(nodes)))
    return extension


def smooth_kinks(statement: Statement) -> Extension | None:
    graph = statement.graph
    if not graph.has(op.ABS, op.MAXIMUM, op.SQRT, op.POWER):
        return None
    extension = Extension(statement)
    exponents = graph.exponents
    statement = extension.statement = _with_root_domains(statement, exponents)
    is_norm, is_abs = _is_norm(graph, exponents), graph.operation == op.ABS.code
    if is_abs.any():  # |u|ᵖ is already smooth for p ≥ 2
        is_abs &= _is_used(statement, graph.child[exponents[graph.parent] < 2])
    candidates = is_norm | is_abs | (graph.operation == op.MAXIMUM.code)
    if not candidates.any():
        return extension
    signs = _known_signs(spans := intervals(statement))
    # The 0 in 0 <= Abs(u) <= 1 restricts nothing, but would make the position look two-sided.
    is_range, row_signs = (statement.row_upper > 0) & (statement.row_upper < np.inf), signs[statement.rows]
    row_lower = np.where(is_range & (row_signs > 0) & (statement.row_lower <= 0), -np.inf, statement.row_lower)
    statement = extension.statement = replace(statement, row_lower=row_lower)
    less, more = monotonicity(statement, spans)
    candidates &= less & ~more
    for nodes, rewrite in ((candidates & ~is_norm, _bound_each_piece), (candidates & is_norm, _bound_the_norm)):
        if nodes.any():
            rewrite(extension, where_true(nodes), signs)
    return extension


def _with_root_domains(statement: Statement, exponents: np.ndarray) -> Statement:
    """Returns the statement with the edge of each root of one variable as a bound, where a solution can lie."""
    graph, roots = statement.graph, where_true(exponents % 1 != 0)
    if not len(roots) or graph.has(op.SELECT):  # a piece may not be chosen
        return statement
    is_single, variables, slopes, offsets = single_variables(statement, graph.argument(roots))
    if not len(variables):
        return statement
    is_used = graph.needed_for(statement.outputs)[roots[is_single]]
    is_used &= (offsets == 0) | ~np.isin(variables, statement.integers)  # a rounded edge could cut off a whole number
    edges = (2 * EPSILON * np.abs(offsets) - offsets) / slopes  # on the inside, however the sum is rounded
    lower, upper = statement.lower.copy(), statement.upper.copy()
    np.maximum.at(lower, variables, np.where(is_used & (slopes > 0), edges, -np.inf))
    np.minimum.at(upper, variables, np.where(is_used & (slopes < 0), edges, np.inf))
    is_limited = (lower < upper) & ((lower > statement.lower) | (upper < statement.upper))
    if not is_limited.any():
        return statement
    return replace(
        statement,
        lower=np.where(is_limited, lower, statement.lower),
        upper=np.where(is_limited, upper, statement.upper),
    )


def _bound_each_piece(extension: Extension, nodes: Indices, signs: Indices) -> None:
    """t = Max(a, b, ...) becomes t − a ≥ 0, t − b ≥ 0, ...; and |u| is Max(u, −u)."""
    graph = extension.statement.graph
    counts = graph.arity[nodes]
    pieces, bounds = graph.child[ranges(graph.first_edge[nodes], counts)], nodes.repeat(counts)
    is_abs = graph.operation[bounds] == op.ABS.code
    # The bound t ≥ 0 is implied; it is stated where a power or a product around t relies on it.
    is_relied_on = np.zeros(len(graph), bool)
    is_relied_on[graph.child[~np.isin(graph.operation, (op.LINEAR.code, op.MAXIMUM.code))[graph.parent]]] = True
    is_summed = (graph.operation == op.LINEAR.code)[graph.parent]
    is_relied_on[graph.child[is_summed & is_relied_on[graph.parent]]] = True
    extension.make_variables(nodes, np.where((signs[nodes] > 0) & is_relied_on[nodes], 0.0, -np.inf))
    extension.require(extension.add_combinations(bounds, -1.0, pieces), 0.0, np.inf)
    extension.require(extension.add_combinations(bounds[is_abs], 1.0, pieces[is_abs]), 0.0, np.inf)


def _bound_the_norm(extension: Extension, nodes: Indices, signs: Indices) -> None:
    """t = q^(1/p) becomes q·t^(1 − p) − t ≤ 0 with t > 0, which is convex and has bounded slopes down to q = 0."""
    graph = extension.statement.graph
    sums, powers = graph.child[graph.first_edge[nodes]], 1 - 1 / graph.exponents[nodes]
    extension.make_variables(nodes, np.zeros(len(nodes)))
    factors = extension.add_nodes(op.POWER, [nodes], powers)
    # Term by term, which leaves the Hessian an arrow where a product with the whole sum would fill it.
    is_sum = graph.operation[sums] == op.LINEAR.code
    counts = np.where(is_sum, graph.arity[sums], 1)
    edges, is_term = ranges(graph.first_edge[sums], counts), is_sum.repeat(counts)
    terms, weights = (
        np.where(is_term, graph.child[edges], sums.repeat(counts)),
        np.where(is_term, graph.weight[edges], 1.0),
    )
    products = extension.add_nodes(op.PRODUCT, [terms, factors.repeat(counts)])
    extension.require(
        extension.add_combinations(extension.add_sums(products, weights, counts), -1.0, nodes), -np.inf, 0.0
    )


def _is_used(statement: Statement, children: Indices) -> Mask:
    used = np.zeros(len(statement.graph), bool)
    used[children] = used[statement.rows] = used[statement.objective] = True
    return used


def _is_norm(graph: Graph, exponents: np.ndarray) -> Mask:
    """Returns which nodes are (Σ wᵢ·uᵢᵖ)^(1/p) with positive weights, no constant, and terms that cannot be
    negative."""
    is_root = (exponents > 0) & (exponents < 1)
    if not is_root.any():
        return is_root
    parent = graph.parent
    argument = graph.child[np.minimum(graph.first_edge, len(graph.child) - 1)]
    is_even = (exponents % 2 == 0) | (graph.operation[argument] == op.ABS.code)
    degrees = np.where(is_even & (exponents > 1), exponents, np.nan)
    is_sum = (graph.operation == op.LINEAR.code) & (graph.parameter == 0) & (graph.arity > 0)
    for _ in range(3):  # sums of sums
        terms = np.where(graph.weight > 0, degrees[graph.child], np.nan)
        lowest, highest = np.full(len(graph), np.inf), np.zeros(len(graph))
        np.minimum.at(lowest, parent, terms)
        np.maximum.at(highest, parent, terms)
        degrees = np.where(is_sum & (lowest == highest), lowest, degrees)
    is_norm: Mask = is_root & np.isclose(degrees[argument] * exponents, 1.0, rtol=1e-12, atol=0)
    return is_norm


def _known_signs(spans: Floats) -> Indices:
    """Returns, for each node, 1 if it is never negative, −1 if it is never positive, else 0."""
    lowest, highest = spans
    return np.where(lowest >= 0, 1, np.where(highest <= 0, -1, 0))


def monotonicity(statement: Statement, spans: Floats | None = None, through_steps: bool = False) -> tuple[Mask, Mask]:
    """Returns, for each node, whether something gains from its being smaller; and whether something does from its being
    larger. A jump leaves a local search no slope to follow, so it counts as both, unless `through_steps`."""
    graph, exponents = statement.graph, statement.graph.exponents
    spans = intervals(statement) if spans is None else spans
    parents, children, signs = graph.parent, graph.child, _known_signs(spans)
    operation, exponent = graph.operation[parents], exponents[parents]
    edges = np.arange(len(children))
    sibling = children[np.minimum(2 * graph.first_edge[parents] + 1 - edges, len(edges) - 1).clip(0)]
    slopes = np.select(  # 1 where the parent rises with the child, −1 where it falls, 0 where it may do either
        [
            operation == op.LINEAR.code,
            (exponent > 0) & (exponent % 2 != 0),
            operation == op.PRODUCT.code,
            graph.is_a(op.ABS, op.COSH)[parents] | (exponent > 0),
            (exponent < 0) & (signs[children] > 0),
        ],
        [np.sign(graph.weight), 1, signs[sibling], signs[children], -1],
        _TRENDS[operation] * (through_steps | ~graph.is_a(op.IS_POSITIVE, op.FLOOR)[parents]),
    )
    if through_steps:
        tests = graph.first_edge[graph.is_a(op.SELECT)]
        slopes[tests] = _known_signs(spans[:, children[tests + 1]] - spans[::-1, children[tests + 2]])
        slopes[tests + 1] = slopes[tests + 2] = 1
    slopes = np.where(operation == op.PEAK.code, np.nan, slopes)  # neither way
    less, more = np.zeros((2, len(graph)), bool)
    less[statement.objective] = less[statement.rows[statement.row_upper < np.inf]] = True
    more[statement.rows[statement.row_lower > -np.inf]] = True
    # The edge of a function's domain is a constraint too.
    lowest, highest = np.where(exponent % 1 != 0, [[0.0], [np.inf]], _DOMAINS[:, operation])
    is_first = edges == graph.first_edge[parents]
    more[children[is_first & (spans[0, children] < lowest)]] = True
    less[children[is_first & (spans[1, children] > highest)]] = True
    for level in reversed(graph.edges_by_depth()):
        from_less, from_more, slope = less[parents[level]], more[parents[level]], slopes[level]
        less[children[level][(from_less & (slope >= 0)) | (from_more & (slope <= 0))]] = True
        more[children[level][(from_more & (slope >= 0)) | (from_less & (slope <= 0))]] = True
    return less, more
