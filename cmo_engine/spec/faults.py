"""How a request is refused: every fault with its place, its cause and its fix."""

from collections.abc import Iterable
from difflib import get_close_matches
from itertools import islice

from pydantic import BaseModel, Field

MOST_FAULTS = 100
_MOST_CANDIDATES = 2000  # keeps "did you mean" quick among very many names


class Fault(BaseModel):
    """One thing that is wrong with a request."""

    pointer: str = Field(description="JSON pointer to the field at fault.", examples=["/problem/constraints/1"])
    message: str = Field(description="The cause, and how to mend it.")
    column: int | None = Field(
        None,
        description="Position in the expression, counted from 1, for a fault inside one.",
        exclude_if=lambda column: column is None,
    )

    def __str__(self) -> str:
        column = "" if self.column is None else f", column {self.column}"
        return f"{self.pointer or 'request'}{column}: {self.message}"


class RequestError(ValueError):
    """The request cannot be solved as it stands; `errors` lists its faults."""

    def __init__(self, errors: Iterable[Fault]) -> None:
        self.errors = list(islice(errors, MOST_FAULTS))
        super().__init__(self.errors)

    def __str__(self) -> str:
        return "\n".join(map(str, self.errors))


def refusal(where: str, message: str) -> RequestError:
    return RequestError([Fault(pointer=where, message=message)])


def pointer(*path: str | int) -> str:
    """The RFC 6901 pointer to a field."""
    return "".join("/" + printable(str(part)).replace("~", "~0").replace("/", "~1") for part in path)


def printable(text: str) -> str:
    """The text with control characters and lone surrogates spelt as escapes, so that it is safe to show."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def quoted(text: object, longest: int = 60) -> str:
    """User text as a message shows it."""
    shown = str(text)
    return f"'{printable(shown[:longest])}{'…' if len(shown) > longest else ''}'"


def did_you_mean(word: str, known: Iterable[str], likeness: float = 0.6) -> str:
    """A sentence, with a space before it, that names the nearest known word; empty if none is near."""
    by_lower_case = {name[:60].lower(): name for name in islice(known, _MOST_CANDIDATES)}
    nearest = get_close_matches(word[:60].lower(), by_lower_case, 1, likeness)
    return f" Did you mean {quoted(by_lower_case[nearest[0]])}?" if nearest else ""
