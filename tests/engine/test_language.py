"""Expressions as people write them: each gets its one evident meaning, or a refusal that says how to mend it."""

import math
import tracemalloc

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from cmo_engine import Limits, RequestError, solve, validate
from tests.engine.helpers import LINE, faults_of, value_of

X, Y = 1.5, 0.25
READINGS = {
    "-x^2": -(X**2),
    "2^-x^2": 2 ** -(X**2),
    "x - -y": X + Y,
    "12/x/y": 32,
    "1_000*x + 1.5E1 + .5e-1": 1515.05,
    "3x*y": 3 * X * Y,
    "2 x": 3,
    "2(x + 1)(x - 1)": 2.5,
    "2sin(x)cos(x)": math.sin(2 * X),
    "x²y + y⁻¹": X * X * Y + 4,
    "6 ÷ x − y × 4 · 2": 2,
    "√(x + 2.5)² + √y + 2π": 4.5 + 2 * math.pi,
    "x\u00a0+\r\n\ty\u200b": X + Y,
    "𝑥 + 1e−1 + 𝜋 + Catalan": 1.6 + math.pi + float(sympy.Catalan),
    "LN(x) + arctan(y) + Arcsinh(y)": math.log(X) + math.atan(Y) + math.asinh(Y),
    "log(8, 2) + log10(1000) + log2(y) + root(x, 3)": 4 + X ** (1 / 3),
    "max(x, y, 1) - min(x, y) + abs(-x)": 2.75,
    "Heaviside(x - 1.5) + Heaviside(x - 1.5, 1) + sign(-y)": 0.5,
    "x + 7 % -3": -0.5,
    "floor(x) + ceiling(y) + Mod(7, 3) + -7 % 3 + factorial(3)": 11,
    "Piecewise((1, Eq(x, 2)), (2, Ne(y, 0.25) | (1 < x < 1.2)), (3, ~(x < 1) & True))": 3,
    "Piecewise((1/0, False), (y, True))": Y,
    "Sum(i*j, (j, 0, i), (i, 1, 3))": 25,
    "Sum(x, (k, 1, 0)) + Product(x, (k, 1, 0))": 1,
    "Sum(k*x, (k, 5, 2))": -7 * X,
    "Product(x + k, (k, 1, 5))": math.prod(X + k for k in range(1, 6)),
    "Sum(Product(x, (j, 1, i)), (i, 0, 3))": 1 + X + X**2 + X**3,
    "Sum(x, (x, 1, 3))*x": 9,
    "0**x + (-y)**2": Y**2,
    "(" * 200 + "x" + " + 1)*1" * 200: X + 200,
}
REFUSALS = {
    "1/2x": (4, "1/(2*x)"),
    "y/(2)(x)": (6, "divisor"),
    "x(1 + x)": (1, "x*(...)"),
    "x y": (3, "'*'"),
    "x^2y": (4, "exponent"),
    "√2x": (1, "brackets"),
    "sin x": (5, "sin(x)"),
    "sin²(x)": (4, "sin(x)**2"),
    "1,000*x": (2, "thousands"),
    "x*(0,5)": (3, "point"),
    "1 000*x": (3, "separator"),
    "0x10": (1, "decimal"),
    "x + 1/0": (5, "zero"),
    "x + 9**9**9": (6, "overflows"),
    "x*log(-1)": (3, "domain"),
    "1e999*x": (1, "overflows"),
    "1e200*(1e200*x + y)": (1, "overflows"),
    "e**x": (1, "exp("),
    "I*x": (1, "imaginary"),
    "x + oo": (5, "finite"),
    "2πx": (2, "π"),
    "|x|": (1, "Abs("),
    "np.sin(x)": (3, "not np.sin"),
    "x if y else 0": (3, "Piecewise"),
    "sqr(x)": (1, "Did you mean 'sqrt'?"),
    "xy": (1, "'x*y'"),
    "atan2(x)": (1, "2 arguments"),
    "(x + y": (1, "never closed"),
    "x + y)": (6, "closes nothing"),
    "x +": (4, "ends after"),
    "": (1, "empty"),
    "x[0]": (1, "shape"),
    "Sum(x, (k, 0, y))": (15, "depend on a variable"),
    "Sum(x, (k, 0, 2.5))": (1, "whole number"),
    "Piecewise((x, y))": (15, "condition"),
    "__import__('os').system('true')": (17, "no meaning"),
    "lambda: x": (7, "no meaning"),
}


@pytest.mark.parametrize("text", READINGS, ids=lambda text: ascii(text[:40]))
def test_reading(text):
    assert value_of(text) == pytest.approx(READINGS[text], rel=1e-13)


@pytest.mark.parametrize("text", REFUSALS, ids=ascii)
def test_refusal(text):
    [fault] = faults_of({"problem": {"minimize": text, "variables": ["x", "y"]}})
    column, words = REFUSALS[text]
    assert (fault.pointer, fault.column) == ("/problem/minimize", column)
    assert words in fault.message


PIECES = [
    *"xyk()[],+-*/^<>=&|~.%²√π ",
    "**",
    "1",
    "0",
    "2.5",
    "1e308",
    "a[",
    "Sum(",
    "Product(",
    "Piecewise((",
    "log(",
    "Max(",
    "True",
    "(k, 0, 2)",
    "d",
]


@settings(max_examples=1500)
@given(st.one_of(st.text(max_size=30), st.lists(st.sampled_from(PIECES), max_size=14).map("".join)), st.booleans())
def test_any_text_gives_a_problem_or_a_clean_refusal(text, as_family):
    constraint = {"expression": text, "for": {"k": [0, 2]}} if as_family else text
    problem = {"constraints": [constraint], "parameters": {"a": [1, 2, 0]}, "definitions": {"d": "x*k"}}
    try:
        assert validate({"problem": problem}).sizes.variables > 0
    except RequestError as error:
        assert all(fault.pointer.startswith("/problem") and fault.message.isprintable() for fault in error.errors)


def test_a_declared_name_wins():
    names = {"E": 2, "I": 3, "pi": 5, "lambda": 7, "sin": 11, "e": 13, "θ": 17, "True": 19}
    assert value_of("*".join(names), names) == math.prod(names.values())
    assert "GAMMA(...)" in faults_of({"problem": {"minimize": "gamma(2)", "variables": ["gamma"]}})[0].message


def test_unknown_names_are_variables_in_the_order_written():
    reading = validate({"problem": {"minimize": "b*gamma + E*pi + µ + μ + a"}})
    assert list(reading.variables) == ["b", "gamma", "µ", "a"]


def test_a_variable_that_looks_like_a_slip_gets_a_warning():
    warnings = validate({"problem": {"minimize": "x + y + xy + sinx + sqrt2 + Sum(k, (k, 0, 1)) + k + cost"}}).warnings
    assert [warning.split("'")[1] for warning in warnings] == ["k", "xy", "sinx", "sqrt2"]


def test_all_faults_are_reported_together():
    problem = {"minimize": "spede + hieght", "variables": {"speed": {"lower": 2, "upper": 1}, "height": {}}}
    problem["constraints"] = ["speed +", {"name": "c", "expression": "height != 1"}]
    faults = faults_of({"problem": problem, "method": {"name": "pi", "kp": -1}, "stopp": {}})
    assert sorted((fault.pointer, fault.column) for fault in faults) == [
        ("/method/kp", None),
        ("/problem/constraints/0", 8),
        ("/problem/constraints/1/expression", 8),
        ("/problem/minimize", 1),
        ("/problem/minimize", 9),
        ("/problem/variables/speed", None),
        ("/stopp", None),
    ]
    assert all(f"Did you mean '{word}'?" in str(faults) for word in ("speed", "height", "stop"))


@pytest.mark.parametrize(
    ("constraint", "value", "multiplier"),
    [
        *(
            (text, 0, -1)
            for text in ("x + y = 1", "x + y == 1", "Eq(x + y, 1)", "x + y - 1", "x + y ≥ 1", "Ge(x, 1 - y)")
        ),
        *((text, 0, 1) for text in ("1 = x + y", "1 ≤ x + y", "Le(1, x + y)", "-x - y < -1")),
        ("1 <= x + y <= 4", 1, -1),
        ("4 >= x + y >= 1", 1, -1),
        ("-4 <= -x - y <= -1", -1, 1),
    ],
)
@pytest.mark.parametrize("sense", [1, -1])
def test_multiplier_signs_and_shadow_prices(constraint, value, multiplier, sense):
    objective = {"minimize": "x**2 + y**2"} if sense > 0 else {"maximize": "-x**2 - y**2"}
    result = solve({"problem": {**objective, "constraints": [constraint]}})
    found = result.objective, result.constraints["c1"], result.multipliers.constraints["c1"], result.shadow_prices["c1"]
    assert found == pytest.approx((sense * 0.5, value, multiplier, -sense * multiplier), abs=1e-8)
    assert any("strict" in warning for warning in result.warnings) == ("<" in constraint and "<=" not in constraint)


@pytest.mark.parametrize("method", ["auto", "pi", "fl"])
def test_single_variable_constraints_and_bounds_keep_their_own_multipliers(method):
    variables = {"x": {"upper": 5}, "y": {"lower": 1}, "z": {"lower": 2, "upper": 2}}
    problem = {"minimize": "(x - 3)**2 + y**2 + z**3", "constraints": ["-2x >= -2", "x <= 4"], "variables": variables}
    multipliers = solve({"problem": problem, "method": method}).multipliers
    assert multipliers.constraints == pytest.approx({"c1": -2, "c2": 0}, abs=1e-6)
    assert multipliers.bounds == pytest.approx({"x": 0, "y": -2, "z": -12}, abs=1e-6)


def test_arrays_and_families_give_nested_lists():
    problem = {
        "variables": {"W": {"shape": [2, 3], "lower": [[None, 0, 0], [0, 0, 0]]}},
        "parameters": {"goal": [[1, 2, 3], [4, 5, 6]]},
        "definitions": {"miss": "W[i][j] - goal[i, j]"},
        "minimize": "Sum(miss**2, (i, 0, 1), (j, 0, 2))",
        "constraints": [
            {"name": "grid", "expression": "miss <= 9", "for": {"i": [0, 1], "j": [0, 2]}},
            {"name": "triangle", "expression": "W[0, i] <= W[1, j]", "for": {"i": [0, 2], "j": ["i + 1", 2]}},
            {"name": "chain", "expression": "0 <= W[0, 0] <= W[1, 0]"},
            {
                "name": "ring",
                "expression": "W[1, (k + 1) % 3] >= Piecewise((W[0, k - 1], k > 0), (0, True))",
                "for": {"k": [0, 2]},
            },
            {"name": "none", "expression": "W[0, k] = 7", "for": {"k": [1, 0]}},
        ],
    }
    result = solve({"problem": problem})
    assert np.round(result.variables["W"], 6).tolist() == problem["parameters"]["goal"]
    rounded = {name: [np.round(row, 6).tolist() for row in rows] for name, rows in result.constraints.items()}
    assert rounded == {
        "grid": [[-9] * 3] * 2,
        "triangle": [[-4, -5], [-4], []],
        "chain": [-1, -3],
        "ring": [5, 5, 2],
        "none": [],
    }
    assert np.shape(result.trajectory().variables["W"])[1:] == (2, 3)


@pytest.mark.parametrize("index", ["k + 1", "k - 1"])
def test_an_index_out_of_range_names_the_member(index):
    constraint = {"expression": f"x[{index}] = 0", "for": {"k": [0, 2]}}
    [fault] = faults_of({"problem": {"variables": {"x": {"shape": [3]}}, "constraints": [constraint]}})
    assert ("3 at k = 2" if "+" in index else "-1 at k = 0") in fault.message


def test_definitions():
    chain = {f"d{k}": f"d{k - 1} + d{k - 1} - d{k - 1} + 1" for k in range(1500, 0, -1)} | {"d0": "x"}
    assert value_of("d1500", definitions=chain) == X + 1500
    assert value_of("Sum(scaled + k, (k, 1, 2))", definitions={"scaled": "k*x"}, parameters={"k": 10}) == 33
    [fault] = faults_of({"problem": {"minimize": "a", "definitions": {"a": "b + x", "b": "c", "c": "a"}}})
    assert "circular" in fault.message


def test_sympy_and_numpy_input():
    e, k, x = sympy.Symbol("E"), sympy.Symbol("k"), sympy.IndexedBase("x")
    assert solve({"problem": {"minimize": (e - sympy.E) ** 2, "constraints": [e >= 1]}}).variables == pytest.approx(
        {"E": math.e}
    )
    problem = {
        "variables": {"x": {"shape": np.int64(3), "start": np.ones(3), "upper": np.array([np.inf, 9, np.inf])}},
        "parameters": {"a": np.arange(3), "third": sympy.Rational(1, 3)},
        "minimize": sympy.Sum((x[k] - sympy.IndexedBase("a")[k] - 0.1234567890123456) ** 2, (k, 0, 2)),
        "constraints": [sympy.Eq(x[0], sympy.Symbol("third"))],
    }
    assert solve({"problem": problem}).variables["x"] == pytest.approx([1 / 3, 1.1234567890123456, 2.1234567890123456])
    assert "name of letters" in faults_of({"problem": {"minimize": sympy.Symbol("a + b") ** 2}})[0].message


def test_latex_shows_the_problem_as_it_was_read():
    name = r"\href{x}{$y$}_#"
    constraints = [{"name": name, "expression": "2x1 - (y - 1) < alpha^2/3"}, "Sum(y*k, (k, 0, 2))"]
    latex = validate({"problem": {"maximize": "-x1**2", "constraints": constraints}}).latex
    assert latex.objective == "- x_{1}^{2}"
    assert latex.constraints[name] == r"2 \cdot x_{1} - \left(y - 1\right) \le \frac{{\alpha}^{2}}{3}"
    assert latex.constraints["c2"] == r"\sum_{k = 0}^{2} y \cdot k = 0"
    assert r"\text{(\textbackslash{}href\{x\}\{\$y\$\}\_\#)}" in latex.problem


WIDE = {"variables": {"x": {"shape": [30_000]}}}
PAST_A_LIMIT = {
    "250": {"problem": {"minimize": "(" * 9000 + "x" + ")" * 9000}},
    "250 levels": {"problem": {"minimize": "x" + "**x" * 9000}},
    "1,000,000.": {"problem": {"minimize": "x[0, 0]", "variables": {"x": {"shape": [10**6, 10**6]}}}},
    "of 1,000,000": {"problem": {"constraints": [{"expression": "x = k", "for": {"k": [0, 10**11]}}]}},
    "20,000,000": {"problem": {"minimize": "Sum(x*i*j, (i, 0, 10**5), (j, 0, 10**5))"}},
    "of 20,000,000": {"problem": {"minimize": " + ".join(f"Sum(sin(x*k + {i}), (k, 0, 1500000))" for i in range(8))}},
    "25,000,000": {"problem": {**WIDE, "minimize": "Sum(x[k], (k, 0, 29999))**2"}, "method": "pi"},
    "5,000,000": {"problem": LINE, "trajectory": {"max_points": 10**9}},
    "10,000": {"problem": LINE, "multistart": {"starts": 10**9}},
}


@pytest.mark.parametrize("figure", PAST_A_LIMIT)
def test_a_limit_is_met_before_its_memory_is_taken(figure):
    validate({"problem": LINE})
    tracemalloc.start()
    [fault] = faults_of(PAST_A_LIMIT[figure])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "limit" in fault.message
    assert figure in fault.message
    assert peak < 30e6


def test_limits_can_be_set():
    assert "limit of 1 " in faults_of({"problem": LINE}, limits=Limits(variables=1))[0].message
    assert (
        validate({"problem": {"minimize": "(" * 900 + "x" + ")" * 900}}, limits=Limits(depth=1000)).sizes.variables == 1
    )


def test_what_users_bring_is_within_the_limits():
    assert value_of(" + ".join(f"{k}*x" for k in range(100_000))) == X * 99_999 * 50_000
    family = {"expression": "x[k]**2 + x[k + 1] = 1", "for": {"k": [0, 199_999]}}
    sizes = validate({"problem": {"variables": {"x": {"shape": [200_001]}}, "constraints": [family]}}).sizes
    assert (sizes.constraints, sizes.jacobian_nonzeros) == (200_000, 400_000)
