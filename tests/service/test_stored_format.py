"""What a release has stored must open in every later one. The fixtures are dumps of real keys: never rewrite them."""

import base64
import json

import pytest

from benchmarks.deployment import TINY
from benchmarks.network import RedisServer
from tests.paths import ROOT
from worker.store import FORMAT


def load(redis, keys):
    for key, (kind, content) in keys.items():
        if kind == "hash":
            redis.hset(
                key,
                mapping={name: base64.b64decode(value) if name == "data" else value for name, value in content.items()},
            )
        elif kind == "binary hash":
            redis.hset(key, mapping={name: base64.b64decode(value) for name, value in content.items()})
        elif kind == "set":
            redis.sadd(key, *content)
        elif kind == "zset":
            redis.zadd(key, content)
        else:
            redis.rpush(key, *content)


def assert_holds(answer, recorded):
    """A later release may add keys to an answer."""
    if isinstance(recorded, dict):
        for key, value in recorded.items():
            assert_holds(answer[key], value)
    elif isinstance(recorded, list):
        for found, value in zip(answer, recorded, strict=True):
            assert_holds(found, value)
    else:
        assert answer == recorded


@pytest.mark.parametrize("format", range(1, FORMAT + 1))
def test_every_format_opens(deploy, format):
    fixture = json.loads((ROOT / f"tests/fixtures/store_format_{format}.json").read_text())
    server = deploy(workers=0)
    load(server.redis(), fixture["keys"])
    for path, recorded in fixture["answers"].items():
        assert_holds(server.http.get(path).json(), recorded)
    assert server.submit(TINY, headers={"Idempotency-Key": "kept"}) == fixture["finished"]
    server.stop()
    server.settings["workers"] = 1
    server.start()
    assert server.ended(fixture["queued"])["result"]["objective"] == pytest.approx(2)
    assert server.ended(server.submit(TINY | {"warm_start": fixture["finished"]}))["result"]["steps"] == 0


def test_a_store_that_was_never_counted_opens_with_its_bytes_and_jobs_in_each_state(deploy, tmp_path):
    fixture = json.loads((ROOT / "tests/fixtures/store_format_2_in_each_state.json").read_text())
    with RedisServer(tmp_path / "redis") as redis:
        load(redis.client, fixture["keys"])
        redis.client.mset({f"another application's {place}": 1 for place in range(50_000)})  # many pages of a scan
        server = deploy(redis_url=redis.url, lease_seconds=2)
        assert redis.client.zcard("cmo:sizes") == 6  # five jobs and a batch
        for path, recorded in fixture["answers"].items():
            assert_holds(server.http.get(path).json(), recorded)
        for state in ("queued", "running"):
            assert server.ended(fixture["ids"][state])["result"]["objective"] == pytest.approx(0.5)
        assert 15_000 < 2**30 - server.metric("cmo_store_free_bytes") < 30_000
        assert server.http.delete("/v1/jobs?name=old-*").json() == {"deleted": 5}
        assert server.metric("cmo_store_free_bytes") == 2**30


def test_a_later_format_is_not_misread(served):
    id = served.ended(served.submit(TINY))["id"]
    served.redis().hset(f"cmo:job:{id}", "format", FORMAT + 1)
    answer = served.http.get(f"/v1/jobs/{id}")
    served.http.delete(f"/v1/jobs/{id}")
    assert answer.status_code == 503
    assert "newer release" in answer.json()["detail"]
