"""Intervals of [0, 1], with a polynomial on each (Radau IIA collocation; Hairer and Wanner, Solving ODEs II, IV.5).

A state's polynomial passes through the interval's left end and its collocation points, and so is continuous. A
control's passes through the collocation points alone.
"""

from dataclasses import dataclass, replace
from functools import cache
from math import perm
from typing import Literal

import numpy as np
from numpy.polynomial import legendre

from cmo_engine.arrays import Floats, Indices, ranges
from cmo_engine.lazy import cached_property

DEGREE = 5  # collocation points in an interval. The order is 9 at the intervals' ends, and 6 between them
_RADAU = np.append(np.sort(legendre.legroots([0] * (DEGREE - 1) + [1, -1]))[:-1], 1.0)
_NODES = (np.array([_RADAU, legendre.leggauss(DEGREE)[0]]) + 1) / 2  # Gauss's leave out both ends


def _powers(shares: Floats, order: int = 0) -> Floats:
    """Returns this derivative of each power of 2s − 1."""
    exponents = np.arange(DEGREE + 1)
    factors = np.array([perm(each, order) for each in range(DEGREE + 1)]) * 2.0**order
    return factors * (2 * shares[..., None] - 1) ** np.maximum(exponents - order, 0)  # type: ignore[no-any-return]


@cache
def _coefficients(is_state: bool) -> Floats:
    """Returns, for each rule, the matrix from the values at the left end and the points to those powers' factors."""
    if is_state:
        return np.linalg.inv(_powers(np.pad(_NODES, ((0, 0), (1, 0)))))
    return np.pad(np.linalg.inv(_powers(_NODES)[..., :-1]), ((0, 0), (0, 1), (1, 0)))


_WEIGHTS = np.array(
    [(np.arange(DEGREE + 1) % 2 == 0) / np.arange(1, DEGREE + 2) @ each[:, 1:] for each in _coefficients(False)]
)


@cache
def to_legendre(is_state: bool) -> Floats:
    """Returns, for each rule, the matrix from a polynomial's values to its Legendre coefficients."""
    nodes = np.pad(_NODES, ((0, 0), (int(is_state), 0)))
    return np.linalg.inv(legendre.legvander(2 * nodes - 1, DEGREE - (not is_state)))


@dataclass(frozen=True, eq=False)
class Mesh:
    """`open` says which intervals have Gauss's points, for what is undefined at an end."""

    edges: Floats
    open: Literal["none", "last", "all"] = "none"
    slack: float = 1e-14  # the rounding of a share of the domain

    def __len__(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def widths(self) -> Floats:
        return np.diff(self.edges)

    @cached_property
    def rules(self) -> Indices:
        rules = np.full(len(self), int(self.open == "all"))
        rules[-1] = self.open != "none"
        return rules

    def quadrature(self, intervals: Indices, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Returns the points and weights, in a row for each of these parts of intervals."""
        widths, rules = (high - low)[:, None], self.rules[intervals]
        points = np.where(_NODES[rules] == 1, high[:, None], low[:, None] + widths * _NODES[rules])
        return points, widths * _WEIGHTS[rules]

    @cached_property
    def _collocation(self) -> tuple[Floats, Floats]:
        return self.quadrature(np.arange(len(self)), self.edges[:-1], self.edges[1:])

    @cached_property
    def points(self) -> Floats:
        """Returns 0, and then the collocation points."""
        return np.append(0.0, self._collocation[0])

    @property
    def weights(self) -> Floats:
        return self._collocation[1].ravel()

    def basis(self, shares: Floats, is_state: bool, order: int = 0) -> tuple[Indices, Floats]:
        """Returns the points and weights, in a column for each share, that give this derivative. An edge belongs to the
        interval on its left."""
        intervals = (self.edges.searchsorted(shares - self.slack) - 1).clip(0, len(self) - 1)
        widths, rules = self.widths[intervals], self.rules[intervals]
        local, nodes = (shares - self.edges[intervals]) / widths, np.pad(_NODES, ((0, 0), (1, 0)))[rules]
        is_on = np.abs(local[:, None] - nodes) * widths[:, None] <= 8 * self.slack
        is_on &= is_on.cumsum(axis=1) == 1
        local = np.where(is_on.any(axis=1), (nodes * is_on).sum(axis=1), local)
        weights = np.einsum("mp,mpj->jm", _powers(local, order), _coefficients(is_state)[rules]) / widths**order
        if not order:
            is_on[:, 0] &= is_state
            weights = np.where(is_on.any(axis=1), is_on.T, weights)
        return intervals * DEGREE + np.arange(DEGREE + 1)[:, None], weights

    def interpolated(self, values: Floats, shares: Floats, is_state: bool, order: int = 0) -> Floats:
        """`values` are at the points, along the last axis."""
        places, weights = self.basis(shares, is_state, order)
        return (values[..., places] * weights).sum(axis=-2)  # type: ignore[no-any-return]

    def split(self, counts: Indices | int, further: Floats | None = None) -> "Mesh":
        """Returns the mesh with each interval in so many equal parts, as far as rounding allows, and more edges."""
        counts = np.maximum(np.minimum(counts, self.widths / (2000 * self.slack)), 1).astype(np.intp)
        steps = ranges(np.zeros_like(counts), counts) * (self.widths / counts).repeat(counts)
        edges = np.append(self.edges[:-1].repeat(counts) + steps, 1.0)
        return replace(self, edges=edges if further is None else with_edges(edges, further, 2000 * self.slack))


def with_edges(edges: Floats, further: Floats, apart: float) -> Floats:
    """Returns the edges, and those further ones that lie apart from them and from each other."""
    further = np.unique(further[(further > 0) & (further < 1)])
    after = edges.searchsorted(further)
    further = further[np.minimum(edges[after] - further, further - edges[after - 1]) > apart]
    return np.sort(np.append(edges, further[np.diff(further, prepend=-1.0) > apart]))
