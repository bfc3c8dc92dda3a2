"""Ranges: (k, first, last) or (p, set), with perhaps a condition that filters it."""

from contextlib import suppress
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from cmo_engine.arrays import Floats, Indices, owners, ranges, where_true
from cmo_engine.language.declaring.sets import Set
from cmo_engine.language.expanding.conditions import settled
from cmo_engine.language.expanding.evaluator import Evaluator
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.expanding.values import Array, as_array
from cmo_engine.language.reading.syntax import Call, Comparison, ExpressionError, Node, index_of, is_condition, place_of
from cmo_engine.spec.faults import did_you_mean, quoted

_USAGE = "A range is written (k, first, last) or (p, set), as in Sum(x[k], (k, 0, 9)). A condition may come last."


@dataclass(slots=True)
class Range:
    index: str
    ends: list[Node]  # the first and the last value, or the name of a set
    test: Node | None

    @classmethod
    def of(cls, node: Any) -> "Range":
        if (index := index_of(node)) is None:
            raise ExpressionError(_USAGE)
        ends = node.operands[1:]
        test = ends.pop() if is_condition(ends[-1]) else None
        if len(ends) not in (1, 2):
            raise ExpressionError(_USAGE)
        return cls(index, ends, test)


@dataclass(slots=True)
class Members:
    """What a range makes of a scope."""

    scope: Scope
    owners: Indices  # by new member, the one that it came from
    is_reversed: Any = False  # by old member: as in SymPy, a to b < a − 1 is the inverse of b + 1 to a − 1


def outermost_first(expander: Evaluator, given: list[Range], scope: Scope) -> list[Range]:
    """The last is the outermost, as in SymPy; but one comes after any other whose index it can only mean."""
    place_of_index = {each.index: place for place, each in enumerate(given)}
    if len(given) == 1 or len(place_of_index) < len(given):
        return given[::-1]
    needs = {}
    for place, each in reversed(list(enumerate(given))):
        names = set().union(*map(expander.free_names, each.ends))
        is_inner = {name: place_of_index[name] < place for name in names & place_of_index.keys()}
        names = {name for name, inner in is_inner.items() if not (inner and _is_known(expander, name, scope))}
        names |= expander.free_names(each.test) & place_of_index.keys() if each.test else set()
        needs[place] = [place_of_index[name] for name in sorted(names - {each.index})]
    if all(other > place for place, others in needs.items() for other in others):
        return given[::-1]
    try:
        return [given[place] for place in TopologicalSorter(needs).static_order()]
    except CycleError:
        raise ExpressionError("These ranges depend on each other. Put all the conditions into one of them.") from None


def _is_known(expander: Evaluator, name: str, scope: Scope) -> bool:
    return name in scope.indices or expander.names.is_declared(name)


def set_named(expander: Evaluator, node: Node) -> Set:
    if isinstance(node, str) and (found := expander.names.sets.get(expander.names.spelling(node))):
        return found
    shown = f"{quoted(node)} is not a set.{did_you_mean(node, expander.names.sets)}" if isinstance(node, str) else ""
    fix = "A range needs a first and a last value, as in (k, 0, 9), or the name of one of the 'sets'."
    raise ExpressionError(f"{shown} {fix}".strip(), place_of(node))


def members(expander: Evaluator, given: Range, scope: Scope, terms_each: float) -> Members:
    over = set_named(expander, given.ends[0]) if len(given.ends) == 1 else None
    ends = (0.0, len(over) - 1.0) if over else (expander.whole(end, scope) for end in given.ends)
    first, last = (np.full(scope.size, end) for end in ends)
    is_reversed = last < first - 1
    first, counts = np.where(is_reversed, last + 1, first), abs(last - first + 1)
    expander.index_names.add(given.index)
    if given.test is None or (pairs := _likely_pairs(expander, given, over, scope, first, counts)) is None:
        expander.charge(counts.sum() * (terms_each if given.test is None else 1))
        pairs = owners(counts.astype(np.intp)), ranges(first.astype(np.intp), counts.astype(np.intp))
    inner = Members(scope.with_index(given.index, pairs[0], _values(pairs[1], over), over), pairs[0], is_reversed)
    if given.test is not None:
        kept = where_true(holding(expander, given.test, inner.scope))
        expander.charge(len(kept) * terms_each)
        inner.scope, inner.owners = inner.scope.subset(kept), inner.owners[kept]
    return inner


def holding(expander: Evaluator, test: Node, scope: Scope) -> Any:
    """By member."""
    if isinstance(holds := settled(expander, test, scope), Array):
        raise ExpressionError(f"This condition is an array of shape {holds}. Give it an index.", place_of(test))
    return np.full(scope.size, holds) != 0


def _values(steps: Indices, over: Set | None) -> Floats:
    return over.codes[steps] if over else steps.astype(float)


def _likely_pairs(
    expander: Evaluator, given: Range, over: Set | None, scope: Scope, first: Floats, counts: Floats
) -> tuple[Indices, Indices] | None:
    """Members and steps of the range, among which are all that pass its test; None if all pairs must be tried."""
    if scope.size < 2 or (width := (first + counts).max() - first.min()) > counts.sum() or width == 0:
        return None
    expander.charge(width)
    steps = np.arange(int(first.min()), int(first.min() + width))
    alone = expander.root.with_index(given.index, np.zeros(len(steps), np.intp), _values(steps, over), over)
    assert given.test is not None
    with suppress(ExpressionError):  # it may be one of a step that no member takes; if not, it is raised again
        if (keys := _matches(expander, given.test, given.index, alone, scope)) is not None:
            owner, steps = keys // len(steps), steps[keys % len(steps)]
            is_inside = (steps >= first[owner]) & (steps < (first + counts)[owner])
            return owner[is_inside], steps[is_inside]
    return None


def _matches(expander: Evaluator, test: Node, index: str, alone: Scope, scope: Scope) -> Indices | None:
    """As member·steps + step, in order. An equality of the new index with the old ones is a join, made by sorting."""
    if isinstance(test, Call) and test.name in ("And", "Or"):
        found = (_matches(expander, part, index, alone, scope) for part in test.operands)
        if test.name == "And":
            return next((each for each in found if each is not None), None)
        parts = [each for each in found if each is not None]
        return np.unique(np.concatenate(parts)) if len(parts) == len(test.operands) else None
    if not (isinstance(test, Comparison) and test.signs == ["="]):
        return None
    for own, other in (test.operands, test.operands[::-1]):
        if expander.free_names(own) & {index, *scope.indices} == {index} and index not in expander.free_names(other):
            sides = as_array(expander.data(own, alone)), as_array(expander.data(other, scope))
            if sides[0].axes or sides[1].axes:
                return None
            keys, wanted = np.full(alone.size, sides[0].value), np.full(scope.size, sides[1].value)
            order = keys.argsort(kind="stable")
            lowest, highest = keys[order].searchsorted(wanted), keys[order].searchsorted(wanted, "right")
            expander.charge((highest - lowest).sum())
            return owners(highest - lowest) * alone.size + order[ranges(lowest, highest - lowest)]
    return None
