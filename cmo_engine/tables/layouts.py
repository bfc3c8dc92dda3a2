"""What a table holds for a request: columns, one matrix, or scalars."""

from collections.abc import Container
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any, Literal

from cmo_engine.spec.faults import quoted
from cmo_engine.tables.cells import DataError
from cmo_engine.tables.table import Table
from cmo_engine.tables.totals import names_a_total
from cmo_engine.tables.uses import Uses, as_name


@dataclass(eq=False)
class Key:
    """A column of labels, or the headings of a matrix."""

    heading: str
    labels: list[str]
    set: str | None = None  # that it names or, later, that it is found to be


@dataclass
class Column:
    name: str
    values: list[Any]
    lines: list[int]
    keys: list[Key] = field(default_factory=list)


@dataclass
class Contents:
    layout: Literal["columns", "matrix", "scalars"]
    columns: list[Column]
    keys: list[Key] = field(default_factory=list)
    used: set[int] = field(default_factory=set)  # places of columns


class Layout:
    """Making one only matches names. `read` finds the faults."""

    def __init__(self, table: Table, name: str, uses: Uses, sets: Container[str]) -> None:
        """`name` is that of its sheet or file, and `sets` are the names of all sets."""
        self.table, self._uses, self._sets = table, uses, sets
        self._columns = _matches(table.headings, uses)
        self.set_columns = {place: own for place, each in enumerate(table.headings) if (own := self._set_named(each))}
        self._values = {own: places for own, places in self._columns.items() if own not in self.set_columns.values()}
        self._is_used = [place for place, kind in enumerate(table.kinds) if kind != "empty"]
        corner = table.headings[self._is_used[0]] if self._is_used and "labels" in table.kinds else ""
        matches = (found[1] for each in (*table.titles[::-1], name) if (found := uses.match(each)))
        self._own = next((each for each in matches if each not in sets and each not in self._values), None)
        if not self._own and len(self._values) == 1 and (found := uses.match(corner)) and self._are_all_numbers(1):
            self._own, self._values = (found[1], {}) if found[1] in self._values else (None, self._values)
        self._scalars: dict[str, list[int]] = {}
        if not self._columns and len(self._is_used) > 1 and "labels" in table.kinds:
            self._scalars = _matches(table.labels(table.kinds.index("labels")), uses)
        if not self._spare() or (self._scalars and len(self._spare()) == 1):
            self._own = None

    def _set_named(self, heading: str) -> str | None:
        """Also in the singular, as plant for plants."""
        stem = as_name(heading)
        for spelling in (heading, f"{stem}s", f"{stem}es", f"{stem[:-1]}ies") if stem else ():
            if found := self._uses.match(spelling):
                return found[1] if found[1] in self._sets else None
        return None

    def _are_all_numbers(self, after: int) -> bool:
        return len(self._is_used) > after + 1 and all(
            self.table.kinds[each] == "numbers" for each in self._is_used[after:]
        )

    def _spare(self) -> list[int]:
        """Returns the columns of numbers that no name has claimed. With an empty corner, the first has labels."""
        table, claimed = self.table, {place for places in self._values.values() for place in places}
        has_corner = table.has_header and len(self._is_used) > 1 and not table.headings[self._is_used[0]]
        spare = [each for each in self._is_used[has_corner:] if table.kinds[each] == "numbers"]
        return [each for each in spare if each not in claimed and each not in self.set_columns]

    @property
    def names(self) -> list[str]:
        """Of the parameters that it gives."""
        return [*filter(None, [self._own]), *(self._scalars if not self._own else ()), *self._values]

    @property
    def has_scalars(self) -> bool:
        return bool(self._scalars) and not self._own

    def members(self, place: int) -> list[str]:
        """Returns the labels of a set's column, less a matrix's last rows that are parameters."""
        labels = self.table.labels(place)
        while self._own and labels and self._uses.match(labels[-1]):
            labels.pop()
        return labels

    def read(self, known: dict[str, set[str]]) -> Contents:
        """`known` has the labels of the sets so far."""
        table = self.table
        for name, matches in (self._columns | self._scalars).items():
            if len(matches) > 1:
                raise DataError(f"Two {'rows' if self._scalars else 'columns'} are called {quoted(name)}. Rename one.")
        if self.has_scalars:
            return self._as_scalars()
        places = {name: place for name, (place,) in self._values.items()}
        for name, place in places.items():
            if name != table.headings[place]:
                table.notes.append(f"The column {quoted(table.headings[place])} is read as {name}.")
        spare = [each for each in self._spare() if not names_a_total(table.headings[each])] if self._own else []
        if self._own and len(spare) > 1:
            return self._as_matrix(self._own, spare, places)
        places |= {self._own: spare[0]} if self._own and spare else {}
        keys = self._key_columns(places, known)
        return self._as_columns(places, keys)

    def _key_columns(self, places: dict[str, int], known: dict[str, set[str]]) -> list[int]:
        """Those that name a set; and, unless rows are counted, the other columns of labels that belong to one."""
        table, uses = self.table, self._uses
        keys = list(self.set_columns)
        free = [
            each for each in self._is_used if table.kinds[each] in ("labels", "dates") and each not in places.values()
        ]
        if ("rows" not in uses.names and not any(table.kinds[each] == "labels" for each in places.values())) or keys:
            is_picked = any(map(uses.is_picked_by_label, places))
            for place in free:
                labels = set(map(str.casefold, table.labels(place)))
                is_needed = len(set(zip(*map(table.labels, keys), strict=True))) < len(table.body)
                is_member = any(labels.intersection(map(str.casefold, each)) for each in known.values())
                is_wanted = is_member or is_picked or any(name not in known for name in uses.sets)
                if place not in keys and is_needed and is_wanted:
                    keys.append(place)
            as_long = [name for name, each in known.items() if len(each) == len(table.body)]
            if free and as_long and not keys:
                table.notes.append(
                    f"No label here is one of {quoted(as_long[0])}, so beside that set the rows count in their order."
                )
        return sorted(keys)

    def _keys(self, places: list[int]) -> list[Key]:
        table = self.table
        for place in places:
            for row in table.gaps(place, is_of_labels=True)[:1]:
                column = quoted(table.headings[place]) if table.headings[place] else place + 1
                raise DataError(f"Line {table.body[row].line}, column {column} has an empty cell. Give it its label.")
            table.note_labels_alike(place)
        return [Key(table.headings[place], table.labels(place), self.set_columns.get(place)) for place in places]

    def _as_columns(self, places: dict[str, int], key_places: list[int]) -> Contents:
        table = self.table
        is_text = {name: self._is_read_as_labels(place) for name, place in places.items()}
        for name, place in places.items():
            if table.kinds[place] == "empty":
                raise DataError(f"The column {quoted(name)} is empty.")
            if not key_places:
                why = f"of {quoted(table.headings[place] or name)}: a gap, so the row is left out."
                table.leave_out(table.gaps(place, is_text[name]), why)
        if not table.body:
            raise DataError("Every row has a gap in a column that is used.")
        table.note_merged([*key_places, *places.values()])
        numeric = [name for name, place in places.items() if not is_text[name] and table.kinds[place] != "dates"]
        values: dict[str, list[Any]] = dict(
            zip(numeric, table.numbers([places[name] for name in numeric]), strict=True)
        )
        values |= {
            name: [each or None for each in table.labels(place)] for name, place in places.items() if is_text[name]
        }
        values |= self._as_days({name: place for name, place in places.items() if name not in values})
        keys = self._keys(key_places)
        columns = [Column(name, values[name], table.lines, keys) for name in places]
        return Contents("columns", columns, keys, {*places.values(), *key_places})

    def _is_read_as_labels(self, place: int) -> bool:
        kind = self.table.kinds[place]
        return kind == "labels" or not self._uses.labels.isdisjoint(
            self.table.labels(place) if self._uses.labels else ()
        )

    def _as_days(self, places: dict[str, int]) -> dict[str, list[Any]]:
        """All count from the same moment, so that they can be compared."""
        found = {name: self.table.moments(place) for name, place in places.items()}
        first = min((each for column in found.values() for each in column if each), default=datetime.min)
        shown = str(first).removesuffix(" 00:00:00") if first.date() != datetime(1900, 1, 1).date() else first.time()
        self.table.notes += [f"The dates or times of {quoted(name)} are read as days from {shown}." for name in found]
        return {name: [each and (each - first) / timedelta(1) for each in column] for name, column in found.items()}

    def _as_scalars(self) -> Contents:
        table = self.table
        if len(numeric := [each for each in self._is_used if table.kinds[each] == "numbers"]) != 1:
            raise DataError(f"{quoted(next(iter(self._scalars)))} needs one value beside it, and has {len(numeric)}.")
        labels, rows = table.labels(table.kinds.index("labels")), [row for (row,) in self._scalars.values()]
        table.body = [table.body[row] for row in rows]
        table.forget()
        for name, row in zip(self._scalars, rows, strict=True):
            table.notes += [f"The row {quoted(labels[row])} is read as {name}."] * (name != labels[row])
        [values] = table.numbers(numeric, mixes_units=True)
        columns = [
            Column(*each)
            for each in zip(self._scalars, ([each] for each in values), ([line] for line in table.lines), strict=True)
        ]
        return Contents("scalars", columns, used=set(self._is_used))

    def _as_matrix(self, name: str, across: list[int], margins: dict[str, int]) -> Contents:
        """A further column or row that has the name of a parameter, such as supply or demand, is that."""
        table, sides = self.table, [each for each in self._is_used if each < across[0] and each not in margins.values()]
        sides = sides or [each for each in self._is_used if table.kinds[each] == "labels"][:1]
        table.notes += [
            f"The column {quoted(table.headings[each])} is left out as a total."
            for each in self._spare()
            if each not in across
        ]
        table.note_merged([*sides, *across])
        grid = table.numbers([*across, *margins.values()])
        keys, top = self._keys(sides), [table.headings[each] for each in across]
        if table.has_header and (not all(top) or len(set(top)) < len(top)):
            raise DataError(f"Each column of {quoted(name)} needs a heading of its own.")
        named = _matches(keys[0].labels, self._uses) if len(keys) == 1 else {}
        below = {
            own: row
            for own, (row, *_) in named.items()
            if row >= len(table.body) - len(named) and own not in self._sets
        }
        rows = range(len(table.body) - len(below))
        if not keys or not table.has_header:
            matrix = [[column[row] for column in grid[: len(across)]] for row in rows]
            return Contents("matrix", [Column(name, matrix, table.lines, keys)], keys, set(self._is_used))
        for key in keys:
            del key.labels[len(rows) :]
        headings, lines = Key("", top), table.lines[: len(rows)]
        spread = [Key(key.heading, [label for label in key.labels for _ in top], key.set) for key in keys]
        spread.append(Key("", top * len(rows)))
        values = [grid[column][row] for row in rows for column in range(len(top))]
        columns = [Column(name, values, [line for line in lines for _ in top], spread)]
        columns += [
            Column(own, column[: len(rows)], lines, keys) for own, column in zip(margins, grid[len(top) :], strict=True)
        ]
        columns += [
            Column(own, [each[row] for each in grid[: len(top)]], [table.lines[row]] * len(top), [headings])
            for own, row in below.items()
        ]
        return Contents("matrix", columns, spread, set(self._is_used))


def _matches(headings: list[str], uses: Uses) -> dict[str, list[int]]:
    """Returns, by name, the places of the headings that match it most closely."""
    found: dict[str, list[tuple[int, int]]] = {}
    for place, heading in enumerate(headings):
        if match := uses.match(heading):
            found.setdefault(match[1], []).append((match[0], place))
    return {name: [place for looseness, place in each if looseness == min(each)[0]] for name, each in found.items()}
