"""A first reading, at one unknown t. It shows each function's order, and the points that every mesh must have."""

from dataclasses import dataclass, replace

import numpy as np

from cmo_engine.arrays import NO_INDICES, Floats, Indices, Mask, any_true, where_true
from cmo_engine.dynamics.breaks import Breaks, breaks_of
from cmo_engine.dynamics.calculus import Calculus, as_last_axes
from cmo_engine.dynamics.reading import Stated, declare_domain, prepare_names
from cmo_engine.graph import operations as op
from cmo_engine.graph.algebra import Form, Value, add
from cmo_engine.graph.analysis.jumps import has_jumps
from cmo_engine.graph.model import Statement
from cmo_engine.language.constraints import ParsedConstraint, Rows
from cmo_engine.language.declaring.variables import Variables, read_settings
from cmo_engine.language.expanding.conditions import condition
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.expanding.values import Array, Operand, as_array
from cmo_engine.language.problem import Reading
from cmo_engine.language.reading.syntax import ExpressionError, Node
from cmo_engine.spec.faults import pointer, quoted, refusal
from cmo_engine.spec.limits import Limits

_MOST_POINTS = 300  # at which functions are asked for: more are interpolated, and are no edges of the mesh


@dataclass(frozen=True)
class Survey:
    orders: dict[str, Indices]  # by function: the highest derivative of each entry
    points: Floats  # shares at which functions are asked for
    breaks: Breaks
    slack: float
    # The equations that hold at each t, where they need nothing but that t. The variables are the scalars, t, and then
    # each function's derivatives, whose places are in `derivatives`.
    equations: Statement | None
    derivatives: dict[tuple[str, int], Indices]


class _Surveyor(Calculus):
    """Each derivative is a variable. What needs more than one t holds the variable `elsewhere`."""

    def begin(self) -> None:
        self.now, self.elsewhere = (Form((node,), 0) for node in self.algebra.builder.variables(2).tolist())
        self.derivatives: dict[tuple[str, int], Indices] = {}
        self.points: list[Floats] = []
        self.impulses: list[Indices] = []
        self.tests: list[Indices] = []  # of families' `where`
        self._raised = 0

    def _marked(self, value: Operand) -> Operand:
        return self.entrywise(lambda *each: add(each, [1, 1]), [value, self.elsewhere])

    def _is_now(self, value: Value) -> bool:
        return type(value) is Form and any(np.any(each == self.now.nodes[0]) for each in value.nodes)

    def function(self, name: str, order: int, points: Value) -> Value:
        key, shape = (name, order + self._raised), Array(0.0, self.functions[name]).shape
        if key not in self.derivatives:
            self.derivatives[key] = self.algebra.builder.variables(int(np.prod(shape)))
        if not self._is_now(points) and (shares := self.domain.shares(points)) is not None:
            self.points.append(shares.ravel())
        return Form((self.derivatives[key].reshape(*shape, 1),), 0)

    def differentiated(self, node: Node, scope: Scope) -> Operand:
        self._raised += 1
        try:
            return self._marked(self.value(node, scope))
        finally:
            self._raised -= 1

    def at_points(self, node: Node, points: Array, scope: Scope) -> Operand:
        is_plain = (
            type(points.value) is Form and (points.value.weights, points.value.constant) == ((1.0,), 0.0)
            if self._is_now(points.value) and not points.axes
            else False
        )
        if self._is_now(points.value) and not is_plain:
            raise ExpressionError(f"Delays are not supported: a function is taken at {self.time}, or at fixed points.")
        if not is_plain and (shares := self.domain.shares(points.value)) is not None:
            self.points.append(shares.ravel())
        inner = Scope(scope.size, scope.indices | {self.time: self.now}, scope.sets)
        found = as_array(self._marked(self.value(node, inner)))
        spread = found.rearranged(
            lambda part: part.repeat(points.size, axis=-1) if part.shape[-1] > 1 else part, found.axes
        )
        return as_last_axes(spread, points.axes, scope.size) if points.axes else spread

    def is_within(self, shares: list[Floats | None]) -> bool:
        return True  # that is checked on a mesh

    def over_the_domain(self, node: Node, name: str, ends: list[Floats], scope: Scope) -> Operand:
        self.points += [each.ravel() for each in ends if each is not None]
        return self._marked(self.value(node, Scope(scope.size, scope.indices | {name: self.now}, scope.sets)))

    def between(self, node: Node, name: str, ends: list[Value | None], scope: Scope) -> Operand:
        return self._marked(self.value(node, Scope(scope.size, scope.indices | {name: self.elsewhere}, scope.sets)))

    def impulse(self, argument: Node, scope: Scope) -> Operand:
        array = as_array(self.value(argument, scope))
        self.impulses.append(np.ravel(self.algebra.node(array.value)[0]))
        return self._marked(Array(0.0, array.axes) if array.axes else 0.0)

    def output(self, tree: Node) -> Operand:
        return self.value(tree, Scope(1, {self.time: self.now}))


class _Rows(Rows):
    expander: _Surveyor

    def add(self, constraint: ParsedConstraint) -> None:
        expander, first = self.expander, self.layout.size
        timed_test = constraint.where if constraint.where and expander.is_timed(constraint.where.tree) else None
        if not (timed_test or expander.is_timed(constraint.source.tree)):
            return super().add(constraint)
        scope, _ = self.members(replace(constraint, where=None) if timed_test else constraint)
        scope = Scope(scope.size, scope.indices | {expander.time: expander.now}, scope.sets)
        batch, _ = self.expanded(constraint, scope)
        self.append(batch, constraint.name, [])
        if timed_test:
            holds = expander.within(timed_test, scope, lambda tree, _: as_array(condition(expander, tree, scope)))
            expander.tests.append(np.ravel(expander.algebra.node(holds.value)[0]))
        self.timed.append(np.arange(first, self.layout.size))
        return None

    timed: list[Indices]


class _Reading(Reading):
    expander: _Surveyor

    def __init__(self, stated: Stated, limits: Limits) -> None:
        super().__init__(stated.parsed, limits, expander_type=_Surveyor)
        self._stated, self.indices = stated, {stated.time}
        prepare_names(self.expander, stated)
        self.rows = _Rows(self.expander)
        self.rows.timed = []

    def declared(self) -> Variables:
        scalars, expander, stated = super().declared(), self.expander, self._stated
        begun = declare_domain(expander, stated, scalars)
        expander.begin()
        for name, variable in stated.functions.items():
            scope = Scope(1, {stated.time: begun.start + begun.length / 2})
            expander.functions[name] = read_settings(name, variable, stated.parsed.settings, expander, scope)[0].axes
        return scalars


def survey(stated: Stated, limits: Limits) -> Survey:
    reading = _Reading(stated, limits)
    statement, expander = reading.model().statement, reading.expander
    graph, (now,), (elsewhere,) = expander.algebra.builder.finish(), expander.now.nodes, expander.elsewhere.nodes
    nodes = np.concatenate([statement.variables, [now], *expander.derivatives.values(), [elsewhere]])
    nowhere = np.full(len(nodes) - len(statement.variables), np.inf)
    bounds = {"lower": np.append(statement.lower, -nowhere), "upper": np.append(statement.upper, nowhere)}
    whole = replace(statement, graph=graph, variables=nodes, integers=NO_INDICES, **bounds)  # type: ignore[arg-type]
    is_used = graph.needed_for(np.concatenate([whole.outputs, *expander.tests]))
    orders = {name: np.zeros(Array(0.0, axes).size, np.intp) for name, axes in expander.functions.items()}
    for (name, order), own in expander.derivatives.items():
        orders[name] = np.maximum(orders[name], order * is_used[own])
    for name in (name for name, each in stated.functions.items() if each.steps and orders[name].any()):
        message = f"{quoted(name)} has 'steps', and so no derivative. Leave out one or the other."
        raise refusal(pointer("problem", "variables", f"{name}({stated.time})", "steps"), message)

    def depends_on(variables: Indices) -> Mask:
        return graph.spread_upward(np.isin(np.arange(len(graph)), variables))

    is_timed, is_varied = depends_on(np.array([now])), depends_on(nodes[nodes != now])
    is_moved = is_timed & ~depends_on(nodes[len(statement.variables) + 1 :]) & (is_varied | expander.domain.is_free)
    impulses = np.concatenate([NO_INDICES, *expander.impulses])
    if any_true((is_varied | expander.domain.is_free | ~is_timed)[impulses]) or (
        any_true(is_moved & is_used & graph.is_a(op.IS_POSITIVE, op.FLOOR))
        and (expander.tests or has_jumps(whole, limits.nonzeros))
    ):
        raise refusal(
            "/problem",
            f"A jump needs a fixed {stated.time}, in a domain with fixed ends. For a time that is to be found, write a "
            f"smooth step, such as expit(100*({stated.time} - switch)).",
        )
    is_known = is_timed & ~is_varied & is_used & (not expander.domain.is_free)
    points = np.unique(np.concatenate([np.zeros(0), *expander.points]))
    steps = [np.linspace(0, 1, each.steps + 1) for each in stated.functions.values() if each.steps]
    breaks = breaks_of(graph, now, is_known, impulses, expander.domain, np.concatenate([np.zeros(0), *steps]))
    rows = np.concatenate([NO_INDICES, *reading.rows.timed])  # type: ignore[attr-defined]
    rows = rows[whole.row_lower[rows] == whole.row_upper[rows]]
    ends = whole.row_lower[rows]
    is_local = not (expander.tests or any_true(depends_on(np.array([elsewhere]))[whole.rows[rows]]))
    equations = replace(whole, objective=now, rows=whole.rows[rows], row_lower=ends, row_upper=ends)
    places = {key: where_true(np.isin(nodes, own)) for key, own in expander.derivatives.items()}
    return Survey(
        orders,
        points if len(points) <= _MOST_POINTS else points[:: len(points) // 30],
        breaks,
        expander.domain.slack,
        equations if is_local else None,
        places,
    )
