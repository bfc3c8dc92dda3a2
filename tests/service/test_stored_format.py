"""What a release has stored must open in every later one. The fixture is a dump of real keys: never rewrite it."""

import base64
import json

import pytest

from benchmarks.deployment import TINY
from tests.paths import ROOT
from worker.store import FORMAT

FIXTURE = json.loads((ROOT / "tests/fixtures/store_format_1.json").read_text())


def load(redis):
    for key, (kind, content) in FIXTURE["keys"].items():
        if kind == "hash":
            redis.hset(
                key,
                mapping={name: base64.b64decode(value) if name == "data" else value for name, value in content.items()},
            )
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


def test_format_1(deploy):
    server = deploy(workers=0)
    load(server.redis())
    for path, recorded in FIXTURE["answers"].items():
        assert_holds(server.http.get(path).json(), recorded)
    assert server.submit(TINY, headers={"Idempotency-Key": "kept"}) == FIXTURE["finished"]
    server.stop()
    server.settings["workers"] = 1
    server.start()
    assert server.ended(FIXTURE["queued"])["result"]["objective"] == pytest.approx(2)
    assert server.ended(server.submit(TINY | {"warm_start": FIXTURE["finished"]}))["result"]["steps"] == 0


def test_a_later_format_is_not_misread(served):
    id = served.ended(served.submit(TINY))["id"]
    served.redis().hset(f"cmo:job:{id}", "format", FORMAT + 1)
    answer = served.http.get(f"/v1/jobs/{id}")
    served.http.delete(f"/v1/jobs/{id}")
    assert answer.status_code == 503
    assert "newer release" in answer.json()["detail"]
