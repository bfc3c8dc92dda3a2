"""The outcome is decided by the point, so here points are handed to the certificate directly."""

import numpy as np
import pytest

from cmo_engine import solve
from cmo_engine.certificate.certifier import Certifier
from cmo_engine.graph.evaluation.program import Candidate
from cmo_engine.reformulation.units import Scales
from tests.engine.hard_problems import boxed, fit, minimize, satisfy
from tests.engine.helpers import LINE, program_of

CIRCLE = minimize("y", "x**2 + y**2 = 1", variables=["x", "y"])
# name: (problem, x, λ, ν, outcome)
POINTS = {
    "a minimum": (LINE, [0.5, 0.5], [-1], 0, "optimal"),
    "the wrong multiplier": (LINE, [0.5, 0.5], [1], 0, "feasible"),
    "feasible but not stationary": (LINE, [1, 0], [-1], 0, "feasible"),
    "stationary but not feasible": (LINE, [1, 1], [-2], 0, "unsolved"),
    "not a number": (LINE, [np.nan, 0], [0], 0, "unsolved"),
    "the bottom of a circle": (CIRCLE, [0, -1], [0.5], 0, "optimal"),
    "the top of a circle": (CIRCLE, [0, 1], [-0.5], 0, "saddle"),
    "the centre of a circle is no least violation": (CIRCLE, [0, 0], [0], 0, "unsolved"),
    "curvature that the constraint cuts off": (minimize("x**2 - y**2", "y = 0"), [0, 0], [0], 0, "optimal"),
    "an inflection": (minimize("x**3"), [0], [], 0, "saddle"),
    "just short of an inflection": (minimize("x**3 + y**2"), [1e-7, 0], [], 0, "saddle"),
    "a flat maximum": (minimize("-x**4"), [0], [], 0, "saddle"),
    "a flat minimum": (minimize("x**4"), [0], [], 0, "optimal"),
    "a valley of minima": (minimize("(x*y - 1)**2"), [2, 0.5], [], 0, "optimal"),
    "a logarithm beside its bound": (minimize("log(x)", variables=boxed(0, 9, x=1)), [1e-149], [], -1e149, "feasible"),
    "beside a pole": (minimize("1/x"), [1e-18], [], 0, "feasible"),
    "a slope beside a huge multiplier": (
        minimize("(z - 1)**2 + x + y", "x*y = 0", variables=boxed(0, 9, x=1, y=1, z=1)),
        [0, 0, 3],
        [1e40],
        [-1, -1, 0],
        "feasible",
    ),
    "a way down beside a steep variable": (
        minimize("sqrt(x) - y**2", variables=boxed(0, 9, x=1, y=1)),
        [1e-20, 1e-5],
        [],
        [-5e9, 0],
        "saddle",
    ),
    "a multiplier of the wrong sign": (minimize("x", "x <= 1"), [1], [-1], 0, "feasible"),
    "a multiplier on an idle constraint": (minimize("x", "x >= -5"), [1], [-1], 0, "feasible"),
    "a bound that is active for nothing": (minimize("-x**2", variables=boxed(0, 1, x=0)), [0], [], 0, "saddle"),
    "curvature that points out of the box": (
        minimize("x*y", variables=boxed(0, 1, x=0, y=0)),
        [0, 0],
        [],
        0,
        "optimal",
    ),
    "curvature that points out of a cone": (
        minimize("x**2 - y**2", "y <= x/2", "-y <= x/2"),
        [0, 0],
        [0, 0],
        0,
        "optimal",
    ),
    "a tiny objective far from its minimum": (minimize("1e-15*(x - 3)**2"), [0], [], 0, "feasible"),
    "a gentle slope that goes far": (minimize("(x/1e9 - 3)**2"), [0], [], 0, "feasible"),
    "a logarithm far out": (minimize("-log(x)"), [1e12], [], 0, "feasible"),
    "a tiny constraint that is not met": (satisfy("1e-15*x = 1e-15"), [0], [0], 0, "unsolved"),
    "huge multipliers that cancel": (minimize("x", "x + y = 0", "x + y = 0"), [0, 0], [1e12, -1e12], 0, "feasible"),
    "a violation that a huge x would hide": (satisfy("x - y >= 1"), [1e17, 1e17], [0], 0, "unsolved"),
    "the peak of a kink": (minimize("-Abs(x)"), [0], [], 0, "feasible"),
    "the edge of a jump": (minimize("Piecewise((1, x >= 0), (0, True)) + x**2"), [0], [], 0, "saddle"),
    "one side of a kink in a constraint": (minimize("-x", "Abs(x) >= 0"), [-0.0], [-1], 0, "saddle"),
    "a least violation": (satisfy("x = 0", "x = 1"), [0.5], [0, 0], 0, "infeasible"),
    "not yet the least violation": (satisfy("x = 0", "x = 1"), [0.4], [0, 0], 0, "unsolved"),
}


@pytest.mark.parametrize("name", POINTS)
def test_verdict(name):
    problem, x, multipliers, bounds, outcome = POINTS[name]
    program = program_of(problem)
    with np.errstate(all="ignore"):
        candidate = Candidate(
            program.at(np.array(x, float)), np.array(multipliers, float), np.full(program.n, bounds, float)
        )
        verdict = Certifier(program.at(np.ones(program.n))).verdict(candidate)
    assert verdict.outcome == outcome
    if outcome == "saddle":
        assert verdict.better.objective < candidate.point.objective


@np.errstate(all="ignore")
def test_a_huge_curvature_is_not_taken_for_a_larger_one():
    program = program_of(minimize("exp(x)", variables={"x": {"lower": 0}}))
    certifier = Certifier(program.at(np.array([680.0])))
    assert certifier.verdict(Candidate.bare(program.at(np.array([240.0])))).outcome == "feasible"


@pytest.mark.parametrize("start", [0.5, 1])
@pytest.mark.parametrize("row", ["sin(x**3) <= 1", "cos(1000*x)**2 >= 0"])
def test_a_row_that_always_holds_makes_no_minimum_where_it_touches_its_end(row, start):
    result = solve({"problem": minimize("1/x", row, variables=boxed(0.1, 50, x=start))})
    assert result.outcome != "optimal" or result.variables["x"] == pytest.approx(50)


def test_a_narrow_gap_in_the_feasible_set_makes_a_minimum():
    result = solve({"problem": minimize("1/x", "sin(1000*x) <= 0.5", variables=boxed(0.1, 50, x=3))})
    assert result.outcome == "optimal"
    assert np.sin(1000 * result.variables["x"]) == pytest.approx(0.5)


def test_rows_that_are_nearly_dependent_are_both_met():
    result = solve({"problem": minimize("exp(x) + y**4", "x + y = 2", "x + 1.00000001*y = 2.00000001")})
    assert result.outcome == "optimal"
    assert result.variables == pytest.approx({"x": 1, "y": 1})


def test_a_unit_that_has_shrunk_hides_no_residual():
    program = program_of(minimize("1 + (x - 1)**2 + (y - 1)**2", variables=["x", "y"]))
    certifier, point = Certifier(program.at(np.full(2, 2.0))), program.at(np.array([1.0, 1e-20]))
    certifier.shrink_units(Scales.at(point, np.array([1.0, 1e-20])))
    conditions = certifier.conditions(Candidate.bare(point))
    assert conditions.holds(1e-8, 1e-8)
    assert not certifier._is_balanced_in_first_units(conditions)


T = np.arange(1.0, 8)
RISING = T**1.2  # it bends upward, and a·exp(−b·t) + c with b > 0 only approaches the best line


def best_for(b, column=lambda b: np.exp(-b * T)):
    """The a, b and c of the best fit of a·column + c."""
    size = column(b).max()
    a, c = np.polyfit(column(b) / size, RISING, 1)
    return np.array([a / size, b, c])


# name: (curve, start, point)
NO_BEST_FITS = {
    "one reading fitted alone": ("a*exp(-b*t[k]) + c", [-1e12, 30, 1e5], best_for(30)),
    "just beside that": ("a*exp(-b*t[k]) + c", [-1e12, 30, 1e5], best_for(24) * [1 - 1e-5, 1, 1]),
    "a factor of 0 on what has vanished": ("a*exp(-b*t[k]) + c", [1, 7e4, 5], [0, 7e4, RISING.mean()]),
    "beside a narrow valley": ("a*exp(-b*t[k]) + c", [-1e7, 0.3, 1e7], best_for(4e-3) * [1, 0.97, 1]),
    "a factor far below its unit": ("a*t[k]**b + c", [0.5, 99, 5], best_for(100, lambda b: T**b) * [1 - 1e-5, 1, 1]),
}


@pytest.mark.parametrize("name", NO_BEST_FITS)
@np.errstate(all="ignore")
def test_a_fit_from_a_far_start_is_not_optimal_where_it_still_falls(name):
    curve, start, x = NO_BEST_FITS[name]
    program = program_of(fit(curve, T, RISING, variables=["a", "b", "c"]))
    start, point = program.at(np.array(start, float)), program.at(np.array(x, float))
    assert Certifier(start, units=np.abs(start.x)).verdict(Candidate.bare(point)).outcome == "feasible"
