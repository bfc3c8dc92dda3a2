"""Constraints and families of them, as rows with a lower and an upper end."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from cmo_engine.arrays import Indices
from cmo_engine.graph.algebra import Form, Value, subtract
from cmo_engine.graph.layout import Layout
from cmo_engine.language.expander import Abandoned, Expander
from cmo_engine.language.members import scope_of
from cmo_engine.language.scope import Scope
from cmo_engine.language.source import Source
from cmo_engine.language.syntax import Comparison, ExpressionError, Node
from cmo_engine.language.templates import Template
from cmo_engine.spec.faults import Fault, pointer, quoted
from cmo_engine.spec.numbers import flatten
from cmo_engine.spec.request import Constraint

Row = tuple[Value, Any, Any]  # the body, and its lower and upper end
_ENDS = {"=": (0.0, 0.0), "<": (-np.inf, 0.0), ">": (0.0, np.inf)}  # of left − right


@dataclass(slots=True)
class ParsedConstraint:
    name: str
    place: int
    request: Constraint
    source: Source
    ranges: list[tuple[str, Source, Source]]
    template: Template | None = None  # if it is a member of one, `source` is that of all the members


class Rows:
    """The rows of the constraints that have been added, in order."""

    def __init__(self, expander: Expander) -> None:
        self.expander = expander
        self.layout = Layout()
        self._singles: list[tuple[Any, ...]] = []
        self._batches: list[Any] = []
        self._expanded: dict[Template, Iterator[list[float]]] = {}

    def table(self) -> Any:
        """A row each: node, lower end, upper end, multiplier's start."""
        self._batches.append(np.array(self._singles, float).reshape(-1, 4))
        self._singles = []
        return np.concatenate(self._batches) if len(self._batches) > 1 else self._batches[0]

    def add(self, constraint: ParsedConstraint) -> None:
        expander, start = self.expander, constraint.request.multiplier_start
        if template := constraint.template:
            if template not in self._expanded:
                self._expanded[template] = self._expand_template(template, constraint.source)
            self._singles.append((*next(self._expanded[template]), start))
            self.layout.append(constraint.name)
            return
        scope, lengths = self._members(constraint)
        rows = expander.within(constraint.source, scope, self._relation)
        self._check_count(scope.size * len(rows), constraint.place)
        columns = [(expander.algebra.node(body)[0], lower, upper, 0.0) for body, lower, upper in rows]
        if not any(type(body) is Form for body, _, _ in rows):
            expander.warnings[f"The constraint {quoted(constraint.name)} has no variable in it."] = None
        if not lengths and len(rows) == 1 and type(start) is float:
            self._singles.append((*columns[0][:3], start))
            self.layout.append(constraint.name)
            return
        batch: Any = np.empty((scope.size, len(rows), 4))
        for link, row in enumerate(columns):
            for column, values in enumerate(row):
                batch[:, link, column] = values
        batch = batch.reshape(-1, 4)
        starts = list(flatten(start))
        if isinstance(start, list) and len(starts) != len(batch):
            message = f"This has {len(starts)} numbers for {len(batch)} members. Give one each, or a single number."
            self._refuse(message, constraint.place, "multiplier_start")
        batch[:, 3] = starts
        self._batches += [np.array(self._singles, float).reshape(-1, 4), batch]
        self._singles = []
        if len(rows) > 1:
            lengths.append(np.full(scope.size, len(rows)))
        if all(len(level) and (level == level[0]).all() for level in lengths):
            self.layout.append(constraint.name, len(batch), tuple(int(level[0]) for level in lengths))
        else:
            self.layout.append(constraint.name, len(batch), (len(batch),), tuple(lengths))

    def _expand_template(self, template: Template, source: Source) -> Iterator[list[float]]:
        def rows_of(tree: Node, _: Scope) -> Any:
            (body, *ends), *others = self._relation(tree, scope_of(self.expander, template))
            if others or type(body) is not Form:
                raise ExpressionError("These members are not plain constraints.")
            return np.column_stack(
                [np.full(count, column, float) for column in (self.expander.algebra.node(body)[0], *ends)]
            )

        count = len(template.members)
        table: list[list[float]] = self.expander.within(source, Scope(count), rows_of).tolist()
        return iter(table)

    def _refuse(self, message: str, *path: str | int) -> None:
        self.expander.faults.append(Fault(pointer=pointer("problem", "constraints", *path), message=message))
        raise Abandoned

    def _check_count(self, count: float, place: int) -> None:
        limit = self.expander.limits.constraints
        if self.layout.size + count > limit:
            self._refuse(f"{self.layout.size + count:,.0f} constraints are past the limit of {limit:,}.", place)

    def _members(self, constraint: ParsedConstraint) -> tuple[Scope, list[Indices]]:
        """The family's scope and, for each index, how many values it takes in each member of the indices before it."""
        expander = self.expander
        scope, lengths = expander.root, []
        for index, *ends in constraint.ranges:
            first, last = (np.full(scope.size, expander.within(end, scope, expander.whole)) for end in ends)
            counts = np.maximum(last - first + 1, 0)
            self._check_count(counts.sum(), constraint.place)
            expander.index_names.add(index)
            scope, _ = scope.with_index(index, first, counts)
            lengths.append(counts.astype(np.intp))
        if not scope.size:
            expander.warnings[f"The family {quoted(constraint.name)} has no members: its range is empty."] = None
        return scope, lengths

    def _relation(self, tree: Node, scope: Scope) -> list[Row]:
        if not isinstance(tree, Comparison):
            return [(self.expander.value(tree, scope), 0.0, 0.0)]
        if "!=" in tree.signs:
            raise ExpressionError("'!=' (not equal) cannot be a constraint. Use =, <= or >=.", tree.position)
        directions = {sign[0] for sign in tree.signs}
        if len(directions) > 1:
            raise ExpressionError(
                "These comparisons do not run one way. Write a <= b <= c, or give each as a constraint of its own.",
                tree.position,
            )
        if "<" in tree.signs or ">" in tree.signs:
            self.expander.warnings["A strict inequality is read as <= or >=: a solution may lie on its edge."] = None
        direction = directions.pop()
        sides = [self.expander.value(operand, scope) for operand in tree.operands]
        if len(sides) == 3 and direction != "=" and Form not in (type(sides[0]), type(sides[2])):
            lower, upper = (sides[0], sides[2]) if direction == "<" else (sides[2], sides[0])
            if len(crossed := np.flatnonzero(np.full(scope.size, np.greater(lower, upper)))):  # type: ignore[arg-type]
                raise ExpressionError(
                    f"This range is empty{scope.describe(crossed[0])}: its lower end is above its upper end. "
                    "Swap or correct them.",
                    tree.position,
                )
            return [(sides[1], lower, upper)]
        return [(subtract(left, right), *_ENDS[direction]) for left, right in pairwise(sides)]
