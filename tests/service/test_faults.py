"""Real processes are killed, stopped and starved. Leases are 2 s here, to keep the waits short."""

import json
import signal
import subprocess
import sys
import time
from time import monotonic

import psutil
import pytest

from benchmarks import faults
from benchmarks.deployment import CMO, TINY, clean_environment, endless_search, is_gone, is_settled, stepping, until

ENDS_SOON = stepping(5000)


@pytest.mark.parametrize(
    ("victim", "attempts"), [("compute", 2), ("worker", 2), ("api", 1), ("store", 1), ("everything", 2)]
)
def test_a_job_survives_a_kill(deploy, victim, attempts):
    server = deploy(lease_seconds=4 if victim == "store" else 2)
    done = server.ended(server.submit(TINY))
    with server.holding(ENDS_SOON) as running:
        queued = server.submit(TINY)
        if victim == "everything":
            server.kill_everything()
            server.start()
        else:
            (process := server.processes(victim)[0]).kill()
            until(lambda: is_gone(process))
    job = server.ended(running)
    assert (job["status"], job["attempts"], job["outcome"]) == ("finished", attempts, "optimal")
    assert server.ended(queued)["outcome"] == "optimal"
    assert server.job(done["id"]) == done


def test_a_job_that_kills_its_worker_three_times_fails(deploy):
    server = deploy(lease_seconds=2)
    id = server.submit(stepping())
    for attempt, victim in enumerate(("compute", "worker", "compute"), 1):
        server.running(id, attempt)
        server.processes(victim)[0].kill()
    job = server.ended(id)
    assert (job["status"], job["attempts"]) == ("failed", 3)
    assert "3 times" in job["error"]
    assert "SIGKILL" in job["error"]
    assert server.ended(server.submit(TINY))["outcome"] == "optimal"


def test_a_stalled_workers_late_write_is_fenced_off(deploy):
    server = deploy(workers=2, lease_seconds=2)
    with server.holding(ENDS_SOON) as id:
        [pid] = [json.loads(line)["pid"] for line in server.log.splitlines() if "job started" in line]
        (stalled := psutil.Process(pid)).suspend()
    try:
        final = server.ended(id)
    finally:
        stalled.resume()
    until(lambda: '"status": "lost"' in server.log)
    assert final["attempts"] == 2
    assert server.job(id) == final


def test_a_cancel_outlives_the_worker(deploy):
    server = deploy(lease_seconds=2)
    id = server.submit(stepping())
    server.running(id)
    [worker] = server.processes("worker")
    worker.suspend()
    server.http.post(f"/v1/jobs/{id}/cancel")
    worker.kill()
    job = server.ended(id)
    assert (job["status"], job["attempts"]) == ("cancelled", 1)


def test_a_job_taken_but_never_claimed_goes_back_to_the_queue(deploy):
    server = deploy(workers=0, lease_seconds=2)
    id, redis = server.submit(TINY), server.redis()
    assert redis.lmove("rq:queue:cmo", "rq:queue:cmo:intermediate") == id.encode()
    until(lambda: redis.lrange("rq:queue:cmo", 0, -1) == [id.encode()])


def test_while_redis_is_away_the_api_says_so(deploy):
    server = deploy()
    supervisor = psutil.Process(server.process.pid)
    supervisor.suspend()  # so that it cannot bring the store back yet
    try:
        server.processes("store")[0].kill()
        until(lambda: server.http.get("/v1/jobs").status_code == 503)
        refused = server.http.post("/v1/jobs", json=TINY)
        assert (refused.status_code, refused.headers["retry-after"]) == (503, "1")
        assert [server.http.get(path).status_code for path in ("/healthz", "/readyz")] == [200, 503]
        [worker] = server.processes("worker")
        until(lambda: server.log.count("redis is away") == 2)
    finally:
        supervisor.resume()
    until(lambda: server.http.get("/readyz").is_success)
    assert server.ended(server.submit(TINY))["outcome"] == "optimal"
    assert server.processes("worker") == [worker]


def test_sigterm_hands_a_job_back_and_is_not_held_against_it(deploy):
    server = deploy(lease_seconds=600, drain_seconds=0.3)
    id = server.submit(stepping())
    for attempt in (1, 2, 3):
        server.running(id, attempt)
        server.processes("worker")[0].terminate()
    server.running(id, 4)
    server.stop()
    assert server.start().running(id, 5)["status"] == "running"


def test_after_sigterm_a_job_has_time_to_end_but_no_other_begins(deploy):
    server = deploy(drain_seconds=600)
    server.ended(server.submit(TINY))  # its compute process is up
    with server.holding(stepping(2000)) as id:
        waiting = server.submit(stepping())
        for process in (server.process, *server.processes("compute")):  # systemd signals them all
            process.terminate()
        time.sleep(0.5)
    assert server.process.wait(60) == 0
    server.settings["workers"] = 0
    server.start()
    assert [(server.job(each)["status"], server.job(each)["attempts"]) for each in (id, waiting)] == [
        ("finished", 1),
        ("queued", 0),
    ]


@pytest.mark.parametrize("signals", [[signal.SIGINT], [signal.SIGTERM, signal.SIGTERM]])
def test_ctrl_c_or_a_second_signal_does_not_wait_for_a_job(deploy, signals):
    server = deploy(drain_seconds=600)
    server.running(server.submit(stepping()))
    for number in signals:
        server.process.send_signal(number)
        time.sleep(0.3)
    assert server.process.wait(30) == 0 and '"status": "queued"' in server.log


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_serve_leaves_no_process_behind(deploy, number):
    server = deploy()
    server.running(server.submit(stepping()))
    family = server.processes()
    server.process.send_signal(number)
    assert server.process.wait(30) == (-number if number == signal.SIGKILL else 0)
    assert len(family) >= 5
    until(lambda: all(map(is_gone, family)))


def test_the_watchdog_for_systems_without_a_parent_death_signal():
    script = (
        "import subprocess; from worker.processes import watch_over; child = subprocess.Popen(['sleep', '60']);"
        "watch_over(child.pid); print(child.pid, flush=True); input()"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as parent:
        child = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    until(lambda: is_gone(child))


def test_a_data_folder_or_a_port_in_use_is_refused(deploy, tmp_path):
    awkward = tmp_path / ("a long name with spaces " * 5)
    server = deploy(data_dir=awkward)
    assert server.ended(server.submit(TINY))["outcome"] == "optimal"
    for flags, words in ((["--port", "0"], "in use by another cmo"), (["--port", server.settings["port"]], "--port")):
        second = subprocess.run(
            [CMO, "serve", "--data-dir", awkward, *flags],
            env=clean_environment(),
            capture_output=True,
            text=True,
            timeout=60,
        )
        assert second.returncode == 2
        assert words in second.stderr


def test_outages_of_everything_do_not_count_against_a_job(deploy):
    server = deploy(lease_seconds=2)
    id = server.submit(stepping())
    for attempt in (1, 2, 3):
        server.running(id, attempt)
        server.kill_everything()
        server.start()
    assert server.running(id, 4)["status"] == "running"


def frozen_at_its_solution(server, time_limit):
    """A job whose compute process was stopped once it had settled. On a slow machine, one with a longer limit."""
    began, id = monotonic(), server.submit(stepping(time_limit=time_limit))
    until(lambda: (job := server.job(id))["ended_at"] or is_settled(job["progress"]))
    (process := server.processes("compute")[0]).suspend()
    if monotonic() - began < time_limit:
        return id
    process.resume()
    server.ended(id)
    return frozen_at_its_solution(server, 2 * time_limit)


def test_the_hard_caps(deploy):
    server = deploy(grace_seconds=1, memory_megabytes=900)
    job = server.ended(id := frozen_at_its_solution(server, time_limit=1))
    assert (job["status"], job["result"]["stop_reason"]) == ("finished", "time_limit")
    assert "middle of a long step" in job["result"]["warnings"][0]
    assert job["result"]["variables"] == pytest.approx({"x": 0.5, "y": 0.5}, abs=1e-3)
    assert job["outcome"] == "feasible"
    assert server.http.get(f"/v1/jobs/{id}/trajectory").json()["step"]
    hungry = {
        "variables": {"x": {"shape": [4900]}},
        "minimize": "Sum(x[k]**2, (k, 0, 4899))",
        "constraints": ["x[0] = 1"],
    }
    job = server.ended(server.submit({"problem": hungry, "method": "fl", "integrator": "bdf"}))
    assert (job["status"], job["attempts"]) == ("failed", 1)
    assert "limit of 900 MB" in job["error"]
    assert server.ended(server.submit(TINY))["outcome"] == "optimal"


def test_a_step_that_cannot_be_interrupted_is_cancelled_with_its_best_point(deploy):
    server = deploy()
    slopes = " + ".join(f"(u[{place}] - u[i,j,l])**2" for place in ("i+1,j,l", "i,j+1,l", "i,j,l+1"))
    grid = {  # its factors fill in, and take many seconds
        "variables": {"u": {"shape": [40, 40, 40], "start": 0.5}},
        "minimize": f"Sum({slopes} + cos(3*u[i,j,l] + i), (i, 0, 38), (j, 0, 38), (l, 0, 38))",
    }
    id = server.submit({"problem": grid})
    server.running(id)
    server.http.post(f"/v1/jobs/{id}/cancel")
    job = server.ended(id)
    assert (job["status"], job["outcome"], job["result"]["stop_reason"]) == ("cancelled", "feasible", "cancelled")
    assert "middle of a long step" in job["result"]["warnings"][0]
    assert "time" not in job["result"]["message"]
    assert job["result"]["variables"]["u"][0][0][0] == 0.5
    assert server.http.get(f"/v1/jobs/{id}/trajectory").json()["step"] == [0]


def test_random_kills(tmp_path):
    endings, events = faults.run(tmp_path, jobs=40, faults=6, seed=1, is_replicated=False)
    assert endings == {"right": 40}
    assert events["jobs stored"] == 40


def test_a_searchs_best_point_outlives_its_worker(deploy):
    server = deploy(lease_seconds=1)
    id = server.submit(endless_search())
    best = until(lambda: (progress := server.job(id)["progress"]) and progress["objective"])
    with server.paused("worker"):
        server.processes("worker")[0].kill()
        server.http.post(f"/v1/jobs/{id}/cancel")
    job = server.ended(id)
    assert (job["status"], job["outcome"], job["result"]["stop_reason"]) == ("cancelled", "feasible", "cancelled")
    assert job["result"]["objective"] <= best + 1e-6


def test_a_global_search_keeps_its_best_point_and_scip_dies_with_it(deploy):
    apart = {"expression": "sum((p[i] - p[j])**2) >= d", "for": {"i": [0, 11], "j": ["i + 1", 11]}}
    variables, server = {"p": {"shape": [12, 2], "lower": 0, "upper": 1}, "d": {}}, deploy(lease_seconds=1)
    id = server.submit(
        {"problem": {"variables": variables, "maximize": "d", "constraints": [apart]}, "search": "global"}
    )
    best = until(lambda: (progress := server.job(id)["progress"]) and progress.get("gap") and progress["objective"])
    [scip] = server.processes("compute")[0].children()
    with server.paused("worker"):
        server.processes("worker")[0].kill()
        server.http.post(f"/v1/jobs/{id}/cancel")
    assert server.ended(id)["result"]["objective"] >= best - 1e-6 and until(lambda: is_gone(scip))
