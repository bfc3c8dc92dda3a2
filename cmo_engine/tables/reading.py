"""A request with the data of some files in it."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Literal, NamedTuple

from cmo_engine.spec.body import read_json
from cmo_engine.spec.faults import quoted
from cmo_engine.spec.frames import with_labels_as_sets
from cmo_engine.spec.request import Request, RequestLike
from cmo_engine.spec.symbolic import problem_as_text
from cmo_engine.tables.binding import are_distinct, find_sets, in_order, keyed
from cmo_engine.tables.blocks import blocks_of
from cmo_engine.tables.cells import Cell, DataError
from cmo_engine.tables.delimited import decoded, delimited_rows
from cmo_engine.tables.layouts import Column, Contents, Layout
from cmo_engine.tables.table import WORKBOOK, Table, listed
from cmo_engine.tables.uses import Uses, less_its_unit, table_in
from cmo_engine.tables.workbook import Sheet, no_such_sheet, sheets_of

_MOST_TABLES, _MOST_NOTES = 200, 30
_NO_NUMBERS = "It has no numbers. Give a header line of names, and rows of numbers under it."


def with_data(
    request: RequestLike,
    *files: str | os.PathLike[str],
    sheets: Sequence[str] = (),
    decimal: Literal["point", "comma"] | None = None,
    encoding: str | None = None,
) -> dict[str, Any]:
    """Return the request with the sets and parameters that it uses from these CSV files and workbooks.

    What was not read as it stands is in its `notes`. Raises `RequestError` if a file could mean two things.
    """
    given = (
        read_json(request.to_json() if isinstance(request, Request) else request)
        if not isinstance(request, Mapping)
        else dict(request)
    )
    if not (isinstance(given, dict) and isinstance(given.get("problem"), dict)):
        raise DataError("A request is an object with a 'problem'.")
    given["problem"] = dict(problem_as_text(with_labels_as_sets(given["problem"])))
    contents = [(os.fspath(file), Path(file).read_bytes()) for file in files]
    add_data(given, contents, Options([sheets] if isinstance(sheets, str) else sheets, decimal, encoding))
    return given


class Options(NamedTuple):
    sheets: Sequence[str] = ()
    decimal: str | None = None
    encoding: str | None = None


class Reading(NamedTuple):
    tables: list[str]  # how each was read
    notes: list[str]
    columns: dict[str, list[float]]  # the plain lists of numbers of one table, for a plot


class _Source(NamedTuple):
    file: str
    place: str  # in words
    layout: Layout


def add_data(request: dict[str, Any], files: Sequence[tuple[str, bytes]], options: Options) -> Reading:
    """Changes the request in place. Each file has a name and its bytes."""
    reader = _Reader(request, options)
    return reader.read(list(reader.sources(files)))


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"{place}: {error}") from None


class _Reader:
    def __init__(self, request: dict[str, Any], options: Options) -> None:
        self._request, self._problem, self._options, self._uses = request, request["problem"], options, Uses(request)
        declared = table_in(self._problem, "sets").items()
        self._sets = {name: list(map(str, each)) for name, each in declared if isinstance(each, list | tuple | range)}
        self._notes: list[str] = []

    def _is_wanted(self, cell: Cell) -> bool:
        return isinstance(cell, str) and self._uses.match(cell) is not None

    def sources(self, files: Sequence[tuple[str, bytes]]) -> Iterator[_Source]:
        (wanted, decimal, encoding), titles, set_names = self._options, [], {*self._sets, *self._uses.sets}
        for file, data in files:
            with _at(file):
                if data.startswith(b"PK\x03\x04"):
                    delimiter, (sheets, own) = WORKBOOK, sheets_of(data, wanted)
                    titles += own
                else:
                    delimiter, rows = delimited_rows(decoded(data, encoding))
                    sheets = [Sheet(Path(file).stem, rows)]
            if not any(row.cells for sheet in sheets for row in sheet.rows) and not wanted:
                raise DataError(f"{file}: {_NO_NUMBERS}")
            for sheet in sheets:
                place = f"{file}, sheet {quoted(sheet.name)}" if len(titles) > 1 and delimiter == WORKBOOK else file
                name = Path(file).stem if len(sheets) == 1 and not self._is_wanted(sheet.name) else sheet.name
                if len(blocks := list(blocks_of(sheet.rows, self._is_wanted))) > _MOST_TABLES:
                    raise DataError(f"{place}: Empty lines part it into over {_MOST_TABLES} tables. Remove them.")
                largest = max(blocks, key=len, default=None)
                for block in blocks:
                    table = Table(block, sheet, delimiter, decimal, self._is_wanted)
                    yield _Source(file, place, Layout(table, name * (block is largest), self._uses, set_names))
        for name in wanted:
            if name.casefold() not in map(str.casefold, titles):
                raise (
                    no_such_sheet(name, titles)
                    if titles
                    else DataError("Only an .xlsx workbook has sheets. Leave out --sheet.")
                )

    def read(self, sources: list[_Source]) -> Reading:
        used, members = self._chosen(sources), {label for each in self._sets.values() for label in each}
        for source in used:
            with _at(source.place):
                source.layout.table.check(members, has_totals=not source.layout.has_scalars)
        self._take_sets(used)
        found = []
        for source in used:
            with _at(source.place):
                found.append(source.layout.read({name: set(labels) for name, labels in self._sets.items()}))
            self._notes += [f"{source.place}: {note}" for note in source.layout.table.notes]
        earlier = table_in(self._problem, "parameters")
        find_sets([column for each in found for column in each.columns], self._uses, self._sets, earlier)
        parameters, tables = dict[str, Any](), {}
        for source, contents in zip(used, found, strict=True):
            with _at(source.place):
                parameters |= (own := self._parameters(contents))
            tables[source.layout] = _described(source.layout.table, contents, own, self._uses)
        lists = next((each.columns for each in found if each.layout == "columns" and not each.keys), [])
        if used and "rows" not in parameters and "rows" not in self._uses.taken:
            parameters["rows"] = len(lists[0].values if lists else used[0].layout.table.body)
        self._note_what_is_left(sources, dict(zip((each.layout for each in used), found, strict=True)), parameters)
        self._problem["parameters"] = earlier | parameters
        if self._sets:
            self._problem["sets"] = table_in(self._problem, "sets") | self._sets
        if notes := self._notes[:_MOST_NOTES]:
            self._request["notes"] = [*self._request.get("notes", ()), *notes]
        spans = (listed(row.line for row in each.layout.table.block) for each in sources)
        readings = [
            f"{each.place}: {span}: {tables.get(each.layout, 'not used')}."
            for each, span in zip(sources, spans, strict=True)
        ]
        return Reading(readings, notes, {each.name: each.values for each in lists if type(each.values[0]) is float})

    def _chosen(self, sources: list[_Source]) -> list[_Source]:
        """Of a workbook's tables that give the same parameter, the first is read. Those that were asked for may not."""
        owners: dict[str, _Source] = {}
        used = []
        for source in sources:
            if not (name := next((each for each in source.layout.names if each in owners), None)):
                owners |= dict.fromkeys(source.layout.names, source)
                used += [source] * bool(source.layout.names or source.layout.set_columns)
            elif owners[name].file != source.file or (self._options.sheets and owners[name].place != source.place):
                raise DataError(f"{quoted(name)} is both in {owners[name].place} and in {source.place}. Keep one.")
            else:
                lines = listed(row.line for row in source.layout.table.block)
                self._notes.append(f"{source.place}: {lines} would give {quoted(name)} again, and are left out.")
        # A table that gives no parameter counts if it is a plain list, or if no other gives its set.
        given = {name for each in used if each.layout.names for name in each.layout.set_columns.values()}
        is_list = {each.layout: sum(kind != "empty" for kind in each.layout.table.kinds) == 1 for each in used}
        return [
            each
            for each in used
            if each.layout.names or is_list[each.layout] or not given.issuperset(each.layout.set_columns.values())
        ]

    def _take_sets(self, used: list[_Source]) -> None:
        """Columns that are named as a set is give it its labels, in the place of any that it had."""
        found: dict[str, dict[str, None]] = {}
        for source in sorted(used, key=lambda each: len(each.layout.set_columns)):
            for place, name in source.layout.set_columns.items():
                found.setdefault(name, {}).update(dict.fromkeys(filter(None, source.layout.members(place))))
        self._sets |= {name: list(labels) for name, labels in found.items()}

    def _parameters(self, contents: Contents) -> dict[str, Any]:
        if contents.layout == "scalars":
            return {column.name: column.values[0] for column in contents.columns}
        are_rows = not contents.keys or ("rows" in self._uses.names and not are_distinct(contents.keys))
        for column in contents.columns:
            if isinstance(column.values[0], str) and not self._sets:  # text is only read in a problem with sets
                self._sets[f"{column.name}_labels"] = list(dict.fromkeys(column.values))
        return {
            each.name: each.values if are_rows else keyed(each, in_order(each, self._uses)) for each in contents.columns
        }

    def _note_what_is_left(self, sources: list[_Source], read: dict[Layout, Contents], given: dict[str, Any]) -> None:
        places = {each.place for each in sources if each.layout in read}
        headings: dict[str, str] = {}
        for _, place, layout in sources:
            table, used = layout.table, read[layout].used if layout in read else set()
            headings |= {
                less_its_unit(each).casefold(): each for at, each in enumerate(table.headings) if at not in used
            }
            if layout not in read and place in places and not layout.names:
                self._notes.append(
                    f"{place}: {listed(row.line for row in table.block)} left out: no part of a table that is used."
                )
        for name in table_in(self._problem, "domain"):
            if any(name in each.layout.table.headings for each in sources):
                self._notes.append(
                    f"The column {quoted(name)} is not read, as that is the domain's name. Rename the one or the other."
                )
        for file in dict.fromkeys(each.file for each in sources):
            if not any(each.layout in read for each in sources if each.file == file):
                self._note_an_unused_file(file, [each.layout.table for each in sources if each.file == file])
        for name in self._uses.names[:1000]:
            if name not in given and name not in self._sets and len(name) > 2:
                for near in get_close_matches(name.casefold(), list(filter(None, headings))[:1000], 1, 0.75):
                    self._notes.append(
                        f"{quoted(name)} is not read from the data, whose column {quoted(headings[near])} is unused. "
                        "If that is meant, rename one."
                    )
        lists = {
            name: len(each)
            for name, each in table_in(self._problem, "parameters").items()
            if isinstance(each, list) and name in self._uses.names
        }
        for name in lists.keys() & given.keys():
            if kept := [other for other, length in lists.items() if length == lists[name] and other not in given]:
                self._notes.append(
                    f"The data replaces {quoted(name)} but not {', '.join(map(quoted, kept[:5]))}, which is as long "
                    "and stays as in the request."
                )
                break

    def _note_an_unused_file(self, file: str, tables: list[Table]) -> None:
        headings = [each for table in tables for each in table.headings if each]
        if not any("numbers" in table.kinds for table in tables):
            raise DataError(f"{file}: {_NO_NUMBERS}")
        if not headings:
            line = next(table.body[0].line for table in tables if table.body)
            raise DataError(
                f"{file}: Line {line} has numbers, and there is no header above it. Add a line of column names."
            )
        self._notes.append(
            f"{file}: The problem uses none of the columns, which are {', '.join(map(quoted, headings[:30]))}."
        )


def _described(table: Table, contents: Contents, parameters: dict[str, Any], uses: Uses) -> str:
    def shown(column: Column) -> str:
        if isinstance(parameters[column.name], dict):
            return f"{column.name}[{', '.join(str(key.set) for key in in_order(column, uses))}]"
        return (
            f"{column.name} = {column.values[0]}"
            if contents.layout == "scalars"
            else f"{column.name} ({len(column.values):,} rows)"
        )

    kind = {"columns": "columns", "matrix": "a matrix", "scalars": "names and values"}[contents.layout]
    unused = [quoted(each) for place, each in enumerate(table.headings) if each and place not in contents.used]
    names = [*map(shown, contents.columns)] or [f"the set {key.set}" for key in contents.keys]
    return f"{kind}, read as {', '.join(names)}" + f"; {', '.join(unused[:10])} not used" * bool(unused)
