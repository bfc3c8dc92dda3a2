"""The API's work that can take long: reading requests, and making tables. It knows no HTTP and no Redis.

Each task takes JSON arguments and raw payloads and gives the same back, so that it can run in a helper process.
"""

import hashlib
import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pydantic_core import to_json

from cmo_client.models import Batch, BatchRow
from cmo_engine import Fault, Limits, RequestError, Result
from cmo_engine.running.landscape import landscape
from cmo_engine.running.preparation import check, explanation_values, prepare, read_request
from cmo_engine.running.thinning import thinned
from cmo_engine.running.validation import described
from cmo_engine.spec.body import read_json
from cmo_engine.spec.faults import MOST_FAULTS, quoted, refusal
from cmo_engine.spec.request import Request
from service.api.variations import check_size, located_in_batch, merge_patch, variations_of, varied
from service.data.cells import DataError
from service.data.table import read_table
from service.receivers import check_webhook
from service.tables import batch_csv, trajectory_csv
from worker.channel import ChannelClosed, Message, parent_channel

_BYTES_A_COLUMN = 200  # the most that a variable or a constraint takes in a result and in the shortest trajectory
_BYTES_A_RUN, _BYTES_A_VALUE = 200, 25
_BATCH_BODIES = 8  # the jobs of a batch may together be this many times the largest body


def run(message: Message) -> Message:
    try:
        return _TASKS[message.header["task"]](message.header, message.payloads)
    except RequestError as error:
        return Message({"faults": [fault.model_dump() for fault in error.errors]}, [])
    except RecursionError:
        return Message({"faults": [{"pointer": "", "message": "The JSON is nested past the limit."}]}, [])


def _admit(arguments: dict[str, Any], payloads: list[bytes]) -> Message:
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
    model = check(request, limits, warm_start, arguments["memory_megabytes"], arguments["solver_nonzeros"])
    reserved = _BYTES_A_COLUMN * (model.variable_layout.size + model.row_layout.size + 10)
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
        "labels": [request.name, request.webhook],
    }, text.encode()


def _validate(arguments: dict[str, Any], payloads: list[bytes]) -> Message:
    limits = Limits(**arguments["limits"])
    request = read_request(payloads[0], limits)
    if "time_limit" in request.stop.model_fields_set:
        _check_time_limit(request, arguments)
    check_webhook(request.webhook, arguments["webhook_urls"])
    prepared = prepare(request, limits, None, arguments["memory_megabytes"])
    return Message({}, [described(prepared, limits).model_dump_json().encode()])


def _trajectory(arguments: dict[str, Any], payloads: list[bytes]) -> Message:
    columns = json.loads(payloads[0])
    if arguments["max_points"]:
        columns = thinned(columns, arguments["max_points"])
    return Message({}, [trajectory_csv(columns) if arguments["format"] == "csv" else json.dumps(columns).encode()])


def _multipliers(arguments: dict[str, Any], payloads: list[bytes]) -> Message:
    return Message({}, [json.dumps(json.loads(payloads[0])["multipliers"]).encode()])


def _batch_ids(arguments: dict[str, Any], payloads: list[bytes]) -> Message:
    return Message({"ids": [member["id"] for member in json.loads(payloads[0])]}, [])


def _batch_table(arguments: dict[str, Any], payloads: list[bytes]) -> Message:
    """From the batch's members, and then the summary of each."""
    members = zip(json.loads(payloads[0]), arguments["statuses"], payloads[1:], strict=True)
    rows = [BatchRow(**member, status=status, **json.loads(summary or "{}")) for member, status, summary in members]
    if arguments["format"] == "csv":
        return Message({}, [batch_csv([row.model_dump() for row in rows])])
    batch = Batch(id=arguments["id"], has_ended=all(row.status not in ("queued", "running") for row in rows), jobs=rows)
    return Message({}, [batch.model_dump_json().encode()])


def _landscape(arguments: dict[str, Any], payloads: list[bytes]) -> Message:
    return Message(
        {}, [json.dumps(landscape(payloads[0], arguments["window"], Limits(**arguments["limits"]))).encode()]
    )


def _columns(arguments: dict[str, Any], payloads: list[bytes]) -> Message:
    """All that can be read of a data file, for the page."""
    try:
        table = read_table(payloads[0], arguments["decimal"], None, arguments["sheet"])
    except DataError as error:
        raise refusal("", str(error)) from None
    columns: dict[str, Any] = {}
    for place, name in enumerate(table.names):
        try:
            columns |= table.columns({name: place}, is_whole=True) if name and name not in columns else {}
        except DataError as error:
            table.notes.append(f"The column {quoted(name)} is left out. {error}")
    return Message({}, [json.dumps({"columns": columns, "notes": table.notes}).encode()])


_TASKS: dict[str, Callable[[dict[str, Any], list[bytes]], Message]] = {
    "admit": _admit,
    "validate": _validate,
    "trajectory": _trajectory,
    "multipliers": _multipliers,
    "batch_ids": _batch_ids,
    "batch_table": _batch_table,
    "landscape": _landscape,
    "columns": _columns,
}


def main() -> None:
    channel = parent_channel()
    with suppress(ChannelClosed):
        while message := channel.receive(None):
            try:
                answer = run(message)
            except MemoryError:
                answer = Message({"out_of_memory": True}, [])
            channel.send(answer.header, *answer.payloads)


if __name__ == "__main__":
    main()
