"""Numbers as requests carry them: finite, sent as numbers, strings or NumPy values, and never booleans."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from numbers import Real
from typing import Annotated, Any

from pydantic import BeforeValidator, PlainValidator, ValidationInfo, WithJsonSchema
from pydantic_core import PydanticCustomError

from cmo_engine.spec.faults import quoted

MOST_DIMENSIONS = 8
AT_ONCE = "at once"  # as the context of a validation: the request is solved here and now, so NumPy arrays stay arrays
_LARGE_ARRAY, _LONGEST_LABEL = 1000, 200
_MISSING_IN_PANDAS = ("NAType", "NaTType")
Path = tuple[int | str, ...]
_DECIMAL = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.IGNORECASE | re.ASCII)
_PADDED = re.compile(r"0\d+")
_MEANT_AS_A_NUMBER = re.compile(r"\s*[+\-−]?([\d.,]*(e[+\-−]?\d+)?|inf|infinity|nan)\s*", re.IGNORECASE | re.ASCII)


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


def _is_missing(value: object) -> bool:
    return (
        value is None or (isinstance(value, float) and math.isnan(value)) or type(value).__name__ in _MISSING_IN_PANDAS
    )


def _bound(unbounded: float) -> Callable[[object], float | None]:
    def read(value: object) -> float | None:
        if _is_missing(value):
            return None
        result = value if type(value) is float else _float(value)
        return None if result == unbounded else number(result)

    return read


def _or_text(read: Callable[[object], Any]) -> Callable[[object], Any]:
    """Text that is no number is left for the problem's names to explain."""
    return lambda value: value if isinstance(value, str) and not _MEANT_AS_A_NUMBER.fullmatch(value) else read(value)


def _datum(value: object) -> float | str | None:
    """Text is a label, unless it is plainly a number: "007" and "1.2.3" keep their spelling. None is missing."""
    if _is_missing(value):
        return None
    if isinstance(value, str) and (_PADDED.fullmatch(value) or not _DECIMAL.fullmatch(value.strip().replace("−", "-"))):
        return value
    return number(value)


def label(value: Any) -> str:
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, str | int) or not 0 < len(text := str(value)) <= _LONGEST_LABEL:
        raise ValueError(
            f"A label is a whole number, or text of 1 to {_LONGEST_LABEL} characters, not {quoted(value)}."
        )
    return text


def _nested(
    value: Any, read: Callable[[object], Any], path: Path, takes_keys: bool
) -> tuple[Any, tuple[int, ...] | None]:
    """The value with each entry read; and its shape, unless it has keys."""
    if not isinstance(value, list | tuple | range) and not (takes_keys and isinstance(value, dict)):
        try:
            return read(value), ()
        except ValueError as error:
            raise _fault_at(path, str(error)) from None
    if len(path) == MOST_DIMENSIONS:
        raise _fault_at((), f"These lists are nested past the limit of {MOST_DIMENSIONS} dimensions.")
    if isinstance(value, dict):
        return {
            (key := label(given)): _nested(_plain(entry), read, (*path, key), True)[0] for given, entry in value.items()
        }, None
    with suppress(OverflowError):
        if (kinds := set(map(type, value))) <= {float, int} and math.isfinite(sum(value, 0.0)):
            return list(map(float, value) if int in kinds else value), (len(value),)
    entries = [_nested(_plain(entry), read, (*path, index), takes_keys) for index, entry in enumerate(value)]
    if None in (shapes := [shape for _, shape in entries]):
        return [entry for entry, _ in entries], None
    for index, shape in enumerate(shapes):
        if shape != shapes[0]:
            own, first = list(shape or ()), list(shapes[0] or ())
            raise _fault_at(
                (*path, index), f"This entry has shape {own} and the first has {first}. Give them one shape."
            )
    return [entry for entry, _ in entries], (len(entries), *(shapes[0] or ()))


def _fault_at(path: Path, message: str) -> PydanticCustomError:
    return PydanticCustomError("entry", "{message}", {"message": message, "path": path})


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _is_large_array(value: Any) -> bool:
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    is_one = type(value).__name__ == "ndarray" and kind in ("f", "i", "u") and value.size >= _LARGE_ARRAY
    return is_one and value.ndim <= MOST_DIMENSIONS and math.isfinite(value.sum())


def _array_of(
    read: Callable[[object], Any], takes_keys: bool = False, takes_expression: bool = False
) -> PlainValidator:
    def validate(value: Any, info: ValidationInfo) -> Any:
        if type(value) is float and value - value == 0:
            return value
        if takes_keys and info.context == AT_ONCE and _is_large_array(value):
            return value
        if takes_expression and isinstance(value, str):
            return _or_text(read)(value)
        return _nested(_plain(value), read, (), takes_keys)[0]

    return PlainValidator(validate)


def nested_schema(*entry_types: str, has_keys: bool = False, may_be_text: bool = False) -> WithJsonSchema:
    """Only the outer level is spelt out: generators of clients stumble over a schema that refers to itself."""
    entries: list[dict[str, Any]] = [{"type": name} for name in (*entry_types, *["string"] * may_be_text)]
    tables = [{"type": "object", "additionalProperties": True}] * has_keys
    return WithJsonSchema({"anyOf": [*entries, {"type": "array", "items": {}}, *tables]})


READ_NUMBER = BeforeValidator(number)
READ_WHOLE = BeforeValidator(_whole)
whole_or_text = _or_text(_whole)
Numbers = Annotated[Any, _array_of(number), nested_schema("number")]
Data = Annotated[
    Any, _array_of(_datum, takes_keys=True), nested_schema("number", "null", has_keys=True, may_be_text=True)
]
Start = Annotated[Any, _array_of(number, True, True), nested_schema("number", has_keys=True, may_be_text=True)]
_BOUNDS = nested_schema("number", "null", has_keys=True, may_be_text=True)
LowerBounds = Annotated[Any, _array_of(_bound(-math.inf), True, True), _BOUNDS]
UpperBounds = Annotated[Any, _array_of(_bound(math.inf), True, True), _BOUNDS]


def flatten(value: Any) -> Iterator[Any]:
    if isinstance(value, list | dict):
        for entry in value if isinstance(value, list) else value.values():
            yield from flatten(entry)
    else:
        yield value
