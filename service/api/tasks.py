"""The API's work that can take long: reading requests, and making tables. It knows no HTTP and no Redis.

Each task takes JSON arguments and raw payloads and gives the same back, so that it can run in a helper process.
"""

import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from cmo_client.models import Batch, BatchRow
from cmo_engine import Limits, RequestError
from cmo_engine.running.landscape import landscape
from cmo_engine.running.thinning import thinned
from cmo_engine.spec.faults import quoted, refusal
from service.api import checking
from service.data.cells import DataError
from service.data.table import read_table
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
    "admit": checking.admit,
    "validate": checking.validate,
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
