"""Cutting expression text into tokens, which are plain strings. Columns are only worked out for an error."""

import re
import unicodedata
from itertools import islice

END = ""

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
FROM_SUPERSCRIPT = str.maketrans(_SUPERSCRIPTS, "0123456789+-")
_INVISIBLE = "\u200b\u200c\u200d\u2060\ufeff"
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_NAME = rf"[^\W\d{_SUPERSCRIPTS}](?:[^\W{_SUPERSCRIPTS}]|[\u0300-\u036f])*"
_QUOTED = r"""(?<![\w)\]'])(?:'[^']{0,200}'|"[^"]{0,200}"|‘[^’]{0,200}’|“[^”]{0,200}”)"""  # but no prime, as in x'
_TOKEN = re.compile(
    rf"\*\*|[<>=!]=|>>|{_NAME}|(?:{_DIGITS}\.?(?:{_DIGITS})?|\.{_DIGITS})(?:[eE][+\-−]?[0-9]+)?"
    rf"|[{_SUPERSCRIPTS}]+|{_QUOTED}|[^\s{_INVISIBLE}]"
)
# The same tokens for ASCII text without underscores or quotes, found twice as fast.
_PLAIN_TOKEN = re.compile(
    r" ?+([-+(),/\[\]]|\*\*?+|[A-Za-z][A-Za-z0-9]*+|(?:[0-9]++\.?+[0-9]*+|\.[0-9]+)(?:[eE][+-]?[0-9]+)?+|[<>=!]=|>>|\S)"
)
_WHOLE_NAME = re.compile(_NAME)

_SPELLINGS = {
    **dict.fromkeys("−–‐‑－", "-"),
    **dict.fromkeys("×·⋅∙∗＊", "*"),
    **dict.fromkeys("÷∕⁄", "/"),
    **dict.fromkeys("≤⩽≦", "<="),
    **dict.fromkeys("≥⩾≧", ">="),
    **dict.fromkeys("′’", "'"),
    **{"≠": "!=", "＝": "=", "＋": "+", "（": "(", "）": ")", "∧": "&", "∨": "|", "¬": "~", "⇒": ">>"},
}


def tokenize(text: str) -> list[str]:
    """The tokens, with pasted symbols in their ASCII spelling, and then END."""
    if text.isascii():
        tokens = (_TOKEN if "_" in text or "'" in text or '"' in text else _PLAIN_TOKEN).findall(text)
    else:
        tokens = [
            token if is_label(token) else _SPELLINGS.get(token) or token.replace("−", "-")
            for token in _TOKEN.findall(text)
        ]
    tokens.append(END)
    return tokens


def column_of(text: str, position: int) -> int:
    """Where the token at this position begins, counted from 1."""
    match = next(islice(_TOKEN.finditer(text), position, None), None)
    return (match.start() if match else len(text.rstrip())) + 1


def is_label(token: str) -> bool:
    return len(token) > 1 and token[0] in "'\"‘“"


def is_superscript(token: str) -> bool:
    return bool(token) and token[0] in _SUPERSCRIPTS


def is_name(text: str) -> bool:
    if text.isascii():
        return text.isidentifier()
    return bool(_WHOLE_NAME.fullmatch(text)) and canonical(text).isidentifier()


def canonical(name: str) -> str:
    """One spelling for names that look alike, such as µ and μ, or 𝑥 and x."""
    return name if name.isascii() else unicodedata.normalize("NFKC", name)
