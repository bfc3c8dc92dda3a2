"""The service under load, on loopback: latency, long polls, a large request, scaling with workers, and memory."""

import argparse
import json
import socket
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from http.client import HTTPConnection
from pathlib import Path
from statistics import median
from time import sleep

from rq import Queue
from rq.serializers import JSONSerializer

from benchmarks.deployment import TINY, Deployment, stepping
from benchmarks.report import print_header, print_machine, print_row, timed
from cmo_engine import solve
from service.api.variations import merge_patch

_SMALL = {
    "problem": {
        "maximize": "3*log(1 + x) + 5*log(1 + y) + 2*sqrt(z)",
        "constraints": ["2*x + 3*y + z <= budget", "x + y >= 2"],
        "variables": {name: {"lower": 0} for name in "xyz"},
        "parameters": {"budget": 50},
    }
}
_RQ_WORKER = """
import sys; from redis import Redis; from rq import SimpleWorker; from rq.serializers import JSONSerializer
SimpleWorker(["bare"], connection=Redis.from_url(sys.argv[1]), serializer=JSONSerializer).work(logging_level="ERROR")
"""


class Caller:
    """The standard library's client, which adds the least to what is measured."""

    def __init__(self, served: Deployment) -> None:
        self._connection = HTTPConnection(served.url.removeprefix("http://"), timeout=120)

    def seconds(self, path: str, body: bytes | None = None, expected: int = 200) -> float:
        def call() -> int:
            self._connection.request("POST" if body else "GET", path, body)
            with self._connection.getresponse() as response:
                response.read()
                return response.status

        seconds, status = timed(call)
        assert status == expected, (path, status)
        return seconds

    def solve_tiny(self) -> float:
        return self.seconds("/v1/jobs?wait=10", json.dumps(TINY).encode())


def latency(served: Deployment) -> None:
    caller, queue = Caller(served), Queue("bare", connection=served.redis(), serializer=JSONSerializer)
    with subprocess.Popen([sys.executable, "-c", _RQ_WORKER, served.redis_url]) as bare_worker:
        try:
            pairs = [
                (
                    caller.solve_tiny(),
                    timed(lambda: queue.enqueue("builtins.int", result_ttl=5).latest_result(timeout=4))[0],
                )
                for _ in range(330)
            ]
        finally:
            bare_worker.kill()
    ours, bare = (1e3 * median(column[30:]) for column in zip(*pairs, strict=True))
    print_row("Tiny job with `wait`, median", f"{ours:.1f} ms", f"bare RQ no-op: {bare:.1f} ms", ours / bare)


def long_polls(served: Deployment) -> None:
    caller, id = Caller(served), served.submit(stepping())
    served.running(id)
    alone = 1e3 * median(caller.solve_tiny() for _ in range(100))
    with ExitStack() as stack:
        waiting = [
            stack.enter_context(socket.create_connection(("127.0.0.1", int(str(served.settings["port"])))))
            for _ in range(200)
        ]
        for connection in waiting:
            connection.sendall(f"GET /v1/jobs/{id}?wait=60 HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
        sleep(1)
        crowded = 1e3 * median(caller.solve_tiny() for _ in range(100))
        served.http.post(f"/v1/jobs/{id}/cancel")
        assert all(connection.recv(12) == b"HTTP/1.1 200" for connection in waiting)
    print_row(
        "The same beside 200 long polls",
        f"{crowded:.1f} ms",
        f"beside their job alone: {alone:.1f} ms",
        crowded / alone,
    )


def large_request(served: Deployment) -> None:
    terms = " + ".join(f"{k % 97 + 1}.25*(x{k % 5000} - {k})**2" for k in range(370_000))
    body, caller, id = json.dumps({"problem": {"minimize": terms}}).encode(), Caller(served), served.submit(TINY)
    waits = []
    with ThreadPoolExecutor(1) as other:
        posting = other.submit(Caller(served).seconds, "/v1/jobs", body, 202)
        while not posting.done():
            waits += [caller.seconds("/healthz"), caller.seconds(f"/v1/jobs/{id}")]
            sleep(0.005)
    title = f"Slowest of {len(waits)} polls while {len(body) / 1e6:.1f} MB is read"
    print_row(title, f"{1e3 * max(waits):.0f} ms", f"reading it: {posting.result():.1f} s", "")


def seconds_for_batch(served: Deployment, request: dict, count: int) -> float:
    def run() -> None:
        id = served.http.post("/v1/batches", json={"request": request, "variations": [{}] * count}).json()["id"]
        while not (batch := served.http.get(f"/v1/batches/{id}?wait=60").json())["has_ended"]:
            pass
        assert all(row["outcome"] == "optimal" for row in batch["jobs"])

    return timed(run)[0]


def small_jobs(served: Deployment, count: int = 1000) -> None:
    """A batch, with its results fetched."""
    variations = [{"problem": {"parameters": {"budget": 50 + place / 10}}} for place in range(count)]
    requests = [merge_patch(_SMALL, patch) for patch in variations]

    def as_a_batch() -> None:
        id = served.http.post("/v1/batches", json={"request": _SMALL, "variations": variations}).json()["id"]
        jobs = map(json.loads, served.http.get(f"/v1/batches/{id}/results?wait=60").text.splitlines())
        assert [job["result"]["outcome"] for job in jobs] == ["optimal"] * count

    pairs = [(timed(as_a_batch)[0], timed(lambda: list(map(solve, requests)))[0]) for _ in range(3)]
    ours, bare = map(min, zip(*pairs, strict=True))
    title = f"A batch of {count:,} small jobs, {'one worker' if served.settings['workers'] == 1 else 'two workers'}"
    print_row(title, f"{ours:.2f} s", f"a loop of `solve`: {bare:.2f} s", ours / bare)


def scaling(folder: Path) -> None:
    rates = []
    for workers in (1, 2):
        with Deployment(folder / f"workers-{workers}", workers=workers) as served:
            small_jobs(served)
            rates.append(60 / min(seconds_for_batch(served, stepping(12_000), 60) for _ in range(3)))
    title = f"Jobs of {1e3 / rates[0]:.0f} ms a second, two workers"
    print_row(title, f"{rates[1]:.1f}", f"one worker: {rates[0]:.1f}", rates[1] / rates[0])


def memory(served: Deployment, jobs: int) -> None:
    def megabytes_after(count: int) -> dict[str, float]:
        caller = Caller(served)
        for _ in range(count):
            caller.solve_tiny()
        roles = ("api", "worker", "compute")
        return {role: max(process.memory_info().rss for process in served.processes(role)) / 2**20 for role in roles}

    before, after = megabytes_after(1000), megabytes_after(jobs)
    for role, size in after.items():
        print_row(
            f"Memory of {role} after {jobs:,} more jobs",
            f"{size:.1f} MB",
            f"before: {before[role]:.1f} MB",
            size / before[role],
        )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.load", description=__doc__)
    parser.add_argument("--jobs", type=int, default=10_000, help="for the test of memory")
    options = parser.parse_args()
    print_machine()
    print_header("Measure", "cmo", "Against", "Ratio")
    with tempfile.TemporaryDirectory() as name:
        with Deployment(Path(name) / "one") as served:
            latency(served)
            memory(served, options.jobs)
        with Deployment(Path(name) / "two", workers=2) as served:
            long_polls(served)
            large_request(served)
        scaling(Path(name))


if __name__ == "__main__":
    main()
