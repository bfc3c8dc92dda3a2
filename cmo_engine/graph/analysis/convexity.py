"""Proving that a problem is convex, by the rules of composition.

A claim on some nodes, such as "these are convex", is traded for claims on their arguments, until only affine ones are
left. What each function needs is in its row of the operations' table. A claim that no rule fits ends the proof: False
means "not proved", and never "not convex".
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from cmo_engine.arrays import Floats, Indices, Mask, add_up, all_true, any_true, distinct, where, where_true
from cmo_engine.graph import operations as op
from cmo_engine.graph.analysis.determinants import are_concave_log_determinants
from cmo_engine.graph.analysis.intervals import intervals
from cmo_engine.graph.analysis.perspective import are_perspectives
from cmo_engine.graph.analysis.quadratic import are_convex, is_semidefinite
from cmo_engine.graph.analysis.terms import Terms, factors_of, merged, terms_of
from cmo_engine.graph.evaluation.program import Program
from cmo_engine.graph.operations import OPERATIONS, Operation
from cmo_engine.lazy import cached_property

_ROUNDING = 1e-12  # in a sum of exponents


class _NotProved(Exception):
    pass


def _require(holds: Mask | bool) -> None:
    if not (holds if isinstance(holds, bool) else all_true(holds)):
        raise _NotProved


def _has_convex_quadratic(program: Program) -> bool:
    """For a program whose Hessian is constant."""
    pattern = program.hessian
    if not len(pattern.rows):
        return True
    hessian = program.constant_hessian
    hessian = program.at(np.zeros(program.n)).hessian(np.zeros(program.m)) if hessian is None else hessian
    return is_semidefinite(pattern.rows, pattern.columns, hessian, program.n)


def is_convex(program: Program) -> bool:
    """Returns whether its objective and its feasible set are."""
    if program.is_proved_convex is None:
        program.is_proved_convex = _is_convex(program)
    return program.is_proved_convex


def _is_convex(program: Program) -> bool:
    is_planned = program.tape.is_linear or "hessian" in vars(program)
    if program.structure.has_constant_hessian and is_planned:
        return _has_convex_quadratic(program)
    has_upper, has_lower, is_nonlinear = (
        program.row_upper < np.inf,
        program.row_lower > -np.inf,
        program.structure.is_nonlinear_row,
    )
    if any_true(has_upper & has_lower & is_nonlinear):
        return False
    signs = np.append(1.0, has_upper * 1.0 - has_lower)
    return are_convex_outputs(program, signs)


def are_convex_outputs(program: Program, signs: Floats) -> bool:
    """Returns whether the objective and each row, times its sign if that is not 0, is convex on a domain that is convex
    too."""

    def is_proved(terms: Program) -> bool:
        claimed = where_true(signs[: terms.m + 1] != 0)
        return _are_convex_nodes(terms, terms.statement.outputs[claimed], signs[claimed])

    return program.holds_for_all_terms(is_proved)


def _are_convex_nodes(program: Program, nodes: Indices, signs: Floats) -> bool:
    try:
        _Proof(program).run(nodes, signs)
    except _NotProved:
        return False
    return True


class _Proof:
    """A sign of 1 claims that a node is convex or log-convex, and one of −1 the opposite."""

    def __init__(self, program: Program) -> None:
        self._program, self._graph, tape = program, program.statement.graph, program.tape
        self._degree = tape.degree[tape.place]
        self._is_sum = (self._graph.operation == op.LINEAR.code) & (self._degree > 1)
        self._claims: deque[tuple[Callable[[Indices, Floats], None], Indices, Floats]] = deque()
        self._is_claimed = np.zeros((2, 2 * len(self._graph)), bool)

    def run(self, nodes: Indices, signs: Floats) -> None:
        self._claim(nodes, signs)
        while self._claims:
            rule, nodes, signs = self._claims.popleft()
            rule(nodes, signs)

    @cached_property
    def _ends(self) -> Floats:
        return intervals(self._program.statement)

    @cached_property
    def _exponents(self) -> Floats:
        return self._graph.exponents

    def _claim(self, nodes: Indices, signs: Floats | float, of_log: bool = False) -> None:
        if not len(nodes):
            return
        keys = (2 * nodes + (signs > 0))[self._degree[nodes] > (0 if of_log else 1)]
        if len(keys := distinct(keys[~self._is_claimed[int(of_log), keys]])[0]):
            self._is_claimed[int(of_log), keys] = True
            self._claims.append((self._logarithms if of_log else self._sums, keys // 2, keys % 2 * 2.0 - 1))

    def _is_quadratic(self, nodes: Indices) -> Mask:
        """Returns a square or a product of affine nodes."""
        graph = self._graph
        is_one: Mask = np.equal(self._degree[nodes], 2)
        is_one[is_one] = (self._degree[graph.argument(nodes[is_one])] == 1) & ~self._is_sum[nodes[is_one]]
        return is_one

    def _sums(self, nodes: Indices, signs: Floats) -> None:
        graph, (terms, _) = self._graph, terms_of(self._graph, nodes, signs, self._is_sum)
        terms = terms.where(self._degree[terms.nodes] > 1)
        is_quadratic, codes = self._is_quadratic(terms.nodes), graph.operation[terms.nodes]
        for code in where_true(np.bincount(codes[~is_quadratic]) > 0):
            _, own, weights = terms.where((codes == code) & ~is_quadratic)
            self._function(OPERATIONS[code], own, np.sign(weights))
        is_doubtful = is_quadratic & ((codes == op.PRODUCT.code) | (terms.weights < 0))
        if any_true(is_doubtful):
            self._require_forms(terms.where(is_quadratic & np.isin(terms.roots, terms.roots[is_doubtful])))

    def _require_forms(self, terms: Terms, with_constants: bool = False) -> None:
        _require(are_convex(self._program, terms, with_constants))

    def _function(self, operation: Operation, nodes: Indices, signs: Floats) -> None:
        graph = self._graph
        if operation is op.PEAK:  # it cancels, whatever its value
            return
        if operation in (op.MAXIMUM, op.SUM_LARGEST):
            _require(signs > 0)
            self._claim(graph.child[graph.edges_of(nodes)], 1.0)
        elif operation is op.EXPANDED:
            _require(signs < 0)
            _require(are_concave_log_determinants(self._program.statement, nodes, self._degree))
        elif operation is op.LOG:
            self._claim(graph.argument(nodes), signs, of_log=True)
        elif operation is op.XLOGY:
            _require(signs > 0)
            count = len(nodes)
            self._entropies(graph.argument(nodes), Terms(np.arange(count), graph.argument(nodes, 1), np.ones(count)))
        elif operation is op.PRODUCT:
            self._products(nodes, signs)
        elif self._exponents[nodes[0]]:
            self._powers(graph.argument(nodes), self._exponents[nodes], signs)
        else:
            _require(operation.bends != (0, 0))
            arguments = graph.argument(nodes)
            low, high = np.clip(self._ends[:, arguments], *operation.domain)
            left, right = operation.bends
            _require(((low >= 0) | (signs == left)) & ((high <= 0) | (signs == right)))
            trend = {"rising": 1, "falling": -1, None: 0, "even": (low >= 0) * 1 - (high <= 0)}[operation.trend]
            self._compose(arguments, signs * trend, *operation.domain)

    def _compose(self, arguments: Indices, signs: Floats, lowest: Floats | float, highest: float = np.inf) -> None:
        """The arguments must bend by these signs; and not so that the function's domain cuts a hole in theirs."""
        low, high = self._ends[:, arguments]
        _require((self._degree[arguments] <= 1) | ((signs > 0) & (low >= lowest)) | ((signs < 0) & (high <= highest)))
        self._claim(arguments, signs)

    def _powers(self, bases: Indices, exponents: Floats, signs: Floats) -> None:
        is_root = (exponents > 0) & (exponents < 1)
        if any_true(is_norm := is_root & (signs > 0)):
            self._norms(bases[is_norm], 1 / exponents[is_norm])
        (low, high), is_whole = self._ends[:, bases], exponents % 1 == 0
        is_decay = (exponents < 0) & (signs > 0) & (low >= 0)  # exp(p·log(u))
        self._claim(bases[is_decay], -1.0, of_log=True)
        is_right, is_left, parity = (low >= 0) | ~is_whole, is_whole & (high <= 0), where(exponents % 2, -1.0, 1.0)
        is_even = (parity > 0) & (exponents > 0)
        bends = where(is_right, where(is_root, -1.0, 1.0), where(is_left, parity, is_even))
        trends = np.sign(exponents) * where(is_right, 1.0, -parity * is_left)
        rest = ~(is_norm | is_decay)
        _require((bends == signs)[rest])
        self._compose(bases[rest], (signs * trends)[rest], where(is_whole, -np.inf, 0.0)[rest])

    def _norms(self, sums: Indices, orders: Floats) -> None:
        """(c + Σ w·|u|ᵖ)^(1/p); or, for p = 2, the root of a form that is semidefinite."""
        graph = self._graph
        terms, constants = terms_of(graph, sums, np.ones(len(sums)))
        is_constant = self._degree[terms.nodes] == 0
        constants += add_up(terms.roots, where(is_constant, terms.weights * self._ends[0, terms.nodes], 0.0), len(sums))
        terms = terms.where(~is_constant)
        _require(constants >= 0)
        is_power = (np.abs(self._exponents[terms.nodes] - orders[terms.roots]) < _ROUNDING) & (terms.weights > 0)
        if any_true(is_form := np.isin(terms.roots, terms.roots[~is_power])):
            _require(self._is_quadratic(terms.nodes[is_form]) & (orders[terms.roots[is_form]] == 2))
            self._require_forms(terms.where(is_form), with_constants=True)
        self._require_convex_sizes(graph.argument(terms.nodes[~is_form]), self._exponents[terms.nodes[~is_form]])

    def _require_convex_sizes(self, bases: Indices, exponents: Floats) -> None:
        """Each power is that of |base|, which is convex."""
        _require((self._ends[0, bases] >= 0) | ((self._degree[bases] <= 1) & (exponents % 2 != 1)))
        self._claim(bases, 1.0)

    def _products(self, nodes: Indices, signs: Floats) -> None:
        graph, is_left = self._graph, np.ones(len(nodes), bool)
        for one, other in ((0, 1), (1, 0)):
            factors, others = graph.argument(nodes, one), graph.argument(nodes, other)
            if any_true(is_scaled := is_left & (self._degree[factors] == 0)):
                low, high = self._ends[:, factors[is_scaled]]
                _require((low >= 0) | (high <= 0))
                self._claim(others[is_scaled], signs[is_scaled] * where(low >= 0, 1, -1))
            is_left &= ~is_scaled
            if graph.has(op.LOG) and len(chosen := where_true(is_left & (self._degree[factors] == 1) & (signs > 0))):
                terms, _ = terms_of(graph, others[chosen], np.ones(len(chosen)))
                is_log = graph.operation[terms.nodes] == op.LOG.code
                is_entropy = np.bincount(terms.roots, ~is_log & (self._degree[terms.nodes] > 0), len(chosen)) == 0
                roots, logs, weights = terms.where(is_entropy[terms.roots] & is_log)
                self._entropies(factors[chosen], Terms(roots, graph.argument(logs), weights))
                is_left[chosen[is_entropy]] = False
        if any_true(is_left) and graph.has(op.RECIPROCAL):
            is_left[is_left] = ~are_perspectives(
                self._program, nodes[is_left], signs[is_left], self._ends, _are_convex_nodes
            )
        if any_true(is_left):
            self._monomials(nodes[is_left], signs[is_left])

    def _entropies(self, factors: Indices, logged: Terms) -> None:
        """u·log(uᵃ/Π vᵇ), with u affine, each v concave, and a ≥ Σ b."""
        parts = factors_of(self._graph, logged.nodes)
        is_alone = np.bincount(parts.roots, minlength=len(logged.nodes))[parts.roots] == 1
        _require((self._ends[0, parts.nodes] >= 0) | (is_alone & (parts.weights == 1)))
        weights = logged.weights[parts.roots] * parts.weights
        parts = merged([Terms(logged.roots[parts.roots], parts.nodes, weights)], len(self._graph))
        roots, bases, powers = parts.where(self._degree[parts.nodes] > 0)
        scaled = factors_of(self._graph, factors)  # u may be a multiple of the logarithm's own
        is_own = bases == scaled.nodes[scaled.roots.searchsorted(roots)]
        _require(
            (self._degree[factors[roots]] <= 1) & (np.bincount(scaled.roots)[roots] == 1) & ((powers > 0) == is_own)
        )
        _require(add_up(roots, powers, len(factors)) >= -_ROUNDING)
        self._claim(bases[~is_own], -1.0)

    def _monomials(self, nodes: Indices, signs: Floats) -> None:
        """Π uᵃ is concave as a geometric mean, and convex as a perspective such as x²/y, or else by its logarithm."""
        parts, count = factors_of(self._graph, nodes), len(nodes)
        _require(self._ends[0, parts.nodes[self._degree[parts.nodes] == 0]] >= 0)
        roots, bases, powers = parts.where(self._degree[parts.nodes] > 0)
        totals, is_concave = add_up(roots, powers, count), signs[roots] < 0
        is_rising = (powers > 0) & (self._graph.operation[bases] != op.EXP.code)
        is_perspective = (signs > 0) & (np.bincount(roots, is_rising, count) > 0)
        self._claim(nodes[(signs > 0) & ~is_perspective], 1.0, of_log=True)
        _require(~is_perspective | ((np.bincount(roots, powers > 0, count) == 1) & (totals >= 1 - _ROUNDING)))
        _require(~is_concave | ((powers > 0) & (totals[roots] <= 1 + _ROUNDING)))
        is_above = is_perspective[roots] & (powers > 0)
        self._require_convex_sizes(bases[is_above], powers[is_above])
        is_below = is_concave | (is_perspective[roots] & (powers < 0))
        _require(((self._ends[0, bases] >= 0) | (powers % 1 != 0))[is_below])
        self._claim(bases[is_below], -1.0)

    def _logarithms(self, nodes: Indices, signs: Floats) -> None:
        graph, (low, _) = self._graph, self._ends
        is_exp, is_whole = graph.operation[nodes] == op.EXP.code, np.ones(len(nodes), bool)
        self._claim(graph.argument(nodes[is_exp]), signs[is_exp])
        # A product of powers of what cannot be negative goes by its factors.
        parts = factors_of(graph, nodes)
        is_whole[parts.roots[parts.nodes != nodes[parts.roots]]] = False
        is_whole[parts.roots[low[parts.nodes] < 0]] = True
        roots, bases, powers = parts.where(~is_whole[parts.roots])
        self._claim(bases, signs[roots] * np.sign(powers), of_log=True)
        is_left = is_whole & ~is_exp
        if any_true(is_special := is_left & where(signs > 0, graph.is_a(op.COSH)[nodes], graph.is_a(op.ERFC)[nodes])):
            _require(self._degree[graph.argument(nodes[is_special])] <= 1)
        self._claim(nodes[is_left & ~is_special & (signs < 0)], -1.0)
        # A sum of log-convex terms is log-convex.
        sums = nodes[is_left & ~is_special & (signs > 0)]
        _require(self._is_sum[sums] & (graph.parameter[sums] >= 0))
        edges = graph.edges_of(sums)
        _require((graph.weight[edges] >= 0) & (low[graph.child[edges]] >= 0))
        self._claim(graph.child[edges], 1.0, of_log=True)
