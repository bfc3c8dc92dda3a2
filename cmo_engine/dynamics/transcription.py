"""The problem on one mesh: a variable for each function at each point, and a row for each constraint at each point.

An equation of order n is a system of n of the first order, whose further variables and rows the user does not see.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cmo_engine.arrays import Floats, Indices, where_true
from cmo_engine.dynamics.calculus import Domain
from cmo_engine.dynamics.collocation import Collocator, Meshes, Placement, Profile
from cmo_engine.dynamics.mesh import DEGREE
from cmo_engine.dynamics.reading import Stated, declare_domain, prepare_names
from cmo_engine.dynamics.survey import Survey
from cmo_engine.graph.algebra import Algebra, Form, scale, subtract
from cmo_engine.graph.layout import Layout, Level
from cmo_engine.graph.model import Model
from cmo_engine.language.constraints import ParsedConstraint, Row, Rows
from cmo_engine.language.declaring.variables import Variables, read_settings
from cmo_engine.language.expanding.ranges import holding
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.expanding.values import Array, Axis
from cmo_engine.language.problem import Reading, Variation
from cmo_engine.language.reading.syntax import Node
from cmo_engine.spec.faults import pointer, refusal
from cmo_engine.spec.limits import Limits
from cmo_engine.spec.problem import Variable

_SHORT = 1e-3  # of the domain. In a shorter interval an equation is scaled down, as its rounding grows with 1/width


class Family(NamedTuple):
    """Rows that hold at each collocation point."""

    rows: Indices  # by member, and then by point
    factors: Floats  # by point: that its rows were multiplied with


@dataclass
class Transcribed:
    model: Model
    meshes: Meshes
    functions: dict[str, Placement]
    families: dict[str, Family]  # those that the user does not see have no names of theirs
    profiles: list[Profile]
    timed_outputs: set[str]
    ends: Indices = field(default_factory=lambda: np.zeros(0, np.intp))  # the nodes of the domain's start and length

    def resting(self, x: Floats) -> frozenset[str]:
        """Returns the states that lie on a bound for a whole interval."""
        return frozenset(
            name
            for name, (places, _, orders, bounds) in self.functions.items()
            if np.count_nonzero(np.isclose(x[places[0]], bounds, 1e-7, 0)[:, orders > 0]) > DEGREE
        )

    def meets_the_bounds(self, x: Floats) -> bool:
        """Returns whether the functions do, also where their bounds were left out."""
        pairs = ((x[each.places[0]], each.bounds) for each in self.functions.values())
        return all(
            np.allclose(values.clip(*bounds), values, 0, 1e-8 * np.abs(values).max()) for values, bounds in pairs
        )

    @property
    def scalars(self) -> int:
        """Returns how many there are. They come first."""
        return min(
            (int(each.places.min()) for each in self.functions.values()), default=self.model.variable_layout.size
        )


def transcribed(
    stated: Stated,
    survey: Survey | None,
    meshes: Meshes,
    limits: Limits,
    variation: Variation | None = None,
    algebra: Algebra | None = None,
) -> Transcribed:
    reading = _Reading(stated, survey, meshes, limits, variation, algebra)
    model, expander = replace(reading.model(), is_transcribed=True), reading.expander
    families = reading.rows.families
    return Transcribed(
        model, meshes, expander.placements, families, expander.profiles, expander.timed_outputs, reading.ends
    )


class _Rows(Rows):
    expander: Collocator

    def __init__(self, expander: Collocator, like: Layout | None) -> None:
        super().__init__(expander, like)
        self.families: dict[str, Family] = {}
        self._factors: Floats | None = None

    def _damping(self) -> Floats:
        return (self.expander.meshes.domain.widths / _SHORT).clip(max=1.0).repeat(DEGREE)

    def _relation(self, name: str, tree: Node, scope: Scope) -> tuple[list[Row], tuple[Axis, ...]]:
        before = self.expander.derivatives_taken
        rows, axes = super()._relation(name, tree, scope)
        is_differential = self.expander.derivatives_taken > before and all(
            np.all(low == high) for _, low, high, _ in rows
        )
        if self._factors is not None and is_differential and self._damping().min() < 1:
            self._factors = self._damping()
            factors = np.tile(self._factors, scope.size // len(self._factors))
            rows = [(scale(body, factors), *rest) for body, *rest in rows]  # type: ignore[misc]
        return rows, axes

    def add(self, constraint: ParsedConstraint) -> None:
        expander, shares = self.expander, self.expander.meshes.domain.points[1:]
        timed_test = constraint.where if constraint.where and expander.is_timed(constraint.where.tree) else None
        self._factors = None
        if not (timed_test or expander.is_timed(constraint.source.tree)):
            return super().add(constraint)
        outer, levels = self.members(replace(constraint, where=None) if timed_test else constraint)
        count, self._factors = len(shares), np.ones(len(shares))
        scope = expander.along_t(outer, np.arange(outer.size).repeat(count), np.tile(shares, outer.size))
        batch, own = self.expanded(constraint, scope)
        if timed_test:
            batch[~expander.within(timed_test, scope, lambda tree, _: holding(expander, tree, scope)), :, 1:3] = (
                -np.inf,
                np.inf,
            )
        batch = batch.reshape(outer.size, count, *batch.shape[1:]).swapaxes(1, 2)
        rows = np.arange(batch[..., 0].size).reshape(-1, count)
        levels += [level._replace(lengths=level.lengths[: len(level.lengths) // count]) for level in own]
        self.families[constraint.name] = Family(self.layout.size + rows, self._factors)
        self.append(
            batch, constraint.name, [*levels, Level(np.full(len(rows), count + 1))], np.c_[rows[:, 0], rows].ravel()
        )
        return None

    def finish(self) -> None:
        """Adds the rows that the user does not see: each derivative is that of the one before, and t rises."""
        expander, first = self.expander, self.layout.size
        shares, damping = expander.meshes.domain.points[1:], self._damping()
        for name, placement in expander.placements.items():
            for level in range(1, len(placement.nodes)):
                entries = where_true(placement.orders > level)
                rates = expander.of_polynomials(placement.nodes[level - 1, entries], shares, True, 1)
                nodes = expander.algebra.node(
                    scale(subtract(rates, Form((placement.nodes[level, entries, 1:],), 0)), damping)
                )[0]
                self.families[f"{name} {level}"] = Family(first + np.arange(nodes.size).reshape(nodes.shape), damping)
                first += self.require(nodes, 0.0, 0.0)
        if expander.time and expander.domain.is_free:
            self.require(np.array([expander.algebra.node(expander.domain.length)[0]]), 0.0, np.inf)


class _Reading(Reading):
    expander: Collocator
    rows: _Rows

    def __init__(
        self,
        stated: Stated,
        survey: Survey | None,
        meshes: Meshes,
        limits: Limits,
        variation: Variation | None,
        algebra: Algebra | None,
    ) -> None:
        super().__init__(stated.parsed, limits, variation, algebra, Collocator)
        self._stated, self._survey, self.indices, self.ends = stated, survey, {stated.time}, np.zeros(0, np.intp)
        prepare_names(self.expander, stated)
        self.expander.begin(meshes, survey.breaks if survey else None)
        self.rows = _Rows(self.expander, variation.model.row_layout if variation else None)

    def declared(self) -> Variables:
        variables, expander = super().declared(), self.expander
        if self._survey:
            begun = declare_domain(expander, self._stated, variables)
            self.ends = np.array(
                [expander.algebra.node(each)[0] for each in (expander.domain.start, expander.domain.length)]
            )
            for name, variable in self._stated.functions.items():
                own = self._function(name, variable, self._survey.orders[name], begun, variables.layout.size)
                variables = variables.joined(own)
        return variables

    def _function(self, name: str, variable: Variable, orders: Indices, begun: Domain, offset: int) -> Variables:
        expander, mesh, settings = self.expander, self.expander.meshes.domain, self._stated.parsed.settings
        for key in ("lower", "upper") if expander.domain.is_free else ():
            if (source := settings.get((name, key))) and expander.is_timed(source.tree):
                raise refusal(source.pointer, "In a domain with a free end, write a limit that moves as a constraint.")
        scope, count = Scope(len(mesh.points), {expander.time: expander.times(mesh.points, begun)}), len(mesh.points)
        array, given = read_settings(name, variable, settings, expander, scope)
        if Form in map(type, given):
            raise refusal(
                pointer("problem", "variables", f"{name}({expander.time})"), "Write this limit as a constraint."
            )
        steps = np.arange(count - 1) // (DEGREE if name in expander.meshes.flat else 1)
        places = _places(orders, (mesh.points[1:] * variable.steps - 1e-9).astype(np.intp) if variable.steps else steps)
        if offset + (size := int(places.max()) + 1) > expander.limits.variables:
            raise refusal(
                "/problem/variables", f"On its mesh, this is past the limit of {expander.limits.variables:,} variables."
            )
        start, lower, upper = table = np.array([[0.0], [-np.inf], [np.inf]]).repeat(size, axis=1)
        values = [array.in_full(each, count).reshape(-1, count) for each in given]
        start[places[0]] = np.nan_to_num(values[0])
        np.fmax.at(lower, places[0], values[1])
        np.fmin.at(upper, places[0], values[2])
        if np.any(lower > upper):
            raise refusal(
                pointer("problem", "variables", f"{name}({expander.time})"), "Its lower bound is above its upper bound."
            )
        nodes, layout = expander.algebra.builder.variables(size), Layout()
        expander.functions[name] = array.axes
        expander.placements[name] = Placement(offset + places, nodes[places], orders, table[1:, places[0]])
        if name in expander.meshes.unbounded:
            lower[places[0, orders > 0]], upper[places[0, orders > 0]] = -np.inf, np.inf
        layout.append(name, size, Array(0.0, (*array.axes, count)).levels(), places[0].ravel())
        return Variables(layout, nodes, start, lower, upper, np.zeros(size, bool), np.full((2, size), -1))


def _places(orders: Indices, steps: Indices) -> Indices:
    """Returns the variable of each derivative, entry and point. A control has none of its own at the first point, and
    an entry repeats its last derivative."""
    own, count = np.append(0, steps), len(steps) + 1
    sizes = np.where(orders > 0, orders * count, own[-1] + 1)
    levels = np.minimum(np.arange(max(orders.max(), 1))[:, None], np.maximum(orders - 1, 0))[..., None]
    places: Indices = (sizes.cumsum() - sizes)[:, None] + np.where(
        orders[:, None] > 0, levels * count + np.arange(count), own
    )
    return places
