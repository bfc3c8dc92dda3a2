"""Trajectories and batches as CSV that is safe to open in a spreadsheet."""

from collections.abc import Iterator
from typing import Any

from cmo_engine.tables.writing import csv_bytes, csv_cell

_FIXED_COLUMNS = ("t", "step", "objective", "feasibility", "stationarity")
_BATCH_COLUMNS = ("id", "status", "outcome", "stop_reason", "objective", "steps", "seconds")


def scalar_columns(name: str, column: list[Any]) -> Iterator[tuple[str, list[Any]]]:
    """A column of nested lists as one column for each entry, named x[0], W[1,2] or ship[Porto,Oslo]."""

    def split(indices: tuple[int | str, ...], values: list[Any]) -> Iterator[tuple[str, list[Any]]]:
        if values and isinstance(first := values[0], list | dict):
            for index in range(len(first)) if isinstance(first, list) else first:
                yield from split((*indices, index), [value[index] for value in values])
        else:
            yield name + (f"[{','.join(map(str, indices))}]" if indices else ""), values

    return split((), column)


def _variable_label(name: str, taken: tuple[str, ...]) -> str:
    return f"variables.{name}" if name in taken else name


def trajectory_csv(trajectory: dict[str, Any]) -> bytes:
    columns = [(name, trajectory[name]) for name in _FIXED_COLUMNS]
    for name, column in trajectory["variables"].items():
        columns += scalar_columns(_variable_label(name, _FIXED_COLUMNS), column)
    for name, column in trajectory["multipliers"].items():
        columns += scalar_columns(f"multipliers.{name}", column)
    return csv_bytes((name for name, _ in columns), zip(*(values for _, values in columns), strict=True))


def _leaves(prefix: str, patch: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in patch.items():
        if isinstance(value, dict):
            yield from _leaves(f"{prefix}.{key}", value)
        else:
            yield f"{prefix}.{key}", value


def batch_csv(rows: list[dict[str, Any]]) -> bytes:
    flat = [
        {name: row[name] for name in _BATCH_COLUMNS}
        | dict(_leaves("variation", row["variation"]))
        | {_variable_label(name, _BATCH_COLUMNS): value for name, value in row["variables"].items()}
        | {f"outputs.{name}": value for name, value in row["outputs"].items()}
        | ({"result.warnings": " ".join(row["warnings"])} if row["warnings"] else {})
        for row in rows
    ]
    header = sorted(dict.fromkeys(name for row in flat for name in row), key=lambda name: name == "result.warnings")
    return csv_bytes(header, ([csv_cell(row.get(name)) for name in header] for row in flat))
