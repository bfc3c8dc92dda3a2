"""The short cut through long text must read exactly what the plain parser reads."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cmo_engine import Limits, Request, validate
from cmo_engine.graph.evaluation.program import Program
from cmo_engine.language.expanding.expander import Expander
from cmo_engine.language.problem import build_model, parse_problem
from tests.engine.helpers import dense_hessian, faults_of

SHAPES = [
    "{n}*{v}",
    "{n}{v}^2",
    "({v} - {n})*({v} - {n})",
    "{v}/{n}*{v}",
    "{n}({v} + {n})",
    "{v}**-{n}",
    "-{v}**{n}",
    "{n}e-2*exp(-{v})",
    "x1e-{n}",
    "Max({v}, {n}) * {p}",
    "a[1]*log10({v})",
    "{n}",
    "{n}*{v}//2",
    "a[0]*{v} - (-{v})",
    "2 {v}",
    "1e-3*{v}*{p}",
]
RELATIONS = ["{} <= {n}", "{n} <= {} <= 3{n}", "4{n} >= {} >= -{n}", "{} = {v} - {n}", "{n} - {v} == {}", "{} < {v}"]
RELATIONS += ["{v} <= {} <= 9", "a*{v} <= {}", "Eq({}, {n})", "{}", "{} <= 1_0"]
WRAPPERS = ["{}", "({})/7", "x0*sin({}) - 1", "Max(x0, {})", "-{}"]
NAMES = ["x0", "x1", "x2", "y_3", "x1e"]


def _text(random, shape):
    parts = shape.replace("}", "{").split("{")
    choices = {"n": ["1", "2", "3", "0.5", "2.25"], "v": NAMES, "p": ["p", "q"]}
    return "".join(random.choice(choices[part]) if place % 2 else part for place, part in enumerate(parts))


def _evaluated(problem, with_templates):
    parsed = parse_problem(Request(problem=problem).problem, Limits(), with_templates)
    program = Program(build_model(parsed, Limits()).statement, Limits().nonzeros)
    at = program.at(np.array([0.7, 1.3, 0.4, 1.9, 1.1]))
    hessian = dense_hessian(at, np.linspace(1, 2, program.m))
    ends = program.row_lower, program.row_upper
    return parsed, [at.objective, at.rows, at.gradient, program.dense_jacobian(at.jacobian), hessian, *ends]


@settings(max_examples=120)
@given(
    st.lists(st.sampled_from(SHAPES), min_size=1, max_size=4),
    st.sampled_from(WRAPPERS),
    st.sampled_from([" ", ""]),
    st.integers(0, 99),
)
def test_both_ways_agree(shapes, wrapper, space, seed):
    random = np.random.default_rng(seed)
    terms = [random.choice(["+", "-"]) + space + _text(random, random.choice(shapes)) for _ in range(600)]
    long_sum = wrapper.format("x0" + space + space.join(terms))
    sums = ["{v} + " + " - ".join(random.choice(shapes, random.integers(1, 4))) for _ in range(60)]
    constraints = [_text(random, random.choice(RELATIONS).replace("{}", each)) for each in sums]
    problem = {"minimize": long_sum, "constraints": [*constraints, f"{long_sum} >= x2"], "variables": NAMES}
    problem["parameters"] = {"a": [1, 2], "p": 3, "q": -2}
    with np.errstate(all="ignore"):
        (parsed, quick), (_, plain) = _evaluated(problem, True), _evaluated(problem, False)
    assert parsed.objectives[0].sums
    assert parsed.written_out
    for ours, expected in zip(quick, plain, strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-10, atol=1e-9)


@pytest.mark.parametrize(
    ("last", "words"), [("7*z", "Unknown name 'z'"), ("1e999*x", "overflows"), ("7*x y", "side by side")]
)
def test_a_fault_in_long_text_has_its_true_column(last, words):
    text = " + ".join(f"{k}*x" for k in range(500)) + " + "
    [fault] = faults_of({"problem": {"minimize": text + last, "variables": ["x", "y"]}})
    assert words in fault.message
    assert len(text) < fault.column <= len(text + last)


@pytest.mark.parametrize("term", ["x{}", "x[{}]"])
def test_the_work_of_reading_does_not_grow_with_the_terms(term, monkeypatch):
    def expansions(size):
        calls, value = [], Expander.value
        variables = {"x": {"shape": [size]}} if "[" in term else [f"x{k}" for k in range(size)]
        terms = [f"{k + 1}*{term.format(k)}" for k in range(size)]
        rows = [" + ".join(terms[k : k + 1 + k % 9]) + f" >= {k}" for k in range(size)]
        with monkeypatch.context() as patch:
            patch.setattr(Expander, "value", lambda *given: calls.append(1) or value(*given))
            validate({"problem": {"minimize": " + ".join(terms), "constraints": rows, "variables": variables}})
        return len(calls)

    assert 0 < expansions(2000) == expansions(200)


@pytest.mark.parametrize(
    "row",
    [
        "x + z <= 1",
        "x + <= 1",
        "3 <= x <= 2",
        "x[3] <= 1",
        "(x <= 1",
        "x <= 1,",
        "x y <= 1",
        "x =< 1",
        "x <= ",
        "<= x",
        "x < = 1",
        "x - - <= 1",
    ],
)
def test_a_fault_among_many_constraints_is_the_one_that_it_has_alone(row):
    def faults(others):
        return faults_of({"problem": {"constraints": [row, *others], "variables": ["x", "y"]}})

    assert faults([f"{k}*x + y <= {k}" for k in range(200)]) == faults([])
