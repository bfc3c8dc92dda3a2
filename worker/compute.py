"""The process that computes. Its worker keeps the books, and may kill it at any moment."""

import gc
import json
import traceback
from contextlib import suppress
from itertools import islice
from time import monotonic, process_time
from typing import Any

from cmo_engine import Limits, Progress, RequestError, Result, solve
from cmo_engine.running.trajectory import thinned
from worker.channel import Channel, ChannelClosed, Message, parent_channel

_TRAJECTORY_SHARE = 0.1  # of the time, at most, goes into sending the trajectory so far
_INTERIM_SHARE = 0.05  # and this much into the result that stands in if the process has to be killed
_TRAJECTORY_BYTES_A_SECOND = 2e6  # each one is written to the store's log on disk
_SUMMARY_VARIABLES = 50


def main() -> None:
    channel = parent_channel()
    solve({"problem": {"minimize": "x**2", "constraints": ["x >= 1"]}})  # so that no job pays for first calls
    gc.freeze()  # or each full collection would walk all that is imported
    with suppress(ChannelClosed):
        while message := channel.receive(None):
            if message.header["kind"] == "solve":  # a cancel may arrive just after its job has ended
                header, *payloads = _answer(channel, message)
                channel.send(header, *payloads)


def _answer(channel: Channel, message: Message) -> list[Any]:
    request, warm_start = message.payloads
    try:
        result = solve(
            request,
            on_progress=_Reporter(channel),
            warm_start=Result.model_validate_json(warm_start) if warm_start else None,
            limits=Limits(**message.header["limits"]),
        )
        return [{"kind": "result", "outcome": result.outcome}, *_stored_parts(result, message.header["free_bytes"])]
    except MemoryError:
        return [{"kind": "out_of_memory"}]
    except RequestError as error:
        return [
            {"kind": "error", "message": f"The worker refused what the API accepted; compare their limits. {error}"}
        ]
    except ChannelClosed:
        raise
    except Exception as error:
        message_text = f"The engine failed with {type(error).__name__}. The worker's log has the details."
        return [{"kind": "error", "message": message_text, "traceback": traceback.format_exc()}]


def _stored_parts(result: Result, free_bytes: int) -> list[bytes]:
    trajectory = result.trajectory()
    stored_trajectory = trajectory.model_dump_json().encode()
    if len(stored_trajectory) > free_bytes and len(trajectory.step) > 2:
        stored_trajectory = json.dumps(thinned(trajectory.model_dump(), 2)).encode()
        result.warnings.append("The store is full, so only the first and the last point of the trajectory were kept.")
    runs = len(result.runs or [None])
    progress = Progress(
        step=result.steps,
        t=trajectory.t[-1],
        objective=result.objective,
        feasibility=result.residuals.feasibility,
        stationarity=result.residuals.stationarity,
        seconds=result.seconds,
        run=runs,
        runs=runs,
    )
    return [result.model_dump_json().encode(), stored_trajectory, progress.model_dump_json().encode(), summary(result)]


def summary(result: Result) -> bytes:
    """The job's row in a batch's table."""
    row = result.model_dump(include={"outcome", "stop_reason", "objective", "steps", "seconds"})
    scalars = ((name, value) for name, value in result.variables.items() if not isinstance(value, list))
    row["variables"] = dict(islice(scalars, _SUMMARY_VARIABLES))
    return json.dumps(row).encode()


class _Reporter:
    def __init__(self, channel: Channel) -> None:
        self._channel, self._next_trajectory, self._next_interim = channel, 0.0, 0.0

    def __call__(self, progress: Progress) -> bool:
        if self._channel.receive(0):
            return True  # the only message that comes during a job is its cancel
        trajectory = interim = b""
        # Costs are in processor time: being kept waiting on a busy machine must not hold back the next report.
        if (began := monotonic()) >= self._next_interim and progress._interim:
            used = process_time()
            interim = progress._interim().model_dump_json().encode()
            self._next_interim = began + (process_time() - used) / _INTERIM_SHARE
        if (began := monotonic()) >= self._next_trajectory:
            used = process_time()
            trajectory = progress.trajectory().model_dump_json().encode()
            pause = max((process_time() - used) / _TRAJECTORY_SHARE, len(trajectory) / _TRAJECTORY_BYTES_A_SECOND)
            self._next_trajectory = began + pause
        self._channel.send({"kind": "progress"}, progress.model_dump_json().encode(), trajectory, interim)
        return False


if __name__ == "__main__":
    main()
