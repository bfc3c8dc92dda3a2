"""Rerun the paper's experiments, and write a table of our figures beside its own, with the plots."""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from experiments import nonconvex, quadratic, tracking
from experiments.bench import Bench

EXPERIMENTS = {
    experiment.__name__: experiment
    for experiment in (
        quadratic.convex_qp,
        quadratic.scalar_poles,
        quadratic.indefinite_qp,
        nonconvex.shidoku,
        nonconvex.identification,
        nonconvex.separation,
        quadratic.inexact_inverse,
        tracking.tracking,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few runs of each, in seconds rather than minutes")
    parser.add_argument("--only", choices=EXPERIMENTS, action="append", help="may be repeated")
    parser.add_argument("--out", type=Path, default=Path("build/paper"), help="folder for table.md and the figures")
    parser.add_argument("--processes", type=int, default=os.cpu_count(), help="1 gives the truest times")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    lines = ["| Experiment | Quantity | The paper | cmo |", "|---|---|---|---|"]
    progress = Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True))
    with ProcessPoolExecutor(options.processes, get_context("spawn")) as pool, progress:
        for name in options.only or EXPERIMENTS:
            progress.console.print(f"Running {name}")
            rows = EXPERIMENTS[name](Bench(options.quick, options.out, pool, progress))
            lines += [f"| {name * (not place)} | {' | '.join(row)} |" for place, row in enumerate(rows)]
    (options.out / "table.md").write_text("\n".join(lines) + "\n", "utf-8")
    print("\n".join(lines), f"\nThe table and the figures are in {options.out}.", sep="\n")


if __name__ == "__main__":
    main()
