"""The many ways to write a derivative or a value at a point, brought to one of each.

A derivative is a call of "'". A value at a point is a call of "()" with the range (t, point), which binds t.
"""

from collections.abc import Container

from cmo_engine.language.reading.syntax import (
    AT,
    PRIME,
    Call,
    Entry,
    ExpressionError,
    Factors,
    Group,
    Node,
    Power,
    Slice,
)

_HIGHEST_ORDER = 8


class Notation:
    def __init__(self, time: str, functions: Container[str], declared: Container[str]) -> None:
        """`functions` are the names that may be called at a point."""
        self._time, self._functions, self._declared = time, functions, declared

    def plain(self, node: Node) -> Node:
        """The tree is changed in place."""
        if isinstance(node, float | str):
            return node
        if isinstance(node, Factors):
            node = self._without_quotients(node)
            node.divisors[:] = map(self.plain, node.divisors)
        if isinstance(node, Slice):
            node.parts[:] = [part and self.plain(part) for part in node.parts]
        else:
            node.operands[:] = map(self.plain, node.operands)
        return self._call(node) if isinstance(node, Call) else node

    def _call(self, node: Call) -> Node:
        name, operands = node.name, node.operands
        if name == AT or name in self._functions:
            function, points = (operands[0], operands[1:]) if name == AT else (name, operands)
            if len(points) != 1:
                raise ExpressionError("A function takes one point. For several, write x([1, 2]).", node.position)
            at = Group(node.position, [self._time, *points])
            return function if points == [self._time] else Call(node.position, [function, at], AT)
        if (
            name.lower() in ("diff", "derivative")
            and name not in self._declared
            and (order := self._order(operands[1:]))
        ):
            return _derivative(node.position, operands[0], order)
        return node

    def _order(self, arguments: list[Node]) -> int:
        """Of `t`, `t, 2`, `t, t` or `(t, 2)`; 0 for anything else."""
        arguments = arguments[0].operands if len(arguments) == 1 and isinstance(arguments[0], Group) else arguments
        if all(each == self._time for each in arguments):
            return len(arguments)
        is_counted = len(arguments) == 2 and arguments[0] == self._time and arguments[1] in range(_HIGHEST_ORDER + 1)
        return int(arguments[1]) if is_counted else 0  # type: ignore[arg-type]

    def _without_quotients(self, node: Factors) -> Factors:
        """dx/dt, d(x*y)/dt, dx[k]/dt, d2x/dt2 and d²x/dt²."""
        for place, divisor in enumerate(node.divisors):
            base, order = divisor.operands if isinstance(divisor, Power) else (divisor, 1.0)
            if isinstance(base, str) and base[:-1] == f"d{self._time}" and base[-1] in "23456":
                base, order = base[:-1], float(base[-1])
            if base != f"d{self._time}" or base in self._declared or order not in range(1, _HIGHEST_ORDER + 1):
                continue
            for at, factor in reversed(list(enumerate(node.operands))):
                is_split = isinstance(factor, Power) and factor.operands == ["d", order] and at + 1 < len(node.operands)
                if inner := node.operands.pop(at + 1) if is_split else self._less_its_d(factor, int(order)):  # type: ignore[arg-type]
                    node.operands[at] = _derivative(node.position, inner, int(order))  # type: ignore[arg-type]
                    del node.divisors[place]
                    return self._without_quotients(node)
        return node

    def _less_its_d(self, node: Node, order: int) -> Node | None:
        prefix = "d" if order == 1 else f"d{order}"
        if isinstance(node, Entry):
            base = self._less_its_d(node.operands[0], order)
            return Entry(node.position, [base, *node.operands[1:]]) if base else None
        name = node.name if isinstance(node, Call) else node
        if not isinstance(name, str) or not name.startswith(prefix) or name in self._declared:
            return None
        if isinstance(node, Call) and name == prefix:
            return node.operands[0]
        if (name := name.removeprefix(prefix)) not in self._declared:
            return None
        return Call(node.position, node.operands, name) if isinstance(node, Call) else name


def _derivative(position: int, node: Node, order: int) -> Node:
    return _derivative(position, Call(position, [node], PRIME), order - 1) if order else node
