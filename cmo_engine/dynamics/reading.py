"""Reading a problem that has a domain or integrals: its functions and its domain are declared beside the rest."""

from copy import deepcopy
from typing import NamedTuple

import numpy as np

from cmo_engine.dynamics.calculus import Calculus, Domain
from cmo_engine.dynamics.notation import Notation
from cmo_engine.graph.algebra import Form, Value
from cmo_engine.graph.evaluation.tape import Tape
from cmo_engine.language.declaring.definitions import heading
from cmo_engine.language.declaring.variables import Variables
from cmo_engine.language.problem import ParsedProblem, parse_problem
from cmo_engine.language.reading.source import Source, locate, read_source
from cmo_engine.language.reading.syntax import ExpressionError
from cmo_engine.language.reading.tokens import is_name
from cmo_engine.spec.faults import Fault, RequestError, pointer, quoted, refusal
from cmo_engine.spec.limits import Limits
from cmo_engine.spec.problem import Problem, Variable


class Stated(NamedTuple):
    parsed: ParsedProblem  # its variables are the scalar ones
    time: str
    ends: list[Source]
    functions: dict[str, Variable]


def parse(problem: Problem, outputs: dict[str, str], limits: Limits) -> Stated:
    time, texts = next(iter((problem.domain or {}).items()), ("", ()))
    faults = _faults_of(problem, time) if time else []
    variables = {heading(key)[0] if time else key: each for key, each in (problem.variables or {}).items()}
    functions = {name: each for name, each in variables.items() if name not in (problem.variables or {})}
    parsed = parse_problem(
        problem.model_copy(update={"variables": variables}) if time else problem, limits, outputs=outputs
    )
    if not time:
        return Stated(parsed, "", [], {})
    parsed.request = problem.model_copy(
        update={"variables": {k: v for k, v in variables.items() if k not in functions}}
    )
    where = pointer("problem", "domain", time)
    ends = [
        end for side, text in enumerate(texts) if (end := read_source(f"{where}/{side}", text, limits.depth, faults))
    ]
    definitions = list(map(heading, problem.definitions))
    declared = {*variables, *problem.parameters, *problem.sets, *(name for name, _ in definitions)}
    if time in declared:
        faults.append(Fault(pointer=where, message=f"{quoted(time)} is declared too. Rename one of them."))
    notation = Notation(time, {*functions, *(name for name, arguments in definitions if not arguments)}, declared)
    for source in (*parsed.sources, *parsed.definitions.values(), *parsed.outputs.values()):
        try:
            source.tree = notation.plain(deepcopy(source.tree))  # other readings share the tree
        except ExpressionError as error:
            faults.append(locate(error, source.pointer, source.text))
    for (name, _), source in parsed.settings.items():
        if name in functions:
            source.pointer = source.pointer.replace(f"/{name}/", f"/{name}({time})/", 1)
    if faults:
        raise RequestError(faults + parsed.faults)
    return Stated(parsed, time, ends, functions)


def _faults_of(problem: Problem, time: str) -> list[Fault]:
    if not is_name(time):
        raise refusal("/problem/domain", f"{quoted(time)} is not a name. Use one such as 't'.")
    if problem.variables is None:
        raise refusal("/problem/variables", f'With a domain, declare the variables, as in ["x({time})", "k"].')
    faults, seen = [], {*problem.parameters, *problem.sets, *(heading(key)[0] for key in problem.definitions)}
    for key, variable in problem.variables.items():
        (name, arguments), message = heading(key), ""
        if arguments and (arguments != (time,) or not is_name(name)):
            message = f"A function takes the domain's name alone, as in {quoted(f'{name}({time})')}."
        elif arguments and (variable.integer or variable.binary):
            message = f"Functions of {time} with integer values are not supported. Only scalars may be integers."
        elif arguments and (name in seen or name in problem.variables):
            message = f"{quoted(name)} is declared twice. Rename one of them."
        faults += [Fault(pointer=pointer("problem", "variables", key), message=message)] * bool(message)
    return faults


def prepare_names(expander: Calculus, stated: Stated) -> None:
    """To be called before the definitions are read, which depend on t wherever they use a function."""
    expander.time, expander.functions = stated.time, dict.fromkeys(stated.functions, ())
    expander.names.pending.update(stated.functions)
    expander.macro_indices |= {name: {stated.time} for name in stated.functions}


def declare_domain(expander: Calculus, stated: Stated, scalars: Variables) -> Domain:
    """Returns the domain as it is at the start."""
    start, end = (expander.within(source, expander.root, expander.scalar) for source in stated.ends)
    if Form not in (type(start), type(end)) and not end > start:  # type: ignore[operator]
        raise refusal(
            pointer("problem", "domain", stated.time), f"It runs from {start:g} to {end:g}. Put the lower end first."
        )
    expander.domain = Domain(start, end)
    if not expander.domain.is_free:
        return expander.domain
    first, last = _at_the_start(expander, scalars, [start, end])
    return Domain(first, last if last > first else first + 1.0)


def _at_the_start(expander: Calculus, scalars: Variables, values: list[Value]) -> list[float]:
    nodes = np.array([expander.algebra.node(each)[0] for each in values])
    tape = Tape(expander.algebra.builder.finish(), scalars.nodes, nodes)
    return np.nan_to_num(tape.values(np.clip(scalars.start, scalars.lower, scalars.upper))[tape.outputs]).tolist()  # type: ignore[no-any-return]
