"""The operations of the graph: one row each, with its value and its first and second derivatives.

A derivative takes the arguments and then the value y, which often gives the shorter and safer formula. The tests
hold every row against SymPy.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

Formula = Callable[..., Any]


@dataclass(frozen=True, slots=True, eq=False)
class Operation:
    name: str
    code: int
    value: Formula
    first: tuple[Formula, ...]  # by argument
    second: dict[tuple[int, int], Formula]  # by pair of arguments; a pair left out is zero
    increasing: bool
    nonnegative: bool
    smooth: bool


OPERATIONS: list[Operation] = []


def _operation(
    name: str,
    value: Formula,
    first: Formula | tuple[Formula, ...],
    second: Formula | dict[tuple[int, int], Formula] | None = None,
    *,
    increasing: bool = False,
    nonnegative: bool = False,
    smooth: bool = True,
) -> Operation:
    firsts = first if isinstance(first, tuple) else (first,)
    seconds = second if isinstance(second, dict) else {(0, 0): second} if second else {}
    OPERATIONS.append(Operation(name, len(OPERATIONS), value, firsts, seconds, increasing, nonnegative, smooth))
    return OPERATIONS[-1]


def _zero(*_: Any) -> float:
    return 0.0


def _bell(x: Any) -> Any:
    return 2 / math.sqrt(math.pi) * np.exp(-x * x)


def _trigamma(x: Any) -> Any:
    # ψ₁(x) = ζ(2, x) for x > 0, and ψ₁(x) + ψ₁(1 − x) = π²/sin²(πx).
    return np.where(x > 0, special.zeta(2, abs(x)), (np.pi / np.sin(np.pi * x)) ** 2 - special.zeta(2, 1 + abs(x)))


def _scaled_power(factor: Any, base: Any, exponent: Any) -> Any:
    return np.where(factor == 0, 0.0, factor * base**exponent)


# These three take any number of arguments, and the tape evaluates them itself.
VARIABLE = _operation("variable", _zero, ())
LINEAR = _operation("linear", _zero, ())
MAXIMUM = _operation("maximum", _zero, (), increasing=True, smooth=False)

PRODUCT = _operation("product", np.multiply, (lambda a, b, y: b, lambda a, b, y: a), {(0, 1): lambda a, b, y: 1.0})
SQUARE = _operation("square", np.square, lambda x, y: x + x, lambda x, y: 2.0, nonnegative=True)
RECIPROCAL = _operation("reciprocal", np.reciprocal, lambda x, y: -y * y, lambda x, y: 2 * y * y * y)
SQRT = _operation(
    "sqrt", np.sqrt, lambda x, y: 0.5 / y, lambda x, y: -0.25 / (x * y), increasing=True, nonnegative=True
)
# The exponent p is the node's parameter, which is passed after the argument.
POWER = _operation("power", np.power, lambda x, p, y: p * x ** (p - 1), lambda x, p, y: p * (p - 1) * x ** (p - 2))
VARIABLE_POWER = _operation(
    "variable_power",
    np.power,
    (lambda a, b, y: _scaled_power(b, a, b - 1), lambda a, b, y: special.xlogy(y, a)),
    {
        (0, 0): lambda a, b, y: _scaled_power(b * (b - 1), a, b - 2),
        (0, 1): lambda a, b, y: a ** (b - 1) + special.xlogy(b * a ** (b - 1), a),
        (1, 1): lambda a, b, y: special.xlogy(special.xlogy(y, a), a),
    },
)
ATAN2 = _operation(
    "atan2",
    np.arctan2,
    (lambda a, b, y: b / (a * a + b * b), lambda a, b, y: -a / (a * a + b * b)),
    {
        (0, 0): lambda a, b, y: -2 * a * b / (a * a + b * b) ** 2,
        (0, 1): lambda a, b, y: (a * a - b * b) / (a * a + b * b) ** 2,
        (1, 1): lambda a, b, y: 2 * a * b / (a * a + b * b) ** 2,
    },
)

EXP = _operation("exp", np.exp, lambda x, y: y, lambda x, y: y, increasing=True, nonnegative=True)
LOG = _operation("log", np.log, lambda x, y: 1 / x, lambda x, y: -1 / (x * x), increasing=True)
SIN = _operation("sin", np.sin, lambda x, y: np.cos(x), lambda x, y: -y)
COS = _operation("cos", np.cos, lambda x, y: -np.sin(x), lambda x, y: -y)
TAN = _operation("tan", np.tan, lambda x, y: 1 + y * y, lambda x, y: 2 * y * (1 + y * y))
ASIN = _operation("asin", np.arcsin, lambda x, y: (1 - x * x) ** -0.5, lambda x, y: x * (1 - x * x) ** -1.5)
ACOS = _operation("acos", np.arccos, lambda x, y: -((1 - x * x) ** -0.5), lambda x, y: -x * (1 - x * x) ** -1.5)
ATAN = _operation(
    "atan", np.arctan, lambda x, y: 1 / (1 + x * x), lambda x, y: -2 * x / (1 + x * x) ** 2, increasing=True
)
ACOT = _operation(
    "acot",
    lambda x: np.arctan(np.reciprocal(x + 0.0)),  # adding 0 turns −0 into 0: acot(0) = π/2
    lambda x, y: -1 / (1 + x * x),
    lambda x, y: 2 * x / (1 + x * x) ** 2,
)
SINH = _operation("sinh", np.sinh, lambda x, y: np.cosh(x), lambda x, y: y, increasing=True)
COSH = _operation("cosh", np.cosh, lambda x, y: np.sinh(x), lambda x, y: y, nonnegative=True)
TANH = _operation(
    "tanh", np.tanh, lambda x, y: np.cosh(x) ** -2, lambda x, y: -2 * y * np.cosh(x) ** -2, increasing=True
)
ASINH = _operation(
    "asinh", np.arcsinh, lambda x, y: (x * x + 1) ** -0.5, lambda x, y: -x * (x * x + 1) ** -1.5, increasing=True
)
ACOSH = _operation("acosh", np.arccosh, lambda x, y: (x * x - 1) ** -0.5, lambda x, y: -x * (x * x - 1) ** -1.5)
ATANH = _operation("atanh", np.arctanh, lambda x, y: 1 / (1 - x * x), lambda x, y: 2 * x / (1 - x * x) ** 2)
ERF = _operation("erf", special.erf, lambda x, y: _bell(x), lambda x, y: -2 * x * _bell(x), increasing=True)
ERFC = _operation("erfc", special.erfc, lambda x, y: -_bell(x), lambda x, y: 2 * x * _bell(x), nonnegative=True)
GAMMA = _operation(
    "gamma", special.gamma, lambda x, y: y * special.psi(x), lambda x, y: y * (special.psi(x) ** 2 + _trigamma(x))
)
LOGGAMMA = _operation("loggamma", special.loggamma, lambda x, y: special.psi(x), lambda x, y: _trigamma(x))

# At the kink the slope is that of one side, never 0, so that the peak of −|x| does not look stationary.
ABS = _operation("abs", np.abs, lambda x, y: np.copysign(1.0, x), nonnegative=True, smooth=False)
IS_POSITIVE = _operation("is_positive", lambda x: np.heaviside(x, 0.0), _zero, nonnegative=True, smooth=False)
FLOOR = _operation("floor", np.floor, _zero, smooth=False)
SELECT = _operation(
    "select",
    lambda condition, a, b: np.where(condition > 0, a, b),
    (_zero, lambda condition, a, b, y: condition > 0, lambda condition, a, b, y: ~(condition > 0)),
    smooth=False,
)
