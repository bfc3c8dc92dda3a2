"""SymPy objects as input. They are printed to text, so a request is always plain JSON and has one reader."""

import sys
from functools import cache
from typing import Any

from cmo_engine.spec.faults import quoted

# Names that mean something else, or are refused, unless they are declared.
_RESERVED = frozenset({"E", "pi", "π", "e", "I", "oo", "zoo", "nan", "inf", "True", "False"})


def _is_symbolic(value: object) -> bool:
    sympy = sys.modules.get("sympy")  # whoever holds a SymPy object has imported it; nobody else pays for that
    return sympy is not None and isinstance(value, sympy.Basic)


@cache
def _printer_class() -> Any:
    from sympy.printing.str import StrPrinter

    class Printer(StrPrinter):  # type: ignore[misc]
        declared: frozenset[str] = frozenset()

        def _print_Float(self, value: Any) -> str:
            return repr(float(value))

        def _print_Exp1(self, _: Any) -> str:
            return "exp(1)"

        def _print_Pi(self, _: Any) -> str:
            return "acos(-1)" if "pi" in self.declared else "pi"

        def _print_ImaginaryUnit(self, _: Any) -> str:
            raise ValueError("This expression holds the imaginary unit. Only real expressions can be solved.")

        def _print_Symbol(self, symbol: Any) -> str:
            if not symbol.name.isidentifier():
                raise ValueError(f"The symbol {quoted(symbol.name)} needs a name of letters, digits and underscores.")
            return str(symbol.name)

    return Printer


def to_text(value: Any, declared: frozenset[str] = frozenset()) -> Any:
    """A SymPy object as text; anything else as it is."""
    if not _is_symbolic(value):
        return value
    printer = _printer_class()({"order": "none"})
    printer.declared = declared
    return printer.doprint(value)


def problem_as_text(problem: dict[str, Any]) -> dict[str, Any]:
    """The problem with every SymPy object in it as text, and a symbol such as `E` kept a variable."""
    if "sympy" not in sys.modules:
        return problem
    found: list[Any] = []

    def convert(value: Any, action: Any, depth: int) -> Any:
        if isinstance(value, str | float):
            return value
        if depth and isinstance(value, dict):
            return {convert(key, action, 0): convert(entry, action, depth - 1) for key, entry in value.items()}
        if depth and isinstance(value, list | tuple):
            return [convert(entry, action, depth - 1) for entry in value]
        return action(value) if _is_symbolic(value) else value

    def convert_all(action: Any) -> dict[str, Any]:
        depths = {"minimize": 0, "maximize": 0, "constraints": 4, "definitions": 1, "variables": 1, "parameters": 1}
        return {key: convert(value, action, depths.get(key, 0)) for key, value in problem.items()}

    convert_all(found.append)
    if not found:
        return problem
    symbols = frozenset(str(symbol) for value in found for symbol in getattr(value, "free_symbols", ()))
    converted = convert_all(lambda value: value if value.is_Matrix else _entry_text(value, symbols))
    if converted.get("variables") is None and symbols & _RESERVED:
        families = [entry.get("for") for entry in converted.get("constraints") or () if isinstance(entry, dict)]
        tables = [converted.get("parameters"), converted.get("definitions"), *families]
        taken = {name for table in tables if isinstance(table, dict) for name in table}
        converted["variables"] = sorted(name for name in symbols - taken if name.isidentifier())
    return converted


def _entry_text(value: Any, symbols: frozenset[str]) -> Any:
    # A number stays an object: a parameter takes it as a number, and an expression prints it later.
    return value if getattr(value, "is_number", False) and "pi" not in symbols else to_text(value, symbols)
