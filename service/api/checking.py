"""The tasks that read a posted body, and find its faults."""

import hashlib
import json
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import monotonic
from typing import Any

from pydantic_core import to_json

from cmo_engine import Fault, Limits, RequestError, Result
from cmo_engine.running.preparation import check, explanation_values, prepare, read_request
from cmo_engine.running.validation import described
from cmo_engine.spec.body import read_json
from cmo_engine.spec.faults import MOST_FAULTS, quoted, refusal
from cmo_engine.spec.request import Request
from service.api.variations import check_size, idle_parameters, located_in_batch, merge_patch, variations_of, varied
from service.receivers import check_webhook
from worker.channel import Message

_BYTES_A_COLUMN = 200  # the most that a variable or a constraint takes in a result and in the shortest trajectory
_BYTES_A_RUN, _BYTES_A_VALUE = 200, 25
_BATCH_BODIES = 8  # the jobs of a batch may together be this many times the largest body


class _OutOfTime(BaseException):
    pass


@contextmanager
def _interrupted_at(deadline: float | None) -> Iterator[None]:
    """Raises _OutOfTime when the monotonic clock gets there. With a deadline, it is for a helper's main thread."""

    def interrupt(*_: object) -> None:
        raise _OutOfTime

    if deadline is None:
        yield
        return
    if (seconds := deadline - monotonic()) <= 0:
        raise _OutOfTime
    signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def admit(arguments: dict[str, Any], payloads: list[bytes]) -> Message:
    """The jobs of a body, then its variations. If they start from earlier jobs, it first asks for those results."""
    value = read_json(payloads[0])
    variations = (
        variations_of(value, arguments["max_batch"], arguments["max_queued"]) if arguments["is_batch"] else None
    )
    webhook = value.get("webhook") if variations else None
    check_webhook(webhook, arguments["webhook_urls"])
    most_bytes = _BATCH_BODIES * arguments["max_body_bytes"]
    requests = [value] if variations is None else varied(value["request"], variations, most_bytes)
    earlier_ids = [each.get("warm_start") if isinstance(each, dict) else None for each in requests]
    fingerprint = arguments["may_repeat"] and hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
    if "earlier" not in arguments and (wanted := sorted({id for id in earlier_ids if isinstance(id, str)})):
        return Message({"wanted": wanted, "fingerprint": fingerprint}, [])
    earlier = dict(zip(arguments.get("earlier", ()), payloads[1:], strict=True))
    if variations:
        check_size(sum(len(earlier[id]) for id in earlier_ids if isinstance(id, str)), most_bytes)
    jobs, stored = [], []
    faults: dict[str, Fault] = {}
    for place, given in enumerate(requests):
        try:
            job, text = _job(given, earlier, arguments)
        except RequestError as error:
            if variations is None:
                raise
            for fault in error.errors:
                located = located_in_batch(fault, place, variations[place])
                faults.setdefault(located.pointer + fault.message, located)
            if len(faults) >= MOST_FAULTS:
                break
            continue
        if variations and (warnings := idle_parameters(given, variations[place])):
            job["labels"]["warnings"] = json.dumps(warnings)
        jobs.append(job)
        stored.append(text)
    if faults:
        raise RequestError(faults.values())
    patches = [to_json(patch, inf_nan_mode="strings") for patch in variations or ()]
    return Message({"jobs": jobs, "fingerprint": fingerprint, "webhook": webhook}, stored + patches)


def _check_time_limit(request: Request, arguments: dict[str, Any]) -> None:
    if request.stop.time_limit > (limit := arguments["max_time_limit"]):
        raise refusal("/stop/time_limit", f"This is past the server's limit of {limit:g} s. Lower it.")


def _job(given: Any, earlier: dict[str, bytes], arguments: dict[str, Any]) -> tuple[dict[str, Any], bytes]:
    limits = Limits(**arguments["limits"])
    request = read_request(given if isinstance(given, dict) else json.dumps(given), limits)
    if "time_limit" not in request.stop.model_fields_set and request.stop.time_limit > arguments["max_time_limit"]:
        given = merge_patch(given, {"stop": {"time_limit": arguments["max_time_limit"]}})
        request = read_request(given, limits)
    _check_time_limit(request, arguments)
    check_webhook(request.webhook, arguments["webhook_urls"])
    warm_start = None
    if request.warm_start is not None:
        if not earlier.get(request.warm_start):
            raise refusal(
                "/warm_start", f"There is no job {quoted(request.warm_start)} with a result. Name one that has ended."
            )
        warm_start = Result.model_validate_json(earlier[request.warm_start])
    reserved = 10 * _BYTES_A_COLUMN
    with suppress(_OutOfTime), _interrupted_at(arguments["check_until"]):  # what is left to check, the worker will
        model = check(request, limits, warm_start, arguments["memory_megabytes"], arguments["solver_nonzeros"])
        reserved += _BYTES_A_COLUMN * (model.variable_layout.size + model.row_layout.size)
        reserved += _BYTES_A_VALUE * explanation_values(request, model)
    reserved += _BYTES_A_RUN * (request.multistart.starts if request.multistart else 0)
    try:
        text = json.dumps(given, allow_nan=False, ensure_ascii=False, separators=(",", ":"))
    except ValueError:  # a bound such as 1e999, which stands for none
        text = request.to_json()
    return {
        "time_limit": request.stop.time_limit,
        "reserved": reserved,
        "warm_start": request.warm_start,
        "deadline": request.deadline,
        "labels": {"name": request.name, "webhook": request.webhook},
    }, text.encode()


def validate(arguments: dict[str, Any], payloads: list[bytes]) -> Message:
    limits = Limits(**arguments["limits"])
    request = read_request(payloads[0], limits)
    if "time_limit" in request.stop.model_fields_set:
        _check_time_limit(request, arguments)
    check_webhook(request.webhook, arguments["webhook_urls"])
    prepared = prepare(request, limits, None, arguments["memory_megabytes"])
    return Message({}, [described(prepared, limits).model_dump_json().encode()])
