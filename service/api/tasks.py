"""The API's work that can take long: reading requests, and making tables. It knows no HTTP and no Redis.

Each task takes JSON arguments and raw payloads and gives the same back, so that it can run in a helper process.
"""

import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal

from pydantic import Base64Bytes, BaseModel, ValidationError
from pydantic_core import to_json

from cmo_client.models import Batch, BatchRow
from cmo_engine import Limits, RequestError, Result
from cmo_engine.running.landscape import landscape
from cmo_engine.running.thinning import thinned
from cmo_engine.spec.schema_faults import schema_faults
from cmo_engine.tables.reading import Options, add_data
from cmo_engine.tables.uses import table_in
from cmo_engine.tables.writing import answer_csv, answer_workbook
from service.api import checking
from service.tables import batch_csv, trajectory_csv
from worker.channel import ChannelClosed, Message, parent_channel


def run(message: Message) -> Message:
    try:
        return _TASKS[message.header["task"]](message.header, message.payloads)
    except RequestError as error:
        return Message({"faults": [fault.model_dump() for fault in error.errors]}, [])
    except RecursionError:
        return Message({"faults": [{"pointer": "", "message": "The JSON is nested past the limit."}]}, [])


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


def _answer_tables(arguments: dict[str, Any], payloads: list[bytes]) -> Message:
    result = Result.model_validate_json(payloads[0])
    return Message({}, [answer_workbook(result) if arguments["format"] == "xlsx" else answer_csv(result)])


def _data(arguments: dict[str, Any], payloads: list[bytes]) -> Message:
    """For the page: a draft request with the data of some files in it, and how they were read."""
    try:
        given = _Upload.model_validate_json(payloads[0])
    except ValidationError as error:
        raise RequestError(schema_faults(error, _Upload)) from None
    request, files = given.request | {"problem": table_in(given.request, "problem")}, list(given.files.items())
    reading = add_data(request, files, Options(given.sheets, given.decimal))
    found = {key: table_in(request["problem"], key) for key in ("sets", "parameters")}
    return Message({}, [to_json(found | {"tables": reading.tables, "notes": reading.notes})])


class _Upload(BaseModel):
    request: dict[str, Any]
    files: dict[str, Base64Bytes]
    sheets: list[str] = []
    decimal: Literal["point", "comma"] | None = None


_TASKS: dict[str, Callable[[dict[str, Any], list[bytes]], Message]] = {
    "admit": checking.admit,
    "validate": checking.validate,
    "trajectory": _trajectory,
    "multipliers": _multipliers,
    "batch_ids": _batch_ids,
    "batch_table": _batch_table,
    "landscape": _landscape,
    "answer_tables": _answer_tables,
    "data": _data,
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
