"""Expanding what depends on t: functions, their derivatives and values at points, and integrals.

t is an index, whose members are points of the domain. What stands for a function there is left to a subclass.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, cast

import numpy as np

from cmo_engine.arrays import EPSILON, Floats
from cmo_engine.graph.algebra import Form, Value, add, scale, subtract
from cmo_engine.language.expanding.expander import Expander
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.expanding.values import Array, Axis, Operand, as_array, each_part, numeric, operand
from cmo_engine.language.reading.syntax import (
    AT,
    INTEGRALS,
    PRIME,
    Call,
    Entry,
    ExpressionError,
    Factors,
    Group,
    Node,
    Terms,
    index_of,
    names_in,
    place_of,
)
from cmo_engine.spec.faults import quoted

_INFINITY = ("oo", "inf", "Inf", "infinity")


class Domain:
    """Its ends are numbers, or sums of scalar variables. A share is a point's place between them, from 0 to 1."""

    def __init__(self, start: Value, end: Value) -> None:
        self.start = cast(Any, start)
        self.length = cast(Any, subtract(end, start))
        self.is_free = Form in (type(start), type(end))
        self.slack = (
            8 * EPSILON * (1 if self.is_free else max(abs(self.start), abs(self.start + self.length)) / self.length)
        )

    def at(self, shares: Floats) -> Value:
        return add([self.start, scale(self.length, shares)], [1, 1])

    def shares(self, points: Value) -> Floats | None:
        """Returns None if their places depend on a variable."""
        if not self.is_free:
            return None if type(points) is Form else np.atleast_1d((points - self.start) / self.length)
        offsets, length = _terms(subtract(points, self.start)), _terms(self.length)
        leading = max(length, key=lambda node: (length[node] != 0, node))
        shares = np.atleast_1d(offsets.get(leading, 0.0) / length[leading])
        are_fixed = (
            np.allclose(offsets.get(node, 0.0), shares * length.get(node, 0.0), 1e-12, 0) for node in offsets | length
        )
        return shares if -2 not in offsets and all(are_fixed) else None


def _terms(value: Value) -> dict[int, Any]:
    """Returns the weights by node. The constant is at −1, and nodes that differ between members are at −2."""
    found: dict[int, Any] = {-1: value.constant if type(value) is Form else value}
    for nodes, weight in zip(value.nodes, value.weights, strict=True) if type(value) is Form else ():
        node = int(np.ravel(nodes)[0]) if np.ptp(nodes) == 0 else -2
        found[node] = found.get(node, 0.0) + weight
    return found


class Calculus(Expander, ABC):
    time = ""  # with no domain, there are only integrals
    domain: Domain
    functions: dict[str, tuple[Axis, ...]]

    @abstractmethod
    def function(self, name: str, order: int, points: Value) -> Value:
        """Returns this derivative of all its entries."""

    @abstractmethod
    def differentiated(self, node: Node, scope: Scope) -> Operand:
        """Returns the derivative of an expression that is no sum of functions."""

    @abstractmethod
    def at_points(self, node: Node, points: Array, scope: Scope) -> Operand: ...

    @abstractmethod
    def over_the_domain(self, node: Node, name: str, ends: list[Floats], scope: Scope) -> Operand: ...

    @abstractmethod
    def between(self, node: Node, name: str, ends: list[Value | None], scope: Scope) -> Operand:
        """Returns an integral over a name that is no domain. An end that is None is infinite."""

    @abstractmethod
    def impulse(self, argument: Node, scope: Scope) -> Operand: ...

    def is_timed(self, node: Node) -> bool:
        return self.time in self.free_names(node)

    def _now(self, name: str, scope: Scope) -> Operand:
        if self.time not in scope.indices:
            t, example = self.time, name if name in self.functions else "x"
            raise ExpressionError(
                f"{quoted(name)} depends on {t}, but one value is needed here. Write Integral(..., ({t}, a, b)) for a "
                f"total, or {example}(b) for the value at a point.",
                name,
            )
        return scope.indices[self.time]  # type: ignore[no-any-return]

    def _name_value(self, name: str, scope: Scope) -> Operand:
        if name not in scope.indices and (own := self.names.spelling(name)) in self.functions:
            return self._function_value(own, 0, scope)
        return self._now(name, scope) if name == self.time else super()._name_value(name, scope)

    def _function_value(self, name: str, order: int, scope: Scope) -> Operand:
        if (now := numeric(self._now(name, scope))).axes:  # as an argument of a definition
            node: Node = name
            for _ in range(order):
                node = Call(0, [node], PRIME)
            return self.at_points(node, now, scope)
        self.charge(Array(0.0, self.functions[name]).size * scope.size)
        return operand(self.function(name, order, now.value), self.functions[name])

    def _call_value(self, node: Call, scope: Scope) -> Operand:
        name = "" if self.names.is_declared(node.name) else node.name.lower()
        if name in INTEGRALS:
            return self._integral(node, scope)
        if self.time and name == PRIME:
            return self._derivative(node.operands[0], scope)
        if self.time and name == AT:
            inner, (_, point) = node.operands[0], getattr(node.operands[1], "operands", [])
            if not self.is_timed(inner):
                raise ExpressionError(f"This does not depend on {self.time}. For a product, write a '*'.")
            return self.at_points(inner, numeric(self.value(point, scope)), scope)
        if self.time and name == "diracdelta" and len(node.operands) == 1:
            self._now(node.name, scope)
            return self.impulse(node.operands[0], scope)
        return super()._call_value(node, scope)

    def _derivative(self, node: Node, scope: Scope) -> Operand:
        inner, order = node, 1
        while isinstance(inner, Call) and inner.name == PRIME:
            inner, order = inner.operands[0], order + 1
        if isinstance(inner, str) and inner not in scope.indices and self.names.spelling(inner) in self.functions:
            return self._function_value(self.names.spelling(inner), order, scope)
        if not self.is_timed(inner):
            name = min(names_in(inner) & self.names.values.keys(), default="x")[:60]
            message = f'This does not depend on {self.time}. A function is declared as "{name}({self.time})".'
            raise ExpressionError(message, place_of(inner))
        if moved := self._moved_inside(inner, order):
            return self.value(moved, scope)
        self._now(self.time, scope)
        return self.differentiated(node, scope)

    def _moved_inside(self, node: Node, order: int) -> Node | None:
        """Returns the derivative of an entry, a sum or a multiple as that of its parts."""

        def primed(part: Node) -> Node:
            for _ in range(order):
                part = Call(getattr(node, "position", 0), [part], PRIME) if self.is_timed(part) else 0.0
            return part

        if isinstance(node, Terms):
            return replace(node, operands=list(map(primed, node.operands)))
        if isinstance(node, Entry | Factors):
            is_timed = list(map(self.is_timed, node.operands + getattr(node, "divisors", [])))
            if sum(is_timed) == 1 and (place := is_timed.index(True)) < (
                1 if isinstance(node, Entry) else len(node.operands)
            ):
                return replace(
                    node, operands=[*node.operands[:place], primed(node.operands[place]), *node.operands[place + 1 :]]
                )
        return None

    def _integral(self, node: Call, scope: Scope) -> Operand:
        *inner, last = node.operands
        if not (inner and isinstance(last, Group) and len(last.operands) == 3 and (name := index_of(last))):
            raise ExpressionError(f"Write {node.name}(f, ({self.time or 's'}, a, b)), with both ends.")
        integrand = inner[0] if len(inner) == 1 else Call(node.position, inner, node.name)
        self.index_names.add(name)
        ends = [self._end(each, side, scope) for side, each in enumerate(last.operands[1:])]
        is_of_functions = self._has_a_function(integrand, name)
        if self.time and (name == self.time or is_of_functions):
            shares = [None if each is None else self.domain.shares(each) for each in ends]
            if self.is_within(shares):
                return self.over_the_domain(integrand, name, shares, scope)  # type: ignore[arg-type]
            if is_of_functions:
                raise ExpressionError(
                    f"The ends of this integral must be fixed places within the domain of {self.time}."
                )
        return self.between(integrand, name, ends, scope)

    def is_within(self, shares: list[Floats | None]) -> bool:
        return all(each is not None and np.all(np.abs(each - 0.5) <= 0.5 + 8 * self.domain.slack) for each in shares)

    def _has_a_function(self, node: Node, name: str) -> bool:
        """Returns whether the integration variable may reach one."""
        seen, pending = set[str](), names_in(node)
        while pending:
            seen |= pending
            pending = {
                each for own in pending & self.macros.keys() for each in names_in(self.macros[own].source.tree)
            } - seen
        return bool(seen & self.functions.keys()) and (name == self.time or AT in seen)

    def _end(self, node: Node, side: int, scope: Scope) -> Value | None:
        bare = node.operands[0] if isinstance(node, Terms) and node.signs == [-1.0] and not side else node
        if bare in _INFINITY and bare not in self.names and (bare is node) == bool(side):
            return None
        if (end := numeric(self.value(node, scope))).axes:
            raise ExpressionError(f"An end of an integral is one number, not the shape {end}.", place_of(node))
        return end.value


def by_member(value: Value, axes: tuple[Axis, ...], count: int) -> Value:
    """Returns an array's entries as further members, in the order of the members that they belong to."""
    array = Array(0.0, axes)
    full = each_part(value, lambda part: array.in_full(part, count).reshape(-1, count).T.ravel())
    return full if type(full) is not float else np.full(array.size * count, full)


def as_last_axes(value: Operand, axes: tuple[Axis, ...], count: int) -> Operand:
    """The way back: `count` members remain."""
    array, shape = as_array(value), Array(0.0, axes).shape

    def folded(part: Any) -> Any:
        parts = array.in_full(part, count * int(np.prod(shape))).reshape(*array.shape, count, *shape)
        return np.moveaxis(parts, len(array.shape), -1)

    return operand(each_part(array.value, folded), (*array.axes, *axes))
