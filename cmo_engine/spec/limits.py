"""Bounds on the size of a request."""

from pydantic import BaseModel, ConfigDict, Field


class Limits(BaseModel):
    """The largest request that is accepted. Each is checked before the memory it guards is allocated."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    depth: int = Field(250, gt=0, description="Levels of nesting in an expression.")
    variables: int = Field(1_000_000, gt=0, description="Scalar variables.")
    constraints: int = Field(1_000_000, gt=0, description="Scalar constraints, counting each member of a family.")
    terms: int = Field(20_000_000, gt=0, description="Terms, once sums, products and families are expanded.")
    nonzeros: int = Field(25_000_000, gt=0, description="Entries that the first or the second derivatives take.")
    trajectory_values: int = Field(5_000_000, gt=0, description="Points of a trajectory times its columns.")
    explanation_values: int = Field(1_000_000, gt=0, description="Numbers in the outputs, or in the sensitivities.")
    starts: int = Field(10_000, gt=0, description="Starts of a multistart.")


DEFAULT_LIMITS = Limits()
