"""The routes, on a real server with real workers."""

import csv
import io
import json
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks.deployment import TINY, stepping, until

PI = TINY | {"method": {"name": "pi", "kp": 1, "ki": 10}}


def problem_of(response, status):
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    assert response.json()["status"] == status
    return response.json()


def test_curl_with_no_content_type(served, system_tool):
    command = [system_tool("curl"), "-s", "--noproxy", "*", f"{served.url}/v1/jobs?wait=30", "-d", json.dumps(PI)]
    result = json.loads(subprocess.check_output(command))["result"]
    assert result["variables"] == pytest.approx({"x": 0.5, "y": 0.5})
    assert result["multipliers"]["constraints"] == pytest.approx({"c1": -1})


def test_a_job_from_submission_to_deletion(served):
    accepted = served.http.post("/v1/jobs", json=PI)
    assert (accepted.status_code, accepted.json()["status"]) == (202, "queued")
    path = accepted.headers["location"]
    job = served.http.get(f"{path}?wait=30").json()
    assert (job["status"], job["attempts"], job["error"]) == ("finished", 1, None)
    assert accepted.json()["created_at"] == job["created_at"] <= job["started_at"] <= job["ended_at"]
    assert served.http.get(f"{path}/result").json() == job["result"]
    assert served.http.get(f"{path}/multipliers").json() == job["result"]["multipliers"]
    assert served.http.get(f"{path}/request").json() == PI
    assert served.http.post(f"{path}/cancel").json() == job
    assert served.http.delete(path).status_code == 204
    for suffix in ("", "/result", "/trajectory", "/request", "/events"):
        problem_of(served.http.get(path + suffix), 404)
    assert not served.redis().keys(f"*{job['id']}*")


def test_trajectory_as_json_and_csv(served):
    problem = {
        "variables": {"t": {}, "v": {"shape": [2]}},
        "minimize": "t**2 + v[0]**2 + v[1]**2",
        "constraints": [{"name": '=cmd|"x";@y\n', "expression": "t + v[0] + v[1] = 3"}],
    }
    job = served.ended(served.submit(PI | {"problem": problem}))
    path = f"/v1/jobs/{job['id']}/trajectory"
    whole, thin = served.http.get(path).json(), served.http.get(f"{path}?max_points=5").json()
    assert len(whole["t"]) > len(thin["t"]) == len(thin["variables"]["v"]) == 5
    assert (thin["step"][0], thin["step"][-1]) == (0, job["result"]["steps"])
    assert thin["variables"]["v"][-1] == job["result"]["variables"]["v"]
    header, *rows = csv.reader(io.StringIO(served.http.get(f"{path}?format=csv").text))
    assert header[5:] == ["variables.t", "v[0]", "v[1]", 'multipliers.=cmd|"x";\'@y\\n']
    assert [float(row[0]) for row in rows] == whole["t"]


def test_listing(deploy):
    server = deploy(workers=0)
    ids = [server.submit(TINY) for _ in range(5)][::-1]
    server.http.post(f"/v1/jobs/{ids[1]}/cancel")
    first = server.http.get("/v1/jobs?limit=3").json()
    server.submit(TINY)
    second = server.http.get(f"/v1/jobs?limit=3&cursor={first['next_cursor']}").json()
    assert [job["id"] for job in first["jobs"] + second["jobs"]] == ids
    assert second["next_cursor"] is None
    assert "result" not in first["jobs"][0]
    assert [job["id"] for job in server.http.get("/v1/jobs?status=cancelled").json()["jobs"]] == [ids[1]]
    problem_of(server.http.get(f"/v1/jobs/{ids[0]}/result"), 409)
    assert server.http.get(f"/v1/jobs/{ids[0]}/trajectory").json()["t"] == []
    assert server.http.post("/v1/jobs?wait=0.1", json=TINY).status_code == 202
    assert "Retry-After" in server.http.get("/readyz").headers
    assert server.metric("cmo_queue_depth") == 6


@pytest.mark.parametrize("path", ["/v1/jobs", "/v1/validate"])
@pytest.mark.parametrize("padding", [0, 10_000], ids=["read on the spot", "read by a helper"])
def test_a_bad_request_never_becomes_a_job(served, path, padding):
    before = served.metric("cmo_jobs_submitted_total")
    body = json.dumps({"problem": {"minimize": "x**2", "constraints": ["x = 1", "x + 1/2x"]}}) + " " * padding
    [fault] = problem_of(served.http.post(path, content=body), 422)["errors"]
    assert (fault["pointer"], fault["column"]) == ("/problem/constraints/1", 8)
    assert "NaN" in problem_of(served.http.post(path, content='{"stop": NaN}' + " " * padding), 422)["detail"]
    assert (
        "limit of 3600" in problem_of(served.http.post(path, json=TINY | {"stop": {"time_limit": 1e9}}), 422)["detail"]
    )
    assert served.metric("cmo_jobs_submitted_total") == before


@pytest.mark.parametrize(
    "query", ["/x?wait=-1", "/x?wait=nan", "?limit=0", "?status=done", "?cursor=x", "/x/trajectory?format=xml"]
)
def test_a_bad_query(served, query):
    assert problem_of(served.http.get(f"/v1/jobs{query}"), 422)["errors"][0]["pointer"].startswith("/query/")


def test_unknown_routes_answer_in_the_same_format(served):
    problem_of(served.http.get("/v2/jobs"), 404)
    problem_of(served.http.put("/v1/jobs"), 405)


def test_powershells_body(served):
    body = json.dumps(TINY, indent=2).replace("\n", "\r\n").encode("utf-16")
    job = served.http.post("/v1/jobs?wait=30", content=body, headers={"content-type": "text/plain"}).json()
    assert job["result"]["objective"] == pytest.approx(0.5)


def test_a_short_request_that_expands_far_is_read_whole(served):
    problem = {"variables": {"x": {"shape": [30_000]}}, "minimize": "Sum((x[k] - 1)**2, (k, 0, 29999))"}
    reading = served.http.post("/v1/validate", json={"problem": problem}).json()
    assert (reading["sizes"]["variables"], reading["methods"]) == (30_000, ["auto", "pi", "pdgd", "fl"])
    id = served.ended(served.submit({"problem": problem}))["id"]
    assert served.http.get(f"/v1/jobs/{id}/trajectory?format=csv").text.count("\n") == 3


def test_a_running_job_shows_progress_and_keeps_its_point_when_cancelled(served):
    id = served.submit(stepping())
    first = served.running(id)["progress"]["step"]
    until(lambda: served.job(id)["progress"]["step"] > first)
    until(lambda: served.http.get(f"/v1/jobs/{id}/trajectory").json()["step"][-1] >= first)
    served.settled(id)
    served.http.post(f"/v1/jobs/{id}/cancel")
    job = served.ended(id)
    assert (job["status"], job["result"]["stop_reason"]) == ("cancelled", "cancelled")
    assert job["result"]["variables"]["x"] == pytest.approx(0.5)
    assert served.http.get(f"/v1/jobs/{id}/trajectory").json()["step"][-1] == job["result"]["steps"]


def test_events_follow_a_job_to_its_end(served):
    id, names = served.submit(stepping()), []
    with served.http.stream("GET", f"/v1/jobs/{id}/events") as events:
        for line in events.iter_lines():
            if line.startswith("event: "):
                names.append(line.removeprefix("event: "))
                if len(names) == 3:
                    served.http.post(f"/v1/jobs/{id}/cancel")
            elif line.startswith("data: "):
                last = json.loads(line.removeprefix("data: "))
    assert names == ["progress"] * (len(names) - 1) + ["done"]
    assert len(names) > 3
    assert last == served.job(id)


def test_at_the_time_limit_a_job_is_judged_as_it_stands(served):
    solved = served.ended(served.submit(TINY))["id"]
    job = served.ended(served.submit(stepping(time_limit=0.5) | {"warm_start": solved}))
    assert (job["status"], job["result"]["stop_reason"], job["outcome"]) == ("finished", "time_limit", "optimal")


def test_deleting_a_running_job_frees_its_worker(served):
    ids = [served.submit(stepping()) for _ in range(2)]
    for id in ids:
        served.running(id)
        assert served.http.delete(f"/v1/jobs/{id}").status_code == 204
    assert served.ended(served.submit(TINY))["outcome"] == "optimal"
    assert not any(served.redis().keys(f"*{id}*") for id in ids)


def test_idempotency_under_concurrent_repeats(served):
    key = {"Idempotency-Key": "order 17"}
    with ThreadPoolExecutor(16) as pool:
        assert len(set(pool.map(lambda _: served.submit(TINY, headers=key), range(32)))) == 1
    assert served.http.post("/v1/jobs?wait=30", content=json.dumps(TINY, indent=4), headers=key).status_code == 200
    assert "another body" in problem_of(served.http.post("/v1/jobs", json=PI, headers=key), 422)["detail"]


def test_warm_start(served):
    first = served.ended(served.submit(PI))
    again = served.submit(PI | {"warm_start": first["id"]})
    served.http.delete(f"/v1/jobs/{first['id']}")
    assert served.ended(again)["result"]["steps"] == 0
    for request in (PI | {"warm_start": first["id"]}, {"problem": {"minimize": "z**2"}, "warm_start": again}):
        assert problem_of(served.http.post("/v1/jobs", json=request), 422)["errors"][0]["pointer"] == "/warm_start"


SWEEP = {
    "problem": {"parameters": {"b": 1}, "minimize": "x**2 + y**2", "constraints": ["x + y = b"]},
    "method": PI["method"],
}


def test_a_batch_is_one_table(served):
    variations = [{"problem": {"parameters": {"b": 2}}}, {"method": None}, {"problem": {"minimize": "+x**2 + 3y**2"}}]
    body, key = {"request": SWEEP, "variations": variations}, {"Idempotency-Key": "sweep"}
    receipt = served.http.post("/v1/batches", json=body, headers=key)
    assert receipt.status_code == 202
    assert served.http.post("/v1/batches", json=body, headers=key).json() == receipt.json()
    rows = served.http.get(f"{receipt.headers['location']}?wait=30").json()["jobs"]
    assert [row["id"] for row in rows] == receipt.json()["jobs"]
    assert [row["objective"] for row in rows] == pytest.approx([2, 0.5, 0.75])
    assert "method" not in served.http.get(f"/v1/jobs/{rows[1]['id']}/request").json()
    served.http.delete(f"/v1/jobs/{rows[1]['id']}")
    table = list(csv.DictReader(io.StringIO(served.http.get(f"{receipt.headers['location']}?format=csv").text)))
    assert [row["status"] for row in table] == ["finished", "deleted", "finished"]
    assert (table[0]["variation.problem.parameters.b"], table[2]["variation.problem.minimize"]) == (
        "2",
        "'+x**2 + 3y**2",
    )


def test_a_large_batch_goes_with_its_last_job(served):
    variation = {"problem": {"parameters": {"d": [0.123456789] * 20_000}}}
    posted = served.http.post("/v1/batches", json={"request": TINY, "variations": [variation, {}]})
    address = posted.headers["location"]
    assert served.http.get(f"{address}?wait=30").json()["jobs"][0]["variation"] == variation
    for id, status in zip(posted.json()["jobs"], (200, 404), strict=True):
        served.http.delete(f"/v1/jobs/{id}")
        assert served.http.get(address).status_code == status


def test_a_repeat_outlives_the_job_it_started_from(served):
    earlier = served.ended(served.submit(TINY))["id"]
    request, key = TINY | {"warm_start": earlier}, {"Idempotency-Key": earlier}
    id = served.submit(request, headers=key)
    served.http.delete(f"/v1/jobs/{earlier}")
    assert served.submit(request, headers=key) == id


@pytest.mark.parametrize("path", ["/", "/healthz", "/readyz"])
def test_monitors_may_use_head(served, path):
    assert served.http.head(path).status_code == 200


def test_a_batch_is_accepted_whole_or_not_at_all(served):
    before = served.metric("cmo_jobs_submitted_total")
    variations = [{}, {"method": {"kp": -1}}, {"problem": {"parameters": None, "variables": ["x", "y"]}}]
    faults = problem_of(served.http.post("/v1/batches", json={"request": SWEEP, "variations": variations}), 422)[
        "errors"
    ]
    assert [fault["pointer"] for fault in faults] == ["/variations/1/method/kp", "/request/problem/constraints/0"]
    assert served.metric("cmo_jobs_submitted_total") == before


def test_a_batch_spreads_over_the_workers(served):
    ids = served.http.post("/v1/batches", json={"request": stepping(), "variations": [{}, {}]}).json()["jobs"]
    assert [served.running(id)["status"] for id in ids] == ["running", "running"]
    for id in ids:
        served.http.delete(f"/v1/jobs/{id}")


def test_health_metrics_and_logs(served):
    name = 'cmo_jobs_ended_total{outcome="infeasible",status="finished"}'
    before = served.metric(name)
    id = served.ended(served.submit({"problem": {"constraints": ["x + y = 1", "x + y = 2"]}}))["id"]
    assert [served.http.get(path).status_code for path in ("/healthz", "/readyz")] == [200, 200]
    assert (served.metric(name), served.metric("cmo_workers")) == (before + 1, 2)
    assert served.metric("cmo_job_waiting_seconds_count") >= served.metric("cmo_job_solving_seconds_count") > 0
    until(lambda: served.log.count(f'"job_id": "{id}"') == 3)
    assert {json.loads(line)["process"] for line in served.log.splitlines() if id in line} == {"api", "worker"}


def test_jobs_go_through_rq_as_json(deploy):
    from rq import Queue
    from rq.serializers import JSONSerializer

    server = deploy(workers=0)
    id = server.submit(TINY)
    [job] = Queue("cmo", connection=server.redis(), serializer=JSONSerializer).jobs
    assert (job.id, json.loads(job.data)[0]) == (id, "cmo.solve")


def test_an_infinite_bound_in_a_variation_means_what_it_does_in_a_request(served):
    request = '{"problem": {"minimize": "(x - 5)**2", "variables": {"x": {"lower": 0, "upper": 1}}}}'

    def post(bound):
        variation = f'{{"problem": {{"variables": {{"x": {{"{bound}": 1e999}}}}}}}}'
        return served.http.post("/v1/batches", content=f'{{"request": {request}, "variations": [{variation}]}}')

    assert problem_of(post("lower"), 422)["errors"][0]["pointer"].startswith("/variations/0/problem/variables/x")
    [row] = served.http.get(post("upper").headers["location"] + "?wait=30").json()["jobs"]
    assert (row["variables"], row["variation"]["problem"]["variables"]["x"]) == ({"x": 5}, {"upper": "Infinity"})


def test_a_batch_that_is_too_large_is_refused_before_any_of_it_is_read(served):
    unreadable = {"problem": {"minimize": "x +* " + "x + " * 200_000}}
    answer = served.http.post("/v1/batches", json={"request": unreadable, "variations": [{}] * 1000})
    assert "Together these jobs" in problem_of(answer, 422)["detail"]


@pytest.mark.parametrize(("path", "allowed"), [("/v1/jobs", "DELETE, GET, POST"), ("/v1/jobs/x", "DELETE, GET")])
def test_allow_names_every_method(served, path, allowed):
    assert served.http.put(path).headers["allow"] == allowed


@pytest.mark.parametrize("kept", ["", "/solver"])
def test_behind_a_path_prefix(served, kept):
    def ask(method, path, **options):
        return served.http.request(method, kept + path, headers={"X-Forwarded-Prefix": "/solver"}, **options)

    posted = ask("POST", "/v1/jobs", json=TINY)
    assert posted.headers["location"] == f"/solver/v1/jobs/{posted.json()['id']}"
    assert ask("GET", "/openapi.json").json()["servers"] == [{"url": "/solver"}]
    addresses = re.findall(r"""(?:src=|href=|url: )["']([^"']+)""", ask("GET", "/docs").text)
    assert [ask("GET", f"/{address}").status_code for address in addresses] == [200] * 4
    assert "content-security-policy" in ask("GET", "/").headers
    assert ask("GET", "/page/static/main.js").status_code == 200
