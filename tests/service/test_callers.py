"""The habits of other services: finding jobs, deadlines, gzip, request ids and proxies."""

import gzip
import json
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import pytest

from benchmarks.deployment import TINY, stepping, until
from cmo_client import Client, JobError, Refused
from service.api import tasks
from service.settings import ServiceSettings
from worker.channel import Message

TRACE = "4bf92f3577b34da6a3ce929d0e0e4736"


def seconds_between(job, first, second):
    return (datetime.fromisoformat(job[second]) - datetime.fromisoformat(job[first])).total_seconds()


def test_jobs_are_found_and_deleted_by_name_and_status(deploy, cmo):
    server = deploy(workers=0)
    client, names = Client(server.url), ["plan-1", "plan-2", "plan", "p%an.", None, "other*"]
    jobs = [client.submit(TINY | {"name": name}) for name in names]
    client.submit_batch(TINY, [{}] * 600)  # more than a page of the search
    for job in jobs[1:]:
        client.cancel(job)

    def found(query):
        return [job["name"] for job in server.http.get(f"/v1/jobs?{query}").json()["jobs"]]

    assert (found("name=plan"), found("name=plan-*"), found("name=p%25*")) == (["plan"], names[1::-1], ["p%an."])
    assert (found("name=plan&name=other*&_=123"), found("name=PLAN")) == (["other*", "plan"], [])
    assert found("name=plan*&status=queued&status=cancelled") == names[2::-1]
    assert found("name=plan*&status=queued&status=failed") == ["plan-1"]
    page = server.http.get("/v1/jobs?name=p*&limit=3").json()
    assert found(f"name=p*&cursor={page['next_cursor']}") == ["plan-1"]
    assert len(list(client.jobs(status=["queued", "cancelled"]))) == 606

    for query, named in (("older_than=0&state=failed", "Did you mean 'status'"), ("name=", "name"), ("", "older_than")):
        answer = server.http.delete(f"/v1/jobs?{query}")
        assert answer.status_code == 422 and named in answer.json()["detail"]
    assert server.http.get("/v1/jobs?nmae=plan").json()["errors"][0]["pointer"] == "/query/nmae"
    assert client.delete_ended(name="plan-*") == 1
    listed = cmo("jobs", "--url", server.url, "--name", "p*", "--status", "queued", "--status", "cancelled", "--json")
    assert [job["name"] for job in json.loads(listed[1])] == ["p%an.", "plan", "plan-1"]
    assert cmo("jobs", "--url", server.url, "--name", "plan", "--delete-older-than", "0")[1] == "Deleted 1 job.\n"
    assert len(list(client.jobs(status="cancelled"))) == 3


def test_a_deadline_cancels_a_job_that_waits_and_limits_one_that_runs(deploy, cmo):
    server = deploy()
    with server.holding(TINY):
        late = server.http.post("/v1/jobs?wait=30", json=TINY | {"deadline": 0.2}).json()
        with pytest.raises(JobError, match="deadline"):
            Client(server.url).solve(TINY | {"deadline": 0.1})
        assert cmo("solve", "--minimize", "x^2", "--deadline", "0.1", "--url", server.url)[0] == 3
        limited = server.submit(stepping(time_limit=600) | {"deadline": 3})
        time.sleep(1)
    assert (late["status"], late["attempts"], late["result"]) == ("cancelled", 0, None)
    assert "deadline of 0.2 s" in late["error"] and seconds_between(late, "created_at", "ended_at") >= 0.2
    job = server.ended(limited)
    assert (job["status"], job["result"]["stop_reason"]) == ("finished", "time_limit")
    assert job["result"]["seconds"] < 2.9 <= seconds_between(job, "created_at", "ended_at")  # the queue took its part
    assert not server.redis().exists("cmo:deadlines")


def test_a_worker_does_not_begin_a_late_job_that_no_sweep_has_seen(deploy):
    server = deploy()
    with server.holding(TINY):
        id = server.submit(TINY | {"deadline": 1.5})
        server.redis().delete("cmo:deadlines")
        time.sleep(1.5)
    assert (server.ended(id)["status"], server.job(id)["attempts"]) == ("cancelled", 0)


def test_gzip_in_both_directions(served):
    def post(content, encoding="gzip"):
        return served.http.post("/v1/jobs?wait=30", content=content, headers={"Content-Encoding": encoding})

    wide = {"problem": {"variables": {"x": {"shape": [2000]}}, "minimize": "sum((x - 1)**2)"}}
    packed = gzip.compress(json.dumps(wide).encode())
    answer = post(packed)
    assert (answer.json()["outcome"], answer.headers["content-encoding"]) == ("optimal", "gzip")
    for accepted in ("identity", "br, gzip;q=0"):
        plain = served.http.get(answer.headers["location"], headers={"Accept-Encoding": accepted})
        assert "content-encoding" not in plain.headers and plain.json() == answer.json()
    assert (post(packed, "br").status_code, post(packed, "br").headers["accept-encoding"]) == (415, "gzip")
    assert [post(each).status_code for each in (packed[:-5], b"{}", gzip.compress(bytes(33 * 2**20)))] == [
        422,
        422,
        413,
    ]


def test_a_calls_ids_are_echoed_and_follow_its_job_through_the_log(served):
    headers = {"X-Request-ID": "order-17", "traceparent": f"00-{TRACE}-00f067aa0ba902b7-01"}
    job = Client(served.url).submit(TINY | {"name": "traced"}, headers=headers)
    until(lambda: any(job.id in line and "job left" in line for line in served.log.splitlines()))
    lines = [json.loads(line) for line in served.log.splitlines() if "order-17" in line]
    assert {line["event"] for line in lines} == {"call answered", "job accepted", "job started", "job left the worker"}
    assert {line["trace_id"] for line in lines} == {TRACE}
    assert {line["name"] for line in lines if "job_id" in line} == {"traced"}
    assert served.http.get("/v1/jobs/none", headers=headers).headers["x-request-id"] == "order-17"
    made_up = [
        served.http.get("/healthz", headers=each).headers["x-request-id"] for each in ({}, {"X-Request-ID": "a" * 999})
    ]
    assert len(set(made_up)) == 2 and {len(each) for each in made_up} == {32}


def test_no_redirect_names_a_scheme(served):
    assert served.http.post("/v1/jobs/?wait=30", json=TINY).json()["outcome"] == "optimal"
    assert served.http.get("/v1/jobs/", headers={"X-Forwarded-Prefix": "/cmo"}).status_code == 200
    assert served.http.get("/docs/").headers["location"] == "/docs"


def test_a_batch_can_be_waited_for_and_warns_of_a_parameter_that_does_nothing(served):
    request = {"problem": {"parameters": {"b": 1, "spare": 0}, "minimize": "(x - 2b)**2"}}
    variations = [{"problem": {"parameters": changed}} for changed in ({"B": 2}, {"b": 2}, {"spare": 1})]
    answer = served.http.post("/v1/batches?wait=60", json={"request": request, "variations": variations})
    slip, right, idle = answer.json()["jobs"]
    assert answer.status_code == 200 and answer.json() == served.http.get(answer.headers["location"]).json()
    assert slip["warnings"] == served.job(slip["id"])["result"]["warnings"]
    assert "'B'" in slip["warnings"][0] and "Did you mean 'b'?" in slip["warnings"][0]
    assert (right["warnings"], right["variables"]["x"]) == ([], pytest.approx(4)) and "'spare'" in idle["warnings"][0]
    assert "Did you mean" in served.http.get(answer.headers["location"], params={"format": "csv"}).text
    unfinished = served.http.post("/v1/batches?wait=0.1", json={"request": stepping(), "variations": [{}]})
    assert (unfinished.status_code, list(unfinished.json())) == (202, ["id", "jobs"])
    served.http.delete(unfinished.headers["location"])


def test_the_client_gives_up_in_time_and_takes_a_job_for_its_id(served):
    with Client(served.url) as client:
        with pytest.raises(TimeoutError, match="cancelled"):
            client.solve(stepping() | {"name": "impatient"}, timeout=0.3)
        [job] = client.jobs(name="impatient")
        assert client.wait(job).status == "cancelled"
        assert client.solve(TINY, timeout=60).outcome == "optimal"
        job = client.wait(client.submit(TINY))
        assert client.trajectory(job).step[-1] == job.result.steps
        assert client.wait_for_batch(client.submit_batch(TINY, [{}])).has_ended
        client.delete(job)
        with pytest.raises(Refused):
            client.delete_ended()


def test_the_prices_of_an_infeasible_problem_are_not_shown_as_if_they_meant_something(served, cmo):
    id = served.submit({"problem": {"minimize": "x", "constraints": ["x >= 2", "x <= 1"]}})
    assert any("shadow prices mean nothing" in each for each in served.ended(id)["result"]["warnings"])
    assert "mean nothing" in served.http.get(f"/v1/jobs/{id}/multipliers").json()["warning"]
    shown = cmo("status", id, "--url", served.url)[1]
    assert "mean nothing" in shown and "Shadow price" not in shown


def test_a_check_that_is_out_of_time_accepts_the_job_unchecked():
    slow = {"problem": {"minimize": "Sum(sin(x*k)*cos(y + k)*exp(z), (k, 0, 200000))"}, "sensitivities": ["nothing"]}
    header = ServiceSettings().model_dump() | {"task": "admit", "is_batch": False, "may_repeat": False}
    header["solver_nonzeros"] = header["limits"]["nonzeros"]
    for seconds, key in ((-1, "jobs"), (0.005, "jobs"), (600, "faults")):
        message = Message(header | {"check_until": time.monotonic() + seconds}, [json.dumps(slow).encode()])
        assert key in tasks.run(message).header


def test_a_post_is_answered_in_time_whatever_the_helpers_do(deploy):
    server = deploy(read_seconds=1)
    faulty = {"problem": {"minimize": "Sum(sin(x*k), (k, 0, 20000))"}, "sensitivities": ["nothing"]}
    until(lambda: server.http.post("/v1/jobs", json=faulty).status_code == 422)
    with ThreadPoolExecutor() as pool:
        with server.paused("helper"):
            posted = pool.submit(server.submit, faulty)
            time.sleep(1.2)
        job = server.ended(posted.result())
    assert job["status"] == "failed" and "/sensitivities/0" in job["error"]
    with server.paused("helper"):
        assert server.http.post("/v1/jobs", json=faulty).status_code == 503
    assert len(server.http.get("/v1/jobs").json()["jobs"]) == 1


def test_a_kubernetes_service_link_is_no_port():
    settings = ServiceSettings.from_environment({"CMO_PORT": "tcp://10.96.0.12:80", "CMO_SERVICE_PORT": "80"})
    assert settings.port == 8000 and settings.keep_alive_seconds > 60


def test_idle_connections_are_kept_as_long_as_is_set_and_readiness_can_do_without_workers(deploy):
    server = deploy(workers=0, keep_alive_seconds=1)
    assert [server.http.get(f"/readyz{query}").status_code for query in ("", "?workers=0")] == [503, 200]
    with socket.create_connection(("127.0.0.1", int(server.settings["port"])), timeout=20) as connection:
        connection.sendall(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert b"200 OK" in connection.makefile("rb").read()  # to the end, which the default would put past the timeout
