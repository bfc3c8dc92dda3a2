"""The process that computes. Its worker keeps the books, and may kill it at any moment."""

import gc
import signal
import traceback
import warnings
from contextlib import suppress
from time import monotonic, process_time
from typing import Any

from cmo_engine import Limits, Progress, RequestError, Result, solve
from cmo_engine.running.preparation import read_request
from cmo_engine.running.stops import as_cancelled
from worker.channel import Channel, ChannelClosed, Message, parent_channel
from worker.packing import packed, unpacked
from worker.processes import megabytes_held
from worker.summary import summary

_TRAJECTORY_SHARE = 0.1  # of the time, at most, goes into sending the trajectory so far
_INTERIM_SHARE = 0.05  # and this much into the result that stands in if the process has to be killed
_TRAJECTORY_BYTES_A_SECOND = 2e6  # each one is written to the store's log on disk


def main() -> None:
    channel = parent_channel()
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # systemd sends it to all; the worker decides when the job must stop
    warnings.simplefilter("ignore")  # SciPy's would break up the log, and the result says what went wrong
    solve({"problem": {"minimize": "x**2", "constraints": ["x >= 1"]}})  # so that no job pays for first calls
    gc.freeze()  # or each full collection would walk all that is imported
    at_first = megabytes_held()
    is_skipping = False
    with suppress(ChannelClosed):
        while message := channel.receive(None):
            # A cancel may arrive just after its job has ended, and prefetched jobs after one that was slow.
            if message.header["kind"] != "solve" or (is_skipping and "most_seconds" in message.header):
                continue
            began = monotonic()
            header, *payloads = _answer(channel, message)
            is_skipping = header["kind"] == "slow"
            header |= {"began": began, "seconds": monotonic() - began, "grown_megabytes": megabytes_held() - at_first}
            channel.send(header, *payloads)


def _answer(channel: Channel, message: Message) -> list[Any]:
    try:
        (text, warm_start), order = map(unpacked, message.payloads), message.header
        request = read_request(text, limits := Limits(**order["limits"]))
        if order["deadline"]:
            request = request.model_copy(update={"deadline": max(order["deadline"] - monotonic(), 1e-3)})
        most_seconds = order.get("most_seconds")  # of a prefetched job, which reports nothing
        result = solve(
            request,
            on_progress=(lambda now: now.seconds > most_seconds)
            if most_seconds
            else _Reporter(channel, order["warnings"]),
            warm_start=Result.model_validate_json(warm_start) if warm_start else None,
            limits=limits,
        )
        if most_seconds and result.seconds > most_seconds:  # it may have been cut short
            return [{"kind": "slow"}]
        result.warnings[:0] = order["warnings"]
        return [{"kind": "result", "outcome": result.outcome}, *map(packed, _stored_parts(result))]
    except MemoryError:
        return [{"kind": "out_of_memory"}]
    except RequestError as error:
        cause = "The API had no time to check it in full, or has other limits."
        return [{"kind": "error", "message": f"The worker refused the request. {cause} {error}"}]
    except ChannelClosed:
        raise
    except Exception as error:
        message_text = f"The engine failed with {type(error).__name__}. The worker's log has the details."
        return [{"kind": "error", "message": message_text, "traceback": traceback.format_exc()}]


def _stored_parts(result: Result) -> list[bytes]:
    """The store's `Parts`."""
    trajectory, runs = result.trajectory(), len(result.runs or [None])
    progress = Progress(
        **dict(result.search or {}),
        step=result.steps,
        t=trajectory.t[-1],
        objective=result.objective,
        feasibility=result.residuals.feasibility,
        stationarity=result.residuals.stationarity,
        seconds=result.seconds,
        run=runs,
        runs=runs,
    )
    return [*(part.model_dump_json().encode() for part in (result, trajectory, progress)), summary(result)]


class _Reporter:
    def __init__(self, channel: Channel, warnings: list[str]) -> None:
        self._channel, self._warnings, self._next_trajectory, self._next_interim = channel, warnings, 0.0, 0.0

    def __call__(self, progress: Progress) -> bool:
        if self._channel.receive(0):
            return True  # the only message that comes during a job is its cancel
        trajectory, interim, kept = b"", b"", [b"", b""]
        # Costs are in processor time: being kept waiting on a busy machine must not hold back the next report.
        if ((began := monotonic()) >= self._next_interim or progress._is_worth_keeping) and progress._interim:
            used, result = process_time(), progress._interim()
            result.warnings[:0] = self._warnings
            interim = result.model_dump_json().encode()
            if progress._is_worth_keeping:
                kept = [(stopped := as_cancelled(result)).model_dump_json().encode(), summary(stopped)]
            self._next_interim = began + (process_time() - used) / _INTERIM_SHARE
        if (began := monotonic()) >= self._next_trajectory:
            used = process_time()
            trajectory = packed(progress.trajectory().model_dump_json().encode())
            pause = max((process_time() - used) / _TRAJECTORY_SHARE, len(trajectory) / _TRAJECTORY_BYTES_A_SECOND)
            self._next_trajectory = began + pause
        self._channel.send({"kind": "progress"}, progress.model_dump_json().encode(), trajectory, interim, *kept)
        return False


if __name__ == "__main__":
    main()
