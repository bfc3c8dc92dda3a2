"""Behind a proxy that serves the API under a path prefix, which it may or may not strip."""

import re

from fastapi import FastAPI, Request, Response
from fastapi.openapi.docs import get_swagger_ui_html
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from service.settings import PATH_PREFIX


class PathPrefix:
    """CMO_ROOT_PATH or else X-Forwarded-Prefix. A client that forges that header only misleads itself."""

    def __init__(self, app: ASGIApp, root_path: str) -> None:
        self._app, self._root_path = app, root_path

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            prefix = (self._root_path or Headers(scope=scope).get("x-forwarded-prefix", "")).rstrip("/")
            if prefix and re.fullmatch(PATH_PREFIX, prefix):
                is_kept = f"{scope['path']}/".startswith(f"{prefix}/")
                scope = {**scope, "root_path": prefix, "path": scope["path"] if is_kept else prefix + scope["path"]}
        await self._app(scope, receive, send)


def location(request: Request, path: str) -> dict[str, str]:
    return {"Location": request.scope.get("root_path", "") + path}


def add_docs(app: FastAPI) -> None:
    """With relative addresses, so that the page loads under a prefix that the server was not told of."""

    @app.get("/docs", include_in_schema=False)
    async def docs() -> Response:
        return get_swagger_ui_html(
            openapi_url="openapi.json",
            title=f"{app.title} - Swagger UI",
            swagger_js_url="static-offline-docs/swagger-ui-bundle.js",
            swagger_css_url="static-offline-docs/swagger-ui.css",
            swagger_favicon_url="static-offline-docs/favicon.png",
            swagger_ui_parameters={"validatorUrl": None},
        )
