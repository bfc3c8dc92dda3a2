"""`cmo serve`: starts the store, the API and the workers, restarts whichever dies, and stops them in order."""

import ipaddress
import os
import signal
import socket
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from subprocess import Popen

import httpx
from redis import RedisError

from service.settings import ServiceSettings
from worker import logs
from worker.connection import connect
from worker.embedded import EmbeddedServer
from worker.processes import Process, python_module, spawn, stop
from worker.settings import SetupError
from worker.store import Store

_RESTART_PAUSE = 1.0  # seconds between starts of the same process, so that a crash loop stays calm
_PATIENCE = 8.0  # seconds for a process to stop
_EXAMPLE = '{"problem": {"minimize": "x**2 + y**2", "constraints": ["x + y = 1"]}}'


class _Supervised:
    def __init__(self, name: str, start: Callable[[], Process]) -> None:
        self.name, self._start = name, start
        self.process, self._started = start(), time.monotonic()

    def revive(self) -> None:
        if self.process.poll() is not None and time.monotonic() - self._started >= _RESTART_PAUSE:
            logs.warning("restarting a process that died", name=self.name, status=self.process.returncode)
            self.process, self._started = self._start(), time.monotonic()


def serve(settings: ServiceSettings) -> None:
    logs.configure("serve", settings.log_level)
    signals: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup is respected
            signal.signal(number, lambda number, _: signals.append(number))
    with ExitStack() as cleanup:
        listener = cleanup.enter_context(_listen(settings))
        supervised, redis_url = [], settings.redis_url
        if redis_url:
            _warn_if_not_durable(redis_url)
        else:
            server = EmbeddedServer(settings.data_dir)
            cleanup.callback(server.close)
            store = _Supervised("store", server.start)
            cleanup.callback(lambda: stop([store.process], 30))
            server.wait_until_ready(store.process)
            supervised, redis_url = [store], server.url
        Store(settings.model_copy(update={"redis_url": redis_url})).open()
        environment = {**os.environ, "CMO_REDIS_URL": redis_url}
        command = python_module("service.api", str(listener.fileno()))
        api = _Supervised("api", lambda: spawn(command, environment, pass_fds=[listener.fileno()]))
        cleanup.callback(lambda: stop([api.process], _PATIENCE))
        # The API outlasts the workers, so that those who wait on the last jobs get their results.
        workers: list[_Supervised] = []
        cleanup.callback(_drain, workers, signals, settings.drain_seconds)
        start_worker = partial(spawn, python_module("worker"), environment | {"CMO_API_KEYS": ""})
        workers += (_Supervised("worker", start_worker) for _ in range(settings.workers))
        url, is_announced = _url_of(listener), False
        while not signals:
            for each in (*supervised, api, *workers):
                each.revive()
            if not is_announced and (is_announced := _is_up(url)):
                _announce(url, settings, redis_url)
            time.sleep(0.1)


def _drain(workers: list[_Supervised], signals: list[int], seconds: float) -> None:
    """After one SIGTERM, their jobs have so long to end. After any other signal, or a second, they are handed back."""
    processes, deadline = [each.process for each in workers], time.monotonic() + seconds
    for process in processes:
        process.terminate()
    while signals == [signal.SIGTERM] and time.monotonic() < deadline and None in map(Popen.poll, processes):
        time.sleep(0.05)
    stop(processes, _PATIENCE, signal.SIGINT)


def _listen(settings: ServiceSettings) -> socket.socket:
    try:
        choices = socket.getaddrinfo(settings.host, settings.port, type=socket.SOCK_STREAM)
        family, *_, address = min(choices, key=lambda choice: choice[0] != socket.AF_INET)
        if not (ipaddress.ip_address(address[0]).is_loopback or settings.api_keys or settings.allow_unauthenticated):
            raise SetupError(
                f"On {settings.host}, anyone who can reach this machine could run jobs. "
                "Set CMO_API_KEYS, or pass --allow-unauthenticated."
            )
        listener = socket.create_server(address, family=family, backlog=2048)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise SetupError(f"Cannot listen on {settings.host}:{settings.port}: {cause}. Set --host or --port.") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _is_up(url: str) -> bool:
    try:
        return httpx.get(f"{url}/healthz", timeout=0.5, trust_env=False, verify=False).is_success
    except httpx.HTTPError:
        return False


def _announce(url: str, settings: ServiceSettings, redis_url: str) -> None:
    key = " -H 'Authorization: Bearer YOUR_KEY'" * bool(settings.api_keys)
    lines = [
        f"cmo is running at {url} with {settings.workers} worker{'s' * (settings.workers != 1)}. Ctrl-C stops it.",
        f"  Try       curl '{url}/v1/jobs?wait=10'{key} -d '{_EXAMPLE}'",
        f"  Web page  {url}/",
        f"  API docs  {url}/docs",
    ]
    if not settings.redis_url:
        lines.append(f"  Store     {redis_url}")
    print("\n".join(lines), flush=True)


def _warn_if_not_durable(url: str) -> None:
    with suppress(RedisError), connect(url) as client:  # a managed server may be away, or keep its settings to itself
        for name, wanted in (("appendonly", "yes"), ("appendfsync", "always"), ("maxmemory-policy", "noeviction")):
            if (found := client.config_get(name).get(name, wanted)) != wanted:
                logs.warning("this redis setting can lose jobs", setting=name, found=found, wanted=wanted)
