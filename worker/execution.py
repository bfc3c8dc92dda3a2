"""Seeing one claimed job through: relay progress, renew the lease, enforce the caps, and store the end."""

import signal
from collections.abc import Callable
from threading import Event
from time import monotonic
from typing import TypeVar

from redis import RedisError

from cmo_engine import Result
from cmo_engine.running.wording import as_cancelled
from worker import logs
from worker.channel import ChannelClosed, Child, Message
from worker.compute import summary
from worker.recovery import Upkeep
from worker.settings import WorkerSettings
from worker.store import Claim, Store

T = TypeVar("T")
_BEAT = 0.15  # seconds between looks at the store: the delay of a progress report, and of noticing a cancel
_CANCEL_PATIENCE = 0.5  # seconds for a cancelled job to hand in its own answer
_RETRY = 0.2


class Stopping(Exception):
    """The worker was told to stop while Redis was away."""


class Executor:
    def __init__(self, store: Store, upkeep: Upkeep, settings: WorkerSettings, stopping: Event) -> None:
        self._store, self._upkeep, self._settings, self._stopping = store, upkeep, settings, stopping
        self._child = self._new_child()

    def _new_child(self) -> Child:
        return Child("worker.compute", self._settings.memory_megabytes)

    def _replace_child(self) -> None:
        self._child.kill()
        if not self._stopping.is_set():
            self._child = self._new_child()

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
                self._upkeep.do_if_due()
                if self._stopping.wait(_RETRY):
                    raise Stopping from None

    def execute(self, id: str) -> None:
        claim = self._patiently(lambda: self._store.claim(id))
        if claim is None:
            return
        began = monotonic()
        self.keep_child_alive()
        try:
            status = self._run(claim)
        except ChannelClosed:
            self._child.kill()
            cause = _cause_of_death(self._child.process.returncode)
            self._replace_child()
            logs.warning("compute process died", job_id=id, cause=cause)
            status = self._patiently(lambda: self._store.give_back(claim, cause))
        logs.info("job left the worker", job_id=id, status=status, seconds=round(monotonic() - began, 4))

    def _run(self, claim: Claim) -> str:
        store, settings = self._store, self._settings
        header = {"kind": "solve", "limits": settings.limits.model_dump(), "free_bytes": claim.free_bytes}
        self._child.send(header, claim.request, claim.warm_start)
        logs.info("job started", job_id=claim.id, attempt=claim.attempts)
        deadline = monotonic() + claim.time_limit + settings.grace_seconds
        next_beat, cancelled_at = monotonic() + _BEAT, None
        progress = trajectory = interim = b""
        while not self._stopping.is_set():
            if message := self._child.receive(max(next_beat - monotonic(), 0.0)):
                if message.header["kind"] != "progress":
                    return self._complete(claim, message)
                progress = message.payloads[0]
                trajectory, interim = message.payloads[1] or trajectory, message.payloads[2] or interim
            if (now := monotonic()) < next_beat:
                continue
            try:
                order = store.beat(claim, progress, trajectory)
                progress = trajectory = b""
            except RedisError:
                order = "go_on"  # the work is not thrown away because the store is briefly gone
            self._upkeep.do_if_due()
            next_beat = monotonic() + _BEAT
            if order == "lost":
                self._replace_child()
                return "lost"
            if order == "cancel" and cancelled_at is None:
                self._child.send({"kind": "cancel"})
                cancelled_at = now
            if now > deadline or (cancelled_at is not None and now > cancelled_at + _CANCEL_PATIENCE):
                return self._cut_short(claim, interim, is_cancelled=cancelled_at is not None)
        self._child.kill()
        return self._patiently(lambda: store.give_back(claim))

    def _cut_short(self, claim: Claim, interim: bytes, is_cancelled: bool) -> str:
        """A factorization cannot be interrupted, so the process is killed, and its interim result is the answer."""
        self._replace_child()
        if not interim:
            error = (
                f"The job was killed: it had not begun to solve {self._settings.grace_seconds:g} s past its time limit."
            )
            return self._patiently(lambda: self._store.complete(claim, error=error))
        result = Result.model_validate_json(interim)
        if is_cancelled:
            result = as_cancelled(result)
        parts = [result.model_dump_json().encode(), b"", b"", summary(result)]
        return self._patiently(lambda: self._store.complete(claim, parts, result.outcome))

    def _complete(self, claim: Claim, message: Message) -> str:
        header = message.header
        if header["kind"] == "result":
            return self._patiently(lambda: self._store.complete(claim, message.payloads, header["outcome"]))
        self._replace_child()
        cap = self._settings.memory_megabytes
        error = header.get("message", f"The job needed more memory than the limit of {cap:,} MB. Make it smaller.")
        logs.warning("job failed", job_id=claim.id, cause=error, traceback=header.get("traceback"))
        return self._patiently(lambda: self._store.complete(claim, error=error))


def _cause_of_death(code: int | None) -> str:
    if code is not None and -code in set(signal.Signals):
        return f"its compute process was killed by {signal.Signals(-code).name}."
    return f"its compute process exited with status {code}."
