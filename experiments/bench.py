"""What each experiment is given: a way to run many solves with progress shown, and a place for its figure."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from matplotlib.figure import Figure
from rich.progress import Progress

T = TypeVar("T")
Row = tuple[str, str, str]  # the quantity, the paper's figure, and ours


@dataclass
class Bench:
    is_quick: bool
    folder: Path
    pool: Executor
    progress: Progress

    def size(self, paper: int, quick: int) -> int:
        return quick if self.is_quick else paper

    def map(self, title: str, function: Callable[..., T], cases: Sequence[tuple[Any, ...]]) -> list[T]:
        results = self.pool.map(function, *zip(*cases, strict=True), chunksize=max(len(cases) // 200, 1))
        return list(self.progress.track(results, len(cases), description=title))

    def figure(self, panels: int = 1) -> tuple[Figure, list[Any]]:
        figure = Figure(figsize=(4.6 * panels, 3.2), layout="constrained")
        return figure, list(figure.subplots(1, panels, squeeze=False)[0])

    def save(self, figure: Figure, name: str) -> None:
        for panel in figure.axes:
            if panel.get_legend_handles_labels()[0]:
                panel.legend(fontsize=8)
        figure.savefig(self.folder / f"{name}.png", dpi=90)
