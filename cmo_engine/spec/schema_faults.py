"""Pydantic's errors, reworded as faults that say how to mend the request."""

import re
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from cmo_engine.spec.faults import MOST_FAULTS, Fault, did_you_mean, pointer, printable, quoted

# Keys from other solvers' interfaces, which are not spelt like ours.
_SYNONYMS = {
    "objective": "minimize",
    "subject_to": "constraints",
    "bounds": "variables",
    "data": "parameters",
    "lb": "lower",
    "ub": "upper",
    "min": "lower",
    "max": "upper",
    "x0": "start",
    "initial": "start",
    "tol": "tolerance",
    "maxiter": "max_steps",
    "timeout": "time_limit",
    "dt": "step",
}
_KINDS = {
    "model_type": "an object",
    "dict_type": "an object",
    "list_type": "a list, in square brackets",
    "tuple_type": "a list, in square brackets",
    "string_type": "text, in double quotes",
    "bool_type": "true or false",
    "bool_parsing": "true or false",
}


def schema_faults(error: ValidationError, model: type[BaseModel]) -> list[Fault]:
    """The faults that `error` found while validating a `model`."""
    return [_fault(details, model) for details in error.errors(include_url=False)[:MOST_FAULTS]]


def _fault(details: ErrorDetails, model: type[BaseModel]) -> Fault:
    kind, path, context = details["type"], details["loc"], details.get("ctx", {})
    if kind == "extra_forbidden":
        message = _unknown_key(str(path[-1]), _model_at(model, path[:-1]))
    elif kind == "missing":
        message = f"The key {quoted(path[-1])} is missing. Add it."
    elif kind == "literal_error":
        hint = did_you_mean(str(details["input"]), re.findall(r"'(\w+)'", context["expected"]))
        message = f"{quoted(details['input'])} is not a choice here.{hint} Use {context['expected']}."
    elif kind == "value_error":
        message = str(context["error"])
    elif kind == "entry":
        path, message = (*path, *context["path"]), context["message"]
    elif kind in _KINDS:
        message = f"This must be {_KINDS[kind]}, not {_described(details['input'])}."
    else:
        message = printable(details["msg"]).replace("Input should", "This must") + "."
    return Fault(pointer=pointer(*path), message=message)


def _described(value: object) -> str:
    names: dict[type, str] = {dict: "an object", list: "a list", type(None): "null"}
    return names.get(type(value)) or quoted(value)


def _unknown_key(key: str, model: type[BaseModel]) -> str:
    keys = _fields(model)
    hint = did_you_mean(_SYNONYMS[key] if _SYNONYMS.get(key) in keys else key, keys)
    for name, annotation in keys.items():
        if (inner := _model_in(annotation)) and key in _fields(inner):
            hint = f" It belongs inside '{name}'."
            break
    return f"Unknown key {quoted(key)}.{hint} The keys here are {', '.join(keys)}."


def _fields(model: type[BaseModel]) -> dict[str, Any]:
    return {field.alias or name: field.annotation for name, field in model.model_fields.items()}


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)


def _model_at(model: type[BaseModel], path: tuple[int | str, ...]) -> type[BaseModel]:
    for part in path:  # list indices and map keys name no model, and are passed over
        model = _model_in(_fields(model).get(str(part))) or model
    return model
