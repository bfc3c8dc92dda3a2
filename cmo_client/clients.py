"""The two clients: each serves the needs of the same calls, one by blocking and one by awaiting."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Generator, Iterator
from contextlib import AsyncExitStack, ExitStack
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import httpx

from cmo_client.calls import Calls, Emit, Items, Pause, Send, Steps, connection_settings

P = ParamSpec("P")
T = TypeVar("T")


def _emitting(steps: Steps[T]) -> Items[T]:
    yield Emit((yield from steps))


def _resumed(steps: Generator[Any, Any, None], answer: Any) -> Any:
    """The next need, or None at the end."""
    try:
        return steps.throw(answer) if isinstance(answer, httpx.TransportError) else steps.send(answer)
    except StopIteration:
        return None


def _iterating(call: Callable[Concatenate[Calls, P], Items[T]]) -> Callable[Concatenate["Client", P], Iterator[T]]:
    @wraps(call, ("__name__", "__doc__"))
    def method(client: "Client", /, *arguments: P.args, **options: P.kwargs) -> Iterator[T]:
        return client._serve(call(client._calls, *arguments, **options))

    return method


def _blocking(call: Callable[Concatenate[Calls, P], Steps[T]]) -> Callable[Concatenate["Client", P], T]:
    @wraps(call, ("__name__", "__doc__"))
    def method(client: "Client", /, *arguments: P.args, **options: P.kwargs) -> T:
        [result] = client._serve(_emitting(call(client._calls, *arguments, **options)))
        return result

    return method


def _streaming(
    call: Callable[Concatenate[Calls, P], Items[T]],
) -> Callable[Concatenate["AsyncClient", P], AsyncIterator[T]]:
    @wraps(call, ("__name__", "__doc__"))
    def method(client: "AsyncClient", /, *arguments: P.args, **options: P.kwargs) -> AsyncIterator[T]:
        return client._serve(call(client._calls, *arguments, **options))

    return method


def _awaiting(
    call: Callable[Concatenate[Calls, P], Steps[T]],
) -> Callable[Concatenate["AsyncClient", P], Coroutine[Any, Any, T]]:
    @wraps(call, ("__name__", "__doc__"))
    async def method(client: "AsyncClient", /, *arguments: P.args, **options: P.kwargs) -> T:
        [result] = [each async for each in client._serve(_emitting(call(client._calls, *arguments, **options)))]
        return result

    return method


class Client:
    """`url` and `api_key` default to CMO_URL and CMO_API_KEY.

    A call that fails for a passing reason is repeated for up to `retry_seconds`, as `Retry-After` asks. That is safe:
    each submission carries an idempotency key.
    """

    def __init__(self, url: str | None = None, api_key: str | None = None, *, retry_seconds: float = 60.0) -> None:
        self._http = httpx.Client(**connection_settings(url, api_key))
        self._calls = Calls(self._http, retry_seconds)

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _serve(self, steps: Items[T]) -> Iterator[T]:
        answer: Any = None
        with ExitStack() as latest:
            while need := _resumed(steps, answer):
                try:
                    if isinstance(need, Emit):
                        answer = yield need.item
                    elif isinstance(need, Pause):
                        time.sleep(need.seconds)
                        answer = None
                    elif isinstance(need, Send):
                        latest.close()
                        response = answer = self._http.send(need.request, stream=need.is_stream)
                        latest.callback(response.close)
                        lines = response.iter_lines()
                        if not response.is_success:
                            response.read()
                    else:
                        answer = next(lines, None)
                except httpx.TransportError as error:
                    answer = error

    solve = _blocking(Calls.solve)
    submit = _blocking(Calls.submit)
    validate = _blocking(Calls.validate)
    job = _blocking(Calls.job)
    wait = _blocking(Calls.wait)
    cancel = _blocking(Calls.cancel)
    delete = _blocking(Calls.delete)
    delete_ended = _blocking(Calls.delete_ended)
    trajectory = _blocking(Calls.trajectory)
    submit_batch = _blocking(Calls.submit_batch)
    wait_for_batch = _blocking(Calls.wait_for_batch)
    cancel_batch = _blocking(Calls.cancel_batch)
    delete_batch = _blocking(Calls.delete_batch)
    sweep = _blocking(Calls.sweep)
    batch_results = _iterating(Calls.batch_results)
    jobs = _iterating(Calls.jobs)
    progress = _iterating(Calls.progress)


class AsyncClient:
    """`Client` for asyncio: await its calls, and go through `jobs` and `progress` by `async for`."""

    def __init__(self, url: str | None = None, api_key: str | None = None, *, retry_seconds: float = 60.0) -> None:
        # Each long poll holds a connection, and a call must not wait for one of those.
        self._http = httpx.AsyncClient(
            **connection_settings(url, api_key), limits=httpx.Limits(max_keepalive_connections=20)
        )
        self._calls = Calls(self._http, retry_seconds)

    async def close(self) -> None:
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _serve(self, steps: Items[T]) -> AsyncIterator[T]:
        answer: Any = None
        async with AsyncExitStack() as latest:
            while need := _resumed(steps, answer):
                try:
                    if isinstance(need, Emit):
                        answer = yield need.item
                    elif isinstance(need, Pause):
                        await asyncio.sleep(need.seconds)
                        answer = None
                    elif isinstance(need, Send):
                        await latest.aclose()
                        response = answer = await self._http.send(need.request, stream=need.is_stream)
                        latest.push_async_callback(response.aclose)
                        lines = response.aiter_lines()
                        if not response.is_success:
                            await response.aread()
                    else:
                        answer = await anext(lines, None)
                except httpx.TransportError as error:
                    answer = error

    solve = _awaiting(Calls.solve)
    submit = _awaiting(Calls.submit)
    validate = _awaiting(Calls.validate)
    job = _awaiting(Calls.job)
    wait = _awaiting(Calls.wait)
    cancel = _awaiting(Calls.cancel)
    delete = _awaiting(Calls.delete)
    delete_ended = _awaiting(Calls.delete_ended)
    trajectory = _awaiting(Calls.trajectory)
    submit_batch = _awaiting(Calls.submit_batch)
    wait_for_batch = _awaiting(Calls.wait_for_batch)
    cancel_batch = _awaiting(Calls.cancel_batch)
    delete_batch = _awaiting(Calls.delete_batch)
    sweep = _awaiting(Calls.sweep)
    batch_results = _streaming(Calls.batch_results)
    jobs = _streaming(Calls.jobs)
    progress = _streaming(Calls.progress)
