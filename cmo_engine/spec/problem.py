"""The problem, as a request states it."""

from collections import Counter
from typing import Annotated, Any, Self

from pydantic import (
    BeforeValidator,
    Field,
    ModelWrapValidatorHandler,
    PrivateAttr,
    SerializerFunctionWrapHandler,
    WithJsonSchema,
    model_serializer,
    model_validator,
)

from cmo_engine.spec.faults import quoted
from cmo_engine.spec.frames import Indexes, with_labels_as_sets
from cmo_engine.spec.numbers import (
    MOST_DIMENSIONS,
    Data,
    LowerBounds,
    Numbers,
    Start,
    UpperBounds,
    label,
    whole_or_text,
)
from cmo_engine.spec.parts import (
    Count,
    Expression,
    Part,
    expression_text,
)
from cmo_engine.spec.symbolic import problem_as_text, to_text


def _listed(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return [value] if isinstance(value, int | float | str) else value


def _length(value: Any) -> int | str:
    length: int | str = whole_or_text(to_text(value))
    if isinstance(length, int) and not 1 <= length <= 10**15:
        raise ValueError("A length is a whole number from 1 up, an expression in parameters, or the name of a set.")
    return length


def _range(value: Any) -> tuple[str, str] | str:
    if isinstance(value, str):
        return value
    ends = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(ends, list | tuple) and len(ends) == 2:
        first, last = (expression_text(end.item() if hasattr(end, "item") else end) for end in ends)
        if isinstance(first, str) and isinstance(last, str):
            return first, last
    raise ValueError(
        "An index range has a first and a last value, as in [0, 9], or is the name of a set. To run over chosen "
        'values, make them a set: "sets": {"chosen": [0, 2, 5]}, and "for": {"p": "chosen"}.'
    )


def _labels(value: Any) -> list[str]:
    given = value.tolist() if hasattr(value, "tolist") else value
    if not (isinstance(given, list | tuple | range) and 0 < len(given) <= 10**7):
        raise ValueError('A set is a list of one label or more, as in ["Porto", "Oslo"].')
    labels = list(map(label, given))
    if len(set(labels)) < len(labels):
        raise ValueError(f"The label {quoted(Counter(labels).most_common(1)[0][0])} stands twice. List each once.")
    return labels


def _objective(value: Any) -> str | list[str]:
    if not isinstance(value, list | tuple):
        return expression_text(value)  # type: ignore[no-any-return]
    if not 0 < len(value) <= _MOST_OBJECTIVES:
        raise ValueError(f"A list of objectives has 1 to {_MOST_OBJECTIVES} expressions.")
    return list(map(expression_text, value))


def _one_domain(value: Any) -> Any:
    if isinstance(value, dict) and len(value) != 1:
        raise ValueError("A problem has one domain: two domains are not supported. Make the other an array's axis.")
    return value


def _ends(value: Any) -> list[str]:
    if not (isinstance(value, list | tuple) and len(value) == 2):
        raise ValueError('A domain has its two ends, as in [0, 10] or [0, "T"].')
    return list(map(expression_text, value))


_PAIR = {"type": "array", "items": {"anyOf": [{"type": "number"}, {"type": "string"}]}, "minItems": 2, "maxItems": 2}
Ends = Annotated[list[str], BeforeValidator(_ends), WithJsonSchema(_PAIR)]
_MOST_OBJECTIVES = 20
Objective = Annotated[str | list[str], BeforeValidator(_objective)]
_WHOLE_OR_TEXT = {"anyOf": [{"type": "integer"}, {"type": "string"}]}
_RANGE = {"anyOf": [{"type": "array", "items": _WHOLE_OR_TEXT, "minItems": 2, "maxItems": 2}, {"type": "string"}]}
Length = Annotated[int | str, BeforeValidator(_length)]
Range = Annotated[tuple[str, str] | str, BeforeValidator(_range), WithJsonSchema(_RANGE)]
Labels = Annotated[list[str], BeforeValidator(_labels), WithJsonSchema({"type": "array", "items": _WHOLE_OR_TEXT})]


class Variable(Part):
    """A scalar variable or, with `shape`, an array of them."""

    shape: Annotated[list[Length], Field(max_length=MOST_DIMENSIONS), BeforeValidator(_listed)] | None = Field(
        None, description="For each axis: its length, an expression in parameters, or a set. Left out, a scalar."
    )
    start: Start = Field(
        0.0,
        description="Where the search starts: a number, data of the variable's shape, or an expression in parameters.",
    )
    lower: LowerBounds = Field(None, description="Lower bound, like `start`. null is no bound.")
    upper: UpperBounds = Field(None, description="Upper bound, like `start`. null is no bound.")
    integer: bool = Field(False, description="It takes whole numbers only.")
    binary: bool = Field(False, description="It takes 0 and 1 only.")
    steps: Annotated[Count, Field(le=100_000)] | None = Field(
        None, description="For a function: it is constant on each of so many equal intervals."
    )


class Constraint(Part):
    """A constraint or, with `for`, a family of them."""

    expression: Expression = Field(description="A relation such as `x + y <= 1`. With no relation sign, `= 0`.")
    name: str | None = Field(
        None, min_length=1, max_length=200, description="Its key in the result. Left out: c1, c2, ... by position."
    )
    for_: dict[str, Range] | None = Field(
        None, alias="for", description="By index, its first and last value or its set: a member for each combination."
    )
    where: Expression | None = Field(None, description="A condition on indices and data: other members are left out.")
    multiplier_start: Numbers = Field(0.0, description="λ(0) for `pi` and `pdgd`: a number, or one for each member.")

    @property
    def is_object(self) -> bool:
        """Whether it was given with more than its text."""
        return len(self.__pydantic_fields_set__) > 1

    @model_serializer(mode="wrap", when_used="json")
    def _as_given(self, serialize: SerializerFunctionWrapHandler) -> Any:
        return serialize(self) if self.is_object else self.expression


def _constraint(value: Any) -> Any:
    return value if isinstance(value, dict | Constraint) else {"expression": value}


def _variables(value: Any) -> Any:
    if isinstance(value, list | tuple):
        if not all(isinstance(name, str) for name in value):
            raise ValueError('A list of variables holds names only. For settings, use a map: {"x": {"start": 1}}.')
        if len(set(value)) < len(value):
            raise ValueError("A name stands twice in this list of variables. List each once.")
        return dict.fromkeys(value, Variable())
    if isinstance(value, dict) and None in value.values():
        return {name: {} if settings is None else settings for name, settings in value.items()}
    return value


class Problem(Part):
    """The optimization problem. With no objective, any feasible point solves it."""

    minimize: Objective | None = Field(
        None,
        description="The expression to make as small as possible; or a list of them, each to be made smallest among "
        "the best points of those before it.",
    )
    maximize: Objective | None = Field(None, description="The same, to make as large as possible.")
    constraints: list[Annotated[Constraint, BeforeValidator(_constraint, json_schema_input_type=str | Constraint)]] = (
        Field([], description="Relations that the solution must satisfy, as text or as objects.")
    )
    variables: Annotated[
        dict[str, Variable] | None,
        BeforeValidator(_variables, json_schema_input_type=dict[str, Variable] | list[str] | None),
    ] = Field(None, description="Settings by name, or a list of names. Left out, each unknown name is a variable.")
    domain: Annotated[dict[str, Ends], BeforeValidator(_one_domain)] | None = Field(
        None,
        description="One independent variable with its two ends, which may hold scalar variables. A variable named "
        "`x(t)` is a function of it.",
    )
    sets: dict[str, Labels] = Field({}, description="Lists of labels, by name.")
    parameters: dict[str, Data] = Field(
        {},
        description="Data by name: numbers or labels, alone, in nested lists, or in objects keyed by a set's labels. "
        "null, or a label that is left out, is a missing value.",
    )
    definitions: dict[str, Expression] = Field(
        {}, description="Named expressions, which may use each other. A name such as `gap(p, q)` takes arguments."
    )

    _indexes: Indexes = PrivateAttr(default_factory=Indexes)

    @model_validator(mode="wrap")
    @classmethod
    def _from_python_objects(cls, value: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        if not isinstance(value, dict):
            return validate(value)
        indexes: dict[str, Any] = {}
        problem = validate(problem_as_text(with_labels_as_sets(value, indexes)))
        problem._indexes = Indexes(indexes)
        return problem
