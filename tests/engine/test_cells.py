"""Data files: the numbers, dates and rows of one table, as spreadsheets save them."""

import datetime
import io

import pandas as pd
import pytest
import xlsxwriter

from cmo_engine import RequestError
from cmo_engine.tables import workbook as workbook_module
from tests.engine.workbooks import notes, parameters, rewritten, workbook

USES = "t + x + é"
PLAIN = "t,é\n1,1200.5\n2,-0.25\n"


@pytest.mark.parametrize(
    "data",
    [
        *(PLAIN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "windows-1252")),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t"),
        "t;é / 1;1200,5 / 2;-0,25",
        "sep=; / t;é / 1;1.200,50 / 2;−0,25",
        "t;é / 1;1\u00a0200,5 / 2;-2,5E-01",
        '"t", "é" / 1, "1,200.5" / 2, -.25',
        "Trial of May,, / ,, /  / t,é, / 1,1200.5, / ,, / 2,-0.25, / ,,",
        't,note,é / 1,"a; b",1200.5 / 2,,-0.25',
        't,é / 1,"$1,200.50" / 2,($0.25)',
        "t,é / 1,120050% / 2,-25%",
        "t,é / s,m / 1,1200.5 / 2,-0.25 / Source: our own",
        workbook(Cover=[["Read me first"]], data=[["Week 12"], [], ["t", "é"], [1, 1200.5], [2, -0.25]]),
    ],
    ids=lambda _: "",
)
def test_spreadsheets_give_the_same_columns(data):
    assert parameters(USES, data) == {"t": [1, 2], "é": [1200.5, -0.25]}


def test_a_single_column_with_decimal_commas():
    assert parameters(USES, "x / 1,5 / 2,25") == {"x": [1.5, 2.25]}
    assert parameters(USES, "t;x / 1;1.234", decimal="comma")["x"] == [1234]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("t;x / 1;1.234 / 2;5", "--decimal"),
        ("Monat;x / 03.2025;1,250 / 04.2025;2,375", "'1,250', which may have decimals or thousands"),
        ("Version;x / 1.5;1,250 / 1.25;2,375", "'1,250', which may have decimals or thousands"),
        ("t\tx / 1\t1.400 / 2\t950", "'1.400', which may have decimals or thousands"),
        ("t;x / 1;1,5 / 2;2.5", "one decimal sign"),
        ("t,x / 1,2 / 2,two", "Line 3, column 'x' has 'two'"),
        ("t,x / 1,2,5", "3 cells"),
        ("1,2 / 3,4", "no header"),
        ("x,x / 1,2", "Two columns"),
        ("t;x / 1;2.5 kg / 2;3 kg", "Line 2, column 'x' .* units"),
        ("t;x / 1;-3°C / 2;3°C", "Line 2, column 'x' .* units"),
        ("t,x / 1,$2 / 2,€3", "different units"),
        ("t,x / 1,5% / 2,3", "different units"),
        ("name,x / a,1 / b,2 / Total,7", "Line 4 looks like a total"),
        ("item,x / nuts,1 / bolts,2 / nails,4 /  / VAT rate,19", "'VAT rate', stands under an empty line"),
        ("t,x / 01/02/2024,1 / 03/04/2024,2", "the day or the month"),
        ("t,x / 2024-01-01,1 / 2024-01-02,2 / soon,3", "'soon' among dates"),
        ("t,é\n1,2\n".encode() + b"3,4\xeb\n", "line 3"),
        ("PK\x03\x04", "workbook"),
        (b"\xd0\xcf\x11\xe0", ".xls"),
        ("", "no numbers"),
    ],
)
def test_unclear_data_is_refused_with_its_cause(data, words):
    with pytest.raises(RequestError, match=words):
        parameters(USES, data)


def test_only_the_columns_in_use_are_read_and_in_any_case():
    assert parameters(USES, "T,note,2nd,X,note / 1,5,,2, / 3,,?,4, / ,7,,,") == {"t": [1, 3], "x": [2, 4]}
    assert parameters(USES, "T,t,x / 1,2,3") == {"t": [2], "x": [3]}
    assert parameters({"variables": ["a"], "minimize": "Sum(a*y[k], (k, 0, 0))"}, "A,K,Y / 1,2,3") == {"y": [3]}


@pytest.mark.parametrize(
    ("heading", "name"), [("Signal (mV)", "Signal"), ("E (GPa)", "E"), ("Celsius (°C)", "celsius")]
)
def test_a_heading_less_its_unit_is_a_name(heading, name):
    data = f"t,{heading} / 1,5 / 2,7"
    assert parameters(f"sum({name})", data) == {name: [5, 7]}
    assert f"{heading!r} is read as {name}" in notes(f"sum({name})", data)


def test_a_name_that_is_only_near_a_heading_is_warned_of():
    assert "'presure' is not read from the data, whose column 'Pressure (Pa)'" in notes(
        "sum(t*presure)", "t,Pressure (Pa) / 1,2"
    )


def test_data_that_replaces_only_some_lists_is_warned_of():
    problem = {"minimize": "sum((a*t - y)**2)", "parameters": {"t": [1, 2], "y": [3, 4]}}
    assert "replaces 't' but not 'y'" in notes(problem, "t,z / 5,6 / 7,8")
    assert not notes(problem, "t,y / 5,6 / 7,8")


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("area,x / a,1 / b,2 / North Total,3 / c,4 / d,8 / South Total,12 / Grand Total,15", "Lines 4, 7 to 8"),
        ("area;x / a;1 / b;2 / c;4 / d;8 / Gesamt;15", "Line 6"),
        ("area,x / a,1 / b,2 / c,4 / d,8 / ,15", "Line 6"),
        ("t,x / 1,1 / 2,2 / 3,4 / 4,8 / Total,15", "Line 6"),
        ("t,x / 1,1 / 2,2 / 3,4 / 4,8 / ,15", "Line 6"),
        ("area,x / a,1 / b,2 / c,4 / d,8 / Mean,3.75", "Line 6"),
        ("area,x,y / a,1,0 / b,2,0 / c,4,1 / d,8,1 /  / VAT rate,19", "Line 7"),
        ("area,x,y / ,2024,2025 / a,1,0 / b,2,0 / c,4,1 / d,8,1", "Line 2"),
    ],
)
def test_rows_that_are_no_data_are_left_out_with_a_note(data, words):
    assert parameters("sum(x)", data) == {"x": [1, 2, 4, 8]}
    assert words in notes("sum(x)", data)


def test_rows_that_only_look_like_totals_are_data():
    assert parameters("sum(x)", "x / 1 / 2 / 3 / 6") == {"x": [1, 2, 3, 6]}
    data = "firm,x / Shell,1 / BP,2 / Total Energies,9"
    assert parameters("sum(x)", data) == {"x": [1, 2, 9]} and "'Total Energies', is read as data" in notes("x", data)


@pytest.mark.parametrize("gap", ["", "n/a"])
def test_a_row_with_a_gap_is_left_out_with_a_note(gap):
    data = f"t,x / 1,2 / 2,{gap} / 3,4"
    assert parameters("t + x", data) == {"t": [1, 3], "x": [2, 4]} and parameters("x", data) == {"x": [2, 4]}
    assert "Line 3 of 'x': a gap" in notes("x", data) and "Line 3" in notes("x", f"x / 2 / {gap} / 4")
    assert parameters("t", data) == {"t": [1, 2, 3]} and not notes("t", data)


def test_merged_cells_and_hidden_rows_are_named():
    def change(book):
        book["data"].merge_cells("B2:B3")
        book["data"].row_dimensions[4].hidden = True

    data = workbook(change, data=[["t", "x"], [1, 5], [2], [3, 7]])
    assert parameters("x", data) == {"x": [5, 5, 7]}
    assert "Line 4, though hidden" in notes("x", data) and "Line 3 of column 'x' got the value" in notes("x", data)


@pytest.mark.parametrize(
    ("dates", "days"),
    [
        (["12.2024", "01.2025"], 31),
        (["2024-12-30", "2025-01-02"], 3),
        (["30.12.2024", "02.01.2025"], 3),
        (["12/30/2024", "1/2/2025"], 3),
        (["2025-01-01T06:00:00+01:00", "2025-01-01T17:00:00Z"], 0.5),
        (["06:00", "12:00"], 0.25),
        ([datetime.date(2024, 12, 30), datetime.datetime(2025, 1, 1, 12)], 2.5),
        ([datetime.time(6), datetime.time(12)], 0.25),
    ],
)
def test_dates_as_numbers_are_days_from_the_first(dates, days):
    rows = [["t", "x"], [dates[0], 1], [dates[1], 2]]
    data = " / ".join(f"{t};{x}" for t, x in rows) if isinstance(dates[0], str) else workbook(data=rows)
    assert parameters(USES, data)["t"] == [0, days] and "days from" in notes(USES, data)


def _by_xlsxwriter(value=None):
    file = io.BytesIO()
    with xlsxwriter.Workbook(file) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["t", "x"])
        sheet.write_row(1, 0, [1, 2])
        sheet.write(2, 0, 2)
        sheet.write_formula(2, 1, "=B2*2", None, value or 0)
    return file.getvalue()


def _by_pandas():
    file = io.BytesIO()
    pd.DataFrame({"t": [1, 2], "x": [2, "=B2*2"]}).to_excel(file, index=False, engine="openpyxl")
    return file.getvalue()


@pytest.mark.parametrize("make", [_by_xlsxwriter, _by_pandas])
def test_a_formula_that_was_never_calculated_is_refused_where_it_is_used(make):
    with pytest.raises(RequestError, match="Line 3, column 'x' has a formula that was never calculated"):
        parameters("x", make())
    assert parameters("t", make()) == {"t": [1, 2]}


def test_a_formula_with_its_value_is_that_and_an_error_is_refused():
    assert parameters("x", _by_xlsxwriter(4)) == {"x": [2, 4]}
    with pytest.raises(RequestError, match="'#DIV/0!'"):
        parameters("x", _by_xlsxwriter("#DIV/0!"))


def test_a_strict_workbook_is_read():
    def strict(xml):
        for old, new in (
            (b"schemas.openxmlformats.org/spreadsheetml/2006/main", b"purl.oclc.org/ooxml/spreadsheetml/main"),
            (b"schemas.openxmlformats.org/officeDocument/2006/", b"purl.oclc.org/ooxml/officeDocument/"),
        ):
            xml = xml.replace(old, new)
        return xml

    assert parameters("x", rewritten(workbook(data=[["x"], [1.5], [2]]), strict)) == {"x": [1.5, 2]}


def test_a_workbook_that_is_too_large_or_damaged_is_refused(monkeypatch):
    data = workbook(data=[["x"], [1]])
    for end in range(10, len(data), 500):
        with pytest.raises(RequestError, match="cannot be read"):
            parameters("x", data[:end])
    with pytest.raises(RequestError, match="stray cell"):
        parameters("x", workbook(lambda book: book["data"].cell(1_000_000, 16_000, 1), data=[["x"], [1]]))
    monkeypatch.setattr(workbook_module, "LARGEST_UNPACKED", 2**20)
    with pytest.raises(RequestError, match="limit of 1 MB"):
        parameters("x", rewritten(data, lambda xml: xml + b" " * 2**18))
