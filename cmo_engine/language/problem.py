"""From a request's problem to a model, or to the list of all its faults."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from cmo_engine.graph.algebra import scale
from cmo_engine.graph.model import Model, Statement
from cmo_engine.graph.nodes import Graph
from cmo_engine.language.constraints import ParsedConstraint, Rows
from cmo_engine.language.definitions import define
from cmo_engine.language.expander import Abandoned, Expander, too_many_terms
from cmo_engine.language.forecast import least_terms, members
from cmo_engine.language.functions import function_named
from cmo_engine.language.source import Source, read_source
from cmo_engine.language.syntax import ExpressionError
from cmo_engine.language.templates import FEWEST_MEMBERS, LONG_TEXT, Template, find_templates, is_suitable
from cmo_engine.language.tokens import is_name
from cmo_engine.language.variables import declare, inferred_variables
from cmo_engine.spec.faults import MOST_FAULTS, Fault, RequestError, pointer, quoted, refusal
from cmo_engine.spec.limits import Limits
from cmo_engine.spec.request import Constraint, Problem

_REDUCTION = re.compile(r"(?i:sum|product)\s*\(")


@dataclass
class ParsedProblem:
    """The expressions that parse; `faults` has the others."""

    request: Problem
    objective: Source | None
    constraints: list[ParsedConstraint]
    definitions: dict[str, Source]
    faults: list[Fault]


def read_problem(problem: Problem, limits: Limits) -> Model:
    texts = [problem.minimize or problem.maximize or "", *(constraint.expression for constraint in problem.constraints)]
    if sum(map(len, texts)) >= LONG_TEXT and not problem.definitions:
        with suppress(RequestError, ExpressionError):
            return build_model(parse_problem(problem, limits, with_templates=True), limits)
    return build_model(parse_problem(problem, limits), limits)


def _constraint_templates(problem: Problem, limits: Limits) -> dict[int, tuple[Source, Template]]:
    """By place, for the constraints that are members of one."""
    texts = {
        place: constraint.expression
        for place, constraint in enumerate(problem.constraints)
        if not constraint.for_ and type(constraint.multiplier_start) is float and is_suitable(constraint.expression)
    }
    found: dict[int, tuple[Source, Template]] = {}
    for template in find_templates(texts, limits.depth) if len(texts) >= FEWEST_MEMBERS else ():
        found |= dict.fromkeys(template.members, (Source("", "", template.tree, template.length), template))
    return found


def parse_problem(problem: Problem, limits: Limits, with_templates: bool = False) -> ParsedProblem:
    if (count := len(problem.constraints)) > limits.constraints:
        raise refusal("/problem/constraints", f"{count:,} constraints are past the limit of {limits.constraints:,}.")
    parsed = ParsedProblem(problem, None, [], {}, [])
    faults = parsed.faults
    if problem.minimize is not None and problem.maximize is not None:
        faults.append(Fault(pointer="/problem/maximize", message="Give 'minimize' or 'maximize', not both."))
    for key, text in (("maximize", problem.maximize), ("minimize", problem.minimize)):
        if text is not None:
            parsed.objective = read_source(f"/problem/{key}", text, limits.depth, faults, with_templates)
    for name, text in problem.definitions.items():
        if source := read_source(pointer("problem", "definitions", name), text, limits.depth, faults):
            parsed.definitions[name] = source
    places: dict[str, int] = {}
    templates = _constraint_templates(problem, limits) if with_templates else {}
    for place, constraint in enumerate(problem.constraints):
        name = constraint.name or f"c{place + 1}"
        if places.setdefault(name, place) != place:
            message = f"The name {quoted(name)} is also that of constraint {places[name] + 1}. Rename one of them."
            faults.append(Fault(pointer=f"/problem/constraints/{place}", message=message))
        elif member := templates.get(place):
            parsed.constraints.append(ParsedConstraint(name, place, constraint, member[0], [], member[1]))
        elif found := _parse_constraint(name, place, constraint, limits, faults, with_templates):
            parsed.constraints.append(found)
        if len(faults) >= MOST_FAULTS:
            raise RequestError(faults)
    return parsed


def _parse_constraint(
    name: str, place: int, constraint: Constraint, limits: Limits, faults: list[Fault], with_templates: bool
) -> ParsedConstraint | None:
    where = f"/problem/constraints/{place}"
    condenses = with_templates and not constraint.for_
    source = read_source(
        where + "/expression" * constraint.is_object, constraint.expression, limits.depth, faults, condenses
    )
    ranges = []
    for index, ends in (constraint.for_ or {}).items():
        index_pointer = where + pointer("for", index)
        first, last = (read_source(f"{index_pointer}/{end}", ends[end], limits.depth, faults) for end in (0, 1))
        if not is_name(index):
            faults.append(Fault(pointer=index_pointer, message=f"{quoted(index)} is not a name. Use one such as 'k'."))
        elif first and last:
            ranges.append((index, first, last))
    if source and len(ranges) == len(constraint.for_ or ()):
        return ParsedConstraint(name, place, constraint, source, ranges)
    return None


def build_model(parsed: ParsedProblem, limits: Limits) -> Model:
    problem, faults = parsed.request, parsed.faults
    expander = Expander(problem.variables is None, limits, faults)
    variables = declare(problem, expander.names, faults)
    if not faults:
        _check_forecast(expander, parsed)
    if problem.definitions:
        users = [parsed.objective] if parsed.objective else []
        for constraint in parsed.constraints:
            users += [constraint.source, *(end for _, *ends in constraint.ranges for end in ends)]
        indices = {index for constraint in parsed.constraints for index, _, _ in constraint.ranges}
        define(expander, parsed.definitions, users, indices)
    sense = 1.0 if problem.maximize is None else -1.0
    objective = 0
    with suppress(Abandoned):
        value = expander.within(parsed.objective, expander.root, expander.value) if parsed.objective else 0.0
        objective, _ = expander.algebra.node(value if sense > 0 else scale(value, sense))
    rows = Rows(expander)
    for constraint in parsed.constraints:
        try:
            rows.add(constraint)
        except Abandoned:
            if len(faults) >= MOST_FAULTS:
                break
    if expander.names.infers_variables:
        variables = inferred_variables(expander.names)
    if rows.layout.size > limits.constraints:
        message = f"{rows.layout.size:,} constraints are past the limit of {limits.constraints:,}."
        faults.append(Fault(pointer="/problem/constraints", message=message))
    if not faults and not variables.layout.size:
        message = "The problem has no variables. Give 'minimize', 'maximize' or 'constraints' with a variable in it."
        faults.append(Fault(pointer="/problem", message=message))
    if faults:
        raise RequestError(faults)
    graph = expander.algebra.builder.finish()
    nodes, row_lower, row_upper, multiplier_start = rows.table().T.copy()
    statement = Statement(
        graph, objective, variables.nodes, variables.lower, variables.upper, nodes.astype(np.intp), row_lower, row_upper
    )
    if not (np.isfinite(graph.weight).all() and np.isfinite(graph.parameter).all()):
        _refuse_overflow(graph, statement, parsed, rows)
    warnings = [*expander.warnings, *_name_warnings(expander)]
    return Model(statement, sense, variables.start, multiplier_start, variables.layout, rows.layout, warnings[:20])


def _check_forecast(expander: Expander, parsed: ParsedProblem) -> None:
    """Many sums may each be within the limit, and take seconds to expand before their total is not."""
    parts = [(constraint.source, constraint.ranges) for constraint in parsed.constraints]
    total, limit = 0.0, expander.limits.terms
    for source, ranges in [(parsed.objective, []), *parts]:
        if source and (ranges or _REDUCTION.search(source.text)):
            indices = {index for index, _, _ in ranges}
            count = members(expander, ((first.tree, last.tree) for _, first, last in ranges), indices)
            if (
                count <= expander.limits.constraints
                and (total := total + least_terms(expander, source.tree, count, indices)) > limit
            ):
                raise RequestError([Fault(pointer=source.pointer, message=too_many_terms(total, limit), column=1)])


def _refuse_overflow(graph: Graph, statement: Statement, parsed: ParsedProblem, rows: Rows) -> None:
    """Constant factors that were each in range have been folded into one that is not."""
    overflows = ~np.isfinite(graph.parameter)
    parent = graph.parent
    overflows[parent[~np.isfinite(graph.weight)]] = True
    for _ in range(graph.depth.max()):
        overflows[parent[overflows[graph.child]]] = True
    sources = [parsed.objective] if overflows[statement.objective] else []
    for constraint, block in zip(parsed.constraints, rows.layout.blocks.values(), strict=True):
        if overflows[statement.rows[block.offset : block.offset + block.size]].any():
            sources.append(constraint.source)
    message = "A constant factor here overflows: the largest number is about 1.8e308. Rescale it."
    if sources:
        raise RequestError(Fault(pointer=source.pointer, message=message, column=1) for source in sources if source)


def _name_warnings(expander: Expander) -> list[str]:
    inferred = expander.names.inferred
    warnings = [
        f"{quoted(name)} is an index in one place and a variable in another. Is a 'for' or a Sum missing?"
        for name in sorted(expander.index_names & inferred.keys())
    ]
    for name in list(inferred)[:1000]:
        for cut in range(2, min(len(name), 6)):
            if (
                function_named(name[:cut])
                and not function_named(name)
                and (name[cut:].isdigit() or name[cut:] in inferred)
            ):
                warnings.append(
                    f"{quoted(name)} is read as a variable. For the function write {name[:cut]}({name[cut:][:60]})."
                )
    return warnings + [
        f"{quoted(name)} is read as one variable. For a product write {quoted('*'.join(name))}."
        for name in inferred
        if len(name) > 1 and all(letter in expander.names for letter in name)
    ]
