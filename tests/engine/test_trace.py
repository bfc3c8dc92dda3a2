"""The account of a solve, on the logger `cmo_engine`."""

import logging

import pytest

from cmo_engine import solve
from tests.engine.helpers import LINE


@pytest.fixture
def traced(caplog):
    def run(problem, **options):
        with caplog.at_level(logging.DEBUG, "cmo_engine"):
            return solve({"problem": problem, **options}), caplog.messages

    return run


def test_it_tells_the_rewrites_each_step_each_remedy_and_the_reasons(traced):
    result, lines = traced({"minimize": "Abs(y) + (x**2 - 1)**2", "constraints": ["y >= -1"]})
    assert lines[0] == "rewrites: absorb_bounds, smooth_kinks"
    assert sum(line[:4].strip().isdigit() or "Newton step" in line for line in lines) >= result.steps
    story = [line.partition(" at the")[0] for line in lines if line.startswith(("certificate", "the remedy"))]
    assert story == [
        "certificate: saddle",
        "certificate: optimal",
        "the remedy leave_the_saddle led from saddle to optimal",
    ]
    assert any(line.endswith("a feasible point nearby is lower") for line in lines)


def test_a_flow_and_a_search_tell_their_steps(traced):
    assert sum(line[:8].strip().isdigit() for line in traced(LINE, method="pi")[1]) > 10
    lines = traced({"maximize": "n", "constraints": ["2*n <= 7"], "variables": {"n": {"integer": True}}})[1]
    assert "gate: the bound by HIGHS is -3.00000000e+00" in lines


def test_it_is_silent_unless_asked_and_changes_nothing(traced, caplog):
    plain = solve({"problem": LINE})
    assert not caplog.messages
    assert traced(LINE)[0].model_dump(exclude={"seconds"}) == plain.model_dump(exclude={"seconds"})
