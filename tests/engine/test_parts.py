"""An objective that is evaluated in parts is the same objective. Here the parts are small, so that fits are quick."""

import numpy as np
import pytest

from cmo_engine import solve
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.graph.evaluation import splitting
from cmo_engine.graph.evaluation.parts import ProgramInParts, compiled
from cmo_engine.graph.evaluation.program import Candidate, Program
from cmo_engine.reformulation.units import Scales
from tests.engine.helpers import dense_hessian, model_of

ROWS = 1003
T = np.linspace(0.01, 5, ROWS)
NOISE = np.random.default_rng(0).normal(0, 0.01, ROWS)
DATA = {"t": T, "y": 3 * np.exp(-T / 1.2) + 1 + NOISE, "won": 1.0 * (100 * NOISE < T - 2), "one": np.eye(ROWS)[700]}
DECAY = "sum((a*exp(-t/b) + c - y)**2)"
CROSS_ENTROPY = "-sum(won*log(1/(1 + exp(-a - b*t))) + (1 - won)*log(1 - 1/(1 + exp(-a - b*t)))) + c**2"


def fit(objective, constraints=(), **variables):
    variables = {name: {"start": 1} for name in "abc"} | variables
    return {"minimize": objective, "constraints": [*constraints], "parameters": DATA, "variables": variables}


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(splitting, "_SMALLEST_GRAPH", 0)
    monkeypatch.setattr(splitting, "_PART", 300)


@pytest.fixture
def splits(small_parts, monkeypatch):
    """The programs that have been split."""
    made, make = [], ProgramInParts.__init__
    monkeypatch.setattr(ProgramInParts, "__init__", lambda self, *given: (make(self, *given), made.append(self))[0])
    return made


@pytest.mark.usefixtures("small_parts")
@pytest.mark.parametrize(
    "objective",
    [
        DECAY,
        f"{DECAY}/7 + (a*b - 2)**2 + c + 5",
        "sum(t*(a + b*t + c*t**2 - y)**2)",
        "sum(won*exp(a*t/5)) + sum((1 - won)*(b*t + c)**4)",
        "sum(Piecewise((a*t*b, t < c), (exp(-b*t), True))**2)",
    ],
)
@pytest.mark.parametrize("c", [{}, {"lower": 0.7, "upper": 0.7}])
def test_the_parts_add_up_to_the_whole(objective, c):
    statement = model_of(fit(objective, ["a*b*c <= 1", "a + b = 2"], c=c)).statement
    programs = compiled(statement, 10**7), Program(statement, 10**7)
    assert len(programs[0].repeats) >= 5
    x, step = np.array([1.3, 0.8, 0.7])[: programs[0].n], np.array([0.2, -0.1, 0.3])[: programs[0].n]

    def gauss_newton(point):
        return point.program.hessian_times(point.gauss_newton(np.array([2.0, 3.0])), step)

    measures = [
        lambda point: np.append(point.rows, point.objective),
        lambda point: np.concatenate([point.gradient, point.gradient_terms, point.jacobian]),
        lambda point: dense_hessian(point, [2, 3]),
        lambda point: point.program.hessian_times(point.hessian(np.ones(2), objective_weight=0.0), step),
    ]
    assert programs[0].structure.is_sum_of_squares == programs[1].structure.is_sum_of_squares
    if programs[1].structure.is_sum_of_squares:
        measures += [gauss_newton, lambda point: point.geodesic_force(point.program.at(x + step), step)]
    with np.errstate(all="ignore"):
        points = [program.at(x) for program in programs]
        for of in measures:
            np.testing.assert_allclose(*map(of, points), rtol=1e-11, atol=1e-11)
        roundings = [FirstOrder(Candidate.bare(each), Scales.at(each)).objective_rounding for each in points]
    assert 0.3 < roundings[0] / roundings[1] <= 1 + 1e-12  # sums inside sums are one sum there


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (fit(DECAY), {"statistics": "least_squares"}),
        (fit(DECAY, ["b >= 1.3", "a*c <= 2.5"]), {}),
        (fit(DECAY, c={"lower": 0.9, "upper": 0.9}), {}),
        (fit(DECAY, b={"start": 1e-5}), {}),  # on a plateau
        (fit("sum((log(a - t) + b*t + c - log(6 - t))**2)"), {}),  # undefined at the start
        (fit("sum((a + b*(1.7e9 + 1e4*t) - y)**2) + c**2"), {"statistics": "least_squares"}),
        (fit(CROSS_ENTROPY), {"statistics": "likelihood"}),
        (fit(f"{DECAY} + 1000*sqrt((a - 2)**2 + (b - 1)**2)"), {}),  # the least is on a kink
        (fit(f"{DECAY} + Piecewise((0, a < 2), (1000*(a - 2) + (a - 2)**2, True))"), {}),  # and on another
        (fit(DECAY, ["a**2 + b**2 <= 1", "a + b >= 3"]), {}),
    ],
)
def test_a_fit_has_the_same_answer_in_parts(problem, options, request):
    whole = solve({"problem": problem, **options})
    made = request.getfixturevalue("splits")
    result = solve({"problem": problem, **options})
    assert made
    assert (result.outcome, result.is_global, result.clash) == (whole.outcome, whole.is_global, whole.clash)
    assert result.outcome == ("infeasible" if "a + b >= 3" in problem["constraints"] else "optimal")
    if result.outcome == "optimal":
        assert result.objective == pytest.approx(whole.objective, rel=1e-10, abs=1e-20)
        assert result.variables == pytest.approx(whole.variables, rel=1e-6, abs=1e-9)
        assert result.multipliers.bounds == pytest.approx(whole.multipliers.bounds, rel=1e-6)
        assert result.shadow_prices == pytest.approx(whole.shadow_prices, rel=1e-6)
    if options:
        assert result.statistics.standard_errors == pytest.approx(whole.statistics.standard_errors, rel=1e-6)
        assert result.statistics.degrees_of_freedom == whole.statistics.degrees_of_freedom


@pytest.mark.parametrize(("weights", "is_global"), [("t", True), ("t - 9*one", False)])
def test_one_row_that_is_not_convex_ends_the_proof(splits, weights, is_global):
    result = solve({"problem": fit(f"sum(({weights})*cosh(a*t/5 + b - y)) + c**2")})
    assert splits
    assert (result.outcome, result.is_global) == ("optimal", is_global)


@pytest.mark.usefixtures("small_parts")
@pytest.mark.parametrize(
    "objective",
    [
        "sum((a*t + b)**(2 + t)) + c",  # each row has an exponent of its own
        "sum(exp(t*sum(sin(a*y + b)))) + c",  # each row needs all others
        "exp(sum(sin(a*t + b))) + c",
    ],
)
def test_terms_that_do_not_come_apart_stay_together(objective):
    assert splitting.split(model_of(fit(objective)).statement) is None
