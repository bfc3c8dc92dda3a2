"""With a Redis of one's own: users with few rights, little memory, a failover and a slow link."""

import json
import re
import subprocess

import pytest

from benchmarks.deployment import CMO, TINY, clean_environment, stepping, until
from benchmarks.network import RedisServer, Relay
from tests.paths import ROOT

LEAST_ACL = re.search(r"ACL SETUSER cmo on >PASSWORD ([^`]*)", (ROOT / "docs/operations.md").read_text())[1].split()


@pytest.fixture
def redis(tmp_path, system_tool):
    with RedisServer(tmp_path / "redis", system_tool("redis-server")) as server:
        yield server


def as_user(redis, *rules):
    redis.client.execute_command("ACL", "SETUSER", "cmo", "on", ">secret", *rules)
    return redis.url.replace("//", "//cmo:secret@")


def refusal_of(command, url):
    environment = clean_environment(redis_url=url, port=0)
    ended = subprocess.run([CMO, command], env=environment, capture_output=True, text=True, timeout=60)
    assert (ended.returncode, "Traceback" in ended.stderr) == (2, False)
    return ended.stderr


@pytest.mark.parametrize(
    ("command", "rules", "named"),
    [
        ("serve", "~* +@all", "&cmo:events"),
        ("worker", "~* &* +@all -@dangerous", "+info"),
        ("worker", "~cmo:* &* +@all", "~rq:job:*"),
    ],
)
def test_missing_rights_are_named_at_the_start(redis, command, rules, named):
    assert named in refusal_of(command, as_user(redis, *rules.split()))


@pytest.mark.parametrize("password", ["hunter/2two", "1234/2two", "hunter#2two", "1234?2two"])
def test_a_password_that_breaks_the_url_is_not_printed(password):
    said = refusal_of("worker", f"redis://:{password}@127.0.0.1:1/0")
    assert "%2F" in said
    assert not any(part in said for part in re.split("[/#?]", password))


def test_the_least_acl_is_enough_and_losing_a_right_loses_no_job(deploy, redis):
    server = deploy(redis_url=as_user(redis, *LEAST_ACL), lease_seconds=2)
    batch = server.http.post("/v1/batches", json={"request": TINY, "variations": [{}, {}]}).headers["location"]
    assert server.http.get(f"{batch}?wait=30").json()["has_ended"]
    assert server.http.delete("/v1/jobs?older_than=0").json() == {"deleted": 2}
    assert {entry["object"].partition("|")[0] for entry in redis.client.acl_log()} <= {"config", "client"}
    with server.holding(TINY) as id:
        as_user(redis, "resetchannels")
    until(lambda: server.http.get("/readyz").status_code == 503 and "&cmo:events" in server.log)
    assert "credentials" in server.http.post("/v1/jobs", json=TINY).json()["detail"]
    assert redis.client.zscore("cmo:leases", id)
    as_user(redis, "&cmo:events")
    job = server.ended(id)
    assert (job["outcome"], job["attempts"]) == ("optimal", 1)
    assert redis.client.hget("cmo:stats", "reserved") == b"0"


def test_at_maxmemory_it_is_not_ready_and_what_can_never_fit_is_refused(deploy, redis):
    server = deploy(redis_url=redis.url)
    redis.client.config_set("maxmemory", "8mb")
    wide = {"variables": {"x": {"shape": [60_000]}}, "minimize": "Sum(x[k]**2, (k, 0, 59999))"}
    assert server.http.post("/v1/jobs", json={"problem": wide}).status_code == 422
    done = server.ended(server.submit(TINY))
    redis.client.config_set("maxmemory", 1)
    assert server.http.get("/readyz").status_code == 503
    assert "maxmemory" in server.log
    assert server.http.delete(f"/v1/jobs/{done['id']}").status_code == 204
    redis.client.config_set("maxmemory", 0)
    assert server.http.get("/readyz").status_code == 200
    assert server.ended(server.submit(TINY))["outcome"] == "optimal"


def test_it_follows_a_failover(deploy, redis, tmp_path, system_tool):
    with RedisServer(tmp_path / "replica", system_tool("redis-server")) as replica, Relay(redis) as relay:
        replica.follow(redis)
        server = deploy(redis_url=relay.url)
        with server.holding(stepping(5000)) as id:
            relay.fail_over(replica)
        job = server.ended(id)
        assert (job["outcome"], job["attempts"]) == ("optimal", 1)
        accepted = until(lambda: server.http.post("/v1/jobs", json=TINY).json().get("id"))
        assert server.ended(accepted)["outcome"] == "optimal"
        until(lambda: replica.client.pubsub_numsub("cmo:events")[0][1] == 1)
        server.stop()


def test_a_transfer_may_outlast_the_lease_and_the_socket_timeout(deploy, redis, tmp_path):
    server = deploy(redis_url=redis.url, workers=0, lease_seconds=2)
    wide = {"variables": {"x": {"shape": [500]}}, "minimize": "Sum((x[k] - sin(k))**2, (k, 0, 499))"}
    id = server.submit(stepping(400) | {"problem": wide, "trajectory": {"max_points": 400}})
    with Relay(redis, bytes_a_second=250_000) as link:
        environment = clean_environment(redis_url=link.url, lease_seconds=2)
        with subprocess.Popen([CMO, "worker"], env=environment, stderr=subprocess.PIPE) as worker:
            try:
                job = server.ended(id)
            finally:
                worker.terminate()
            events = [json.loads(line)["event"] for line in worker.stderr]
    assert redis.client.hstrlen(f"cmo:job:{id}", "trajectory") > 6 * 250_000
    assert (job["status"], job["attempts"]) == ("finished", 1)
    assert "redis is away" not in events
    assert "taken back" not in server.log
