"""From a syntax tree to nodes of the graph. A sum or a family is walked once, over arrays of its index values."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cmo_engine.arrays import NO_INDICES, Floats, Indices, where_true
from cmo_engine.graph.algebra import Algebra, Form, UndefinedConstant, Value, add
from cmo_engine.graph.analysis.intervals import intervals
from cmo_engine.graph.missing import number_of
from cmo_engine.graph.model import Statement
from cmo_engine.language.declaring.names import Names
from cmo_engine.language.expanding import hints, indexing, linear_algebra, reductions, square_matrices
from cmo_engine.language.expanding.broadcasting import aligned, refuse_a_matrix_times_a_vector
from cmo_engine.language.expanding.conditions import as_number, condition
from cmo_engine.language.expanding.functions import function_named
from cmo_engine.language.expanding.scope import Scope, free_names
from cmo_engine.language.expanding.values import Array, Operand, as_array, numeric, operand
from cmo_engine.language.expanding.written_out import totals_of
from cmo_engine.language.reading.source import Source, locate
from cmo_engine.language.reading.syntax import (
    CONNECTIVES,
    Call,
    Comparison,
    Entry,
    ExpressionError,
    Factors,
    Group,
    Label,
    Listing,
    Node,
    Power,
    Terms,
    is_condition,
    place_of,
)
from cmo_engine.language.reading.templates import PLACEHOLDER
from cmo_engine.spec.faults import MOST_FAULTS, Fault, did_you_mean, quoted
from cmo_engine.spec.limits import Limits

T = TypeVar("T")
_UNDEFINED = (
    "This part has no finite real value: it divides by zero, overflows, or leaves a function's domain. "
    "Check its numbers and data."
)
_TERMS_A_CALL = 100  # the time of walking a definition, which calls within calls can multiply without end


def too_many_terms(count: float, limit: int) -> str:
    return f"Expanded, the problem has {count:,.0f} terms or more, past the limit of {limit:,}. Shorten the ranges."


class Abandoned(Exception):
    """The expression cannot be expanded further, and its fault is already on the list."""


class _Ragged(ExpressionError):
    """An array has another length for each member."""

    def __init__(self, lengths: Floats) -> None:
        super().__init__("This has another length for each member. Put it inside a reduction, such as sum or max.")
        self.lengths = lengths


class Macro(NamedTuple):
    """A definition that is expanded where it is used, as it takes arguments or uses the indices around it."""

    source: Source
    arguments: tuple[str, ...]


class Expander:
    def __init__(
        self, infers_variables: bool, limits: Limits, faults: list[Fault], algebra: Algebra | None = None
    ) -> None:
        self.algebra = algebra or Algebra()
        self.names = Names(self.algebra.builder, infers_variables, limits.variables)
        self.limits = limits
        self.faults = faults
        self.warnings: dict[str, None] = {}
        self.root = Scope()
        self.macros: dict[str, Macro] = {}
        self.macro_indices: dict[str, set[str]] = {}
        self.index_names: set[str] = set()
        self.has_logic = False
        self.needs_whole: list[tuple[Indices, Fault]] = []  # nodes, and the fault if one of them is not
        self.variables: tuple[Indices, Floats, Floats] | None = None  # nodes and bounds, once they are declared
        self._terms = 0.0
        self._source = Source("", "", 0.0, 0)
        self._unknown: set[str] = set()  # names in this source that were reported, and given a stand-in
        self._rules: dict[type, Callable[[Any, Scope], Operand]] = {
            Terms: self._terms_value,
            Factors: self._factors_value,
            Power: self._power_value,
            Call: self._call_value,
            Entry: self._entry_value,
            Label: self._label_value,
            Listing: partial(linear_algebra.listing, self),
            Group: hints.misplaced_comma,
            Comparison: self._condition_value,
        }

    def within(self, source: Source, scope: Scope, action: Callable[[Node, Scope], T]) -> T:
        """Apply the action to the source's tree. A fault is recorded against that source, and raises Abandoned."""
        outer = self._source, self._unknown
        self._source, self._unknown = source, set()
        try:
            self.charge(scope.size * (source.length // 2), 0)
            if source.sums:
                totals = enumerate(totals_of(self, source.sums))
                scope = Scope(1, {f"{PLACEHOLDER}{place}": total for place, total in totals})
            result = action(source.tree, scope)
            if self._unknown:
                raise Abandoned
            return result
        except ExpressionError as error:
            if isinstance(error, _Ragged) and outer[0].pointer:  # a definition's user may yet reduce it
                error.at = None
                raise
            if not self._unknown:  # else it may only be a stand-in that does not fit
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

    def charge(self, terms: float, at: int | None = None) -> None:
        if self._terms + terms > self.limits.terms:
            raise ExpressionError(too_many_terms(self._terms + terms, self.limits.terms), at)
        self._terms += terms

    def free_names(self, node: Node) -> set[str]:
        return free_names(node, self.macro_indices)

    def value(self, node: Node, scope: Scope) -> Operand:
        if type(node) is str:
            known = self.names.values.get(node)
            return self._name_value(node, scope) if known is None or node in scope.indices else known
        if type(node) is float:
            return node
        try:
            return self._rules[type(node)](node, scope)
        except UndefinedConstant:
            raise ExpressionError(_UNDEFINED, place_of(node)) from None
        except ExpressionError as error:
            error.at = place_of(node) if error.at is None else error.at
            raise

    def _values(self, nodes: list[Node], scope: Scope) -> list[Any]:
        """Most are numbers and known names, which are not worth a call each."""
        known, indices = self.names.values, scope.indices
        values: list[Any] = []
        for node in nodes:
            if type(node) is float:
                values.append(node)
            elif node in known and node not in indices:
                values.append(known[node])
            else:
                values.append(self.value(node, scope))
        return values

    def output(self, tree: Node) -> Operand:
        return self.value(tree, self.root)

    def scalar(self, node: Node, scope: Scope) -> Value:
        if isinstance(value := self.value(node, scope), Array):
            raise hints.not_a_scalar(node, numeric(value))
        self.refuse_missing(value, "the objective")
        return value

    def refuse_missing(self, value: Operand, place: str, node: Node | None = None) -> None:
        if (
            self.algebra.has_missing
            and (numbers := np.ravel(number_of(self.algebra.missing(as_array(value).value)))).any()
        ):
            entry = self.names.missing_entry(int(numbers[numbers > 0][0]))
            raise ExpressionError(
                f"{quoted(entry, 200)} is missing, and reaches {place}. Give it a value, or say what a gap means by "
                "isnan, nansum, nanmean or nan_to_num.",
                None if node is None else place_of(node),
            )

    def need_whole(self, value: Value, error: ExpressionError) -> None:
        fault = locate(error, self._source.pointer, self._source.text)
        self.needs_whole.append((np.ravel(self.algebra.node(value)[0]), fault))

    def span(self, value: Value) -> tuple[float, float]:
        if not self.variables or self.names.infers_variables:
            return -np.inf, np.inf
        nodes, nothing = np.ravel(self.algebra.node(value)[0]), np.zeros(0)
        ends = intervals(Statement(self.algebra.builder.finish(), 0, *self.variables, NO_INDICES, nothing, nothing))
        return float(ends[0, nodes].min(initial=np.inf)), float(ends[1, nodes].max(initial=-np.inf))

    def one_length(self, lengths: Floats) -> int:
        if len(found := np.unique(lengths)) > 1:
            raise _Ragged(lengths)
        self.charge(found.sum())
        return int(found.sum())

    def is_condition(self, node: Node) -> bool:
        while isinstance(node, Entry):
            node = node.operands[0]
        if isinstance(node, Call) and node.name not in CONNECTIVES and self.names.is_declared(node.name):
            node = node.name
        return is_condition(node) or node in self.names.conditions

    def is_entrywise(self, node: Call) -> bool:
        return bool((function := function_named(node.name)) and function.rule) and not self.names.is_declared(node.name)

    def data(self, node: Node, scope: Scope) -> Operand:
        value = self.value(node, scope)
        if type(value.value if isinstance(value, Array) else value) is Form:
            raise ExpressionError(
                "A length or a range cannot depend on a variable. Use numbers, 'parameters', "
                "and the indices of a Sum or a 'for'.",
                place_of(node),
            )
        return value

    def whole(self, node: Node, scope: Scope) -> Floats | float:
        if (array := numeric(self.data(node, scope))).axes:
            raise ExpressionError(f"One whole number is needed here, not the shape {array}.", place_of(node))
        self.refuse_missing(array, "an index or a length", node)
        return indexing.whole_numbers(array.value, node, scope)  # type: ignore[no-any-return]

    def entrywise(self, rule: Callable[..., Value], operands: Sequence[Any]) -> Operand:
        if Array not in map(type, operands):
            return rule(*operands)
        arrays = list(map(numeric, operands))
        values, axes = aligned(arrays, self.warnings)
        self.charge(Array(0.0, axes).size * max(array.members for array in arrays))
        return operand(rule(*values), axes)

    def shared(self, value: Operand) -> Operand:
        if (array := as_array(value)).is_label:
            return array
        return operand(self.algebra.shared(array.value), array.axes)

    def _name_value(self, name: str, scope: Scope) -> Operand:
        if name in scope.indices:
            index: Operand = scope.indices[name]
            return index
        if name in self.macros:
            return self._macro_value(name, [], scope)
        if name in self.names.pending:
            raise Abandoned  # it has a fault of its own
        if name in self.names.sets:
            raise ExpressionError(f"{quoted(name)} is a set. Run over it, as in Sum(..., (p, {name[:60]})).", name)
        if known := self.names.respelt(name):
            return self.value(known, scope)
        if name in self._unknown:
            return Form((0,), 0)
        try:
            return self.names.undeclared(name)
        except ExpressionError as error:
            return self._stand_in(name, lambda caught=error: caught)  # type: ignore[misc]

    def _macro_value(self, name: str, given: list[Node], scope: Scope) -> Operand:
        source, arguments = self.macros[name]
        if len(given) != len(arguments):
            usage = f"{name}({', '.join(arguments)})" if arguments else name
            raise ExpressionError(f"This has {len(given)} arguments, but is defined as {quoted(usage, 120)}.", name)
        # An index never captures a declared name that the definition uses.
        visible = {index: scope.indices[index] for index in self.macro_indices[name] if index in scope.indices}
        if arguments:
            self.charge(_TERMS_A_CALL * (1 + source.length // 10))
            values = {key: self.shared(self.value(node, scope)) for key, node in zip(arguments, given, strict=True)}
            aliases = zip(arguments, (node if type(node) is str else "" for node in given), strict=True)
            sets = {
                key: scope.sets[own]
                for key, own in (dict(zip(visible, visible, strict=True)) | dict(aliases)).items()
                if own in scope.sets
            }
            return self.within(source, Scope(scope.size, visible | values, sets), self.value)
        if not visible:
            scope = self.root
        elif any(map(self.names.is_declared, scope.indices)):
            scope = Scope(scope.size, visible, {index: scope.sets[index] for index in visible.keys() & scope.sets})
        if name not in scope.definitions:
            scope.definitions[name] = self.shared(self.within(source, scope, self.value))
        return scope.definitions[name]

    def _terms_value(self, node: Terms, scope: Scope) -> Operand:
        terms = self._values(node.operands, scope)
        if Array in map(type, terms):
            return self.entrywise(lambda *values: add(values, node.signs), terms)
        return add(terms, node.signs)

    def _factors_value(self, node: Factors, scope: Scope) -> Operand:
        values, count = self._values(node.operands + node.divisors, scope), len(node.operands)
        if Array in map(type, values):
            refuse_a_matrix_times_a_vector(values[:count])
            return self.entrywise(lambda *each: self.algebra.multiply(each[:count], each[count:]), values)
        return self.algebra.multiply(values[:count], values[count:])

    def _power_value(self, node: Power, scope: Scope) -> Operand:
        base, exponent = node.operands
        if exponent == 2.0 and self._is_a_call_of(base, "norm"):  # without the root, which has a kink at 0
            return self._by_length(partial(reductions.norm, is_squared=True), base, scope)  # type: ignore[arg-type]
        if exponent == 2.0 and self._is_a_call_of(base, "std"):
            return self._by_length(reductions.variance, base, scope)  # type: ignore[arg-type]
        return self.entrywise(self.algebra.power, self._values(node.operands, scope))

    def _is_a_call_of(self, node: Node, name: str) -> bool:
        return type(node) is Call and node.name.lower() == name and not self.names.is_declared(node.name)

    def _condition_value(self, node: Node, scope: Scope) -> Operand:
        return as_number(self, condition(self, node, scope))

    def _by_length(self, special: reductions.Special, node: Call, scope: Scope) -> Operand:
        """Returns the call's value. If an array in it has several lengths, the members of each are expanded apart."""
        try:
            return special(self, node, scope)
        except _Ragged as error:
            if len(error.lengths) != scope.size:
                raise
            ragged = error
        groups = [where_true(ragged.lengths == length) for length in np.unique(ragged.lengths)]
        self.charge(_TERMS_A_CALL * len(groups))
        parts = [(self._by_length(special, node, scope.subset(members)), members) for members in groups]
        if len({as_array(value).shape for value, _ in parts}) > 1:
            raise ragged
        return reductions.by_owner(self, "sum", parts, scope.size)

    def _label_value(self, node: Label, scope: Scope) -> Operand:
        if (code := self.names.labels.known(node.text)) is None:
            hint = did_you_mean(node.text, self.names.labels.texts)
            raise ExpressionError(f"{quoted(node.text)} is no label in 'sets' or 'parameters'.{hint}")
        return Array(code, (), is_label=True)

    def _call_value(self, node: Call, scope: Scope) -> Operand:
        name, function = node.name, function_named(node.name)
        if name in self.macros and self.macros[name].arguments:
            return self._macro_value(name, node.operands, scope)
        if name in self.names.pending and name not in self.macros and name not in self.names.values:
            raise Abandoned
        if name in CONNECTIVES:
            return self._condition_value(node, scope)
        if function is None or self.names.is_declared(name):
            stand_in = self._stand_in(name + "(", lambda: hints.not_a_function(node, self.names, scope))
            if len(node.operands) == 1 and not isinstance(node.operands[0], Group | Comparison):
                self.value(node.operands[0], scope)
            return stand_in
        if len(node.operands) not in function.arguments:
            raise hints.wrong_count(function, len(node.operands))
        if function.special:
            return self._by_length(function.special, node, scope)
        if function.name == "log" and len(node.operands) == 1 and self._is_a_call_of(inner := node.operands[0], "det"):
            return self._by_length(square_matrices.log_of_det, inner, scope)  # type: ignore[arg-type]
        assert function.rule
        return self.entrywise(partial(function.rule, self.algebra), self._values(node.operands, scope))

    def _entry_value(self, node: Entry, scope: Scope) -> Operand:
        groups = [node]
        while isinstance(base := groups[0].operands[0], Entry):
            groups.insert(0, base)
        is_unknown = isinstance(base, str) and base not in scope.indices and self.names.spelling(base) not in self.names
        array = None if is_unknown else self.value(base, scope)
        if not (isinstance(array, Array) and array.axes):
            return self._stand_in(
                base if isinstance(base, str) else "[", lambda: hints.not_an_array(groups[0], self.names)
            )
        return indexing.entry(self, array, groups, scope)
