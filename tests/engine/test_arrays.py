"""Arrays as values, against NumPy."""

import re
import warnings

import numpy as np
import pytest
from scipy import interpolate, special, stats

from benchmarks.dense import decay, least_squares
from cmo_engine import Limits, RequestError, solve, validate
from cmo_engine.graph.evaluation.matrices import with_matrices
from cmo_engine.graph.evaluation.program import Program
from cmo_engine.running.memory import check_memory
from tests.engine.helpers import dense_hessian, faults_of, model_of, program_of

SHAPES = [(), (2,), (3,), (2, 3), (3, 2), (3, 3)]
DATA = {
    f"{kind}{place}": np.random.default_rng([place, ord(kind)]).normal(size=shape).round(2)
    for place, shape in enumerate(SHAPES)
    for kind in "vp"
}
DATA |= {
    "vT": np.arange(18.0).reshape(3, 2, 3) / 9,
    "pT": np.cos(np.arange(18.0)).reshape(3, 2, 3),
    "pick": np.array([1, 0, 1]),
}
NAMES = "sum mean prod max min cumsum dot trace diag where tanh inf eye zeros ones arange linspace outer concatenate"
NAMES += " reshape roll clip std var diff"
NUMPY = {name: getattr(np, name) for name in NAMES.split()}
NUMPY |= {"det": np.linalg.det, "inv": np.linalg.inv, "solve": np.linalg.solve, "log": np.log}
NUMPY["logdet"] = lambda a: np.linalg.slogdet(a)[1]
NUMPY["cummax"] = lambda a, axis=None: np.maximum.accumulate(np.ravel(a) if axis is None else a, axis or 0)
NUMPY["sum_largest"] = lambda a, count: np.sort(a, None)[-count:].sum() + 0 * np.ravel(a)[count - 1]
NUMPY |= {"Max": np.maximum, "len": len, "logsumexp": special.logsumexp, "stack": np.array}
NUMPY["norm"] = lambda a, order=2, axis=None: np.linalg.norm(np.ravel(a) if axis is None else a, order, axis)
NUMPY["Sum"] = lambda term, _: 2 * term
NUMPY["j"] = 0
FORMS = [
    *("Sum({}, (j, 0, 1))", "where(k > 0, {}, {})"),
    *("{} + {}", "{} - {}", "{}*{}", "{}/(1 + {}**2)", "tanh({})", "Max({}, {})", "where({} > {}, {}, {})"),
    *("{} @ {}", "{} @ {}", "dot({}, {})", "{}.T", "trace({})", "diag({})", "stack([{}, {}])", "len({})*{}"),
    *("{}[k]", "{}[-1]", "{}[1:]", "{}[::-1]", "{}[:, k]", "{}[k:k + 2]", "{}[pick]", "{}[:, pick]", "{}[pick, pick]"),
    *("{}[k, :, pick]", "{}[:-1][k]", "{}[::2, 1:]", "norm({})", "norm({}, 1)", "norm({}, inf)"),
    *(
        f"{name}({{}}{axis})"
        for name in ("sum", "mean", "prod", "max", "min", "cumsum", "cummax", "logsumexp", "var")
        for axis in ("", ", axis=0", ", axis=-1", ", axis=(0, -1)", ", axis=-1, keepdims=True")
    ),
    *("{}[:, None]", "{}[None]", "{}[None, :, None]", "{}[k, None]", "{}[:, None] - {}", "{}[:, None]*{}[None, :]"),
    *("{}[pick[:, None], pick]", "{}[p2 > 0]", "{}[p3 > 0]", "{}[:, p2 < 0]", "{} + {}", "{}/(2 + tanh({}))"),
    *("reshape({}, -1)", "reshape({}, (-1, 1))", "reshape({}, (3, -1))", "outer({}, {})", "diff({})", "diff({}, 2, 0)"),
    *("concatenate([{}, {}])", "concatenate(({}, {}), axis=-1)", "roll({}, k + 1)", "roll({}, -1, axis=0)"),
    *("clip({}, -0.5, None)", "clip({}, -0.3, 0.4)", "std({}, ddof=1)", "norm({}, axis=0)", "sum_largest({}, 2)"),
    *("{} + eye(3)", "{} - ones((2, 1))", "{} + zeros((2,))", "{} + arange(k, k + 3)", "linspace({}, {}, 3)"),
    *("sum({}[:k + 1])", "max({}[k:])", "mean(tanh({}[0, :k + 1]))", "sum({}[:k + 1], axis=0)", "{}[:k] @ p2[:k]"),
    *("det({})", "inv({})", "solve({}, {})", "logdet({0} @ {0}.T + eye(len({0})))", "{}//0.37"),
]


def by_numpy(text, data):
    """For k = 0 and k = 1. The text is this file's own."""
    return [
        np.asarray(eval(text, NUMPY | {"k": k} | {name: np.asarray(each) for name, each in data.items()}), float)
        for k in (0, 1)
    ]


def random_expression(random, depth):
    if not depth:
        return random.choice([*(name for name in DATA if name != "pick"), "(k + p0)"])
    while True:
        form = random.choice(FORMS)
        count = form.count("{}") or 1
        parts = [random_expression(random, random.integers(depth) if place else depth - 1) for place in range(count)]
        try:
            shapes = [by_numpy(part, DATA)[0].shape for part in parts]
            with warnings.catch_warnings(action="error"):
                first, second = by_numpy(text := form.format(*(f"({part})" for part in parts)), DATA)
        except (ValueError, IndexError, TypeError, AttributeError, RuntimeWarning, DeprecationWarning):
            continue
        is_odd = not shapes[0] and not re.match(r"\{\}[^[]|Sum|where|tanh|Max|stack", form)
        is_odd |= "k > 0" in form and shapes[0] != shapes[1]
        is_too_deep = re.search("@|dot|trace|det|inv|solve", form) and max(map(len, shapes)) > 2
        is_singular = re.match("inv|solve", form) and np.linalg.cond(by_numpy(parts[0], DATA)).max() > 1e3
        if 0 < first.size < 200 and first.shape == second.shape and not (is_odd or is_too_deep or is_singular):
            return text


@pytest.mark.parametrize("seed", range(12))
def test_random_array_expressions_have_numpys_values_and_slopes(seed):
    random, names = np.random.default_rng(seed), [name for name in DATA if name[0] == "v"]
    x, direction = np.concatenate([DATA[name].ravel() for name in names]), np.cos(np.arange(45.0) ** 2)
    for _ in range(40):
        text = random_expression(random, random.integers(1, 4))
        problem = {
            "variables": {name: {"start": DATA[name]} for name in names},
            "parameters": {name: value for name, value in DATA.items() if name not in names},
            "constraints": [{"expression": text.replace("stack", ""), "for": {"k": [0, 1]}}],
        }
        try:
            expected, model = np.array(by_numpy(text, DATA)), model_of(problem)
        except RequestError as error:  # the two forms that hide slips
            assert re.search("times a vector|beside a vector", str(error)), text
            continue
        assert model.row_layout.blocks["c1"].shape == expected.shape, text
        with np.errstate(all="ignore"):
            program = program_of(problem)
            point = program.at(x)
            np.testing.assert_allclose(point.rows, expected.ravel(), rtol=1e-11, atol=1e-12, err_msg=text)
            if not any(
                kinked in text for kinked in ("where", "max", "min", "Max", "norm", "clip", "std", "largest", "//")
            ):
                moved = [model.variable_layout.by_name(x + step * direction) for step in (1e-6, -1e-6)]
                slopes = np.subtract(*(by_numpy(text, DATA | each) for each in moved)).ravel() / 2e-6
                np.testing.assert_allclose(
                    program.jacobian_times(point.jacobian, direction), slopes, rtol=1e-5, atol=1e-6, err_msg=text
                )
                weights, (ahead, behind) = (
                    np.cos(np.arange(program.m)),
                    (program.at(x + h * direction) for h in (1e-6, -1e-6)),
                )
                bends = (ahead.lagrangian_gradient(weights) - behind.lagrangian_gradient(weights)) / 2e-6
                found = program.hessian_times(point.hessian(weights), direction)
                np.testing.assert_allclose(found, bends, rtol=1e-5, atol=1e-6 * (1 + abs(bends).max()), err_msg=text)


XS, YS = np.array([-1.0, -0.2, 0.5, 1.1, 2.0]), np.array([0.3, -0.4, 0.2, 1.3, 0.9])
FUNCTIONS = {
    "log1p(x + 1.5)": lambda x: np.log1p(x + 1.5),
    "expm1(x)": np.expm1,
    "pow(x, 3)": lambda x: x**3,
    "hypot(x, 2)": lambda x: np.hypot(x, 2),
    "xlogy(x, 1 + x**2)": lambda x: special.xlogy(x, 1 + x**2),
    "expit(x) + sigmoid(x) + logistic(x)": lambda x: 3 * special.expit(x),
    "softplus(x)": special.softplus,
    "normcdf(x) + normpdf(x)": lambda x: stats.norm.cdf(x) + stats.norm.pdf(x),
    "huber(x, 0.8)": lambda x: special.huber(0.8, x),
    "LambertW(x**2 - 0.3)": lambda x: special.lambertw(x**2 - 0.3).real,
    "LambertW(-0.1 - x**2/50, -1)": lambda x: special.lambertw(-0.1 - x**2 / 50, -1).real,
    "digamma(x)": special.digamma,
    "besselj(2, x) + besseli(1, x)": lambda x: special.jv(2, x) + special.iv(1, x),
    "round(x*3) + round(x, 1)": lambda x: np.round(x * 3) + np.round(x, 1),
    "interp(x, xs, ys)": lambda x: np.interp(x, XS, YS),
    "spline(x, xs, ys)": interpolate.CubicSpline(XS, YS),
}


@pytest.mark.parametrize("text", FUNCTIONS)
def test_each_new_function_has_scipys_values_and_exact_derivatives(text):
    x, f, h = np.array([-1.37, -0.43, 0.31, 0.92, 2.41]), FUNCTIONS[text], 1e-4
    table = {"xs": XS, "ys": YS}
    with np.errstate(all="ignore"):
        point = program_of({"variables": {"x": {"shape": [5]}}, "parameters": table, "constraints": [text]}).at(x)
        np.testing.assert_allclose(point.rows, f(x), rtol=1e-12, atol=1e-14)
        np.testing.assert_allclose(point.jacobian, (f(x + h) - f(x - h)) / (2 * h), rtol=1e-6, atol=1e-7)
        bends = (f(x + h) - 2 * f(x) + f(x - h)) / h**2
        np.testing.assert_allclose(np.diag(dense_hessian(point, np.ones(5))), bends, rtol=1e-4, atol=1e-5)
        of_data = program_of({"parameters": table | {"x": x}, "constraints": [f"{text} + 0*z"]}).at(np.zeros(1))
    np.testing.assert_allclose(of_data.rows, f(x), rtol=1e-12, atol=1e-14)


def test_halves_round_to_the_even_side():
    halves = np.arange(-3.5, 4)
    problem = {"variables": {"x": {"shape": [8]}}, "constraints": ["round(x)"]}
    assert program_of(problem).at(halves).rows.tolist() == np.round(halves).tolist()


@pytest.mark.parametrize("kind", ["interp", "spline"])
def test_the_values_of_a_table_can_be_fitted(kind):
    t = np.linspace(-1, 2, 30)
    seen = np.interp(t, XS, YS) if kind == "interp" else interpolate.CubicSpline(XS, YS)(t)
    problem = {"variables": {"ys": {"shape": [5]}}, "parameters": {"xs": XS, "t": t, "seen": seen}}
    result = solve({"problem": problem | {"minimize": f"sum(({kind}(t, xs, ys) - seen)**2)"}})
    assert result.variables["ys"] == pytest.approx(YS)


@pytest.mark.parametrize(
    ("start", "values", "best"), [(3, [5, 2, 1, 4, 6], 20), (-50, [5, 2, 1, 4, 6], 20), (28, [9, 2, 6, 1, 9], 30)]
)
def test_a_table_is_solved_at_its_breakpoint(start, values, best):
    problem = {"variables": {"u": {"start": start}}, "parameters": {"xs": [0, 10, 20, 30, 40], "ys": values}}
    result = solve({"problem": problem | {"minimize": "interp(u, xs, ys)"}})
    assert (result.outcome, result.variables["u"]) == ("optimal", pytest.approx(best))


@pytest.mark.parametrize(
    "text", ["log1p(exp(x))", "softplus(x)", "-log(1 - expit(x))", "-log1p(-expit(x))", "logsumexp([0, x])"]
)
def test_the_new_forms_do_not_overflow(text):
    result = solve({"problem": {"variables": {"x": {"start": 2000}}, "minimize": f"{text} - x/4"}})
    assert (result.outcome, result.variables["x"]) == ("optimal", pytest.approx(-np.log(3)))


def test_entries_that_where_does_not_choose_may_be_undefined():
    problem = {"variables": {"x": {"shape": [3]}}, "parameters": {"y": [2, 0, -1]}}
    result = solve(
        {"problem": problem | {"minimize": "sum((x - where(y > 0, log(y), 7))**2) + sum(where(y > 0, x/y, 0))*0"}}
    )
    assert result.variables["x"] == pytest.approx([np.log(2), 7, 7])
    assert "finite" in faults_of({"problem": problem | {"minimize": "sum(x*where(y < 1, log(y), 7))"}})[0].message


@pytest.mark.parametrize("method", ["auto", "pi", "fl"])
def test_a_constraint_between_arrays_is_a_family_for_every_method(method):
    problem = {
        "variables": {"W": {"shape": ["n", "n + 1"], "start": "first"}},
        "parameters": {"n": 2, "first": 0.5, "total": [3, 6]},
        "definitions": {"gap(p, q)": "(p - q)**2", "rows": "sum(W, axis=1)"},
        "minimize": "sum(gap(W, 0))",
        "constraints": ["rows = total"],
    }
    result = solve({"problem": problem, "method": method})
    np.testing.assert_allclose(result.variables["W"], [[1, 1, 1], [2, 2, 2]], rtol=1e-6)
    assert result.multipliers.constraints["c1"] == pytest.approx([-2, -4], rel=1e-6)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("sum(A*x)", ["[2, 3]", "[3]", "A @ x"]),
        ("sum(x @ A)", ["[3]", "[2, 3]", "A.T"]),
        ("x**2", ["sum"]),
        ("x[0 - 1]", ["-1", "out of range"]),
        ("sum(x[1 - 2:])", ["len(x) - n"]),
        ("sum(x, axis=1)", ["axis"]),
        ("sum(A*x)", ["A*x[None, :]"]),
        ("sum(x[:2]*A)", ["x @ A", "A*x[:, None]"]),
        ("sum([[1], [2], [3]] - x)", ["y[:, 0]", "x[None, :]"]),
        ("sum(A + x[:2])", ["[2, 3]", "[2]", "x[:, None]"]),
        ("det(A)", ["square"]),
        ("sum(inv(ones((2, 2))) @ x[:2])", ["singular"]),
        ("det(x[0]*eye(101))", ["limit of 100 rows"]),
        ("diff(x[0], x[1])", ["derivative"]),
        ("sum(reshape(x, (2, -1)))", ["do not fill"]),
        ("np.sum(x)", ["modules"]),
        ("x.sum()", ["sum(x)"]),
        ("sum(Sum(x[:k], (k, 1, 2)))", ["another length"]),
        ("interp(x[0], [0, 2, 1], [1, 2, 3])", ["increasing"]),
        ("max(x[3:])", ["nothing"]),
    ],
)
def test_a_mistake_with_arrays_gets_its_own_hint(text, words):
    problem = {"variables": {"x": {"shape": [3]}}, "parameters": {"A": np.ones((2, 3))}, "minimize": text}
    [fault] = faults_of({"problem": problem})
    assert all(word in fault.message for word in words), fault.message


@pytest.mark.parametrize(
    "text",
    [
        "sum([x].T @ [x])",
        "sum(cumsum(outer(t, t)*x[0]))",
        "sum(x[:, None] - x)",
        "x[0]*sum(ones((1000, 1000)))",
        "x[0]*sum(arange(1e15))",
        "logdet(x[0]*eye(90))",
        "sum(diag(x))",
        "sum(interp(x, t, t))",
        "sum(spline(t, t, x))",
        "sum(x[where(diag(t) > 0, 0, 1)])",
    ],
)
def test_the_limits_cover_the_new_forms(text):
    problem = {"variables": {"x": {"shape": [1000]}}, "parameters": {"t": np.arange(1000.0)}, "minimize": text}
    assert "limit" in faults_of({"problem": problem}, limits=Limits(terms=100_000))[0].message


def test_calls_within_calls_meet_the_limit():
    definitions = {"f0(a)": "sin(a)"} | {f"f{k}(a)": f"f{k - 1}(a) + f{k - 1}(2*a)" for k in range(1, 60)}
    assert (
        "limit"
        in faults_of({"problem": {"definitions": definitions, "minimize": "f59(x)"}}, limits=Limits(terms=10**6))[
            0
        ].message
    )


def test_arrays_are_typeset_as_written():
    problem = {"variables": {"x": {"shape": [2], "upper": "2*cap"}}, "parameters": {"A": np.eye(2), "cap": 1}}
    latex = validate({"problem": problem | {"minimize": "norm(A.T @ x - [1, 2], 1) + sum(x[1:])"}}).latex
    assert latex.objective == (
        r"\left\lVert {A}^{\top} \mathbin{@} x - \begin{bmatrix}1 \\ 2\end{bmatrix}\right\rVert _{1} + \sum x_{1{:}}"
    )
    assert latex.bounds["x"] == r"x \le 2 \cdot \mathit{cap}"


@pytest.mark.parametrize(
    "objective",
    [
        "x @ S @ x",
        "sum((A @ x - 1)**2)",
        "sum(softplus(t*(A @ x)))",
        "sum(sin(A @ x)*(B @ x))",
        "Sum(S[i, j]*x[i]*x[j], (i, 0, 149), (j, 0, 149))",
    ],
)
def test_dense_data_goes_through_matrices_with_the_same_derivatives(objective):
    random = np.random.default_rng(0)
    data = {
        "A": random.normal(size=(140, 150)),
        "B": random.normal(size=(140, 150)),
        "S": random.normal(size=(150, 150)),
    }
    lower, upper = np.full(150, -9.0), np.full(150, 9.0)
    lower[3] = upper[3] = 0.5
    problem = {"variables": {"x": {"lower": lower, "upper": upper}, "t": {}}, "parameters": data, "minimize": objective}
    statement = model_of(problem | {"constraints": ["(A @ x)[:2] <= t**2", "sum(exp(B @ x/20)) <= 1"]}).statement
    gathered = type(statement)(**vars(statement) | {"graph": with_matrices(statement.graph)})
    assert len(gathered.graph.child) < 3000
    x = random.normal(size=150) / 10
    plain, quick = (Program(each, 10**8).at(x) for each in (statement, gathered))
    for of in (
        lambda point: np.append(point.rows, point.objective),
        lambda point: np.append(point.gradient, point.gradient_terms),
        lambda point: point.program.dense_jacobian(point.jacobian),
        lambda point: dense_hessian(point, [1, 2, 3]),
    ):
        np.testing.assert_allclose(of(quick), of(plain), rtol=1e-9, atol=1e-9)


def test_a_large_fit_with_columns_in_any_units():
    random = np.random.default_rng(1)
    matrix, seen, units = random.normal(size=(600, 120)), random.normal(size=600), 10.0 ** random.integers(-6, 7, 120)
    problem = {"variables": {"x": {"shape": [120]}}, "parameters": {"A": matrix * units, "b": seen}}
    result = solve({"problem": problem | {"minimize": "norm(A @ x - b)**2"}})
    assert (result.outcome, result.warnings) == ("optimal", [])
    np.testing.assert_allclose(result.variables["x"] * units, np.linalg.lstsq(matrix, seen)[0], rtol=1e-6)


def test_dense_data_is_not_forecast_to_take_the_memory_of_as_many_terms():
    check_memory(model_of(least_squares(10_000)).statement, 400)
    with pytest.raises(RequestError, match="memory"):
        check_memory(model_of(decay(200_000)).statement, 400)
