"""Named sets, conditions on ranges, slips, and models from SymPy and pandas."""

import numpy as np
import pandas as pd
import pytest
import sympy

from cmo_engine import Limits, Request, solve, validate
from service.tables import trajectory_csv
from tests.engine.helpers import faults_of, program_of

TRANSPORT = {
    "sets": {"plants": ["Lyon", "Graz"], "markets": ["Bern", "Köln", "Pisa"]},
    "variables": {"ship": {"shape": ["plants", "markets"], "lower": 0}},
    "parameters": {
        "cost": {"Graz": {"Pisa": 1, "Bern": 3, "Köln": 2}, "Lyon": {"Bern": 1, "Köln": 3, "Pisa": 4}},
        "supply": {"Graz": 5, "Lyon": 9},
        "demand": {"Bern": 4, "Köln": 3, "Pisa": 4},
    },
    "minimize": "sum(cost*ship)",
    "constraints": [
        "sum(ship, axis=markets) <= supply",
        {"name": "sold", "expression": "Sum(ship[p, m], (p, plants)) >= demand[m]", "for": {"m": "markets"}},
    ],
}
SHIPPED = {"Lyon": {"Bern": 4, "Köln": 2, "Pisa": 0}, "Graz": {"Bern": 0, "Köln": 1, "Pisa": 4}}


def is_shipped(found):
    return all(found[plant] == pytest.approx(row, abs=1e-9) for plant, row in SHIPPED.items())


def test_what_is_indexed_by_sets_comes_back_by_label():
    result = solve({"problem": TRANSPORT})
    assert is_shipped(result.variables["ship"]) and is_shipped(result.trajectory().variables["ship"][-1])
    assert result.shadow_prices["sold"] == pytest.approx({"Bern": 1, "Köln": 3, "Pisa": 2})
    assert '"ship[Graz,Köln]"' in trajectory_csv(result.trajectory().model_dump()).decode()


def test_a_warm_start_is_matched_by_label():
    reordered = TRANSPORT | {"sets": {"plants": ["Graz", "Lyon"], "markets": ["Pisa", "Bern", "Köln"]}}
    again = solve({"problem": reordered}, warm_start=solve({"problem": TRANSPORT}))
    assert again.steps == 0 and is_shipped(again.variables["ship"])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"minimize": "ship['Lyon', 'Bren']"}, ["'Bren'", "'Bern'"]),
        ({"minimize": "ship['Bern', 'Bern']"}, ["'plants' has no label 'Bern'"]),
        ({"minimize": "ship[Lyon, 'Bern']"}, ["quotes"]),
        ({"minimize": "Sum(ship[m, p], (p, plants), (m, markets))"}, ["'plants'", "'markets'"]),
        ({"minimize": "'Lyon'*ship['Lyon', 0]"}, ["not a number"]),
        ({"minimize": "Sum(ship[p, 0], (p, plant))"}, ["'plants'"]),
        ({"minimize": "Sum(ship[p, 0], (p, plants, ship[p, 0] > 1))"}, ["variable"]),
        ({"parameters": TRANSPORT["parameters"] | {"supply": {"Graz": 5}}}, ["'supply[Lyon]' is missing"]),
        ({"parameters": TRANSPORT["parameters"] | {"supply": {"Graz": 5, "Lion": 1}}}, ["'Lion'", "'Lyon'"]),
        ({"sets": {"plants": ["a", "a"]}}, ["twice"]),
        ({"constraints": [{"expression": "ship[p, 0] = 0", "for": {"p": [0, 2, 5]}}]}, ['"sets"']),
    ],
)
def test_a_mistake_with_sets_is_named(change, words):
    [fault] = faults_of({"problem": TRANSPORT | change})
    assert all(word in fault.message for word in words), fault.message


def outputs_of(problem, **texts):
    result = solve({"problem": {"variables": ["z"], "minimize": "z**2"} | problem, "outputs": texts})
    return result.outputs, result.warnings


def test_labelled_axes_meet_by_their_sets():
    sets = {"a": ["p", "q"], "b": ["r", "s"], "c": ["u", "v", "w"], "part": ["w", "u"]}
    data = {"M": {"p": {"r": 1, "s": 2}, "q": {"r": 3, "s": 4}}, "f": {"q": 100, "p": 10}, "g": {"r": 5, "s": 7}}
    problem = {"sets": sets, "parameters": data | {"h": {"u": 1, "v": 2, "w": 3}, "few": {"u": 1, "w": 1}}}
    texts = {
        "square": "M*M.T",
        "rows": "f*M",
        "pairs": "f + g",
        "column": "f[:, None]*M",
        "wide": "sum(M*h, axis=(a, b))",
    }
    found, warnings = outputs_of(problem, **texts, picked="Sum(h[i], (i, part))", masked="M[M.T > 1]")
    assert found["square"] == {"p": {"r": 1, "s": 4}, "q": {"r": 9, "s": 16}} and not warnings
    assert found["rows"] == found["column"] == {"p": {"r": 10, "s": 20}, "q": {"r": 300, "s": 400}}
    assert found["pairs"] == {"p": {"r": 15, "s": 17}, "q": {"r": 105, "s": 107}}
    assert (found["wide"], found["picked"], found["masked"]) == ({"u": 10, "v": 20, "w": 30}, 4, [2, 3, 4])
    for text, word in (("h*few", "a part"), ("h + [1, 2]", "do not match"), ("Sum(few[i], (i, c))", "runs over")):
        assert word in faults_of({"problem": problem | {"minimize": f"z + sum([{text}])"}})[0].message


def test_two_axes_with_the_same_labels_meet_a_vector_by_position_and_say_so():
    problem = {"sets": {"a": ["p", "q"]}, "parameters": {"v": {"p": 1, "q": 2}}}
    found, [warning] = outputs_of(problem, last="zeros((a, a)) + v", gaps="v[:, None] - v")
    assert (found["last"]["p"], found["gaps"]["p"]) == ({"p": 1, "q": 2}, {"p": 0, "q": -1}) and "v[:, None]" in warning


def test_an_index_of_text_labels_counts_by_its_place_on_the_axis():
    sets = {"days": ["Mon", "Tue", "Wed", "Thu"], "later": ["Thu", "Wed"]}
    problem = {"sets": sets, "parameters": {"v": {"Mon": 1, "Tue": 10, "Wed": 100, "Thu": 1000}}}
    expected = {
        "Sum(v[t - 1], (t, later))": 110,
        "Sum(t*v[(t + 1) % 4], (t, days))": 2103,
        "Sum(v[t - 1], (t, days, t != 0))": 111,
        "Sum(v[t], (t, days, t > 'Tue'))": 1100,
        "Sum(sum(v[:t]), (t, later))": 122,
    }
    assert outputs_of(problem, **{text: text for text in expected})[0] == expected


def test_a_set_of_numbers_can_be_counted_along():
    problem = {
        "sets": {"years": [2030, 2031, 2032]},
        "variables": {"stock": {"shape": ["years"], "lower": {"2030": 1, "2031": None, "2032": None}}},
        "minimize": "stock[2032]",
        "constraints": [{"expression": "stock[t] = 2*stock[t - 1]", "for": {"t": "years"}, "where": "t > 2030"}],
    }
    result = solve({"problem": problem})
    assert result.variables["stock"] == pytest.approx({"2030": 1, "2031": 2, "2032": 4})
    assert result.shadow_prices["c1"] == {"2030": None, "2031": pytest.approx(2), "2032": pytest.approx(1)}


def test_a_parameter_of_labels_maps_one_set_to_another():
    problem = {
        "sets": {"towns": ["A", "B", "C"], "roads": ["ab", "bc", "ac"]},
        "variables": {"flow": {"shape": ["roads"], "lower": 0}},
        "parameters": {
            "tail": {"ab": "A", "bc": "B", "ac": "A"},
            "head": {"ab": "B", "bc": "C", "ac": "C"},
            "toll": {"A": 1, "B": 2, "C": 0},
        },
        "definitions": {"into(t)": "Sum(flow[r], (r, roads, head[r] == t)) - Sum(flow[r], (r, roads, tail[r] == t))"},
        "minimize": "Sum(toll[tail[r]]*flow[r]**2, (r, roads))",
        "constraints": ["into('B') = 0", "into('C') = 4"],
    }
    assert solve({"problem": problem}).variables["flow"] == pytest.approx({"ab": 1, "bc": 1, "ac": 3})


@pytest.mark.parametrize(
    "test", ["head[a] == i", "(i == head[a]) & (a > i)", "(head[a] == i) | (a == 2*i)", "head[a] < i"]
)
@pytest.mark.parametrize("first", ["0", "i"])
def test_a_filter_keeps_just_the_members_that_pass_it(test, first):
    head = np.random.default_rng(0).integers(0, 6, 12)
    row = {"expression": f"Sum(x[a], (a, {first}, 11, {test}))", "for": {"i": [0, 5]}}
    program = program_of({"variables": {"x": {"shape": [12]}}, "parameters": {"head": head}, "constraints": [row]})
    names = {"head": head, "a": np.arange(12), "i": np.arange(6)[:, None]}
    expected = eval(f"({test}) & (a >= {first})", names)
    assert (program.dense_jacobian(program.at(np.zeros(12)).jacobian) == expected).all()


def test_a_filter_with_an_equality_costs_its_matches():
    row = {"expression": "Sum(x[a], (a, 0, 19999, head[a] == i)) = 1", "for": {"i": [0, 9999]}}
    problem = {
        "variables": {"x": {"shape": [20000]}},
        "parameters": {"head": np.arange(20000) // 2},
        "constraints": [row],
    }
    assert validate({"problem": problem}, limits=Limits(terms=500_000)).sizes.jacobian_nonzeros == 20000


def test_a_filter_may_use_an_index_that_is_written_before_it():
    problem = {"variables": {"x": {"shape": [3]}}, "minimize": "Sum(x[i]*x[j], (i, 0, 2), (j, 0, 2, i < j))"}
    assert program_of(problem).at(np.array([2.0, 3, 5])).objective == 31


@pytest.mark.parametrize(
    ("text", "word"),
    [
        *(
            (text, "100")
            for text in (
                "x <= 10% - 0.02",
                "x <= 10%-0.02",
                "x <= 10 % + y",
                "x <= 10%",
                "x <= 5 %*y",
                "x <= 10% y",
                "x <= (10%)*y",
            )
        ),
        *(
            (text, "derivative")
            for text in ("dx/dt = -x + y", "x' = y", "d2x/dt2 = y", "d/dt(x) = y", "∂x/∂t = y", "Derivative(x, t) = y")
        ),
    ],
)
def test_a_slip_that_would_change_the_meaning_is_refused(text, word):
    assert any(
        word in fault.message for fault in faults_of({"problem": {"minimize": "x**2 + y**2", "constraints": [text]}})
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x <= 10k", ["'k'"]),
        ("x <= 1 + 2j", ["'j'", "Complex numbers"]),
        ("x <= 2.5 kg", ["'kg'"]),
        ("x <= budgte", ["'budgte'", "'budget'"]),
        ("x <= Budget", ["'Budget'", "'budget'"]),
        ("x + heigth <= budget + height", ["'heigth'", "'height'"]),
        ("x_1 + x1 <= budget + x1**2", ["'x_1'", "'x1'"]),
    ],
)
def test_a_stray_name_is_warned_of(text, words):
    [warning] = validate(
        {"problem": {"parameters": {"budget": 1}, "minimize": "x**2 + height**2", "constraints": [text]}}
    ).warnings
    assert all(word in warning for word in words)


@pytest.mark.parametrize(
    "text",
    [
        "2k + k**2",
        "demand/days",
        "d1/d2",
        "cost1 + cost2*cost2",
        "flowA + flowB*flowB",
        "x % 3 + 7 % x",
        "xmin + xmax*xmax",
    ],
)
def test_ordinary_names_pass_in_silence(text):
    assert validate({"problem": {"minimize": text}}).warnings == []


def test_the_assumptions_of_a_symbol_count():
    x, y, z = sympy.Symbol("x", positive=True), sympy.Symbol("y", nonpositive=True), sympy.Symbol("z")
    result = solve(
        {"problem": {"minimize": (x + 1) ** 2 + (y - 1) ** 2 + z**2, "constraints": ["z + w = 2", "w <= 1"]}}
    )
    assert result.variables == pytest.approx({"x": 0, "y": 0, "z": 1, "w": 1})
    assert solve({"problem": {"minimize": (x + 1) ** 2, "variables": {x: {"lower": -5}}}}).variables == {"x": 0}


@pytest.mark.parametrize("variables", [None, {"x": {"shape": [2]}}])
def test_matrix_symbols(variables):
    a, x, b = sympy.MatrixSymbol("A", 3, 2), sympy.MatrixSymbol("x", 2, 1), sympy.MatrixSymbol("b", 3, 1)
    data = {"A": np.array([[1.0, 2], [3, 1], [0, 1]]), "b": np.array([1.0, 2, 3])}
    problem = {"minimize": (a * x - b).T * (a * x - b), "parameters": data, "variables": variables}
    found = solve({"problem": problem}).variables["x"]
    assert np.ravel(found) == pytest.approx(np.linalg.lstsq(data["A"], data["b"])[0])
    held = problem | {
        "constraints": [sympy.Eq(2 * x, sympy.Matrix([2, 4]))],
        "minimize": sympy.Trace(x * x.T) + x[1, 0],
    }
    assert solve({"problem": held}).objective == pytest.approx(7)


def test_explicit_matrices_and_indexed_bases():
    p, q, w, k = *sympy.symbols("p q"), sympy.IndexedBase("w", positive=True), sympy.Symbol("k", integer=True)
    v = sympy.Matrix([p, q])
    rows = sympy.Matrix([[1, 1], [1, -1]]) * v - sympy.Matrix([3, 1])
    assert solve({"problem": {"minimize": v.T * v, "constraints": [rows]}}).variables == pytest.approx({"p": 2, "q": 1})
    result = solve({"problem": {"minimize": sympy.Sum((w[k] - k + 1) ** 2, (k, 0, 3))}})
    assert result.variables["w"] == pytest.approx([0, 0, 1, 2], abs=1e-6)


def test_the_labels_of_pandas_become_sets():
    cost = pd.DataFrame(TRANSPORT["parameters"]["cost"]).T.rename_axis(index="plants", columns="markets")
    data = {"cost": cost} | {name: pd.Series(TRANSPORT["parameters"][name]) for name in ("supply", "demand")}
    problem = {key: TRANSPORT[key] for key in ("variables", "minimize", "constraints")} | {"parameters": data}
    assert is_shipped(solve(Request(problem=problem).to_json()).variables["ship"])
    assert is_shipped(solve({"problem": problem | {"parameters": data | {"cost": cost.stack()}}}).variables["ship"])
    unnamed = {"parameters": {"gain": pd.Series({"a": 1, "b": 2})}, "minimize": "sum((x - gain)**2)"}
    for settings in ({"shape": [unnamed["parameters"]["gain"].index]}, {"start": "0*gain"}):
        assert solve({"problem": unnamed | {"variables": {"x": settings}}}).variables["x"] == pytest.approx(
            {"a": 1, "b": 2}
        )
