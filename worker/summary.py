"""A job's row in a batch's table."""

import json
from itertools import islice

from cmo_engine import Result

_SUMMARY_VARIABLES = 50


def summary(result: Result) -> bytes:
    row = result.model_dump(include={"outcome", "stop_reason", "objective", "steps", "seconds"})
    scalars = ((name, value) for name, value in result.variables.items() if not isinstance(value, list | dict))
    row["variables"] = dict(islice(scalars, _SUMMARY_VARIABLES))
    return json.dumps(row).encode()
