"""What a result can say about its answer, when the request asks."""

from typing import Annotated, Any

from pydantic import BaseModel, Field

from cmo_engine.spec.numbers import nested_schema

# A number or, for an array or a family, numbers in nested lists; or, along a set, in objects keyed by label.
Value = Annotated[Any, nested_schema("number", "null", has_keys=True)]


class Statistics(BaseModel):
    """How well the data fix each variable."""

    standard_errors: dict[str, Value] = Field(
        description="By variable. 0 if constraints hold it, null if undetermined."
    )
    intervals: dict[str, Value] = Field(description="By variable: the two ends of its 95% confidence interval.")
    correlations: dict[str, dict[str, float | None]] | None = Field(
        description="By two names such as `a` or `w[3]`. null with more than 100 of them."
    )
    degrees_of_freedom: int | None = Field(description="Squares less the unknowns they fix. null for a likelihood.")
    undetermined: list[str] = Field(description="The variables that the data do not fix.")
    output_errors: dict[str, Value] | None = Field(
        None, description="By output: its standard error, null if undetermined.", exclude_if=lambda value: value is None
    )


class Sensitivity(BaseModel):
    """The derivatives of the answer in one parameter, with the parameter's axes first."""

    objective: Value
    variables: dict[str, Value] = Field(description="null where the problem does not fix the derivative.")
    is_one_sided: bool = Field(description="The active constraints are about to change, so they hold one way only.")


class SearchState(BaseModel):
    """How far a search has come."""

    nodes: int = Field(description="Subproblems taken up.")
    bound: float | None = Field(description="No point is better than this. null where that cannot be proved.")
    gap: float | None = Field(description="Between the best point and the bound, relative to the best point.")


class Readings(BaseModel):
    """The data to which a function was fitted."""

    t: list[float]
    values: list[float] = Field(description="At each, the function's value that would leave no residual.")


class MeshState(BaseModel):
    """The mesh of a problem with a domain."""

    name: str = Field(description="Of the independent variable.")
    points: list[float | None] = Field(description="The last axis of whatever depends on it.")
    error: float | None = Field(description="Estimated, relative to each quantity's own size.")
    functions: list[str] = Field(description="The variables that depend on it.")
    readings: dict[str, Readings] = Field(description="In a fit, by an entry such as `x` or `y[2]`.")
