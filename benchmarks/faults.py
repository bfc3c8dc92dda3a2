"""Jobs under random SIGKILLs, pauses and failovers. None may be lost, or come out wrong.

Half run on the embedded store, which is killed and paused with the rest; half on a primary with a replica.
"""

import argparse
import random
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

from benchmarks.deployment import Deployment, stepping, until
from benchmarks.network import RedisServer, Relay
from service.client import Client, Job

_KILLS = ("kill everything", "kill compute", "kill worker", "kill api")
_FAULTS = {
    False: ("kill store", "pause", *_KILLS),
    True: ("fail over", "pause", *_KILLS),
}  # by whether it is replicated
_SECONDS_A_FAULT = 1.5
_LEASE = 3  # seconds; a pause is longer


def _judge(job: Job, total: float) -> str:
    if job.result is None:
        return f"{job.status}: {job.error}"
    is_right = job.result.outcome == "optimal" and abs(job.result.variables["x"] - total / 2) < 1e-6
    return "right" if is_right else "wrong"


def _strike(served: Deployment, fault: str, chance: random.Random) -> None:
    if fault == "pause":
        with served.paused():
            time.sleep(_LEASE + 1)
    elif fault == "kill everything":
        served.kill_everything()
        served.start()
    else:
        with suppress(psutil.NoSuchProcess):
            chance.choice(until(lambda: served.processes(fault.removeprefix("kill ")))).kill()


def run(folder: Path, jobs: int, faults: int, seed: int, is_replicated: bool) -> tuple[Counter[str], Counter[str]]:
    """The jobs by how they ended, and counts of what happened on the way."""
    chance, kinds = random.Random(seed), _FAULTS[is_replicated]
    plan = chance.sample([kinds[turn % len(kinds)] for turn in range(faults)], faults)
    events, settings = Counter(plan), {"workers": 2, "lease_seconds": _LEASE}
    with ExitStack() as stack:
        if is_replicated:
            primary, replica = (stack.enter_context(RedisServer(folder / name)) for name in ("one", "other"))
            replica.follow(primary)
            relay = stack.enter_context(Relay(primary))
            settings["redis_url"] = relay.url
        served = stack.enter_context(Deployment(folder, **settings))
        client = stack.enter_context(Client(served.url, retry_seconds=120))

        def submit_all() -> list[str]:
            ids = []
            for number in range(jobs):
                ids.append(client.submit(stepping(8000, total=number)).id)
                time.sleep(0.7 * _SECONDS_A_FAULT * faults / jobs)
            return ids

        submitted = stack.enter_context(ThreadPoolExecutor(1)).submit(submit_all)
        for fault in plan:
            time.sleep(chance.uniform(0.3, 1.7) * _SECONDS_A_FAULT)
            if fault == "fail over":
                replica = relay.fail_over(replica)
            else:
                _strike(served, fault, chance)
        ended = [client.wait(id, timeout=600) for id in submitted.result()]
        events["jobs run more than once"] = sum(job.attempts > 1 for job in ended)
        events["jobs stored"] = sum(1 for _ in client.jobs())
    return Counter(_judge(job, number) for number, job in enumerate(ended)), events


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.faults", description=__doc__)
    for name, default in (("--jobs", 500), ("--faults", 60), ("--seed", 0)):
        parser.add_argument(name, type=int, default=default)
    options, endings, events = parser.parse_args(), Counter[str](), Counter[str]()
    for is_replicated in (False, True):
        with tempfile.TemporaryDirectory() as folder:
            found = run(Path(folder), options.jobs // 2, options.faults // 2, options.seed, is_replicated)
        endings, events = endings + found[0], events + found[1]
    for name, count in [*endings.items(), *sorted(events.items())]:
        print(f"{count:6}  {name}")
    return 0 if endings["right"] == events["jobs stored"] == options.jobs // 2 * 2 else 1


if __name__ == "__main__":
    sys.exit(main())
