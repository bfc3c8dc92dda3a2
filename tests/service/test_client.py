import asyncio
import copy
import json
import multiprocessing
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
import sympy

from benchmarks.deployment import TINY, stepping
from cmo_client import AsyncClient
from cmo_engine import RequestError, solve
from service.client import ApiError, Client, Refused


@pytest.fixture
def client(served):
    with Client(served.url) as connected:
        yield connected


def test_solving_in_one_call_with_sympy(client):
    x, y = sympy.symbols("x y")
    result = client.solve({"problem": {"minimize": x**2 + y**2, "constraints": [sympy.Eq(x + y, 1)]}})
    assert result.multipliers.constraints == pytest.approx({"c1": -1})


def test_following_and_cancelling(client):
    job = client.submit(stepping())
    reports = client.progress(job.id)
    assert next(reports).step < next(reports).step
    with pytest.raises(TimeoutError):
        client.wait(job.id, timeout=0.05)
    client.cancel(job.id)
    list(reports)
    ended, trajectory = client.wait(job.id), client.trajectory(job.id, max_points=7)
    assert ended.status == "cancelled"
    assert (trajectory.variables["x"].shape, trajectory.step[-1]) == ((7,), ended.result.steps)
    assert job.id in [listed.id for listed in client.jobs(status="cancelled")]
    client.delete(job.id)
    with pytest.raises(ApiError, match="no job") as caught:
        client.job(job.id)
    assert caught.value.status == 404


def test_a_sweep_over_numpy_values(client):
    request = {"problem": {"parameters": {"b": 0}, "minimize": "x**2 + y**2", "constraints": ["x + y = b"]}}
    batch = client.sweep(request, [{"problem": {"parameters": {"b": b}}} for b in np.arange(4)])
    assert [row.variables["x"] for row in batch.jobs] == pytest.approx([0, 0.5, 1, 1.5])


def test_json_text_is_a_request(client):
    assert client.solve(json.dumps(TINY)).objective == pytest.approx(0.5)


def test_results_and_errors_cross_a_process_pool():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(solve, TINY).result().trajectory() == solve(TINY).trajectory()
        for error in (Refused(422, "No.", []), ApiError(None, "Away.")):
            assert vars(pool.submit(copy.copy, error).result()) == vars(error)


def test_a_refusal_carries_the_servers_faults(client):
    with pytest.raises(Refused, match="side by side") as caught:
        client.validate({"problem": {"minimize": "x y"}, "stopp": {}})
    assert isinstance(caught.value, RequestError)
    assert [fault.pointer for fault in caught.value.errors] == ["/stopp", "/problem/minimize"]


def test_retries_make_one_job_and_honour_retry_after(served, monkeypatch):
    keys, pauses = [], []

    class Unreliable(BaseHTTPRequestHandler):
        """Passes each post on to the real server, then loses the first answer and replaces the second."""

        def do_POST(self):
            keys.append(self.headers["Idempotency-Key"])
            body = self.rfile.read(int(self.headers["Content-Length"]))
            answer = served.http.post(self.path, content=body, headers={"Idempotency-Key": keys[-1]}).content
            if len(keys) == 2:
                answer = json.dumps({"title": "", "status": 503, "detail": "later"}).encode()
            if len(keys) > 1:
                self.send_response(503 if len(keys) == 2 else 202)
                self.send_header("Retry-After", "7")
                self.end_headers()
                self.wfile.write(answer)

    monkeypatch.setattr("cmo_client.clients.time.sleep", pauses.append)
    before = served.metric("cmo_jobs_submitted_total")
    with HTTPServer(("127.0.0.1", 0), Unreliable) as proxy, Client(f"127.0.0.1:{proxy.server_port}") as client:
        threading.Thread(target=proxy.serve_forever).start()
        try:
            client.submit(TINY)
        finally:
            proxy.shutdown()
    assert (len(keys), len(set(keys)), pauses) == (3, 1, [0.1, 7])
    assert served.metric("cmo_jobs_submitted_total") == before + 1


def test_a_caller_with_its_own_service_module_loads_no_solver(served, tmp_path):
    (tmp_path / "service.py").write_text("raise SystemExit('the wrong module')")
    script = f"import sys, cmo_client; print(cmo_client.Client({served.url!r}).solve({TINY}).outcome, *sys.modules)"
    outcome, *loaded = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True).split()
    assert outcome == "optimal"
    assert not {"scipy", "cmo_engine.graph", "cmo_engine.running", "service", "worker"} & set(loaded)


def test_the_asynchronous_client(served):
    async def use():
        async with AsyncClient(served.url) as client:
            results = await asyncio.gather(
                *(client.solve({"problem": {"minimize": f"(x - {k})**2"}}) for k in range(5))
            )
            assert [result.variables["x"] for result in results] == [0, 1, 2, 3, 4]
            job = await client.submit(stepping() | {"name": "long"})
            async for _ in client.progress(job.id):
                await client.cancel(job.id)
            assert (await client.wait(job.id)).status == "cancelled"
            assert await anext(each.name async for each in client.jobs(status="cancelled")) == job.name == "long"
            with pytest.raises(Refused):
                await client.validate({"problem": {"minimize": "1/2x"}})

    asyncio.run(use())


def test_explanations_and_labels_come_typed(client):
    problem = {"sets": {"s": ["p", "q"]}, "variables": {"x": {"shape": ["s"]}}, "parameters": {"c": 2}}
    job = client.wait(client.submit({"problem": problem | {"minimize": "sum((x - c)**2)"}, "sensitivities": ["c"]}).id)
    assert job.result.sensitivities["c"].variables["x"] == pytest.approx({"p": 1, "q": 1})
    assert client.trajectory(job.id).variables["x"][-1] == pytest.approx([2, 2])


def test_a_batch_is_cancelled_and_deleted_whole(client, served):
    batch = client.submit_batch(stepping(), [{}] * 6)
    served.running(batch.jobs[0])
    client.cancel_batch(batch.id)
    rows = client.wait_for_batch(batch.id).jobs
    assert {row.status for row in rows} == {"cancelled"} and rows[0].outcome and not rows[-1].outcome
    client.delete_batch(batch.id)
    assert {served.http.get(path).status_code for path in (f"/v1/batches/{batch.id}", f"/v1/jobs/{batch.jobs[0]}")} == {
        404
    }
