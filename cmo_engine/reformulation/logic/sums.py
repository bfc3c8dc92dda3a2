"""Weighted sums of nodes, in which like terms are added up and cancel."""

from typing import TypeAlias

from cmo_engine.arrays import ROUNDING

Sum: TypeAlias = dict[int, float]  # by node, its weight
ONE = -1  # in the place of a node, for the constant
TRUE: Sum = {ONE: 1.0}
FALSE: Sum = {}


def combined(*parts: tuple[float, Sum]) -> Sum:
    total: Sum = {}
    for factor, part in parts:
        for node, weight in part.items():
            old = total.get(node, 0.0)
            new = old + factor * weight
            total[node] = 0.0 if abs(new) <= 4 * ROUNDING * abs(old) else new
    return {node: weight for node, weight in total.items() if weight}


def minus(left: Sum, right: Sum) -> Sum:
    return combined((1.0, left), (-1.0, right))


def negation(condition: Sum) -> Sum:
    return minus(TRUE, condition)


def varying(value: Sum) -> Sum:
    return {node: weight for node, weight in value.items() if node != ONE}


def key_of(value: Sum) -> tuple[tuple[int, float], ...]:
    """Equal for sums that differ only by rounding."""
    return tuple(sorted((node, rounded(weight)) for node, weight in value.items()))


def rounded(number: float) -> float:
    return number if number % 1 == 0 else float(f"{number:.14g}")
