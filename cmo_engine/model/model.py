"""The problem as the user stated it, expanded into a graph."""

from dataclasses import dataclass

from cmo_engine.arrays import Floats, Indices
from cmo_engine.model.graph import Graph
from cmo_engine.model.layout import Layout


@dataclass(frozen=True)
class Statement:
    """minimize objective subject to row_lower ≤ rows ≤ row_upper and lower ≤ variables ≤ upper, over graph nodes."""

    graph: Graph
    objective: int
    variables: Indices
    lower: Floats
    upper: Floats
    rows: Indices
    row_lower: Floats
    row_upper: Floats


@dataclass(frozen=True)
class Model:
    statement: Statement
    sense: float  # −1 where the user maximizes; the statement's objective has this factor in it
    start: Floats
    multiplier_start: Floats
    variable_layout: Layout
    row_layout: Layout
    warnings: list[str]
