"""A container's health check: exits with 0 if a worker on this host has lately been heard from."""

import socket
import sys

from redis import RedisError

from worker.settings import SetupError, WorkerSettings
from worker.store import Store


def fault() -> str | None:
    try:
        if not (settings := WorkerSettings.from_environment()).redis_url:
            return "Set CMO_REDIS_URL."
        is_alive = any(name.startswith(f"{socket.gethostname()}:") for name in Store(settings).workers())
    except (SetupError, RedisError) as error:
        return str(error)
    return None if is_alive else "No worker on this host has been heard from."


if __name__ == "__main__":
    sys.exit(fault())
