"""The API process, as `cmo serve` starts it: on the listening socket whose descriptor is its argument."""

import gc
import socket
import sys
from types import FrameType
from typing import Any

import uvicorn

from service.api.app import create_app
from service.settings import ServiceSettings
from worker import logs

settings = ServiceSettings.from_environment()
logs.configure("api", settings.log_level)
app = create_app(settings)


class _Server(uvicorn.Server):
    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        if context := getattr(app.state, "context", None):
            context.notices.close()  # else long polls would hold up the shutdown
        super().handle_exit(sig, frame)


gc.freeze()  # a full collection over all that is imported would pause every request
timeouts: dict[str, Any] = {"timeout_graceful_shutdown": 3, "timeout_keep_alive": settings.keep_alive_seconds}
config = uvicorn.Config(app, log_config=None, access_log=False, **timeouts)
_Server(config).run([socket.socket(fileno=int(sys.argv[1]))])
