"""Declared names: variables with their starts and bounds, parameters, and definitions."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmo_engine.arrays import Floats, Indices
from cmo_engine.graph.algebra import Form
from cmo_engine.graph.layout import Layout
from cmo_engine.language.names import Names
from cmo_engine.language.tokens import is_name
from cmo_engine.spec.faults import Fault, pointer, quoted, refusal
from cmo_engine.spec.request import Problem, Variable


@dataclass
class Variables:
    layout: Layout
    nodes: Indices
    start: Floats
    lower: Floats
    upper: Floats


def declare(problem: Problem, names: Names, faults: list[Fault]) -> Variables:
    tables = {
        "variables": problem.variables or {},
        "parameters": problem.parameters,
        "definitions": problem.definitions,
    }
    kinds: dict[str, str] = {}
    for kind, table in tables.items():
        for name in table:
            if not is_name(name):
                message = f"{quoted(name)} is not a name. Use letters, digits and underscores, and no digit first."
                faults.append(Fault(pointer=pointer("problem", kind, name), message=message))
            elif kinds.setdefault(name, kind) != kind:
                message = f"{quoted(name)} is also in '{kinds[name]}'. Rename one of them."
                faults.append(Fault(pointer=pointer("problem", kind, name), message=message))
    for name, data in problem.parameters.items():
        if isinstance(data, list):
            names.arrays[name] = np.array(data, float)
        else:
            names.scalars[name] = data
    names.definitions.update(problem.definitions)
    return _declare_variables(problem.variables or {}, names, faults)


def inferred_variables(names: Names) -> Variables:
    layout, count = Layout(), len(names.inferred)
    for name in names.inferred:
        layout.append(name)
    nodes = np.array(list(names.inferred.values()), np.intp)
    return Variables(layout, nodes, np.zeros(count), np.full(count, -np.inf), np.full(count, np.inf))


def _declare_variables(declared: dict[str, Variable], names: Names, faults: list[Fault]) -> Variables:
    layout = Layout()
    for name, variable in declared.items():
        shape = variable.shape
        if shape is None and list in (type(variable.start), type(variable.lower), type(variable.upper)):
            shape = max((list(np.shape(given)) for given in (variable.start, variable.lower, variable.upper)), key=len)
        if shape:
            layout.append(name, math.prod(shape), tuple(shape))
        else:
            layout.append(name)
    if layout.size > names.variable_limit:
        count = f"{layout.size:,}" if layout.size < 10**18 else "countless"
        raise refusal("/problem/variables", f"{count} variables are past the limit of {names.variable_limit:,}.")
    nodes = names.builder.variables(layout.size)
    first_node = names.builder.size - layout.size
    start, lower, upper = np.zeros(layout.size), np.full(layout.size, np.nan), np.full(layout.size, np.nan)
    for (name, variable), (offset, size, shape_, _) in zip(declared.items(), layout.blocks.values(), strict=True):
        if shape_:
            names.arrays[name] = nodes[offset : offset + size].reshape(shape_)
            for key, values in (("start", start), ("lower", lower), ("upper", upper)):
                values[offset : offset + size] = _entries(getattr(variable, key), shape_, name, key, faults)
        else:
            names.scalars[name] = Form((first_node + offset,), 0)
            start[offset], lower[offset], upper[offset] = variable.start, variable.lower, variable.upper  # None → NaN
    if len(crossed := np.flatnonzero(lower > upper)):
        for position, label in zip(crossed, layout.labels(crossed[:20]), strict=False):
            message = (
                f"The lower bound of {quoted(label)}, {lower[position]:g}, is above its upper bound, "
                f"{upper[position]:g}. Swap or correct them."
            )
            faults.append(Fault(pointer=pointer("problem", "variables", label.partition("[")[0]), message=message))
    return Variables(layout, nodes, start, np.fmax(lower, -np.inf), np.fmin(upper, np.inf))


def _entries(given: Any, shape: tuple[int, ...], name: str, key: str, faults: list[Fault]) -> Floats | float:
    values = np.array(given, float)
    if values.shape in ((), shape):
        return values.ravel()
    message = f"This has shape {list(values.shape)}, not the variable's {list(shape)}. Match it, or give one number."
    faults.append(Fault(pointer=pointer("problem", "variables", name, key), message=message))
    return np.nan
