"""A long-lived child process, and messages to and from it: a line of JSON, then any raw payloads."""

import json
import os
import resource
import socket
import sys
from contextlib import suppress
from time import monotonic
from typing import Any, NamedTuple

from worker.processes import python_module, spawn

# glibc would hand freed arrays back to the system, and the next job would pay page faults to get them again.
_KEEP_FREED_MEMORY = {"MALLOC_TRIM_THRESHOLD_": str(64 * 2**20), "MALLOC_MMAP_THRESHOLD_": str(16 * 2**20)}
_SEND_TIMEOUT = 30.0
_CHUNK = 1 << 18


class Message(NamedTuple):
    header: dict[str, Any]
    payloads: list[bytes]


class ChannelClosed(Exception):
    pass


class Channel:
    def __init__(self, connection: socket.socket) -> None:
        self._socket, self._buffer = connection, bytearray()
        self._header: dict[str, Any] | None = None

    def send(self, header: dict[str, Any], *payloads: bytes) -> None:
        line = json.dumps(header | {"sizes": [len(payload) for payload in payloads]}).encode() + b"\n"
        try:
            self._socket.sendall(b"".join([line, *payloads]))
        except OSError as error:
            raise ChannelClosed from error

    def _take(self) -> Message | None:
        if self._header is None:
            if (end := self._buffer.find(b"\n")) < 0:
                return None
            self._header = json.loads(self._buffer[:end])
            del self._buffer[: end + 1]
        if len(self._buffer) < sum(self._header["sizes"]):
            return None
        message, self._header = Message(self._header, []), None
        for size in message.header["sizes"]:
            message.payloads.append(bytes(self._buffer[:size]))
            del self._buffer[:size]
        return message

    def receive(self, timeout: float | None) -> Message | None:
        """None if no whole message arrives in time."""
        deadline, usual = monotonic() + (timeout or 0), self._socket.gettimeout()
        try:
            while (message := self._take()) is None:
                self._socket.settimeout(None if timeout is None else max(deadline - monotonic(), 0.0))
                if not (chunk := self._socket.recv(_CHUNK)):
                    raise ChannelClosed
                self._buffer += chunk
        except (TimeoutError, BlockingIOError):
            return None
        except OSError as error:
            raise ChannelClosed from error
        finally:
            self._socket.settimeout(usual)
        return message


class Child(Channel):
    """Runs a module, whose main calls `parent_channel`, with its memory capped."""

    def __init__(self, module: str, memory_megabytes: int) -> None:
        ours, theirs = socket.socketpair()
        ours.settimeout(_SEND_TIMEOUT)
        super().__init__(ours)
        # It handles what clients send, so it is given no secrets.
        environment = {name: value for name, value in os.environ.items() if not name.startswith("CMO_")}
        with theirs:
            command = python_module(module, str(theirs.fileno()), str(memory_megabytes))
            self.process = spawn(command, _KEEP_FREED_MEMORY | environment, pass_fds=[theirs.fileno()])

    @property
    def is_alive(self) -> bool:
        return self.process.poll() is None

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
        self._socket.close()


def parent_channel() -> Channel:
    descriptor, megabytes = map(int, sys.argv[1:3])
    with suppress(ValueError, OSError):  # a lower cap is already in force, or the system has none
        resource.setrlimit(resource.RLIMIT_AS, (megabytes << 20, megabytes << 20))
    return Channel(socket.socket(fileno=descriptor))
