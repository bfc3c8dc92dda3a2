"""Array types and the index arithmetic that sparse plans are made of.

Small problems are bound by the overhead of each call, so what is here has less of it than NumPy's usual spelling.
"""

from collections.abc import Callable
from functools import lru_cache
from inspect import unwrap
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dasum, daxpy, ddot, idamax
from scipy.sparse._sparsetools import coo_matvec

Floats: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]


def constant(number: float) -> Floats:
    """For use with short arrays, where converting a Python number each time takes as long as the operation."""
    array = np.array(number)
    array.flags.writeable = False
    return array


EPSILON = float(np.finfo(float).eps)
ROUNDING = 8 * EPSILON  # of a value that took a few operations
_FEW = 2000
NO_INDICES: Indices = np.zeros(0, np.intp)
ZERO, ONE, INFINITY = constant(0.0), constant(1.0), constant(np.inf)
if TYPE_CHECKING:
    from numpy import concatenate as concatenate

    where: Callable[[Any, Any, Any], NDArray[Any]]
    _bincount: Callable[[Indices, Floats | None, int], Any]
else:  # without the search for other libraries' array types
    concatenate, where, _bincount = map(unwrap, (np.concatenate, np.where, np.bincount))
running_total = np.add.accumulate
# (count, targets, sources, factors, x, y): y[target] += factor·x[source], for the first `count` entries in their order.
# It is the kernel of SciPy's sparse product, whose public form cannot work in place and costs more than a small pass.
add_products: Callable[[int, Any, Any, Floats, Floats, Floats], None] = coo_matvec


def largest(values: Floats) -> float:
    """The largest absolute value: 0 of an empty array, NaN if any entry is."""
    if not len(values):
        return 0.0
    total: float = dasum(values)
    return total if total != total else abs(values.item(idamax(values)))


def dot(left: Floats, right: Floats) -> float:
    return ddot(left, right) if len(left) else 0.0


def total_size(values: Floats) -> float:
    return dasum(values) if len(values) else 0.0


def plus_times(base: Floats, factor: float, other: Floats) -> Floats:
    """base + factor·other."""
    return daxpy(other, base.copy(), len(base), factor) if len(base) else base


def add_slice(source: Floats, target: Floats, start: int, count: int) -> None:
    """target[start : start + count] += source[start : start + count]."""
    daxpy(source, target, count, 1.0, start, 1, start, 1)


def add_spaced(source: Floats, factor: float, target: Floats, start: int, stride: int) -> None:
    """target[start + k·stride] += factor·source[k]."""
    if len(source):
        daxpy(source, target, len(source), factor, 0, 1, start, stride)


def filled(shape: int | tuple[int, ...], value: Any, dtype: type = float) -> NDArray[Any]:
    result: NDArray[Any] = np.empty(shape, dtype)
    result[...] = value
    return result


def where_true(mask: Mask) -> Indices:
    return mask.nonzero()[0]


def smallest_entry(values: Floats) -> float:
    return values.item(values.argmin()) if len(values) else np.inf


def any_true(mask: Mask) -> bool:
    return 1 in mask.tobytes()  # on short arrays, ten times as quick as `any`


def all_true(mask: Mask) -> bool:
    return 0 not in mask.tobytes()


def sparse_times(rows: Indices, columns: Indices, entries: Floats, vector: Floats, length: int) -> Floats:
    product = np.zeros(length)
    add_products(len(entries), rows, columns, entries, vector, product)
    return product


def add_up(targets: Indices, values: Floats, length: int) -> Floats:
    """result[k] = the sum of the values whose target is k."""
    return _bincount(targets, values, length) if len(targets) else np.zeros(length)


def tally(targets: Indices, length: int) -> Indices:
    """result[k] = how many targets are k."""
    counts: Indices = _bincount(targets, None, length)
    return counts


def largest_by(targets: Indices, values: Floats, length: int) -> Floats:
    """result[k] = the largest absolute value whose target is k; NaN is passed over."""
    result = np.zeros(length)
    np.fmax.at(result, targets, np.abs(values))
    return result


def owners(counts: Indices) -> Indices:
    """[2, 0, 3] → [0, 0, 2, 2, 2]."""
    return np.arange(len(counts)).repeat(counts)


def ranges(firsts: Indices, counts: Indices) -> Indices:
    """The ranges first, ..., first + count − 1, one after another."""
    shifts: Indices = (firsts + counts - running_total(counts)).repeat(counts)
    shifts += np.arange(len(shifts))
    return shifts


def distinct(keys: Indices) -> tuple[Indices, Indices]:
    """The sorted distinct keys, and the place of each key among them. `np.unique`, with less overhead."""
    if not len(keys):
        return keys, keys
    order = keys.argsort(kind="stable")  # plans make long sorted runs, which a merge sort exploits
    ordered = keys[order]
    is_new = np.zeros(len(keys), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=is_new[1:])
    places = np.empty(len(keys), np.intp)
    places[order] = running_total(is_new.astype(np.intp))
    is_new[0] = True
    return ordered[is_new], places


def plain(values: Floats) -> Any:
    """As nested lists for JSON: None where a number is not finite, and no negative zero."""
    values = values + ZERO
    finite = np.isfinite(values)
    return (values if all_true(finite) else where(finite, values, None)).tolist()


def finite_or_none(value: float) -> float | None:
    return float(value) + 0.0 if -np.inf < value < np.inf else None


def irregular(count: int, phase: float = 0.0) -> Floats:
    """Fixed numbers in (−1, 1) with no symmetry among them: a direction in general position."""
    return _irregular(max(count, _FEW), phase)[:count]


@lru_cache(16)
def _irregular(count: int, phase: float) -> Floats:
    numbers: Floats = np.sin((np.arange(1.0, count + 1) + phase) ** 2 * 2.399963)
    numbers.flags.writeable = False
    return numbers


def shares_of_largest(values: Floats, counts: Indices, taken: Floats) -> Floats:
    """Returns 1 for the `taken` largest values of each run, and 0 for the rest; between them for a fractional count."""
    run, shares = owners(counts), np.empty(len(values))
    shares[np.lexsort((-values, run))] = np.clip(taken[run] - ranges(0 * counts, counts), 0.0, 1.0)
    return shares


def sums_of_largest(values: Floats, counts: Indices, taken: Floats) -> Floats:
    shares = shares_of_largest(values, counts, taken)
    return add_up(owners(counts), where((shares > 0) | np.isnan(values), shares * values, 0.0), len(counts))
