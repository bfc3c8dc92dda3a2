"""SymPy objects as input. They are printed to text, so a request is always plain JSON and has one reader."""

import re
import sys
from collections.abc import Callable
from typing import Any

# Names that mean something else, or are refused, unless they are declared.
_RESERVED = frozenset({"E", "pi", "π", "e", "I", "oo", "zoo", "nan", "inf", "True", "False"})
_CONSTANTS = _RESERVED | {"EulerGamma", "Catalan", "GoldenRatio", "axis", "ord"}
_DEPTHS = {"minimize": 1, "maximize": 1, "constraints": 4, "definitions": 1, "variables": 3, "parameters": 1}
_NAME = re.compile(r"""'[^']*'|"[^"]*"|\.T\b|[\d.]+(?:[eE][+-]?\d+)?|([^\W\d]\w*+)(?!\s*\()""")
_INDEX = re.compile(r",\s*\(\s*(\w+)\s*,")


def _is_symbolic(value: object) -> bool:
    sympy = sys.modules.get("sympy")  # whoever holds a SymPy object has imported it; nobody else pays for that
    return sympy is not None and isinstance(value, sympy.Basic | sympy.MatrixBase)


def to_text(value: Any, declared: frozenset[str] = frozenset(), vectors: frozenset[str] = frozenset()) -> Any:
    """A SymPy object as text, and a 1×1 matrix as its entry; anything else as it is."""
    if not _is_symbolic(value):
        return value
    from cmo_engine.spec.printer import Printer

    text = Printer(declared, vectors).doprint(value)
    return f"({text})[0, 0]" if getattr(value, "is_Matrix", False) and value.shape == (1, 1) else text


def _converted(value: Any, action: Callable[[Any], Any], depth: int) -> Any:
    if isinstance(value, str | float):
        return value
    if depth and isinstance(value, dict):
        return {_converted(key, action, 0): _converted(entry, action, depth - 1) for key, entry in value.items()}
    if depth and isinstance(value, list | tuple):
        return [_converted(entry, action, depth - 1) for entry in value]
    return action(value) if _is_symbolic(value) else value


def problem_as_text(problem: dict[str, Any]) -> dict[str, Any]:
    """The problem with every SymPy object in it as text, and what its symbols know of themselves as settings."""
    if "sympy" not in sys.modules:
        return problem
    found: list[Any] = []

    def convert_all(action: Callable[[Any], Any]) -> dict[str, Any]:
        return {key: _converted(value, action, _DEPTHS.get(key, 0)) for key, value in problem.items()}

    texts = convert_all(found.append)
    if not found:
        return problem
    symbols = _symbols(found)
    names, named = frozenset(symbols), convert_all(lambda value: str(value) if str(value) in symbols else value)
    vectors = frozenset(name for name, symbol in symbols.items() if symbol.is_Matrix and _has_one_axis(name, named))

    def as_text(value: Any) -> Any:
        # Numbers stay objects: a parameter takes them as numbers, and an expression prints them later.
        is_data = getattr(value, "is_number", False) or (value.is_Matrix and not value.free_symbols)
        if is_data and (value.is_Matrix or "pi" not in names):
            return value
        return str(value) if str(value) in vectors else to_text(value, names, vectors)

    converted = convert_all(as_text)
    return converted | _with_settings(converted, symbols, found, texts)


def _symbols(found: list[Any]) -> dict[str, Any]:
    """By name. An IndexedBase stands in for the plain symbol of its name."""
    import sympy

    free = sorted({each for value in found for each in value.free_symbols}, key=str)
    symbols = {each.name: each for each in free if isinstance(each, sympy.Symbol | sympy.MatrixSymbol)}
    return symbols | {base.name: base for value in found for base in value.atoms(sympy.IndexedBase)}


def _has_one_axis(name: str, problem: dict[str, Any]) -> bool:
    variables, parameters = (
        table if isinstance(table := problem.get(key), dict) else {} for key in ("variables", "parameters")
    )
    given: list[Any] = [parameters.get(name)]
    if isinstance(settings := variables.get(name), dict):
        if (shape := settings.get("shape")) is not None:
            return not isinstance(shape, list | tuple) or len(shape) == 1
        given = [settings.get(key) for key in ("start", "lower", "upper")]
    firsts = [next(iter(each.values() if isinstance(each, dict) else each), 0) for each in given if _is_table(each)]
    return any(not _is_table(first) for first in firsts) and not any(map(_is_symbolic, given))


def _is_table(value: Any) -> bool:
    return isinstance(value, list | tuple | dict) or getattr(value, "ndim", 0) > 0


def _with_settings(
    problem: dict[str, Any], symbols: dict[str, Any], found: list[Any], texts: dict[str, Any]
) -> dict[str, Any]:
    """Its variables, if the symbols have anything to say of them. Then all must be declared."""
    declared = problem.get("variables")
    if (
        isinstance(declared, list)
        and all(isinstance(name, str) for name in declared)
        and len(set(declared)) == len(declared)
    ):
        declared = dict.fromkeys(declared)
    if declared is None:
        families = [entry.get("for") for entry in problem.get("constraints") or () if isinstance(entry, dict)]
        tables = [problem.get("parameters"), problem.get("definitions"), problem.get("sets"), *families]
        taken = {
            word
            for table in tables
            if isinstance(table, dict)
            for key in table
            for word in re.findall(r"\w+", str(key))
        }
        variables = dict.fromkeys(name for name in sorted(symbols.keys() | _names_in(texts)) if name not in taken)
    elif isinstance(declared, dict):
        variables = declared
    else:
        return {}
    settings = {
        name: _settings(symbols[name], given or {}, found)
        if name in symbols and isinstance(given, dict | None)
        else given
        for name, given in variables.items()
    }
    says_more = (
        any((settings[name] or {}) != (variables[name] or {}) for name in variables if variables[name] is None)
        or declared is not None
    )
    return {"variables": settings} if says_more or _RESERVED & symbols.keys() else {}


def _names_in(problem: dict[str, Any]) -> set[str]:
    """Those in the parts that were given as text."""
    definitions, constraints = problem.get("definitions"), problem.get("constraints")
    parts = [
        problem.get("minimize"),
        problem.get("maximize"),
        *(definitions.values() if isinstance(definitions, dict) else ()),
    ]
    parts += [
        each.get("expression") if isinstance(each, dict) else each
        for each in (constraints if isinstance(constraints, list) else ())
    ]
    text = " ".join(part for part in parts if isinstance(part, str))
    return set(_NAME.findall(text)) - {"", *_INDEX.findall(text)} - _CONSTANTS


def _settings(symbol: Any, given: dict[str, Any], found: list[Any]) -> dict[str, Any]:
    """Those that were given, with the symbol's shape and its assumptions."""
    settings = dict(given)
    has_shape = settings.get("shape") is not None or any(map(_is_table, map(settings.get, ("start", "lower", "upper"))))
    if not has_shape and (shape := getattr(symbol, "shape", None) or _extent(symbol, found)):
        settings["shape"] = [to_text(length) for length in shape]
    if symbol.is_integer:
        settings["integer"] = True
    for key, sign, holds, strictly in (
        ("lower", 1, symbol.is_nonnegative, symbol.is_positive),
        ("upper", -1, symbol.is_nonpositive, symbol.is_negative),
    ):
        if holds:
            settings[key] = _tightened(
                settings.get(key), sign, sign * float(bool(strictly and symbol.is_integer)) + 0.0
            )
    return settings


def _tightened(bound: Any, sign: int, end: float) -> Any:
    bound = bound.tolist() if hasattr(bound, "tolist") else bound
    if isinstance(bound, dict):
        return {key: _tightened(entry, sign, end) for key, entry in bound.items()}
    if isinstance(bound, list | tuple):
        return [_tightened(entry, sign, end) for entry in bound]
    try:
        return end if bound is None or sign * float(bound) < sign * end else bound
    except (TypeError, ValueError):
        return f"{'Max' if sign > 0 else 'Min'}({bound}, {end})" if isinstance(bound, str) else bound


def _extent(symbol: Any, found: list[Any]) -> list[Any] | None:
    """For an IndexedBase without a shape: as far as its indices go at the ends of their sums."""
    import sympy

    if not isinstance(symbol, sympy.IndexedBase):
        return None
    limits = {
        index: ends for value in found for each in value.atoms(sympy.Sum, sympy.Product) for index, *ends in each.limits
    }
    uses = [each.indices for value in found for each in value.atoms(sympy.Indexed) if each.base == symbol]

    def reaches(index: Any) -> list[Any]:
        own = next((each for each in index.free_symbols if each in limits), None)
        return [index] if own is None else [last for end in limits[own] for last in reaches(index.subs(own, end))]

    return [sympy.Max(*(last for index in axis for last in reaches(index))) + 1 for axis in zip(*uses, strict=False)]
