"""What a client asks for."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
    model_validator,
)
from pydantic_core import PydanticCustomError

from cmo_engine.spec.numbers import (
    MOST_DIMENSIONS,
    READ_NUMBER,
    READ_WHOLE,
    LowerBounds,
    Numbers,
    UpperBounds,
    number,
)
from cmo_engine.spec.symbolic import problem_as_text, to_text

DEFAULT_TOLERANCE = 1e-8


def _expression(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"An expression is needed here, not {value}. With SymPy, write Eq(a, b) for a == b.")
    if isinstance(value, int | float):
        return repr(number(value)).removesuffix(".0")
    return value if isinstance(value, str) else to_text(value)


def _listed(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return [value] if isinstance(value, int | float | str) else value


def _index_end(value: Any) -> Any:
    return _expression(value.item() if hasattr(value, "item") else value)


Expression = Annotated[str, BeforeValidator(_expression)]
IndexEnd = Annotated[str, BeforeValidator(_index_end, json_schema_input_type=int | str)]
Number = Annotated[float, READ_NUMBER]
Positive = Annotated[float, Field(gt=0), READ_NUMBER]
NotNegative = Annotated[float, Field(ge=0), READ_NUMBER]
Count = Annotated[int, Field(ge=1, le=10**15), READ_WHOLE]
Seed = Annotated[int, Field(ge=0, le=2**64), READ_WHOLE]


def _field_fault(field: str, message: str) -> PydanticCustomError:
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
                raise _field_fault(field, f"'{name}' takes no '{field}'. Leave it out, or set 'name' to {choices}.")


class Variable(Part):
    """A scalar variable or, with `shape`, an array of them."""

    shape: Annotated[list[Count], Field(max_length=MOST_DIMENSIONS), BeforeValidator(_listed)] | None = Field(
        None, description="Length of each dimension. Left out, the variable is a scalar."
    )
    start: Numbers = Field(0.0, description="Where the search starts: a number, or a nested list of that shape.")
    lower: LowerBounds = Field(None, description="Lower bound, like `start`. null is no bound.")
    upper: UpperBounds = Field(None, description="Upper bound, like `start`. null is no bound.")


class Constraint(Part):
    """A constraint or, with `for`, a family of them."""

    expression: Expression = Field(description="A relation such as `x + y <= 1`. With no relation sign, `= 0`.")
    name: str | None = Field(
        None, min_length=1, max_length=200, description="Its key in the result. Left out: c1, c2, ... by position."
    )
    for_: dict[str, tuple[IndexEnd, IndexEnd]] | None = Field(
        None, alias="for", description="The first and the last value of each index: one member for each combination."
    )
    multiplier_start: Numbers = Field(0.0, description="λ(0) for `pi` and `pdgd`: a number, or one for each member.")

    @property
    def is_object(self) -> bool:
        """Whether it was given with more than its text."""
        return len(self.model_fields_set) > 1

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

    minimize: Expression | None = Field(None, description="The expression to make as small as possible.")
    maximize: Expression | None = Field(None, description="The expression to make as large as possible.")
    constraints: list[Annotated[Constraint, BeforeValidator(_constraint, json_schema_input_type=str | Constraint)]] = (
        Field([], description="Relations that the solution must satisfy, as text or as objects.")
    )
    variables: Annotated[
        dict[str, Variable] | None,
        BeforeValidator(_variables, json_schema_input_type=dict[str, Variable] | list[str] | None),
    ] = Field(None, description="Settings by name, or a list of names. Left out, each unknown name is a variable.")
    parameters: dict[str, Numbers] = Field({}, description="Data by name: numbers and nested lists of numbers.")
    definitions: dict[str, Expression] = Field({}, description="Named expressions, which may use each other.")

    @model_validator(mode="before")
    @classmethod
    def _from_sympy(cls, value: Any) -> Any:
        return problem_as_text(value) if isinstance(value, dict) else value


class Perturbation(Part):
    """A relative error on each entry of (JJᵀ)⁻¹, drawn once."""

    size: NotNegative = Field(description="Each entry is multiplied by 1 + p, with p uniform in [-size, size].")
    seed: Seed = Field(0, description="Seed of the draw.")


class Method(Named):
    """The controller that chooses the multipliers. Gains left out are tuned."""

    name: Literal["auto", "pi", "pdgd", "fl"] = Field(
        "auto", description="`auto` needs no settings; the others integrate the paper's closed loops."
    )
    kp: Numbers | None = Field(None, description="Proportional gain: a number, one a constraint, or a matrix.")
    ki: Numbers | None = Field(None, description="Integral gain, like `kp`.")
    inequalities: Literal["native", "slack"] | None = Field(
        None, description="`native` (the default) keeps multipliers at their sign; `slack` adds squared slacks."
    )
    law: Expression | None = Field(None, description="For `fl`: dh/dt as an expression in `y` and `integral`.")
    factorization: Literal["auto", "cholesky", "qr", "sparse", "cg"] | None = Field(
        None, description="For `fl`: how to solve with JJᵀ."
    )
    cg_steps: Count | None = Field(None, description="For factorization `cg`: iterations a solve.")
    perturbation: Perturbation | None = Field(None, description="For `fl`: use an inexact inverse.")

    @field_validator("kp", "ki")
    @classmethod
    def _not_negative(cls, gain: Any) -> Any:
        entries = gain if isinstance(gain, list) else [] if gain is None else [gain]
        if entries and isinstance(entries[0], list):
            if len(entries[0]) != len(entries) or isinstance(entries[0][0], list):
                raise ValueError("A matrix of gains is square, with a row and a column for each constraint.")
            entries = [row[index] for index, row in enumerate(entries)]
        if any(entry < 0 for entry in entries):
            raise ValueError("Gains are never negative: the control law holds the minus sign. Use a gain of 0 or more.")
        return gain

    @model_validator(mode="after")
    def _settings_fit_the_name(self) -> Self:
        if self.name != "pdgd" or self.kp != 0:
            self._refuse_unless(("pi", "fl"), "kp")
        self._refuse_unless(("pi", "pdgd", "fl"), "ki", "inequalities")
        self._refuse_unless(("fl",), "law", "factorization", "cg_steps", "perturbation")
        if self.law is not None and (self.kp is not None or self.ki is not None):
            raise _field_fault("law", "A 'law' takes the place of 'kp' and 'ki'. Give one or the other.")
        if self.cg_steps is not None and self.factorization != "cg":
            raise _field_fault("cg_steps", '\'cg_steps\' needs "factorization": "cg". Add that, or leave it out.')
        return self


class Integrator(Named):
    """How the closed loop of `pi`, `pdgd` or `fl` is integrated."""

    name: Literal["auto", "euler", "rk45", "bdf", "lsoda"] = Field(
        "auto", description="`auto` adapts its step and copes with stiffness."
    )
    step: Positive | None = Field(None, description="For `euler`: the step. Left out, a stable one is chosen.")
    t_end: Positive | None = Field(None, description="The time at which to stop. Left out, there is none.")
    rtol: Positive | None = Field(None, description="Relative error allowed in an adaptive step.")
    atol: Positive | None = Field(None, description="Absolute error allowed in an adaptive step.")

    @model_validator(mode="after")
    def _settings_fit_the_name(self) -> Self:
        self._refuse_unless(("euler",), "step")
        self._refuse_unless(("auto", "rk45", "bdf", "lsoda"), "rtol", "atol")
        return self


class Stop(Part):
    """When the run ends."""

    tolerance: NotNegative | None = Field(
        None,
        description="Left out, 1e-8 of each quantity's own size, which gives about six digits. If given, it also "
        "bounds the KKT residuals in the problem's units. With 0 the run never stops early.",
    )
    max_steps: Count = Field(1_000_000, description="Most steps of one run.")
    time_limit: Positive = Field(60.0, description="Most seconds, over all starts.")


class Distribution(Named):
    """Where the starts of a multistart are drawn from."""

    name: Literal["uniform", "normal", "half_normal"] = Field(description="`normal` is centred on the start.")
    low: Number | None = Field(None, description="For `uniform`: its lower end; left out, 0.")
    high: Number | None = Field(None, description="For `uniform`: its upper end; left out, 1.")
    scale: Positive | None = Field(None, description="For the normal ones: the standard deviation; left out, 1.")

    @property
    def interval(self) -> tuple[float, float]:
        return 0.0 if self.low is None else self.low, 1.0 if self.high is None else self.high

    @model_validator(mode="after")
    def _settings_fit_the_name(self) -> Self:
        self._refuse_unless(("uniform",), "low", "high")
        self._refuse_unless(("normal", "half_normal"), "scale")
        low, high = self.interval
        if not 0 <= high - low < float("inf"):
            raise _field_fault("high", f"'high' ({high:g}) must lie a finite distance above 'low' ({low:g}).")
        return self


class Multistart(Part):
    """Several runs from random starts, of which the best is the result."""

    starts: Count = Field(10, description="Number of runs.")
    seed: Seed = Field(0, description="The same seed draws the same starts.")
    distribution: Distribution | None = Field(
        None, description="Left out, the given start comes first and the rest spread over the bounds and around it."
    )


class TrajectorySettings(Part):
    """How much of the run is recorded."""

    max_points: Annotated[int, Field(ge=2), READ_WHOLE] | None = Field(
        None, description="Most points kept. Left out: 500, or as many as hold 20,000 numbers."
    )


class Request(Part):
    """A problem, and how to solve it."""

    model_config = ConfigDict(
        json_schema_extra={"examples": [{"problem": {"minimize": "x**2 + y**2", "constraints": ["x + y = 1"]}}]}
    )

    problem: Problem
    method: Method = Method()
    integrator: Integrator | None = None
    stop: Stop = Stop()
    multistart: Multistart | None = None
    trajectory: TrajectorySettings = TrajectorySettings()
    warm_start: str | None = Field(
        None, max_length=200, description="Id of a job whose point and multipliers, matched by name, are the start."
    )
    analysis: bool = Field(False, description="Add the theory's constants and the closed-loop poles to the result.")

    def to_json(self) -> str:
        """The request as JSON, with only the keys that were given."""
        return self.model_dump_json(exclude_unset=True)
