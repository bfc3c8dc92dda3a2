"""Keys, browsers of other origins, and the bounds that keep one client from hurting another."""

import stat
import subprocess
from pathlib import Path

import pytest

from benchmarks.deployment import CMO, TINY, clean_environment, stepping, until

ALICE, BOB = ({"Authorization": f"Bearer {key}"} for key in ("secret-of-alice", "secret-of-bob"))
KEYS = "secret-of-alice, secret-of-bob"


def test_a_key_sees_only_its_own_jobs(deploy):
    server = deploy(api_keys=KEYS)
    http = server.http
    for headers in ({}, {"Authorization": "Bearer secret-of-eve"}, {"Authorization": "Basic secret-of-alice"}):
        for response in (http.get("/v1/jobs", headers=headers), http.post("/v1/validate", json=TINY, headers=headers)):
            assert (response.status_code, response.headers["www-authenticate"]) == (401, "Bearer")
    same_key = {"Idempotency-Key": "1"}
    id = http.post("/v1/jobs?wait=30", json=TINY, headers=ALICE | same_key).json()["id"]
    batch = http.post("/v1/batches", json={"request": TINY, "variations": [{}]}, headers=ALICE).headers["location"]
    reads = [f"/v1/jobs/{id}{part}" for part in ("", "/result", "/multipliers", "/trajectory", "/request", "/events")]
    reads += [batch, f"/page/jobs/{id}/landscape?window=0&window=1&window=0&window=1"]
    for method, path in [
        *(("GET", path) for path in reads),
        ("POST", f"/v1/jobs/{id}/cancel"),
        ("DELETE", f"/v1/jobs/{id}"),
    ]:
        assert http.request(method, path, headers=BOB).status_code == 404
    assert all(http.get(path, headers=ALICE).is_success for path in reads)
    assert http.get("/v1/jobs", headers=BOB).json()["jobs"] == []
    assert http.post("/v1/jobs", json=TINY | {"warm_start": id}, headers=BOB).status_code == 422
    assert server.submit(TINY, headers=BOB | same_key) != id
    stored = b"".join(path.read_bytes() for path in server.folder.rglob("*") if path.is_file())
    assert id.encode() in stored
    assert b"secret-of" not in stored


def test_full_queues_refuse_new_jobs(deploy):
    server = deploy(workers=0, api_keys=KEYS, max_queued_per_key=2, max_queued=3, max_body_bytes=1000)
    first = server.submit(TINY, headers=ALICE | {"Idempotency-Key": "1"})
    assert (
        server.http.post("/v1/batches", json={"request": TINY, "variations": [{}, {}]}, headers=ALICE).status_code
        == 429
    )
    answers = [server.http.post("/v1/jobs", json=TINY, headers=who) for who in (ALICE, ALICE, BOB, BOB)]
    assert [(answer.status_code, "retry-after" in answer.headers) for answer in answers] == [
        (202, False),
        (429, True),
        (202, False),
        (503, True),
    ]
    assert server.submit(TINY, headers=ALICE | {"Idempotency-Key": "1"}) == first
    server.http.post(f"/v1/jobs/{first}/cancel", headers=ALICE)
    assert server.submit(TINY, headers=ALICE)
    for body in (b" " * 3_000_000, iter([b" " * 600] * 3)):
        refused = server.http.post("/v1/jobs", content=body, headers=ALICE)
        assert refused.status_code == 413
        assert "limit of 1,000 bytes" in refused.json()["detail"]


def test_keys_take_turns_in_the_queue(deploy):
    server = deploy(workers=0, api_keys=KEYS)
    a, b = ([server.submit(TINY, headers=who) for _ in range(count)] for who, count in ((ALICE, 4), (BOB, 2)))
    server.http.delete(f"/v1/jobs/{a[1]}", headers=ALICE)
    b.append(server.submit(TINY, headers=BOB))
    assert [id.decode() for id in server.redis().lrange("rq:queue:cmo", 0, -1)] == [a[0], b[0], b[1], a[2], b[2], a[3]]


def test_what_can_never_fit_is_not_told_to_retry(deploy):
    server = deploy(workers=0, max_queued_per_key=2, store_megabytes=6)
    wide = {"variables": {"x": {"shape": [50_000]}}, "minimize": "x[0]**2"}
    for path, body in (("batches", {"request": TINY, "variations": [{}] * 3}), ("jobs", {"problem": wide})):
        answer = server.http.post(f"/v1/{path}", json=body)
        assert answer.status_code == 422
        assert "limit of" in answer.json()["detail"]


def test_a_full_store_refuses_jobs_and_evicts_nothing(deploy):
    server = deploy(store_megabytes=4)
    wide = {"variables": {"x": {"shape": [300]}}, "minimize": "Sum((x[k] - sin(k))**2, (k, 0, 299))"}
    request = stepping(500) | {"problem": wide, "trajectory": {"max_points": 440}}
    ids = server.http.post("/v1/batches", json={"request": request, "variations": [{}] * 8}).json()["jobs"]
    jobs = [server.ended(id) for id in ids]
    assert [bool(job["result"]["warnings"]) for job in (jobs[0], jobs[-1])] == [False, True]
    answer = server.http.post("/v1/batches", json={"request": request, "variations": [{}] * 30})
    assert (answer.status_code, "retry-after" in answer.headers) == (503, True)
    assert [server.job(job["id"]) for job in jobs] == jobs
    assert "store is full" in jobs[-1]["result"]["warnings"][0]
    until(lambda: server.redis().info("memory")["used_memory"] < 7 * 2**20)
    for job in jobs:
        server.http.delete(f"/v1/jobs/{job['id']}")
    until(lambda: server.http.post("/v1/batches", json={"request": request, "variations": [{}] * 30}).is_success)


def test_results_expire_and_leave_nothing(deploy):
    server = deploy(retention_seconds=1)
    batch = server.http.post("/v1/batches", json={"request": TINY, "variations": [{}, {}]}).headers["location"]
    until(lambda: server.http.get(batch).status_code == 404)
    until(lambda: set(server.redis().keys("cmo:*")) == {b"cmo:stats", b"cmo:workers"})
    assert server.redis().hget("cmo:stats", "reserved") == b"0"
    assert not server.redis().keys("rq:job:*")


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "https://other.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Host": "rebound.example", "Origin": "http://rebound.example"}, 403),
        ({"Host": "localhost.other.example"}, 403),
        ({"Host": "localhost:81", "Origin": "http://localhost:81"}, 200),
        ({"Host": "[::1]:8000"}, 200),
    ],
)
def test_pages_of_other_origins_are_kept_out(served, headers, status):
    for response in (
        served.http.get("/v1/jobs", headers=headers),
        served.http.post("/v1/validate", json=TINY, headers=headers),
    ):
        assert response.status_code == status
        assert "access-control-allow-origin" not in response.headers


def test_origins_and_hosts_can_be_allowed(deploy):
    server = deploy(workers=0, cors_origins="https://app.example", allowed_hosts="solver.internal")
    headers = {"Origin": "https://app.example", "Host": "solver.internal:8000"}
    assert server.http.get("/v1/jobs", headers=headers).headers["access-control-allow-origin"] == "https://app.example"
    assert (
        server.http.options("/v1/jobs", headers=headers | {"Access-Control-Request-Method": "POST"}).status_code == 200
    )


@pytest.mark.parametrize(
    ("arguments", "settings", "words"),
    [
        (["serve", "--host", "0.0.0.0"], {}, "--allow-unauthenticated"),
        (["serve"], {"api_keys": " , "}, "CMO_API_KEYS"),
        (["serve"], {"max_depth": "deep"}, "CMO_MAX_DEPTH"),
        (["worker"], {}, "--redis-url"),
        (["worker", "--redis-url", "user:secret@localhost"], {}, "redis://"),
    ],
)
def test_an_unsafe_or_faulty_setup_is_refused(tmp_path, arguments, settings, words):
    environment = clean_environment(port=0, data_dir=tmp_path, **settings)
    refused = subprocess.run([CMO, *arguments], env=environment, capture_output=True, text=True, timeout=60)
    assert refused.returncode == 2
    assert words in refused.stderr
    assert "secret" not in refused.stderr


def test_the_embedded_server_is_its_owners_alone(served):
    assert served.processes("store")[0].net_connections("inet") == []
    socket = Path(served.redis().config_get("unixsocket")["unixsocket"])
    assert [stat.S_IMODE(path.stat().st_mode) for path in (socket, socket.parent)] == [0o600, 0o700]
