"""A model in the terms of CasADi, IPOPT, Bonmin and SciPy's SLSQP.

CasADi is driven from Python one operation at a time, from the graph that our own parser has already read and folded.
So it pays nothing for parsing, which favours it.
"""

import operator
from functools import reduce
from time import perf_counter
from typing import Any

import casadi
import numpy as np
from scipy.optimize import Bounds, minimize

from benchmarks.report import PeerRun
from cmo_engine import Limits
from cmo_engine.graph.evaluation.program import Program
from cmo_engine.graph.model import Model
from cmo_engine.graph.operations import OPERATIONS

_RULES = {
    "product": operator.mul,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "variable_power": operator.pow,
    "maximum": lambda *values: reduce(casadi.fmax, values),
    "peak": lambda *values: reduce(casadi.fmax, values),
    "log_erfc": lambda x: casadi.log(1 - casadi.erf(x)),
    "abs": casadi.fabs,
    "acot": lambda x: casadi.atan(1 / x),
    "erfc": lambda x: 1 - casadi.erf(x),
    "is_positive": lambda x: x > 0,
    "select": casadi.if_else,
}


def in_casadi(model: Model) -> dict[str, Any]:
    stated, graph = model.statement, model.statement.graph
    x = casadi.SX.sym("x", len(stated.variables))
    values: dict[int, Any] = dict(zip(stated.variables.tolist(), casadi.vertsplit(x), strict=True))
    children, weights = graph.child.tolist(), graph.weight.tolist()
    columns = (graph.operation, graph.parameter, graph.first_edge, graph.arity)
    for node, (code, parameter, first, arity) in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
        name, arguments = OPERATIONS[code].name, [values[child] for child in children[first : first + arity]]
        if name == "linear":
            terms = [
                value if weight == 1 else weight * value
                for weight, value in zip(weights[first : first + arity], arguments, strict=True)
            ]
            values[node] = reduce(operator.add, terms + [parameter] * bool(parameter or not terms))
        elif name == "power":
            values[node] = arguments[0] ** parameter
        elif name != "variable":
            values[node] = (_RULES.get(name) or getattr(casadi, name))(*arguments)
    rows = casadi.SX(casadi.vertcat(*(values[row] for row in stated.rows.tolist())))
    return {"x": x, "f": casadi.SX(values[stated.objective]), "g": rows}


def casadi_derivatives(model: Model) -> list[Any]:
    """f, the Jacobian and the Lagrangian's Hessian at the start, for multipliers of 1."""
    x, f, g = in_casadi(model).values()
    multipliers = casadi.SX.sym("multipliers", g.numel())
    outputs = [f, casadi.jacobian(g, x), casadi.hessian(f + casadi.dot(multipliers, g), x)[0]]
    return list(casadi.Function("derivatives", [x, multipliers], outputs)(model.start, np.ones(g.numel())))


def ipopt(model: Model, time_limit: float) -> PeerRun:
    return _by_casadi(model, "ipopt", {"ipopt": {"print_level": 0, "sb": "yes", "max_wall_time": time_limit}})


def bonmin(model: Model, time_limit: float) -> PeerRun:
    is_integer = np.isin(np.arange(len(model.start)), model.statement.integers).tolist()
    options = {"print_level": 0, "sb": "yes", "bb_log_level": 0, "nlp_log_level": 0, "time_limit": time_limit}
    return _by_casadi(model, "bonmin", {"discrete": is_integer, "bonmin": options | {"allowable_fraction_gap": 1e-4}})


def _by_casadi(model: Model, name: str, options: dict[str, Any]) -> PeerRun:
    casadi.has_nlpsol(name)  # loads it
    stated, began = model.statement, perf_counter()
    quiet = {"print_time": 0, "show_eval_warnings": False, "inputs_check": False}
    solver = casadi.nlpsol("peer", name, in_casadi(model), quiet | options)
    built = perf_counter()
    found = solver(x0=model.start, lbx=stated.lower, ubx=stated.upper, lbg=stated.row_lower, ubg=stated.row_upper)
    ended = perf_counter()
    return PeerRun(float(found["f"]) if solver.stats()["success"] else None, ended - began, ended - built)


@np.errstate(all="ignore")
def slsqp(model: Model, time_limit: float) -> PeerRun:
    """With our exact first derivatives, and their building not counted."""
    program = Program(model.statement, Limits().nonzeros)
    latest = program.at(model.start[program.free])

    def at(x: np.ndarray) -> Any:
        nonlocal latest
        if perf_counter() > began + time_limit:
            raise TimeoutError
        latest = latest if np.array_equal(latest.x, x) else program.at(x.copy())
        return latest

    def constraint(kind: str, chosen: np.ndarray, sign: float, ends: np.ndarray) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda x: sign * (at(x).rows - ends)[chosen],
            "jac": lambda x: sign * program.dense_jacobian(at(x).jacobian)[chosen],
        }

    lower, upper, is_equality = program.row_lower, program.row_upper, program.is_equality
    groups = [
        ("eq", is_equality, 1, lower),
        ("ineq", ~is_equality & (lower > -np.inf), 1, lower),
        ("ineq", ~is_equality & (upper < np.inf), -1, upper),
    ]
    if np.count_nonzero(is_equality) > program.n:  # SLSQP cannot solve these, and corrupts its memory on some
        return PeerRun(None, 0.0, 0.0)
    began, objective = perf_counter(), None
    try:
        found = minimize(
            lambda x: at(x).objective,
            latest.x,
            jac=lambda x: at(x).gradient.copy(),
            method="SLSQP",
            bounds=Bounds(program.lower, program.upper),
            constraints=[constraint(*group) for group in groups if group[1].any()],
            options={"maxiter": 1000, "ftol": 1e-9},
        )
        if found.success and np.abs(program.at(found.x).excess).max(initial=0) <= 1e-6:
            objective = float(found.fun)
    except (TimeoutError, ValueError):
        pass
    return PeerRun(objective, perf_counter() - began, perf_counter() - began)
