"""Logarithms and quotients of exponentials, in forms that neither overflow nor cancel.

What stands under one is split into mantissa·exp(exponent), and the exponential is never taken:

    exp(a) → 1, a        u·v → mᵤ·mᵥ, eᵤ + eᵥ        uᵖ → mᵖ, p·e        Σ w·u → Σ w·m·exp(e − peak), peak

with peak the largest e. Then log(u) is log(m) + e. That covers cross-entropy, the log of a sum of exponentials, and the
log of a density or of a mixture of them.
"""

from typing import NamedTuple

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import Floats, Indices, Mask, add_up, any_true, distinct, owners, where_true
from cmo_engine.graph import operations as op
from cmo_engine.graph.analysis.intervals import intervals
from cmo_engine.graph.model import Statement
from cmo_engine.graph.nodes import Graph
from cmo_engine.reformulation.bounds import absorb_bounds
from cmo_engine.reformulation.extension import Extension

_EXPONENTIALS = (op.EXP, op.COSH, op.ERFC)


def stabilize(statement: Statement) -> Extension | None:
    graph = statement.graph
    has_exponentials = graph.has(*_EXPONENTIALS, op.ERF, op.GAMMA, op.VARIABLE_POWER, op.POWER)
    if not (has_exponentials and (graph.has(op.LOG, op.LOG1P) or (graph.has(op.EXP) and graph.exponents.min() < 0))):
        return None
    extension = Extension(statement)
    _open_log1p(extension)
    _complement_error_functions(extension)
    _put_over_one_denominator(extension)
    _Splitter(extension).rewrite()
    return None if extension.statement is statement else extension


def _constant_plus_one_term(graph: Graph) -> tuple[Indices, Floats, Floats, Indices]:
    """Returns the nodes c + w·u, with their c, w and u."""
    nodes = where_true((graph.operation == op.LINEAR.code) & (graph.arity == 1) & (graph.parameter != 0))
    return nodes, graph.parameter[nodes], graph.weight[graph.first_edge[nodes]], graph.argument(nodes)


def _open_log1p(extension: Extension) -> None:
    """log1p(exp(u)) becomes softplus(u). With another exponential in it, as in log1p(−expit(u)), it is log(1 + ·)."""
    graph = extension.statement.graph
    if not len(nodes := where_true(graph.is_a(op.LOG1P))):
        return
    arguments = graph.argument(nodes)
    if any_true(is_plain := graph.operation[arguments] == op.EXP.code):
        extension.redirect(nodes[is_plain], extension.add_nodes(op.SOFTPLUS, [graph.argument(arguments[is_plain])]))
    is_multiple = (graph.is_a(op.LINEAR) & (graph.arity == 1) & graph.spread_upward(graph.is_a(op.EXP)))[arguments]
    if any_true(is_multiple):
        edges, constants = graph.first_edge[arguments[is_multiple]], graph.parameter[arguments[is_multiple]]
        sums = extension.add_sums(graph.child[edges], graph.weight[edges], np.ones(len(edges), np.intp), constants + 1)
        extension.redirect(nodes[is_multiple], extension.add_nodes(op.LOG, [sums]))


def _complement_error_functions(extension: Extension) -> None:
    """c ± c·erf(u) becomes c·erfc(∓u), which keeps its digits in the tail."""
    graph = extension.statement.graph
    nodes, constants, weights, terms = _constant_plus_one_term(graph)
    if len(chosen := where_true((graph.operation[terms] == op.ERF.code) & (abs(weights) == abs(constants)))):
        turned = extension.add_multiples(graph.argument(terms[chosen]), -(weights / constants)[chosen])
        tails = extension.add_nodes(op.ERFC, [turned])
        extension.redirect(nodes[chosen], extension.add_multiples(tails, constants[chosen]))


def _put_over_one_denominator(extension: Extension) -> None:
    """c + w·N/D becomes (c·D + w·N)/D, where D is a sum of exponentials and N is 1 or one of them.

    So in 1 − 1/(1 + exp(z)) the ones cancel exactly, and not by rounding.
    """
    graph = extension.statement.graph
    nodes, constants, weights, inverses = _constant_plus_one_term(graph)
    numerators = np.full(len(nodes), -1)
    products = where_true(graph.operation[inverses] == op.PRODUCT.code)
    numerators[products], inverses[products] = (graph.argument(inverses[products], place) for place in (0, 1))
    has_exponential = np.zeros(len(graph), bool)
    has_exponential[graph.parent[graph.operation[graph.child] == op.EXP.code]] = True
    chosen = where_true(graph.operation[inverses] == op.RECIPROCAL.code)
    sums = graph.argument(inverses[chosen])
    is_suitable = (has_exponential & graph.is_a(op.LINEAR))[sums]
    chosen, sums = chosen[is_suitable], sums[is_suitable]
    edges, owner = graph.edges_of(sums), chosen.repeat(graph.arity[sums])
    is_numerator = graph.child[edges] == numerators[owner]
    factors = constants[owner] * graph.weight[edges] + weights[owner] * is_numerator
    offsets = constants[chosen] * graph.parameter[sums] + weights[chosen] * (numerators[chosen] < 0)
    merges = (numerators < 0) + np.bincount(owner[is_numerator], minlength=len(nodes))
    if any_true(is_merged := merges[chosen] == 1):
        is_kept = factors != 0
        counts = np.bincount(owner[is_kept], minlength=len(nodes))[chosen]
        tops = extension.add_sums(graph.child[edges[is_kept]], factors[is_kept], counts, offsets)[is_merged]
        chosen = chosen[is_merged]
        extension.redirect(nodes[chosen], extension.add_nodes(op.PRODUCT, [tops, inverses[chosen]]))


class _Split(NamedTuple):
    """Nodes, with −1 for a mantissa of 1 and for an exponent of 0."""

    mantissas: Indices
    exponents: Indices


class _Splitter:
    def __init__(self, extension: Extension) -> None:
        self._extension, self._statement = extension, extension.statement
        graph = self._graph = self._statement.graph
        self._powers = graph.exponents
        self._is_product = graph.is_a(op.PRODUCT, op.VARIABLE_POWER) | (self._powers != 0)
        self._is_sum = graph.is_a(op.LINEAR) & (graph.arity + (graph.parameter != 0) > 1)
        self._is_product |= graph.is_a(op.LINEAR) & ~self._is_sum & (graph.arity > 0)
        # The square of a residual is no density, whatever it holds.
        is_residual = (self._powers > 1) & graph.spread_upward(self._is_sum, self._powers > 1)
        self._is_exponential = graph.spread_upward(
            graph.is_a(*_EXPONENTIALS), (self._is_product | self._is_sum) & ~is_residual
        )

    def rewrite(self) -> None:
        graph, is_exponential = self._graph, self._is_exponential
        is_steep = graph.is_a(op.GAMMA, op.VARIABLE_POWER) | (abs(self._powers) >= opt.HIGH_POWER)
        is_steep = graph.spread_upward(is_exponential | is_steep, self._is_product)
        logs = where_true(graph.is_a(op.LOG))
        logs = logs[is_steep[graph.argument(logs)]]
        # 1/(1 + exp(z)), and its products with other exponentials, are moderate where their parts are not.
        holds_a_sum = graph.spread_upward(is_exponential & self._is_sum, self._is_product)
        is_quotient = graph.spread_upward(holds_a_sum & (self._powers < 0), graph.is_a(op.PRODUCT))
        products = where_true(is_quotient & graph.is_a(op.PRODUCT))
        is_quotient[products] = is_exponential[graph.argument(products)] & is_exponential[graph.argument(products, 1)]
        quotients = where_true(is_quotient)
        if not len(logs) + len(quotients):
            return
        bounded = absorb_bounds(self._statement)
        self._is_positive = intervals(bounded.statement if bounded else self._statement)[0] >= 0
        new_logs = logs = self._in_use(logs)
        if len(logs):
            parts = self._split(graph.argument(logs), np.ones(len(logs), bool))
            self._replace(logs, new_logs := self._plus(self._apply(op.LOG, parts.mantissas), parts.exponents))
        if len(quotients := self._in_use(quotients)):  # those that stood under a logarithm are no longer
            parts = self._split(quotients, np.zeros(len(quotients), bool))
            new_quotients = self._times(parts.mantissas, self._apply(op.EXP, parts.exponents))
            self._replace(np.concatenate([logs, quotients]), np.concatenate([new_logs, new_quotients]))

    def _in_use(self, nodes: Indices) -> Indices:
        statement = self._extension.statement
        return nodes[statement.graph.needed_for(statement.outputs)[nodes]] if len(nodes) else nodes

    def _replace(self, old: Indices, new: Indices) -> None:
        targets = np.arange(len(self._extension.statement.graph))
        targets[old] = new
        self._extension.redirect(old, targets[new])  # log(exp(u)) is u, which may be replaced too

    def _split(self, nodes: Indices, is_factor: Mask) -> _Split:
        """Returns each node's mantissa and exponent. A factor of a logarithm's whole argument may itself be put under a
        logarithm, if it is positive."""
        graph = self._graph
        keys, places = distinct(2 * nodes + is_factor)
        nodes, is_factor = keys // 2, keys % 2 == 1
        mantissas, exponents = nodes.copy(), np.full(len(nodes), -1)
        is_opened = (self._is_product[nodes] & (is_factor | self._is_exponential[nodes])) | (
            self._is_sum[nodes] & self._is_exponential[nodes]
        )
        self._split_leaves(nodes, ~is_opened, is_factor, _Split(mantissas, exponents))
        if len(opened := where_true(is_opened)):
            counts, codes = graph.arity[nodes[opened]], graph.operation[nodes[opened]]
            edges, owner = graph.edges_of(nodes[opened]), opened.repeat(counts)
            parts = self._split(graph.child[edges], (is_factor & self._is_product[nodes])[owner])
            for code in np.unique(codes):
                group, is_argument = opened[codes == code], codes.repeat(counts) == code
                arguments = _Split(parts.mantissas[is_argument], parts.exponents[is_argument])
                mantissas[group], exponents[group] = self._joined(op.OPERATIONS[code], nodes[group], arguments)
        return _Split(mantissas[places], exponents[places])

    def _split_leaves(self, nodes: Indices, is_leaf: Mask, is_factor: Mask, split: _Split) -> None:
        graph, extension, codes = self._graph, self._extension, self._graph.operation[nodes]
        is_special = is_leaf & graph.is_a(*_EXPONENTIALS, op.GAMMA)[nodes]
        arguments = np.zeros(len(nodes), np.intp)
        arguments[is_special] = graph.argument(nodes[is_special])
        for is_chosen, operation, of in (
            (is_leaf & is_factor & ~is_special & self._is_positive[nodes], op.LOG, nodes),
            (codes == op.EXP.code, None, arguments),
            (codes == op.ERFC.code, op.LOG_ERFC, arguments),
            ((codes == op.GAMMA.code) & is_factor & self._is_positive[arguments], op.LOGGAMMA, arguments),
        ):
            split.mantissas[is_chosen] = -1
            split.exponents[is_chosen] = self._apply(operation, of[is_chosen]) if operation else of[is_chosen]
        if count := np.count_nonzero(is_cosh := codes == op.COSH.code):  # (exp(u) + exp(−u))/2
            both = extension.add_multiples(arguments[is_cosh].repeat(2), np.tile([1.0, -1.0], count))
            split.mantissas[is_cosh], split.exponents[is_cosh] = self._summed(
                _Split(np.full(2 * count, -1), both), np.full(2 * count, 0.5), np.full(count, 2), np.zeros(count)
            )

    def _joined(self, operation: op.Operation, nodes: Indices, parts: _Split) -> _Split:
        graph, (mantissas, exponents) = self._graph, parts
        if operation is op.LINEAR:
            return self._summed(parts, graph.weight[graph.edges_of(nodes)], graph.arity[nodes], graph.parameter[nodes])
        if operation is op.PRODUCT:
            return _Split(self._times(mantissas[::2], mantissas[1::2]), self._plus(exponents[::2], exponents[1::2]))
        if operation is op.VARIABLE_POWER:
            powers, bases, exponents = graph.argument(nodes, 1), mantissas[::2], exponents[::2]
            return _Split(self._apply(operation, bases, powers), self._apply(op.PRODUCT, exponents, powers))
        is_given = exponents >= 0
        exponents[is_given] = self._extension.add_multiples(exponents[is_given], self._powers[nodes[is_given]])
        return _Split(self._apply(operation, mantissas, parameters=graph.parameter[nodes]), exponents)

    def _summed(self, terms: _Split, weights: Floats, counts: Indices, constants: Floats) -> _Split:
        extension, has_constant = self._extension, constants != 0
        # A constant is one more term.
        owner, counts = np.concatenate([owners(counts), where_true(has_constant)]), counts + has_constant
        order, absent = owner.argsort(kind="stable"), np.full(np.count_nonzero(has_constant), -1)
        mantissas, exponents = (np.concatenate([part, absent])[order] for part in terms)
        owner, weights = owner[order], np.concatenate([weights, constants[has_constant]])[order]
        # The size of a weight goes into the exponent.
        has_exponent, sizes = exponents >= 0, np.log(np.where(weights == 0, 1.0, abs(weights)))
        exponents = extension.add_sums(exponents[has_exponent], 1.0, has_exponent.astype(np.intp), sizes)
        peaks, is_shared = exponents[counts.cumsum() - 1], counts > 1
        is_shifted = is_shared[owner]
        peaks[is_shared] = extension.add_reductions(op.PEAK, exponents[is_shifted], counts[is_shared])
        below = extension.add_combinations(exponents[is_shifted], -1.0, peaks[owner[is_shifted]])
        mantissas[is_shifted] = self._times(mantissas[is_shifted], self._apply(op.EXP, below))
        is_given, signs = mantissas >= 0, np.sign(weights)
        arity, rest = np.bincount(owner[is_given], minlength=len(counts)), add_up(owner, signs * ~is_given, len(counts))
        sums = extension.add_sums(mantissas[is_given], signs[is_given], arity, rest)
        return _Split(np.where((arity == 0) & (rest == 1), -1, sums), peaks)

    def _apply(
        self, operation: op.Operation, nodes: Indices, *others: Indices, parameters: Floats | None = None
    ) -> Indices:
        """Returns the operation of each node, or −1 where the node is absent."""
        results, is_given = nodes.copy(), nodes >= 0
        results[is_given] = self._extension.add_nodes(
            operation,
            [each[is_given] for each in (nodes, *others)],
            0.0 if parameters is None else parameters[is_given],
        )
        return results

    def _times(self, left: Indices, right: Indices) -> Indices:
        results, are_both = np.maximum(left, right), (left >= 0) & (right >= 0)
        results[are_both] = self._extension.add_nodes(op.PRODUCT, [left[are_both], right[are_both]])
        return results

    def _plus(self, left: Indices, right: Indices) -> Indices:
        results, are_both = np.maximum(left, right), (left >= 0) & (right >= 0)
        results[are_both] = self._extension.add_combinations(left[are_both], 1.0, right[are_both])
        return results
