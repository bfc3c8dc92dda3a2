"""The routes for whoever runs the service: health, readiness and metrics. They need no key."""

from collections.abc import Iterator
from itertools import accumulate
from typing import Annotated

from fastapi import APIRouter, Query, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from cmo_client.models import Health
from service.api.context import Shared
from service.api.errors import documented, unavailable
from worker.store import BUCKETS, Store

router = APIRouter(tags=["operations"], responses=documented(403))


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz")
async def health() -> Health:
    """The API process is alive."""
    return Health()


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz", responses=documented(422, 503))
async def readiness(
    context: Shared, workers: Annotated[int, Query(ge=0, le=1, description="With 0, no worker need be alive.")] = 1
) -> Health:
    """Jobs can run: Redis takes writes from this user, and a worker is alive. With `workers=0`, they can be posted."""
    await context.call(context.store.check_writable)
    if (await context.call(context.store.counts)).workers < workers:
        raise unavailable("No worker is alive. Jobs are accepted, and wait for one.")
    return Health()


@router.get("/metrics", response_class=PlainTextResponse, responses=documented(503))
async def metrics(context: Shared) -> Response:
    """Prometheus metrics. They are kept in the store, so every API process reports the same."""
    registry = CollectorRegistry()
    registry.register(_StoreCollector(context.store))
    return Response(await context.call(generate_latest, registry), media_type="text/plain; version=0.0.4")


class _StoreCollector(Collector):
    def __init__(self, store: Store) -> None:
        self._store = store

    def collect(self) -> Iterator[Metric]:
        counts, statistics = self._store.counts(), self._store.statistics()
        yield GaugeMetricFamily("cmo_queue_depth", "Jobs that wait for a worker.", counts.queued)
        yield GaugeMetricFamily("cmo_jobs_running", "Jobs that a worker holds.", counts.running)
        yield GaugeMetricFamily("cmo_workers", "Workers that are alive.", counts.workers)
        yield GaugeMetricFamily("cmo_store_free_bytes", "Room left for new jobs.", counts.free_bytes)
        yield CounterMetricFamily("cmo_jobs_submitted", "Jobs accepted.", statistics.get("submitted", 0))
        ended = CounterMetricFamily("cmo_jobs_ended", "Jobs that have ended.", labels=["status", "outcome"])
        for name, count in sorted(statistics.items()):
            if name.startswith("ended:"):
                ended.add_metric(name.split(":")[1:], count)
        yield ended
        for name, meaning in (("waiting", "From acceptance to the first start."), ("solving", "From start to end.")):
            totals = accumulate(statistics.get(f"{name}:{edge}", 0) for edge in (*BUCKETS, "+Inf"))
            buckets = list(zip([*(str(edge / 1000) for edge in BUCKETS), "+Inf"], totals, strict=True))
            yield HistogramMetricFamily(
                f"cmo_job_{name}_seconds", meaning, buckets, statistics.get(f"{name}:sum", 0) / 1000
            )
