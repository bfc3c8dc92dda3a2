"""Timing, and tables in Markdown."""

import os
import platform
import re
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import NamedTuple, TypeVar

T = TypeVar("T")


class PeerRun(NamedTuple):
    objective: float | None  # None if it reported no success
    seconds: float  # with the building of its derivatives
    solve_seconds: float

    def reaches(self, best: float, tolerance: float = 1e-5) -> bool:
        return self.objective is not None and self.objective <= best + tolerance * max(1, abs(best))


def timed(action: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The least of the times, and the last value."""
    times = []
    for _ in range(repeats):
        began = perf_counter()
        value = action()
        times.append(perf_counter() - began)
    return min(times), value


def print_machine() -> None:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    print(f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")


def print_header(*headings: str) -> None:
    print()
    print_row(*headings)
    print("|" + "---|" * len(headings))


def print_row(*cells: object) -> None:
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )
