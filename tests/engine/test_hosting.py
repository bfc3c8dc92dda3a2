"""The library in someone else's process: it shares threads, frees its memory, and keeps its time limit."""

import gc
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from cmo_engine import solve
from cmo_engine.linear.gram import SparseGram
from tests.engine.helpers import LINE


def chain(size):
    return {
        "variables": {"x": {"shape": [size]}},
        "minimize": f"Sum((x[k] - sin(k))**2, (k, 0, {size - 1}))",
        "constraints": ["x[0] + x[1] = 1"],
    }


def test_threads_get_the_same_answers_and_leave_the_host_as_it_was():
    requests = [
        {"problem": chain(size), "method": method, **integrator}
        for size in (3, 8, 20)
        for method, integrator in [("auto", {}), *((name, {"integrator": "lsoda"}) for name in ("pi", "pdgd", "fl"))]
    ]
    filters = list(warnings.filters)
    alone = [solve(request) for request in requests]
    with ThreadPoolExecutor(4) as threads:
        together = list(threads.map(solve, requests * 4))
    assert [(each.outcome, each.variables) for each in together] == [("optimal", each.variables) for each in alone] * 4
    assert (warnings.filters, gc.isenabled()) == (filters, True)


def test_lsoda_leaves_no_work_array_behind():
    request = {"problem": chain(300), "method": "fl", "integrator": "lsoda", "stop": {"max_steps": 3}}
    solve(request)
    tracemalloc.start()
    solve(request | {"multistart": {"starts": 10}})
    gc.collect()
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    work_array = 8 * 300**2
    assert held < work_array
    assert peak < 6 * work_array


def test_an_analysis_that_has_no_time_is_left_out_and_the_result_stands():
    result = solve({"problem": chain(1500), "analysis": True, "stop": {"time_limit": 1e-6}})
    assert (result.stop_reason, result.analysis) == ("time_limit", None)
    assert "no time left for the analysis" in result.warnings[-1]
    assert solve({"problem": LINE, "analysis": True, "stop": {"time_limit": 1e-6}}).analysis.stable
    assert solve({"problem": chain(250), "analysis": True}).analysis.stable


def test_a_lost_pivot_of_the_sparse_gram_matrix_is_noticed():
    rows = 2**19  # so many equal rows that the identity is lost in rounding beside their sum
    gram = SparseGram(np.arange(rows).repeat(2), np.tile([0, 1], rows), (rows, 2))
    gram.set_jacobian(np.ones(2 * rows))
    gram.factor(None, None)
    solution = gram.solve(np.ones(rows))
    assert gram.is_regularized
    assert gram.transpose_times(solution) == pytest.approx([0.5, 0.5], rel=1e-2)
