"""Expressions in SCIP's text format, which has sums, products, powers, abs, exp, log, sin and cos.

SCIP's tolerances are absolute. So each expression is a factor times a text whose size is moderate.
"""

import math
from collections.abc import Callable, Iterable
from functools import reduce
from typing import NamedTuple

from cmo_engine.graph import operations as op

_MODERATE = 2.0**-3, 2.0**7  # sizes within these are left as they are written


class Term(NamedTuple):
    factor: float
    text: str = ""  # empty for a constant


def moderating(size: float) -> float:
    """Returns the power of 2 by which to divide a number of this size."""
    return 1.0 if _MODERATE[0] <= size <= _MODERATE[1] or not 0 < size < math.inf else 2.0 ** round(math.log2(size))


def total(terms: Iterable[tuple[float, Term]], constant: float = 0.0) -> Term:
    weighted = [Term(weight * term.factor, term.text) for weight, term in terms]
    constant += sum(each.factor for each in weighted if not each.text)
    if not (weighted := [each for each in weighted if each.text and each.factor]):
        return Term(constant)
    if len(weighted) == 1 and not constant:
        return weighted[0]
    unit = moderating(max(abs(each.factor) for each in weighted))
    parts = [f"{each.factor / unit:+.17g}*{each.text}" for each in weighted]
    return Term(unit, f"({''.join(parts)}{constant / unit:+.17g})")


def product(left: Term, right: Term) -> Term:
    return Term(
        left.factor * right.factor,
        f"({left.text}*{right.text})" if left.text and right.text else left.text + right.text,
    )


def power(base: Term, exponent: float) -> Term:
    if not base.text:
        return Term(math.pow(base.factor, exponent))
    return Term(abs(base.factor) ** exponent, f"({_times(math.copysign(1, base.factor), base)}^({exponent!r}))")


def _times(factor: float, term: Term) -> str:
    return term.text if factor == 1 else f"({factor!r}*{term.text})"


def _function(name: str) -> Callable[[Term], Term]:
    return lambda x: Term(1.0, f"{name}({_times(x.factor, x)})") if x.text else Term(getattr(math, name)(x.factor))


_exp, _sin, _cos = map(_function, ("exp", "sin", "cos"))


def _log(x: Term) -> Term:
    if not x.text:
        return Term(math.log(x.factor))
    return _plus(Term(1.0, f"log({_times(math.copysign(1, x.factor), x)})"), math.log(abs(x.factor)))


def _abs(x: Term) -> Term:
    return Term(abs(x.factor), x.text and f"abs({x.text})")


def _plus(x: Term, constant: float, factor: float = 1.0) -> Term:
    return total([(factor, x)], constant)


def _larger(a: Term, b: Term) -> Term:
    return total([(0.5, a), (0.5, b), (0.5, _abs(total([(1.0, a), (-1.0, b)])))])


def _hyperbolic(sign: float) -> Callable[[Term], Term]:
    return lambda x: total([(0.5, _exp(x)), (sign / 2, _exp(_plus(x, 0, -1)))])


def _area(shift: float) -> Callable[[Term], Term]:
    return lambda x: _log(total([(1.0, x), (1.0, power(_plus(power(x, 2), shift), 0.5))]))


FUNCTIONS: dict[op.Operation, Callable[..., Term]] = {
    op.PRODUCT: product,
    op.EXP: _exp,
    op.LOG: _log,
    op.SIN: _sin,
    op.COS: _cos,
    op.ABS: _abs,
    op.MAXIMUM: lambda *each: reduce(_larger, each),
    op.PEAK: lambda *_: Term(0.0),  # any shift cancels
    op.VARIABLE_POWER: lambda a, b: _exp(product(b, _log(a))),
    op.XLOGY: lambda a, b: product(a, _log(b)),
    op.LOG1P: lambda x: _log(_plus(x, 1)),
    op.EXPM1: lambda x: _plus(_exp(x), -1),
    op.SOFTPLUS: lambda x: _log(_plus(_exp(x), 1)),
    op.SINH: _hyperbolic(-1),
    op.COSH: _hyperbolic(1),
    op.TANH: lambda x: _plus(power(_plus(_exp(_plus(x, 0, 2)), 1), -1), 1, -2),
    op.TAN: lambda x: product(_sin(x), power(_cos(x), -1)),
    op.ASINH: _area(1),
    op.ACOSH: _area(-1),
    op.ATANH: lambda x: total([(0.5, _log(_plus(x, 1))), (-0.5, _log(_plus(x, 1, -1)))]),
    op.HUBER: lambda x: total([(0.5, power(x, 2)), (-0.5, power(_larger(_plus(_abs(x), -1), Term(0.0)), 2))]),
}
