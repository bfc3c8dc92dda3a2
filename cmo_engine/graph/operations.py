"""The operations of the graph: one row each, with its value and its first and second derivatives.

A derivative takes the arguments and then the value y, which often gives the shorter and safer formula. The tests
hold every row against SymPy.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import special

Formula = Callable[..., Any]
Interval = tuple[float, float]
Trend = Literal["rising", "falling", "even"]  # an even function rises with |x|
Bends = tuple[int, int]  # the sign of the second derivative left and right of 0; 0 where it has no one sign
CONVEX, CONCAVE, S_SHAPED, STEEPENING = (1, 1), (-1, -1), (1, -1), (-1, 1)
ANYWHERE, NONNEGATIVE, WITHIN_ONE = (-np.inf, np.inf), (0.0, np.inf), (-1.0, 1.0)


@dataclass(frozen=True, slots=True, eq=False)
class Operation:
    name: str
    code: int
    value: Formula
    first: tuple[Formula, ...]  # by argument
    second: dict[tuple[int, int], Formula]  # by pair of arguments; a pair left out is zero
    trend: Trend | None
    bends: Bends
    domain: Interval  # of the first argument
    span: Interval  # of the value
    smooth: bool


OPERATIONS: list[Operation] = []


def _operation(
    name: str,
    value: Formula,
    first: Formula | tuple[Formula, ...],
    second: Formula | dict[tuple[int, int], Formula] | None = None,
    *,
    trend: Trend | None = None,
    bends: Bends = (0, 0),
    domain: Interval = ANYWHERE,
    span: Interval = ANYWHERE,
    smooth: bool = True,
) -> Operation:
    firsts = first if isinstance(first, tuple) else (first,)
    seconds = second if isinstance(second, dict) else {(0, 0): second} if second else {}
    OPERATIONS.append(Operation(name, len(OPERATIONS), value, firsts, seconds, trend, bends, domain, span, smooth))
    return OPERATIONS[-1]


def _zero(*_: Any) -> float:
    return 0.0


def _bell(x: Any) -> Any:
    return 2 / math.sqrt(math.pi) * np.exp(-x * x)


def _hazard(x: Any) -> Any:
    return 2 / math.sqrt(math.pi) / special.erfcx(x)


def _trigamma(x: Any) -> Any:
    # ψ₁(x) = ζ(2, x) for x > 0, and ψ₁(x) + ψ₁(1 − x) = π²/sin²(πx).
    return np.where(x > 0, special.zeta(2, abs(x)), (np.pi / np.sin(np.pi * x)) ** 2 - special.zeta(2, 1 + abs(x)))


def _tetragamma(x: Any) -> Any:
    reflected = 2 * np.pi**3 * np.cos(np.pi * x) / np.sin(np.pi * x) ** 3
    return np.where(x > 0, -2 * special.zeta(3, abs(x)), -2 * special.zeta(3, 1 + abs(x)) - reflected)


def _lambert_w(branch: int) -> Formula:
    def value(x: Any) -> Any:
        w = np.where(x == -1 / math.e, -1.0, special.lambertw(x, branch, 1e-15))  # SciPy has NaN at the branch point
        return np.where(w.imag == 0, w.real, np.nan)[()]

    return value


def _of_neighbours(bessel: Formula, order: Any, x: Any, apart: int, sign: int) -> Any:
    return (bessel(order - apart, x) + sign * bessel(order + apart, x)) / 2


def _scaled_power(factor: Any, base: Any, exponent: Any) -> Any:
    return np.where(factor == 0, 0.0, factor * base**exponent)


def _times_log(power: Any, base: Any) -> Any:
    """A power of 0 does not change with its exponent, be it 0 or ∞."""
    return np.where(base == 0, 0.0, special.xlogy(power, base))


# The tape evaluates these itself, down to OF_FACTORS.
VARIABLE = _operation("variable", _zero, ())
MATRIX_ROW = _operation("matrix_row", _zero, ())
LINEAR = _operation("linear", _zero, ())
MAXIMUM = _operation("maximum", _zero, (), smooth=False, trend="rising", bends=CONVEX)
# The largest argument, as a constant: for a shift that cancels, and only keeps numbers in range.
PEAK = _operation("peak", _zero, (), trend="rising")
# Of as many of its arguments as its parameter says.
SUM_LARGEST = _operation("sum_largest", _zero, (), smooth=False, trend="rising", bends=CONVEX)
# A matrix, and a number that comes of factoring it. Both count as constants; see evaluation/factors.py.
FACTORS = _operation("factors", _zero, ())
OF_FACTORS = _operation("of_factors", _zero, ())
HELD = (PEAK, FACTORS, OF_FACTORS)  # no derivative passes through these
# The value of its second argument, with the derivatives of its first.
EXPANDED = _operation("expanded", lambda expansion, value: value, (lambda *_: 1.0, _zero))

PRODUCT = _operation("product", np.multiply, (lambda a, b, y: b, lambda a, b, y: a), {(0, 1): lambda a, b, y: 1.0})
SQUARE = _operation("square", np.square, lambda x, y: x + x, lambda x, y: 2.0, trend="even", bends=CONVEX)
RECIPROCAL = _operation("reciprocal", np.reciprocal, lambda x, y: -y * y, lambda x, y: 2 * y * y * y)
SQRT = _operation(
    "sqrt",
    np.sqrt,
    lambda x, y: 0.5 / y,
    lambda x, y: -0.25 / (x * y),
    trend="rising",
    bends=CONCAVE,
    domain=NONNEGATIVE,
)
# The exponent p is the node's parameter, which is passed after the argument.
POWER = _operation("power", np.power, lambda x, p, y: p * x ** (p - 1), lambda x, p, y: p * (p - 1) * x ** (p - 2))
VARIABLE_POWER = _operation(
    "variable_power",
    np.power,
    (lambda a, b, y: _scaled_power(b, a, b - 1), lambda a, b, y: _times_log(y, a)),
    {
        (0, 0): lambda a, b, y: _scaled_power(b * (b - 1), a, b - 2),
        (0, 1): lambda a, b, y: a ** (b - 1) + special.xlogy(b * a ** (b - 1), a),
        (1, 1): lambda a, b, y: _times_log(_times_log(y, a), a),
    },
    domain=NONNEGATIVE,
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

EXP = _operation("exp", np.exp, lambda x, y: y, lambda x, y: y, trend="rising", bends=CONVEX)
LOG = _operation(
    "log", np.log, lambda x, y: 1 / x, lambda x, y: -1 / (x * x), trend="rising", bends=CONCAVE, domain=NONNEGATIVE
)
SIN = _operation("sin", np.sin, lambda x, y: np.cos(x), lambda x, y: -y, span=WITHIN_ONE)
COS = _operation("cos", np.cos, lambda x, y: -np.sin(x), lambda x, y: -y, span=WITHIN_ONE)
TAN = _operation("tan", np.tan, lambda x, y: 1 + y * y, lambda x, y: 2 * y * (1 + y * y))
ASIN = _operation(
    "asin",
    np.arcsin,
    lambda x, y: (1 - x * x) ** -0.5,
    lambda x, y: x * (1 - x * x) ** -1.5,
    trend="rising",
    bends=STEEPENING,
    domain=WITHIN_ONE,
)
ACOS = _operation(
    "acos",
    np.arccos,
    lambda x, y: -((1 - x * x) ** -0.5),
    lambda x, y: -x * (1 - x * x) ** -1.5,
    trend="falling",
    bends=S_SHAPED,
    domain=WITHIN_ONE,
)
ATAN = _operation(
    "atan",
    np.arctan,
    lambda x, y: 1 / (1 + x * x),
    lambda x, y: -2 * x / (1 + x * x) ** 2,
    trend="rising",
    bends=S_SHAPED,
)
ACOT = _operation(
    "acot",
    lambda x: np.arctan(np.reciprocal(x + 0.0)),  # adding 0 turns −0 into 0: acot(0) = π/2
    lambda x, y: -1 / (1 + x * x),
    lambda x, y: 2 * x / (1 + x * x) ** 2,
)
SINH = _operation("sinh", np.sinh, lambda x, y: np.cosh(x), lambda x, y: y, trend="rising", bends=STEEPENING)
COSH = _operation("cosh", np.cosh, lambda x, y: np.sinh(x), lambda x, y: y, trend="even", bends=CONVEX)
TANH = _operation(
    "tanh",
    np.tanh,
    lambda x, y: np.cosh(x) ** -2,
    lambda x, y: -2 * y * np.cosh(x) ** -2,
    trend="rising",
    bends=S_SHAPED,
)
ASINH = _operation(
    "asinh",
    np.arcsinh,
    lambda x, y: (x * x + 1) ** -0.5,
    lambda x, y: -x * (x * x + 1) ** -1.5,
    trend="rising",
    bends=S_SHAPED,
)
ACOSH = _operation(
    "acosh",
    np.arccosh,
    lambda x, y: (x * x - 1) ** -0.5,
    lambda x, y: -x * (x * x - 1) ** -1.5,
    trend="rising",
    bends=CONCAVE,
    domain=(1.0, np.inf),
)
ATANH = _operation(
    "atanh",
    np.arctanh,
    lambda x, y: 1 / (1 - x * x),
    lambda x, y: 2 * x / (1 - x * x) ** 2,
    trend="rising",
    bends=STEEPENING,
    domain=WITHIN_ONE,
)
ERF = _operation(
    "erf", special.erf, lambda x, y: _bell(x), lambda x, y: -2 * x * _bell(x), trend="rising", bends=S_SHAPED
)
ERFC = _operation(
    "erfc", special.erfc, lambda x, y: -_bell(x), lambda x, y: 2 * x * _bell(x), trend="falling", bends=STEEPENING
)
LOG_ERFC = _operation(
    "log_erfc",
    lambda x: special.log_ndtr(-math.sqrt(2) * x) + math.log(2),
    lambda x, y: -_hazard(x),
    lambda x, y: _hazard(x) * (2 * x - _hazard(x)),
    trend="falling",
    bends=CONCAVE,
)
GAMMA = _operation(
    "gamma", special.gamma, lambda x, y: y * special.psi(x), lambda x, y: y * (special.psi(x) ** 2 + _trigamma(x))
)
LOGGAMMA = _operation(
    "loggamma",
    special.loggamma,
    lambda x, y: special.psi(x),
    lambda x, y: _trigamma(x),
    bends=CONVEX,
    domain=NONNEGATIVE,
)
DIGAMMA = _operation("digamma", special.psi, lambda x, y: _trigamma(x), lambda x, y: _tetragamma(x), bends=(0, -1))
LOG1P = _operation(
    "log1p",
    np.log1p,
    lambda x, y: 1 / (1 + x),
    lambda x, y: -1 / (1 + x) ** 2,
    trend="rising",
    bends=CONCAVE,
    domain=(-1.0, np.inf),
)
EXPM1 = _operation("expm1", np.expm1, lambda x, y: np.exp(x), lambda x, y: np.exp(x), trend="rising", bends=CONVEX)
SOFTPLUS = _operation(
    "softplus",
    special.softplus,
    lambda x, y: special.expit(x),
    lambda x, y: special.expit(x) * special.expit(-x),
    trend="rising",
    bends=CONVEX,
)
# With a threshold of 1.
HUBER = _operation(
    "huber",
    lambda x: special.huber(1.0, x),
    lambda x, y: np.clip(x, -1, 1),
    lambda x, y: abs(x) <= 1,
    trend="even",
    bends=CONVEX,
)
XLOGY = _operation(
    "xlogy",
    special.xlogy,
    (lambda a, b, y: np.log(b), lambda a, b, y: a / b),
    {(0, 1): lambda a, b, y: 1 / b, (1, 1): lambda a, b, y: -a / (b * b)},
)
_LAMBERT_SLOPES = lambda x, y: np.exp(-y) / (1 + y), lambda x, y: -np.exp(-2 * y) * (y + 2) / (1 + y) ** 3
LAMBERT_W = _operation(
    "lambert_w", _lambert_w(0), *_LAMBERT_SLOPES, trend="rising", bends=CONCAVE, domain=(-1 / math.e, np.inf)
)
LOWER_LAMBERT_W = _operation(
    "lower_lambert_w", _lambert_w(-1), *_LAMBERT_SLOPES, trend="falling", domain=(-1 / math.e, 0.0)
)
# The first argument is the order, which is a constant.
BESSEL_J = _operation(
    "bessel_j",
    special.jv,
    (_zero, lambda n, x, y: _of_neighbours(special.jv, n, x, 1, -1)),
    {(1, 1): lambda n, x, y: (_of_neighbours(special.jv, n, x, 2, 1) - y) / 2},
)
BESSEL_I = _operation(
    "bessel_i",
    special.iv,
    (_zero, lambda n, x, y: _of_neighbours(special.iv, n, x, 1, 1)),
    {(1, 1): lambda n, x, y: (_of_neighbours(special.iv, n, x, 2, 1) + y) / 2},
)
# The nodes' curves are passed after the argument.
SPLINE = _operation(
    "spline", lambda x, curves: curves(x, 0), lambda x, curves, y: curves(x, 1), lambda x, curves, y: curves(x, 2)
)

# At the kink the slope is that of one side, never 0, so that the peak of −|x| does not look stationary.
ABS = _operation("abs", np.abs, lambda x, y: np.copysign(1.0, x), smooth=False, trend="even", bends=CONVEX)
IS_POSITIVE = _operation("is_positive", lambda x: np.heaviside(x, 0.0), _zero, smooth=False, trend="rising")
FLOOR = _operation("floor", np.floor, _zero, smooth=False, trend="rising")
SELECT = _operation(
    "select",
    lambda condition, a, b: np.where(condition > 0, a, b),
    (_zero, lambda condition, a, b, y: condition > 0, lambda condition, a, b, y: ~(condition > 0)),
    smooth=False,
)
