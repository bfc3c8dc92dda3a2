"""Bodies: reading a request's within the size limit, and gzip in both directions."""

import asyncio
import gzip
import io
import re
import zlib
from contextlib import suppress

from fastapi import Request
from starlette.datastructures import Headers
from starlette.middleware.gzip import GZipMiddleware
from starlette.types import ASGIApp, Receive, Scope, Send

from cmo_engine import Fault
from cmo_engine.spec.faults import quoted, refusal
from service.api.errors import ApiError

_DRAIN_SECONDS = 0.5
_LARGE = 4096  # bytes of an answer
_DECLINED = re.compile(r"gzip\s*;\s*q=0(\.0*)?\s*(,|$)")


async def read_body(request: Request, limit: int) -> bytes:
    """Whatever its content type claims."""
    body = await _as_sent(request, limit)
    encoding = ", ".join(request.headers.getlist("content-encoding")).strip().lower()
    if encoding in ("", "identity"):
        return body
    if encoding not in ("gzip", "x-gzip"):
        detail = f"The Content-Encoding {quoted(encoding)} is not supported. Use gzip, or none."
        raise ApiError(415, detail, {"Accept-Encoding": "gzip"})
    return await asyncio.to_thread(_unpacked, body, limit)


async def _as_sent(request: Request, limit: int) -> bytes:
    chunks, size = [], 0
    stream, declared = request.stream(), int(request.headers.get("content-length") or 0)
    if declared <= limit:
        async for chunk in stream:
            chunks.append(chunk)
            if (size := size + len(chunk)) > limit:
                break
        else:
            return b"".join(chunks)
    chunks.clear()
    if size or "expect" not in request.headers:  # a client that is still sending would not hear the answer
        with suppress(TimeoutError):
            async with asyncio.timeout(_DRAIN_SECONDS):
                async for _ in stream:
                    pass
    raise _too_large("The body", limit)


def _unpacked(body: bytes, limit: int) -> bytes:
    try:
        with gzip.open(io.BytesIO(body)) as file:
            text = file.read(limit + 1)
    except (OSError, EOFError, zlib.error):
        message = "The body is not whole gzip. Compress it, or leave out this header."
        raise refusal("/header/content-encoding", message) from None
    if len(text) > limit:
        raise _too_large("Unpacked, the body", limit)
    return text


def _too_large(what: str, limit: int) -> ApiError:
    detail = f"{what} is past the limit of {limit:,} bytes. Use arrays and families to shorten it."
    return ApiError(413, detail, errors=[Fault(pointer="", message=detail)])


class Compression:
    """Starlette's, which would take `gzip;q=0` for a yes. Digits gain little from the slower levels."""

    def __init__(self, app: ASGIApp) -> None:
        self._plain, self._compressed = app, GZipMiddleware(app, _LARGE, compresslevel=1)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_declined = scope["type"] == "http" and _DECLINED.search(Headers(scope=scope).get("accept-encoding", ""))
        await (self._plain if is_declined else self._compressed)(scope, receive, send)
