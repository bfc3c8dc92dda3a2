"""From what a client sent to a solver that is ready to run; or to all that is wrong with it."""

import gc
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from pydantic import ValidationError

from cmo_engine.dynamics.collocation import Meshes
from cmo_engine.dynamics.problem import Continuous, needs_a_mesh
from cmo_engine.dynamics.transcription import Transcribed
from cmo_engine.explanation.residuals import count_of_squares
from cmo_engine.graph.evaluation.parts import compiled
from cmo_engine.graph.evaluation.program import Program
from cmo_engine.graph.masking import MaskingAlgebra
from cmo_engine.graph.model import Model, Statement
from cmo_engine.language.problem import Variation, build_model, parse_problem, read_problem
from cmo_engine.language.reading.source import read_source
from cmo_engine.methods.auto.solver import AutoSolver
from cmo_engine.methods.flows.solver import FlowSolver
from cmo_engine.methods.globally.fits import is_small_fit
from cmo_engine.methods.globally.second_look import FitSolver
from cmo_engine.methods.globally.solver import SearchSolver
from cmo_engine.methods.run import Solver
from cmo_engine.reformulation.formulation import Formulation, most_nonzeros
from cmo_engine.reformulation.order import rewrites_of_auto
from cmo_engine.running.memory import check_memory
from cmo_engine.running.starts import check_warm_start
from cmo_engine.spec.body import read_json
from cmo_engine.spec.faults import Fault, RequestError, did_you_mean, quoted, refusal
from cmo_engine.spec.limits import Limits
from cmo_engine.spec.numbers import AT_ONCE, flatten
from cmo_engine.spec.problem import Problem
from cmo_engine.spec.request import Request, RequestLike
from cmo_engine.spec.result import Result
from cmo_engine.spec.schema_faults import schema_faults

# When the request does not say, a trajectory has at most so many points, and so many values.
_DEFAULT_POINTS, _DEFAULT_TRAJECTORY_VALUES = 500, 20_000


@dataclass(frozen=True)
class Prepared:
    request: Request
    model: Model
    solver: Solver
    max_points: int
    varied: Model | None  # with the parameters of the sensitivities as variables
    continuous: Continuous | None = None  # with a domain or integrals; the model is that on the mesh below
    meshes: Meshes | None = None

    def on(self, transcribed: Transcribed, limits: Limits) -> "Prepared":
        """Returns the same on a later mesh, for its explanations."""
        moved = replace(self, model=transcribed.model, meshes=transcribed.meshes, varied=None)
        if self.varied and self.continuous:
            variation = Variation(list(dict.fromkeys(self.request.sensitivities)), transcribed.model)
            moved = replace(moved, varied=self.continuous.on(transcribed.meshes, variation).model)
        return moved

    def with_masks(self, limits: Limits) -> Statement:
        """Returns the problem read again, as graph/masking.py does."""
        if self.continuous and self.meshes:
            return self.continuous.on(self.meshes, algebra=MaskingAlgebra()).model.statement
        return build_model(parse_problem(self.request.problem, limits), limits, algebra=MaskingAlgebra()).statement


@contextmanager
def no_collection() -> Iterator[None]:
    """Parsing makes many small objects and no cycles; searching them for cycles would double its time."""
    was_enabled = gc.isenabled()
    if was_enabled:  # else another thread may have enabled it meanwhile, and nobody would again
        gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def read_request(given: RequestLike, limits: Limits) -> Request:
    """Check the request's form. If that fails, the faults of its expressions are reported along with it."""
    if isinstance(given, Request):
        return given
    with no_collection():
        value = read_json(given) if isinstance(given, str | bytes) else given
        problem = value.get("problem") if isinstance(value, Mapping) else None
        for key, limit in (("variables", limits.variables), ("constraints", limits.constraints)):
            entries = problem.get(key) if isinstance(problem, Mapping) else None
            if isinstance(entries, list | dict) and len(entries) > limit:
                raise refusal(f"/problem/{key}", f"{len(entries):,} {key} are past the limit of {limit:,}.")
        try:
            return Request.model_validate(value, context=AT_ONCE)
        except ValidationError as error:
            faults = schema_faults(error, Request)
        integrator = value.get("integrator") if isinstance(value, Mapping) else None
        time = integrator.get("time") if isinstance(integrator, Mapping) else None
        raise RequestError(faults + _expression_faults(problem, time if isinstance(time, str) else None, limits))


@np.errstate(all="ignore")
def _expression_faults(problem: Any, time: str | None, limits: Limits) -> list[Fault]:
    faults: list[Fault] = []
    try:
        stated = Problem.model_validate(problem)
        Continuous(stated, {}, limits) if needs_a_mesh(stated, {}) else read_problem(stated, limits, time=time)
    except RequestError as error:
        return error.errors
    except ValidationError:  # names cannot be trusted, but syntax can still be checked
        given = problem if isinstance(problem, Mapping) else {}
        texts = {key: given.get(key) for key in ("minimize", "maximize")}
        if isinstance(constraints := given.get("constraints"), list):
            texts |= {f"constraints/{place}": text for place, text in enumerate(constraints[:1000])}
        for key, text in texts.items():
            if isinstance(text, str):
                read_source(f"/problem/{key}", text, limits.depth, faults)
    return faults


def prepare(given: RequestLike, limits: Limits, warm_start: Result | None, megabytes: int | None = None) -> Prepared:
    """`megabytes` is the memory that the solve will have, where that is known."""
    request = read_request(given, limits)
    faults = _setting_faults(request, limits)
    with _together(faults):
        model, continuous = _read(request, limits, warm_start, megabytes)
        max_points = _max_points(request, model, limits, faults)
        varied = _check_explanations(request, model, limits, continuous)
        solver = solver_for(request, model, limits)
    return Prepared(request, model, solver, max_points, varied, continuous)


def check(request: Request, limits: Limits, warm_start: Result | None, megabytes: int, solver_nonzeros: int) -> Model:
    """Refuses what `prepare` refuses, but sets up no solver where that could find no fault.

    `solver_nonzeros` is the limit that the solve will have. Those of the check may be lower, to bound its own time.
    """
    faults = _setting_faults(request, limits)
    with _together(faults):
        model, continuous = _read(request, limits, warm_start, megabytes)
        _max_points(request, model, limits, faults)
        _check_explanations(request, model, limits, continuous)
        if not _is_plain(request) or most_nonzeros(model.statement) > solver_nonzeros:
            solver_for(request, model, limits)
    return model


@contextmanager
def _together(faults: list[Fault]) -> Iterator[None]:
    """Raises these faults along with any that the block raises."""
    try:
        with np.errstate(all="ignore"):
            yield
    except RequestError as error:
        faults = error.errors + faults
    if faults:
        raise RequestError(faults)


def _read(
    request: Request, limits: Limits, warm_start: Result | None, megabytes: int | None
) -> tuple[Model, Continuous | None]:
    with no_collection():
        time = request.integrator.time if request.integrator else None
        continuous = None
        if needs_a_mesh(request.problem, request.outputs):
            _refuse_beside_a_mesh(request)
            continuous = Continuous(request.problem, request.outputs, limits, warm_start)
        model = (
            continuous.first.model if continuous else read_problem(request.problem, limits, request.outputs, time=time)
        )
    if request.method.name != "auto" and request.problem.variables is None and "t" in model.variable_layout.blocks:
        model.warnings.append(
            "'t' is read as a variable. If it is the flow's time, add \"time\": \"t\" and a 't_end' to 'integrator'."
        )
    model.warnings[:0] = request.notes
    if warm_start:
        model.warnings.extend(check_warm_start(model, warm_start))
    if megabytes:
        check_memory(model.statement, megabytes, _is_plain(request) and not len(model.statement.integers))
    return model, continuous


def _refuse_beside_a_mesh(request: Request) -> None:
    objectives = request.problem.minimize or request.problem.maximize
    for where, is_given, advice in (
        ("/integrator/time", request.integrator and request.integrator.time, "Leave it out."),
        ("/multistart", request.multistart, 'Write "search": "global".'),
        ("/solutions", request.solutions, "Leave it out."),
        ("/problem", isinstance(objectives, list) and len(objectives) > 1, "Give one objective, and not a list."),
    ):
        if is_given:
            raise refusal(where, f"This does not go with a domain or an integral. {advice}")


def _sensitivity_values(request: Request, model: Model) -> int:
    parameters = (request.problem.parameters[name] for name in set(request.sensitivities))
    return sum(np.size(entry) for data in parameters for entry in flatten(data)) * (len(model.start) + 1)


def explanation_values(request: Request, model: Model) -> int:
    """Returns how many numbers the explanations add to a result."""
    n, outputs = len(model.start), model.outputs.layout.size if model.outputs else 0
    return (
        outputs
        + _sensitivity_values(request, model)
        + bool(request.statistics) * (outputs + 3 * n + 2 * min(n, 100) ** 2)
    )


def _check_explanations(request: Request, model: Model, limits: Limits, continuous: Continuous | None) -> Model | None:
    if model.is_moving and (request.statistics or request.sensitivities):
        key = "statistics" if request.statistics else "sensitivities"
        message = f"A problem that moves with 'time' has no {key}. Leave them out, or make the time a parameter."
        raise refusal(f"/{key}", message)
    if len(model.objectives) > 1 and (request.statistics or request.sensitivities):
        key = "statistics" if request.statistics else "sensitivities"
        raise refusal(f"/{key}", f"A list of objectives has no {key}. Leave them out, or give one objective.")
    if request.statistics in ("least_squares", "chi_squared"):
        count_of_squares(model.statement)
    if not (names := list(dict.fromkeys(request.sensitivities))):
        return None
    parameters = request.problem.parameters
    for place, name in enumerate(request.sensitivities):
        if name not in parameters:
            message = f"{quoted(name)} is not in 'parameters'.{did_you_mean(name, parameters)}"
            raise refusal(f"/sensitivities/{place}", message)
    if (count := _sensitivity_values(request, model)) > (limit := limits.explanation_values):
        raise refusal("/sensitivities", f"These have {count:,} values, past the limit of {limit:,}. Ask for fewer.")
    try:
        if continuous:
            return continuous.on(continuous.first.meshes, Variation(names, model)).model
        return read_problem(request.problem, limits, variation=Variation(names, model))
    except RequestError as error:
        fault = error.errors[0]
        cause = (
            fault.message if "limit" in fault.message else "It may not be a size, an index, a label or a table's xs."
        )
        raise refusal(
            "/sensitivities", f"The answer has no derivative in a parameter as it is used at {fault.pointer}. {cause}"
        ) from None


def _is_plain(request: Request) -> bool:
    return request.method.name == "auto" and not request.analysis


def solver_for(request: Request, model: Model, limits: Limits) -> Solver:
    solver: Solver
    if not _is_plain(request):
        _refuse_a_search(request, model)
    if request.method.name == "auto":
        is_on_a_mesh = model.is_transcribed and request.problem.domain is not None
        rewrites = rewrites_of_auto(limits.nonzeros, request.analysis, model.has_logic or not is_on_a_mesh)
        request = request.model_copy(update={"search": "local"}) if is_on_a_mesh else request  # it has its own starts
        is_searched = _is_searched(request, model)
        compiler = Program if request.analysis else partial(compiled, may_split=not is_searched)
        formulation = Formulation(model, limits.nonzeros, rewrites, compiler)
        if is_searched or len(formulation.program.statement.integers):
            solver = SearchSolver(request, formulation)
        elif _is_plain(request) and not request.multistart and is_small_fit(formulation.program):
            solver = FitSolver(request, formulation)
        else:
            solver = AutoSolver(request, formulation)
    else:
        solver = FlowSolver(request, model, limits)
    _ = solver.formulation.program.hessian  # planning it checks its size
    return solver


def _is_searched(request: Request, model: Model) -> bool:
    return request.search == "global" or bool(request.solutions and not len(model.statement.integers))


def _refuse_a_search(request: Request, model: Model) -> None:
    needs = {
        "integer variables": len(model.statement.integers),
        "conditions on variables as constraints or as numbers": model.has_logic,
        "list of objectives": len(model.objectives) > 1,
        "'solutions'": request.solutions,
        "global search": request.search == "global",
    }
    for what in (what for what, is_needed in needs.items() if is_needed):
        if request.method.name == "auto":
            raise refusal("/analysis", f"An analysis is of one closed loop, and takes no {what}. Leave out 'analysis'.")
        message = f"'{request.method.name}' follows a continuous flow, and takes no {what}. Use 'auto'."
        raise refusal("/method/name", message)


def _setting_faults(request: Request, limits: Limits) -> list[Fault]:
    faults = []
    if request.method.name == "auto" and request.integrator is not None:
        message = "The method 'auto' takes no 'integrator'. Leave it out, or set the method to 'pi', 'pdgd' or 'fl'."
        faults.append(Fault(pointer="/integrator", message=message))
    if request.multistart and request.search == "global":
        message = "A global search makes its own starts. Leave out 'multistart'."
        faults.append(Fault(pointer="/multistart", message=message))
    if (request.solutions or 0) > limits.starts:
        faults.append(Fault(pointer="/solutions", message=f"This is past the limit of {limits.starts:,}."))
    if request.multistart and request.multistart.starts > limits.starts:
        message = f"{request.multistart.starts:,} starts are past the limit of {limits.starts:,}."
        faults.append(Fault(pointer="/multistart/starts", message=message))
    return faults


def _max_points(request: Request, model: Model, limits: Limits, faults: list[Fault]) -> int:
    columns = model.variable_layout.size + model.row_layout.size + model.row_layout.gaps + 5
    asked, allowed = request.trajectory.max_points, max(limits.trajectory_values // columns, 2)
    if asked is None:
        return min(_DEFAULT_POINTS, max(_DEFAULT_TRAJECTORY_VALUES // columns, 2), allowed)
    if asked > allowed:
        message = (
            f"With {columns:,} columns, this many points are past the limit of {limits.trajectory_values:,} values. "
            f"Ask for at most {allowed:,}."
        )
        faults.append(Fault(pointer="/trajectory/max_points", message=message))
    return asked
