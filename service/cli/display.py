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

from cmo_client.models import Job, JobSummary
from cmo_engine import Fault, Progress, Result
from cmo_engine.spec.explanations import Statistics
from cmo_engine.spec.faults import printable
from cmo_engine.spec.result import WITHOUT_PRICES
from cmo_engine.trace import is_tracing
from service.tables import scalar_columns

_MOST_ROWS, _MOST_OF_ONE_ARRAY, _MOST_COLUMNS = 100, 12, 6
_CONTEXT = 40  # characters shown on each side of a fault


class _Console(Console):
    def on_broken_pipe(self) -> None:
        raise BrokenPipeError  # Rich would exit with 1, which here means "not optimal"


def _console(stderr: bool = False) -> Console:
    is_terminal = (sys.stderr if stderr else sys.stdout).isatty()
    return _Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=None if is_terminal else 1000)


def _number(value: float | None, digits: int = 8) -> str:
    return "–" if value is None else f"{value:.{digits}g}"


def _search_text(nodes: int, bound: float | None, gap: float | None) -> str:
    parts = [
        f"{nodes:,} node{'s' * (nodes != 1)}",
        bound is not None and f"bound {bound:.8g}",
        gap is not None and f"gap {gap:.2%}",
    ]
    return "  ".join(part for part in parts if part)


def _progress_text(progress: Progress) -> str:
    run = f"start {progress.run}/{progress.runs}  " * (progress.runs > 1)
    if progress.nodes is not None:
        best = "none yet" if progress.objective is None else _number(progress.objective)
        return (
            f"{run}{progress.seconds:.1f} s  best {best}  {_search_text(progress.nodes, progress.bound, progress.gap)}"
        )
    return (
        f"{run}{progress.seconds:.1f} s  step {progress.step}  objective {_number(progress.objective)}  "
        f"feasibility {_number(progress.feasibility, 2)}  stationarity {_number(progress.stationarity, 2)}"
    )


@contextmanager
def progress_line() -> Iterator[Callable[[Progress], None]]:
    if not sys.stderr.isatty() or is_tracing():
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
            yield [printable(label), *map(_number, values)]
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


def _end(intervals: Any, side: int) -> Any:
    if isinstance(intervals, dict):
        return {key: _end(each, side) for key, each in intervals.items()}
    is_a_pair = intervals is None or isinstance(intervals[0], float)
    return intervals and intervals[side] if is_a_pair else [_end(each, side) for each in intervals]


def _error_bars(statistics: Statistics | None) -> dict[str, Any]:
    if not statistics:
        return {}
    intervals = statistics.intervals
    return {"Standard error": statistics.standard_errors, "95% from": _end(intervals, 0), "to": _end(intervals, 1)}


def _show_sensitivity(console: Console, name: str, rates: dict[str, Any]) -> bool:
    """A column for each entry of the parameter."""
    columns = list(islice(_by_entry(name, rates), _MOST_COLUMNS + 1))
    return (
        _show_values(console, {f"per {label}": each for label, each in columns[:_MOST_COLUMNS]}, "Change of")
        or len(columns) > _MOST_COLUMNS
    )


def _by_entry(name: str, rates: dict[str, Any], path: tuple[Any, ...] = ()) -> Iterator[tuple[str, dict[str, Any]]]:
    if not isinstance(first := next(iter(rates.values())), list | dict):
        yield printable(name + (f"[{','.join(map(str, path))}]" if path else "")), rates
        return
    for key in range(len(first)) if isinstance(first, list) else first:
        yield from _by_entry(name, {row: values[key] for row, values in rates.items()}, (*path, key))


def show_result(result: Result) -> None:
    console, residuals = _console(), result.residuals
    style = "bold green" if result.outcome == "optimal" else "bold yellow"
    console.print(Text.assemble((result.outcome, style), f": {printable(result.message)}"), soft_wrap=True)
    console.print(f"objective {', then '.join(_number(each, 10) for each in result.objectives or [result.objective])}")
    if result.clash:
        console.print(f"These cannot hold together: {printable(', '.join(result.clash))}", soft_wrap=True)
    variables, constraints = (
        {"Value": result.variables, **_error_bars(result.statistics)},
        {"Value": result.constraints},
    )
    if result.outcome not in WITHOUT_PRICES:
        variables["Bound multiplier"] = result.multipliers.bounds
        constraints |= {"Multiplier": result.multipliers.constraints, "Shadow price": result.shadow_prices}
    is_cut = _show_values(console, variables, "Variable") | _show_values(console, constraints, "Constraint")
    errors = result.statistics.output_errors if result.statistics else None
    outputs = {"Value": result.outputs or {}} | ({"Standard error": errors} if errors else {})
    is_cut |= _show_values(console, outputs, "Output")
    if solutions := result.solutions:
        shown = enumerate(solutions[:_MOST_COLUMNS], 1)
        columns = {str(place): {"(objective)": each.objective, **each.variables} for place, each in shown}
        is_cut |= _show_values(console, columns, "Solution") or len(solutions) > _MOST_COLUMNS
    for name, sensitivity in (result.sensitivities or {}).items():
        rates = {"(objective)": sensitivity.objective, **sensitivity.variables}
        is_cut |= _show_sensitivity(console, printable(name), rates)
    if (statistics := result.statistics) and statistics.degrees_of_freedom is not None:
        console.print(f"\n{statistics.degrees_of_freedom:,} degrees of freedom")
    if statistics and statistics.undetermined:
        console.print(f"The data do not fix {printable(', '.join(statistics.undetermined[:20]))}.", soft_wrap=True)
    steps = (
        _search_text(*dict(result.search).values())
        if result.search
        else "1 step"
        if result.steps == 1
        else f"{result.steps:,} steps"
    )
    gains = "".join(
        f", {key} {value:.4g}" for key in ("kp", "ki") if isinstance(value := result.method.get(key), float)
    )
    console.print(
        f"\nmethod {result.method['name']}{gains}; {steps} in {result.seconds:.3g} s; "
        f"feasibility {_number(residuals.feasibility, 2)}, stationarity {_number(residuals.stationarity, 2)}",
        style="dim",
        soft_wrap=True,
    )
    if mesh := result.mesh:
        console.print(
            f"{len(mesh.points):,} points of {mesh.name}; relative error {_number(mesh.error, 1)}", style="dim"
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
    console.print(f"Job {job.id}{f' ({printable(job.name)})' if job.name else ''} is {job.status}.")
    if job.error:
        console.print(printable(job.error), soft_wrap=True)
    if job.result:
        show_result(job.result)
    elif job.progress:
        console.print(_progress_text(job.progress), soft_wrap=True)


def show_jobs(jobs: list[JobSummary]) -> None:
    table = _table("Id", "Name", "Created", "Status", "Outcome", "Objective", numbers_from=5)
    table.columns[0].no_wrap = True
    for job in jobs:
        objective = _number(job.progress.objective, 5) if job.progress else ""
        table.add_row(
            job.id,
            printable(job.name or ""),
            f"{job.created_at.astimezone():%m-%d %H:%M}",
            job.status,
            job.outcome or "",
            objective,
        )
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
