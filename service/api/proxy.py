"""Behind a proxy, which may end TLS, and may serve the API under a path prefix that it strips or keeps."""

import re
from http import HTTPStatus

from fastapi import FastAPI, Request, Response
from fastapi.openapi.docs import get_swagger_ui_html
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from service.settings import PATH_PREFIX

_API_PATHS = ("/v1/", "/healthz", "/readyz", "/metrics")


class Paths:
    """Sets the prefix, from CMO_ROOT_PATH or else X-Forwarded-Prefix; a client that forges that only misleads itself.

    The scheme that the client used is not known here. So the API ignores a trailing slash, and other redirects name
    only a path.
    """

    def __init__(self, app: ASGIApp, root_path: str) -> None:
        self._app, self._root_path = app, root_path

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_relative(message: Message) -> None:
            if message["type"] == "http.response.start" and message["status"] == HTTPStatus.TEMPORARY_REDIRECT:
                headers = MutableHeaders(scope=message)
                headers["location"] = re.sub(r"^\w+://[^/]*/+", "/", headers["location"])
            await send(message)

        if scope["type"] == "http":
            if any(part in (path := scope["path"].rstrip("/")) for part in _API_PATHS):
                scope = {**scope, "path": path}
            prefix = (self._root_path or Headers(scope=scope).get("x-forwarded-prefix", "")).rstrip("/")
            if prefix and re.fullmatch(PATH_PREFIX, prefix):
                is_kept = f"{scope['path']}/".startswith(f"{prefix}/")
                scope = {**scope, "root_path": prefix, "path": scope["path"] if is_kept else prefix + scope["path"]}
        await self._app(scope, receive, send_relative)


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
