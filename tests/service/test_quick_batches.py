"""Quick jobs of a batch share their writes, and keep every promise that a job has alone."""

import json

import pytest

from benchmarks.deployment import TINY, is_gone, stepping, until

REQUEST = {"problem": {"minimize": "(x - a)**2", "parameters": {"a": 0}}}


def varying(count):
    return [{"problem": {"parameters": {"a": place}}} for place in range(count)]


def post(server, variations, **options):
    return server.http.post("/v1/batches", json={"request": REQUEST, "variations": variations}, **options).json()


def results(server, batch, **options):
    lines = server.http.get(f"/v1/batches/{batch['id']}/results?wait=60", **options).text.splitlines()
    return list(map(json.loads, lines))


def script_calls(server):
    return server.redis().info("commandstats")["cmdstat_evalsha"]["calls"]


def test_each_job_has_its_own_answer_from_few_writes(deploy):
    server = deploy()
    before = script_calls(server)
    jobs = results(server, post(server, varying(300)))
    assert script_calls(server) - before < 200
    assert [job["result"]["variables"]["x"] for job in jobs] == pytest.approx(list(range(300)))
    assert {(job["status"], job["attempts"]) for job in jobs} == {("finished", 1)}
    assert all(job["created_at"] <= job["started_at"] <= job["ended_at"] for job in jobs)
    assert server.http.get(f"/v1/jobs/{jobs[-1]['id']}/trajectory").json()["variables"]["x"][-1] == pytest.approx(299)
    until(lambda: server.log.count("job left the worker") == 300)
    assert (server.metric("cmo_queue_depth"), server.metric("cmo_jobs_running")) == (0, 0)


def test_a_slow_job_among_them_runs_and_is_cancelled_as_any_other(served):
    variations = varying(60)
    variations[30] = stepping()
    batch = post(served, variations)
    served.running(slow := batch["jobs"][30])
    served.http.post(f"/v1/jobs/{slow}/cancel")
    jobs = results(served, batch)
    assert [job["status"] for job in jobs] == ["finished"] * 30 + ["cancelled"] + ["finished"] * 29
    assert {job["attempts"] for job in jobs} == {1}


@pytest.mark.parametrize("victim", ["compute", "worker"])
def test_none_is_lost_in_a_kill(deploy, victim):
    server = deploy(lease_seconds=2)
    [process], redis = server.processes(victim), server.redis()
    batch = post(server, varying(600))
    until(lambda: redis.zcard("cmo:prefetched"))
    process.kill()
    until(lambda: is_gone(process))
    assert [job["result"]["variables"]["x"] for job in results(server, batch)] == pytest.approx(list(range(600)))


def test_a_cancel_holds_for_those_that_are_prefetched(deploy):
    server = deploy()
    batch, redis = post(server, varying(1000)), server.redis()
    until(lambda: redis.zcard("cmo:prefetched"))
    table = server.http.post(f"/v1/batches/{batch['id']}/cancel").json()
    assert server.ended(server.submit(TINY))["outcome"] == "optimal"
    assert server.http.get(f"/v1/batches/{batch['id']}").json() == table
    assert table["jobs"][-1]["status"] == "cancelled"


def test_another_key_does_not_wait_for_the_batch(deploy):
    server = deploy(api_keys="one-key-of-some-length,two-key-of-some-length")
    one, two = ({"Authorization": f"Bearer {name}-key-of-some-length"} for name in ("one", "two"))
    batch = post(server, varying(1000), headers=one)
    until(lambda: server.redis().zcard("cmo:prefetched"))
    job = server.http.post("/v1/jobs?wait=30", json=TINY, headers=two).json()
    jobs = results(server, batch, headers=one)
    assert sum(job["created_at"] < each["started_at"] < job["started_at"] for each in jobs) <= 25
    assert jobs[-1]["started_at"] > job["ended_at"]
