"""Numbers as requests carry them: finite, sent as numbers, strings or NumPy values, and never booleans."""

import math
import re
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Annotated, Any

from pydantic import BeforeValidator, PlainValidator, WithJsonSchema
from pydantic_core import PydanticCustomError

from cmo_engine.spec.faults import quoted

MOST_DIMENSIONS = 8
_DECIMAL = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.IGNORECASE | re.ASCII)


def _float(value: object) -> float:
    if isinstance(value, str):
        text = value.strip().replace("−", "-")
        if _DECIMAL.fullmatch(text):
            return float(text)
        hint = " Write a decimal point, and no comma." if "," in text else ""
        raise ValueError(f"{quoted(value)} is not a number.{hint}")
    if (isinstance(value, Real | float) and not isinstance(value, bool)) or getattr(value, "is_number", False):
        try:
            return float(value)  # type: ignore[arg-type]
        except (OverflowError, TypeError):
            raise ValueError("This number is too large, or not real.") from None
    found = "null" if value is None else "an object" if isinstance(value, dict) else quoted(value)
    raise ValueError(f"A number is needed here, not {found}.")


def number(value: object) -> float:
    result = value if type(value) is float else _float(value)
    if not math.isfinite(result):
        raise ValueError(f"A finite number is needed here, not {'NaN' if math.isnan(result) else 'infinity'}.")
    return result


def _whole(value: object) -> int:
    if type(value) is int:
        return value
    result = number(value)
    if not result.is_integer():
        raise ValueError(f"A whole number is needed here, not {result}.")
    return int(result)


def _bound(unbounded: float) -> Callable[[object], float | None]:
    def read(value: object) -> float | None:
        if value is None:
            return None
        result = value if type(value) is float else _float(value)
        return None if result == unbounded else number(result)

    return read


def _nested(value: Any, read: Callable[[object], Any], path: tuple[int, ...]) -> tuple[Any, tuple[int, ...]]:
    """The value with each entry read, and its shape."""
    if not isinstance(value, list | tuple | range):
        try:
            return read(value), ()
        except ValueError as error:
            raise _fault_at(path, str(error)) from None
    if len(path) == MOST_DIMENSIONS:
        raise _fault_at((), f"These lists are nested past the limit of {MOST_DIMENSIONS} dimensions.")
    if set(map(type, value)) <= {float} and math.isfinite(sum(value)):
        return list(value), (len(value),)
    entries = [_nested(_plain(entry), read, (*path, index)) for index, entry in enumerate(value)]
    for index, (_, shape) in enumerate(entries):
        if shape != entries[0][1]:
            raise _fault_at(
                (*path, index),
                f"This entry has shape {list(shape)} and the first has {list(entries[0][1])}. Give them one shape.",
            )
    return [entry for entry, _ in entries], (len(entries), *entries[0][1])


def _fault_at(path: tuple[int, ...], message: str) -> PydanticCustomError:
    return PydanticCustomError("entry", "{message}", {"message": message, "path": path})


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _array_of(read: Callable[[object], Any]) -> PlainValidator:
    return PlainValidator(lambda value: _nested(_plain(value), read, ())[0])


def _schema(*entry_types: str) -> WithJsonSchema:
    entries: list[dict[str, Any]] = [{"type": name} for name in entry_types]
    return WithJsonSchema({"anyOf": [*entries, {"type": "array", "items": {"anyOf": [*entries, {"type": "array"}]}}]})


READ_NUMBER = BeforeValidator(number)
READ_WHOLE = BeforeValidator(_whole)
Numbers = Annotated[Any, _array_of(number), _schema("number")]
LowerBounds = Annotated[Any, _array_of(_bound(-math.inf)), _schema("number", "null")]
UpperBounds = Annotated[Any, _array_of(_bound(math.inf)), _schema("number", "null")]


def flatten(value: Any) -> Iterator[Any]:
    if isinstance(value, list):
        for entry in value:
            yield from flatten(entry)
    else:
        yield value
