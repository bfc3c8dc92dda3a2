"""Choosing jobs by a query. A filter that was ignored would choose, and perhaps delete, too many."""

from typing import Annotated

from fastapi import Query, Request
from pydantic import StringConstraints

from cmo_engine import Fault, RequestError
from cmo_engine.spec.faults import did_you_mean, pointer, quoted

Names = Annotated[
    tuple[Annotated[str, StringConstraints(min_length=1, max_length=201)], ...],
    Query(description="Only jobs with one of these names. One that ends in `*` matches by prefix."),
]


async def known_parameters(request: Request) -> None:
    """Refuses the others, but for those that begin with `_`, which clients add to get past caches."""
    known = [parameter.name for parameter in request.scope["route"].dependant.query_params]
    faults = [
        Fault(
            pointer=pointer("query", name),
            message=f"Unknown parameter {quoted(name)}.{did_you_mean(name, known)} There are {', '.join(known)}.",
        )
        for name in request.query_params
        if name not in known and not name.startswith("_")
    ]
    if faults:
        raise RequestError(faults)
