"""docker-compose.yml, without a Docker engine: Compose reads it, and its commands run as plain processes."""

import json
import os
import subprocess
from contextlib import ExitStack

import httpx
import pytest

from benchmarks.deployment import TINY, clean_environment, until
from benchmarks.network import free_port
from tests.paths import BIN, ROOT


@pytest.fixture(scope="module")
def services():
    command = [BIN / "docker-compose", "--file", ROOT / "docker-compose.yml", "config", "--format", "json"]
    return json.loads(subprocess.check_output(command, env=clean_environment()))["services"]


def test_only_the_api_is_published_and_only_on_loopback(services):
    assert [(name, port["host_ip"]) for name, service in services.items() for port in service.get("ports", ())] == [
        ("api", "127.0.0.1")
    ]
    assert [volume["target"] for volume in services["redis"]["volumes"]] == ["/data"]
    assert "container_name" not in services["worker"]
    image = (ROOT / "Dockerfile").read_text()
    assert "\nUSER 10001\n" in image
    assert " CMO_HOST=0.0.0.0\n" in image


def test_its_commands_and_health_checks_work_against_redis(services, system_tool, tmp_path):
    """Only the addresses differ: free ports on loopback stand for the containers' own."""
    system_tool("redis-server")
    redis_port, api_port = str(free_port()), str(free_port())

    def environment(name):
        given = {
            key: value.replace("redis:6379", f"127.0.0.1:{redis_port}")
            for key, value in services[name].get("environment", {}).items()
        }
        return (
            clean_environment()
            | given
            | {"CMO_PORT": api_port, "CMO_HOST": "127.0.0.1", "PATH": f"{BIN}:{os.environ['PATH']}"}
        )

    def is_healthy(name):
        kind, *check = services[name]["healthcheck"]["test"]
        command = (
            ["sh", "-c", check[0].replace("redis-cli", f"redis-cli -p {redis_port}")] if kind == "CMD-SHELL" else check
        )
        return subprocess.run(command, env=environment(name), cwd=tmp_path, capture_output=True).returncode == 0

    with (
        ExitStack() as stack,
        httpx.Client(base_url=f"http://127.0.0.1:{api_port}", trust_env=False, timeout=60) as http,
    ):

        def start(name):
            extra = ["--port", redis_port, "--bind", "127.0.0.1"] * (name == "redis")
            process = stack.enter_context(
                subprocess.Popen(services[name]["command"] + extra, env=environment(name), cwd=tmp_path)
            )
            stack.callback(process.terminate)
            until(lambda: is_healthy(name))
            return process

        redis = start("redis")
        assert not is_healthy("api")
        assert not is_healthy("worker")
        for name in ("api", "worker", "worker"):
            start(name)
        until(lambda: "cmo_workers 2.0" in http.get("/metrics").text)
        job = http.post("/v1/jobs?wait=30", json=TINY, headers={"Host": "api:8000"}).json()
        assert job["result"]["objective"] == pytest.approx(0.5)
        redis.kill()
        redis.wait()
        start("redis")
        until(lambda: http.get(f"/v1/jobs/{job['id']}").json() == job)
        assert http.post("/v1/jobs?wait=30", json=TINY).json()["outcome"] == "optimal"
