"""What the parts of a request are made of."""

from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    model_validator,
)
from pydantic_core import PydanticCustomError

from cmo_engine.spec.numbers import (
    READ_NUMBER,
    READ_WHOLE,
    number,
)
from cmo_engine.spec.symbolic import to_text


def expression_text(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"An expression is needed here, not {value}. With SymPy, write Eq(a, b) for a == b.")
    if isinstance(value, int | float):
        return repr(number(value)).removesuffix(".0")
    return value if isinstance(value, str) else to_text(value)


Expression = Annotated[str, BeforeValidator(expression_text)]
Number = Annotated[float, READ_NUMBER]
Positive = Annotated[float, Field(gt=0), READ_NUMBER]
NotNegative = Annotated[float, Field(ge=0), READ_NUMBER]
Count = Annotated[int, Field(ge=1, le=10**15), READ_WHOLE]
Seed = Annotated[int, Field(ge=0, le=2**64), READ_WHOLE]


def field_fault(field: str, message: str) -> PydanticCustomError:
    return PydanticCustomError("entry", "{message}", {"message": message, "path": (field,)})


class Part(BaseModel):
    """A part of a request: immutable, and with no unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, serialize_by_alias=True)


class Named(Part):
    """A part that is chosen by `name`; the name alone stands for the part with its defaults."""

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return {"name": value} if isinstance(value, str) else value

    def _refuse_unless(self, names: tuple[str, ...], *fields: str) -> None:
        name = getattr(self, "name")  # noqa: B009 - each subclass declares its own choices
        for field in fields:
            if name not in names and getattr(self, field) is not None:
                choices = " or ".join(f"'{choice}'" for choice in names)
                raise field_fault(field, f"'{name}' takes no '{field}'. Leave it out, or set 'name' to {choices}.")
