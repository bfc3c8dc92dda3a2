"""Who may call: API keys, and the checks that keep other sites' pages away from a local server."""

import hashlib
import hmac
import ipaddress
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cmo_engine.spec.faults import quoted
from service.api.errors import ApiError
from service.settings import ServiceSettings

_EVERYONE = "open"  # owns the jobs of a server without keys
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; frame-ancestors 'none'"


class Keys:
    def __init__(self, keys: tuple[str, ...]) -> None:
        self._digests = [hashlib.sha256(key.encode()).digest() for key in keys]

    def owner_of(self, key: str | None) -> str:
        """A name for the key that does not reveal it."""
        if not self._digests:
            return _EVERYONE
        # Digests have one length, and all are compared, so the time taken says nothing about any key.
        digest = hashlib.sha256((key or "").encode("latin-1")).digest()
        if not sum(hmac.compare_digest(digest, known) for known in self._digests):
            raise ApiError(401, "Send a valid API key as 'Authorization: Bearer KEY'.", {"WWW-Authenticate": "Bearer"})
        return digest.hex()[:32]


class BrowserGuard:
    """A page elsewhere can make a browser post to localhost, or point a name of its own at 127.0.0.1 and read."""

    def __init__(self, app: ASGIApp, settings: ServiceSettings) -> None:
        self._app = app
        self._origins = {origin.rstrip("/").lower() for origin in settings.cors_origins}
        self._hosts = {"localhost", settings.host.lower(), *(_hostname(host) for host in settings.allowed_hosts)}
        # A page that rebinds a name has no key, so with keys any name will do, unless some are listed.
        self._takes_any_host = "*" in settings.allowed_hosts or (bool(settings.api_keys) and not settings.allowed_hosts)

    def _objection(self, headers: Headers) -> str | None:
        host, origin = headers.get("host", "localhost").lower(), headers.get("origin")
        if not (self._takes_any_host or _hostname(host) in self._hosts or _is_address(_hostname(host))):
            return f"The host name {quoted(host)} is not this server's. If it should be, add it to CMO_ALLOWED_HOSTS."
        if (
            origin is None
            or origin.lower() in (f"http://{host}", f"https://{host}")
            or self._origins & {origin.lower(), "*"}
        ):
            return None
        return f"Pages of {quoted(origin)} may not call this server. If they should, add that to CMO_CORS_ORIGINS."

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)

        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers["X-Content-Type-Options"] = "nosniff"
                if scope["path"] == scope.get("root_path", "") + "/":
                    headers["Content-Security-Policy"] = _POLICY
            await send(message)

        objection = self._objection(Headers(scope=scope))
        return await (ApiError(403, objection).response() if objection else self._app)(scope, receive, send_guarded)


def _hostname(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
