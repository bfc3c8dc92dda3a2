"""What to say when tokens do not parse: the cause, and the fix."""

import unicodedata

from cmo_engine.language.expanding.functions import function_named
from cmo_engine.language.reading.syntax import DERIVATIVE, Entry, ExpressionError, Node, Power
from cmo_engine.language.reading.tokens import END, is_name, is_superscript
from cmo_engine.spec.faults import quoted

COMMA = (
    "A comma cannot stand here. Write decimals with a point (0.5), thousands with no separator (1000), "
    "and each constraint as an entry of its own."
)
PER_CENT = "'%' is the remainder of a division. For 10 per cent write 10/100 or 0.1, and for a remainder Mod(a, b)."
_FIXES = {
    "|": "For an absolute value write Abs(...).",
    "[": "Square brackets are for indices and lists. For a product write a '*' and round brackets.",
    "{": "Group with round brackets.",
    "\\": "LaTeX is not read. Write sqrt(x), x/y and so on.",
    "!": "For a factorial write factorial(...).",
    ";": "Give each constraint as an entry of its own.",
    ":": "A slice stands in square brackets after an array, as in x[1:].",
    ".": "Write decimals as 0.5, and a transpose as A.T.",
    "'": "A label has a quote on both sides.",
    **dict.fromkeys("∂∇", DERIVATIVE),
    **dict.fromkeys("$€£°", "Numbers take no unit. For degrees write 30*pi/180."),
    **dict.fromkeys("∑∏", "Write sum(x), or Sum(x[k], (k, 0, 9))."),
    "‖": "Write norm(...).",
    "∞": "Infinity is not a value. For no bound, leave the bound out.",
}
_WORDS = {
    "and": "Join conditions with &, and give each constraint as an entry of its own.",
    "or": "Join conditions with |.",
    "if": "Write where(condition, a, b), or Piecewise((a, condition), (b, True)).",
    "in": "Write 0 <= x <= 1 for an interval, and (p, plants) for a range over a set.",
    "for": "Write Sum(term, (k, first, last)), or give the constraint a 'for'.",
}
_OPERATORS = frozenset({"*", "**", "^", "/", "%", "@", "&", "=", "==", "!=", "<", "<=", ">", ">=", ")", "]", ","})


def _is_number(token: str) -> bool:
    return token.isascii() and token.lstrip(".")[:1].isdigit()


def _begins_operand(token: str) -> bool:
    return token in ("(", "√") or _is_number(token) or is_name(token)


def unexpected(tokens: list[str], position: int) -> ExpressionError:
    token = tokens[position]
    if token == ",":
        return ExpressionError(COMMA, position)
    if token in (")", "]"):
        return ExpressionError(f"This '{token}' closes nothing. Remove it, or open a bracket before it.", position)
    if token in ("**", "^") or is_superscript(token):
        return ExpressionError("It is unclear what this power applies to. Add brackets.", position)
    name = f" ({unicodedata.name(token, 'no character').lower()})" if len(token) == 1 and not token.isascii() else ""
    fix = _FIXES.get(token, "Use numbers, names, + - * / ** and functions such as sin(x).")
    return ExpressionError(f"{quoted(token)}{name} has no meaning here. {fix}", position)


def missing_operand(tokens: list[str], position: int) -> ExpressionError:
    token = tokens[position]
    previous = tokens[position - 1] if position else None
    if token == END:
        if previous is None:
            return ExpressionError("The expression is empty. Write one, such as x**2.", position)
        return ExpressionError(f"The expression ends after {quoted(previous)}. Add what follows it.", position)
    if token not in _OPERATORS:
        return unexpected(tokens, position)
    if previous == "=" and token in ("<", ">"):
        return ExpressionError(f"Write '{token}=', not '={token}'.", position - 1)
    if previous == "<" and token == ">":
        return ExpressionError("'<>' (not equal) cannot be a constraint. Use =, <= or >=.", position - 1)
    return ExpressionError(f"A number, a name or a bracket is missing before {quoted(token)}. Add it.", position)


def check_modulo(tokens: list[str], position: int) -> None:
    """After a number, % with no operand of its own is a per-cent sign."""
    if _is_number(tokens[position - 1]) and not (_begins_operand(after := tokens[position + 1]) or after in ("+", "-")):
        raise ExpressionError(PER_CENT, position)


def attribute(tokens: list[str], position: int) -> ExpressionError:
    owner, name = tokens[position - 1][:60], tokens[position + 1][:60]
    if not is_name(name):
        fix = "Operators act entry by entry already: write * for .*" if name in ("*", "/", "^") else _FIXES["."]
    elif owner in ("np", "numpy", "math", "sp", "sympy", "scipy", "cp", "linalg"):
        fix = f"There are no modules. Write sin(x), not {owner}.sin(x)."
    else:
        like = {"shape": "len(x)", "size": "len(x)", "dot": "A @ x", "t": "A.T", "T": "A.T", "transpose": "A.T"}
        usage = like.get(name) or (f"{name}(x)" if function_named(name) else "x['label'] for an entry")
        fix = f"The only attribute is .T, for a transpose. Write {usage}."
    return ExpressionError(f"'.' has no meaning here. {fix}", position)


def unclosed(tokens: list[str], opening: int, position: int) -> ExpressionError:
    partner = ")" if tokens[opening] == "(" else "]"
    if tokens[position] == END:
        return ExpressionError(f"This bracket '{tokens[opening]}' is never closed. Add a '{partner}'.", opening)
    if tokens[position] in (")", "]"):
        return ExpressionError(f"This bracket does not match its '{tokens[opening]}'. Write '{partner}'.", position)
    return unexpected(tokens, position)


def after_exponent(tokens: list[str], position: int) -> ExpressionError:
    if not _begins_operand(tokens[position]) or tokens[position] in _WORDS:
        return _side_by_side(tokens, position)
    return ExpressionError(
        f"It is unclear whether {quoted(tokens[position])} belongs to the exponent. "
        "Write x**2*y or x**(2*y), with a '*'.",
        position,
    )


def check_implied_product(tokens: list[str], position: int, left: Node, left_divides: bool) -> None:
    """Refuse two operands side by side, unless their product is the one evident meaning: 2x, 2(x), (x)(y), x²y."""
    previous, token = tokens[position - 1], tokens[position]
    is_evident = _is_number(previous) or is_superscript(previous) or (previous == ")" and not isinstance(left, Entry))
    if not is_evident or not _begins_operand(token) or _is_number(token) or token in _WORDS:
        raise _side_by_side(tokens, position)
    if left_divides:
        raise ExpressionError(
            f"It is ambiguous whether {quoted(token)} is part of the divisor. Write 1/(2*x) or (1/2)*x, with a '*'.",
            position,
        )
    if previous == "0" and token[0] in "xXbBoO" and token[1:2].isalnum():
        raise ExpressionError("Only decimal numbers are read. For a product, write a '*'.", position - 1)
    if _is_number(previous) and token[0] in "dD" and token[1:].isdigit() and "." in previous:
        raise ExpressionError("Write an exponent with e, as in 1.5e3, or a product with a '*'.", position)
    name = tokens[position - 2]
    if isinstance(left, Power) and left.operands[0] == name and (function := function_named(name)) and function.rule:
        raise ExpressionError(f"Write the power after the brackets, as in {name}(x)**2.", position - 1)


def _side_by_side(tokens: list[str], position: int) -> ExpressionError:
    previous, token = tokens[position - 1], tokens[position]
    if token in _WORDS:
        return ExpressionError(f"'{token}' is not part of the language. {_WORDS[token]}", position)
    if not _begins_operand(token):
        return unexpected(tokens, position)
    if _is_number(previous) and _is_number(token):
        fix = "Write one number with no separator, or put an operator such as '*' between them."
    elif function_named(previous):
        fix = f"Write {previous}({token}) for the function, or put a '*' between them for a product."
    else:
        fix = "For a product, put a '*' between them."
    return ExpressionError(f"{quoted(previous)} and {quoted(token)} stand side by side. {fix}", position)
