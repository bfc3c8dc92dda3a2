"""AMPL's files, with real Pyomo."""

import json
import os
import re
import struct
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest

from cmo_engine import Limits, RequestError, solve, validate
from service.ampl.model import translated
from service.ampl.stream import NlError


@pytest.fixture
def solver(monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return pyo.SolverFactory("cmo")


def plan():
    """It has a defined variable, an integer in each kind of place, a range, a condition and starts."""
    model = pyo.ConcreteModel()
    model.make = pyo.Var(["a b", "sin"], bounds=(0.1, 9), initialize=1)
    model.shifts = pyo.Var(domain=pyo.NonNegativeIntegers, bounds=(0, 6))
    model.crew = pyo.Var(domain=pyo.Integers, bounds=(1, 5), initialize=2)
    model.extra = pyo.Var(domain=pyo.Binary)
    model.wear = pyo.Expression(expr=model.make["a b"] ** 2 + pyo.exp(model.make["sin"] / 4) + 2 * model.make["sin"])
    bonus = pyo.Expr_if(model.make["sin"] >= 0, pyo.log(model.make["sin"]), 0)
    model.gain = pyo.Objective(
        expr=9 * model.make["a b"] + 7 * bonus - model.wear - (model.crew - 2.6) ** 2 - model.extra - model.shifts / 5,
        sense=pyo.maximize,
    )
    model.limit = pyo.Constraint(expr=model.wear <= 2 * model.shifts + 3 * model.extra)
    model.mix = pyo.Constraint(expr=pyo.inequality(-1, model.make["a b"] - model.make["sin"], 1))
    return model


@pytest.mark.parametrize("is_remote", [False, True])
def test_pyomo_gets_values_and_duals(solver, served, is_remote):
    model = pyo.ConcreteModel()
    model.x, model.y, model.dual = pyo.Var(), pyo.Var(), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.gain = pyo.Objective(expr=-(model.x**2) - model.y**2, sense=pyo.maximize)
    model.need, model.cap = pyo.Constraint(expr=model.x + model.y >= 4), pyo.Constraint(expr=model.x <= 1)
    results = solver.solve(
        model, options={"url": served.url, "name": "from Pyomo"} if is_remote else {"time_limit": 30}
    )
    pyo.assert_optimal_termination(results)
    assert [model.x(), model.y(), model.dual[model.need], model.dual[model.cap]] == pytest.approx([1, 3, -6, 4])
    assert not is_remote or served.http.get("/v1/jobs").json()["jobs"][0]["name"] == "from Pyomo"


def test_pyomo_hears_how_a_solve_ended(solver):
    model = plan()
    pyo.assert_optimal_termination(solver.solve(model))
    assert (model.crew(), model.shifts(), model.extra()) == (3, 6, 1)
    assert (
        solver.solve(model, options={"max_steps": 1}, load_solutions=False).solver.termination_condition
        == "maxIterations"
    )
    model.more = pyo.Constraint(expr=model.shifts >= 7)
    assert solver.solve(model, load_solutions=False).solver.termination_condition == "infeasible"


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_pyomo_gets_reduced_costs_and_options_may_hold_quotes(solver, served, sense):
    model = pyo.ConcreteModel()
    model.x, model.rc = pyo.Var(range(3), bounds=(0, 4)), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.cost = pyo.Objective(expr=sense * (model.x[0] + 2 * model.x[1] + 5 * model.x[2]), sense=sense)
    model.need = pyo.Constraint(expr=sum(model.x.values()) >= 6)
    name = "Bob's" if sense == pyo.minimize else "the owners' plan"
    pyo.assert_optimal_termination(solver.solve(model, options={"url": served.url, "name": name}))
    assert [sense * model.rc[each] for each in model.x.values()] == pytest.approx([-1, 0, 3], abs=1e-6)
    assert served.http.get("/v1/jobs").json()["jobs"][0]["name"] == name


@pytest.mark.parametrize(("bounds", "domain"), [((2, 1), pyo.Reals), ((0.2, 0.8), pyo.Integers), (None, pyo.Reals)])
def test_crossed_limits_are_infeasible(solver, bounds, domain):
    model = pyo.ConcreteModel()
    model.x, model.y, model.top = pyo.Var(bounds=bounds, domain=domain), pyo.Var(), pyo.Param(mutable=True, default=3)
    model.cost, model.mix = pyo.Objective(expr=model.x**2), pyo.Constraint(expr=(2, model.x + model.y, model.top))
    model.top = 3 if bounds else 1
    assert solver.solve(model, load_solutions=False).solver.termination_condition == "infeasible"


@pytest.mark.parametrize(
    ("variable", "arguments"),
    [("max_steps 1 name = 'a b'", []), ("", ["max_steps", "1"]), ("max_steps=99", ["max_steps 1", "name=it's"])],
)
def test_options_are_read_as_asl_reads_them(cmo, written, monkeypatch, variable, arguments):
    monkeypatch.setenv("cmo_options", variable)
    assert "max_steps" in cmo(written, "-AMPL", *arguments)[1]


@pytest.mark.parametrize("threads_first", [True, False])
def test_the_users_own_highs_may_have_other_threads(threads_first):
    def theirs():
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 2)
        highs.maximize(highs.addIntegral(0, 3))
        return highs.getInfo().objective_function_value

    def ours():
        problem = {"variables": {"z": {"shape": [4], "binary": True}}, "maximize": "[5, 4, 3, 6] @ z"}
        return solve({"problem": problem | {"constraints": ["[4, 3, 2, 5] @ z <= 8"]}}).objective

    order = [(theirs, 3), (ours, 10)][:: 1 if threads_first else -1]
    with ThreadPoolExecutor(1) as fresh:  # HiGHS keeps a pool for each thread
        assert [fresh.submit(run).result() for run, _ in order] == [best for _, best in order]


@pytest.fixture
def written(tmp_path):
    plan().write(str(tmp_path / "plan.nl"), io_options={"symbolic_solver_labels": True})
    return tmp_path / "plan.nl"


def in_binary(text, order):
    """The same model as AMPL writes it by default."""
    lines = [line.partition("#")[0].strip() for line in text.splitlines()]
    lines[5] = f"0 0 {1 + (order == '>')} 1"
    body, segment = b"", ""
    for line in lines[10:]:
        key, words = (line[0], line[1:].split()) if line[0].isalpha() or segment in "rb" else ("", line.split())
        segment = key if key.isalpha() else segment
        reals = range(9) if key == "n" or key.isdigit() else [1] * (not key)
        body += key.encode() + b"".join(
            struct.pack(f"{order}d", float(word)) if place in reals else struct.pack(f"{order}i", int(word))
            for place, word in enumerate(words)
        )
    return ("b" + "\n".join(lines[:10])[1:] + "\n").encode() + body


def test_a_model_is_an_ordinary_request_with_its_names(cmo, written):
    problem = json.loads(cmo("convert", written)[1])["problem"]
    assert problem["variables"]["make_a_b"] == {"start": 1, "lower": 0.1, "upper": 9}
    assert {name for name, settings in problem["variables"].items() if settings.get("integer")} == {
        "shifts",
        "crew",
        "extra",
    }
    assert [each["name"] for each in problem["constraints"]] == ["limit", "mix"] and problem["definitions"]
    result, model = json.loads(cmo("solve", written, "--json")[1]), plan()
    for variable, name in zip(
        model.component_data_objects(pyo.Var), ("make_a_b", "make_sin", "shifts", "crew", "extra"), strict=True
    ):
        variable.value = result["variables"][name]
    assert (result["outcome"], result["objective"]) == ("optimal", pytest.approx(model.gain()))
    for data in (
        *(in_binary(written.read_text(), order) for order in "<>"),
        written.read_bytes().replace(b"\n", b"\r\n"),
    ):
        assert translated(data, Limits()) == translated(written.read_bytes(), Limits())


def with_objective(*lines):
    header = "g3 1 1 0\n1 0 1 0 0\n0 1\n0 0\n0 1 0\n0 0 0 1\n0 0 0 0 0\n0 0\n0 0\n0 0 0 0 0\nb\n4 3\nO0 0\n"
    return (header + "\n".join(lines) + "\n").encode()


@pytest.mark.parametrize(
    ("prefix", "value"),
    [
        ("o1 v0 o1 n1 o16 v0", -1),
        ("o3 n12 o2 v0 n-2", -2),
        ("o5 o16 v0 n2", 9),
        ("o16 o5 n2 o5 v0 n2", -512),
        ("o54 3 v0 o6 v0 n5 o11 2 v0 n-4", -1),
        ("o64 3 n-1 n-2 n2 n1 n5 v0", 12),
        ("o35 o21 o29 v0 n1 o34 o24 v0 n3 n1 n2", 2),
        ("o79 v0", 1 / (1 + np.exp(-3))),
        ("o80 o16 v0 n1.5", -(3**1.5)),
        ("o39 o77 " * 400 + "v0", 3),
        ("o0 n1 " * 5000 + "v0", 5003),
    ],
    ids=lambda case: str(case)[:20],
)
def test_operators_keep_their_meaning(prefix, value):
    assert solve(translated(with_objective(*prefix.split()), Limits()).request).objective == pytest.approx(value)


@pytest.mark.parametrize("power", [1.5, 2, 1.852])
def test_a_signed_power_is_solved_from_zero_to_the_negative_side(power):
    data = with_objective("o77", "o0", "n8", "o80", "v0", f"n{power}").replace(b"4 3\n", b"3\n")
    result = solve(translated(data, Limits()).request)
    assert (result.outcome, result.variables["x0"]) == ("optimal", pytest.approx(-(8 ** (1 / power))))


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (with_objective("o74"), "alldiff"),
        (with_objective("o99"), "o99, which is unknown"),
        (with_objective("f0 1"), "imported function"),
        (with_objective("v0", "S0 1 sosno", "0 1"), "SOS"),
        (with_objective("v0").replace(b"\n0 1\n", b"\n0 1 2\n"), "complementarity"),
        (with_objective("v0").replace(b"\n1 0 1", b"\n99999999999 0 1"), "limit"),
        (with_objective("o54", "2000000000"), "truncated"),
        (b"minimize cost: x;", "no .nl file"),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_what_is_not_supported_is_refused_by_name(data, words):
    with pytest.raises(NlError, match=re.escape(words)):
        translated(data, Limits())


@pytest.mark.parametrize("is_binary", [False, True])
def test_damaged_files_are_refused_or_read_and_never_crash(written, is_binary):
    whole, random = in_binary(written.read_text(), "<") if is_binary else written.read_bytes(), np.random.default_rng(0)
    for end in range(len(whole)):
        with pytest.raises(NlError):
            translated(whole[:end], Limits())
    refused = 0
    for _ in range(400):
        data, at = bytearray(whole), random.integers(len(whole))
        data[at : at + random.integers(4)] = random.choice(
            [*b"0123456789-\n onv", 0, 127, 255], random.integers(4)
        ).tolist()
        try:
            validate(translated(bytes(data), Limits()).request)
        except (NlError, RequestError):
            refused += 1
    assert 50 < refused < 400
