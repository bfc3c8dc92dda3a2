"""Values and derivatives against SymPy."""

import numpy as np
import pytest
import sympy
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from cmo_engine.language.expanding.functions import FUNCTIONS
from tests.engine.helpers import dense_hessian, program_of

X, Y, Z = SYMBOLS = sympy.symbols("x y z", real=True)
SMOOTH = [
    getattr(sympy, function.name)
    for function in sorted(set(FUNCTIONS.values()), key=lambda function: function.name)
    if function.rule and 1 in function.arguments and function.name.islower() and hasattr(sympy, function.name)
    if function.name not in ("sign", "floor", "ceiling", "re", "im")
]
KINKED = [
    lambda a, b: sympy.Abs(a) + b,
    sympy.Max,
    sympy.Min,
    lambda a, b: sympy.sign(a) * b,
    lambda a, b: sympy.Heaviside(a) * b,
    lambda a, b: sympy.Piecewise((a, (b > 0.3) & (X < 1)), (b, (a <= 0) | ~(Y >= Z)), (a * b, True)),
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a / b,
    lambda a, b: a**b,
    sympy.atan2,
]
NUMBERS = [2, 3, -1, -2, sympy.Rational(1, 3), sympy.Rational(-5, 2), sympy.Float(0.7), sympy.pi, sympy.E]
POINTS = st.tuples(
    *(st.sampled_from([value * shift for value in (0.37, 0.81, 1.43, -0.59)]) for shift in (1, 1.13, 0.79))
)


def _built(rule, *arguments):
    try:
        return rule(*arguments)
    except (TypeError, ValueError):  # SymPy refuses to compare what is not real
        return X


def expressions(binary):
    def grow(parts):
        return st.one_of(
            st.builds(_built, st.sampled_from(SMOOTH), parts), st.builds(_built, st.sampled_from(binary), parts, parts)
        )

    return st.recursive(st.sampled_from([*SYMBOLS, *SYMBOLS, *map(sympy.S, NUMBERS)]), grow, max_leaves=5)


def real_value(expression, point):
    try:
        value = complex(sympy.S(expression).evalf(30, subs=dict(zip(SYMBOLS, point, strict=True))))
    except (TypeError, ValueError, ZeroDivisionError, OverflowError):
        return np.nan
    return value.real if not value.imag and abs(value) < 1e6 else np.nan


def is_tame(expression, point):
    """Every part is real and moderate, so that real arithmetic can follow SymPy's."""
    parts = [part for part in sympy.postorder_traversal(expression) if isinstance(part, sympy.Expr)]
    return all(np.isfinite(real_value(part, point)) for part in parts)


def matches_sympy(objective, row, point):
    """False where SymPy has no moderate value to compare with."""
    program = program_of({"minimize": str(objective), "constraints": [str(row)], "variables": ["x", "y", "z"]})
    lagrangian = objective + 0.6 * row
    hessian = [[real_value(lagrangian.diff(a, b), point) for a in SYMBOLS] for b in SYMBOLS]
    if not np.isfinite(hessian).all():
        return False
    with np.errstate(all="ignore"):
        at = program.at(np.array(point))
        found = [
            at.objective,
            at.gradient,
            program.dense_jacobian(at.jacobian)[0],
            dense_hessian(at, [0.6]),
        ]
    slopes = ([real_value(each.diff(symbol), point) for symbol in SYMBOLS] for each in (objective, row))
    for ours, theirs in zip(found, [real_value(objective, point), *slopes, hessian], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-8)
    return True


@settings(max_examples=150)
@given(expressions(BINARY), expressions(BINARY), POINTS)
def test_random_expressions_have_sympys_derivatives(objective, row, point):
    assume(is_tame(objective, point) and is_tame(row, point))
    assume(matches_sympy(objective, row, point))


@settings(max_examples=300)
@given(expressions(BINARY + KINKED), POINTS)
def test_what_sympy_prints_is_read_back_to_the_same_value(expression, point):
    assume(is_tame(expression, point) and not expression.has(sympy.arg))
    with np.errstate(all="ignore"):
        found = program_of({"minimize": str(expression), "variables": ["x", "y", "z"]}).at(np.array(point)).objective
    assert found == pytest.approx(real_value(expression, point), rel=1e-8, abs=1e-10)


@pytest.mark.parametrize("function", SMOOTH, ids=lambda function: function.__name__)
def test_each_function_of_the_table(function):
    points = [point for point in ((0.4, 0.9, 0), (1.7, 1.1, 0), (-1.1, 1.2, 0)) if is_tame(function(X * Y), point)]
    assert points
    for point in points:
        assert matches_sympy(function(X * Y), X**Y if point[0] > 0 else sympy.atan2(X, Y), point)


def test_low_powers_are_exact_at_zero():
    program = program_of({"minimize": "Sum(x**k, (k, 0, 3)) + Abs(x)**2"})
    at = program.at(np.zeros(1))
    assert (at.objective, at.gradient[0], at.hessian([])[0]) == (1, 1, 4)


def test_a_piece_that_is_not_chosen_may_be_undefined():
    with np.errstate(all="ignore"):
        at = program_of({"minimize": "Piecewise((sqrt(x)*log(x), x > 0), (x**2, True))"}).at(np.array([-2.0]))
        assert (at.objective, at.gradient[0], at.hessian([])[0]) == (4, -4, 2)


def test_a_dense_fit_goes_through_one_matrix_product():
    matrix = np.random.default_rng(0).normal(size=(80, 30))
    row = "Sum(A[i, j]*x[j], (j, 0, 29))"
    objective = f"Sum({row}**2, (i, 0, 79)) + Sum({row}*(Sum(x[j], (j, 0, 29))), (i, 0, 79))"
    program = program_of({"minimize": objective, "variables": {"x": {"shape": [30]}}, "parameters": {"A": matrix}})
    cross = np.outer(matrix.sum(axis=0), np.ones(30))
    assert program.hessian._block
    np.testing.assert_allclose(dense_hessian(program.at(np.ones(30)), []), 2 * matrix.T @ matrix + cross + cross.T)


def test_patterns_hold_no_structural_zeros():
    chain = {"expression": "x[k]*x[k + 1] = 1", "for": {"k": [0, 998]}}
    program = program_of(
        {"minimize": "Sum(x[k], (k, 0, 999))", "constraints": [chain], "variables": {"x": {"shape": [1000]}}}
    )
    assert (len(program.jacobian_rows), len(program.hessian.rows)) == (1998, 999)
