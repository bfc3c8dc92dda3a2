"""What the routes share, and the parameters that several of them take."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Any, Literal, TypeVar

from fastapi import Depends, Header, Query, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from cmo_engine.spec.faults import quoted
from service.api.access import Keys
from service.api.bodies import read_body
from service.api.errors import ApiError
from service.api.helpers import Helpers
from service.api.notices import Notices
from service.settings import ServiceSettings
from worker.records import Record
from worker.recovery import Upkeep
from worker.store import Store

T = TypeVar("T")
LONGEST_WAIT = 60.0


class Context:
    def __init__(self, settings: ServiceSettings) -> None:
        self.settings, self.store, self.keys = settings, Store(settings), Keys(settings.api_keys)
        self.helpers = Helpers(settings)
        self.upkeep = Upkeep(self.store, settings.lease_seconds)
        self.notices = Notices(self.store, self.upkeep)
        self._threads = ThreadPoolExecutor(16, "store")

    def close(self) -> None:
        self.notices.close()
        self.upkeep.stop()
        self.helpers.close()
        self._threads.shutdown(wait=False, cancel_futures=True)

    async def call(self, action: Callable[..., T], *arguments: Any) -> T:
        """A call on the store, off the event loop."""
        return await asyncio.get_running_loop().run_in_executor(self._threads, action, *arguments)

    async def record(self, owner: str, id: str, fields: Sequence[str], kind: str = "job") -> Record:
        [record] = await self.call(self.store.read, owner, [id], fields, kind)
        if record is None:
            raise not_found(kind, id)
        return record

    async def body(self, request: Request) -> bytes:
        return await read_body(request, self.settings.max_body_bytes)


def not_found(kind: str, id: str) -> ApiError:
    return ApiError(404, f"There is no {kind} {quoted(id)}. It may have expired or been deleted.")


async def _context(request: Request) -> Context:
    context: Context = request.app.state.context
    return context


Shared = Annotated[Context, Depends(_context)]
_BEARER = HTTPBearer(auto_error=False, description="Needed where the server has CMO_API_KEYS set.")


async def _owner(context: Shared, credentials: Annotated[HTTPAuthorizationCredentials | None, Depends(_BEARER)]) -> str:
    return context.keys.owner_of(credentials.credentials if credentials else None)


Owner = Annotated[str, Depends(_owner)]
Wait = Annotated[
    float,
    Query(ge=0, allow_inf_nan=False, description="Seconds to hold the answer for the end; more than 60 counts as 60."),
]
Format = Annotated[Literal["json", "csv"], Query(description="The form of the answer.")]
IdempotencyKey = Annotated[
    str | None,
    Header(max_length=255, description="Repeating a POST with the same key and body returns what the first one made."),
]
