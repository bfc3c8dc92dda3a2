"""From a request's problem to a model, or to the list of all its faults."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from itertools import compress
from typing import NamedTuple

import numpy as np

from cmo_engine.arrays import Floats, largest, where_true
from cmo_engine.graph.algebra import Algebra, Form, constants_kept_apart, scale
from cmo_engine.graph.analysis.wholeness import whole_nodes, with_strict_ends
from cmo_engine.graph.layout import Layout
from cmo_engine.graph.model import Model, Statement
from cmo_engine.language import slips
from cmo_engine.language.constraints import LOGICAL, ParsedConstraint, Rows
from cmo_engine.language.declaring.definitions import Definitions
from cmo_engine.language.declaring.variables import (
    Settings,
    Variables,
    declare,
    declare_variables,
    inferred_variables,
    reserve_time,
)
from cmo_engine.language.expanding.expander import Abandoned, Expander, too_many_terms
from cmo_engine.language.expanding.forecast import least_terms, members
from cmo_engine.language.expanding.values import as_array, operand
from cmo_engine.language.expanding.written_out import rows_of
from cmo_engine.language.outputs import read_outputs
from cmo_engine.language.reading.source import Source, read_source
from cmo_engine.language.reading.syntax import ExpressionError
from cmo_engine.language.reading.templates import LONG_TEXT, is_suitable
from cmo_engine.language.reading.tokens import is_name
from cmo_engine.spec.faults import MOST_FAULTS, Fault, RequestError, pointer, quoted, refusal
from cmo_engine.spec.limits import Limits
from cmo_engine.spec.problem import Constraint, Problem, Variable

_STRICT = "A strict inequality is read as <= or >=: a solution may lie on its edge."


@dataclass
class ParsedProblem:
    """The expressions that parse; `faults` has the others."""

    request: Problem
    objectives: list[Source]
    constraints: list[ParsedConstraint]
    definitions: dict[str, Source]
    settings: Settings
    faults: list[Fault]
    outputs: dict[str, Source] = field(default_factory=dict)
    time: str | None = None  # the name of a flow's time
    written_out: list[int] = field(default_factory=list)  # places of constraints that are left to be read together

    @property
    def sources(self) -> list[Source]:
        """Of the objective and the constraints."""
        return [*self.objectives, *(source for each in self.constraints for source in each.sources)]


class Variation(NamedTuple):
    """Parameters that are to be read as further variables, fixed at their values; and the model as it is without."""

    names: Sequence[str]
    model: Model


def read_problem(
    problem: Problem,
    limits: Limits,
    outputs: Mapping[str, str] | None = None,
    variation: Variation | None = None,
    time: str | None = None,
) -> Model:
    def read(with_templates: bool) -> Model:
        parsed = parse_problem(problem, limits, with_templates, outputs)
        parsed.time = time
        return build_model(parsed, limits, variation)

    texts = [*_objectives(problem).values(), *[constraint.expression for constraint in problem.constraints]]
    if sum(map(len, texts)) >= LONG_TEXT and not (problem.definitions or variation):
        with suppress(RequestError, ExpressionError):
            return read(with_templates=True)
    return read(with_templates=False)


def _objectives(problem: Problem) -> dict[str, str]:
    """By pointer."""
    found: dict[str, str] = {}
    for key, given in (("maximize", problem.maximize), ("minimize", problem.minimize)):
        if isinstance(given, list):
            found |= {f"/problem/{key}/{place}": text for place, text in enumerate(given)}
        elif given is not None:
            found[f"/problem/{key}"] = given
    return found


def _written_out(constraints: list[Constraint]) -> list[int]:
    """Returns the places of those that can be read together, if they are long enough for that to pay."""
    places = [
        place
        for place, each in enumerate(constraints)
        if not (each.for_ or each.where) and each.multiplier_start == 0.0
    ]
    texts = [constraints[place].expression for place in places]
    if not is_suitable(whole := " ".join(texts)):
        places = list(compress(places, map(is_suitable, texts)))
        whole = " ".join([constraints[place].expression for place in places])
    return places if len(whole) >= LONG_TEXT else []


def _names(constraints: list[Constraint]) -> list[str]:
    return [each.name or f"c{place}" for place, each in enumerate(constraints, 1)]


def parse_problem(
    problem: Problem, limits: Limits, with_templates: bool = False, outputs: Mapping[str, str] | None = None
) -> ParsedProblem:
    if (count := len(problem.constraints)) > limits.constraints:
        raise refusal("/problem/constraints", f"{count:,} constraints are past the limit of {limits.constraints:,}.")
    parsed = ParsedProblem(problem, [], [], {}, {}, [])
    faults = parsed.faults
    if problem.minimize is not None and problem.maximize is not None:
        faults.append(Fault(pointer="/problem/maximize", message="Give 'minimize' or 'maximize', not both."))
    for where, text in (objectives := _objectives(problem)).items():
        if source := read_source(where, text, limits.depth, faults, with_templates and len(objectives) == 1):
            parsed.objectives.append(source)
    for name, text in problem.definitions.items():
        if source := read_source(pointer("problem", "definitions", name), text, limits.depth, faults):
            parsed.definitions[name] = source
    for name, variable in (problem.variables or {}).items():
        if variable.shape or str in (type(variable.start), type(variable.lower), type(variable.upper)):
            _parse_settings(name, variable, parsed, limits)
    places, names = dict[str, int](), _names(problem.constraints)
    parsed.written_out = _written_out(problem.constraints) if with_templates and len(set(names)) == count else []
    for place in sorted(set(range(count)).difference(parsed.written_out)):
        name, constraint = names[place], problem.constraints[place]
        if places.setdefault(name, place) != place:
            message = f"The name {quoted(name)} is also that of constraint {places[name] + 1}. Rename one of them."
            faults.append(Fault(pointer=f"/problem/constraints/{place}", message=message))
        elif found := _parse_constraint(name, place, constraint, limits, faults, with_templates):
            parsed.constraints.append(found)
        if len(faults) >= MOST_FAULTS:
            raise RequestError(faults)
    for name, text in (outputs or {}).items():
        if source := read_source(pointer("outputs", name), text, limits.depth, faults):
            parsed.outputs[name] = source
    return parsed


def _parse_settings(name: str, variable: Variable, parsed: ParsedProblem, limits: Limits) -> None:
    given: dict[str | int, object] = {"start": variable.start, "lower": variable.lower, "upper": variable.upper}
    for key, text in (*given.items(), *enumerate(variable.shape or ())):
        where = pointer("problem", "variables", name, *["shape"] * isinstance(key, int), key)
        if isinstance(text, str) and (source := read_source(where, text, limits.depth, parsed.faults)):
            parsed.settings[name, key] = source


def _parse_constraint(
    name: str, place: int, constraint: Constraint, limits: Limits, faults: list[Fault], with_templates: bool
) -> ParsedConstraint | None:
    where = f"/problem/constraints/{place}"
    condenses = with_templates and not constraint.for_
    source = read_source(
        where + "/expression" * constraint.is_object, constraint.expression, limits.depth, faults, condenses
    )
    known, ranges = len(faults), {}
    for index, ends in (constraint.for_ or {}).items():
        at = where + pointer("for", index)
        texts = {at: ends} if isinstance(ends, str) else {f"{at}/0": ends[0], f"{at}/1": ends[1]}
        ranges[index] = [end for each in texts.items() if (end := read_source(*each, limits.depth, faults))]
        if not is_name(index):
            faults.append(Fault(pointer=at, message=f"{quoted(index)} is not a name. Use one such as 'k'."))
    test = None if constraint.where is None else read_source(f"{where}/where", constraint.where, limits.depth, faults)
    return ParsedConstraint(name, place, constraint, source, ranges, test) if source and len(faults) == known else None


def build_model(
    parsed: ParsedProblem, limits: Limits, variation: Variation | None = None, algebra: Algebra | None = None
) -> Model:
    return Reading(parsed, limits, variation, algebra).model()


class Reading:
    """A subclass may declare more variables, and give its own expander and rows."""

    def __init__(
        self,
        parsed: ParsedProblem,
        limits: Limits,
        variation: Variation | None = None,
        algebra: Algebra | None = None,
        expander_type: type[Expander] = Expander,
    ) -> None:
        self._parsed, self._variation, problem = parsed, variation, parsed.request
        expander = self.expander = expander_type(problem.variables is None, limits, parsed.faults, algebra)
        self.rows = Rows(expander, variation.model.row_layout if variation else None)
        self.indices: set[str] = set()  # beside those of sums and families
        declare(problem, expander)
        self._varied = self._as_variables(variation.names) if variation else None
        self._time = None if parsed.time is None else reserve_time(parsed.time, expander.names)

    def _as_variables(self, chosen: Sequence[str]) -> Variables:
        names, layout, values = self.expander.names, Layout(), []
        arrays = {name: as_array(names.values[name]) for name in chosen}
        nodes = names.builder.variables(sum(array.size for array in arrays.values()))
        for name, array in arrays.items():
            own = nodes[layout.size : layout.size + array.size].reshape(*array.shape, 1)
            gaps = self.expander.algebra.missing(array.value)
            names.values[name] = operand(Form((own,), 0, constant=gaps if np.ndim(gaps) else float(gaps)), array.axes)
            layout.append(name, array.size, array.levels())
            values.append(np.nan_to_num(np.ravel(array.value)))  # type: ignore[arg-type]
        fixed = np.concatenate(values)
        return Variables(layout, nodes, fixed, fixed, fixed, np.zeros(len(nodes), bool), np.full((2, len(nodes)), -1))

    def declared(self) -> Variables:
        return declare_variables(self._parsed.request.variables or {}, self._parsed.settings, self.expander)

    def _declare_the_rest(self) -> Variables:
        parsed, expander, definitions = self._parsed, self.expander, None
        if parsed.definitions:
            settings = list(parsed.settings.values())
            indices = {index for constraint in parsed.constraints for index in constraint.ranges} | self.indices
            definitions = Definitions(
                expander, parsed.definitions, [*parsed.sources, *settings, *parsed.outputs.values()], indices
            )
            definitions.define(only_for=settings)
        variables = self.declared()
        if not (self._varied or self._time):
            expander.variables = variables.nodes, variables.lower, variables.upper
        if self._time:
            expander.names.values[str(parsed.time)] = Form((self._time.nodes.item(),), 0)
        if not (parsed.faults or self.indices):
            _check_forecast(expander, parsed)
        if definitions:
            definitions.define()
        return variables

    def model(self) -> Model:
        has_integers = any(each.integer or each.binary for each in (self._parsed.request.variables or {}).values())
        try:
            with constants_kept_apart(self.expander.algebra) if has_integers else nullcontext():
                return self._model()
        except Abandoned:
            raise RequestError(self._parsed.faults) from None

    def _all_rows(self) -> Rows:
        parsed, rows, given = self._parsed, self.rows, self._parsed.request.constraints
        table, names, done = self._read_together() if parsed.written_out else None, _names(given), 0
        for constraint in parsed.constraints:
            if table is not None and done < constraint.place:
                rows.add_singles(names[done : constraint.place], table[done : constraint.place])
            done = constraint.place + 1
            try:
                rows.add(constraint)
            except Abandoned:
                if len(parsed.faults) >= MOST_FAULTS:
                    break
        if table is not None:
            rows.add_singles(names[done:], table[done:])
        rows.finish()
        return rows

    def _read_together(self) -> Floats:
        """Returns a row for each constraint that is written out. One that cannot be read so joins the parsed ones."""
        parsed, expander, given = self._parsed, self.expander, self._parsed.request.constraints
        texts, table = [given[place].expression for place in parsed.written_out], np.zeros((len(given), 3))
        table[parsed.written_out] = expander.within(
            Source("", "", 0.0, 0), expander.root, lambda *_: rows_of(expander, texts)
        )
        for place in where_true(table[:, 0] < 0).tolist():
            name = given[place].name or f"c{place + 1}"
            found = _parse_constraint(name, place, given[place], expander.limits, parsed.faults, True)
            parsed.constraints += filter(None, [found])
        parsed.constraints.sort(key=lambda each: each.place)
        if parsed.faults:
            raise Abandoned
        return table

    def _model(self) -> Model:
        parsed, expander, faults, limits = self._parsed, self.expander, self._parsed.faults, self.expander.limits
        variables, names = self._declare_the_rest(), expander.names
        sense, objectives = 1.0 if parsed.request.maximize is None else -1.0, []
        for source in parsed.objectives:
            with suppress(Abandoned):
                value = expander.within(source, expander.root, expander.scalar)
                objectives.append(expander.algebra.node(value if sense > 0 else scale(value, sense))[0])
        objective = objectives[0] if objectives else expander.algebra.node(0.0)[0]
        rows = self._all_rows()
        warnings = []
        if names.infers_variables:
            variables, sources = inferred_variables(names), [*parsed.sources, *parsed.definitions.values()]
            sources += [
                Source("", parsed.request.constraints[place].expression, 0.0, 0) for place in parsed.written_out
            ]
            faults += slips.derivatives(sources, names)
            warnings += slips.stray_names(sources, names, expander.index_names)
        if rows.layout.size > limits.constraints:
            message = f"{rows.layout.size:,} constraints are past the limit of {limits.constraints:,}."
            faults.append(Fault(pointer="/problem/constraints", message=message))
        if expander.needs_whole:
            whole = whole_nodes(expander.algebra.builder.finish(), variables.nodes[variables.is_integer])
            faulty = {fault.pointer for fault in faults}  # an unknown name there only stands in as a variable
            lacking = [fault for nodes, fault in expander.needs_whole if not whole[nodes].all()]
            faults += [fault for fault in lacking if fault.pointer not in faulty][:MOST_FAULTS]
        if not (faults or variables.layout.size or parsed.request.domain):
            message = (
                "The problem has no variables. Give 'minimize', 'maximize' or 'constraints' with a variable in it."
            )
            faults.append(Fault(pointer="/problem", message=message))
        if faults:
            raise RequestError(faults)
        if further := self._varied or self._time:
            variables = variables.joined(further)
        graph, table = expander.algebra.builder.finish(), rows.table().T.copy()
        ends = variables.lower, variables.upper, table[0].astype(np.intp), table[1], table[2]
        integers, totals = where_true(variables.is_integer), tuple(expander.algebra.running_totals)
        statement = Statement(graph, objective, variables.nodes, *ends, integers=integers, running_totals=totals)
        if not (largest(graph.weight) < np.inf and largest(graph.parameter) < np.inf):
            _refuse_overflow(statement, objectives, parsed, rows)
        has_logic, is_logical = expander.has_logic, table[5] == LOGICAL
        if largest(strict := table[5] * ~is_logical):
            statement, is_exact = with_strict_ends(statement, strict.astype(np.intp))
            if not is_exact:
                expander.warnings = {_STRICT: None} | expander.warnings
        end_nodes = np.zeros((2, 0), np.intp)
        if self._varied:
            end_nodes = np.concatenate([np.array(table[3:5], np.intp), variables.bound_nodes], axis=1)
        warnings += slips.integer_workarounds(zip(rows.layout.blocks, parsed.request.constraints, strict=False))
        outputs = read_outputs(expander, parsed.outputs, statement) if parsed.outputs else None
        layouts = variables.layout, rows.layout
        starts = variables.start, table[6]
        return Model(
            statement,
            sense,
            *starts,
            *layouts,
            [*expander.warnings, *warnings][:20],
            end_nodes,
            outputs,
            bool(self._time),
            has_logic=has_logic,
            logical_rows=where_true(is_logical),
            objectives=np.array(
                objectives * isinstance(parsed.request.minimize or parsed.request.maximize, list), np.intp
            ),
        )


def _check_forecast(expander: Expander, parsed: ParsedProblem) -> None:
    """Many sums may each be within the limit, and take seconds to expand before their total is not."""
    parts = [(constraint.source, constraint.ranges) for constraint in parsed.constraints if not constraint.where]
    total, limit = 0.0, expander.limits.terms
    for source, ranges in [*((each, {}) for each in parsed.objectives), *parts]:
        if source and (ranges or "sum" in (text := source.text.lower()) or "product" in text):
            count = members(expander, ([end.tree for end in ends] for ends in ranges.values()), set(ranges))
            if (
                count <= expander.limits.constraints
                and (total := total + least_terms(expander, source.tree, count, set(ranges))) > limit
            ):
                raise RequestError([Fault(pointer=source.pointer, message=too_many_terms(total, limit), column=1)])


def _refuse_overflow(statement: Statement, objectives: list[int], parsed: ParsedProblem, rows: Rows) -> None:
    """Constant factors that were each in range have been folded into one that is not."""
    graph = statement.graph
    overflows, parent = ~np.isfinite(graph.parameter), graph.parent
    overflows[parent[~np.isfinite(graph.weight)]] = True
    for _ in range(graph.depth.max()):
        overflows[parent[overflows[graph.child]]] = True
    sources = [source for source, node in zip(parsed.objectives, objectives, strict=True) if overflows[node]]
    if parsed.written_out:
        sources.append(Source("", "", 0.0, 0))  # the plain reading tells where
    for constraint in parsed.constraints:
        block = rows.layout.blocks[constraint.name]
        if overflows[statement.rows[block.offset : block.offset + block.size]].any():
            sources.append(constraint.source)
    message = "A constant here is undefined, or overflows: the largest number is about 1.8e308. Rescale it."
    if sources:
        raise RequestError(Fault(pointer=source.pointer, message=message, column=1) for source in sources if source)
