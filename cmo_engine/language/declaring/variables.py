"""Declared names: sets, parameters, definitions, and variables with their shapes, starts and bounds."""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np

from cmo_engine.arrays import Floats, Indices, Mask, any_true, filled, where_true
from cmo_engine.graph.algebra import Form
from cmo_engine.graph.layout import Layout
from cmo_engine.language.declaring.definitions import heading
from cmo_engine.language.declaring.names import Names
from cmo_engine.language.declaring.parameters import DataError, data_of, with_gaps_numbered
from cmo_engine.language.declaring.sets import Set
from cmo_engine.language.expanding.broadcasting import aligned
from cmo_engine.language.expanding.expander import Abandoned, Expander
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.expanding.values import Array, Axis, as_array, numeric
from cmo_engine.language.reading.source import Source
from cmo_engine.language.reading.syntax import ExpressionError, Node
from cmo_engine.language.reading.tokens import is_name
from cmo_engine.spec.faults import Fault, pointer, quoted, refusal
from cmo_engine.spec.problem import Problem, Variable

Settings = dict[tuple[str, str | int], Source]  # the expressions, by variable and then by key or by axis
_KEYS = ("start", "lower", "upper")
_COLUMNS = (*_KEYS, "integer", "binary")
_columns_of = attrgetter(*_COLUMNS)
_PLAIN = (float, type(None))


@dataclass
class Variables:
    layout: Layout
    nodes: Indices
    start: Floats
    lower: Floats
    upper: Floats
    is_integer: Mask
    bound_nodes: Indices  # for the lower and the upper bounds: the node of one that depends on a parameter, or −1

    def joined(self, other: "Variables") -> "Variables":
        layout = replace(self.layout, blocks=dict(self.layout.blocks))
        for name, block in other.layout.blocks.items():
            layout.append(name, block.size, block.levels, block.picks)
        columns = zip(list(vars(self).values())[1:], list(vars(other).values())[1:], strict=True)
        return Variables(layout, *(np.concatenate(pair, axis=-1) for pair in columns))


def declare(problem: Problem, expander: Expander) -> None:
    """All but the variables, whose settings may need the rest."""
    names, faults, gaps = expander.names, expander.faults, 0
    tables = {
        "variables": problem.variables or {},
        "parameters": problem.parameters,
        "definitions": problem.definitions,
        "sets": problem.sets,
    }
    kinds: dict[str, str] = {}
    for kind, table in tables.items():
        for key in table:
            name, arguments = heading(key) if kind == "definitions" else (key, ())
            if kind == "variables" and "(" in key and heading(key)[1]:
                message = f'{quoted(key)} is a function. Add its range to the problem: "domain": {{"t": [0, 10]}}.'
            elif kind == "variables" and (problem.variables or {})[key].steps:
                message = f"Only a function has 'steps'. Name it {quoted(key + '(t)')}, or leave that out."
            elif not is_name(name):
                message = f"{quoted(key)} is not a name. Use letters, digits and underscores, and no digit first."
            elif arguments and not (all(map(is_name, arguments)) and len(set(arguments)) == len(arguments)):
                message = f"The arguments of {quoted(key)} must be names, each given once, as in 'gap(p, q)'."
            elif name in kinds:
                message = f"{quoted(name)} is also in '{kinds[name]}'. Rename one of them."
            else:
                kinds[name] = kind
                continue
            faults.append(Fault(pointer=pointer("problem", kind, key), message=message))
    for name, labels in problem.sets.items():
        names.sets[name] = Set(name, labels, names.labels)
    for name, given in problem.parameters.items():
        try:
            names.values[name], count = with_gaps_numbered(data_of(given, names, expander.limits.terms), gaps + 1)
            gaps += count
        except DataError as error:
            faults.append(Fault(pointer=pointer("problem", "parameters", name, *error.path), message=error.message))
            names.pending.add(name)
    expander.algebra.has_missing = gaps > 0
    names.definitions.update(heading(key)[0] for key in problem.definitions)
    names.pending |= names.definitions
    names.coming = problem.variables or {}


def reserve_time(name: str, names: Names) -> Variables:
    """Returns a flow's time, as a variable with no place in the layout. Like the others, no bound can depend on it."""
    if not is_name(name):
        raise refusal("/integrator/time", f"{quoted(name)} is not a name. Use one such as 't'.")
    if name in names or name in names.coming:
        message = f"{quoted(name)} is declared in the problem, so it cannot be the time. Remove that declaration."
        raise refusal("/integrator/time", message)
    names.coming = {*names.coming, name}
    return _unbounded(Layout(), names.builder.variables(1))


def inferred_variables(names: Names) -> Variables:
    layout = Layout()
    layout.extend(list(names.inferred))
    return _unbounded(layout, np.array(list(names.inferred.values()), np.intp))


def _unbounded(layout: Layout, nodes: Indices) -> Variables:
    count, nowhere = len(nodes), np.full(len(nodes), np.inf)
    return Variables(layout, nodes, np.zeros(count), -nowhere, nowhere, np.zeros(count, bool), np.full((2, count), -1))


def _is_plain(entry: tuple[str, Variable]) -> bool:
    """Returns whether it is a scalar whose settings are numbers."""
    _, variable = entry
    is_bounded_plainly = type(variable.lower) in _PLAIN and type(variable.upper) in _PLAIN
    return type(variable.start) is float and is_bounded_plainly and not variable.shape


def declare_variables(declared: dict[str, Variable], settings: Settings, expander: Expander) -> Variables:
    names, layout, plain = expander.names, Layout(), list[str]()
    arrays: dict[str, tuple[Array, list[Any]]] = {}
    for are_plain, entries in groupby(declared.items(), _is_plain):
        if are_plain:
            layout.extend(run := [name for name, _ in entries])
            plain += run
            continue
        for name, variable in entries:
            try:
                array, _ = arrays[name] = read_settings(name, variable, settings, expander, expander.root)
            except Abandoned:
                names.pending.add(name)
                continue
            if layout.size + array.size > names.variable_limit:
                layout.size += array.size
            else:
                layout.append(name, array.size, array.levels())
    if layout.size > names.variable_limit:
        count = f"{layout.size:,}" if layout.size < 10**18 else "countless"
        raise refusal("/problem/variables", f"{count} variables are past the limit of {names.variable_limit:,}.")
    nodes, names.coming = names.builder.variables(layout.size), {}
    table, bound_nodes = np.empty((len(_COLUMNS), layout.size)), filled((3, layout.size), -1, np.intp)
    if plain:
        offsets = [layout.blocks[name].offset for name in plain]
        table[:, offsets] = np.array([_columns_of(declared[name]) for name in plain], float).T  # None becomes NaN
        names.values.update(zip(plain, [Form((node,), 0) for node in nodes[offsets].tolist()], strict=True))
    for name, (array, values) in arrays.items():
        offset, size, *_ = layout.blocks[name]
        places = slice(offset, offset + size)
        for row, value in enumerate(values):
            if type(value) is Form:
                bound_nodes[row, places], value = array.in_full(expander.algebra.node(value)[0]).ravel(), np.nan
            table[row, places] = array.in_full(value).ravel()
        table[3:, places] = [[declared[name].integer], [declared[name].binary]]
        if array.axes:
            names.values[name] = Array(Form((nodes[places].reshape(*array.shape, 1),), 0), array.axes)
        else:
            names.values[name] = Form((nodes.item(offset),), 0)
    start, lower, upper, integer, binary = table
    if any_true(is_binary := binary > 0):
        lower[is_binary], upper[is_binary] = np.fmax(lower[is_binary], 0.0), np.fmin(upper[is_binary], 1.0)
    is_integer = is_binary | (integer > 0)
    names.declared_more()
    _check_bounds(layout, lower, upper, expander.faults)
    start[np.isnan(start)] = 0.0  # a start that is missing is the default one
    return Variables(layout, nodes, start, np.fmax(lower, -np.inf), np.fmin(upper, np.inf), is_integer, bound_nodes[1:])


def _check_bounds(layout: Layout, lower: Floats, upper: Floats, faults: list[Fault]) -> None:
    if len(crossed := where_true(lower > upper)[:20]):
        for position, name, label in zip(crossed, layout.owners(crossed), layout.labels(crossed), strict=True):
            message = (
                f"The lower bound of {quoted(label)}, {lower[position]:g}, is above its upper bound, "
                f"{upper[position]:g}. Swap or correct them."
            )
            faults.append(Fault(pointer=pointer("problem", "variables", name), message=message))


def read_settings(
    name: str, variable: Variable, settings: Settings, expander: Expander, scope: Scope
) -> tuple[Array, list[Any]]:
    """An array with the variable's axes; and its start and its bounds, which fit those."""
    axes = tuple(
        given if isinstance(given, int) else _evaluated(settings.get((name, place)), expander, expander.root, _axis)
        for place, given in enumerate(variable.shape or ())
    )
    found: dict[str, Array] = {}
    for key in _KEYS:
        with suppress(Abandoned):
            found[key] = _setting(name, key, getattr(variable, key), axes, settings, expander, scope)
    if variable.shape is None:
        axes = max((each.axes for each in found.values()), key=len, default=())
    values = []
    for key, given in found.items():
        try:
            (_, value), met = aligned([Array(0.0, axes), numeric(given)], expander.warnings)
            shape, is_one_entry = Array(0.0, axes).shape, given.shape == (1,)  # that is likelier a slip than meant
            if Array(0.0, met).shape != shape or (is_one_entry and shape[-1:] != (1,)):
                raise ExpressionError(
                    f"This has shape {given}, not the variable's {Array(0.0, axes)}. Match it, or give one number."
                )
            axes = met
            values.append(value)
        except ExpressionError as error:
            expander.faults.append(Fault(pointer=pointer("problem", "variables", name, key), message=error.message))
    return Array(0.0, axes), values if len(values) == len(_KEYS) else [np.nan] * len(_KEYS)


def _setting(
    name: str, key: str, given: Any, axes: tuple[Axis, ...], settings: Settings, expander: Expander, scope: Scope
) -> Array:
    if isinstance(given, str):
        return _evaluated(settings.get((name, key)), expander, scope, lambda _, *place: numeric(expander.value(*place)))  # type: ignore[no-any-return]
    try:
        return as_array(data_of(given, expander.names, expander.limits.terms, axes))
    except DataError as error:
        where = pointer("problem", "variables", name, key, *error.path)
        expander.faults.append(Fault(pointer=where, message=error.message))
        raise Abandoned from None


def _evaluated(source: Source | None, expander: Expander, scope: Scope, action: Any) -> Any:
    if source is None:  # it did not parse
        raise Abandoned
    return expander.within(source, scope, lambda tree, scope: action(expander, tree, scope))


def _axis(expander: Expander, tree: Node, scope: Scope) -> Axis:
    if isinstance(tree, str) and (over := expander.names.sets.get(expander.names.spelling(tree))):
        return over
    if (length := int(expander.whole(tree, scope))) < 1:
        raise ExpressionError(f"A length is 1 or more, and this is {length}.")
    return length
