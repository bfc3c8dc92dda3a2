"""Data files: CSV as spreadsheets save it, and workbooks."""

import datetime
import json

import numpy as np
import openpyxl
import pytest

from cmo_engine import Limits, solve
from service.cli.fit import fit_of
from service.data.binding import bind
from service.data.cells import DataError
from service.data.table import read_table


def columns_of(data, **options):
    return bind({"problem": {"minimize": "t + x + é", "parameters": {}}}, read_table(data, **options))


def test_data_becomes_parameters(cmo, tmp_path):
    (tmp_path / "data.csv").write_bytes("Messung\r\n\r\nOrt;Größe (m)\r\nA;1,5\r\nB;2,5\r\n".encode("windows-1252"))
    _, out, notes = cmo(
        "solve", "--minimize", "Sum((x - Größe_m[k])^2, (k, 0, rows - 1))", "--data", tmp_path / "data.csv", "--json"
    )
    assert json.loads(out)["variables"] == {"x": 2}
    assert "'Größe (m)' is read as Größe_m" in notes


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
    assert columns_of(data) == {"t": [1, 2], "é": [1200.5, -0.25]}


def test_a_single_column_with_decimal_commas():
    assert columns_of(b"x\n1,5\n2,25\n") == {"x": [1.5, 2.25]}
    assert columns_of(b"t;x\n1;1.234\n", decimal="comma")["x"] == [1234]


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
        columns_of(text.encode())


def test_only_the_columns_in_use_are_read_and_in_any_case():
    assert columns_of(b"T,note,2nd,X,note\n1,5,,2,\n3,,?,4,\n,7,,,\n") == {"t": [1, 3], "x": [2, 4]}
    assert columns_of(b"T,t,x\n1,2,3\n") == {"t": [2], "x": [3]}
    request = {"problem": {"variables": ["a"], "minimize": "Sum(a*y[k], (k, 0, 0))", "parameters": {}}}
    assert bind(request, read_table(b"A,K,Y\n1,2,3\n")) == {"y": [3]}


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "Cover"
    sheet = book.create_sheet("Prices")
    for row in (
        ["Week 12"],
        [],
        ["Plant", "Market", "Cost", "Seen"],
        ["Lyon", "Bern", 1.234, datetime.date(2030, 1, 2)],
        ["Lyon", "Köln", 3],
        ["Graz", "Köln", 2e-7],
        ["Graz", "Bern", 4],
    ):
        sheet.append(row)
    book.create_sheet("Other").append(["nothing"])
    book.save(tmp_path / "data.xlsx")
    return tmp_path / "data.xlsx"


def test_a_workbook_with_columns_of_labels_as_sets(cmo, workbook, tmp_path):
    problem = {"variables": {"x": {"shape": ["plant", "market"]}}, "minimize": "sum((x - cost)**2)"}
    (tmp_path / "r.json").write_text(json.dumps({"problem": problem}))
    for sheet in (["--sheet", "prices"], []):
        found = json.loads(cmo("solve", tmp_path / "r.json", "--data", workbook, "--json", *sheet)[1])["variables"]["x"]
        assert found == {
            "Lyon": pytest.approx({"Bern": 1.234, "Köln": 3}),
            "Graz": pytest.approx({"Köln": 2e-7, "Bern": 4}),
        }
    status, _, error = cmo("solve", tmp_path / "r.json", "--data", workbook, "--sheet", "Price")
    assert status == 2 and "Did you mean 'Prices'" in error


def test_a_column_of_labels_can_pick_rows(cmo, workbook):
    text = "(x - Sum(cost[k], (k, 0, rows - 1, plant[k] == 'Lyon')))**2"
    assert json.loads(cmo("solve", "--minimize", text, "--data", workbook, "--json")[1])["variables"][
        "x"
    ] == pytest.approx(4.234)


def test_a_damaged_workbook_is_refused(workbook):
    data = workbook.read_bytes()
    for end in range(10, len(data), 500):
        with pytest.raises(DataError):
            read_table(data[:end])


@pytest.mark.parametrize(
    "objective",
    ["sum((a*exp(b*t) - y)**2)", "Sum(Abs(log(y[k]) - log(a) - b*t[k]), (k, 0, 7))", "norm(y/2 - a/2*exp(b*t))"],
)
def test_the_fitted_curve_is_found_from_the_objective(objective):
    t = np.arange(8.0)
    data = {"y": (3 * np.exp(-t / 4) + np.cos(t**2) / 50).tolist(), "t": t.tolist()}
    request = {"problem": {"variables": {"a": {"start": 1}, "b": {}}, "parameters": data, "minimize": objective}}
    fit = fit_of(request, data, result := solve(request), Limits())
    assert fit.names == ("t", "y") and len(fit.curve[0]) >= 200
    np.testing.assert_allclose(
        fit.curve[1], result.variables["a"] * np.exp(result.variables["b"] * fit.curve[0]), rtol=1e-6
    )


@pytest.mark.parametrize("cell", ["$2.5", "2.5 kg", "12%", "-3°C"])
def test_amounts_with_units_are_not_taken_for_labels(cell):
    with pytest.raises(DataError, match=r"Line 2, column 'x' .* units"):
        columns_of(f"t;x\n1;{cell}\n2;{cell}\n".encode())


def test_a_stray_byte_does_not_change_the_encoding():
    with pytest.raises(DataError, match="line 3"):
        columns_of("t,é\n1,2\n".encode() + b"3,4\xeb\n")


def test_a_sheet_of_notes_is_passed_over(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("data")
    for row in (["t"], [1], [2]):
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    assert columns_of((tmp_path / "book.xlsx").read_bytes()) == {"t": [1, 2]}
