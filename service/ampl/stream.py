"""The items of an .nl file, whether it is text or binary. Its first ten lines are text in both."""

import math
import re
import struct
from typing import NamedTuple


class NlError(Exception):
    """The message names the cause."""


_CUT_SHORT = "The file is truncated: it ends in the middle of the model."
_COMMENT = re.compile(rb"#[^\n]*")
_WORD = re.compile(rb"\s*(\S*)")
_KEY = re.compile(rb"\s*(\S?)")


class Header(NamedTuple):
    options: list[int]
    lines: list[list[int]]  # the other nine, each padded with zeros

    @property
    def variables(self) -> int:
        return self.lines[0][0]

    @property
    def rows(self) -> int:
        return self.lines[0][1]


def opened(data: bytes) -> tuple[Header, "Stream"]:
    *lines, body = (data := data.removeprefix(b"\xef\xbb\xbf")).split(b"\n", 10)
    if not re.match(rb"[gb]\d*\s", data):
        raise NlError("This is no .nl file: those begin with 'g' or 'b' and a header of numbers.")
    if len(lines) < 10:
        raise NlError(_CUT_SHORT)
    try:
        count, *options = lines[0][1:].partition(b"#")[0].split() or [b"0"]
        numbers = [[*map(int, line.partition(b"#")[0].split()), *[0] * 6] for line in lines[1:]]
        header = Header(list(map(int, options[: int(count)])), numbers)
    except ValueError:
        raise NlError("The file is damaged: its header has something other than whole numbers.") from None
    if data[:1] == b"g":
        return header, _Text(body)
    return header, _Binary(body, ">" if numbers[4][2] == 2 else "<")


class Stream:
    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    def key(self, may_end: bool = False) -> str:
        """One character; or, at an end where there may be one, nothing."""
        raise NotImplementedError

    def whole(self, is_short: bool = False) -> int:
        raise NotImplementedError

    def real(self) -> float:
        raise NotImplementedError

    def name(self) -> str:
        raise NotImplementedError

    def damaged(self, what: str) -> NlError:
        return NlError(f"The file is damaged: {what}.")

    def index(self, count: int) -> int:
        if not 0 <= (found := self.whole()) < count:
            raise self.damaged(f"it has the index {found} where there are {count} items")
        return found

    def count(self) -> int:
        if (found := self.whole()) < 0:
            raise self.damaged(f"it has a count of {found}")
        if found > len(self._data) - self._at:
            raise NlError(_CUT_SHORT)
        return found

    def finite(self) -> float:
        if not math.isfinite(found := self.real()):
            raise self.damaged(f"it has {found} where a finite number belongs")
        return found


class _Text(Stream):
    def __init__(self, data: bytes) -> None:
        super().__init__(_COMMENT.sub(b"", data) if b"#" in data else data)
        if not data.rstrip(b" \t\x1a").endswith((b"\n", b"\r")):  # its last number may have lost digits
            raise NlError(_CUT_SHORT + " Its last line has no line end.")

    def _next(self, pattern: re.Pattern[bytes], may_end: bool = False) -> bytes:
        match = pattern.match(self._data, self._at)
        assert match
        if not (match[1] or may_end):
            raise NlError(_CUT_SHORT)
        self._at = match.end()
        return match[1]

    def damaged(self, what: str) -> NlError:
        line = 11 + self._data.count(b"\n", 0, self._at)
        return NlError(f"The file is damaged at line {line}: {what}.")

    def key(self, may_end: bool = False) -> str:
        return self._next(_KEY, may_end).decode("latin-1").strip("\x1a" * may_end)

    def whole(self, is_short: bool = False) -> int:
        try:
            return int(self._next(_WORD)[:30])
        except ValueError:
            raise self.damaged("a whole number belongs there") from None

    def real(self) -> float:
        try:
            return float(self._next(_WORD))
        except ValueError:
            raise self.damaged("a number belongs there") from None

    def name(self) -> str:
        return self._next(_WORD).decode("latin-1")


class _Binary(Stream):
    def __init__(self, data: bytes, byte_order: str) -> None:
        super().__init__(data)
        self._short, self._whole, self._real = (struct.Struct(byte_order + code) for code in "hid")

    def _next(self, size: int) -> bytes:
        if self._at + size > len(self._data):
            raise NlError(_CUT_SHORT)
        self._at += size
        return self._data[self._at - size : self._at]

    def key(self, may_end: bool = False) -> str:
        return "" if may_end and self._at == len(self._data) else self._next(1).decode("latin-1")

    def whole(self, is_short: bool = False) -> int:
        form = self._short if is_short else self._whole
        return int(form.unpack(self._next(form.size))[0])

    def real(self) -> float:
        return float(self._real.unpack(self._next(8))[0])

    def name(self) -> str:
        return self._next(self.count()).decode("latin-1")
