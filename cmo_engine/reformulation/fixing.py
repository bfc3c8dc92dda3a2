"""Putting the values of fixed variables into the objective and the rows, so that no digit of the rest is lost.

With z = 1, the row s + p − M·(1 − z) ≤ t becomes s + p ≤ t for an M of any size. It is then judged against p, and
not against M.
"""

from dataclasses import replace

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import (
    EPSILON,
    Floats,
    Indices,
    Mask,
    add_up,
    any_true,
    concatenate,
    largest_by,
    tally,
    where_true,
)
from cmo_engine.graph.algebra import FAR_SMALLER
from cmo_engine.graph.analysis.terms import Terms, merged, terms_as_written
from cmo_engine.graph.evaluation.tape import Tape
from cmo_engine.graph.evaluation.values import is_varying
from cmo_engine.graph.model import Statement
from cmo_engine.lazy import cached_property
from cmo_engine.reformulation.extension import Extension


def exact_sums(owners: Indices, values: Floats, sizes: Floats, count: int) -> Floats:
    """Returns each owner's sum. Terms that cancel to the rounding of their `sizes` leave far smaller ones whole."""

    def sums_of(is_taken: Mask) -> Floats:
        totals, reach = (add_up(owners[is_taken], each[is_taken], count) for each in (values, sizes))
        is_exact = (tally(owners[is_taken & (values % 1 != 0)], count) == 0) & (reach < opt.EXACT_UP_TO)
        rounding = EPSILON * (opt.DATA_ROUNDING + tally(owners[is_taken], count)) * reach
        return np.where((np.abs(totals) < rounding) & ~is_exact, 0.0, totals)

    totals = sums_of(np.ones(len(owners), bool))
    is_small = (sizes < FAR_SMALLER * largest_by(owners, sizes, count)[owners]) & (values != 0)
    if any_true(is_small) and any_true(is_left := is_small & (has_cancelled := sums_of(~is_small) == 0)[owners]):
        rest = exact_sums(owners[is_left], values[is_left], sizes[is_left], count)
        totals = np.where(has_cancelled, rest, totals)
    return totals


class Sums:
    """A statement's outputs, the objective first and then the rows, each as constant + Σ weight·term.

    A term is a variable, a constant node or a nonlinear node.
    """

    def __init__(self, statement: Statement) -> None:
        self.statement, self.count = statement, len(statement.rows) + 1
        self.terms, self._constants = terms_as_written(statement.graph, statement.outputs)
        self.ends = np.array([np.append(-np.inf, statement.row_lower), np.append(np.inf, statement.row_upper)])
        place_of = np.full(len(statement.graph), -1)
        place_of[statement.variables] = np.arange(len(statement.variables))
        self.places: Indices = place_of[self.terms.nodes]  # of each term among the variables, or −1
        self.is_integer = np.isin(self.places, statement.integers)

    @cached_property
    def _tape(self) -> Tape:
        return Tape(self.statement.graph, self.statement.variables, self.terms.nodes)

    def terms_at(self, variables: Floats) -> tuple[Floats, Floats]:
        """Returns each weighted term's value, and the size that sets its rounding error."""
        tape, weights = self._tape, self.terms.weights
        values = tape.values(variables)
        sizes = np.abs(values) if tape.is_linear else tape.magnitudes(values, tape.partials(tape.operands(values)))
        sizes = np.where(sizes < np.inf, sizes, np.abs(values))
        return weights * values[tape.outputs], np.abs(weights) * sizes[tape.outputs]

    def totals(self, is_taken: Mask, values: Floats, sizes: Floats, less: Floats | None = None) -> Floats:
        """Returns each output's constant plus the terms that are taken, less a finite number for each."""
        own = [self._constants] if less is None else [self._constants, -less]
        owners = concatenate([self.terms.roots[is_taken], *[np.arange(self.count)] * len(own)])
        sizes = concatenate([sizes[is_taken], *map(np.abs, own)])
        return exact_sums(owners, concatenate([values[is_taken], *own]), sizes, self.count)

    def limits(self, is_taken: Mask, values: Floats, sizes: Floats) -> Floats:
        """Returns the lower and the upper ends that the terms which are taken leave for the others."""
        is_finite = np.isfinite(self.ends)
        left = [-self.totals(is_taken, values, sizes, ends) for ends in np.where(is_finite, self.ends, 0.0)]
        limits = np.where(is_finite, left, self.ends)
        return np.where(limits * [[-1], [1]] > opt.NO_LIMIT / 2, [[-np.inf], [np.inf]], limits)

    def values(self, variables: Floats) -> tuple[Floats, Floats]:
        """Returns each output's value, and how far it lies beyond its ends."""
        everything, terms = np.ones(len(self.places), bool), self.terms_at(variables)
        lower, upper = self.limits(everything, *terms)
        return self.totals(everything, *terms), np.maximum(np.maximum(lower, -upper), 0.0)

    def put_in(self, lower: Floats, upper: Floats) -> Statement:
        """Returns the statement in these bounds, with each term that they fix as a part of its output's constant."""
        is_fixed = ~is_varying(replace(self.statement, lower=lower, upper=upper))[self.terms.nodes]
        terms = self.terms_at(np.clip(0.0, lower, upper))
        limits, changed = self.limits(is_fixed, *terms), np.unique(self.terms.roots[is_fixed])
        rebuilt = self.rebuilt(changed, self.terms.where(~is_fixed), limits, self.totals(is_fixed, *terms)[0])
        return replace(rebuilt, lower=lower, upper=upper)

    def rebuilt(self, changed: Indices, terms: Terms, limits: Floats, offset: float = 0.0) -> Statement:
        """Returns the statement with these outputs made of other terms, between other limits.

        `offset` is the constant of the objective, if that is among them.
        """
        extension, outputs, ends = Extension(self.statement), self.statement.outputs, self.ends.copy()
        owners, nodes, weights = merged([terms.where(np.isin(terms.roots, changed))], len(self.statement.graph))
        # As in a row that was read, the constant stands in the sum, and an end is 0.
        nearer = np.where(np.abs(limits[0]) < np.abs(limits[1]), *limits)
        constants = np.append(offset, -np.where(np.isinf(nearer), 0.0, nearer)[1:])
        counts = tally(owners, self.count)[changed]
        outputs[changed] = extension.add_sums(nodes, weights, counts, constants[changed])
        ends[:, changed] = (limits + constants)[:, changed]
        rows = {"rows": outputs[1:], "row_lower": ends[0, 1:], "row_upper": ends[1, 1:]}
        return replace(extension.statement, objective=int(outputs[0]), **rows)  # type: ignore[arg-type]


def constant_rows(statement: Statement) -> tuple[Indices, bool]:
    """Returns the rows that are plain numbers, and whether all of those hold."""
    graph = statement.graph
    rows = where_true((graph.arity[statement.rows] == 0) & ~np.isin(statement.rows, statement.variables))
    values = graph.parameter[statement.rows[rows]]
    return rows, bool(((statement.row_lower[rows] <= values) & (values <= statement.row_upper[rows])).all())
