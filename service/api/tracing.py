"""Each call's ids, for its log lines and those of the jobs that it makes."""

import re
from time import monotonic

from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from worker import logs
from worker.records import new_id

REQUEST_ID = "X-Request-ID"
_PRINTABLE = re.compile(r"[ -~]{1,200}")
# W3C Trace Context: the version, the trace's id, the parent's id and flags. A later version may add fields.
_TRACEPARENT = re.compile(r"(?!ff)[0-9a-f]{2}-(?!0{32})([0-9a-f]{32})-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2}(-.*)?")


class Tracing:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        headers, began = Headers(scope=scope), monotonic()
        ids = {"request_id": given if _PRINTABLE.fullmatch(given := headers.get(REQUEST_ID, "")) else new_id()}
        if parent := _TRACEPARENT.fullmatch(headers.get("traceparent", "")):
            ids["trace_id"] = parent[1]
        logs.CALL.set(ids)  # each call has a task of its own, and the server logs a failure in that

        async def send_traced(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message)[REQUEST_ID] = ids["request_id"]
                if "/v1/" in scope["path"]:
                    call = {"method": scope["method"], "path": scope["path"][:200], "http_status": message["status"]}
                    logs.info("call answered", **call, seconds=round(monotonic() - began, 4))
            await send(message)

        return await self._app(scope, receive, send_traced)
