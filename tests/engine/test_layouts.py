"""Data files: long lists, matrices, names with values, and several tables at once."""

import datetime

import pandas as pd
import pytest

from cmo_engine import RequestError, solve, with_data
from tests.engine.workbooks import notes, parameters, read, workbook

TRANSPORT = {
    "variables": {"ship": {"shape": ["plants", "markets"], "lower": 0}},
    "minimize": "sum(cost*ship)",
    "constraints": ["sum(ship, axis=markets) <= supply", "sum(ship, axis=plants) >= demand"],
}
MATRIX = [[None, "Bern", "Köln", "Pisa"], ["Lyon", 3.1, 7.3, 6.2], ["Graz", 8.4, 8.9, 7.1]]
LANES = [["market", "plant", "cost"]] + [
    [market, row[0], row[place]] for place, market in enumerate(MATRIX[0]) if place for row in MATRIX[1:]
]
SUPPLY = [["plant", "supply"], ["Graz", 50], ["Lyon", 60]]
DEMAND = [["market", "demand (t)"], ["Bern", 30], ["Köln", 45], ["Pisa", 25], ["Total", 100]]
TABLEAU = [[*row, more] for row, more in zip(MATRIX, ["Supply", 60, 50], strict=True)] + [["Demand", 30, 45, 25]]


def as_csv(rows):
    return " / ".join(",".join("" if cell is None else str(cell) for cell in row) for row in rows)


@pytest.mark.parametrize(
    "data",
    [
        workbook(cost=MATRIX, supply=SUPPLY, demand=DEMAND, Notes=[["By the planners"]]),
        workbook(Plants=SUPPLY, Markets=DEMAND, Lanes=LANES),
        workbook(Cost=[list(row) for row in zip(*MATRIX, strict=True)], Plants=SUPPLY, Markets=DEMAND),
        workbook(cost=TABLEAU),
        workbook(all=[["Cost (€/t)"], *MATRIX, [], *SUPPLY, [], *DEMAND]),
        {"cost.csv": as_csv(MATRIX), "a.csv": as_csv(SUPPLY), "b.csv": as_csv(DEMAND)},
        {"lanes.csv": as_csv(LANES), "rest.xlsx": workbook(a=SUPPLY, b=DEMAND)},
    ],
    ids=["matrix", "lanes", "transposed", "tableau", "one sheet", "files", "mixed"],
)
def test_each_layout_gives_the_same_plan(data):
    result = solve(read(TRANSPORT, data))
    assert result.objective == pytest.approx(623) and result.variables["ship"]["Lyon"]["Bern"] == pytest.approx(30)


def test_a_matrix_replaces_the_one_in_the_request():
    own = {"Lyon": dict.fromkeys(MATRIX[0][1:], 1), "Graz": dict.fromkeys(MATRIX[0][1:], 1)}
    problem = TRANSPORT | {"sets": {"plants": [*own], "markets": MATRIX[0][1:]}, "parameters": {"cost": own}}
    assert parameters(problem, {"cost.csv": as_csv(MATRIX)})["cost"]["Graz"] == {"Bern": 8.4, "Köln": 8.9, "Pisa": 7.1}
    assert "uses none" in notes(problem, {"prices.csv": as_csv(MATRIX)})


@pytest.mark.parametrize("header", ["from,to", "to,from"])
@pytest.mark.parametrize("total", ["sum(cost*ship)", "Sum(cost[a, b]*ship[a, b], (a, from), (b, to))"])
def test_two_columns_of_the_same_labels_keep_their_order(header, total):
    problem = {
        "variables": {"ship": {"shape": ["from", "to"], "lower": 0}},
        "minimize": total,
        "constraints": ["ship['A', 'B'] >= 10"],
    }
    rows = " / A,B,1 / B,A,9" if header == "from,to" else " / B,A,1 / A,B,9"
    assert solve(read(problem, f"{header},cost{rows} / A,A,1 / B,B,1")).objective == pytest.approx(10)


def test_a_pair_left_out_is_missing_and_a_repeated_one_is_refused():
    files = {"a": as_csv(SUPPLY), "b": as_csv(DEMAND)}
    with pytest.raises(RequestError, match="missing"):
        solve(read(TRANSPORT, files | {"lanes": as_csv(LANES[:-1])}))
    with pytest.raises(RequestError, match="Lines 2 and 8 repeat the labels 'Lyon', 'Bern'"):
        read(TRANSPORT, files | {"lanes": as_csv([*LANES, LANES[1]])})


@pytest.mark.parametrize(
    ("sheets", "labels"),
    [
        ({"cost": [MATRIX[0], ["Lion", *MATRIX[1][1:]], MATRIX[2]]}, ["Lion", "Lyon"]),
        ({"cost": [[None, "BERN", "KÖLN", "PISA"], *MATRIX[1:]]}, ["BERN", "Bern"]),
        ({"cost": [[None, "M1", "M2", "M3"], *MATRIX[1:]]}, ["M1", "Bern"]),
        ({"cost": LANES, "a": [["Works", "supply"], ["Graz", 50], ["Lion", 60]]}, ["Lion", "Lyon"]),
    ],
)
def test_labels_that_are_spelt_in_two_ways_are_named(sheets, labels):
    result = solve(read(TRANSPORT, workbook(**{"a": SUPPLY, "b": DEMAND} | sheets)))
    (warning,) = (each for each in result.warnings if "all pairs" in each)
    assert all(f"has '{label}'" in warning for label in labels)


def test_rows_that_are_taken_in_their_order_despite_their_labels_are_noted():
    data = workbook(a=[["Works", "supply"], ["P2", 50], ["P1", 60]], b=DEMAND, cost=LANES)
    assert "No label here is one of 'plants'" in notes(TRANSPORT, data)


def test_a_frame_whose_labels_differ_is_named_too_and_other_sets_cross_in_silence():
    def warnings(gain):
        problem = {"variables": {"x": {"shape": [pd.Index(["Lyon", "Graz"])]}}, "minimize": "sum((x - gain)**2)"}
        return " ".join(solve({"problem": problem | {"parameters": {"gain": pd.Series(gain)}}}).warnings)

    assert "has 'Lion'" in warnings({"Lion": 1, "Graz": 2})
    assert not warnings({"May": 1, "June": 2})


def test_years_and_dates_are_labels():
    problem = {"variables": {"x": {"shape": ["region", "year"]}}, "minimize": "sum((x - sales)**2)"}
    found = solve(read(problem, {"sales.csv": "region,2024,2025 / North,1,2 / South,3,4"})).variables["x"]
    assert found["South"] == pytest.approx({"2024": 3, "2025": 4})
    problem = {"variables": {"x": {"shape": ["day"]}}, "minimize": "sum((x - load)**2)"}
    data = workbook(a=[["Day", "Load"], [datetime.date(2027, 3, 1), 5], [datetime.date(2027, 3, 2), 6]])
    assert solve(read(problem, data)).variables["x"] == pytest.approx({"2027-03-01": 5, "2027-03-02": 6})


@pytest.mark.parametrize("header", ["", "name,value / "])
def test_names_and_values_are_scalars(header):
    data = f"{header}Budget (€),1200 / rate,5% / unused,3"
    assert parameters("x*rate - budget", data) == {"budget": 1200, "rate": 0.05}


def test_names_and_values_are_columns_if_a_heading_is_used():
    assert parameters("sum(value) + rate", "name,value / rate,1 / other,2") == {"value": [1, 2]}


def test_a_constant_under_a_table_is_read_if_it_is_used():
    assert parameters("sum(x)*VAT_rate", "item,x / a,1 / b,2 /  / VAT rate,19") == {"x": [1, 2], "VAT_rate": 19}


def test_a_column_of_labels_can_pick_rows():
    text = "(x - Sum(cost[k], (k, 0, rows - 1, plant[k] == 'Lyon')))**2"
    assert solve(read(text, as_csv(LANES))).variables["x"] == pytest.approx(16.6)


def test_sheets_can_be_chosen():
    data = workbook(May=[["x"], [1]], June=[["x"], [2]])
    assert parameters("x", data) == {"x": [1]} and "'June': Lines 1 to 2 would give 'x' again" in notes("x", data)
    assert parameters("x", data, sheets=["june"]) == {"x": [2]}
    with pytest.raises(RequestError, match="'x' is both in"):
        read("x", data, sheets=["May", "June"])
    with pytest.raises(RequestError, match="Did you mean 'June'"):
        read("x", data, sheets=["Jun"])


def test_the_library_reads_files_and_the_result_has_the_notes(tmp_path):
    (tmp_path / "plan.xlsx").write_bytes(workbook(cost=MATRIX, supply=SUPPLY, demand=DEMAND))
    request = {"problem": TRANSPORT}
    result = solve(with_data(request, tmp_path / "plan.xlsx"))
    assert result.objective == pytest.approx(623) and "parameters" not in request["problem"]
    assert any("sheet 'demand': Line 5 sums up others" in each for each in result.warnings)


@pytest.mark.parametrize(("problem", "data"), [(TRANSPORT, as_csv(LANES)), ("a*b", "name,value / a,3.1 / b,2 / c,4")])
def test_a_slip_in_the_first_row_is_not_taken_for_a_header(problem, data):
    with pytest.raises(RequestError, match=r"Line 2, .* 'about 3'"):
        read(problem, data.replace("3.1", "about 3"))


def test_labels_may_stand_in_any_column_and_units_under_the_header():
    assert parameters("a*b", "value,name / 3,a / 2,b") == {"a": 3, "b": 2}
    plain = parameters(TRANSPORT, {"cost.csv": as_csv(MATRIX)})
    assert parameters(TRANSPORT, {"cost.csv": as_csv(row[::-1] for row in MATRIX)}) == plain
    assert parameters(TRANSPORT, as_csv([LANES[0], [None, None, "$"], *LANES[1:]])) == plain


def test_labels_that_differ_only_in_case_are_named():
    assert "'LYON' and 'Lyon' in column 'plant' count as two" in notes(
        TRANSPORT, as_csv(LANES).replace("Lyon", "LYON", 1)
    )


def test_a_square_matrix_gives_both_of_its_sets():
    problem = {"variables": {"x": {"shape": ["from", "to"]}}, "minimize": "sum((x - d)**2)"}
    assert solve(read(problem, {"d.csv": "from/to,A,B / A,0,1 / B,9,0"})).variables["x"]["B"]["A"] == pytest.approx(9)
