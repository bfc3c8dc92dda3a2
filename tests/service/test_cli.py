import json
import os
import pty
import signal
import subprocess
import sys

import pytest

from benchmarks.deployment import CMO, TINY, clean_environment, stepping
from service.cli import main
from service.cli.spreadsheet import DataError, read_columns

FLAGS = ["--minimize", "x^2 + y^2", "--subject-to", "x + y = 1"]


@pytest.fixture
def cmo(capsys):
    def run(*arguments):
        status = main(list(map(str, arguments)))
        return status, *capsys.readouterr()

    return run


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


def test_data_becomes_parameters(cmo, tmp_path):
    (tmp_path / "data.csv").write_bytes("Messung\r\n\r\nOrt;Größe (m)\r\nA;1,5\r\nB;2,5\r\n".encode("windows-1252"))
    _, out, notes = cmo(
        "solve", "--minimize", "Sum((x - Größe_m[k])^2, (k, 0, rows - 1))", "--data", tmp_path / "data.csv", "--json"
    )
    assert json.loads(out)["variables"] == {"x": 2}
    assert "'Ort' is left out" in notes


PLAIN = "t,é\n1,1200.5\n2,-0.25\n"


@pytest.mark.parametrize(
    "data",
    [
        *(PLAIN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "windows-1252")),
        *(
            text.encode()
            for text in (
                PLAIN.replace("\n", "\r"),
                PLAIN.replace(",", "\t"),
                "t;é\n1;1200,5\n2;-0,25\n",
                "sep=;\nt;é\n1;1.200,50\n2;−0,25\n",
                "t;é\n1;1\u00a0200,5\n2;-2,5E-01",
                '"t", "é"\n1, "1,200.5"\n2, -.25\n',
                "Trial of May,,\n,,\n\nt,é,\n1,1200.5,\n,,\n2,-0.25,\n,,\n",
                't,note,é\n1,"a; b",1200.5\n2,,-0.25\n',
            )
        ),
    ],
)
def test_spreadsheets_give_the_same_columns(data):
    assert read_columns(data).columns == {"t": [1, 2], "é": [1200.5, -0.25]}


def test_a_single_column_with_decimal_commas():
    assert read_columns(b"x\n1,5\n2,25\n").columns == {"x": [1.5, 2.25]}
    assert read_columns(b"t;x\n1;1.234\n", decimal="comma").columns["x"] == [1234]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t;x\n1;1.234\n2;5\n", "--decimal"),
        ("t;x\n1;1,5\n2;2.5\n", "one decimal sign"),
        ("t,x\n1,2\n2,\n", "Line 3, column 'x' has an empty cell"),
        ("t,x\n1,2\n2,n/a\n", "'n/a'"),
        ("t,x\n1,2,5\n", "3 cells"),
        ("1,2\n3,4\n", "no header"),
        ("x,x\n1,2\n", "Two columns"),
        ("t,x\ns,m\n1,2\n", "could both be the header"),
        ("name,x\na,1\nb,2\nTotal,3\n", "total"),
        ("PK\x03\x04", "workbook"),
        ("", "no numbers"),
    ],
)
def test_unclear_data_is_refused_with_its_cause(text, words):
    with pytest.raises(DataError, match=words):
        read_columns(text.encode())
