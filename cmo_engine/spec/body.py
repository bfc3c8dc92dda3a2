"""From bytes to JSON values, whatever wrote them, with a message that names the cause when that fails."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from cmo_engine.spec.faults import Fault, RequestError, pointer, quoted, refusal

_SURROGATE_ESCAPE = re.compile(r"\\u[dD][89a-fA-F]")
_SURROGATE = re.compile("[\ud800-\udfff]")


class _Unreadable:
    """Stands where the text had something that JSON forbids, until its place is known."""

    def __init__(self, message: str, *key: str) -> None:
        self.message, self.key = message, key


def read_json(body: bytes | str) -> Any:
    """Parse strict JSON in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    text = body.lstrip("\ufeff") if isinstance(body, str) else decode(body)
    unreadable: list[_Unreadable] = []

    def constant(name: str) -> _Unreadable:
        unreadable.append(
            _Unreadable(f"{name} is not a JSON number. Send a finite number, or null for a gap or no bound.")
        )
        return unreadable[-1]

    def members(pairs: list[tuple[str, Any]]) -> Any:
        result = dict(pairs)
        if len(result) == len(pairs):
            return result
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        unreadable.append(_Unreadable(f"The key {quoted(key)} is repeated. Give it once.", key))
        return unreadable[-1]

    try:
        value = json.loads(text, parse_constant=constant, object_pairs_hook=members)
        faults = list(_faults(value, ())) if unreadable or _SURROGATE_ESCAPE.search(text) else []
    except json.JSONDecodeError as error:
        raise refusal("", _syntax_message(error)) from None
    except RecursionError:
        raise refusal("", "The JSON is nested past the limit of a few hundred levels.") from None
    except ValueError:
        raise refusal("", "A whole number in the JSON is past the limit of 4300 digits.") from None
    if faults:
        raise RequestError(faults)
    return value


def decode(body: bytes) -> str:
    encoding = json.detect_encoding(body)
    try:
        return body.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        name = encoding.upper().removesuffix("-SIG")
        raise refusal(
            "",
            f"The body is not valid {name}: byte {error.start + 1} (0x{body[error.start]:02X}) cannot be decoded. "
            "Save or send it in the UTF-8 encoding.",
        ) from None


def _faults(value: Any, path: tuple[str | int, ...]) -> Iterator[Fault]:
    if isinstance(value, _Unreadable):
        yield Fault(pointer=pointer(*path, *value.key), message=value.message)
    elif isinstance(value, str) and _SURROGATE.search(value):
        yield Fault(pointer=pointer(*path), message="This text holds half of a surrogate pair, which is no character.")
    elif isinstance(value, dict):
        for key, entry in value.items():
            yield from _faults(key, path)
            yield from _faults(entry, (*path, key))
    elif isinstance(value, list):
        for index, entry in enumerate(value):
            if not isinstance(entry, float | int):
                yield from _faults(entry, (*path, index))


def _syntax_message(error: json.JSONDecodeError) -> str:
    text = error.doc
    if not text.strip():
        return 'The body is empty. Send JSON such as {"problem": {"minimize": "x**2"}}.'
    rest, before = text[error.pos : error.pos + 20], text[: error.pos].rstrip()[-1:]
    if "trailing comma" in error.msg or (before == "," and rest[:1] in ("]", "}")):
        cause = "a trailing comma. Remove it"
    elif rest.startswith(("'", "“", "”", "‘")):
        cause = 'a single or curly quote. JSON takes straight double quotes (")'
    elif rest.startswith(("//", "/*", "#")):
        cause = "a comment, which JSON does not allow"
    elif rest.startswith(("True", "False", "None")):
        cause = "a Python constant. Write true, false or null"
    elif "control character" in error.msg:
        cause = "a line break or other control character inside a string. Write it as \\n, or close the string"
    elif not rest:
        cause = "it ends too early. Close every bracket"
    else:
        cause = f"{error.msg.removesuffix(' at').lower()}, at {quoted(rest)}"
    return f"The body is not valid JSON at line {error.lineno}, column {error.colno}: {cause}."
