"""Connections to Redis that log its errors, and let go of a primary that has been demoted."""

from threading import Event
from time import monotonic
from typing import Any
from urllib.parse import urlsplit

from redis import ConnectionPool, Redis, ResponseError
from redis.backoff import NoBackoff
from redis.exceptions import AuthenticationError, NoScriptError, ReadOnlyError
from redis.retry import Retry

from worker import logs

TIMEOUT = 5.0  # seconds
DEMOTED = Event()  # a subscription writes nothing, so it learns of a failover from the other connections
_REPEAT_AFTER = 60.0  # seconds before the same error is logged again
_OPTIONAL_COMMANDS = ("setinfo", "maint_notifications", "'info'", "'config")
_logged_at: dict[str, float] = {}


def connect(url: str, timeout: float = TIMEOUT) -> Redis:
    # No silent retries: the API answers 503 at once, and workers have their own patience.
    options = {"socket_connect_timeout": 2, "retry": Retry(NoBackoff(), 0), "max_connections": 256}
    pool = ConnectionPool.from_url(url, socket_timeout=timeout, **options)
    pool.connection_kwargs |= {"decode_responses": False, "encoding": "utf-8"}  # whatever a shared URL asks of others

    class Watched(pool.connection_class):  # type: ignore[name-defined,misc]
        def read_response(self, *arguments: Any, **keywords: Any) -> Any:
            try:
                return super().read_response(*arguments, **keywords)
            except (ResponseError, AuthenticationError) as error:
                _log(error)
                if isinstance(error, ReadOnlyError):  # the address may by now lead to the new primary
                    DEMOTED.set()
                    self.disconnect()
                    pool.disconnect(inuse_connections=False)
                raise

    pool.connection_class = Watched
    return Redis.from_pool(pool)


def _log(error: Exception) -> None:
    text, now = str(error), monotonic()
    is_routine = isinstance(error, NoScriptError) or any(word in text.lower() for word in _OPTIONAL_COMMANDS)
    if not is_routine and now >= _logged_at.get(text, 0.0):
        if len(_logged_at) > 100:
            _logged_at.clear()
        _logged_at[text] = now + _REPEAT_AFTER
        logs.warning("redis returned an error", cause=text)


def is_readable(url: str) -> bool:
    """An unescaped / ? or # ends a password early, and the rest would pass for a host, a port or a path."""
    try:
        parts = urlsplit(url)
        ConnectionPool.from_url(url).make_connection()
    except (ValueError, TypeError):
        return False
    if parts.scheme == "unix":
        return not parts.netloc.rpartition("@")[2]
    return "@" not in parts.path + parts.fragment + parts.query.partition("=")[0]
