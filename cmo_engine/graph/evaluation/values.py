"""The values of a statement's own nodes, for code that looks at single nodes and needs no derivatives."""

import numpy as np

from cmo_engine.arrays import Floats, Indices, Mask
from cmo_engine.graph.evaluation.tape import Tape
from cmo_engine.graph.model import Statement


def node_values(statement: Statement, variables: Floats, outputs: Indices | None = None) -> Floats:
    """Returns each node's value, or NaN where the outputs do not need it. Left out, they are the statement's."""
    tape = Tape(statement.graph, statement.variables, statement.outputs if outputs is None else outputs)
    return np.where(tape.place >= 0, tape.values(variables)[tape.place], np.nan)


def is_varying(statement: Statement) -> Mask:
    """Returns, for each node, whether it depends on a variable that is not fixed."""
    marks = np.zeros(len(statement.graph), bool)
    marks[statement.variables[statement.lower < statement.upper]] = True
    for matrix in statement.graph.matrices:
        marks[matrix.nodes] = marks[matrix.columns].any()
    return statement.graph.spread_upward(marks)


def is_under(statement: Statement, nodes: Indices) -> Mask:
    """Returns, for each variable, whether one of these nodes depends on it."""
    is_needed = statement.graph.needed_for(nodes)
    for matrix in statement.graph.matrices:
        is_needed[matrix.columns] |= is_needed[matrix.nodes].any()
    return is_needed[statement.variables]
