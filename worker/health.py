"""A container's health check: exits with 0 if a worker on this host has lately been heard from."""

import socket
import sys

from worker.settings import WorkerSettings
from worker.store import Store

if __name__ == "__main__":
    workers = Store(WorkerSettings.from_environment()).workers()
    sys.exit(not any(name.startswith(f"{socket.gethostname()}:") for name in workers))
