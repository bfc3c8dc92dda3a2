"""What a client asks for."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import (
    ConfigDict,
    Field,
    field_validator,
    model_validator,
)

from cmo_engine.spec.numbers import (
    READ_WHOLE,
    Numbers,
)
from cmo_engine.spec.parts import (
    Count,
    Expression,
    Named,
    NotNegative,
    Number,
    Part,
    Positive,
    Seed,
    field_fault,
)
from cmo_engine.spec.problem import Problem

DEFAULT_TOLERANCE = 1e-8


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
    metric: Literal["euclidean", "newton"] | None = Field(
        None, description="For `fl`: `newton` multiplies the plant's rate by the inverse of the Lagrangian's Hessian."
    )
    kinks: Literal["subgradient", "proximal"] | None = Field(
        None, description="`proximal` takes the objective's `Abs`, norms and `Max` by their proximal operators."
    )
    mu: Positive | None = Field(None, description="For `proximal` kinks: the operators' parameter. Left out, tuned.")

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
        self._refuse_unless(("pi", "pdgd", "fl"), "ki", "inequalities", "kinks", "mu")
        self._refuse_unless(("fl",), "law", "factorization", "cg_steps", "perturbation", "metric")
        if self.mu is not None and self.kinks != "proximal":
            raise field_fault("mu", '\'mu\' needs "kinks": "proximal". Add that, or leave it out.')
        if self.metric == "newton":
            self._refuse_beside_newton()
        if self.law is not None and (self.kp is not None or self.ki is not None):
            raise field_fault("law", "A 'law' takes the place of 'kp' and 'ki'. Give one or the other.")
        if self.cg_steps is not None and self.factorization != "cg":
            raise field_fault("cg_steps", '\'cg_steps\' needs "factorization": "cg". Add that, or leave it out.')
        return self

    def _refuse_beside_newton(self) -> None:
        if self.kinks == "proximal":
            raise field_fault("kinks", "A kink has no Hessian for the Newton metric. Leave out 'metric' or 'kinks'.")
        if self.factorization not in (None, "auto") or self.perturbation:
            field = "perturbation" if self.perturbation else "factorization"
            raise field_fault(field, f"The Newton metric does not invert JJᵀ. Leave out 'metric' or '{field}'.")


class Integrator(Named):
    """How the closed loop of `pi`, `pdgd` or `fl` is integrated."""

    name: Literal["auto", "euler", "rk45", "bdf", "lsoda"] = Field(
        "auto", description="`auto` adapts its step and copes with stiffness."
    )
    step: Positive | None = Field(None, description="For `euler`: the step. Left out, a stable one is chosen.")
    t_end: Positive | None = Field(None, description="The time at which to stop. Left out, there is none.")
    rtol: Positive | None = Field(None, description="Relative error allowed in an adaptive step.")
    atol: Positive | None = Field(None, description="Absolute error allowed in an adaptive step.")
    time: str | None = Field(
        None, max_length=200, description="The name by which the problem may use the flow's time. Needs `t_end`."
    )

    @model_validator(mode="after")
    def _settings_fit_the_name(self) -> Self:
        self._refuse_unless(("euler",), "step")
        self._refuse_unless(("auto", "rk45", "bdf", "lsoda"), "rtol", "atol")
        if self.time is not None and self.t_end is None:
            raise field_fault("time", "A problem that moves with 'time' has no end of its own. Add 't_end'.")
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
    mesh_tolerance: Annotated[Positive, Field(le=0.1)] = Field(
        1e-6, description="With a domain or integrals: the error that a mesh may leave, of each quantity's own size."
    )
    gap: NotNegative = Field(1e-4, description="In a search: the share of the objective that is not worth a search.")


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
            raise field_fault("high", f"'high' ({high:g}) must lie a finite distance above 'low' ({low:g}).")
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
    search: Literal["local", "global"] = Field(
        "local", description="`global` seeks the best point anywhere within the bounds, and a proof of that."
    )
    solutions: Count | None = Field(
        None,
        description="List up to so many solutions, best first. With integers they "
        "differ in those. Without, they are distinct minima or roots, and the search is global.",
    )
    trajectory: TrajectorySettings = TrajectorySettings()
    warm_start: str | None = Field(
        None, max_length=200, description="Id of a job whose point and multipliers, matched by name, are the start."
    )
    analysis: bool = Field(False, description="Add the theory's constants and the closed-loop poles to the result.")
    outputs: dict[str, Expression] = Field({}, description="Expressions by name, to be evaluated at the answer.")
    statistics: Literal["least_squares", "chi_squared", "likelihood"] | None = Field(
        None,
        description="Add standard errors. The objective is a sum of squares, one of residuals over their known errors, "
        "or a log-likelihood.",
    )
    sensitivities: list[str] = Field([], description="Parameters in which to differentiate the answer.")
    deadline: Annotated[Positive, Field(le=1e9)] | None = Field(
        None,
        description="Seconds from acceptance, the wait in the queue included. A job that has not begun by then is "
        "cancelled. For one that has, it acts as the time limit.",
    )
    name: str | None = Field(None, min_length=1, max_length=200, description="Labels the job in lists.")
    notes: list[Annotated[str, Field(max_length=2000)]] = Field(
        [], max_length=100, description="Repeated in the result's `warnings`. They say how data was read from files."
    )
    webhook: str | None = Field(None, max_length=2000, description="A URL that a server posts to when the job ends.")

    def to_json(self) -> str:
        """The request as JSON, with only the keys that were given."""
        return self.model_dump_json(exclude_unset=True)


RequestLike: TypeAlias = Request | Mapping[str, Any] | str | bytes
