"""A job's row in a batch's table."""

from itertools import islice

from pydantic_core import to_json

from cmo_engine import Result

_SUMMARY_VARIABLES = 50


def summary(result: Result) -> bytes:
    row = {name: getattr(result, name) for name in ("outcome", "stop_reason", "objective", "steps", "seconds")}
    scalars = ((name, value) for name, value in result.variables.items() if not isinstance(value, list | dict))
    row["variables"] = dict(islice(scalars, _SUMMARY_VARIABLES))
    return to_json(row)
