"""Starting processes that cannot outlive their parent, and what the machine allows them."""

import ctypes
import os
import resource
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from math import ceil
from pathlib import Path
from typing import Any

ONE_BLAS_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_PR_SET_PDEATHSIG = 1
_PRCTL = ctypes.CDLL(None).prctl if sys.platform == "linux" else None

Process = subprocess.Popen[bytes]


def python_module(name: str, *arguments: str) -> list[str]:
    # -P: a folder called `worker` or `service` in the working directory must not stand in for ours.
    return [sys.executable, "-P", "-m", name, *arguments]


def spawn(command: Sequence[str], environment: Mapping[str, str] | None = None, **options: Any) -> Process:
    """The child has a session of its own, so Ctrl-C reaches only the parent, which then stops things in order.

    On Linux it is killed when the calling thread ends, so call this from a thread that lives as long as it should.
    """
    parent = os.getpid()

    def die_with_parent() -> None:
        if _PRCTL:
            _PRCTL(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
            if os.getppid() != parent:
                os._exit(1)

    process: Process = subprocess.Popen(
        command,
        env={**(os.environ if environment is None else environment), **ONE_BLAS_THREAD},
        stdin=subprocess.DEVNULL,
        start_new_session=True,
        preexec_fn=die_with_parent,
        **options,
    )
    if not _PRCTL:
        watch_over(process.pid)
    return process


def watch_over(child: int) -> Process:
    """For systems without a parent-death signal: a shell that kills the child once this process is gone."""
    script = 'while kill -0 "$1" && kill -0 "$2"; do sleep 1; done; kill -0 "$1" || kill -9 "$2"'
    command = ["sh", "-c", script, "sh", str(os.getpid()), str(child)]
    return subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL, start_new_session=True)


def stop(processes: Sequence[Process], patience: float, number: int = signal.SIGTERM) -> None:
    for process in processes:
        process.send_signal(number)
    for process in processes:
        try:
            process.wait(patience)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def megabytes_held() -> int:
    """This process's address space, which is what its cap counts; or, without /proc, its peak memory."""
    try:
        return int(Path("/proc/self/statm").read_bytes().split()[0]) * resource.getpagesize() >> 20
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> (20 if sys.platform == "darwin" else 10)


def usable_cores(root: Path = Path("/")) -> int:
    """As far as this process's affinity, and the quotas of its control group and those above it, allow."""
    cores = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]  # version 1, or 2
            for each in (own := Path(group.lstrip("/")), *own.parents):
                with suppress(OSError, ValueError):  # no such file, or no quota
                    folder = root / "sys/fs/cgroup" / controllers / each
                    quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                    cores += [ceil(quota / period)] if quota > 0 else []
    return min(cores)
