"""Expanding the members of a template."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from cmo_engine.graph.algebra import Form, Value
from cmo_engine.language.expanding.evaluator import Evaluator
from cmo_engine.language.expanding.reductions import by_owner
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.expanding.values import Operand
from cmo_engine.language.reading.syntax import ExpressionError
from cmo_engine.language.reading.templates import Template


def scope_of(expander: Evaluator, template: Template) -> Scope:
    """Each placeholder as an index whose values are its column."""
    if expander.names.infers_variables:  # in the order in which they are written
        for atom in dict.fromkeys(chain.from_iterable(zip(*template.columns.values(), strict=True))):
            if atom.isidentifier():
                expander.value(atom, expander.root)
    return Scope(len(template.members), {name: _values(expander, column) for name, column in template.columns.items()})


def _values(expander: Evaluator, column: Sequence[str]) -> Value:
    if not column[0].isidentifier():
        if np.isfinite(numbers := np.array(list(map(float, column)))).all():
            return numbers
    else:
        values = list(map(expander.names.values.get, column))
        kinds = set(map(type, values))
        if kinds == {float}:
            return np.array(values)
        if kinds == {Form}:  # variables: a problem with definitions has no templates
            return Form((np.array([value.nodes[0] for value in values]),), 0)  # type: ignore[union-attr]
    raise ExpressionError("These members are not alike.")


def total_of(expander: Evaluator, templates: list[Template]) -> Operand:
    parts = []
    for template in templates:
        scope = scope_of(expander, template)
        expander.charge(scope.size * (template.length // 2), 0)
        parts.append((expander.value(template.tree, scope), np.zeros(scope.size, np.intp)))
    return by_owner(expander, "sum", parts, 1)
