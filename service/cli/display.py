"""What the terminal shows. User text is printed as text, never as markup or control codes."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

from rich import box
from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from cmo_engine import Fault, Progress, Result
from cmo_engine.spec.faults import printable
from service.models import Job, JobSummary
from service.tables import scalar_columns

_MOST_ROWS, _MOST_OF_ONE_ARRAY = 100, 12
_CONTEXT = 40  # characters shown on each side of a fault


class _Console(Console):
    def on_broken_pipe(self) -> None:
        raise BrokenPipeError  # Rich would exit with 1, which here means "not optimal"


def _console(stderr: bool = False) -> Console:
    is_terminal = (sys.stderr if stderr else sys.stdout).isatty()
    return _Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=None if is_terminal else 1000)


def _number(value: float | None, digits: int = 8) -> str:
    return "undefined" if value is None else f"{value:.{digits}g}"


def _progress_text(progress: Progress) -> str:
    run = f"start {progress.run}/{progress.runs}  " * (progress.runs > 1)
    return (
        f"{run}{progress.seconds:.1f} s  step {progress.step}  objective {_number(progress.objective)}  "
        f"feasibility {_number(progress.feasibility, 2)}  stationarity {_number(progress.stationarity, 2)}"
    )


@contextmanager
def progress_line() -> Iterator[Callable[[Progress], None]]:
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    with Live(Text("Solving…"), console=_console(stderr=True), transient=True, auto_refresh=False) as live:
        yield lambda progress: live.update(Text(_progress_text(progress), no_wrap=True), refresh=True)


def _table(*headings: str, numbers_from: int = 1) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for place, heading in enumerate(headings):
        table.add_column(heading, justify="right" if place >= numbers_from else "left", overflow="fold")
    return table


def _value_rows(columns: Sequence[dict[str, Any]]) -> Iterator[list[str]]:
    for name in columns[0]:
        entries = scalar_columns(printable(name), [column[name] for column in columns])
        for label, values in islice(entries, _MOST_OF_ONE_ARRAY):
            yield [label, *map(_number, values)]
        if rest := sum(1 for _ in entries):
            yield [f"… {rest:,} more"]


def _show_values(console: Console, columns: dict[str, dict[str, Any]], heading: str) -> bool:
    """Whether anything was left out."""
    table, rows = _table(heading, *columns), list(islice(_value_rows(list(columns.values())), _MOST_ROWS + 1))
    for row in rows[:_MOST_ROWS] + [["…"]] * (len(rows) > _MOST_ROWS):
        table.add_row(*row)
    if rows:
        console.print()
        console.print(table)
    return len(rows) > _MOST_ROWS or any(len(row) == 1 for row in rows)


def show_result(result: Result) -> None:
    console, residuals = _console(), result.residuals
    style = "bold green" if result.outcome == "optimal" else "bold yellow"
    console.print(Text.assemble((result.outcome, style), f": {printable(result.message)}"), soft_wrap=True)
    console.print(f"objective {_number(result.objective, 10)}")
    variables = {"Value": result.variables, "Bound multiplier": result.multipliers.bounds}
    constraints = {
        "Value": result.constraints,
        "Multiplier": result.multipliers.constraints,
        "Shadow price": result.shadow_prices,
    }
    is_cut = _show_values(console, variables, "Variable") | _show_values(console, constraints, "Constraint")
    steps = "1 step" if result.steps == 1 else f"{result.steps:,} steps"
    gains = "".join(
        f", {key} {value:.4g}" for key in ("kp", "ki") if isinstance(value := result.method.get(key), float)
    )
    console.print(
        f"\nmethod {result.method['name']}{gains}; {steps} in {result.seconds:.3g} s; "
        f"feasibility {_number(residuals.feasibility, 2)}, stationarity {_number(residuals.stationarity, 2)}",
        style="dim",
        soft_wrap=True,
    )
    if analysis := result.analysis:
        promise = "" if analysis.guaranteed_rate is None else f", guaranteed {analysis.guaranteed_rate:.4g}"
        console.print(
            f"closed loop {'stable' if analysis.stable else 'not stable'}: rate {_number(analysis.rate, 4)}{promise}"
        )
    if is_cut:
        console.print("Pass --json for every value.", style="dim")
    for warning in result.warnings:
        console.print(f"warning: {printable(warning)}", style="yellow", soft_wrap=True)


def show_job(job: Job) -> None:
    console = _console()
    console.print(f"Job {job.id} is {job.status}.")
    if job.error:
        console.print(printable(job.error), soft_wrap=True)
    if job.result:
        show_result(job.result)
    elif job.progress:
        console.print(_progress_text(job.progress), soft_wrap=True)


def show_jobs(jobs: list[JobSummary]) -> None:
    table = _table("Id", "Created", "Status", "Outcome", "Objective", numbers_from=4)
    table.columns[0].no_wrap = True
    for job in jobs:
        objective = _number(job.progress.objective, 5) if job.progress else ""
        table.add_row(job.id, f"{job.created_at.astimezone():%m-%d %H:%M}", job.status, job.outcome or "", objective)
    _console().print(table if jobs else "There are no jobs.")


def show_faults(faults: list[Fault], request: Any) -> None:
    console = _console(stderr=True)
    for fault in faults:
        place = f" in {fault.pointer}" if fault.pointer else ""
        console.print(Text.assemble((f"error{place}", "bold red"), f": {printable(fault.message)}"), soft_wrap=True)
        if fault.column and isinstance(text := _field(request, fault.pointer), str):
            at = fault.column - 1
            before = "…" * (at > _CONTEXT) + _on_one_line(text[max(at - _CONTEXT, 0) : at])
            after = _on_one_line(text[at : at + _CONTEXT]) + "…" * (len(text) > at + _CONTEXT)
            console.print(f"    {before}{after}\n    {' ' * Text(before).cell_len}^", soft_wrap=True)


def _on_one_line(text: str) -> str:
    return printable("".join(" " if char.isspace() else char for char in text))


def _field(value: Any, pointer: str) -> Any:
    for part in pointer.split("/")[1:]:
        if isinstance(value, dict):
            value = value.get(part.replace("~1", "/").replace("~0", "~"))
        elif isinstance(value, list) and part.isdigit() and int(part) < len(value):
            value = value[int(part)]
    return value.get("expression") if isinstance(value, dict) else value
