"""Data files in and answers out, through the command line, the API and the client."""

import base64
import io
import json

import numpy as np
import openpyxl
import pytest

from cmo_client import Client
from cmo_engine import Limits, solve
from service.fit import fit_of
from tests.engine.test_layouts import DEMAND, LANES, SUPPLY, TRANSPORT
from tests.engine.workbooks import read, workbook

BOOK = workbook(Lanes=LANES, Plants=SUPPLY, Markets=DEMAND)


def test_data_becomes_parameters(cmo, tmp_path):
    (tmp_path / "data.csv").write_bytes("Messung\r\n\r\nOrt;Größe (m)\r\nA;1,5\r\nB;2,5\r\n".encode("windows-1252"))
    _, out, notes = cmo(
        "solve", "--minimize", "Sum((x - Größe_m[k])^2, (k, 0, rows - 1))", "--data", tmp_path / "data.csv", "--json"
    )
    assert json.loads(out)["variables"] == {"x": 2}
    assert "'Größe (m)' is read as Größe_m" in notes


def test_from_workbooks_to_a_workbook(cmo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "r.json").write_text(json.dumps({"problem": TRANSPORT}))
    (tmp_path / "a.xlsx").write_bytes(workbook(Lanes=LANES, Old=[["cost"], [1]]))
    (tmp_path / "b.xlsx").write_bytes(workbook(Plants=SUPPLY, Markets=DEMAND))
    data = [
        "r.json",
        "--data",
        "a.xlsx",
        "--data",
        "b.xlsx",
        *(f"--sheet={each}" for each in ("lanes", "Plants", "Markets")),
    ]
    status, out, _ = cmo("solve", *data, "--save", "plan.xlsx")
    assert status == 0 and out.count("left out as a total") == 1
    assert openpyxl.load_workbook("plan.xlsx")["Summary"]["B2"].value == pytest.approx(623)
    assert "sheet 'Lanes': Lines 1 to 7: columns, read as cost[plants, markets]" in cmo("convert", *data)[2]
    for name, words in (("a.xlsx", "overwrite the data"), ("plan.txt", ".xlsx or .csv"), ("no/plan.csv", "folder")):
        status, out, error = cmo("solve", *data, "--save", name)
        assert (status, out) == (2, "") and words in error


def test_the_api_gives_the_answer_as_tables(served):
    id = served.submit(read(TRANSPORT, BOOK))
    served.ended(id)
    answer = served.http.get(f"/v1/jobs/{id}/result?format=xlsx")
    assert "spreadsheetml" in answer.headers["content-type"] and ".xlsx" in answer.headers["content-disposition"]
    assert next(openpyxl.load_workbook(io.BytesIO(answer.content))["ship"].values) == ("plants", "markets", "value")
    lines = served.http.get(f"/v1/jobs/{id}/result?format=csv").text.splitlines()
    assert lines[0] == "kind,name,plants,markets,value,shadow_price" and len(lines) == 13


def test_the_page_is_told_how_each_table_was_read(served):
    body = {"request": {"problem": TRANSPORT}, "files": {"plan.xlsx": base64.b64encode(BOOK).decode()}}
    found = served.http.post("/page/data", json=body).json()
    assert found["parameters"]["supply"] == {"Graz": 50, "Lyon": 60} and len(found["tables"]) == 3
    refused = served.http.post("/page/data", json=body | {"sheets": ["Lane"]})
    assert refused.status_code == 422 and "Did you mean 'Lanes'" in refused.text


def test_a_batch_has_entries_of_arrays_and_outputs_and_gives_its_results(served):
    request = read(TRANSPORT, BOOK) | {"outputs": {"total": "sum(ship)"}}
    variations = [{"problem": {"parameters": {"demand": {"Bern": each}}}} for each in (10, 20)]
    with Client(served.url) as client:
        batch = client.sweep(request, variations)
        jobs = list(client.batch_results(batch))
    assert [row.variables["ship[Lyon,Bern]"] for row in batch.jobs] == pytest.approx([10, 20])
    assert [row.outputs["total"] for row in batch.jobs] == pytest.approx([80, 90])
    assert [job.result.variables["ship"]["Lyon"]["Bern"] for job in jobs] == pytest.approx([10, 20])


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
