"""A request as the body of a call."""

from contextlib import suppress
from typing import Any

from pydantic import ValidationError
from pydantic_core import to_json

from cmo_client.errors import Refused
from cmo_engine import Request
from cmo_engine.spec.body import read_json
from cmo_engine.spec.request import RequestLike
from cmo_engine.spec.schema_faults import schema_faults
from cmo_engine.spec.symbolic import to_text


def _plain(value: Any) -> Any:
    if isinstance(value, Request):
        return value.model_dump(mode="json", exclude_unset=True)
    if hasattr(value, "to_dict"):  # from pandas: by label, rows first
        return value.T.to_dict()
    if hasattr(value, "tolist"):
        return value.tolist()
    if (text := to_text(value)) is value:
        raise TypeError(f"{type(value).__name__} cannot be sent as JSON.")
    return float(value) if getattr(value, "is_number", False) else text


def normalized(request: RequestLike) -> Any:
    """With SymPy and NumPy values made plain."""
    return _plain(request) if isinstance(request := checked(request), Request) else request


def checked(request: RequestLike) -> Any:
    """Returns a Request. A faulty one is left as it is for the server, which finds all its faults."""
    if isinstance(request, str | bytes):
        request = read_json(request)
    try:
        return request if isinstance(request, Request) else Request.model_validate(request)
    except ValidationError as error:
        with suppress(ValueError):
            to_json(request)
            return request
        faults = schema_faults(error, Request)
        raise Refused(422, str(faults[0]), faults) from None


def encoded(body: Any) -> bytes:
    return to_json(body, fallback=_plain, inf_nan_mode="strings")
