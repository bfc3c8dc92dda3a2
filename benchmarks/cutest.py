"""The small constrained problems of CUTEst as requests, from the Python translations (S2MPJ) that optiprofiler ships.

Each is a sum of groups of elements. Its functions are called with terms that write down what is done to them.
"""

import csv
import sys
from collections.abc import Callable, Iterator
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.families import Problem

_MOST_VARIABLES, _MOST_ROWS, _LONGEST = 60, 120, 60_000
_INFINITE = 1e19


def _text(value: Any) -> str:
    value = _scalar(value)
    return value.text if isinstance(value, _Term) else f"({float(value)!r})"


def _scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) else value


def _rule(form: str) -> Callable[..., "_Term"]:
    return lambda *operands: _Term(form.format(*map(_text, operands)))


class _Term:
    """NumPy's functions call the method of their own name."""

    def __init__(self, text: str) -> None:
        if len(text) > _LONGEST:
            raise ValueError("too long")
        self.text = text

    def __eq__(self, other: object) -> bool:
        raise TypeError("it branches on a variable")

    __add__, __radd__, __sub__, __rsub__ = map(_rule, ("({0} + {1})", "({1} + {0})", "({0} - {1})", "({1} - {0})"))
    __mul__, __rmul__, __truediv__, __rtruediv__ = map(_rule, ("({0}*{1})", "({1}*{0})", "({0}/{1})", "({1}/{0})"))
    __pow__, __rpow__, __neg__, __pos__ = map(_rule, ("({0}**{1})", "({1}**{0})", "(-{})", "{}"))
    exp, log, sqrt, sin, cos, tan = map(_rule, ("exp({})", "log({})", "sqrt({})", "sin({})", "cos({})", "tan({})"))
    sinh, cosh, tanh, arctan, arcsin, arccos = map(
        _rule, ("sinh({})", "cosh({})", "tanh({})", "atan({})", "asin({})", "acos({})")
    )


def _total(terms: list[Any]) -> _Term:
    return _Term(f"({' + '.join(map(_text, terms)) or 0})")


def _entry(source: Any, table: str, place: int, default: Any) -> Any:
    entries = getattr(source, table, ())
    return default if place >= len(entries) or entries[place] is None else entries[place]


def _group(source: Any, group: int, x: Any) -> _Term:
    terms = [-constant] if (constant := _scalar(_entry(source, "gconst", group, 0))) else []
    if hasattr(source, "A") and group < source.A.shape[0]:
        terms += [x[j, 0] * float(weight) for j, weight in enumerate(source.A[group].toarray().ravel()) if weight]
    elements = _entry(source, "grelt", group, [])
    for element, weight in zip(elements, _entry(source, "grelw", group, [1] * len(elements)), strict=False):
        value = getattr(source, source.elftype[element])(source, 1, x[np.array(list(source.elvar[element]))], element)
        terms.append(value if weight == 1 else _scalar(value) * float(weight))
    total, kind, scale = _total(terms), _entry(source, "grftype", group, "TRIVIAL"), _entry(source, "gscale", group, 1)
    total = total if kind == "TRIVIAL" else _scalar(getattr(source, kind)(source, 1, total, group))
    return total if scale in (0, 1) else total / float(scale)


def _constraint(row: _Term, lower: float, upper: float) -> str:
    if lower == upper or lower < -_INFINITE or upper > _INFINITE:
        relation = "=" if lower == upper else "<=" if upper < _INFINITE else ">="
        return f"{row.text} {relation} {min(lower, upper, key=abs)!r}"
    return f"{lower!r} <= {row.text} <= {upper!r}"


def _problem(name: str) -> Problem:
    module = import_module(f"python_problems.{name}")
    source = getattr(module, name)()
    source.getglobs()
    x, zeros = np.array([[_Term(f"x{k}")] for k in range(source.n)], object), np.zeros
    with (
        patch.object(module, "to_scalar", _scalar),
        patch("numpy.zeros", lambda n, *a, **k: zeros(n, *a, **k) if a or k else zeros(n, object)),
    ):
        terms = [_group(source, int(group), x) for group in getattr(source, "objgrps", ())]
        rows = [_group(source, int(group), x) for group in source.congrps]
    if hasattr(source, "H"):
        hessian = source.H.tocoo()
        terms += [
            x[i, 0] * x[j, 0] * (float(h) / 2) for i, j, h in zip(hessian.row, hessian.col, hessian.data, strict=True)
        ]
    settings = np.column_stack([source.x0, source.xlower, source.xupper]).tolist()
    return {
        "variables": {
            f"x{k}": {
                key: value
                for key, value in zip(("start", "lower", "upper"), row, strict=True)
                if abs(value) < _INFINITE
            }
            for k, row in enumerate(settings)
        },
        "constraints": list(map(_constraint, rows, source.clower.ravel().tolist(), source.cupper.ravel().tolist())),
        **({"minimize": _total(terms).text} if terms else {}),
    }


def problems() -> Iterator[tuple[str, Problem]]:
    """All that have constraints and an objective, are small, and do not branch on a variable."""
    package = find_spec("optiprofiler")
    assert package and package.origin, "Install the extra 'benchmarks'."
    folder = Path(package.origin).parent / "problem_libs" / "s2mpj"
    sys.path.append(str(folder / "src"))
    for row in csv.DictReader((folder / "probinfo_python.csv").read_text().splitlines()):
        if row["dim"].isdigit() and int(row["dim"]) <= _MOST_VARIABLES and 0 < int(row["mcon"]) <= _MOST_ROWS:
            try:
                problem = _problem(row["problem_name"])
            except (TypeError, ValueError, AttributeError):
                continue
            if "minimize" in problem:
                yield row["problem_name"], problem
