"""Constraints and families of them, as rows with a lower and an upper end."""

from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from cmo_engine.arrays import Floats, Indices, owners, ranges, where_true
from cmo_engine.graph.algebra import Form, Value, subtract
from cmo_engine.graph.layout import Layout, Level
from cmo_engine.language.expanding.broadcasting import aligned
from cmo_engine.language.expanding.expander import Abandoned, Expander
from cmo_engine.language.expanding.predicates import NEEDS_INTEGERS
from cmo_engine.language.expanding.ranges import holding, set_named
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.expanding.values import Array, Axis, as_array, numeric
from cmo_engine.language.reading.source import Source
from cmo_engine.language.reading.syntax import Comparison, ExpressionError, Node, place_of
from cmo_engine.spec.faults import Fault, pointer, quoted
from cmo_engine.spec.numbers import flatten
from cmo_engine.spec.problem import Constraint

Row = tuple[Value, Any, Any, int]  # the body, its lower and upper end, and which of those are strict
_ENDS = {"=": (0.0, 0.0), "<": (-np.inf, 0.0), ">": (0.0, np.inf)}  # of left − right
_STRICT_ENDS = {">": 1, "<": 2}  # the lower and the upper end of left − right, as bits
_STRICT_LEFT_ENDS = {"<": 1, ">": 2}  # of the middle of a range
LOGICAL = 4  # in the place of those bits: the row is a condition
_COLUMNS = 7


@dataclass(slots=True)
class ParsedConstraint:
    name: str
    place: int
    request: Constraint
    source: Source
    ranges: dict[str, list[Source]] = field(default_factory=dict)  # by index: its first and last value, or its set
    where: Source | None = None

    @property
    def sources(self) -> list[Source]:
        return [self.source, *(end for ends in self.ranges.values() for end in ends), *filter(None, [self.where])]


class Rows:
    """The rows of the constraints that have been added, in order."""

    def __init__(self, expander: Expander, like: Layout | None = None) -> None:
        """Where parameters are read as variables, `like` tells which chains were ranges while they were numbers."""
        self.expander, self._like = expander, like
        self.layout = Layout()
        self._singles: list[tuple[Any, ...]] = []
        self._batches: list[Any] = []

    def table(self) -> Any:
        """A row each: its node, both ends, the node of each end or −1, its strict ends, and the multiplier's start."""
        self._close_singles()
        return np.concatenate(self._batches) if len(self._batches) > 1 else self._batches[0]

    def _close_singles(self) -> None:
        self._batches.append(np.array(self._singles, float).reshape(-1, _COLUMNS))
        self._singles = []

    def _columns(self, row: Row) -> tuple[Any, ...]:
        node, (body, lower, upper, strict) = self.expander.algebra.node, row
        if Form not in (type(lower), type(upper)):
            return node(body)[0], lower, upper, -1, -1, strict
        return node(body)[0], np.nan, np.nan, node(lower)[0], node(upper)[0], strict

    def add(self, constraint: ParsedConstraint) -> None:
        expander, start = self.expander, constraint.request.multiplier_start
        scope, levels = self.members(constraint) if constraint.ranges or constraint.where else (expander.root, [])
        rows, axes = self._rows(constraint, scope)
        if not (levels or axes) and len(rows) == 1 and type(start) is float:
            self._singles.append((*self._columns(rows[0]), start))
            self.layout.append(constraint.name)
        else:
            batch, own = self._as_batch(constraint, scope, rows, axes)
            self.append(batch, constraint.name, [*levels, *own])

    def add_singles(self, names: list[str], rows: Floats) -> None:
        """Each row has its node and its two ends."""
        self._close_singles()
        self._batches.append(np.column_stack([rows, np.tile([-1, -1, 0, 0], (len(rows), 1))]))
        self.layout.extend(names)

    def expanded(self, constraint: ParsedConstraint, scope: Scope) -> tuple[Any, list[Level]]:
        """Returns its table by member and row, and the levels of those rows."""
        return self._as_batch(constraint, scope, *self._rows(constraint, scope))

    def append(self, batch: Any, name: str, levels: list[Level], picks: Indices | None = None) -> None:
        self._close_singles()
        self._batches.append(batch := batch.reshape(-1, _COLUMNS))
        self.layout.append(name, len(batch), levels, picks)

    def require(self, nodes: Indices, lower: float, upper: float) -> int:
        """Adds rows that have no name, after all that have. Returns how many."""
        self._close_singles()
        self._batches.append(np.column_stack([nodes.ravel(), np.tile([lower, upper, -1, -1, 0, 0], (nodes.size, 1))]))
        return nodes.size

    def finish(self) -> None:
        """To be called once all constraints have been added."""

    def _rows(self, constraint: ParsedConstraint, scope: Scope) -> tuple[list[Row], tuple[Axis, ...]]:
        rows, axes = self.expander.within(constraint.source, scope, partial(self._relation, constraint.name))
        if Form not in [type(body) for body, *_ in rows]:
            self.expander.warnings[f"The constraint {quoted(constraint.name)} has no variable in it."] = None
        return rows, axes

    def _as_batch(
        self, constraint: ParsedConstraint, scope: Scope, rows: list[Row], axes: tuple[Axis, ...]
    ) -> tuple[Any, list[Level]]:
        whole, start = Array(0.0, axes), constraint.request.multiplier_start
        self._check_count(count := scope.size * whole.size * len(rows), constraint.place)
        batch: Any = np.empty((scope.size, *whole.shape, len(rows), _COLUMNS))
        for link, row in enumerate(rows):
            for column, values in enumerate(self._columns(row)):
                np.moveaxis(batch[..., link, column], 0, -1)[...] = values
        starts = list(flatten(start))
        if isinstance(start, list) and len(starts) != count:
            message = f"This has {len(starts)} numbers for {count} members. Give one each, or a single number."
            self._refuse(message, constraint.place, "multiplier_start")
        batch.reshape(-1, _COLUMNS)[:, -1] = starts
        links = [Level(np.full(scope.size * whole.size, len(rows)))] * (len(rows) > 1)
        return batch.reshape(scope.size, whole.size * len(rows), _COLUMNS), [*whole.levels(scope.size), *links]

    def _refuse(self, message: str, *path: str | int) -> None:
        self.expander.faults.append(Fault(pointer=pointer("problem", "constraints", *path), message=message))
        raise Abandoned

    def _check_count(self, count: float, place: int) -> None:
        if (total := self.layout.size + self.layout.gaps + count) > (limit := self.expander.limits.constraints):
            self._refuse(f"{total:,.0f} constraints are past the limit of {limit:,}.", place)

    def members(self, constraint: ParsedConstraint) -> tuple[Scope, list[Level]]:
        """The family's scope, and a level of nesting for each index."""
        expander = self.expander
        scope, levels = expander.root, []
        for index, ends in constraint.ranges.items():
            over = (
                expander.within(ends[0], scope, lambda tree, _: set_named(expander, tree)) if len(ends) == 1 else None
            )
            values = (0, len(over) - 1) if over else (expander.within(end, scope, expander.whole) for end in ends)
            first, last = (np.full(scope.size, value) for value in values)
            self._check_count(np.maximum(last - first + 1, 0).sum(), constraint.place)
            counts = np.maximum(last - first + 1, 0).astype(np.intp)
            steps = ranges(first.astype(np.intp), counts)
            scope = scope.with_index(index, owners(counts), over.codes[steps] if over else steps.astype(float), over)
            expander.index_names.add(index)
            levels.append(Level(counts, over.labels, set=over.name) if over else Level(counts))
        if not scope.size:
            expander.warnings[f"The family {quoted(constraint.name)} has no members: its range is empty."] = None
        if constraint.where:
            is_present = expander.within(constraint.where, scope, partial(holding, expander))
            if not levels:
                self._refuse("'where' picks members of a family. Add a 'for'.", constraint.place, "where")
            scope, levels[-1] = scope.subset(where_true(is_present)), levels[-1]._replace(is_present=is_present)
        return scope, levels

    def _relation(self, name: str, tree: Node, scope: Scope) -> tuple[list[Row], tuple[Axis, ...]]:
        if "!=" in tree.signs if isinstance(tree, Comparison) else self.expander.is_condition(tree):
            return self._condition(tree, scope)
        if not isinstance(tree, Comparison):
            self.expander.refuse_missing(body := numeric(self.expander.value(tree, scope)), "this constraint")
            return [(body.value, 0.0, 0.0, 0)], body.axes
        direction, strict = self._direction(tree), [_STRICT_ENDS.get(sign, 0) for sign in tree.signs]
        axes: tuple[Axis, ...] = ()
        sides: list[Any] = [self.expander.value(side, scope) for side in tree.operands]
        for side, written in zip(sides, tree.operands, strict=True):
            self.expander.refuse_missing(side, "this constraint", written)
        if Array in map(type, sides):
            try:
                sides, axes = aligned(list(map(numeric, sides)), self.expander.warnings)
            except ExpressionError as error:
                raise ExpressionError(error.message, tree.position) from None
        if len(sides) == 2:
            return [(self._body(name, *sides), *_ENDS[direction], strict[0])], axes
        is_range = len(sides) == 3 and direction != "="
        if is_range and self._like:
            is_range = self._like.blocks[name].size == scope.size * Array(0.0, axes).size
        elif is_range and (is_range := Form not in (type(sides[0]), type(sides[2]))):
            is_crossed = np.greater(*sides[::2]) if direction == "<" else np.less(*sides[::2])
            if len(crossed := np.flatnonzero(Array(0.0, axes).in_full(is_crossed, scope.size))):
                raise ExpressionError(
                    f"This range is empty{scope.describe(crossed[0] % scope.size)}: its lower end is above its upper "
                    "end. Swap or correct them.",
                    tree.position,
                )
        if is_range:
            lower, upper = sides[::2] if direction == "<" else sides[::-2]
            return [(sides[1], lower, upper, _STRICT_LEFT_ENDS.get(tree.signs[0], 0) + strict[1])], axes
        links = zip(pairwise(sides), strict, strict=True)
        return [(subtract(*pair), *_ENDS[direction], ends) for pair, ends in links], axes

    def _body(self, name: str, left: Value, right: Value) -> Value:
        return subtract(left, right)

    def _condition(self, tree: Node, scope: Scope) -> tuple[list[Row], tuple[Axis, ...]]:
        expander = self.expander
        for side in tree.operands if isinstance(tree, Comparison) else ():
            if type(value := as_array(expander.value(side, scope)).value) is Form:
                expander.need_whole(value, ExpressionError(f"'!=' (not equal) {NEEDS_INTEGERS}", place_of(tree)))
        expander.refuse_missing(holds := numeric(expander.value(tree, scope)), "this constraint")
        return [(holds.value, 1.0, np.inf, LOGICAL)], holds.axes

    def _direction(self, tree: Comparison) -> str:
        directions = {sign[0] for sign in tree.signs}
        if len(directions) > 1:
            raise ExpressionError(
                "These comparisons do not run one way. Write a <= b <= c, or give each as a constraint of its own.",
                tree.position,
            )
        return directions.pop()
