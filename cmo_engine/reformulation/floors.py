"""floor(u) is the integer k with 0 ≤ u − k < 1. Ceilings, rounding and remainders are made of floors."""

from dataclasses import replace

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import Floats, Indices, any_true, where_true
from cmo_engine.graph.analysis.intervals import intervals
from cmo_engine.graph.analysis.terms import terms_of
from cmo_engine.graph.analysis.wholeness import is_whole
from cmo_engine.graph.model import Statement
from cmo_engine.graph.operations import FLOOR
from cmo_engine.reformulation.extension import Extension


def _floors_in(statement: Statement) -> Indices:
    graph = statement.graph
    is_floor = graph.operation == FLOOR.code
    return where_true(is_floor & graph.needed_for(statement.outputs) if any_true(is_floor) else is_floor)


def floors_as_integers(statement: Statement) -> Extension | None:
    if not len(floors := _floors_in(statement)):
        return None
    extension, (lower, upper) = Extension(statement), intervals(statement)[:, floors]
    arguments, count = statement.graph.argument(floors), len(statement.variables)
    extension.make_variables(floors, lower)
    extension.require(
        fractions := extension.add_combinations(arguments, -1.0, floors), 0.0, 1 - _open_ends(statement, arguments)
    )
    grown = extension.statement
    integers = np.append(grown.integers, count + np.arange(len(floors)))
    extension.statement = replace(grown, upper=np.append(statement.upper, upper), integers=integers, edges=fractions)
    return extension


def _open_ends(statement: Statement, arguments: Indices) -> Floats:
    """Returns how far short of 1 each fraction stops. In floor(n/1e7), that must leave room for every whole n."""
    terms, _ = terms_of(statement.graph, arguments, np.ones(len(arguments)))
    ends, (owners, _, weights) = np.full(len(arguments), opt.OPEN_END), terms.where(is_whole(statement)[terms.nodes])
    np.minimum.at(ends, owners, np.abs(weights) / 2)
    return ends
