"""Expanding sums and constraints whose terms are all written out, a template at a time."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np

from cmo_engine.arrays import Floats, Indices, Mask, add_up, where_true
from cmo_engine.graph.algebra import Form, Value, scale
from cmo_engine.language.expanding.evaluator import Evaluator
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.expanding.values import Array, Operand
from cmo_engine.language.reading import templates
from cmo_engine.language.reading.parser import parse
from cmo_engine.language.reading.source import Source, read_source
from cmo_engine.language.reading.syntax import ExpressionError, Node
from cmo_engine.language.reading.templates import PLACEHOLDER, Template, Terms
from cmo_engine.language.reading.tokens import tokenize
from cmo_engine.spec.limits import Limits

_FEWEST_TERMS = 6  # of a template: below this, NumPy's overhead outweighs the saving
_ENDS = {"=": (0.0, 0.0), "==": (0.0, 0.0), "<=": (-np.inf, 0.0), ">=": (0.0, np.inf)}  # of left − right
_RANGES = {"<=<=": 1, ">=>=": -1}
Part = tuple[Value, Indices]  # a value for each of some terms, and those terms


class Reader(Evaluator, Protocol):
    """The expander, which also takes whole texts."""

    limits: Limits

    def within(self, source: Source, scope: Scope, action: Callable[[Node, Scope], Operand]) -> Operand: ...


def _meanings(expander: Reader, words: list[str]) -> list[tuple[int, float]]:
    known, found = expander.names.values, []
    for word in words:
        value: Any = known.get(word)
        if value is None and not word[0].isdigit():
            value = expander.value(word, expander.root) if "." not in word else None
        if type(value) is Form:  # a variable: a problem with definitions has no templates
            found.append((templates.VARIABLE, value.nodes[0]))
        elif value is not None:
            found.append((templates.PARAMETER, value) if type(value) is float else (templates.ARRAY, 0.0))
        else:
            try:
                number = math.inf if "_" in word else float(word)
            except ValueError:
                number = math.inf
            found.append((templates.NUMBER if number < math.inf else templates.TEXT, number))
    return found


def _scalar(value: Any) -> Value:
    if isinstance(value, Array):
        raise ExpressionError("This term is not one number.")
    return value  # type: ignore[no-any-return]


def _column(kind: int, values: Floats) -> Value:
    is_one = (values == values[0]).all()
    if kind == templates.VARIABLE:
        return Form((int(values[0]) if is_one else values.astype(np.intp),), 0)
    return values.item(0) if is_one else values


def _together(expander: Reader, terms: Terms, template: Template) -> Part:
    parse(tokenize(terms.text_of(template.terms[0])), expander.limits.depth)  # a name may stand where a number may not
    tokens, size = tokenize(template.text), len(template.terms)
    expander.charge(size * (len(tokens) // 2), 0)
    columns = {f"{PLACEHOLDER}{place}": _column(*column) for place, column in enumerate(template.columns)}
    return _scalar(expander.value(parse(tokens, expander.limits.depth), Scope(size, columns))), template.terms


def _singly(expander: Reader, terms: Terms, chosen: list[int]) -> list[Part]:
    """Returns a part for their constants and one for the rest."""
    edges, constants, depth = [], [], 0
    for term in chosen:
        if not (source := read_source("", terms.text_of(term), expander.limits.depth, [], condenses=True)):
            raise ExpressionError("This term does not parse.")
        if type(value := _scalar(expander.within(source, expander.root, expander.value))) is Form:
            edges += [
                (np.ravel(node)[0], np.ravel(weight)[0], term)
                for node, weight in zip(value.nodes, value.weights, strict=True)
            ]
            value, depth = value.constant, max(depth, value.depth)
        constants.append(np.ravel(value)[0])  # type: ignore[arg-type]
    nodes, weights, owners = np.array(edges).reshape(-1, 3).T
    rest = Form((nodes.astype(np.intp),), depth, (weights,)), owners.astype(np.intp)
    return [(np.array(constants), np.array(chosen, np.intp)), rest]


def _parts(expander: Reader, terms: Terms, is_wanted: Mask) -> list[Part]:
    found = terms.templates(is_wanted[terms.owners])
    rare = sorted(term for each in found if len(each.terms) < _FEWEST_TERMS for term in each.terms.tolist())
    common = [_together(expander, terms, each) for each in found if len(each.terms) >= _FEWEST_TERMS]
    return common + _singly(expander, terms, rare)


def _totals(expander: Reader, terms: Terms, parts: list[Part], factors: Floats) -> Any:
    signed = [(scale(value, factors[own]), terms.owners[own]) for value, own in parts]
    return expander.algebra.sum_by(signed, len(terms.relations))


def totals_of(expander: Reader, sums: list[str]) -> list[Value]:
    terms = Terms(sums, partial(_meanings, expander))
    parts = _parts(expander, terms, np.ones(len(sums), bool))
    if not any(type(value) is Form and len(own) for value, own in parts):
        return _totals(expander, terms, [each for each in parts if len(each[1])], terms.signs).tolist()  # type: ignore[no-any-return]
    totals = _totals(expander, terms, parts, terms.signs)
    return [Form((node,), totals.depth) for node in totals.nodes[0].tolist()]


def rows_of(expander: Reader, texts: list[str]) -> Floats:
    """Returns each constraint's node and its two ends. The node is −1 for one that has to be read by itself."""
    terms, count = Terms(texts, partial(_meanings, expander)), len(texts)
    kinds = {relation: place for place, relation in enumerate(dict.fromkeys(terms.relations))}
    table = np.array([(*_ENDS.get(each, (np.nan, np.nan)), _RANGES.get(each, 0)) for each in kinds])
    lower, upper, direction = table[list(map(kinds.__getitem__, terms.relations))].T
    is_wanted, is_range = ((lower <= upper) | (direction != 0)) & ~terms.has_arrays, direction[terms.owners] != 0
    parts = _parts(expander, terms, is_wanted)
    constants, has_variables = np.zeros(len(terms.owners)), np.zeros(len(terms.owners), bool)
    for value, own in parts:
        has_variables[own] |= type(value) is Form
        constants[own] += 0.0 if type(value) is Form else value * terms.signs[own]
    is_end = is_range & (terms.sides != 1)
    ends = add_up(2 * terms.owners[is_end] + terms.sides[is_end] // 2, constants[is_end], 2 * count).reshape(-1, 2).T
    lower, upper = np.where(direction == 0, [lower, upper], np.where(direction > 0, ends, ends[::-1]))
    is_read = np.zeros(count, bool)
    is_read[terms.owners[has_variables]] = True
    is_read[terms.owners[has_variables & is_end]] = is_read[where_true(~(lower <= upper))] = False
    totals = _totals(expander, terms, parts, terms.signs * np.where(is_range, ~is_end, 1 - 2 * terms.sides))
    expander.refuse_missing(totals, "this constraint")
    return np.column_stack([np.where(is_read, totals.nodes[0], -1), lower, upper])
