"""Starting processes that cannot outlive their parent."""

import ctypes
import os
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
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


def stop(processes: Sequence[Process], patience: float) -> None:
    for process in processes:
        process.terminate()
    for process in processes:
        try:
            process.wait(patience)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
