import numpy as np
import pytest

from cmo_engine import Limits, Request, RequestError, solve, validate
from cmo_engine.graph.evaluation.program import Program
from cmo_engine.language.problem import read_problem

LINE = {"minimize": "x**2 + y**2", "constraints": ["x + y = 1"]}


def model_of(problem):
    with np.errstate(all="ignore"):
        return read_problem(Request(problem=problem).problem, Limits())


def program_of(problem):
    return Program(model_of(problem).statement, Limits().nonzeros)


def value_of(text, values=None, **problem):
    """With x = 1.5 and y = 0.25, unless other values are given."""
    values = values or {"x": 1.5, "y": 0.25}
    variables = {name: {"lower": value, "upper": value} for name, value in values.items()}
    return solve({"problem": {"minimize": text, "variables": variables, **problem}}).objective


def faults_of(request, **options):
    with pytest.raises(RequestError) as caught:
        validate(request, **options)
    return caught.value.errors


def dense_hessian(point, multipliers):
    hessian, program = point.hessian(np.array(multipliers, float)), point.program
    return np.array([program.hessian_times(hessian, unit) for unit in np.eye(program.n)])
