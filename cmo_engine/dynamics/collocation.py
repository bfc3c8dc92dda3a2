"""Functions, derivatives and integrals on a mesh, as sums of the variables at its points."""

from typing import NamedTuple

import numpy as np

from cmo_engine.arrays import Floats, Indices, owners, ranges
from cmo_engine.dynamics.breaks import Breaks
from cmo_engine.dynamics.calculus import Calculus, Domain, as_last_axes, by_member
from cmo_engine.dynamics.mesh import DEGREE, Mesh
from cmo_engine.graph.algebra import Form, Value, add, scale, subtract, undefined_allowed
from cmo_engine.language.expanding.reductions import by_owner
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.expanding.values import Array, Operand, as_array, members_of, numeric, operand
from cmo_engine.language.reading.syntax import ExpressionError, Node


class Meshes(NamedTuple):
    domain: Mesh
    integrals: Mesh  # for all those over names that are no domain
    flat: frozenset[str] = frozenset()  # controls that chatter, and so get one value on each interval
    unbounded: frozenset[str] = frozenset()  # states whose bounds are left out, for as long as they hold by themselves


class Placement(NamedTuple):
    """A function's variables, by derivative, entry and point."""

    places: Indices
    nodes: Indices
    orders: Indices  # by entry
    bounds: Floats  # lower and upper, by entry and point


class Profile(NamedTuple):
    """An integrand, whose smoothness tells where a mesh is too coarse."""

    mesh: int  # its place in `Meshes`
    nodes: Indices  # by entry, piece and point
    intervals: Indices  # by piece
    widths: Floats
    owners: Indices  # the integral that each piece belongs to


class Collocator(Calculus):
    def begin(self, meshes: Meshes, breaks: Breaks | None) -> None:
        self.meshes, self._breaks, self.derivatives_taken, self._clips = meshes, breaks, 0, False
        self.placements: dict[str, Placement] = {}
        self.profiles: list[Profile] = []
        self.timed_outputs: set[str] = set()

    def times(self, shares: Floats, domain: Domain | None = None) -> Value:
        """Returns t. At a jump it is just before that, so that the interval on the left keeps its own data."""
        slack, jumps = self.meshes.domain.slack, self._breaks.jumps if self._breaks else np.zeros(0)
        is_on_a_jump = jumps.searchsorted(shares - slack) < jumps.searchsorted(shares + slack, "right")
        return (domain or self.domain).at(shares - 4 * slack * (is_on_a_jump & (shares > 0)))

    def along_t(self, scope: Scope, members: Indices, shares: Floats, name: str | None = None) -> Scope:
        return scope.with_index(name or self.time, members, self.times(shares))  # type: ignore[arg-type]

    def _shares(self, points: Value) -> Floats:
        if (shares := self.domain.shares(points)) is None:
            raise ExpressionError(
                "A function is taken at fixed places within its domain: numbers or, with a free end T, T and T/2."
            )
        if not self.is_within([shares]):
            outside = np.ravel(points if type(points) is not Form else shares)[np.abs(shares - 0.5).argmax()]  # type: ignore[arg-type]
            where = "times the domain's length" if self.domain.is_free else f"for {self.time}"
            raise ExpressionError(
                f"The point {outside:.12g} {where} is outside the domain. Widen that, or correct this."
            )
        return shares

    def of_polynomials(self, nodes: Indices, shares: Floats, is_state: bool, order: int) -> Value:
        """Returns this derivative of the polynomials through these nodes, which are by entry and point."""
        places, weights = self.meshes.domain.basis(shares, is_state, order)
        if not order and np.all(np.count_nonzero(weights, axis=0) == 1):
            return Form((nodes[:, (places * (weights != 0)).sum(axis=0)],), 0)
        form = Form(tuple(nodes[:, each] for each in places), 0, tuple(weights[:, None]))
        return self._per_time(form, order)

    def _per_time(self, value: Value, order: int) -> Value:
        self.derivatives_taken += order
        return self.algebra.multiply([value, self.algebra.power(self.domain.length, -float(order))])

    def function(self, name: str, order: int, points: Value) -> Value:
        (_, nodes, orders, bounds), shares = self.placements[name], self._shares(points)
        shape, value = Array(0.0, self.functions[name]).shape, None
        for own in np.unique(orders).tolist():
            level = min(order, max(own - 1, 0))
            part = self.of_polynomials(nodes[level], shares, own > 0, order - level)
            if self._clips and not order and type(part) is Form and len(part.nodes) > 1:
                part = self._within(part, bounds[0].min(axis=1)[:, None], bounds[1].max(axis=1)[:, None])
            value = part if value is None else self.algebra.select((orders == own)[:, None], part, value)
        entries = Array(value or 0.0, (len(orders),))
        return as_array(entries.rearranged(lambda part: part.reshape(*shape, -1), self.functions[name])).value

    def _within(self, value: Value, lower: Floats, upper: Floats) -> Value:
        """Where a control switches, its polynomial overshoots between the points."""
        for sign, ends in ((1.0, lower), (-1.0, upper)):
            if np.isfinite(ends).any():
                value = scale(self.algebra.maximum([scale(value, sign), np.maximum(sign * ends, -1e300)]), sign)
        return value

    def differentiated(self, node: Node, scope: Scope) -> Operand:
        """It is that of the polynomial through the expression's values in the interval."""
        mesh, members = self.meshes.domain, np.arange(scope.size).repeat(DEGREE + 1)
        shares = np.broadcast_to(self._shares(numeric(scope.indices[self.time]).value), scope.size)
        places, weights = mesh.basis(shares, True, 1)
        shares = mesh.points[places] + 4 * mesh.slack * (np.arange(DEGREE + 1) == 0)[:, None]  # within this interval
        values = self.value(node, self.along_t(scope, members, shares.T.ravel()))
        rates = by_owner(self, "sum", [(self.entrywise(scale, [values, weights.T.ravel()]), members)], scope.size)
        return self.entrywise(lambda each: self._per_time(each, 1), [rates])

    def at_points(self, node: Node, points: Array, scope: Scope) -> Operand:
        self.refuse_missing(points, "a point of the domain")
        self.charge(points.size * scope.size)
        members = np.arange(scope.size).repeat(points.size)
        inner = scope.with_index(self.time, members, by_member(points.value, points.axes, scope.size))  # type: ignore[arg-type]
        return as_last_axes(self.value(node, inner), points.axes, scope.size)

    def over_the_domain(self, node: Node, name: str, ends: list[Floats], scope: Scope) -> Operand:
        mesh, (first, last) = self.meshes.domain, (np.broadcast_to(each.clip(0, 1), scope.size) for each in ends)
        low, high = np.minimum(first, last), np.maximum(first, last)
        begins = mesh.edges.searchsorted(low + 8 * mesh.slack) - 1
        counts = np.maximum(mesh.edges.searchsorted(high - 8 * mesh.slack) - begins, 0)
        self.charge(DEGREE * counts.sum())
        members, intervals = owners(counts), ranges(begins, counts)
        parts = np.clip(
            [mesh.edges[intervals], mesh.edges[intervals + 1]],
            low[members] - 8 * mesh.slack,
            high[members] + 8 * mesh.slack,
        )
        shares, weights = mesh.quadrature(intervals, *parts)
        values = self.value(node, self.along_t(scope, members.repeat(DEGREE), shares.ravel(), name))
        total = self._summed(values, weights * np.sign(last - first)[members, None], 0, intervals, members, scope.size)
        return self.entrywise(lambda each: self.algebra.multiply([each, self.domain.length]), [total])

    def between(self, node: Node, name: str, ends: list[Value | None], scope: Scope) -> Operand:
        """An infinite range is mapped to [0, 1] by s = z/(1 − z), at each such end."""
        mesh, count, algebra = self.meshes.integrals, len(self.meshes.integrals), self.algebra
        self.charge(DEGREE * count * scope.size)
        members, intervals = np.arange(scope.size).repeat(count), np.tile(np.arange(count), scope.size)
        shares, weights = mesh.quadrature(intervals, mesh.edges[intervals], mesh.edges[intervals + 1])
        z, each_point = shares.ravel(), members.repeat(DEGREE)
        low, high = (None if end is None else members_of(end, each_point) for end in ends)
        if low is not None and high is not None:
            points, slopes = add([scale(low, 1 - z), scale(high, z)], [1, 1]), subtract(high, low)
        else:
            rising, falling = (high is None) / (1 - z), (low is None) / z
            finite = next((end for end in (low, high) if end is not None), 0.0)
            points = add([finite, rising * z - falling * (1 - z)], [1, 1])
            slopes = rising**2 + falling**2
        values = self.value(node, scope.with_index(name, each_point, points))  # type: ignore[arg-type]
        values = self.entrywise(lambda *factors: algebra.multiply(factors), [values, slopes])
        return self._summed(values, weights, 1, intervals, members, scope.size)

    def _summed(
        self, values: Operand, weights: Floats, mesh: int, intervals: Indices, members: Indices, count: int
    ) -> Operand:
        array = numeric(values)
        nodes = array.in_full(self.algebra.node(array.value)[0], weights.size).reshape(-1, *weights.shape)
        self.profiles.append(Profile(mesh, nodes, intervals, np.abs(weights).sum(axis=1), members))
        return by_owner(
            self, "sum", [(self.entrywise(scale, [values, weights.ravel()]), members.repeat(DEGREE))], count
        )

    def impulse(self, argument: Node, scope: Scope) -> Operand:
        assert self._breaks
        later = Scope(
            scope.size, scope.indices | {self.time: scope.indices[self.time] + self.domain.length}, scope.sets
        )
        now, then = (as_array(self.value(argument, each)) for each in (scope, later))
        change, width, slack = then.value - now.value, self._breaks.impulse_width, self.meshes.domain.slack  # type: ignore[operator]
        is_inside = (now.value / change > 8 * slack) & (now.value / change <= width + slack)  # type: ignore[operator]
        return operand(is_inside / (width * np.abs(change)), now.axes)

    def output(self, tree: Node) -> Operand:
        self._clips = True
        if not self.is_timed(tree):
            return self.value(tree, self.root)
        self.timed_outputs.add(self._source.pointer)
        count = len(shares := self.meshes.domain.points)
        with undefined_allowed():
            return as_last_axes(
                self.value(tree, self.along_t(self.root, np.zeros(count, np.intp), shares)), (count,), 1
            )
