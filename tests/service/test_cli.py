import json
import os
import pty
import signal
import subprocess
import sys

import pytest

from benchmarks.deployment import CMO, TINY, clean_environment, stepping
from tests.paths import ROOT

FLAGS = ["--minimize", "x^2 + y^2", "--subject-to", "x + y = 1"]


@pytest.mark.parametrize("is_remote", [False, True])
def test_solving_from_flags(cmo, served, is_remote, tmp_path):
    where = ["--url", served.url] * is_remote
    status, out, _ = cmo("solve", *FLAGS, *where, "--plot", tmp_path / "run.png")
    assert status == 0
    assert ["x", "0.5", "0"] in [line.split() for line in out.splitlines()]
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    status, out, _ = cmo("solve", "--minimize", "-x", "--json", *where)
    assert (status, json.loads(out)["outcome"]) == (1, "unbounded")
    status, _, error = cmo("solve", "--minimize", "x²\n+ 1/2x", *where)
    assert status == 2
    assert error.splitlines()[1:] == ["    x² + 1/2x", "            ^"]


def test_verbose_prints_the_trace_beside_the_answer():
    run = subprocess.run([CMO, "solve", *FLAGS, "--verbose", "--json"], capture_output=True, text=True, check=True)
    assert json.loads(run.stdout)["outcome"] == "optimal" and "certificate: optimal" in run.stderr


def test_yaml_keeps_names_and_numbers_as_written(cmo, tmp_path):
    path = tmp_path / "request.yaml"
    path.write_text(
        "problem:\n  variables:\n    no: {start: 010, upper: 1e-1}\n    on:\n  minimize: (no - 1)^2 + on^2\n", "utf-16"
    )
    assert json.loads(cmo("solve", path, "--json")[1])["variables"] == {"no": 0.1, "on": 0}
    path.write_text("problem:\n  minimize: x\n  minimize: y\n")
    assert "line 3, column 3: the key 'minimize' is repeated" in cmo("solve", path)[2]


def test_yaml_merge_keys_and_infinities(cmo, tmp_path):
    path = tmp_path / "request.yaml"
    lines = (
        "problem:",
        " minimize: x - y",
        " variables:",
        "  x: &box {lower: 1, upper: .inf}",
        "  y: {<<: *box, upper: 3}",
    )
    path.write_text("\n".join(lines))
    assert json.loads(cmo("solve", path, "--json")[1])["variables"] == pytest.approx({"x": 1, "y": 3})
    path.write_text("\n".join(lines).replace(".inf", "-.inf"))
    assert cmo("solve", path)[0] == 2


def test_flags_at_fault_are_refused_before_solving(cmo, tmp_path):
    assert cmo("solve", *FLAGS, "--plot", tmp_path / "run.xyz")[:2] == (2, "")
    with pytest.raises(SystemExit, match="2"):
        cmo("solve", *FLAGS, "--minimize", "x")


def test_a_mangled_key_is_never_printed(cmo, served):
    assert cmo("jobs", "--url", served.url, "--api-key", "secret\r")[0] == 0
    status, _, error = cmo("jobs", "--url", served.url, "--api-key", "sec\nret-é")
    assert (status, "ret-" in error) == (3, False)


def test_standard_input():
    answer = subprocess.check_output([CMO, "solve", "-", "--json"], input=json.dumps(TINY).encode("utf-8-sig"))
    assert json.loads(answer)["objective"] == pytest.approx(0.5)


def test_a_terminal_gets_live_progress_and_ctrl_c_keeps_the_best_point(tmp_path):
    (tmp_path / "long.json").write_text(json.dumps(stepping()))
    ours, theirs = pty.openpty()
    environment = clean_environment() | {"TERM": "xterm"}
    with subprocess.Popen(
        [CMO, "solve", tmp_path / "long.json", "--json"], stdout=subprocess.PIPE, stderr=theirs, env=environment
    ) as process:
        os.close(theirs)
        shown = b""
        while shown.count(b"objective") < 2:
            shown += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        assert json.load(process.stdout)["stop_reason"] == "cancelled"
    os.close(ours)


def test_help_loads_no_library():
    script = "import sys, service.cli; service.cli._parser().format_help(); print(*sys.modules)"
    assert not {"numpy", "pydantic", "httpx", "rich"} & set(
        subprocess.check_output([sys.executable, "-c", script], text=True).split()
    )


def test_jobs_status_and_cancel(cmo, served):
    id = served.submit(stepping())
    served.running(id)
    assert id in cmo("jobs", "--status", "running", "--url", served.url)[1]
    assert "is running" in cmo("status", id, "--url", served.url)[1]
    assert cmo("cancel", id, "--url", served.url)[0] == 0
    served.ended(id)
    assert json.loads(cmo("status", id, "--json", "--url", served.url)[1])["status"] == "cancelled"
    status, _, error = cmo("status", "nothing", "--url", served.url)
    assert status == 3
    assert "There is no job 'nothing'" in error


def test_control_codes_and_markup_in_names_stay_text(cmo, tmp_path):
    (tmp_path / "r.json").write_text(
        json.dumps({"problem": {"constraints": [{"name": "[red]\x1b[2J", "expression": "x"}]}})
    )
    assert "[red]\\x1b[2J" in cmo("solve", tmp_path / "r.json")[1]


def test_explanations_have_flags(cmo):
    fit = ["solve", ROOT / "examples/curve_fit.json", "--output", "start = room + excess", "--sensitivity", "celsius"]
    rows = [line.split() for line in cmo(*fit, "--statistics", "least_squares")[1].splitlines()]
    result = json.loads(cmo(*fit, "--json")[1])
    [(value, error)] = [row[1:] for row in rows if row[:1] == ["start"]]
    assert value == f"{result['outputs']['start']:.8g}"
    assert float(error) == pytest.approx(result["statistics"]["output_errors"]["start"], rel=1e-5)
    assert [row[2] for row in rows if row[:1] == ["tau"]] == [
        f"{result['statistics']['standard_errors']['tau']:.8g}",
        f"{result['sensitivities']['celsius']['variables']['tau'][1]:.8g}",
    ]
    assert "together: c1, c3" in cmo("solve", *(f"--subject-to={each}" for each in ("x <= 1", "y = 0", "x >= 2")))[1]


def test_a_name_labels_the_job(cmo, served):
    cmo("solve", *FLAGS, "--name", "Tuesday's plan", "--url", served.url)
    assert "Tuesday's plan" in cmo("jobs", "--url", served.url)[1]


@pytest.mark.parametrize("flags", [["--json"], []])
def test_accents_under_an_ascii_locale(flags):
    environment = clean_environment() | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    out = subprocess.check_output([CMO, "solve", "--minimize", "(été - 2)^2", *flags], env=environment).decode("ascii")
    assert json.loads(out)["variables"] == {"été": 2} if flags else "\\xe9t\\xe9" in out
