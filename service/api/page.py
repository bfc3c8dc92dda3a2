"""The web page, and what only it needs. Routes under /page are not part of the API, and change with the page."""

import json
from functools import cache
from pathlib import Path
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import FileResponse
from pydantic import FiniteFloat

from service.api.context import Owner, Shared
from service.api.jobs import json_response

router = APIRouter(include_in_schema=False)
_PACKAGE = Path(__file__).parent.parent
WEB = _PACKAGE / "web"


@router.head("/")
@router.get("/")
async def page() -> Response:
    return FileResponse(WEB / "index.html")


@cache
def _examples() -> bytes:
    # A wheel has the examples inside the package; a checkout has them beside it.
    folder = next(path for path in (_PACKAGE / "examples", _PACKAGE.parent / "examples") if path.is_dir())
    paths = sorted(folder.rglob("*.json"), key=lambda path: (len(path.parts), path))
    named = {path.relative_to(folder).with_suffix("").as_posix(): json.loads(path.read_bytes()) for path in paths}
    return json.dumps(named).encode()


@router.get("/page/examples")
async def examples() -> Response:
    return json_response(_examples())


@router.get("/page/jobs/{id}/landscape")
async def landscape(
    id: str, context: Shared, owner: Owner, window: Annotated[list[FiniteFloat], Query(min_length=4, max_length=4)]
) -> Response:
    request = (await context.record(owner, id, ["request"]))["request"]
    return json_response((await context.helpers.run(owner, "landscape", request, window=window)).payloads[0])


@router.get("/page/jobs/{id}/brief")
async def brief(id: str, context: Shared, owner: Owner) -> Response:
    request = (await context.record(owner, id, ["request"]))["request"]
    return json_response((await context.helpers.run(owner, "brief", request)).payloads[0])


@router.get("/page/jobs/{id}/view")
async def view(id: str, context: Shared, owner: Owner) -> Response:
    if "result" not in (record := await context.record(owner, id, ["request", "result"])):
        return json_response(b"{}")
    return json_response((await context.helpers.run(owner, "view", record["request"], record["result"])).payloads[0])


@router.post("/page/data")
async def data(request: Request, context: Shared, owner: Owner) -> Response:
    return json_response((await context.helpers.run(owner, "data", await context.body(request))).payloads[0])
