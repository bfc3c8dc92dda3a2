"""From a syntax tree to nodes of the graph. A sum or a family is walked once, over arrays of its index values."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from cmo_engine.arrays import Floats, Indices
from cmo_engine.graph.algebra import Algebra, Form, UndefinedConstant, Value, add, only_member, scale
from cmo_engine.language import piecewise
from cmo_engine.language.functions import FUNCTIONS, function_named
from cmo_engine.language.members import total_of
from cmo_engine.language.mistakes import COMMA
from cmo_engine.language.names import Names
from cmo_engine.language.scope import Scope, free_names
from cmo_engine.language.source import Source, locate
from cmo_engine.language.syntax import (
    Call,
    Comparison,
    Entry,
    ExpressionError,
    Factors,
    Group,
    Node,
    Power,
    Terms,
    place_of,
    walk,
)
from cmo_engine.spec.faults import MOST_FAULTS, Fault, did_you_mean, quoted
from cmo_engine.spec.limits import Limits

T = TypeVar("T")
_UNDEFINED = (
    "This part has no finite real value: it divides by zero, overflows, or leaves a function's domain. "
    "Check its numbers and data."
)
_LARGEST_INDEX = 2.0**53


def too_many_terms(count: float, limit: int) -> str:
    return f"Expanded, the problem has {count:,.0f} terms or more, past the limit of {limit:,}. Shorten the ranges."


class Abandoned(Exception):
    """The expression cannot be expanded further, and its fault is already on the list."""


class Expander:
    def __init__(self, infers_variables: bool, limits: Limits, faults: list[Fault]) -> None:
        self.algebra = Algebra()
        self.names = Names(self.algebra.builder, infers_variables, limits.variables)
        self.limits = limits
        self.faults = faults
        self.warnings: dict[str, None] = {}
        self.root = Scope()
        self.macros: dict[str, Source] = {}  # definitions that use an index of the place where they stand
        self.macro_indices: dict[str, set[str]] = {}
        self.index_names: set[str] = set()
        self._terms = 0.0
        self._source = Source("", "", 0.0, 0)
        self._unknown: set[str] = set()  # names in this source that were reported, and given a stand-in
        self._rules: dict[type, Callable[[Any, Scope], Value]] = {
            Terms: self._terms_value,
            Factors: self._factors_value,
            Power: self._power_value,
            Call: self._call_value,
            Entry: self._entry_value,
            Group: self._misplaced,
            Comparison: self._misplaced,
        }

    def within(self, source: Source, scope: Scope, action: Callable[[Node, Scope], T]) -> T:
        """Apply the action to the source's tree. A fault is recorded against that source, and raises Abandoned."""
        outer = self._source, self._unknown
        self._source, self._unknown = source, set()
        try:
            self.charge(scope.size * (source.length // 2), 0)
            if source.sums:
                scope = Scope(1, {name: total_of(self, templates) for name, templates in source.sums.items()})
            result = action(source.tree, scope)
            if self._unknown:
                raise Abandoned
            return result
        except ExpressionError as error:
            self._report(error)
        except UndefinedConstant:
            self._report(ExpressionError(_UNDEFINED))
        except RecursionError:
            self._report(ExpressionError(f"Definitions nest this past the limit of {self.limits.depth:,} levels."))
        finally:
            self._source, self._unknown = outer
        raise Abandoned

    def _report(self, error: ExpressionError) -> None:
        if len(self.faults) < MOST_FAULTS:
            fault = locate(error, self._source.pointer, self._source.text)
            if fault not in self.faults:
                self.faults.append(fault)

    def _stand_in(self, name: str, error: Callable[[], ExpressionError]) -> Value:
        """Report a name, and go on so that the other faults of the expression are found too."""
        if name not in self._unknown:
            self._unknown.add(name)
            self._report(error())
        if len(self._unknown) >= 10:
            raise Abandoned
        return Form((0,), 0)

    def charge(self, terms: float, at: int) -> None:
        if self._terms + terms > self.limits.terms:
            raise ExpressionError(too_many_terms(self._terms + terms, self.limits.terms), at)
        self._terms += terms

    def value(self, node: Node, scope: Scope) -> Value:
        if type(node) is str:
            known = self.names.scalars.get(node)
            return self._name_value(node, scope) if known is None or node in scope.indices else known
        if type(node) is float:
            return node
        try:
            return self._rules[type(node)](node, scope)
        except UndefinedConstant:
            raise ExpressionError(_UNDEFINED, place_of(node)) from None

    def _name_value(self, name: str, scope: Scope) -> Value:
        if name in scope.indices:
            index: Value = scope.indices[name]
            return index
        if name in self.macros:
            return self._macro_value(name, scope)
        if name in self.names.definitions:
            raise Abandoned  # it has a fault of its own
        if name in self.names.arrays:
            example = ", ".join("0" * self.names.arrays[name].ndim)
            raise ExpressionError(
                f"{quoted(name)} is an array. Name an entry, as in {name[:60]}[{example}], or use a Sum or a 'for'.",
                name,
            )
        if known := self.names.respelt(name):
            return self.value(known, scope)
        if name in self._unknown:
            return Form((0,), 0)
        try:
            return self.names.undeclared(name)
        except ExpressionError as error:
            return self._stand_in(name, lambda caught=error: caught)  # type: ignore[misc]

    def _macro_value(self, name: str, scope: Scope) -> Value:
        # An index never captures a declared name that the definition uses.
        visible = {index: scope.indices[index] for index in self.macro_indices[name] if index in scope.indices}
        if not visible:
            scope = self.root
        elif any(map(self.names.is_declared, scope.indices)):
            scope = Scope(scope.size, visible)
        if name not in scope.definitions:
            scope.definitions[name] = self.algebra.shared(self.within(self.macros[name], scope, self.value))
        return scope.definitions[name]

    def _terms_value(self, node: Terms, scope: Scope) -> Value:
        return add([self.value(operand, scope) for operand in node.operands], node.signs)

    def _factors_value(self, node: Factors, scope: Scope) -> Value:
        factors = [self.value(operand, scope) for operand in node.operands]
        divisors = [self.value(divisor, scope) for divisor in node.divisors] if node.divisors else ()
        return self.algebra.multiply(factors, divisors)

    def _power_value(self, node: Power, scope: Scope) -> Value:
        base, exponent = node.operands
        return self.algebra.power(self.value(base, scope), self.value(exponent, scope))

    def _misplaced(self, node: Group | Comparison, scope: Scope) -> Value:
        if isinstance(node, Group):
            raise ExpressionError(COMMA, node.position)
        raise ExpressionError(
            "A comparison is not a number. It can only be a whole constraint, or a condition in a Piecewise.",
            node.position,
        )

    def _call_value(self, node: Call, scope: Scope) -> Value:
        name, function = node.name, function_named(node.name)
        if name in piecewise.CONNECTIVES:
            raise ExpressionError(
                "&, | and ~ join the conditions of a Piecewise. Give each constraint as an entry of its own.",
                node.position,
            )
        if function is None or self.names.is_declared(name):
            stand_in = self._stand_in(name + "(", lambda: self._not_a_function(node, scope))
            for operand in node.operands:
                if not isinstance(operand, Group | Comparison) and len(node.operands) == 1:
                    self.value(operand, scope)
            return stand_in
        if len(node.operands) not in function.arguments:
            least, most = function.arguments[0], function.arguments[-1]
            count = str(least) if least == most else f"{least} or {most if most == least + 1 else 'more'}"
            fix = "Write Sum(term, (k, first, last))." if function.rule is None else "A comma separates arguments."
            raise ExpressionError(
                f"{function.name} takes {count} argument{'s' * (most > 1)}, not {len(node.operands)}. {fix}",
                node.position,
            )
        if function.rule:
            return function.rule(self.algebra, *[self.value(operand, scope) for operand in node.operands])
        if function.name == "Piecewise":
            return piecewise.expand(self, node, scope)
        if not (free_names(node, self.macro_indices) & scope.indices.keys()):
            scope = self.root  # the same for every member, so once is enough
        return self._reduction_value(node, len(node.operands) - 1, scope)

    def _not_a_function(self, node: Call, scope: Scope) -> ExpressionError:
        name = node.name[:60]
        if node.name in self.names.arrays:
            message = f"'{name}' is an array, not a function. Index it with square brackets: {name}[...]."
        elif function_named(name):
            other = name.upper() if name != name.upper() else name.lower()
            message = f"'{name}' is declared. Write {name}*(...) for a product, or {other}(...) for the function."
        elif node.name in self.names or node.name in scope.indices or len(name) == 1:
            message = f"'{name}' is not a function. For a product write {name}*(...)."
        else:
            hint = did_you_mean(name, (function.name for function in FUNCTIONS.values()))
            message = f"Unknown function '{name}'.{hint} For a product write {name}*(...)."
        return ExpressionError(message, node.position)

    def _reduction_value(self, node: Call, ranges_left: int, scope: Scope) -> Value:
        """A Sum or Product over its first ranges, of which the last is the outermost."""
        if not ranges_left:
            return self.value(node.operands[0], scope)
        limits = node.operands[ranges_left]
        if not isinstance(limits, Group) or len(limits.operands) != 3 or not isinstance(limits.operands[0], str):
            raise ExpressionError("A range is written (k, first, last), as in Sum(x[k], (k, 0, 9)).", node.position)
        index = limits.operands[0]
        first, last = (np.full(scope.size, self.whole(end, scope)) for end in limits.operands[1:])
        # As in SymPy, a range from a to b < a − 1 is the inverse of the one from b + 1 to a − 1.
        is_reversed = last < first - 1
        counts = abs(last - first + 1)
        leaves = sum(isinstance(part, float | str) for part in walk(node.operands[0])) if ranges_left == 1 else 1
        self.charge(counts.sum() * leaves, node.position)
        self.index_names.add(index)
        inner, owner = scope.with_index(index, np.where(is_reversed, last + 1, first), counts)
        members = self._reduction_value(node, ranges_left - 1, inner)
        is_sum = node.name.lower() == "sum"
        if is_reversed.any():
            self.warnings[
                f"The range of '{index[:60]}' runs backwards. As in SymPy, that gives the "
                f"{'negative of the sum' if is_sum else 'reciprocal of the product'} over the values in between."
            ] = None
            signs = np.where(is_reversed, -1.0, 1.0)[owner]
            members = scale(members, signs) if is_sum else self.algebra.power(members, signs)
        if is_sum:
            result = self.algebra.sum_by([(members, owner)], scope.size)
        else:
            result = self.algebra.product_by(members, owner, scope.size)
        return result if scope.indices else only_member(result)

    def whole(self, node: Node, scope: Scope) -> Floats | float:
        """The value of an index or of the end of a range."""
        value = self.value(node, scope)
        if isinstance(value, Form):
            if self._unknown:
                raise Abandoned
            raise ExpressionError(
                "An index or a range cannot depend on a variable. Use numbers, 'parameters', "
                "and the indices of a Sum or a 'for'.",
                place_of(node),
            )
        if type(value) is float and value.is_integer() and abs(value) < _LARGEST_INDEX:
            return value
        nearest = np.rint(value)
        faulty = np.flatnonzero((abs(value - nearest) > 1e-9) | (abs(nearest) >= _LARGEST_INDEX))
        if len(faulty):
            number = np.ravel(value)[faulty[0]]
            fault = "past the limit of 2**53" if abs(number) >= _LARGEST_INDEX else "not a whole number"
            place = scope.describe(faulty[0]) if np.ndim(value) else ""
            raise ExpressionError(f"The index {number:g}{place} is {fault}.", place_of(node))
        return nearest if np.ndim(value) else float(nearest)

    def _entry_value(self, node: Entry, scope: Scope) -> Value:
        name = node.name if node.name in self.names else self.names.respelt(node.name) or node.name
        array = self.names.arrays.get(name)
        if array is None:
            return self._stand_in(name, lambda: self._not_an_array(node))
        if len(node.operands) != array.ndim:
            raise ExpressionError(
                f"{quoted(name)} has shape {list(array.shape)}, so it takes {array.ndim} "
                f"{'index' if array.ndim == 1 else 'indices'}, not {len(node.operands)}.",
                node.position,
            )
        places = tuple(self._place(node, axis, length, scope) for axis, length in enumerate(array.shape))
        entries = array[places]
        found = entries if type(entries) is np.ndarray else entries.item()
        return Form((found,), 0) if array.dtype == np.intp else found

    def _place(self, node: Entry, axis: int, length: int, scope: Scope) -> Indices | int:
        index = self.whole(node.operands[axis], scope)
        if isinstance(index, float):
            if 0 <= index < length:
                return int(index)
            if not scope.size:
                return np.zeros(0, np.intp)
            shown = f"{index:.0f}"
        else:
            outside = np.flatnonzero((index < 0) | (index >= length))
            if not len(outside):
                return index.astype(np.intp)
            shown = f"{index[outside[0]]:.0f}{scope.describe(outside[0])}"
        raise ExpressionError(
            f"The index {shown} is out of range: {quoted(node.name)} has {length} entries, counted from 0 to "
            f"{length - 1}. Ranges include both ends.",
            node.position,
        )

    def _not_an_array(self, node: Entry) -> ExpressionError:
        name = node.name[:60]
        if node.name in self.names.definitions:
            fix = "A definition takes no index: write its name alone, and it sees the indices around it."
        elif function_named(name) and node.name not in self.names:
            fix = f"Call a function with round brackets: {name}(...)."
        else:
            fix = f'Declare it with a shape, as in "variables": {{"{name}": {{"shape": [10]}}}}, or as a list in '
            fix += "'parameters'."
        hint = did_you_mean(name, self.names.arrays)
        return ExpressionError(f"'{name}' is not an array.{hint} {fix}", node.position)
