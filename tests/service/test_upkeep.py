"""What keeps a deployment sound as it runs on: repair, pauses, fresh processes and room in the store."""

import json
import os
import subprocess
import time

import psutil
import pytest

from benchmarks.deployment import CMO, TINY, clean_environment, stepping, until
from tests.paths import BIN
from worker.processes import usable_cores


def test_stuck_and_dropped_jobs_are_repaired(deploy):
    server = deploy(workers=0, lease_seconds=2)
    redis = server.redis()
    batch = server.http.post("/v1/batches", json={"request": TINY, "variations": [{}] * 3}).json()
    stuck, *dropped = batch["jobs"]
    reserved = redis.hget("cmo:stats", "reserved")
    # As format 1 left a job whose end had failed halfway, again and again.
    with redis.pipeline() as change:
        change.hset(f"cmo:job:{stuck}", mapping={"status": "running", "token": "gone", "attempts": 1})
        change.zrem("cmo:index:open:queued", stuck).zadd("cmo:index:open:running", {stuck: 1})
        change.lrem("rq:queue:cmo", 0, stuck).srem("cmo:open", stuck).delete(f"rq:job:{stuck}")
        change.hincrby("cmo:stats", "reserved", -(10**6)).hset(f"cmo:batch:{batch['id']}", "open", -40)
        change.expire(f"cmo:batch:{batch['id']}", 1000).execute()
    until(lambda: server.job(stuck)["status"] == "queued")
    assert (redis.hget("cmo:stats", "reserved"), redis.ttl(f"cmo:batch:{batch['id']}")) == (reserved, -1)
    emptied = subprocess.check_output([BIN / "rq", "empty", "--url", server.redis_url, "cmo"], text=True)
    assert "3 jobs removed" in emptied
    until(lambda: redis.lrange("rq:queue:cmo", 0, -1) == [id.encode() for id in (stuck, *dropped)])
    server.stop()
    server.settings["workers"] = 1
    table = server.start().http.get(f"/v1/batches/{batch['id']}?wait=30").json()
    assert [row["outcome"] for row in table["jobs"]] == ["optimal"] * 3


def test_a_pause_is_no_death(deploy):
    server = deploy(workers=2, lease_seconds=2)
    id = server.submit(stepping())
    server.running(id)
    with server.paused():
        time.sleep(3)
    step = server.job(id)["progress"]["step"]
    until(lambda: server.running(id)["progress"]["step"] > step + 20_000)
    assert "taken back" not in server.log


def test_a_worker_that_was_taken_for_dead_carries_on(deploy):
    server = deploy(lease_seconds=1)
    id = server.submit(stepping())
    for _ in range(3):
        server.running(id)
        with server.paused("worker"):
            until(lambda: server.job(id)["status"] != "running")
    assert server.running(id)["status"] == "running"


def test_a_cancel_does_not_wait_out_a_dead_workers_lease(deploy):
    server = deploy(lease_seconds=600)
    id = server.submit(stepping())
    server.running(id)
    server.processes("worker")[0].kill()
    server.http.post(f"/v1/jobs/{id}/cancel")
    assert server.ended(id)["status"] == "cancelled"


def test_rq_info_shows_a_busy_worker(deploy):
    server = deploy()
    redis = server.redis()
    server.running(server.submit(stepping()))
    [key] = until(lambda: redis.smembers("rq:workers"))
    redis.delete(key)  # as its expiry would
    until(lambda: redis.exists(key))
    assert "1 workers" in subprocess.check_output([BIN / "rq", "info", "--url", server.redis_url], text=True)


@pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="needs Linux")
def test_a_job_out_of_memory_is_tried_again_in_a_fresh_process(deploy):
    server = deploy()
    server.ended(server.submit(TINY))
    [worn] = server.processes("compute")
    worn.rlimit(psutil.RLIMIT_AS, (worn.memory_info().vms + 2**24,) * 2)  # as if all the rest had leaked
    wide = {"variables": {"x": {"shape": [200_000]}}, "minimize": "Sum((x[k] - 1)**2, (k, 0, 199999))"}
    job = server.ended(server.submit({"problem": wide}))
    assert (job["outcome"], job["attempts"]) == ("optimal", 1)
    assert "tried in a fresh process" in server.log


def test_a_compute_process_that_has_grown_is_renewed(deploy):
    server = deploy(memory_megabytes=640)
    wide = {"variables": {"x": {"shape": [150_000]}}, "minimize": "Sum((x[k] - 1)**2, (k, 0, 149999))"}
    server.ended(server.submit(TINY))
    [first] = server.processes("compute")
    assert server.ended(server.submit({"problem": wide}))["outcome"] == "optimal"
    until(lambda: not first.is_running() and "compute process renewed" in server.log)
    assert server.ended(server.submit(TINY))["outcome"] == "optimal"


def test_what_cannot_fit_in_memory_is_refused(deploy):
    server = deploy(memory_megabytes=700)
    variables = {name: {"start": 1} for name in "abc"}
    fit = {"minimize": "Sum((a*exp(-k/1e5/b) + c - 3*exp(-k/2e5))**2, (k, 1, 300000))", "variables": variables}
    for path in ("/v1/jobs", "/v1/validate"):
        answer = server.http.post(path, json={"problem": fit, "method": "pi"})
        assert answer.status_code == 422
        assert "Solving this takes at least" in answer.json()["detail"]
    # The default method takes it in parts, which do fit.
    result = server.ended(server.submit({"problem": fit}))["result"]
    assert result["variables"] == pytest.approx({"a": 3, "b": 2, "c": 0}, abs=1e-6)


def test_jobs_that_run_together_keep_within_the_store(deploy):
    server = deploy(workers=2, store_megabytes=8)
    wide = {"variables": {"x": {"shape": [300]}}, "minimize": "Sum((x[k] - sin(k))**2, (k, 0, 299))"}
    request = stepping(500) | {"problem": wide, "trajectory": {"max_points": 440}}
    ids = server.http.post("/v1/batches", json={"request": request, "variations": [{}] * 12}).json()["jobs"]
    assert {server.ended(id)["status"] for id in ids} == {"finished"}
    sizes = [server.redis().memory_usage(f"cmo:job:{id}", samples=0) for id in ids]
    assert sum(sizes) < 7 * 2**20 < 12 * max(sizes)
    assert 2 * max(sizes) < max(len(server.http.get(f"/v1/jobs/{id}/trajectory").content) for id in ids)


def test_a_store_that_fills_is_logged_before_it_refuses(deploy):
    server = deploy(workers=0, store_megabytes=20)
    wide = {"variables": {"x": {"shape": [5000]}}, "minimize": "Sum(x[k]**2, (k, 0, 4999))"}
    while server.metric("cmo_store_free_bytes") > 4 * 2**20:
        server.submit({"problem": wide})
    until(lambda: "the store is filling up" in server.log)
    server.submit(TINY)


def test_ended_jobs_are_deleted_by_age(deploy):
    server = deploy(api_keys="one,other")
    server.http.headers["Authorization"] = "Bearer other"
    foreign = server.ended(server.submit(TINY))["id"]
    server.http.headers["Authorization"] = "Bearer one"
    old, new = (server.ended(server.submit(TINY))["id"] for _ in range(2))
    running = server.submit(stepping())
    for id in (foreign, old):
        server.redis().hincrby(f"cmo:job:{id}", "ended_at", -3 * 86_400_000)
    assert server.http.delete("/v1/jobs").status_code == 422
    assert server.http.delete("/v1/jobs?older_than=0&status=failed").json() == {"deleted": 0}
    command = [CMO, "jobs", "--url", server.url, "--json", "--delete-older-than"]
    environment = clean_environment(api_key="one")
    assert subprocess.run([*command, "2"], env=environment, capture_output=True).returncode == 2
    assert json.loads(subprocess.check_output([*command, "2d"], env=environment)) == {"deleted": 1}
    assert [job["id"] for job in server.http.get("/v1/jobs").json()["jobs"]] == [running, new]
    assert server.http.delete("/v1/jobs?older_than=0").json() == {"deleted": 1}
    assert [server.redis().exists(f"cmo:job:{id}") for id in (foreign, running)] == [1, 1]


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs Linux")
@pytest.mark.parametrize(
    ("group", "files", "cores"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 6),
        ("4:cpu,cpuacct:/x", {"cpu,cpuacct/cpu.cfs_quota_us": "50000", "cpu,cpuacct/cpu.cfs_period_us": "100000"}, 1),
    ],
)
def test_the_cores_follow_affinity_and_quotas(tmp_path, monkeypatch, group, files, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(6)))
    for name, text in {"proc/self/cgroup": group, **{f"sys/fs/cgroup/{key}": v for key, v in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert usable_cores(tmp_path) == cores
