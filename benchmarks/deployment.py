"""A real `cmo serve` on loopback, for the tests and the load and fault benchmarks."""

import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self, TypeVar

import httpx
import psutil
from redis import Redis

T = TypeVar("T")
CMO = str(Path(sys.executable).with_name("cmo"))
TINY = {"problem": {"minimize": "x**2 + y**2", "constraints": ["x + y = 1"]}}


def stepping(steps: int = 10**12, total: float = 1.0, **stop: float) -> dict[str, Any]:
    """A job of exactly this many Euler steps, which tends to x = y = total/2."""
    return {
        "problem": {"minimize": "x**2 + y**2", "constraints": [f"x + y = {total}"]},
        "method": {"name": "pi", "kp": 1, "ki": 10},
        "integrator": {"name": "euler", "step": 0.01},
        "stop": {"tolerance": 0, "max_steps": steps, **stop},
        "trajectory": {"max_points": 50},
    }


def endless_search(**stop: float) -> dict[str, Any]:
    """A market split of Cornuéjols and Dawande: points are easy to find, and the best one takes hours to prove."""
    shares = [[(row * 37 + column * 101 + 7) ** 3 % 97 for column in range(50)] for row in range(6)]
    problem = {"variables": {"z": {"shape": [50], "binary": True}}, "parameters": {"A": shares}}
    return {"problem": problem | {"minimize": "1 + norm(A @ z - floor(sum(A, axis=1)/2), 1)"}, "stop": stop}


def is_settled(progress: dict[str, Any] | None) -> bool:
    return progress is not None and max(progress["feasibility"], progress["stationarity"]) < 1e-12


def until(condition: Callable[[], T], seconds: float = 40) -> T:
    """The condition's first true value. A connection that is refused or dropped counts as false."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(httpx.TransportError, psutil.NoSuchProcess):
            if value := condition():
                return value
        time.sleep(0.03)
    raise TimeoutError(f"Still false after {seconds} s.")


def clean_environment(**settings: object) -> dict[str, str]:
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("CMO_")}
    return inherited | {f"CMO_{name.upper()}": str(value) for name, value in settings.items()}


def is_gone(process: psutil.Process) -> bool:
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Deployment:
    """Settings are those of the CMO_ variables. Only processes below its own `cmo serve` are ever signalled."""

    def __init__(self, folder: Path, **settings: object) -> None:
        self.folder = folder
        self.settings: dict[str, object] = {"port": 0, "workers": 1, "data_dir": folder / "data", "drain_seconds": 0}
        self.settings |= settings
        self.log_path = folder / "serve.log"

    def start(self) -> Self:
        self.folder.mkdir(parents=True, exist_ok=True)
        with self.log_path.open("w") as log:
            self.process = subprocess.Popen(
                [CMO, "serve"], env=clean_environment(**self.settings), stdout=log, stderr=log
            )
        until(lambda: "API docs" in self.log or self.process.poll() is not None)
        if not (address := re.search(r"running at (\S+):(\d+)", self.log)):
            raise RuntimeError(self.log)
        self.url, self.settings["port"] = f"{address[1]}:{address[2]}", address[2]
        self.redis_url = str(self.settings.get("redis_url") or until(lambda: re.search(r"Store +(\S+)", self.log))[1])
        self.http = httpx.Client(base_url=self.url, timeout=90, trust_env=False)
        until(lambda: self.metric("cmo_workers") >= int(str(self.settings["workers"])))
        return self

    def stop(self) -> None:
        self.process.terminate()
        self.process.wait(60)
        self.http.close()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def log(self) -> str:
        return self.log_path.read_text()

    def redis(self) -> Any:
        return Redis.from_url(self.redis_url)

    def metric(self, name: str) -> float:
        found = re.search(rf"^{re.escape(name)} (\S+)$", self.http.get("/metrics").text, re.MULTILINE)
        return float(found[1]) if found else 0.0

    def processes(self, role: str | None = None) -> list[psutil.Process]:
        """Those below `cmo serve`; or only its store, api, helper, worker or compute processes."""
        modules = {"api": "service.api", "helper": "service.api.tasks", "worker": "worker", "compute": "worker.compute"}
        found = []
        for process in psutil.Process(self.process.pid).children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                command = process.cmdline()
                if command and (
                    role is None or modules.get(role) in command or (role == "store" and "valkey" in command[0])
                ):
                    found.append(process)
        return found

    def kill_everything(self) -> None:
        everything = [psutil.Process(self.process.pid), *self.processes()]
        for process in everything:
            with suppress(psutil.NoSuchProcess):
                process.send_signal(signal.SIGKILL)
        self.process.wait()
        self.http.close()
        until(lambda: all(map(is_gone, everything)))

    def submit(self, request: dict[str, Any], **options: Any) -> str:
        response = self.http.post("/v1/jobs", json=request, **options)
        assert response.status_code in (200, 202), response.text
        return str(response.json()["id"])

    def job(self, id: str) -> dict[str, Any]:
        return dict(self.http.get(f"/v1/jobs/{id}").json())

    def ended(self, id: str) -> dict[str, Any]:
        """Waits through any outage."""
        return dict(until(lambda: (job := self.http.get(f"/v1/jobs/{id}?wait=5").json()).get("ended_at") and job, 90))

    def running(self, id: str, attempt: int = 1) -> dict[str, Any]:
        """Waits until this attempt has reported progress."""
        return until(lambda: (job := self.job(id)).get("attempts") == attempt and job["progress"] and job)

    def settled(self, id: str) -> dict[str, Any]:
        """Waits until the job has reported a point that meets the KKT conditions to the last digits."""
        return until(lambda: is_settled((job := self.job(id))["progress"]) and job)

    @contextmanager
    def paused(self, role: str | None = None) -> Iterator[None]:
        """As `docker pause` would: every process, or those of a role."""
        processes = self.processes(role) + [psutil.Process(self.process.pid)] * (role is None)
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.suspend()
        try:
            yield
        finally:
            for process in processes:
                with suppress(psutil.NoSuchProcess):
                    process.resume()

    @contextmanager
    def holding(self, request: dict[str, Any]) -> Iterator[str]:
        """A job that is running, and cannot end before the block does: every compute process is stopped."""
        workers = int(str(self.settings["workers"]))
        until(lambda: len(self.processes("compute")) == workers)
        with self.paused("compute"):
            id = self.submit(request)
            until(lambda: any(id in line and "job started" in line for line in self.log.splitlines()))
            yield id
