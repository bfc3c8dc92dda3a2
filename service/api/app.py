"""The application, put together. Run as a module, it prints its OpenAPI document."""

import asyncio
import json
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache
from importlib.metadata import version

from fastapi import FastAPI
from fastapi.middleware.cors import CORSMiddleware
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline

from service.api import batches, errors, jobs, openapi, operations, page, proxy
from service.api.access import BrowserGuard
from service.api.bodies import Compression
from service.api.context import Context
from service.api.tracing import REQUEST_ID, Tracing
from service.api.webhooks import Summary, Webhooks
from service.settings import ServiceSettings

_DESCRIPTION = """\
Constrained nonlinear optimization by feedback control of the Lagrange multipliers (arXiv:2403.12738).

Post a problem to `/v1/jobs`, poll the job or pass `wait`, and read its result, multipliers and trajectory.
A body is JSON in UTF-8 or UTF-16, under any content type, and may be gzipped. Errors are `application/problem+json`.
"""


def create_app(settings: ServiceSettings) -> FastAPI:
    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        context = app.state.context = Context(settings)
        summaries: dict[str, Summary] = {"job": jobs.job_summary, "batch": batches.batch_table}
        sending = asyncio.create_task(Webhooks(context, summaries).run()) if settings.webhook_urls else None
        yield
        if sending:
            sending.cancel()
        context.close()

    app: FastAPI = FastAPIOffline(
        title="cmo",
        version=version("cmo"),
        description=_DESCRIPTION,
        lifespan=lifespan,
        redoc_url=None,
        docs_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    for router in (jobs.router, batches.router, operations.router, page.router):
        app.include_router(router)
    app.mount("/page/static", StaticFiles(directory=page.WEB))
    proxy.add_docs(app)
    errors.install(app)
    if settings.cors_origins:
        app.add_middleware(
            CORSMiddleware,
            allow_origins=[origin.rstrip("/").lower() for origin in settings.cors_origins],
            allow_methods=["*"],
            allow_headers=["*"],
            expose_headers=["Location", "Retry-After", REQUEST_ID],
        )
    app.add_middleware(BrowserGuard, settings=settings)
    app.add_middleware(Compression)
    app.add_middleware(proxy.Paths, root_path=settings.root_path)
    app.add_middleware(Tracing)
    app.openapi = cache(lambda: openapi.document(app))  # type: ignore[method-assign]
    return app


if __name__ == "__main__":
    print(json.dumps(create_app(ServiceSettings()).openapi(), indent=2))
