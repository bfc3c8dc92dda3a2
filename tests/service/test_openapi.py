import json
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
