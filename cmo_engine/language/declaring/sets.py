"""Named sets. A label is carried as a number, its code: a whole number is its own code, and text gets a fraction."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from cmo_engine.arrays import Floats, Indices

_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,14}")


class Labels:
    """The codes of all the labels of one problem."""

    def __init__(self) -> None:
        self.texts: list[str] = []
        self._codes: dict[str, float] = {}

    def known(self, label: str) -> float | None:
        return float(label) if _WHOLE.fullmatch(label) else self._codes.get(label)

    def code(self, label: str) -> float:
        if (code := self.known(label)) is None:
            code = self._codes[label] = len(self.texts) + 1 / 3
            self.texts.append(label)
        return code

    def is_text(self, code: float) -> bool:
        return 0 <= code < len(self.texts) and code == int(code) + 1 / 3

    def text(self, code: float) -> str:
        return self.texts[int(code)] if self.is_text(code) else f"{code:.15g}"


class Set:
    def __init__(self, name: str, labels: Sequence[str], codes: Labels) -> None:
        self.name, self.labels = name, labels
        self.codes: Floats = np.array([codes.code(label) for label in labels])
        self._order = self.codes.argsort()
        self._sorted = self.codes[self._order]
        numbers = np.count_nonzero(self.codes % 1 == 0)
        self.has_numbers, self.has_text = numbers > 0, numbers < len(labels)

    def __len__(self) -> int:
        return len(self.labels)

    def is_like(self, other: "Set") -> bool:
        """With the same labels, in any order."""
        return self is other or np.array_equal(self._sorted, other._sorted)

    def is_within(self, other: "Set") -> bool:
        return self is other or bool((other.positions(self.codes) >= 0).all())

    def positions(self, codes: Any) -> Indices:
        """−1 for a label that it lacks."""
        places = np.minimum(self._sorted.searchsorted(codes), len(self) - 1)
        return np.where(self._sorted[places] == codes, self._order[places], -1)
