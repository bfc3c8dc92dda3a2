"""Missing values: they spread, can be dealt with, and never count as 0 by themselves."""

import numpy as np
import pandas as pd
import pytest

from cmo_engine import solve
from tests.engine.helpers import faults_of

DATA = {"y": [2, None, 5], "t": [1, 2, 3], "table": [[1, 2], [None, 4]]}


def problem(objective="sum(x**2)", *constraints):
    return {"variables": {"x": {"shape": [3]}}, "parameters": DATA, "minimize": objective, "constraints": constraints}


@pytest.mark.parametrize(
    "text",
    [
        *("sum((x - y)**2)", "y @ x", "sum(0*y*x)", "sum([1, 0, 1]*(x - y)**2)", "x[0]*max(y)", "sum(Max(y, 0)*x)"),
        *("sum(where(y > 0, x, 0))", "Sum(where(y[k] > 0, x[k], 0), (k, 0, 2))", "sum(x*y**0)", "sum(sign(y)*x)"),
        *("sum(x[y > 3])", "Sum(x[k], (k, 0, 2, y[k] > 3))", "x[y[1]]", "cummax(y) @ x", "cumsum(y*x)[2]"),
        *("x[0]*logsumexp(y)", "x[0]*sum_largest(y, 1)", "x[0]*det(diag(y))", "sum(solve(diag(y), x))", "sum(y//2*x)"),
        *("logdet(diag(y + x))", "x[0]*interp(y[1], t, t)", "sum(x**y)", "sum(y**x)", "x[0]*std(y)", "x[0]*prod(y)"),
        *("sum(round(y)*x)", "sum(clip(y, 0, 1)*x)", "x[0]*sum(y > 3)", "x[0]*spline(y[1], t, t)", "sum(y % 2*x)"),
    ],
)
def test_a_missing_value_that_reaches_the_objective_is_named(text):
    [fault] = faults_of({"problem": problem(text)})
    assert all(word in fault.message for word in ("'y[1]'", "isnan", "nansum", "nanmean", "nan_to_num")), fault.message


@pytest.mark.parametrize("text", ["x <= y", "0 <= x <= y", "x - y", "table @ x[:2] = 1"])
def test_one_that_reaches_a_constraint_is_too(text):
    [fault] = faults_of({"problem": problem("sum(x**2)", text)})
    assert fault.pointer == "/problem/constraints/0" and ("'y[1]'" in fault.message) != (
        "'table[1, 0]'" in fault.message
    )


@pytest.mark.parametrize(
    ("text", "middle"),
    [
        ("nansum((x - y)**2) + (x[1] - 7)**2", 7),
        ("2*nanmean((x - y)**2) + (x[1] - nanmean(y))**2", 3.5),
        ("nansum((x[k] - y[k])**2, (k, 0, 2)) + x[1]**2", 0),
        ("sum((x - nan_to_num(y, nan=9))**2)", 9),
        ("sum(nan_to_num(x - y)**2) + (x[1] - 1)**2", 1),
        ("sum((x - where(isnan(y) | (y < 0), t, y))**2)", 2),
        ("sum((x - y)[~isnan(y) & (y > 0)]**2) + sum(x[isnan(x - y)]**2)", 0),
        ("Sum((x[k] - y[k])**2, (k, 0, 2, ~isnan(y[k]))) + (x[1] - sum(seen))**2 + 0*sum(y[seen])", 2),
    ],
)
def test_gaps_are_dealt_with_as_in_numpy(text, middle):
    result = solve({"problem": problem(text) | {"definitions": {"seen": "~isnan(y)"}}, "outputs": {"miss": "x - y"}})
    assert (result.outcome, result.variables["x"]) == ("optimal", pytest.approx([2, middle, 5]))
    assert result.outputs["miss"][1] is None


def test_what_is_undefined_is_not_taken_for_missing():
    assert "no finite real value" in faults_of({"problem": problem("nansum(x*log(y - 3))")})[0].message


def test_a_gap_in_a_bound_is_no_bound():
    variables = {"x": {"lower": "y", "start": "y"}}
    assert solve({"problem": problem("sum((x + 1)**2)") | {"variables": variables}}).variables["x"] == [2, -1, 5]


@pytest.mark.parametrize("text", ["nansum((a*t - y)**2)", "sum(nan_to_num(a*t - y)**2)"])
def test_a_fit_with_gaps_is_the_fit_without_those_rows(text):
    t, y = np.arange(1.0, 7), np.array([1.1, np.nan, 2.9, 4.2, np.nan, 5.8])
    asked = {"statistics": "least_squares", "sensitivities": ["y"]}
    given, kept = (
        solve(
            {"problem": {"parameters": {"t": t[rows], "y": pd.Series(y[rows], dtype="Float64")}, "minimize": text}}
            | asked
        )
        for rows in (slice(None), ~np.isnan(y))
    )
    assert given.statistics.degrees_of_freedom == kept.statistics.degrees_of_freedom == 3
    assert given.statistics.standard_errors == pytest.approx(kept.statistics.standard_errors)
    assert given.sensitivities["y"].variables["a"] == pytest.approx(t * ~np.isnan(y) / (t**2 @ ~np.isnan(y)))


def test_labels_that_are_left_out_are_missing_even_in_the_first_row():
    sets, rate = {"a": ["p", "q", "o"], "b": ["r", "s"], "few": ["r"]}, {"p": {"r": 1}, "q": {"s": 4}}
    request = {"problem": {"sets": sets, "parameters": {"rate": rate}, "minimize": "z**2"}, "outputs": {"rate": "rate"}}
    gap = {"r": None, "s": None}
    assert solve(request).outputs["rate"] == {"p": gap | {"r": 1}, "q": gap | {"s": 4}, "o": gap}
