"""Where the derivatives of some nodes stand among those of all."""

from cmo_engine.arrays import Floats, Indices, owners
from cmo_engine.graph.evaluation.program import Point, Program


class Slopes:
    """The Jacobian of the nodes in the program's variables from `first` up to `end`, with its entries sorted by row."""

    def __init__(self, program: Program, nodes: Indices, end: int, first: int = 0) -> None:
        plan = program.gradients
        entries = plan.entries(nodes)
        is_kept = (first <= plan.column[entries]) & (plan.column[entries] < end)
        self.entries: Indices = entries[is_kept]
        self.rows: Indices = owners(plan.count[nodes])[is_kept]
        self.columns: Indices = plan.column[self.entries]

    def at(self, point: Point) -> Floats:
        return point.node_gradients[self.entries]
