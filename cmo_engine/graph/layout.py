"""How named scalars, arrays and families lie in one flat vector."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from cmo_engine.arrays import Floats, Indices, plain
from cmo_engine.spec.numbers import flatten


class Block(NamedTuple):
    offset: int
    size: int
    shape: tuple[int, ...] = ()
    # For a family whose rows differ in length: at each level of nesting, the length of every list.
    lengths: tuple[Indices, ...] = ()

    def nest(self, entries: list[Any]) -> Any:
        """The flat entries as nested lists."""
        if not self.shape:
            return entries[0]
        if self.lengths:
            levels = [lengths.tolist() for lengths in self.lengths[1:]]
        else:
            levels = [[length] * int(np.prod(self.shape[:axis])) for axis, length in enumerate(self.shape) if axis]
        for level in reversed(levels):
            remaining = iter(entries)
            entries = [list(islice(remaining, length)) for length in level]
        return entries


@dataclass
class Layout:
    blocks: dict[str, Block] = field(default_factory=dict)
    size: int = 0

    def append(self, name: str, size: int = 1, shape: tuple[int, ...] = (), lengths: tuple[Indices, ...] = ()) -> None:
        self.blocks[name] = Block(self.size, size, shape, lengths)
        self.size += size

    def by_name(self, values: Floats) -> dict[str, Any]:
        entries = plain(values)
        return {
            name: block.nest(entries[block.offset : block.offset + block.size])
            if block.shape
            else entries[block.offset]
            for name, block in self.blocks.items()
        }

    def columns_by_name(self, rows: Floats) -> dict[str, list[Any]]:
        """By name, its value in each row."""
        if not any(block.shape for block in self.blocks.values()):
            return dict(zip(self.blocks, plain(rows.T), strict=True))
        return {
            name: [block.nest(row) for row in plain(rows[:, block.offset : block.offset + block.size])]
            for name, block in self.blocks.items()
        }

    def overlay(self, values: Floats, named: Mapping[str, Any]) -> int:
        """Overwrite the entries that `named` has a finite value of the same shape for; return how many there were."""
        matched = 0
        for name, block in self.blocks.items():
            given = np.array(list(flatten(named.get(name))), float)
            if len(given) == block.size:
                known = np.isfinite(given)
                values[block.offset : block.offset + block.size][known] = given[known]
                matched += int(known.sum())
        return matched

    def labels(self, positions: Indices) -> list[str]:
        """Such as `x`, or `decay[3]` with the place in the result's lists."""
        names = list(self.blocks)
        ends = np.cumsum([block.size for block in self.blocks.values()])
        labels = []
        for position, place in zip(positions, ends.searchsorted(positions, "right"), strict=True):
            block = self.blocks[names[place]]
            index = np.unravel_index(position - block.offset, block.shape)
            labels.append(names[place] + (f"[{', '.join(map(str, index))}]" if index else ""))
        return labels
