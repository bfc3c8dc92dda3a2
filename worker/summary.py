"""A job's row in a batch's table."""

from itertools import islice

from pydantic_core import to_json

from cmo_engine import Result

_SUMMARY_VARIABLES, _SUMMARY_WARNINGS = 50, 5


def summary(result: Result) -> bytes:
    row = {name: getattr(result, name) for name in ("outcome", "stop_reason", "objective", "steps", "seconds")}
    scalars = ((name, value) for name, value in result.variables.items() if not isinstance(value, list | dict))
    row["variables"] = dict(islice(scalars, _SUMMARY_VARIABLES))
    row["warnings"] = result.warnings[:_SUMMARY_WARNINGS]
    return to_json(row)
