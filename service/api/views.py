"""The tasks behind the page's own routes: what it shows of a job beside its result, and of a data file."""

import json
from collections import Counter
from contextlib import suppress
from typing import Any, Literal

from pydantic import Base64Bytes, BaseModel, ValidationError
from pydantic_core import to_json

from cmo_engine import Limits, RequestError, Result
from cmo_engine.arrays import plain
from cmo_engine.running.landscape import landscape as sampled
from cmo_engine.running.preparation import read_request
from cmo_engine.running.usage import usage_of
from cmo_engine.spec.schema_faults import schema_faults
from cmo_engine.tables.reading import Options, add_data
from cmo_engine.tables.uses import table_in
from service.fit import fit_of
from worker.channel import Message

_LONGEST_TITLE = 120  # characters
_MOST_READINGS = 20_000  # that are drawn


class _Upload(BaseModel):
    request: dict[str, Any]
    files: dict[str, Base64Bytes]
    sheets: list[str] = []
    decimal: Literal["point", "comma"] | None = None


def _answer(value: Any) -> Message:
    return Message({}, [to_json(value)])


def landscape(arguments: dict[str, Any], payloads: list[bytes]) -> Message:
    return _answer(sampled(payloads[0], arguments["window"], Limits(**arguments["limits"])))


def data(arguments: dict[str, Any], payloads: list[bytes]) -> Message:
    """A draft request with the data of some files in it, and how they were read."""
    try:
        given = _Upload.model_validate_json(payloads[0])
    except ValidationError as error:
        raise RequestError(schema_faults(error, _Upload)) from None
    request, files = given.request | {"problem": table_in(given.request, "problem")}, list(given.files.items())
    reading = add_data(request, files, Options(given.sheets, given.decimal))
    found = {key: table_in(request["problem"], key) for key in ("sets", "parameters")}
    return _answer(found | {"tables": reading.tables, "notes": reading.notes})


def brief(arguments: dict[str, Any], payloads: list[bytes]) -> Message:
    """What a request solves, and how."""
    request = read_request(payloads[0], Limits(**arguments["limits"]))
    problem, given = request.problem, request.problem.minimize or request.problem.maximize or ""
    return _answer(
        {
            "sense": "maximize" if problem.maximize else "minimize",
            "objective": (given if isinstance(given, str) else ", then ".join(given))[:_LONGEST_TITLE],
            "constraints": len(problem.constraints),
            "method": request.method.model_dump(include={"name", "kp", "ki"}),
            "search": request.search,
        }
    )


def view(arguments: dict[str, Any], payloads: list[bytes]) -> Message:
    """From a request and its result: the use of each limit, and the curve of a fit. Either may be null."""
    limits, result = Limits(**arguments["limits"]), Result.model_validate_json(payloads[1])
    request, constraints = read_request(payloads[0], limits), None
    if result.mesh or (request.integrator and request.integrator.time):
        return _answer({})
    with suppress(RequestError):
        constraints = usage_of(request.problem, result, limits)
    return _answer({"constraints": constraints, "fit": _fit(json.loads(payloads[0]), result, limits)})


def _fit(request: dict[str, Any], result: Result, limits: Limits) -> dict[str, Any] | None:
    lists = {
        name: values
        for name, values in table_in(request["problem"], "parameters").items()
        if isinstance(values, list) and all(isinstance(value, int | float) for value in values)
    }
    rows = max(Counter(map(len, lists.values())).items(), key=lambda each: each[::-1], default=(0, 0))[0]
    columns = {name: list(map(float, values)) for name, values in lists.items() if len(values) == rows}
    # An output that is as long as the data need not be a fit of it.
    fit = 2 < rows <= _MOST_READINGS and fit_of(request, columns, result.model_copy(update={"outputs": None}), limits)
    if not fit:
        return None
    numbers = {"x": plain(fit.x), "y": plain(fit.y), "fitted": plain(fit.fitted), "curve": list(map(plain, fit.curve))}
    return {"names": fit.names, **numbers}
