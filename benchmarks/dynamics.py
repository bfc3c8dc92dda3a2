"""Optimal control from the text to an objective that is right to 1e-6, beside CasADi and IPOPT.

They get Radau collocation of three points, on the coarsest even mesh that reaches that. The search for it is not timed.
"""

from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from benchmarks.report import print_header, print_machine, print_row, timed
from cmo_engine import solve


class Case(NamedTuple):
    """The states are a, b and c, and the control is u."""

    end: float | None  # None if it is free
    rates: tuple[str, ...]
    cost: str
    first: tuple[float, ...]
    last: tuple[float | None, ...]
    control: tuple[float, float] = (-np.inf, np.inf)


CASES = {
    "Van der Pol": Case(10, ("(1 - b**2)*a - b + u", "a"), "a**2 + b**2 + u**2", (0, 1), (None, None)),
    "Rayleigh": Case(2.5, ("b", "-a + b*(1.4 - 0.14*b**2) + 4*u"), "a**2 + u**2", (-5, -5), (None, None)),
    "Brachistochrone": Case(None, ("c*sin(u)", "-c*cos(u)", "9.81*cos(u)"), "1", (0, 10, 0), (10, 5, None), (0, 3.14)),
    "Hypersensitive": Case(100, ("-a**3 + u",), "a**2 + u**2", (1.5,), (1,)),
    "Pendulum": Case(4, ("b", "u - sin(a)"), "u**2", (0, 0), (np.pi, 0)),
    "Stirred tank": Case(
        0.78,
        ("-(2 + u)*(a + 0.25) + (b + 0.5)*exp(25*a/(a + 2))", "0.5 - b - (b + 0.5)*exp(25*a/(a + 2))"),
        "a**2 + b**2 + 0.1*u**2",
        (0.05, 0),
        (None, None),
    ),
}
_NAMES = "abc"


def request_of(case: Case, tolerance: float = 1e-6) -> dict[str, Any]:
    end, states = case.end or "T", _NAMES[: len(case.rates)]
    variables: dict[str, Any] = {f"{name}(t)": {} for name in states}
    variables["u(t)"] = {
        key: each for key, each in zip(("lower", "upper"), case.control, strict=True) if np.isfinite(each)
    }
    constraints = [f"{name}' = {rate}" for name, rate in zip(states, case.rates, strict=True)]
    for at, values in ((0, case.first), (end, case.last)):
        constraints += [f"{name}({at}) = {each}" for name, each in zip(states, values, strict=True) if each is not None]
    problem = {
        "domain": {"t": [0, end]},
        "constraints": constraints,
        "minimize": f"Integral({case.cost}, (t, 0, {end}))",
    }
    variables |= {} if case.end else {"T": {"lower": 0.1, "start": 2}}
    return {"problem": problem | {"variables": variables}, "stop": {"mesh_tolerance": tolerance}}


def _as_casadi(case: Case) -> Callable[..., Any]:
    x, u = ca.SX.sym("x", len(case.rates)), ca.SX.sym("u")
    names = {"u": u, "sin": ca.sin, "cos": ca.cos, "exp": ca.exp} | dict(zip(_NAMES, ca.vertsplit(x), strict=False))
    return ca.Function(
        "f", [x, u], [ca.vertcat(*(eval(each, names) for each in case.rates)), ca.SX(eval(case.cost, names))]
    )


def by_casadi(case: Case, intervals: int) -> float:
    slopes, _, weights = ca.collocation_coeff(ca.collocation_points(3, "radau"))
    function, count = _as_casadi(case).map(3), 3 * intervals
    x, u, end = ca.SX.sym("x", len(case.rates), count + 1), ca.SX.sym("u", 1, count), ca.SX.sym("T")
    rows, objective, step = [x[:, 0] - case.first], 0, end / intervals
    for first in range(0, count, 3):
        rates, costs = function(x[:, first + 1 : first + 4], u[first : first + 3])
        rows.append(ca.vec(x[:, first : first + 4] @ slopes - step * rates))
        objective += step * costs @ weights
    rows += [x[place, -1] - each for place, each in enumerate(case.last) if each is not None]
    problem = {"x": ca.vertcat(ca.vec(x), ca.vec(u), end), "f": objective, "g": ca.vertcat(*rows)}
    solver = ca.nlpsol("peer", "ipopt", problem, {"print_time": 0, "ipopt": {"print_level": 0, "sb": "yes"}})
    last = [given if each is None else each for given, each in zip(case.first, case.last, strict=True)]
    lower, upper = (
        np.r_[np.full(x.numel(), sign * np.inf), np.full(count, each), case.end or free]
        for sign, each, free in zip((-1, 1), case.control, (0.1, np.inf), strict=True)
    )
    start = np.r_[np.linspace(case.first, last, count + 1).ravel(), np.zeros(count), case.end or 2]
    return float(solver(x0=start, lbx=lower, ubx=upper, lbg=0, ubg=0)["f"])


def main() -> None:
    print_machine()
    print_header("Problem", "cmo, ms", "its error", "CasADi's intervals", "CasADi and IPOPT, ms", "ratio")
    ratios = []
    for name, case in CASES.items():
        exact = solve(request_of(case, 1e-9)).objective
        seconds, result = timed(partial(solve, request_of(case)), 5)
        meshes = np.unique(np.geomspace(2, 1000, 40).astype(int)).tolist()
        intervals = next(each for each in meshes if abs(by_casadi(case, each) / exact - 1) <= 1e-6)
        theirs = timed(partial(by_casadi, case, intervals), 5)[0]
        ratios.append(seconds / theirs)
        print_row(name, 1e3 * seconds, f"{abs(result.objective / exact - 1):.0e}", intervals, 1e3 * theirs, ratios[-1])
    print(f"\nGeometric mean: {geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    main()
