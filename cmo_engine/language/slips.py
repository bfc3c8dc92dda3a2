"""Slips that still parse. Where variables are not declared, any stray name becomes one, and hides the slip."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import islice

from cmo_engine.language.declaring.names import Names
from cmo_engine.language.expanding.functions import function_named
from cmo_engine.language.reading.source import Source
from cmo_engine.language.reading.syntax import DERIVATIVE
from cmo_engine.spec.faults import Fault, quoted
from cmo_engine.spec.problem import Constraint

_MOST_NAMES, _LONGEST_TEXT = 300, 50_000  # more was written by a program
_WORD = re.compile(r"(?<![\w.])((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?\s*)?([^\W\d]\w*)?")
_QUOTIENT = re.compile(r"(?<![\w.])(d(?:\^?2|²)?\s?([^\W\d]\w*)?)\s*/\s*(d([^\W\d]\w*?)2?)\b")
_HAS_OTHER_TERMS = re.compile(r"^[^[]*[+/>]")
_ONE_ENTRY = re.compile(r"\b(?!(?i:pi|mod|floor|ceil|ceiling|round|sin)\b)[^\W\d]\w*(?:\[[^\]]*\])*")
_WORKAROUND = re.compile(
    r"(?i)(?:0=)?(?:z\*?\((?:1-z|z-1)\)|\((?:1-z|z-1)\)\*?z|z%1|mod\(z,1\)|sin\((?:pi\*z|z\*pi)\)"
    r"|(?:z\^2|z\*z|(?:floor|ceil|ceiling|round)\(z\))[-=]z|z[-=](?:z\^2|z\*z|(?:floor|ceil|ceiling|round)\(z\)))(?:<?=0)?"
)
_SUFFIXES = frozenset(
    "k K M G B bn mn mio pct percent pc deg rad i j kg g mg lb km cm mm nm ft mi ms sec min hr hrs day days "  # noqa: SIM905
    "W kW MW GW kWh MWh V mV kV mA Hz kHz MHz kN Pa kPa MPa bar psi mL ml L mol USD EUR".split()
)
_NO_COMPLEX_NUMBERS = "Complex numbers are not supported: write the real and the imaginary part separately."


def derivatives(sources: list[Source], names: Names) -> list[Fault]:
    """dx/dt, where dx is no declared name and x is a letter or a name."""
    faults = []
    for source in sources if any(name[0] == "d" for name in names.inferred) else ():
        for match in _QUOTIENT.finditer(source.text):
            top, of, _, by = match.groups()
            is_stray = (top.split()[0].partition("^")[0].rstrip("²") if of else "d") in names.inferred
            if is_stray and all(name is None or len(name) == 1 or name in names for name in (of, by)):
                message = f"{DERIVATIVE} If {quoted(match[0])} is a quotient of variables, declare them."
                faults.append(Fault(pointer=source.pointer, message=message, column=match.start() + 1))
    return faults


def stray_names(sources: list[Source], names: Names, index_names: set[str]) -> list[str]:
    inferred = names.inferred
    warnings = [
        f"{quoted(name)} is an index in one place and a variable in another. Is a 'for' or a Sum missing?"
        for name in sorted(index_names & inferred.keys())
    ]
    for name in islice(inferred, 1000):
        warnings += _run_together(name, names)
    if 0 < len(inferred) <= _MOST_NAMES and sum(len(source.text) for source in sources) <= _LONGEST_TEXT:
        words = [word for source in sources for word in _WORD.findall(source.text) if word[1]]
        uses, after_a_number = Counter(name for _, name in words), Counter(name for number, name in words if number)
        for name in inferred:
            if name in _SUFFIXES and 0 < uses[name] == after_a_number[name]:
                advice = _NO_COMPLEX_NUMBERS if name in "ij" else "Numbers take no unit or suffix: write 10000 for 10k."
                warnings.append(
                    f"{quoted(name)} only stands after a number, and is read as a variable that multiplies it. {advice}"
                )
            warnings += _misspelt(name, names, uses)
    return warnings


def integer_workarounds(constraints: Iterable[tuple[str, Constraint]]) -> list[str]:
    """z*(1 - z) = 0, z**2 = z, n % 1 = 0, floor(n) = n and sin(pi*n) = 0, in their usual spellings."""
    for name, constraint in islice(constraints, _MOST_NAMES):
        text = constraint.expression
        if len(text) < 120 and not _HAS_OTHER_TERMS.search(text):
            text = "".join(text.split()).replace("==", "=").replace("**", "^").replace("²", "^2")
            if _WORKAROUND.fullmatch(_ONE_ENTRY.sub("z", text)) and len(set(_ONE_ENTRY.findall(text))) == 1:
                return [
                    f"The constraint {quoted(name)} seems meant to force whole numbers, which a local "
                    'search does badly. Declare the variable with "integer": true or "binary": true instead.'
                ]
    return []


def _run_together(name: str, names: Names) -> list[str]:
    for cut in range(2, min(len(name), 6)):
        function, rest = function_named(name[:cut]), name[cut:]
        if function and function.rule and not function_named(name) and (rest.isdigit() or rest in names.inferred):
            return [f"{quoted(name)} is read as a variable. For the function write {name[:cut]}({rest[:60]})."]
    if len(name) > 1 and all(letter in names for letter in name):
        return [f"{quoted(name)} is read as one variable. For a product write {quoted('*'.join(name))}."]
    return []


def _misspelt(name: str, names: Names, uses: Counter[str]) -> list[str]:
    """Beside a declared name that is not used, a near one is suspect; and one that is used once, beside any."""
    for other in islice(dict.fromkeys([*names.values, *names.definitions]), 3 * _MOST_NAMES):
        is_unused = not uses[other] and other not in names.inferred
        if (
            other != name
            and (is_unused or uses[name] == 1 < uses[other] + (other not in names.inferred))
            and _is_near(name, other, is_unused)
        ):
            state = ", which is not used" * is_unused
            return [f"{quoted(name)} is read as a new variable. Did you mean {quoted(other)}{state}?"]
    return []


def _is_near(name: str, other: str, is_unused: bool) -> bool:
    """The same but for case and underscores, or for one letter that is dropped, added, swapped or changed."""
    one, two = sorted((each.lower().replace("_", "") for each in (name, other)), key=len)
    if one == two:
        return is_unused or len(one) > 1
    if len(two) < 4 or len(two) - len(one) > 1:
        return False
    at = next((place for place, (a, b) in enumerate(zip(one, two, strict=False)) if a != b), len(one))
    if two[at].isdigit() or (at == len(two) - 1 and not is_unused):  # as in a series: cost1, flowA
        return False
    if len(one) < len(two):
        return one[at:] == two[at + 1 :] and (is_unused or at > 0)
    is_swapped = one[at : at + 2] == two[at : at + 2][::-1] and one[at + 2 :] == two[at + 2 :]
    return is_swapped or (one[at + 1 :] == two[at + 1 :] and (is_unused or (len(one) > 4 and at > 0)))
