"""From the prefix notation of an .nl file to the text of our language."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from service.ampl.stream import NlError, Stream

# How tightly the outermost operation of a text binds.
_LOGIC, _SUM, _PRODUCT, _POWER, _ATOM = range(5)
_DEEPEST = 60  # brackets; a deeper part is given a name
_FUNCTIONS = dict(
    enumerate(
        [
            "tanh",
            "tan",
            "sqrt",
            "sinh",
            "sin",
            "log10",
            "log",
            "exp",
            "cosh",
            "cos",
            "atanh",
            "atan2",
            "atan",
            "asinh",
            "asin",
            "acosh",
            "acos",
        ],
        37,
    )
)
_FUNCTIONS |= {
    11: "Min",
    12: "Max",
    13: "floor",
    14: "ceiling",
    15: "Abs",
    20: "Or",
    21: "And",
    34: "Not",
    35: "where",
    70: "And",
    71: "Or",
    79: "expit",
}
_RELATIONS = {22: "<", 23: "<=", 24: "==", 28: ">=", 29: ">", 30: "!="}
_COUNTED, _PIECES, _SIGNED_POWER = (11, 12, 54, 70, 71), 64, 80
_ARITY = (
    dict.fromkeys(_FUNCTIONS, 1)
    | dict.fromkeys((0, 1, 2, 3, 5, 6, 20, 21, 48, 76, 78, _SIGNED_POWER, *_RELATIONS), 2)
    | {16: 1, 77: 1, 35: 3}
)
_UNSUPPORTED = {
    4: "mod",
    55: "div",
    56: "precision",
    57: "round",
    58: "trunc",
    59: "count",
    60: "numberof",
    61: "numberof",
    62: "atleast",
    63: "atmost",
    65: "a symbolic if",
    66: "exactly",
    72: "==>",
    73: "<==>",
    74: "alldiff",
}


class Text(NamedTuple):
    text: str
    binds: int = _ATOM
    depth: int = 0

    def inside(self, binds: int) -> "Text":
        """As an operand that must bind at least so tightly."""
        return self if self.binds >= binds else Text(f"({self.text})", _ATOM, self.depth + 1)


def number(value: float) -> Text:
    return Text(repr(value + 0.0).removesuffix(".0"), _SUM if value < 0 else _ATOM)


def _joined(sign: str, parts: Sequence[Text], binds: int) -> Text:
    return Text(sign.join(part.text for part in parts), binds, max(part.depth for part in parts))


def total(terms: Sequence[Text]) -> Text:
    first, *rest = [term.inside(_SUM) for term in terms if term.text != "0"] or [number(0.0)]
    text = "".join(f" - {term.text[1:]}" if term.text[0] == "-" else f" + {term.text}" for term in rest)
    return Text(first.text + text, _SUM, max(term.depth for term in (first, *rest))) if rest else first


def multiple(factor: float, of: Text) -> Text:
    size = (
        of.inside(_PRODUCT) if abs(factor) == 1 else _joined("*", [number(abs(factor)), of.inside(_PRODUCT)], _PRODUCT)
    )
    return number(0.0) if factor == 0 else size if factor > 0 else Text(f"-{size.text}", _SUM, size.depth + 1)


def _call(name: str, arguments: Sequence[Text]) -> Text:
    inner = _joined(", ", arguments, _ATOM)
    return Text(f"{name}({inner.text})", _ATOM, inner.depth + 1)


def _applied(code: int, parts: list[Text]) -> Text:
    if code in _FUNCTIONS:
        return _call(_FUNCTIONS[code], parts)
    if code in _RELATIONS:
        return _joined(f" {_RELATIONS[code]} ", [part.inside(_SUM) for part in parts], _LOGIC)
    if code in (2, 3):
        return _joined("*/"[code - 2], [parts[0].inside(_PRODUCT), parts[1].inside(_PRODUCT + code - 2)], _PRODUCT)
    if code in (5, 76, 77, 78):
        return _joined("**", [part.inside(_ATOM) for part in [*parts, number(2.0)][:2]], _POWER)
    if code == _SIGNED_POWER:  # sign(x)·|x|**y
        return _applied(2, [_call("sign", parts[:1]), _applied(5, [_call("Abs", parts[:1]), parts[1]])])
    if code in (1, 6, 16):
        difference = total([*parts[:-1], multiple(-1.0, parts[-1])])
        return _call("Max", [difference, number(0.0)]) if code == 6 else difference
    return total(parts)


def _piecewise_linear(parts: list[Text]) -> Text:
    """Slopes and breakpoints in turn, and then the argument. It is 0 at 0."""
    numbers, x = [float(part.text) for part in parts[:-1]], parts[-1]
    slopes, points = numbers[::2], numbers[1::2]
    terms = [multiple(slopes[0], x)]
    for before, after, point in zip(slopes, slopes[1:], points, strict=False):
        ramp = _call("Max", [total([x, number(-point)]), number(0.0)])
        terms += [multiple(after - before, ramp), number((before - after) * max(-point, 0.0))]
    return total(terms)


def read_expression(stream: Stream, names: Sequence[str | None], define: Callable[[str], str]) -> Text:
    """`names` are those of the variables and the defined ones; `define` gives a text a name."""
    pending: list[tuple[int, int, list[Text]]] = []  # the code, how many operands it takes, and those read so far
    while True:
        if (key := stream.key()) == "o":
            pending.append((code := stream.whole(), _operands(stream, code), []))
            continue
        found = _leaf(stream, key, names)
        while pending:
            code, count, parts = pending[-1]
            parts.append(found)
            if len(parts) < count:
                break
            pending.pop()
            try:
                found = _piecewise_linear(parts) if code == _PIECES else _applied(code, parts)
            except ValueError:
                raise stream.damaged("a piecewise-linear term has a slope that is no number") from None
            is_large = found.depth > _DEEPEST or (len(found.text) > 100_000 and len(pending) > _DEEPEST)
            if is_large and found.binds > _LOGIC and code not in (20, 21, 34, 70, 71):
                found = Text(define(found.text))
        else:
            return found


def _operands(stream: Stream, code: int) -> int:
    if code in _UNSUPPORTED:
        raise NlError(f"The model uses '{_UNSUPPORTED[code]}', which is not supported.")
    if code not in (*_COUNTED, _PIECES, *_ARITY):
        raise NlError(f"The model uses the operator o{code}, which is unknown here: it is new, or the file is damaged.")
    count = stream.count() * (1 + (code == _PIECES)) if code in (*_COUNTED, _PIECES) else _ARITY[code]
    if not count:
        raise stream.damaged("an operator has no operands")
    return count


def _leaf(stream: Stream, key: str, names: Sequence[str | None]) -> Text:
    if key == "n":
        return number(stream.finite())
    if key in ("s", "l"):
        return number(float(stream.whole(is_short=key == "s")))
    if key == "v" and (name := names[stream.index(len(names))]):
        return Text(name)
    if key in ("f", "h"):
        raise NlError("The model calls an imported function, which is not supported.")
    raise stream.damaged("it uses a variable before its definition" if key == "v" else f"{key!r} begins no expression")
