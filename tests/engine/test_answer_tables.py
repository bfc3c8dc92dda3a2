"""Answers as workbooks, CSV, pandas objects and HTML."""

import csv
import json
import pickle

import openpyxl
import pandas as pd
import pytest

from cmo_engine import Request, Result, solve
from tests.paths import ROOT


def example(name):
    return json.loads((ROOT / f"examples/{name}.json").read_text())


def saved(result, path):
    result.save(path)
    return {sheet.title: list(sheet.values) for sheet in openpyxl.load_workbook(path)}


def test_a_workbook_has_a_summary_and_a_sheet_for_each_array(tmp_path):
    sheets = saved(solve(example("transport")), tmp_path / "plan.xlsx")
    assert list(sheets) == ["Summary", "ship", "made", "sold"]
    assert sheets["Summary"][0][:2] == ("outcome", "optimal") and sheets["Summary"][1][1] == pytest.approx(623)
    assert sheets["ship"][:2] == [("plants", "markets", "value"), ("Lyon", "Bern", pytest.approx(30))]
    assert sheets["sold"][0] == ("markets", "value", "shadow_price") and sheets["sold"][1][2] == pytest.approx(4.7)


def test_csv_has_errors_beside_values(tmp_path):
    (result := solve(example("curve_fit"))).save(tmp_path / "fit.csv")
    rows = {row["name"]: row for row in csv.DictReader((tmp_path / "fit.csv").read_text().splitlines())}
    assert float(rows["tau"]["value"]) == result.variables["tau"]
    assert float(rows["after two hours"]["standard_error"]) == result.statistics.output_errors["after two hours"]


LABELS = ["=1+1", "{=SUM(1)}", "@x", "<b>", "http://a.example", "-2"]
NAMED = {
    "problem": {
        "sets": {"s": LABELS},
        "variables": {"x": {"shape": ["s"]}},
        "minimize": "sum(x**2)",
        "constraints": [{"name": name, "expression": "x >= 1"} for name in ("summary", "a/b<i>" + "c" * 40)],
    }
}


def test_users_text_stays_text(tmp_path):
    sheets = saved(result := solve(NAMED), tmp_path / "a.xlsx")
    assert list(sheets) == ["Summary", "x", "summary (2)", "a_b<i>" + "c" * 25]
    cells = [row[0] for row in openpyxl.load_workbook(tmp_path / "a.xlsx")["x"].iter_rows(min_row=2)]
    assert [(cell.value, cell.data_type, cell.hyperlink) for cell in cells] == [(each, "s", None) for each in LABELS]
    result.save(tmp_path / "a.csv")
    assert "x,'=1+1," in (tmp_path / "a.csv").read_text()
    html = result._repr_html_()
    assert "<td>&lt;b&gt;</td>" in html and "a/b&lt;i&gt;" in html and "<b>optimal</b>" in html


def test_pandas_gets_back_the_labels_and_axes_that_went_in():
    days, sites = pd.date_range("2027-03-01", periods=3, name="day"), pd.Index([20, 10], name="site")
    load = pd.DataFrame([[1, 2], [3, 4], [5, 6]], days, sites, float)
    problem = {"variables": {"x": {"shape": [days, sites]}, "y": {}}, "parameters": {"load": load}}
    request = {"problem": problem | {"minimize": "sum((x - load)**2) + y**2"}, "outputs": {"daily": "sum(x, axis=1)"}}
    for result in (first := solve(request), pickle.loads(pickle.dumps(first))):
        found = result.to_pandas()
        pd.testing.assert_frame_equal(found["x"], load, check_freq=False)
        pd.testing.assert_series_equal(found["daily"], load.sum(axis=1).rename("daily"), check_freq=False)
        assert found["y"] == pytest.approx(0)
    assert Result.model_validate_json(first.model_dump_json()).to_pandas()["x"].columns.equals(sites)
    assert Request(**request) == Request.model_validate_json(Request(**request).to_json())


def test_arrays_without_labels_and_of_three_axes():
    variables = {"v": {"shape": [2], "integer": True}, "c": {"shape": [2, 1, 2]}}
    found = solve({"problem": {"variables": variables, "minimize": "sum((v - 2.2)**2) + sum(c**2)"}}).to_pandas()
    assert found["v"].tolist() == [2, 2] and found["c"].index.tolist() == [(0, 0, 0), (0, 0, 1), (1, 0, 0), (1, 0, 1)]
