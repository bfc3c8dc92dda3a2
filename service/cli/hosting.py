"""`cmo serve` and `cmo worker`."""

import os
import sys
from argparse import Namespace

from service.settings import ServiceSettings
from service.supervisor import serve
from worker.queue_worker import work
from worker.settings import SetupError, WorkerSettings
from worker.store import Store


def run(options: Namespace) -> int:
    # A flag is its environment variable, which is also how the child processes get it.
    for name, value in vars(options).items():
        if name in ServiceSettings.model_fields and value is not None:
            os.environ[f"CMO_{name.upper()}"] = str(value)
    try:
        if options.command == "serve":
            serve(ServiceSettings.from_environment())
        elif (settings := WorkerSettings.from_environment()).redis_url:
            Store(settings).open()
            work(settings)
        else:
            raise SetupError("A worker needs --redis-url or CMO_REDIS_URL. `cmo serve` prints its own as 'Store'.")
    except SetupError as error:
        print(f"cmo: {error}", file=sys.stderr)
        return 2
    return 0
