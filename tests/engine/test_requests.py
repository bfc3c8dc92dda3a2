"""The body and the request's form."""

import json

import pytest

from cmo_engine import Request, solve
from tests.engine.helpers import LINE, faults_of

TEXT = json.dumps(
    {"problem": {"minimize": "(θ − 2)²", "variables": {"θ": {"upper": 1.5}}}}, ensure_ascii=False, indent=1
)


@pytest.mark.parametrize(
    "body",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("1.5", '" 1.5 "'),
        TEXT.replace("1.5", '15e-1, "lower": "-inf"'),
    ],
)
def test_every_way_of_writing_a_body_gives_the_same_result(body):
    assert solve(body).variables == {"θ": 1.5}


@pytest.mark.parametrize(
    ("body", "pointer", "words"),
    [
        (TEXT.replace("1.5", "NaN"), "/problem/variables/θ/upper", "NaN"),
        (TEXT.replace("1.5", '"nan"'), "/problem/variables/θ/upper", "NaN"),
        (TEXT.replace("1.5", '"1,5"'), "/problem/variables/θ/upper", "decimal point"),
        (TEXT.replace("1.5", "true"), "/problem/variables/θ/upper", "number"),
        (TEXT.replace("1.5", "[[1, 2], [3]]"), "/problem/variables/θ/upper/1", "shape"),
        (TEXT.replace("1.5", '1, "upper": 2'), "/problem/variables/θ/upper", "repeated"),
        (TEXT.replace("1.5", "1.5,"), "", "trailing comma"),
        (TEXT.replace('"', "'"), "", "double quotes"),
        (TEXT.replace("²", "\\ud800"), "/problem/minimize", "surrogate"),
        ('{"problem": {"minimize": "x²"}}'.encode("latin-1"), "", "UTF-8"),
        ("[" * 100_000, "", "limit"),
        ("9" * 5000, "", "limit"),
        (b"", "", "empty"),
        ("[]", "", "object"),
        (json.dumps(LINE), "/problem", "missing"),
    ],
    ids=lambda value: ascii(value)[-20:],
)
def test_a_bad_body_gets_its_cause(body, pointer, words):
    fault = faults_of(body)[0]
    assert fault.pointer == pointer
    assert words in fault.message


@pytest.mark.parametrize(
    ("change", "pointer", "words"),
    [
        ({"problem": {"minimise": "x"}}, "/problem/minimise", "Did you mean 'minimize'?"),
        ({"problem": {"objective": "x"}}, "/problem/objective", "Did you mean 'minimize'?"),
        ({"time_limit": 1}, "/time_limit", "inside 'stop'"),
        ({"problem": {}}, "/problem", "no variables"),
        ({"problem": LINE | {"maximize": "x"}}, "/problem/maximize", "not both"),
        ({"problem": LINE | {"variables": ["x", "y", "a b"]}}, "/problem/variables/a b", "not a name"),
        ({"problem": LINE | {"variables": ["x", "y"], "parameters": {"x": 1}}}, "/problem/parameters/x", "also in"),
        ({"problem": {"constraints": ["x", {"name": "c1", "expression": "x"}]}}, "/problem/constraints/1", "Rename"),
        ({"problem": {"constraints": ["2 <= x <= 1"]}}, "/problem/constraints/0", "empty"),
        ({"problem": {"constraints": ["0 <= x >= 1"]}}, "/problem/constraints/0", "one way"),
        (
            {"problem": {"minimize": "x[0]", "variables": {"x": {"shape": [2], "start": [1]}}}},
            "/problem/variables/x/start",
            "shape",
        ),
        ({"method": {"name": "PI"}}, "/method/name", "Did you mean 'pi'?"),
        ({"method": {"kp": 1}}, "/method/kp", "'pi' or 'fl'"),
        ({"method": {"name": "pdgd", "kp": 1}}, "/method/kp", "takes no"),
        ({"method": {"name": "pi", "ki": [1, 2]}}, "/method/ki", "2 entries for 1"),
        ({"method": {"name": "pi", "ki": [[-1]]}}, "/method/ki", "never negative"),
        ({"method": {"name": "fl", "law": "-y - x"}}, "/method/law", "'y' and 'integral'"),
        ({"method": {"name": "fl", "law": "-y", "kp": 1}}, "/method/law", "one or the other"),
        ({"problem": {"constraints": ["x = 1", "x**2 = 1"]}, "method": "fl"}, "/method/name", "'pi'"),
        ({"integrator": {"name": "euler"}}, "/integrator", "takes no"),
        ({"method": "pi", "integrator": {"name": "bdf", "step": 1}}, "/integrator/step", "'euler'"),
        ({"stop": {"time_limit": 0}}, "/stop/time_limit", "greater than 0"),
    ],
)
def test_a_bad_setting_is_pointed_at(change, pointer, words):
    [fault] = faults_of({"problem": LINE} | change)
    assert fault.pointer == pointer
    assert words in fault.message


def test_a_request_survives_its_own_json():
    family = {"expression": "x >= k", "for": {"k": [0, "1 + 1"]}}
    request = Request(problem=LINE | {"constraints": ["x = y", family]}, method={"name": "pi", "kp": [1, 2]})
    assert Request.model_validate_json(request.to_json()) == request
