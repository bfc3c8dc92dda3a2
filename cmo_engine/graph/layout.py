"""How named scalars, arrays and families lie in one flat vector."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, compress, count, islice, repeat
from typing import Any, NamedTuple

import numpy as np

from cmo_engine.arrays import NO_INDICES, Floats, Indices, Mask, plain, where_true
from cmo_engine.spec.numbers import flatten


class Level(NamedTuple):
    """One level of nesting."""

    lengths: Indices  # of each of its lists
    labels: Sequence[str] | None = None  # with these, each list is an object
    is_present: Mask | None = None  # by item, where some are left out
    set: str | None = None  # that has the labels


def levels_of(axes: Iterable[tuple[int, Sequence[str] | None, str | None]], arrays: int = 1) -> list[Level]:
    """For so many arrays, given the length, the labels and the set of each axis."""
    levels = []
    for length, labels, name in axes:
        levels.append(Level(np.full(arrays, length), labels, set=name))
        arrays *= length
    return levels


class Block(NamedTuple):
    offset: int
    size: int
    levels: Sequence[Level] = ()
    picks: Indices | None = None  # of a function of t: the entries that are shown

    @property
    def shape(self) -> tuple[int, ...]:
        """For a family whose rows differ in length, its size."""
        is_regular = all(len(lengths) and (lengths == lengths[0]).all() for lengths, *_ in self.levels)
        return tuple(int(level.lengths[0]) for level in self.levels) if is_regular else (self.size,)

    def nest(self, entries: list[Any]) -> Any:
        """Returns the flat entries as nested lists and objects."""
        entries = entries if self.picks is None else [entries[place] for place in self.picks.tolist()]
        for lengths, labels, is_present, _ in reversed(self.levels):
            remaining = iter(entries)
            if is_present is not None:
                remaining = iter([next(remaining) if present else None for present in is_present.tolist()])
            entries = [list(islice(remaining, length)) for length in lengths.tolist()]
            if labels is not None:
                entries = [dict(zip(labels, each, strict=True)) for each in entries]
        return entries[0]

    def unnest(self, value: Any) -> list[Any]:
        """Returns the entries that a nested value has for this block, matched by label where both have labels."""
        if all(labels is None and is_present is None for _, labels, is_present, _ in self.levels):
            return list(flatten(value))
        entries = [value]
        for lengths, labels, is_present, _ in self.levels:
            entries = list(
                chain(*(_items(each, length, labels) for each, length in zip(entries, lengths, strict=True)))
            )
            entries = entries if is_present is None else list(compress(entries, is_present))
        return [None if isinstance(entry, list | dict) else entry for entry in entries]

    def place(self, position: int) -> str:
        """Such as `[3, Oslo]`."""
        indices = []
        for lengths, labels, is_present, _ in reversed(self.levels if self.picks is None else ()):
            position = position if is_present is None else int(where_true(is_present)[position])
            owner = int((ends := lengths.cumsum()).searchsorted(position, "right"))
            index, position = position - int(ends[owner] - lengths[owner]), owner
            indices.append(labels[index] if labels else str(index))
        return f"[{', '.join(reversed(indices))}]" if indices else ""


def _items(value: Any, length: int, labels: Sequence[str] | None) -> list[Any]:
    if isinstance(value, dict) and labels:
        return [value.get(label) for label in labels]
    return value if isinstance(value, list) and len(value) == length else [None] * length


@dataclass
class Layout:
    blocks: dict[str, Block] = field(default_factory=dict)
    size: int = 0
    gaps: int = 0  # members that are left out, and so are null in a result

    _has_arrays: bool = False

    def append(self, name: str, size: int = 1, levels: Sequence[Level] = (), picks: Indices | None = None) -> None:
        self.blocks[name] = Block(self.size, size, levels, picks)
        self.size += size
        for level in levels:
            self._has_arrays = True
            self.gaps += 0 if level.is_present is None else int(np.count_nonzero(~level.is_present))

    def extend(self, names: Sequence[str]) -> None:
        """Appends a scalar for each name."""
        fields = zip(count(self.size), repeat(1), repeat(()), repeat(None))
        self.blocks.update(zip(names, map(partial(tuple.__new__, Block), fields), strict=False))
        self.size += len(names)

    def sets(self) -> dict[str, list[str | None]]:
        """Returns the set of each axis, for the names that have any."""
        named = (
            {name: [level.set for level in block.levels] for name, block in self.blocks.items()}
            if self._has_arrays
            else {}
        )
        return {name: sets for name, sets in named.items() if any(sets)}

    def by_name(self, values: Floats, integers: Indices = NO_INDICES) -> dict[str, Any]:
        """Returns the nested values of each name. The `integers` that are whole are given as `int`."""
        entries = plain(values[: self.size])
        for position in integers.tolist():
            if (entry := entries[position]) is not None and entry.is_integer() and abs(entry) < 2**53:
                entries[position] = int(entry)
        return self.nested(entries)

    def nested(self, entries: list[Any]) -> dict[str, Any]:
        if not self._has_arrays:
            return dict(zip(self.blocks, entries, strict=True))
        return {
            name: block.nest(entries[block.offset : block.offset + block.size]) for name, block in self.blocks.items()
        }

    def columns_by_name(self, rows: Floats) -> dict[str, list[Any]]:
        """Returns, for each name, its value in each row."""
        if not self._has_arrays:
            return dict(zip(self.blocks, plain(rows.T[: self.size]), strict=True))
        return {
            name: [block.nest(row) for row in plain(rows[:, block.offset : block.offset + block.size])]
            for name, block in self.blocks.items()
        }

    def overlay(self, values: Floats, named: Mapping[str, Any]) -> int:
        """Overwrite the entries that `named` has a finite value of the same shape for; return how many there were."""
        matched = 0
        for name, block in self.blocks.items():
            given = np.array(block.unnest(named.get(name)), float)
            if len(given) == block.size and block.picks is None:
                known = np.isfinite(given)
                values[block.offset : block.offset + block.size][known] = given[known]
                matched += int(known.sum())
        return matched

    def owners(self, positions: Indices) -> list[str]:
        """Returns the name of each position's block."""
        names, ends = list(self.blocks), np.cumsum([block.size for block in self.blocks.values()])
        return [names[place] for place in ends.searchsorted(positions, "right")]

    def labels(self, positions: Indices) -> list[str]:
        """Such as `x`, or `decay[3]` with the place in the result's lists."""
        return [
            name + self.blocks[name].place(int(position) - self.blocks[name].offset)
            for name, position in zip(self.owners(positions), positions, strict=True)
        ]
