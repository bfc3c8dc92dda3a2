"""With a Redis of one's own: users with few rights, little memory, a failover and a slow link."""

import json
import re
import subprocess
from itertools import takewhile

import numpy as np
import pytest
from redis import Redis

from benchmarks.deployment import CMO, TINY, clean_environment, stepping, until
from benchmarks.network import RedisServer, Relay, free_port
from tests.paths import ROOT

LEAST_ACL = re.search(r"ACL SETUSER cmo on >PASSWORD ([^`]*)", (ROOT / "docs/operations.md").read_text())[1].split()
RELEASED_ACL = """~cmo:* ~rq:* &cmo:events +evalsha +script|load +select +blmove +del +exec +exists +expire +hdel +hget
+hgetall +hincrby +hmget +hset +hstrlen +info +linsert +llen +lpush +lrange +lrem +multi +persist +publish +rpush +sadd
+scan +scard +smembers +srem +subscribe +time +type +unlink +zadd +zcard +zcount +zrange +zrem
+zremrangebyscore +zscore"""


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
        ("worker", "~* &* +@all -@blocking", "+blmove"),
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
    assert {entry["object"].partition("|")[0] for entry in redis.client.acl_log()} <= {"config", "client", "info"}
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


def test_no_script_asks_for_info_and_others_memory_is_not_counted(deploy, redis):
    """Hosted servers forbid INFO in scripts. The URL is one that other applications share."""
    redis.client.set("another application's", bytes(30 * 2**20))
    with Redis.from_url(redis.url).monitor() as monitor:
        server = deploy(redis_url=f"{redis.url}/1?decode_responses=True&protocol=3", store_megabytes=20)
        assert server.ended(server.submit(TINY | {"name": "é"}))["outcome"] == "optimal"
        assert [job["name"] for job in server.http.get("/v1/jobs?name=é").json()["jobs"]] == ["é"]
        redis.client.echo("done")
        seen = takewhile(lambda each: each["command"] != "ECHO done", monitor.listen())
        in_scripts = {each["command"].split()[0] for each in seen if each["client_type"] == "lua"}
    assert "HSET" in in_scripts and "INFO" not in in_scripts
    assert 19.9 < server.metric("cmo_store_free_bytes") / 2**20 < 20
    redis.client.config_set("maxmemory", "45mb")  # now the other application does take room: 80% of that is 36
    assert 0 < server.metric("cmo_store_free_bytes") / 2**20 < 6


def test_the_least_acl_of_the_first_releases_is_enough(deploy, redis):
    assert set(LEAST_ACL) <= set(RELEASED_ACL.split())
    server = deploy(redis_url=as_user(redis, *RELEASED_ACL.split()))
    assert server.ended(server.submit(TINY | {"name": "a", "deadline": 30}))["outcome"] == "optimal"
    assert server.http.delete("/v1/jobs?name=a").json() == {"deleted": 1}


def test_our_count_follows_what_redis_holds_and_returns_to_nothing(deploy, redis):
    server = deploy(redis_url=redis.url, retention_seconds=6)

    def counted():
        return int(redis.client.hget("cmo:stats", "bytes"))

    wide = {"variables": {"x": {"shape": [100]}}, "minimize": "Sum((x[k] - sin(k))**2, (k, 0, 99))"}
    for request in (TINY, stepping(200) | {"problem": wide}):
        server.http.post("/v1/batches?wait=60", json={"request": request, "variations": [{}] * 10})
        held = sum(redis.client.memory_usage(key, samples=0) for key in redis.client.keys("cmo:*"))
        assert 0.8 < counted() / held < 1.6
    server.http.delete(f"/v1/jobs/{server.submit(stepping())}")
    until(lambda: counted() == 0 and not redis.client.exists("cmo:sizes"))


def test_a_cluster_and_a_missing_database_are_refused_at_the_start(redis, tmp_path, system_tool):
    assert "no database of the number" in refusal_of("serve", f"{redis.url}/99")
    port = str(free_port())
    with RedisServer(
        tmp_path / "node", system_tool("redis-server"), "--cluster-enabled", "yes", "--cluster-port", port
    ) as node:
        assert "is a cluster" in refusal_of("serve", node.url)
        node.client.execute_command("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
        until(lambda: b"cluster_state:ok" in node.client.execute_command("CLUSTER", "INFO"))
        assert "is a cluster" in refusal_of("worker", node.url)
        assert "is a cluster" in refusal_of("worker", f"{node.url}/1")


def test_a_value_that_redis_will_never_take_is_named_and_not_retried(deploy, redis):
    redis.client.config_set("proto-max-bulk-len", "1mb")
    server = deploy(redis_url=as_user(redis, *LEAST_ACL))
    noise = np.random.default_rng(0).random(400_000).tolist()
    answer = server.http.post("/v1/jobs", json={"problem": {"parameters": {"a": noise}, "minimize": "(x - sum(a))**2"}})
    assert answer.status_code == 413 and "proto-max-bulk-len" in answer.json()["detail"]

    def wide(size):
        return {"variables": {"x": {"shape": [size]}}, "minimize": f"Sum((x[k] - sin(k))**2, (k, 0, {size - 1}))"}

    long_run = server.ended(server.submit(stepping(400) | {"problem": wide(500), "trajectory": {"max_points": 400}}))
    assert long_run["status"] == "finished" and "proto-max-bulk-len" in long_run["result"]["warnings"][0]
    large = server.ended(server.submit({"problem": wide(150_000)}))
    assert (large["status"], large["attempts"]) == ("failed", 1) and "proto-max-bulk-len" in large["error"]
