"""Named expressions: put in order, checked for circles, and expanded once where that is possible."""

from collections.abc import Iterable
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter

from cmo_engine.language.expander import Abandoned, Expander
from cmo_engine.language.parser import make_room_for
from cmo_engine.language.scope import free_names, is_reduction
from cmo_engine.language.source import Source
from cmo_engine.language.syntax import Group, names_in, walk
from cmo_engine.spec.faults import Fault, quoted


def define(expander: Expander, definitions: dict[str, Source], users: list[Source], indices: set[str]) -> None:
    """Make the definitions known. `users` are the expressions that may use them; `indices` are those of families."""
    names = expander.names
    mentions = {name: _definitions_in(expander, source) for name, source in definitions.items()}
    order = _in_order_of_use(mentions, definitions, expander.faults)
    used = set().union(*(_definitions_in(expander, source) for source in users))
    for name in reversed(order):
        if name in used:
            used |= mentions[name]
    indices = {name for name in indices | _bound_names([*users, *definitions.values()]) if not names.is_declared(name)}
    for name in order:
        source = definitions[name]
        if name not in used:
            expander.warnings[f"The definition {quoted(name)} is not used."] = None
        if needed := free_names(source.tree, expander.macro_indices) & indices:
            expander.macros[name], expander.macro_indices[name] = source, needed
            make_room_for(min(expander.limits.depth, len(expander.macros) * 10))
        elif name in used or not names.infers_variables:  # an unused one must not bring variables of its own
            with suppress(Abandoned):
                names.scalars[name] = expander.algebra.shared(expander.within(source, expander.root, expander.value))


def _definitions_in(expander: Expander, source: Source) -> set[str]:
    names = expander.names
    return {
        name if name in names else names.respelt(name) or name for name in names_in(source.tree)
    } & names.definitions


def _in_order_of_use(mentions: dict[str, set[str]], definitions: dict[str, Source], faults: list[Fault]) -> list[str]:
    sorter = TopologicalSorter({name: sorted(others) for name, others in mentions.items()})
    try:
        sorter.prepare()
    except CycleError as error:
        circle = error.args[1][::-1]
        path = " → ".join(map(quoted, circle[:10]))
        message = f"These definitions are circular: {path}. Write one of them without the others."
        faults.append(Fault(pointer=definitions[circle[0]].pointer, message=message))
    order: list[str] = []
    while ready := sorter.get_ready():  # those on or behind a circle never become ready
        order += ready
        sorter.done(*ready)
    return [name for name in order if name in definitions]


def _bound_names(sources: Iterable[Source]) -> set[str]:
    reductions = (node for source in sources for node in walk(source.tree) if is_reduction(node))
    limits = (operand for node in reductions for operand in getattr(node, "operands", ()) if isinstance(operand, Group))
    return {group.operands[0] for group in limits if isinstance(group.operands[0], str)}
