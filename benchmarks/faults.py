"""Jobs under random SIGKILLs of every kind of process, and of all at once. None may be lost, or come out wrong."""

import argparse
import random
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.deployment import Deployment, stepping, until
from service.client import Client, Job

_VICTIMS = ("everything", "compute", "worker", "api", "store")
_SECONDS_A_KILL = 1.5


def _judge(job: Job, total: float) -> str:
    if job.result is None:
        return f"{job.status}: {job.error}"
    is_right = job.result.outcome == "optimal" and abs(job.result.variables["x"] - total / 2) < 1e-6
    return "right" if is_right else "wrong"


def run(folder: Path, jobs: int, kills: int, seed: int, **settings: object) -> tuple[Counter[str], Counter[str]]:
    """The jobs by how they ended, and counts of what happened on the way."""
    chance, events = random.Random(seed), Counter[str]()
    victims = [_VICTIMS[turn % len(_VICTIMS)] for turn in range(kills)]
    chance.shuffle(victims)
    with Deployment(folder, workers=2, **settings) as served, Client(served.url, retry_seconds=120) as client:

        def submit_all() -> list[str]:
            ids = []
            for number in range(jobs):
                ids.append(client.submit(stepping(8000, total=number)).id)
                time.sleep(0.7 * _SECONDS_A_KILL * kills / jobs)
            return ids

        with ThreadPoolExecutor(1) as submitter:
            submitted = submitter.submit(submit_all)
            for victim in victims:
                time.sleep(chance.uniform(0.3, 1.7) * _SECONDS_A_KILL)
                if victim == "everything":
                    served.kill_everything()
                    served.start()
                else:
                    with suppress(psutil.NoSuchProcess):
                        chance.choice(until(lambda: served.processes(victim))).kill()  # noqa: B023
                events[f"kills of {victim}"] += 1
            ended = [client.wait(id, timeout=600) for id in submitted.result()]
        events["jobs run more than once"] = sum(job.attempts > 1 for job in ended)
        events["jobs stored"] = sum(1 for _ in client.jobs())
    return Counter(_judge(job, number) for number, job in enumerate(ended)), events


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.faults", description=__doc__)
    for name, default in (("--jobs", 500), ("--kills", 50), ("--seed", 0)):
        parser.add_argument(name, type=int, default=default)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        endings, events = run(Path(folder), options.jobs, options.kills, options.seed)
    for name, count in [*endings.items(), *sorted(events.items())]:
        print(f"{count:6}  {name}")
    return 0 if endings["right"] == events["jobs stored"] == options.jobs else 1


if __name__ == "__main__":
    sys.exit(main())
