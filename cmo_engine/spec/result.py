"""What the engine answers. A number that is not finite is None."""

import os
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, PrivateAttr, WithJsonSchema

from cmo_engine.spec.explanations import MeshState, SearchState, Sensitivity, Statistics, Value
from cmo_engine.spec.frames import Indexes

Outcome = Literal["optimal", "saddle", "feasible", "infeasible", "unbounded", "unsolved"]
StopReason = Literal["converged", "t_end", "max_steps", "time_limit", "cancelled", "diverged", "stalled", "undefined"]
WITHOUT_PRICES = ("infeasible", "unbounded")  # there is no optimum whose rates their multipliers could be
_PAIR = {"type": "array", "items": {"type": "number"}, "minItems": 2, "maxItems": 2}


def _is_none(value: object) -> bool:
    return value is None


class Trajectory(BaseModel):
    """The run, as columns of equal length. The first and the last point are always there."""

    t: list[float | None] = Field(description="Time of the closed loop.")
    step: list[int] = Field(description="Steps taken.")
    objective: list[float | None]
    feasibility: list[float | None] = Field(description="Largest violation of a constraint or a bound.")
    stationarity: list[float | None] = Field(description="Largest entry of the Lagrangian's gradient.")
    variables: dict[str, list[Value]] = Field(description="By variable: its value at each point.")
    multipliers: dict[str, list[Value]] = Field(description="By constraint: its multiplier at each point.")


class WithTrajectory(BaseModel):
    _trajectory: Callable[[], Trajectory] | None = PrivateAttr(None)

    def trajectory(self) -> Trajectory:
        """The run so far. It is not part of the JSON, so only an object straight from the engine has one."""
        if self._trajectory is None:
            raise LookupError("This object was read from JSON. Fetch the trajectory from its job.")
        return self._trajectory()

    def __getstate__(self) -> dict[Any, Any]:
        """For a process pool: the trajectory goes along, and the solver that would make it stays behind."""
        state = super().__getstate__()
        kept = self._trajectory and self._trajectory().model_copy
        private = {name: value if name == "_indexes" else None for name, value in state["__pydantic_private__"].items()}
        private["_trajectory"] = kept
        return state | {"__pydantic_private__": private}


class Progress(WithTrajectory):
    """Where a run stands."""

    step: int = Field(description="Steps taken in this run.")
    t: float | None = Field(description="Time of the closed loop.")
    objective: float | None
    feasibility: float | None
    stationarity: float | None
    seconds: float = Field(description="Wall time so far.")
    run: int = Field(1, description="Which start of a multistart this is, from 1.")
    runs: int = Field(1, description="How many starts there are.")
    nodes: int | None = Field(None, description="In a search: subproblems taken up.", exclude_if=_is_none)
    bound: float | None = Field(None, description="In a search: no point is better than this, where that is proved.")
    gap: float | None = Field(None, description="In a search: between the best point and the bound, relative.")
    _interim: "Callable[[], Result] | None" = PrivateAttr(None)
    _is_worth_keeping: bool = PrivateAttr(False)  # the interim result is new, and would be a loss


class Multipliers(BaseModel):
    """λ and ν of ∇f + Σ λ·∇(left − right) + ν = 0, where f is the objective, negated for `maximize`."""

    constraints: dict[str, Value] = Field(description="λ by constraint: ≥ 0 on an active <=, ≤ 0 on an active >=.")
    bounds: dict[str, Value] = Field(description="ν by variable: ≥ 0 on an active upper bound, ≤ 0 on a lower one.")
    warning: str | None = Field(None, description="Says so where these mean nothing.", exclude_if=_is_none)


class Residuals(BaseModel):
    """How far the point is from the KKT conditions, in the problem's own units."""

    feasibility: float | None = Field(description="Largest violation of a constraint or a bound.")
    stationarity: float | None = Field(description="Largest entry of the Lagrangian's gradient.")
    complementarity: float | None = Field(description="Largest multiplier times the distance to its bound.")


class Analysis(BaseModel):
    """The theory's constants, and the closed loop linearized at the final point."""

    beta1: float | None = Field(description="Smallest eigenvalue of the objective's Hessian.")
    beta2: float | None = Field(description="Largest eigenvalue of the objective's Hessian.")
    alpha1: float | None = Field(description="Smallest eigenvalue of JJᵀ.")
    alpha2: float | None = Field(description="Largest eigenvalue of JJᵀ.")
    guaranteed_rate: float | None = Field(description="The rate that a theorem promises; null where none applies.")
    poles: list[Annotated[tuple[float, float], WithJsonSchema(_PAIR)]] = Field(
        description="Real and imaginary parts, slowest first."
    )
    rate: float | None = Field(description="Minus the real part of the slowest pole.")
    stable: bool | None = Field(description="Whether every pole has a negative real part.")


class RunSummary(BaseModel):
    """One start of a multistart."""

    outcome: Outcome
    stop_reason: StopReason
    objective: float | None
    feasibility: float | None
    steps: int
    seconds: float


class Alternative(BaseModel):
    """One of several solutions."""

    objective: float | None
    variables: dict[str, Value]


class Result(WithTrajectory):
    """The point that was found, and what can truthfully be said of it."""

    outcome: Outcome = Field(description="What the point is, judged from the point alone.")
    stop_reason: StopReason = Field(description="Why the run ended.")
    message: str = Field(description="Both in words and, after a failure, what to try.")
    objective: float | None = Field(description="Value of the objective; 0 where there is none.")
    variables: dict[str, Value]
    constraints: dict[str, Value] = Field(description="Left side minus right side; for a range, its middle part.")
    multipliers: Multipliers
    shadow_prices: dict[str, Value] = Field(
        description="Rate of change of the optimal objective in each right side. Without an optimum they mean nothing."
    )
    residuals: Residuals
    method: dict[str, Any] = Field(description="The method as it ran, with the gains that were tuned.")
    integrator: dict[str, Any] | None = Field(None, description="The integrator as it ran.", exclude_if=_is_none)
    steps: int
    seconds: float = Field(description="The engine's wall time, from the expression text to this result.")
    warnings: list[str]
    runs: list[RunSummary] | None = Field(None, description="Each start of a multistart.", exclude_if=_is_none)
    analysis: Analysis | None = Field(None, exclude_if=_is_none)
    is_global: bool = Field(False, description="True only where it is proved that no feasible point is better.")
    clash: list[str] | None = Field(
        None, description="After `infeasible`: constraints and bounds that cannot hold together."
    )
    outputs: dict[str, Value] | None = Field(None, description="Each one's value at the answer.", exclude_if=_is_none)
    statistics: Statistics | None = Field(None, exclude_if=_is_none)
    sensitivities: dict[str, Sensitivity] | None = Field(None, description="By parameter.", exclude_if=_is_none)
    search: SearchState | None = Field(
        None, description="With integers or logic, and after a global search.", exclude_if=_is_none
    )
    mesh: MeshState | None = Field(None, description="With a domain.", exclude_if=_is_none)
    objectives: list[float | None] | None = Field(
        None, description="With a list of objectives: the value of each.", exclude_if=_is_none
    )
    solutions: list[Alternative] | None = Field(
        None, description="If they were asked for: best first, from this one on.", exclude_if=_is_none
    )
    axes: dict[str, dict[str, list[str | None]]] | None = Field(
        None,
        description="For `variables`, `constraints` and `outputs`, by name: the set of each axis, where any has one.",
        exclude_if=_is_none,
    )
    _indexes: Indexes = PrivateAttr(default_factory=Indexes)

    def to_pandas(self, field: str = "variables") -> dict[str, Any]:
        """By name, each variable and output as a number, a Series or a DataFrame, with the labels that went in.

        `field` may also be `constraints`, `shadow_prices` or `standard_errors`.
        """
        return import_module("cmo_engine.tables.frames").as_pandas(self, field)  # type: ignore[no-any-return]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the answer as tables, to a file whose name ends in .xlsx or .csv."""
        writing = import_module("cmo_engine.tables.writing")
        if (suffix := Path(path).suffix.lower()) not in (".xlsx", ".csv"):
            raise ValueError("End the file's name with .xlsx or .csv.")
        Path(path).write_bytes(writing.answer_workbook(self) if suffix == ".xlsx" else writing.answer_csv(self))

    def _repr_html_(self) -> str:
        return import_module("cmo_engine.tables.frames").as_html(self)  # type: ignore[no-any-return]


class Sizes(BaseModel):
    """Counts of scalars, with arrays and families expanded."""

    variables: int
    constraints: int
    equalities: int
    inequalities: int
    bounds: int
    jacobian_nonzeros: int
    hessian_nonzeros: int = Field(description="In one triangle of the Lagrangian's Hessian.")


class Typeset(BaseModel):
    """The problem as it was read, in LaTeX. Very long expressions and lists are cut short."""

    problem: str = Field(description="All of it, as one display.")
    objective: str | None
    constraints: dict[str, str]
    definitions: dict[str, str]
    bounds: dict[str, str]


class Validation(BaseModel):
    """A request that can be solved, as it was read."""

    sizes: Sizes
    variables: dict[str, list[int]] = Field(description="The shape of each variable; [] for a scalar.")
    constraints: dict[str, list[int]] = Field(description="The shape of each constraint; [] unless it is a family.")
    latex: Typeset
    methods: list[str] = Field(description="The methods that apply to this problem.")
    warnings: list[str]
