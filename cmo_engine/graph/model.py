"""The problem as the user stated it, expanded into a graph."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cmo_engine.arrays import NO_INDICES, Floats, Indices, concatenate
from cmo_engine.graph.layout import Layout
from cmo_engine.graph.nodes import Graph


class DefinedVariables(NamedTuple):
    """Variables that always take the value of a node, and the rows node − variable = 0 that tell the derivatives so."""

    variables: Indices = NO_INDICES  # as nodes
    sources: Indices = NO_INDICES
    rows: Indices = NO_INDICES


NO_DEFINED_VARIABLES = DefinedVariables()


class RunningTotals(NamedTuple):
    """Nodes: each total is the one before it in its row, plus its term."""

    terms: Indices
    totals: Indices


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
    defined_variables: DefinedVariables = NO_DEFINED_VARIABLES
    integers: Indices = field(default_factory=lambda: NO_INDICES)  # places among the variables
    edges: Indices = field(default_factory=lambda: NO_INDICES)  # nodes of rows that keep a step's argument on its side
    running_totals: tuple[RunningTotals, ...] = ()

    @property
    def outputs(self) -> Indices:
        return concatenate([[self.objective], self.rows])


class Outputs(NamedTuple):
    statement: Statement  # they are its rows
    layout: Layout


@dataclass(frozen=True)
class Model:
    statement: Statement
    sense: float  # −1 where the user maximizes; the statement's objective has this factor in it
    start: Floats
    multiplier_start: Floats
    variable_layout: Layout
    row_layout: Layout
    warnings: list[str]
    # Where parameters were read as variables: for the lower and the upper ends of the rows and then of the variables,
    # the node of each end that depends on one, or −1.
    end_nodes: Indices
    outputs: Outputs | None = None
    is_moving: bool = False  # the statement's last variable is a flow's time, which is not in the layout
    is_transcribed: bool = False  # it stands for a problem with a domain or integrals
    has_logic: bool = False  # a condition on variables is a constraint, a number or an index
    logical_rows: Indices = field(default_factory=lambda: NO_INDICES)  # they are 1 or 0, and have no multiplier
    objectives: Indices = field(default_factory=lambda: NO_INDICES)  # if there is a list: their nodes, by priority

    def at_time(self, t: float) -> "Model":
        """Returns a moving problem as it stands at that time."""
        stated = self.statement
        held = replace(stated, lower=np.append(stated.lower[:-1], t), upper=np.append(stated.upper[:-1], t))
        return replace(self, statement=held, start=np.append(self.start[:-1], t), is_moving=False)
