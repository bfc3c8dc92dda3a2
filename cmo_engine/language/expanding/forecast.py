"""A lower bound on the terms that a problem expands to, found before anything is expanded."""

from collections.abc import Iterable

from cmo_engine.graph.algebra import UndefinedConstant
from cmo_engine.language.expanding.expander import Expander
from cmo_engine.language.expanding.scope import free_names
from cmo_engine.language.reading.syntax import (
    Call,
    ExpressionError,
    Factors,
    Node,
    index_of,
    is_condition,
    ranges_of,
    walk,
)


def members(expander: Expander, ranges: Iterable[list[Node]], bound: set[str]) -> float:
    """Of these ranges, each two ends or a set. One with a filter, or that depends on an index, counts as empty."""
    count = 1.0
    for ends in ranges:
        if len(ends) != 2 or is_condition(ends[-1]):
            count *= len(expander.names.sets.get(str(ends[0]), ())) if len(ends) == 1 else 0
            continue
        first, last = ends
        names = free_names(first, {}) | free_names(last, {})
        if names & bound or not all(type(expander.names.values.get(name)) is float for name in names):
            return 0.0
        if any(isinstance(part, Call) for end in (first, last) for part in walk(end)):
            return 0.0
        try:
            count *= max(
                float(expander.whole(last, expander.root)) - float(expander.whole(first, expander.root)) + 1, 0
            )
        except (ExpressionError, UndefinedConstant):
            return 0.0
    return count


def least_terms(expander: Expander, node: Node, count: float, bound: set[str]) -> float:
    """`count` members of a family or sum, with the indices in `bound`, each hold this tree."""
    if isinstance(node, float | str):
        return count
    if isinstance(node, Call) and node.name.lower() in ("piecewise", "where"):
        return 0.0
    if groups := ranges_of(node):
        groups = [group.operands for group in groups if index_of(group)]
        inner = bound | {index for index, *_ in groups}
        count = count if free_names(node, {}) & bound else min(count, 1.0)
        return least_terms(
            expander, node.operands[0], count * members(expander, (ends for _, *ends in groups), inner), inner
        )
    operands = node.operands + node.divisors if isinstance(node, Factors) else node.operands
    return sum(least_terms(expander, operand, count, bound) for operand in operands)
