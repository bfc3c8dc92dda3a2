"""Expressions that are only evaluated, at the answer."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from cmo_engine.graph.layout import Layout
from cmo_engine.graph.model import Outputs, Statement
from cmo_engine.language.expanding.expander import Abandoned, Expander
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.expanding.values import Array, numeric
from cmo_engine.language.reading.source import Source
from cmo_engine.language.reading.syntax import ExpressionError, Node
from cmo_engine.spec.faults import RequestError


def read_outputs(expander: Expander, sources: dict[str, Source], statement: Statement) -> Outputs:
    """They are the rows of a statement of their own, so that they have no say in how the problem is solved."""
    layout, rows, limit = Layout(), [], expander.limits.explanation_values
    expander.names.infers_variables = False

    def expand(tree: Node, scope: Scope) -> Array:
        if layout.size + (array := numeric(expander.output(tree))).size > limit:
            raise ExpressionError(f"The outputs have {layout.size + array.size:,} values, past the limit of {limit:,}.")
        return array

    for name, source in sources.items():
        with suppress(Abandoned):
            array = expander.within(source, expander.root, expand)
            rows.append(array.in_full(expander.algebra.node(array.value)[0]).ravel())
            layout.append(name, array.size, array.levels())
    if expander.faults:
        raise RequestError(expander.faults)
    graph, nowhere = expander.algebra.builder.finish(), np.full(layout.size, np.inf)
    return Outputs(
        replace(statement, graph=graph, rows=np.concatenate(rows), row_lower=-nowhere, row_upper=nowhere), layout
    )
