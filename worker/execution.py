"""Seeing one claimed job through: relay progress, enforce the caps, and store the end."""

import json
import signal
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from math import inf
from time import monotonic, sleep
from typing import TypeVar

from redis import RedisError

from cmo_engine import Result
from cmo_engine.running.stops import as_cancelled
from cmo_engine.running.thinning import thinned
from worker import logs
from worker.channel import ChannelClosed, Child, Message
from worker.packing import unpacked
from worker.prefetch import QUICK, Prefetch
from worker.records import Claim, Hold, Parts, new_id
from worker.recovery import Upkeep
from worker.server import ValueTooLarge
from worker.settings import WorkerSettings
from worker.shutdown import Shutdown
from worker.store import Store
from worker.summary import summary

T = TypeVar("T")
_BEAT = 0.15  # seconds between looks at the store: the delay of a progress report, and of noticing a cancel
_CANCEL_PATIENCE = 0.5  # seconds for a cancelled job to hand in its own answer
_RETRY = 0.2
_PAUSED = 1.0  # seconds; a longer gap between two looks is not the job's doing
_UPLOAD_SHARE = 0.1  # of the time, at most, goes into uploading the trajectory so far
_GROWN = 1 / 16  # of the memory cap: a process that keeps this much more than it began with is renewed
_MOST_BATCHES = 16  # that are remembered to be quick
_ONLY_THE_ENDS = "so only the first and the last point of the trajectory were kept."


class Stopping(Exception):
    """The worker was told to stop while Redis was away."""


class Executor:
    def __init__(self, store: Store, upkeep: Upkeep, settings: WorkerSettings, shutdown: Shutdown) -> None:
        self._store, self._upkeep, self._settings, self._shutdown = store, upkeep, settings, shutdown
        self._order = {"kind": "solve", "limits": settings.limits.model_dump()}
        self._quick_batches: deque[str] = deque(maxlen=_MOST_BATCHES)
        self._seconds = inf  # that the latest job took to compute
        self._start_child()

    def _start_child(self) -> None:
        self._child, self._is_child_fresh = Child("worker.compute", self._settings.memory_megabytes), True

    def _replace_child(self) -> None:
        self._child.kill()
        if not self._shutdown.has_begun:
            self._start_child()

    def keep_child_alive(self) -> None:
        if not self._child.is_alive:
            self._replace_child()

    def close(self) -> None:
        self._child.kill()

    def _patiently(self, action: Callable[[], T]) -> T:
        while True:
            try:
                return action()
            except RedisError:
                if self._shutdown.is_due:
                    raise Stopping from None
                sleep(_RETRY)

    def execute(self, id: str) -> None:
        if self._shutdown.has_begun:
            return  # the next sweep puts it back
        hold = self._upkeep.hold = Hold(id, new_id())
        try:
            if claim := self._patiently(lambda: self._store.claim(hold)):
                self._see_through(claim)
        finally:
            self._upkeep.hold = None
        if claim and claim.batch:
            self._prefetch(claim.batch)

    def _prefetch(self, batch: str) -> None:
        if batch in self._quick_batches:
            self._quick_batches.remove(batch)
        if self._seconds < QUICK:
            self._quick_batches.append(batch)
            prefetch = Prefetch(self._store, self._child, self._order, self._shutdown)
            prefetch.run(list(self._quick_batches), self._seconds, _GROWN * self._settings.memory_megabytes)
            if not prefetch.is_child_fit:
                self._replace_child()

    def _see_through(self, claim: Claim) -> None:
        began, self._seconds = monotonic(), inf
        self.keep_child_alive()
        try:
            status = self._run(claim)
        except ChannelClosed:
            self._child.kill()
            cause = _cause_of_death(self._child.process.returncode)
            self._replace_child()
            logs.warning("compute process died", **claim.log_fields, cause=cause)
            status = self._give_back(claim, cause)
        logs.info("job left the worker", **claim.log_fields, status=status, seconds=round(monotonic() - began, 4))

    def _run(self, claim: Claim) -> str:
        settings, reports = self._settings, _Reports(self._store, claim)
        order = self._order | {"deadline": claim.deadline, "warnings": claim.warnings}
        self._child.send(order, claim.request, claim.warm_start)
        logs.info("job started", **claim.log_fields, attempt=claim.attempts)
        last_beat, is_cancelled = monotonic(), False
        time_left = min(claim.time_limit, (claim.deadline or inf) - last_beat) + settings.grace_seconds
        while not self._shutdown.is_due:
            if message := self._child.receive(max(last_beat + _BEAT - monotonic(), 0.0)):
                if message.header["kind"] != "progress":
                    return self._complete(claim, message)
                reports.add(*message.payloads)
            if (gap := monotonic() - last_beat) < _BEAT:
                continue
            time_left -= min(gap, _PAUSED)
            if time_left < 0:
                return self._cut_short(claim, reports, is_cancelled)
            answer, last_beat = reports.beat(), monotonic()
            if answer == "lost":
                self._replace_child()
                return "lost"
            if answer == "cancel" and not is_cancelled:
                self._child.send({"kind": "cancel"})
                time_left, is_cancelled = min(time_left, _CANCEL_PATIENCE), True
        self._child.kill()
        return self._give_back(claim)

    def _cut_short(self, claim: Claim, reports: "_Reports", is_cancelled: bool) -> str:
        """A factorization cannot be interrupted, so the process is killed, and its interim result is the answer."""
        self._replace_child()
        if not reports.interim:
            grace = self._settings.grace_seconds
            return self._fail(claim, f"The job was killed: it had not begun to solve {grace:g} s past its time limit.")
        result = Result.model_validate_json(reports.interim)
        if is_cancelled:
            result = as_cancelled(result)
        parts = Parts(result.model_dump_json().encode(), reports.trajectory, b"", summary(result))
        return self._finish(claim, parts, result.outcome)

    def _complete(self, claim: Claim, message: Message) -> str:
        header, cap = message.header, self._settings.memory_megabytes
        was_fresh, self._is_child_fresh = self._is_child_fresh, False
        if header["kind"] == "result":
            status = self._finish(claim, Parts(*message.payloads), header["outcome"])
            if header["grown_megabytes"] > _GROWN * cap:
                logs.info("compute process renewed", grown_megabytes=header["grown_megabytes"])
                self._replace_child()
            else:
                self._seconds = header["seconds"]
            return status
        self._replace_child()
        if header["kind"] == "out_of_memory" and not was_fresh:  # earlier jobs may have left too little
            logs.warning("job ran out of memory, and is tried in a fresh process", **claim.log_fields)
            return self._give_back(claim) if self._shutdown.has_begun else self._run(claim)
        error = header.get("message", f"The job needed more memory than the limit of {cap:,} MB. Make it smaller.")
        logs.warning("job failed", **claim.log_fields, cause=error, traceback=header.get("traceback"))
        return self._fail(claim, error)

    def _finish(self, claim: Claim, parts: Parts, outcome: str) -> str:
        try:
            if (status := self._patiently(lambda: self._store.complete(claim, parts, outcome))) != "no_room":
                return status
            cause = "The store is full"
        except ValueTooLarge as error:
            cause = str(error)
        if parts.trajectory and len((trajectory := json.loads(unpacked(parts.trajectory)))["step"]) > 2:
            result, ends = json.loads(unpacked(parts.result)), thinned(trajectory, 2)
            result["warnings"].append(f"{cause}, {_ONLY_THE_ENDS}")
            parts = parts._replace(result=json.dumps(result).encode(), trajectory=json.dumps(ends).encode())
        try:
            return self._patiently(lambda: self._store.complete(claim, parts, outcome, is_lean=True))
        except ValueTooLarge as error:
            return self._fail(claim, f"The result cannot be stored: {error}. Raise that, or make the problem smaller.")

    def _give_back(self, claim: Claim, cause_of_death: str | None = None) -> str:
        return self._patiently(lambda: self._store.give_back(claim, cause_of_death))

    def _fail(self, claim: Claim, error: str) -> str:
        return self._patiently(lambda: self._store.fail(claim, error))


class _Reports:
    """The latest that the compute process has said, and that the store has not yet been told."""

    def __init__(self, store: Store, claim: Claim) -> None:
        self._store, self._claim = store, claim
        self._progress = self.trajectory = self.interim = b""
        self._kept, self._next_upload = (b"", b""), 0.0

    def add(self, progress: bytes, trajectory: bytes, interim: bytes, result: bytes, row: bytes) -> None:
        self._kept = (result, row) if result else self._kept
        self._progress, self.trajectory, self.interim = progress, trajectory or self.trajectory, interim or self.interim

    def beat(self) -> str:
        trajectory = self.trajectory if (began := monotonic()) >= self._next_upload else b""
        order = "go_on"
        try:
            with suppress(ValueTooLarge):  # then the next beat goes without
                order = self._store.beat(self._claim, self._progress, trajectory, self._kept)
        except RedisError:
            return order  # the work is not thrown away because the store is briefly gone
        self._progress, self._kept = b"", (b"", b"")
        if trajectory:
            self.trajectory, self._next_upload = b"", began + (monotonic() - began) / _UPLOAD_SHARE
        return order


def _cause_of_death(code: int | None) -> str:
    if code is not None and -code in set(signal.Signals):
        return f"its compute process was killed by {signal.Signals(-code).name}."
    return f"its compute process exited with status {code}."
