"""The functions that an expression may call: one row each, with SymPy's name and meaning."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from cmo_engine.graph import operations as op
from cmo_engine.graph.algebra import Algebra, Value, add, scale, subtract
from cmo_engine.graph.operations import Operation

Rule = Callable[..., Value]  # takes the Algebra, then the arguments
ANY_NUMBER = range(1, 10**9)


@dataclass(frozen=True)
class Function:
    name: str
    rule: Rule | None  # None for those whose arguments are not all numbers; the expander reads them itself
    arguments: range = range(1, 2)
    latex: str = ""  # a format string; by default the name is set upright before the arguments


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


def _minimum(algebra: Algebra, *values: Value) -> Value:
    return scale(algebra.maximum([scale(value, -1.0) for value in values]), -1.0)


def _sign(algebra: Algebra, x: Value) -> Value:
    return subtract(algebra.apply(op.IS_POSITIVE, x), algebra.apply(op.IS_POSITIVE, scale(x, -1.0)))


def _heaviside(algebra: Algebra, x: Value, at_zero: Value = 0.5) -> Value:
    above, below = algebra.apply(op.IS_POSITIVE, x), algebra.apply(op.IS_POSITIVE, scale(x, -1.0))
    return add([above, algebra.multiply([at_zero, add([1.0, above, below], [1, -1, -1])])], [1, 1])


def _mod(algebra: Algebra, x: Value, divisor: Value) -> Value:
    return subtract(x, algebra.multiply([divisor, algebra.apply(op.FLOOR, algebra.multiply([x], [divisor]))]))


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
    Function("Max", lambda algebra, *values: algebra.maximum(values), ANY_NUMBER),
    Function("Min", _minimum, ANY_NUMBER),
    Function("sign", _sign),
    Function("Heaviside", _heaviside, range(1, 3)),
    Function("floor", _direct(op.FLOOR), latex=r"\left\lfloor {0}\right\rfloor "),
    Function(
        "ceiling",
        lambda algebra, x: scale(algebra.apply(op.FLOOR, scale(x, -1.0)), -1.0),
        latex=r"\left\lceil {0}\right\rceil ",
    ),
    Function("Mod", _mod, _TWO),
    # SymPy prints these for symbols that it does not know to be real.
    Function("re", lambda algebra, x: x),
    Function("im", lambda algebra, x: 0.0),
    Function("Sum", None, range(2, 10**9)),
    Function("Product", None, range(2, 10**9)),
    Function("Piecewise", None, ANY_NUMBER),
]

FUNCTIONS = {function.name.lower(): function for function in _TABLE}
FUNCTIONS |= {"ln": FUNCTIONS["log"], "ceil": FUNCTIONS["ceiling"]}
FUNCTIONS |= {
    "arc" + name[1:]: function for name, function in FUNCTIONS.items() if name[0] == "a" and name not in ("abs",)
}


def function_named(name: str) -> Function | None:
    """The function of this name, in any case."""
    return FUNCTIONS.get(name.lower())
