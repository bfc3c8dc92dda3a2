import json
import re
import subprocess
import sys
from pathlib import Path

from tests.paths import ROOT

SPEC = ROOT / "openapi/openapi.json"


def test_the_file_is_current(served):
    assert json.loads(SPEC.read_text()) == served.http.get("/openapi.json").json(), "Run `make openapi`."


def test_schemathesis_finds_no_server_error_and_no_answer_off_the_schema(deploy, tmp_path):
    server = deploy(max_time_limit=0.3)
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    command = [Path(sys.executable).with_name("schemathesis"), "run", SPEC, "--url", server.url, "--checks", checks]
    command += ["--seed", "1", "--max-examples", "25", "--generation-database", "none", "--request-timeout", "90"]
    finished = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=400)
    assert finished.returncode == 0, finished.stdout[-6000:]
    assert server.metric("cmo_jobs_submitted_total") > 5
    assert server.http.get("/v1/jobs?status=failed").json()["jobs"] == []


def generator(system_tool, name):
    folders = [Path(sys.executable).parent, Path(sys.prefix) / "node_modules/.bin"]
    return system_tool(*(str(folder / name) for folder in folders))


GENERATED = """
import sys
from cmo_client_generated import Client
from cmo_client_generated.api.jobs import get_result, get_trajectory, submit_job
from cmo_client_generated.models import Problem, Request

client = Client(sys.argv[1], httpx_args={"trust_env": False})
job = submit_job.sync(client=client, body=Request(Problem(minimize="x**2 + y**2", constraints=["x + y = 1"])), wait=60)
assert get_trajectory.sync(job.id, client=client).step[0] == 0
print(job.result.outcome, get_result.sync(job.id, client=client).variables["x"])
"""


def test_a_generated_python_client_solves_a_problem(served, tmp_path, system_tool):
    command = [generator(system_tool, "openapi-python-client"), "generate", "--path", SPEC, "--meta", "none"]
    (tmp_path / "config.json").write_text('{"post_hooks": []}')
    command += ["--output-path", tmp_path / "cmo_client_generated", "--config", tmp_path / "config.json"]
    made = subprocess.run([*command, "--fail-on-warning"], capture_output=True, text=True)
    assert made.returncode == 0, made.stdout + made.stderr
    assert subprocess.check_output([sys.executable, "-c", GENERATED, served.url], cwd=tmp_path).split() == [
        b"optimal",
        b"0.5",
    ]


def test_requests_fit_the_generated_typescript_types(tmp_path, system_tool):
    subprocess.run([generator(system_tool, "openapi-typescript"), SPEC, "-o", tmp_path / "api.ts"], check=True)
    requests = re.findall(r"-d '(\{.*?\})'", (ROOT / "README.md").read_text(), re.DOTALL)
    assert requests
    requests += [path.read_text() for path in (ROOT / "examples").glob("*.json")]
    typed = [
        f'export const r{place}: components["schemas"]["Request"] = {text};' for place, text in enumerate(requests)
    ]
    wrong = '// @ts-expect-error\nexport const wrong: components["schemas"]["Request"] = {problem: {minimize: 1}};'
    (tmp_path / "use.ts").write_text("\n".join(['import type { components } from "./api";', *typed, wrong]))
    command = [generator(system_tool, "tsc"), "--strict", "--noEmit", "--skipLibCheck", "--lib", "es5", "use.ts"]
    checked = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout
