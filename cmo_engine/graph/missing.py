"""Missing values. Each is a NaN whose spare bits hold its number, much as R's NA is.

IEEE 754 arithmetic hands those bits on. So what is computed from a missing value is missing, and tells which one it
came from, while the NaN of 0/0 has no number. Where a routine might drop the bits, `passed_on` puts them back.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from cmo_engine.arrays import Floats

_QUIET_NAN, _SPARE_BITS = 0x7FF8 << 48, 2**48 - 1


def missing_values(first: int, count: int) -> Floats:
    """Returns those of these numbers, which count from 1."""
    return (np.arange(first, first + count, dtype=np.int64) + _QUIET_NAN).view(float)


def number_of(values: Any) -> Any:
    """Returns 0 for an entry that is not missing."""
    values = np.asarray(values, float)
    return np.isnan(values) * (values.view(np.int64) & _SPARE_BITS)


def is_missing(values: Any) -> Any:
    return number_of(values) != 0


def passed_on(result: Any, arguments: Iterable[Any]) -> Any:
    """Returns the result, made missing wherever an argument is."""
    for argument in arguments:
        if np.isnan(argument).any():
            result = np.where(is_missing(argument), argument, result)
    return result
