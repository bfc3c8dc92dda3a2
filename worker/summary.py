"""A job's row in a batch's table."""

from itertools import islice
from typing import Any

from pydantic_core import to_json

from cmo_engine import Result
from cmo_engine.tables.answers import entries

_SUMMARY_VARIABLES, _SUMMARY_WARNINGS = 50, 5


def summary(result: Result) -> bytes:
    row = {name: getattr(result, name) for name in ("outcome", "stop_reason", "objective", "steps", "seconds")}
    row |= {"variables": _first_entries(result.variables), "outputs": _first_entries(result.outputs or {})}
    row["warnings"] = result.warnings[:_SUMMARY_WARNINGS]
    return to_json(row)


def _first_entries(values: dict[str, Any]) -> dict[str, Any]:
    """Scalars come first, and then entries such as ship[Lyon,Bern]."""
    named = (
        (name + f"[{','.join(map(str, labels))}]" * bool(labels), entry)
        for are_arrays in (False, True)
        for name, value in values.items()
        if isinstance(value, list | dict) == are_arrays
        for labels, (entry,) in entries([value])
    )
    return dict(islice(named, _SUMMARY_VARIABLES))
