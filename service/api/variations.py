"""From the body of a batch to its requests."""

import json
from typing import Any

from pydantic import ValidationError

from cmo_client.models import BatchRequest
from cmo_engine import Fault, RequestError
from cmo_engine.language.reading.tokens import canonical
from cmo_engine.spec.faults import did_you_mean, quoted, refusal
from cmo_engine.spec.schema_faults import schema_faults
from cmo_engine.tables.uses import mentioned


def variations_of(body: Any, most: int, most_queued: int) -> list[dict[str, Any]]:
    try:
        BatchRequest.model_validate(body)
    except ValidationError as error:
        # The request alone need not be whole: the variations may complete it.
        faults = [fault for fault in schema_faults(error, BatchRequest) if not fault.pointer.startswith("/request/")]
        if faults:
            raise RequestError(faults) from None
    variations: list[dict[str, Any]] = body["variations"]
    if (count := len(variations)) > most:
        raise refusal("/variations", f"{count:,} variations are past the limit of {most:,}. Split the batch.")
    if count > most_queued:
        raise refusal("/variations", f"These are past the limit of {most_queued:,} queued jobs. Split the batch.")
    return variations


def varied(request: Any, variations: list[dict[str, Any]], most_bytes: int) -> list[Any]:
    """Their size is checked first. What a patch leaves alone is measured once."""
    sizes: dict[int, int] = {}

    def size_of(value: Any) -> int:
        if id(value) not in sizes:
            sizes[id(value)] = len(json.dumps(value, ensure_ascii=False, separators=(",", ":")))
        return sizes[id(value)]

    def growth(target: Any, patch: Any) -> int:
        if not (isinstance(target, dict) and isinstance(patch, dict)):
            return size_of(patch) - size_of(target)
        return sum(growth(target.get(key), value) for key, value in patch.items())

    check_size(sum(size_of(request) + growth(request, patch) for patch in variations), most_bytes)
    return [merge_patch(request, patch) for patch in variations]


def check_size(size: int, most_bytes: int) -> None:
    if size > most_bytes:
        raise refusal(
            "/variations", f"Together these jobs are past the limit of {most_bytes:,} bytes. Split the batch."
        )


def merge_patch(target: Any, patch: Any) -> Any:
    """RFC 7396."""
    if not isinstance(patch, dict):
        return patch
    result = dict(target) if isinstance(target, dict) else {}
    for key, value in patch.items():
        if value is None:
            result.pop(key, None)
        else:
            result[key] = merge_patch(result.get(key), value)
    return result


def located_in_batch(fault: Fault, place: int, patch: Any) -> Fault:
    """The fault pointed into the variation if that wrote the field, and else into the request."""
    for part in fault.pointer.split("/")[1:]:
        key = part.replace("~1", "/").replace("~0", "~")
        if isinstance(patch, dict):
            if key not in patch:
                message = f"{fault.message} (Found with variation {place}.)"
                return Fault(pointer=f"/request{fault.pointer}", message=message, column=fault.column)
            patch = patch[key]
    return Fault(pointer=f"/variations/{place}{fault.pointer}", message=fault.message, column=fault.column)


def idle_parameters(request: dict[str, Any], patch: dict[str, Any]) -> list[str]:
    """Returns a warning for each parameter that the patch sets, and that the varied request never mentions."""
    changed = (patch.get("problem") or {}).get("parameters") or {}
    if not (names := [name for name, value in changed.items() if value is not None]):
        return []
    words = mentioned(request)
    used = [name for name in request["problem"]["parameters"] if canonical(name) in words]
    return [
        f"This variation sets {quoted(name)}, which the problem does not use.{did_you_mean(name, used, 0.5)}"
        for name in names
        if canonical(name) not in words
    ]
