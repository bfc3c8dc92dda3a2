"""The arguments of a function, given in order or as key=value."""

from collections.abc import Sequence

import numpy as np

from cmo_engine.language.declaring.sets import Set
from cmo_engine.language.expanding.evaluator import Evaluator
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.expanding.values import Array
from cmo_engine.language.reading.syntax import Call, Comparison, ExpressionError, Group, Listing, Node, place_of


def key_of(node: Node, keys: Sequence[str]) -> str | None:
    """Returns the key, if this is key=value."""
    is_one = isinstance(node, Comparison) and node.signs == ["="] and node.operands[0] in keys
    return str(node.operands[0]) if is_one else None  # type: ignore[union-attr]


def options(expander: Evaluator, node: Call, *keys: str, after: int = 1) -> list[Node | None]:
    """Returns the arguments that follow the first ones, in the order of the keys. Left out or None, one is None."""
    found: dict[str, Node] = {}
    for place, given in enumerate(node.operands[after:]):
        is_named = isinstance(given, Comparison) and given.signs == ["="]
        key = key_of(given, keys) if is_named else keys[place] if place < len(keys) else None
        if key is None or key in found:
            usage = ", ".join([*"abc"[:after], *(f"{each}=..." for each in keys)])
            raise ExpressionError(f"Write {node.name[:20]}({usage}), where each key may be left out.", place_of(given))
        found[key] = given.operands[1] if isinstance(given, Comparison) and is_named else given
    return [None if is_none(expander, found.get(key)) else found.get(key) for key in keys]


def is_none(expander: Evaluator, node: Node | None) -> bool:
    return node == "None" and not expander.names.is_declared("None")


def items(node: Node) -> list[Node]:
    """Returns those of (a, b) or [a, b], or else the node alone."""
    return node.operands if isinstance(node, Group | Listing) else [node]


def flag(expander: Evaluator, node: Node | None, scope: Scope, default: bool = False) -> bool:
    if node is None or node in ("True", "true", "False", "false"):
        return default if node is None else node in ("True", "true")
    return count(expander, node, scope) != 0


def count(expander: Evaluator, node: Node, scope: Scope, least: float = -np.inf) -> int:
    """Returns a whole number that is the same for all members."""
    if len(values := np.unique(expander.whole(node, scope))) > 1:
        raise ExpressionError("This must be one whole number, and not another for each member.", place_of(node))
    if (value := int(values.sum())) < least and len(values):
        raise ExpressionError(f"This must be {least:g} or more, not {value}.", place_of(node))
    return value


def axis_of(expander: Evaluator, array: Array, node: Node, scope: Scope) -> int:
    """A set's name stands for the axis that has it, or else for the only one that has its labels."""
    if isinstance(node, str) and node not in scope.indices and (over := expander.names.sets.get(node)):
        alike = [place for place, axis in enumerate(array.axes) if isinstance(axis, Set) and axis.is_like(over)]
        if len(places := [place for place in alike if array.axes[place] is over] or alike) == 1:
            return places[0]
    elif -len(array.axes) <= (axis := count(expander, node, scope)) < len(array.axes):
        return axis % len(array.axes)
    raise ExpressionError(f"This is no one axis of an array of shape {array}. Axes are counted from 0.")


def axes_of(expander: Evaluator, array: Array, node: Node | None, scope: Scope) -> list[int]:
    """Left out, all."""
    if node is None:
        return list(range(len(array.axes)))
    return sorted({axis_of(expander, array, each, scope) for each in items(node)})
