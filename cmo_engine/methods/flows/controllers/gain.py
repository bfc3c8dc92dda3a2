"""A gain on the plant's outputs: a number, one for each constraint, or a matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cmo_engine.arrays import Floats
from cmo_engine.graph.layout import Layout
from cmo_engine.methods.flows.controllers.plant import Matrix, Plant
from cmo_engine.spec.faults import refusal


@dataclass(frozen=True)
class Gain:
    diagonal: Floats
    coupling: Floats | None = None  # the rest of a matrix, among the outputs of rows

    def __matmul__(self, outputs: Floats) -> Floats:
        result = self.diagonal * outputs
        if self.coupling is not None:
            count = len(self.coupling)
            result[:count] += self.coupling @ outputs[:count]
        return result

    @property
    def uniform(self) -> float | None:
        """Its value, if it is a single number."""
        is_uniform = self.coupling is None and len(self.diagonal) and (self.diagonal == self.diagonal[0]).all()
        return float(self.diagonal[0]) if is_uniform else None

    @property
    def is_zero(self) -> bool:
        return self.coupling is None and not self.diagonal.any()

    def matrix(self, plant: Plant) -> Matrix:
        result = plant.diagonal(self.diagonal)
        if self.coupling is None:
            return result
        rest = sparse.coo_array(self.coupling)
        return result + plant.matrix(rest.data, *rest.coords, result.shape)  # type: ignore[call-arg,arg-type]


def read_gain(given: Any, name: str, plant: Plant, rows: Layout) -> Gain:
    """Bounds are not listed among the constraints, so they get the mean of the gains that are."""
    if not isinstance(given, list):
        return Gain(np.full(plant.outputs, given))
    values, count = np.array(given, float), plant.row_outputs
    if values.ndim == 1 and len(values) == len(rows.blocks) != rows.size:
        values = values.repeat([block.size for block in rows.blocks.values()])  # one for each family
    if len(values) != rows.size or not rows.size:
        raise refusal(
            f"/method/{name}",
            f"'{name}' has {len(values)} entries for {rows.size} constraints. Give one each, or a single number.",
        )
    owner, signs = plant.owner[:count], plant.signs[:count]
    own = values if values.ndim == 1 else values.diagonal()
    diagonal = np.concatenate([own[owner], np.full(plant.outputs - count, own.mean())])
    if values.ndim == 1:
        return Gain(diagonal)
    coupling = values[np.ix_(owner, owner)] * np.outer(signs, signs) * (owner[:, None] != owner)
    if plant.is_clipped and (coupling[plant.equalities :].any() or coupling[:, plant.equalities :].any()):
        raise refusal(
            f"/method/{name}",
            'A matrix cannot couple native inequalities. Set "inequalities": "slack", or zero those entries.',
        )
    return Gain(diagonal, coupling if coupling.any() else None)
