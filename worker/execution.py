"""Seeing one claimed job through: relay progress, renew the lease, enforce the caps, and store the end."""

import signal
from collections.abc import Callable
from threading import Event
from time import monotonic
from typing import TypeVar

from redis import RedisError

from worker import logs
from worker.channel import ChannelClosed, Child, Message
from worker.recovery import Upkeep
from worker.settings import WorkerSettings
from worker.store import Claim, Store

T = TypeVar("T")
_BEAT = 0.15  # seconds between looks at the store: the delay of a progress report, and of noticing a cancel
_CANCEL_WITHOUT_PROGRESS = 0.5  # seconds given to a cancelled job that has no point to hand in yet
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
        progress, trajectory, has_progressed = b"", b"", False
        while not self._stopping.is_set():
            if message := self._child.receive(max(next_beat - monotonic(), 0.0)):
                if message.header["kind"] != "progress":
                    return self._complete(claim, message)
                progress, trajectory, has_progressed = message.payloads[0], message.payloads[1] or trajectory, True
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
            patience = settings.grace_seconds if has_progressed else _CANCEL_WITHOUT_PROGRESS
            if now > deadline or (cancelled_at is not None and now > cancelled_at + patience):
                self._replace_child()
                error = (
                    f"The job was killed: it ran {settings.grace_seconds:g} s past its time limit without answering."
                )
                return self._patiently(lambda: store.complete(claim, error=error))  # noqa: B023 - called at once
        self._child.kill()
        return self._patiently(lambda: store.give_back(claim))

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
