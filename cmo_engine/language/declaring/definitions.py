"""Named expressions: put in order, checked for circles, and expanded once where that is possible."""

import re
from collections.abc import Iterable
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter

from cmo_engine.language.expanding.expander import Abandoned, Expander, Macro
from cmo_engine.language.reading.parser import make_room_for
from cmo_engine.language.reading.source import Source
from cmo_engine.language.reading.syntax import index_of, names_in, ranges_of, walk
from cmo_engine.spec.faults import Fault, quoted

_HEADING = re.compile(r"\s*([^()]*?)\s*\((.*)\)\s*")


def heading(key: str) -> tuple[str, tuple[str, ...]]:
    """The name and the arguments in a key such as "gap(p, q)"."""
    match = _HEADING.fullmatch(key) if len(key) < 1000 else None
    return (match[1], tuple(map(str.strip, match[2].split(",")))) if match else (key, ())


class Definitions:
    def __init__(self, expander: Expander, given: dict[str, Source], users: list[Source], indices: set[str]) -> None:
        """`users` are the expressions that may use them; `indices` are those of families."""
        self._expander, names = expander, expander.names
        self._macros = {heading(key)[0]: Macro(source, heading(key)[1]) for key, source in given.items()}
        self._mentions = {name: self._mentioned(*macro) for name, macro in self._macros.items()}
        self._waiting = self._in_order_of_use()
        self._used = self._needed_by(users)
        self._indices = {
            name for name in indices | _bound_names([*users, *given.values()]) if not names.is_declared(name)
        }

    def _mentioned(self, source: Source, arguments: tuple[str, ...] = ()) -> set[str]:
        names = self._expander.names
        return set(map(names.spelling, names_in(source.tree).difference(arguments))) & names.definitions

    def _needed_by(self, sources: list[Source]) -> set[str]:
        needed = set().union(*map(self._mentioned, sources))
        for name in reversed(self._waiting):
            if name in needed:
                needed |= self._mentions[name]
        return needed

    def _in_order_of_use(self) -> list[str]:
        sorter = TopologicalSorter({name: sorted(others) for name, others in self._mentions.items()})
        try:
            sorter.prepare()
        except CycleError as error:
            circle = error.args[1][::-1]
            path = " → ".join(map(quoted, circle[:10]))
            message = f"These definitions are circular: {path}. Write one of them without the others."
            self._expander.faults.append(Fault(pointer=self._macros[circle[0]].source.pointer, message=message))
        order: list[str] = []
        while ready := sorter.get_ready():  # those on or behind a circle never become ready
            order += ready
            sorter.done(*ready)
        return [name for name in order if name in self._macros]

    def define(self, only_for: list[Source] | None = None) -> None:
        """Make known those that these expressions need, or all that are left."""
        expander, names = self._expander, self._expander.names
        chosen = set(self._waiting) if only_for is None else self._needed_by(only_for)
        due, self._waiting = [n for n in self._waiting if n in chosen], [n for n in self._waiting if n not in chosen]
        for name in due:
            source, arguments = macro = self._macros[name]
            if name not in self._used:
                expander.warnings[f"The definition {quoted(name)} is not used."] = None
            if expander.is_condition(source.tree):
                names.conditions.add(name)
            needed = (expander.free_names(source.tree) & self._indices).difference(arguments)
            if needed or arguments:
                expander.macros[name], expander.macro_indices[name] = macro, needed
                make_room_for(min(expander.limits.depth, len(expander.macros) * 10))
            elif name in self._used or not names.infers_variables:  # an unused one must not bring variables of its own
                with suppress(Abandoned):
                    names.values[name] = expander.shared(expander.within(source, expander.root, expander.value))


def _bound_names(sources: Iterable[Source]) -> set[str]:
    groups = (group for source in sources for node in walk(source.tree) for group in ranges_of(node))
    return set(filter(None, map(index_of, groups)))
