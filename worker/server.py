"""What cmo must know about the Redis server itself. Hosted ones forbid INFO in scripts, so it is asked from here."""

from contextlib import suppress
from typing import Any, NamedTuple

from redis import RedisError, ResponseError
from redis.exceptions import AuthenticationError, NoPermissionError

_SHARE_OF_MAXMEMORY = 0.8
_LEAST_BULK_LIMIT = 2**20  # bytes; Redis allows no lower setting
# What waiting will not mend, by a word of Redis's error.
_UNFIT = {
    "compiling": "This Redis is too old. Use Redis 7 or later, or Valkey.",
    "cluster": "This Redis is a cluster. Use a single server, with or without replicas.",
    "db index": "This Redis has no database of the number that ends the URL. Use /0, or raise its 'databases'.",
    "unknown command": "This server runs no scripts. If it is a Sentinel, give the address of the primary instead.",
}


class ValueTooLarge(Exception):
    """Redis will never take this value. The message names its setting."""


class Server(NamedTuple):
    store_run: str  # changes when it restarts
    capacity: int  # bytes that the store could take if nothing else were there
    room: int  # and as things are
    has_maxmemory: bool


def look_at(redis: Any, store_bytes: int) -> Server:
    """A server that keeps INFO to itself counts as one without `maxmemory` that never restarts."""
    pipeline = redis.pipeline(transaction=False).info("server").info("memory").hget("cmo:stats", "bytes")
    *sections, own = (None if isinstance(each, ResponseError) else each for each in pipeline.execute(False))
    info = {name: value for section in sections for name, value in (section or {}).items()}
    run, allowed = str(info.get("run_id", "")), int(_SHARE_OF_MAXMEMORY * info.get("maxmemory", 0))
    if not info.get("maxmemory"):
        return Server(run, store_bytes, store_bytes, False)
    others = max(info.get("used_memory", 0) - int(own or 0), 0)
    capacity = min(store_bytes, allowed - info.get("used_memory_startup", 0))
    return Server(run, capacity, min(capacity, allowed - others), True)


def why_unfit(error: RedisError) -> str | None:
    """Returns what to change, or None if the error may pass."""
    if isinstance(error, NoPermissionError | AuthenticationError):
        return f"Redis refuses cmo: {error}. The manual's Operations page has the least ACL."
    return next((advice for word, advice in _UNFIT.items() if word in str(error).lower()), None)


def check_value_size(redis: Any, size: int) -> None:
    """Raises ValueTooLarge if that is why a call has failed.

    Redis hangs up on such a value, which looks like an outage. Told only the length, it gives its reason.
    """
    if size <= _LEAST_BULK_LIMIT:
        return
    with suppress(RedisError):
        limits = redis.config_get("client-query-buffer-limit")
        if size > int(limits.get("client-query-buffer-limit", size)):
            raise ValueTooLarge(f"{size:,} bytes are past the limit of Redis's client-query-buffer-limit")
    connection = redis.connection_pool.get_connection()
    try:
        connection.send_packed_command([b"*2\r\n$6\r\nEXISTS\r\n$%d\r\n" % size])
        if connection.can_read(0.5):
            connection.read_response()
    except ResponseError as error:
        if "bulk length" in str(error):
            raise ValueTooLarge(f"{size:,} bytes are past the limit of Redis's proto-max-bulk-len") from None
    finally:
        connection.disconnect()
        redis.connection_pool.release(connection)
