"""The functions that an expression may call: one row each, with SymPy's name and meaning."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cmo_engine.graph import operations as op
from cmo_engine.graph.algebra import Algebra, Form, Value, add, checked, scale, subtract
from cmo_engine.graph.missing import passed_on
from cmo_engine.graph.operations import Operation
from cmo_engine.language.expanding import (
    conditions,
    linear_algebra,
    piecewise,
    predicates,
    reductions,
    running,
    shaping,
    square_matrices,
    tables,
)
from cmo_engine.language.expanding.reductions import Special
from cmo_engine.language.reading.syntax import ExpressionError

Rule = Callable[..., Value]  # takes the Algebra, then the arguments
_ANY = 10**9


@dataclass(frozen=True)
class Function:
    name: str
    rule: Rule | None  # for one that acts on numbers, entry by entry
    arguments: range = range(1, 2)
    latex: str = ""  # a format string; by default the name is set upright before the arguments
    special: Special | None = None  # for one that reads its arguments itself


def _special(name: str, special: Special, least: int = 1, most: int = 0, latex: str = "") -> Function:
    return Function(name, None, range(least, (most or least) + 1), latex, special)


def _direct(operation: Operation) -> Rule:
    return lambda algebra, *arguments: algebra.apply(operation, *arguments)


def _one_over(operation: Operation) -> Rule:
    return lambda algebra, x: algebra.power(algebra.apply(operation, x), -1.0)


def _of_reciprocal(operation: Operation) -> Rule:
    return lambda algebra, x: algebra.apply(operation, algebra.power(x, -1.0))


def _log(algebra: Algebra, x: Value, base: Value = math.e) -> Value:
    return algebra.multiply([algebra.apply(op.LOG, x)], [algebra.apply(op.LOG, base)])


def _log_to(base: float, exact: Callable[[float], float]) -> Rule:
    # log10(1000) may serve as an index, and log(1000)/log(10) falls just short of 3.
    return lambda algebra, x: exact(x) if type(x) is float and x > 0 else _log(algebra, x, base)


def _sign(algebra: Algebra, x: Value) -> Value:
    return subtract(algebra.apply(op.IS_POSITIVE, x), algebra.apply(op.IS_POSITIVE, scale(x, -1.0)))


def _heaviside(algebra: Algebra, x: Value, at_zero: Value = 0.5) -> Value:
    above, below = algebra.apply(op.IS_POSITIVE, x), algebra.apply(op.IS_POSITIVE, scale(x, -1.0))
    return add([above, algebra.multiply([at_zero, add([1.0, above, below], [1, -1, -1])])], [1, 1])


def _mod(algebra: Algebra, x: Value, divisor: Value) -> Value:
    return subtract(x, algebra.multiply([divisor, algebra.apply(op.FLOOR, algebra.multiply([x], [divisor]))]))


def _floor_divide(algebra: Algebra, x: Value, divisor: Value) -> Value:
    if Form not in (type(x), type(divisor)):
        return checked(passed_on(np.floor_divide(x, divisor), [x, divisor]))  # type: ignore[no-any-return,arg-type]
    return algebra.apply(op.FLOOR, algebra.multiply([x], [divisor]))


def _ceiling(algebra: Algebra, x: Value) -> Value:
    return scale(algebra.apply(op.FLOOR, scale(x, -1.0)), -1.0)


def _round(algebra: Algebra, x: Value, digits: Value = 0.0) -> Value:
    """Halves go to the even side, as in NumPy: floor(x/2 + ¼) + ceiling(x/2 − ¼)."""
    factor = algebra.power(10.0, _data(digits, "The digits of round"))
    x = algebra.multiply([x, factor])
    if type(x) is not Form:
        return algebra.multiply([checked(np.rint(x))], [factor])  # type: ignore[arg-type]
    parts = algebra.apply(op.FLOOR, subtract(scale(x, 0.5), -0.25)), _ceiling(algebra, subtract(scale(x, 0.5), 0.25))
    return algebra.multiply([add(parts, [1, 1])], [factor])


def _data(value: Value, role: str) -> Any:
    if type(value) is Form:
        raise ExpressionError(f"{role} cannot depend on a variable.")
    return value


def _expit(algebra: Algebra, x: Value) -> Value:
    """Written out, so that the stable forms can see into its logarithm, and into that of 1 − expit(x)."""
    if type(x) is not Form:
        return algebra.apply(op.EXP, scale(algebra.apply(op.SOFTPLUS, scale(x, -1.0)), -1.0))
    return algebra.power(subtract(algebra.apply(op.EXP, scale(x, -1.0)), -1.0), -1.0)


def _xlogy(algebra: Algebra, x: Value, y: Value) -> Value:
    if type(x) is Form and type(y) is Form:
        return algebra.apply(op.XLOGY, x, y)
    return algebra.multiply([x, algebra.apply(op.LOG, y if type(x) is Form else algebra.select(x != 0, y, 1.0))])


def _huber(algebra: Algebra, r: Value, delta: Value) -> Value:
    if type(delta) is not Form and np.any(np.less_equal(delta, 0)):  # type: ignore[arg-type]
        raise ExpressionError("In huber(r, delta), delta must be above 0.")
    return algebra.multiply([delta, delta, algebra.apply(op.HUBER, algebra.multiply([r], [delta]))])


def _lambert_w(algebra: Algebra, x: Value, branch: Value = 0.0) -> Value:
    if type(branch) is not float or branch not in (0, -1):
        raise ExpressionError("The real branches of LambertW are 0 and -1.")
    return algebra.apply(op.LOWER_LAMBERT_W if branch else op.LAMBERT_W, x)


def _bessel(operation: Operation) -> Rule:
    return lambda algebra, order, x: algebra.apply(operation, _data(order, "The order of a Bessel function"), x)


def _polygamma(algebra: Algebra, order: Value, x: Value) -> Value:
    if type(order) is not float or order:
        raise ExpressionError("Only polygamma(0, x) is supported, which is digamma(x).")
    return algebra.apply(op.DIGAMMA, x)


def _hypot(algebra: Algebra, *values: Value) -> Value:
    return algebra.power(add([algebra.power(value, 2.0) for value in values], [1] * len(values)), 0.5)


def _normpdf(algebra: Algebra, x: Value) -> Value:
    return scale(algebra.apply(op.EXP, scale(algebra.power(x, 2.0), -0.5)), (2 * math.pi) ** -0.5)


_TWO = range(2, 3)
_TABLE = [
    Function("exp", _direct(op.EXP)),
    Function("log", _log, range(1, 3)),
    Function("log10", _log_to(10.0, math.log10), latex=r"\log_{{10}}\left({0}\right)"),
    Function("log2", _log_to(2.0, math.log2), latex=r"\log_{{2}}\left({0}\right)"),
    Function("sqrt", lambda algebra, x: algebra.power(x, 0.5), latex=r"\sqrt{{{0}}}"),
    Function("cbrt", lambda algebra, x: algebra.power(x, 1 / 3), latex=r"\sqrt[3]{{{0}}}"),
    Function("root", lambda algebra, x, n: algebra.power(x, algebra.power(n, -1.0)), _TWO, r"\sqrt[{{{1}}}]{{{0}}}"),
    Function("Rational", lambda algebra, p, q=1.0: algebra.multiply([p], [q]), range(1, 3)),
    Function("sin", _direct(op.SIN)),
    Function("cos", _direct(op.COS)),
    Function("tan", _direct(op.TAN)),
    Function("cot", _one_over(op.TAN)),
    Function("sec", _one_over(op.COS)),
    Function("csc", _one_over(op.SIN)),
    Function("asin", _direct(op.ASIN)),
    Function("acos", _direct(op.ACOS)),
    Function("atan", _direct(op.ATAN)),
    Function("acot", _direct(op.ACOT)),
    Function("asec", _of_reciprocal(op.ACOS)),
    Function("acsc", _of_reciprocal(op.ASIN)),
    Function("atan2", _direct(op.ATAN2), _TWO),
    Function("sinh", _direct(op.SINH)),
    Function("cosh", _direct(op.COSH)),
    Function("tanh", _direct(op.TANH)),
    Function("coth", _one_over(op.TANH)),
    Function("sech", _one_over(op.COSH)),
    Function("csch", _one_over(op.SINH)),
    Function("asinh", _direct(op.ASINH)),
    Function("acosh", _direct(op.ACOSH)),
    Function("atanh", _direct(op.ATANH)),
    Function("acoth", _of_reciprocal(op.ATANH)),
    Function("asech", _of_reciprocal(op.ACOSH)),
    Function("acsch", _of_reciprocal(op.ASINH)),
    Function("erf", _direct(op.ERF)),
    Function("erfc", _direct(op.ERFC)),
    Function("gamma", _direct(op.GAMMA), latex=r"\Gamma\left({0}\right)"),
    Function("loggamma", _direct(op.LOGGAMMA), latex=r"\log\Gamma\left({0}\right)"),
    Function("factorial", lambda algebra, x: algebra.apply(op.GAMMA, subtract(x, -1.0)), latex=r"\left({0}\right)!"),
    Function("Abs", _direct(op.ABS), latex=r"\left|{0}\right|"),
    Function("log1p", _direct(op.LOG1P)),
    Function("expm1", _direct(op.EXPM1)),
    Function("pow", Algebra.power, _TWO, r"\left({0}\right)^{{{1}}}"),
    Function("hypot", _hypot, range(2, _ANY)),
    Function("xlogy", _xlogy, _TWO),
    Function("expit", _expit),
    Function("softplus", _direct(op.SOFTPLUS)),
    Function(
        "normcdf",
        lambda algebra, x: scale(algebra.apply(op.ERFC, scale(x, -(0.5**0.5))), 0.5),
        latex=r"\Phi\left({0}\right)",
    ),
    Function("normpdf", _normpdf, latex=r"\varphi\left({0}\right)"),
    Function("huber", _huber, _TWO),
    Function("LambertW", _lambert_w, range(1, 3)),
    Function("digamma", _direct(op.DIGAMMA), latex=r"\psi\left({0}\right)"),
    Function("polygamma", _polygamma, _TWO),
    Function("besselj", _bessel(op.BESSEL_J), _TWO, r"J_{{{0}}}\left({1}\right)"),
    Function("besseli", _bessel(op.BESSEL_I), _TWO, r"I_{{{0}}}\left({1}\right)"),
    Function("round", _round, range(1, 3)),
    Function("sign", _sign),
    Function("Heaviside", _heaviside, range(1, 3)),
    Function("floor", _direct(op.FLOOR), latex=r"\left\lfloor {0}\right\rfloor "),
    Function("ceiling", _ceiling, latex=r"\left\lceil {0}\right\rceil "),
    Function("Mod", _mod, _TWO),
    Function("//", _floor_divide, _TWO, r"\left\lfloor \frac{{{0}}}{{{1}}}\right\rfloor "),
    # SymPy prints these for symbols that it does not know to be real.
    Function("re", lambda algebra, x: x),
    Function("im", lambda algebra, x: 0.0),
    *(_special(name, reductions.reduction(name.lower()), 1, _ANY) for name in ("Sum", "Product", "mean", "Max", "Min")),
    *(_special(name, reductions.reduction(name), 1, _ANY) for name in ("nansum", "nanmean")),
    *(_special(name, conditions.connective(name), 2) for name in ("Implies", "Xor", "Equivalent")),
    _special("any", predicates.quantifier(is_all=False), 1, _ANY),
    _special("all", predicates.quantifier(is_all=True), 1, _ANY),
    _special("isin", predicates.isin, 2),
    _special("alldifferent", predicates.alldifferent, 1, _ANY),
    _special("isnan", conditions.isnan),
    _special("nan_to_num", conditions.nan_to_num, 1, 2),
    _special("cumsum", running.cumulative("sum"), 1, 2),
    _special("cummax", running.cumulative("max"), 1, 2),
    _special("norm", reductions.norm, 1, 4),
    _special("logsumexp", reductions.logsumexp, 1, 3),
    _special("var", reductions.variance, 1, 4),
    _special("std", partial(reductions.variance, power=0.5), 1, 4),
    _special("sum_largest", reductions.sum_largest, 2, 3),
    _special("clip", reductions.clip, 2, 3),
    _special("zeros", shaping.filled_with(0.0), 1, _ANY, r"\mathbf{{0}}_{{{0}}}"),
    _special("ones", shaping.filled_with(1.0), 1, _ANY, r"\mathbf{{1}}_{{{0}}}"),
    _special("eye", shaping.eye, 1, 3, r"I_{{{0}}}"),
    _special("arange", shaping.arange, 1, 3),
    _special("linspace", shaping.linspace, 2, 4),
    _special("reshape", shaping.reshape, 2, _ANY),
    _special("concatenate", shaping.concatenate, 1, 2),
    _special("roll", shaping.roll, 2, 3),
    _special("diff", shaping.diff, 1, 3, r"\Delta\left({0}\right)"),
    _special("outer", shaping.outer, 2, 2, r"\left({0}\right)\left({1}\right)^{{\top}}"),
    _special("det", square_matrices.det, latex=r"\det\left({0}\right)"),
    _special("logdet", square_matrices.logdet, latex=r"\log\det\left({0}\right)"),
    _special("inv", square_matrices.inv, latex=r"\left({0}\right)^{{-1}}"),
    _special("solve", square_matrices.solve, 2, 2, r"\left({0}\right)^{{-1}}\left({1}\right)"),
    _special("dot", linear_algebra.dot, 2),
    _special("transpose", linear_algebra.transpose),
    _special("trace", linear_algebra.trace),
    _special("diag", linear_algebra.diag),
    _special("len", linear_algebra.length),
    _special("Piecewise", piecewise.piecewise, 1, _ANY),
    _special("where", piecewise.where, 3),
    _special("interp", tables.interp, 3),
    _special("spline", tables.spline, 3),
]
_OTHER_NAMES = {
    "ln": "log",
    "ceil": "ceiling",
    "prod": "product",
    "sigmoid": "expit",
    "logistic": "expit",
    "@": "dot",
    ">>": "implies",
    ".t": "transpose",
}

FUNCTIONS = {function.name.lower(): function for function in _TABLE}
FUNCTIONS |= {"arc" + name[1:]: function for name, function in FUNCTIONS.items() if name[0] == "a" and name != "abs"}
FUNCTIONS |= {name: FUNCTIONS[own] for name, own in _OTHER_NAMES.items()}


def function_named(name: str) -> Function | None:
    """The function of this name, in any case."""
    return FUNCTIONS.get(name.lower())
