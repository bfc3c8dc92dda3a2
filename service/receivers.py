"""Where webhooks may go, and the key that signs them. A client names the URL, so the server must bound it."""

import base64
import re
from collections.abc import Sequence
from urllib.parse import unquote, urlsplit

from cmo_engine.spec.faults import refusal

_PORTS = {"http": 80, "https": 443}
# Nothing that two parsers could read in two ways: no user, no backslash, no spaces, no fragment.
_PLAIN = re.compile(r"(?i:https?)://(\[[0-9a-fA-F:]+\]|[A-Za-z0-9._-]+)(:\d{1,5})?([/?][!$-\[\]_a-z~]*)?")
_SHORTEST_KEY = 16  # bytes


def parts_of(url: str) -> tuple[str, str, int, list[str]] | None:
    """Its scheme, host, port and the segments of its path; None unless it is plain."""
    if not _PLAIN.fullmatch(url):
        return None
    try:
        split = urlsplit(url)
        port = _PORTS[split.scheme] if split.port is None else split.port
    except ValueError:
        return None
    segments = split.path.rstrip("/").split("/")[1:]
    if any(re.search(r"^\.\.?(;|$)|[/\\%\x00-\x1f]", unquote(segment)) for segment in segments):
        return None
    return split.scheme, split.hostname or "", port, segments


def is_allowed(url: str, receivers: Sequence[str]) -> bool:
    given, roots = parts_of(url), filter(None, map(parts_of, receivers))
    return given is not None and any(given[:3] == root[:3] and given[3][: len(root[3])] == root[3] for root in roots)


def check_webhook(url: str | None, receivers: Sequence[str]) -> None:
    if url is not None and not receivers:
        raise refusal("/webhook", "This server sends no webhooks. Poll the job, or have CMO_WEBHOOK_URLS set.")
    if url is not None and not is_allowed(url, receivers):
        raise refusal(
            "/webhook", "This is no plain URL under one of the server's CMO_WEBHOOK_URLS. Ask for it to be added."
        )


def signing_key(secret: str) -> bytes:
    try:
        key = base64.b64decode(
            secret.removeprefix("whsec_").rstrip("=") + "=" * (-len(secret.removeprefix("whsec_").rstrip("=")) % 4),
            validate=True,
        )
    except ValueError:
        key = b""
    if len(key) < _SHORTEST_KEY:
        raise ValueError(
            f"must be whsec_ and {_SHORTEST_KEY} bytes or more in base64, as from `openssl rand -base64 32`"
        )
    return key
