"""The API's work that can take long: reading requests, and making tables. It knows no HTTP and no Redis.

Each task takes JSON arguments and raw payloads and gives the same back, so that it can run in a helper process.
"""

import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from cmo_client.models import Batch, BatchRow
from cmo_engine import RequestError, Result
from cmo_engine.running.thinning import thinned
from cmo_engine.tables.writing import answer_csv, answer_workbook
from service.api import checking, views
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


def _answer_tables(arguments: dict[str, Any], payloads: list[bytes]) -> Message:
    result = Result.model_validate_json(payloads[0])
    return Message({}, [answer_workbook(result) if arguments["format"] == "xlsx" else answer_csv(result)])


_TASKS: dict[str, Callable[[dict[str, Any], list[bytes]], Message]] = {
    "admit": checking.admit,
    "validate": checking.validate,
    "trajectory": _trajectory,
    "multipliers": _multipliers,
    "batch_ids": _batch_ids,
    "batch_table": _batch_table,
    "answer_tables": _answer_tables,
    "landscape": views.landscape,
    "data": views.data,
    "brief": views.brief,
    "view": views.view,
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
