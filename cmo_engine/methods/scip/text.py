"""A statement in SCIP's format CIP, in units that suit its tolerances."""

import math
from itertools import pairwise

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import Floats, where_true
from cmo_engine.graph import operations as op
from cmo_engine.graph.analysis.intervals import intervals
from cmo_engine.graph.analysis.terms import terms_of
from cmo_engine.graph.model import Statement
from cmo_engine.graph.operations import OPERATIONS
from cmo_engine.methods.scip.terms import FUNCTIONS, Term, moderating, power, total

_LONGEST = 20_000_000  # characters. A node that is used twice is written twice
_FARTHEST = 1e10  # of a bound or a limit, in its units
_LEAST_SHARE = 1e-9  # of a sum's largest coefficient: SCIP may take a smaller one for 0
_OBJECTIVE_SIZES = 1.0, 1e6


class Unsupported(Exception):
    """SCIP cannot be given this problem. The message completes "There is no proof, as"."""


class ScipProblem:
    """`is_sound` says whether its numbers lie within SCIP's tolerances, so that a bound on it counts."""

    def __init__(self, statement: Statement, units: Floats, objective_size: float) -> None:
        """The units are by variable, and the size is that of the differences in the objective that count."""
        self._statement, self._graph, self.is_sound = statement, statement.graph, True
        self._spans, self._variables, self._rows = intervals(statement), list[str](), list[str]()
        self._is_integer = np.isin(np.arange(len(units)), statement.integers)
        self._units = np.where(self._is_integer, 1.0, list(map(moderating, units.tolist())))
        widths, nearest = statement.upper - statement.lower, np.clip(0.0, statement.lower, statement.upper)
        self._origin = np.where(
            np.abs(nearest) > 1e3 * widths, np.where(self._is_integer, nearest.round(), nearest), 0.0
        )
        self._terms: dict[int, Term] = {}
        self._lifted: list[tuple[str, int]] = []  # a slack's name, and the place of the binary that frees it
        self._declare_variables()
        self._translate_functions()
        parts, constants = terms_of(self._graph, statement.outputs, np.ones(len(statement.outputs)))
        ends = np.searchsorted(parts.roots, np.arange(len(constants) + 1))
        sums = [
            list(zip(parts.weights[a:b].tolist(), parts.nodes[a:b].tolist(), strict=True)) for a, b in pairwise(ends)
        ]
        self._offset, self._worth = constants[0], objective_size / float(np.clip(objective_size, *_OBJECTIVE_SIZES))
        self._variables.append("[continuous] <goal>: obj=1, original bounds=[-inf,+inf]")
        self._add_row(sums[0], -math.inf, 0.0, self._worth, [(-self._worth, Term(1.0, "<goal>"))])
        for own, low, high in zip(
            sums[1:], statement.row_lower - constants[1:], statement.row_upper - constants[1:], strict=True
        ):
            if low > -math.inf or high < math.inf:
                self._add_constraint(own, float(low), float(high))

    @property
    def text(self) -> str:
        head = ["STATISTICS", "  Problem name : cmo", "OBJECTIVE", "  Sense : minimize", "VARIABLES"]
        return "\n".join([*head, *self._variables, "CONSTRAINTS", *self._rows, "END", ""])

    def values_of(self, variables: Floats, objective: float) -> dict[str, float]:
        scaled, is_free = (variables - self._origin) / self._units, self._statement.lower < self._statement.upper
        values = {f"x{place}": float(scaled[place]) for place in where_true(is_free).tolist()}
        slacks = {name: _FARTHEST * float(variables[place]) for name, place in self._lifted}
        return values | slacks | {"goal": (objective - self._offset) / self._worth}

    def variables_of(self, values: dict[str, float]) -> Floats:
        scaled = np.array([values.get(f"x{place}", 0.0) for place in range(len(self._units))])
        variables: Floats = scaled * self._units + self._origin
        return variables.clip(self._statement.lower, self._statement.upper)

    def objective_of(self, goal: float) -> float:
        return math.copysign(math.inf, goal) if abs(goal) >= 1e20 else float(goal * self._worth + self._offset)

    def _ends(self, low: float, high: float) -> tuple[float, float]:
        self.is_sound &= low < _FARTHEST and high > -_FARTHEST
        return (low if low > -_FARTHEST else -math.inf), (high if high < _FARTHEST else math.inf)

    def _declare_variables(self) -> None:
        statement = self._statement
        columns = statement.variables, statement.lower, statement.upper, self._units, self._origin
        for place, (node, low, high, unit, origin) in enumerate(zip(*(each.tolist() for each in columns), strict=True)):
            if low == high:
                self._terms[node] = Term(low)
                continue
            low, high = self._ends((low - origin) / unit, (high - origin) / unit)
            kind = "continuous" if not self._is_integer[place] else "binary" if (low, high) == (0, 1) else "integer"
            self._variables.append(f"[{kind}] <x{place}>: obj=0, original bounds=[{low:+.17g},{high:+.17g}]")
            self._terms[node] = total([(unit, Term(1.0, f"<x{place}>"))], origin)

    def _translate_functions(self) -> None:
        """Sums that only add up to an output are left for its row."""
        graph, exponents, length = self._graph, self._graph.exponents, 0
        functions = where_true(graph.needed_for(self._statement.outputs) & ~graph.is_a(op.VARIABLE, op.LINEAR))
        nodes = where_true(graph.needed_for(functions) & ~graph.is_a(op.VARIABLE))
        for node in nodes[graph.depth[nodes].argsort(kind="stable")].tolist():
            operation, first = OPERATIONS[graph.operation[node]], graph.first_edge[node]
            children = graph.child[first : first + graph.arity[node]].tolist()
            try:
                if operation is op.LINEAR:
                    weighted = list(zip(graph.weight[first : first + len(children)].tolist(), children, strict=True))
                    term = total(self._checked(weighted), float(graph.parameter[node]))
                elif exponents[node]:
                    term = power(self._terms[children[0]], float(exponents[node]))
                elif operation in FUNCTIONS:
                    term = FUNCTIONS[operation](*(self._terms[each] for each in children))
                else:
                    raise Unsupported(f"SCIP lacks a function that is used ({operation.name.replace('_', ' ')})")
            except (ValueError, ArithmeticError):
                raise Unsupported("a constant is out of SCIP's range") from None
            if operation in (op.EXP, op.SIN, op.COS) and self._terms[children[0]].text:
                self._check_share(abs(self._terms[children[0]].factor), 1.0, children[0], 1.0)
            if operation is op.VARIABLE_POWER:  # a negative base has whole powers
                self.is_sound &= bool(self._spans[0, children[0]] >= 0)
            self._terms[node], length = term, length + len(term.text)
            if length > _LONGEST or not math.isfinite(term.factor):
                raise Unsupported("the problem is too large for SCIP")

    def _check_share(self, size: float, largest: float, node: int, weight: float) -> None:
        """A tiny coefficient may be lost if its term is tiny too."""
        if 0 < size < _LEAST_SHARE * largest:
            self.is_sound &= bool(abs(weight) * np.abs(self._spans[:, node]).max() < 100 * _LEAST_SHARE * largest)

    def _checked(self, weighted: list[tuple[float, int]], largest: float = 0.0) -> list[tuple[float, Term]]:
        terms = [(weight, self._terms[node]) for weight, node in weighted]
        sizes = [abs(weight * term.factor) * bool(term.text) for weight, term in terms]
        largest = max([largest, *sizes])
        for size, (weight, node) in zip(sizes, weighted, strict=True):
            self._check_share(size, largest, node, weight)
        return terms

    def _add_constraint(self, weighted: list[tuple[float, int]], low: float, high: float) -> None:
        """A coefficient that stands for ∞ becomes a slack, which is 0 unless its binary is 1."""
        kept = [(weight, node) for weight, node in weighted if abs(weight) < opt.NO_LIMIT / 2]
        sizes = [abs(weight * term.factor) for weight, node in kept if (term := self._terms[node]).text]
        unit, slacks = moderating(max(sizes, default=1.0)), []
        for weight, node in set(weighted).difference(kept):
            place, name = where_true(self._statement.variables == node).item(), f"s{len(self._rows)}"
            if not self._terms[node].text:
                slacks.append((weight, self._terms[node]))
                continue
            self._variables.append(f"[continuous] <{name}>: obj=0, original bounds=[0,+inf]")
            self._rows.append(f"[bounddisjunction] <c{name}>: bounddisjunction(<x{place}> >= 1, <{name}> <= 0);")
            self._lifted.append((name, place))
            slacks.append((math.copysign(unit, weight), Term(1.0, f"<{name}>")))
        self._add_row(kept, low, high, unit, slacks)

    def _add_row(
        self, weighted: list[tuple[float, int]], low: float, high: float, unit: float, more: list[tuple[float, Term]]
    ) -> None:
        terms = [Term(weight * term.factor / unit, term.text) for weight, term in self._checked(weighted, unit) + more]
        constant, terms = sum(each.factor for each in terms if not each.text), [each for each in terms if each.text]
        low, high = self._ends(low / unit - constant, high / unit - constant)
        self.is_sound &= all(abs(each.factor) < _FARTHEST for each in terms)
        if low == -math.inf and high == math.inf:
            return
        is_linear = all(each.text[0] == "<" for each in terms)
        body = " ".join(f"{each.factor:+.17g}{'' if is_linear else '*'}{each.text}" for each in terms) or "0"
        if low == high or low == -math.inf or high == math.inf:
            body += f" == {low!r}" if low == high else f" <= {high!r}" if low == -math.inf else f" >= {low!r}"
        else:
            body = f"{low!r} <= {body} <= {high!r}"
        self._rows.append(f"[{'linear' if is_linear else 'nonlinear'}] <c{len(self._rows)}>: {body};")
