"""An .nl file as an ordinary request. The format is that of D. M. Gay, "Writing .nl Files"."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from cmo_engine import Limits
from cmo_engine.language.reading.tokens import canonical, is_name
from service.ampl.expressions import Text, multiple, number, read_expression, total
from service.ampl.stream import Header, NlError, opened

LARGEST_FILE = 256 * 2**20
_SETS_OF_VARIABLES = ("sos", "sosno", "ref", "sosref")
# A variable of such a name gets a _, so as not to hide the function. Results have these names, so the list is fixed.
_RESERVED = re.compile(
    "(a|arc)?(sin|cos|tan|cot|sec|csc)h?|(a|arc)tan2|exp|expm1|expit|log(10|2|1p|gamma|sumexp|istic)?|ln|sqrt|cbrt|root|"
    "rational|erfc?|(di|poly)?gamma|factorial|abs|pow|hypot|xlogy|softplus|sigmoid|norm(cdf|pdf)?|huber|lambertw|"
    "bessel[ij]|round|sign|heaviside|floor|ceil(ing)?|mod|re|im|(cum)?sum|prod(uct)?|mean|max|min|dot|transpose|trace|"
    "diag|len|piecewise|where|interp|spline",
    re.IGNORECASE,
)


class Translation(NamedTuple):
    request: dict[str, Any]
    options: list[int]  # to be repeated in the solution
    variables: list[str]
    rows: list[str | None]  # None for one without ends, which is left out


def translated(data: bytes, limits: Limits, columns: Sequence[str] = (), rows: Sequence[str] = ()) -> Translation:
    """`columns` and `rows` are the lines of the .col and .row files, where there are any."""
    if len(data) > LARGEST_FILE:
        raise NlError(f"The file is past the limit of {LARGEST_FILE >> 20} MB.")
    return _Reader(data, limits, columns, rows).translation()


def _check(header: Header, limits: Limits, size: int) -> None:
    sizes, nonlinear, _, _, (_, functions, *_), *_, defined = header.lines
    for count, kind in (
        (sizes[5], "logical constraints"),
        (nonlinear[2], "complementarity constraints"),
        (functions, "imported functions"),
    ):
        if count:
            raise NlError(f"The model has {kind}, which are not supported.")
    for count, limit, kind in (
        (header.variables, limits.variables, "variables"),
        (header.rows, limits.constraints, "constraints"),
    ):
        if count > limit:
            raise NlError(f"The model has {count:,} {kind}, past the limit of {limit:,}.")
    if min(map(min, header.lines)) < 0:
        raise NlError("The file is damaged: its header has a negative count.")
    if max(*sizes[:3], sum(defined)) > size:
        raise NlError("The file is truncated: it is too short for the model that its header announces.")


def _distinct(wanted: Sequence[str], count: int, stem: str, taken: set[str]) -> list[str]:
    names = []
    for place in range(count):
        name = wanted[place][:180] if len(wanted) >= count and wanted[place] else f"{stem}{place}"
        while name in taken:
            name += f"_{place}"
        taken.add(name)
        names.append(name)
    return names


def _as_name(label: str) -> str:
    """flow['a',3] becomes flow_a_3."""
    name = re.sub(r"\W+", "_", canonical(label)).strip("_")
    return f"{name}_" if _RESERVED.fullmatch(name) or name in ("And", "Or", "Not") else name if is_name(name) else ""


class _Reader:
    def __init__(self, data: bytes, limits: Limits, columns: Sequence[str], rows: Sequence[str]) -> None:
        header, self._stream = self._header, _ = opened(data)
        _check(header, limits, len(data))
        self._n, self._m, self._objective_count = header.lines[0][:3]
        self._taken: set[str] = set()
        self._variables = _distinct(list(map(_as_name, columns)), self._n, "x", self._taken)
        self._rows = _distinct(rows, self._m, "c", set())
        self._names: list[str | None] = [*self._variables, *[None] * sum(header.lines[8])]
        self._definitions: dict[str, str] = {}
        self._starts: dict[int, float] = {}
        self._maximizes = False
        # By segment, and there by row or objective.
        self._terms: dict[str, dict[int, list[Text]]] = {key: {} for key in "COJG"}
        self._ends: dict[str, list[tuple[float, float]]] = {}

    def _define(self, text: str) -> str:
        [name] = _distinct([f"part{len(self._definitions)}"], 1, "", self._taken)
        self._definitions[name] = text
        return name

    def _expression(self) -> Text:
        return read_expression(self._stream, self._names, self._define)

    def _linear(self, count: int) -> list[Text]:
        stream, terms = self._stream, []
        for _ in range(count):
            if not (name := self._names[stream.index(len(self._names))]):
                raise stream.damaged("it uses a variable before its definition")
            terms.append(multiple(stream.finite(), Text(name)))
        return terms

    def _pair_of_ends(self) -> tuple[float, float]:
        stream = self._stream
        if (kind := stream.key()) == "5":
            raise NlError("The model has complementarity constraints, which are not supported.")
        if kind not in ("0", "1", "2", "3", "4"):
            raise stream.damaged(f"{kind!r} is no kind of bound")
        lower = stream.real() if kind in "024" else -math.inf
        upper = stream.real() if kind in "01" else lower if kind == "4" else math.inf
        if not (lower < math.inf and upper > -math.inf):
            raise stream.damaged("a bound is no number")
        return lower, upper

    def _segment(self, key: str) -> None:
        stream = self._stream
        if key in self._terms:
            place = stream.index(self._m if key in "CJ" else self._objective_count)
            if key == "O" and stream.whole() and place == 0:
                self._maximizes = True
            self._terms[key][place] = [self._expression()] if key in "CO" else self._linear(stream.count())
        elif key == "V":
            place, count, _ = stream.index(len(self._names)), stream.count(), stream.whole()
            if place < self._n:
                raise stream.damaged("it defines a variable that is free")
            self._names[place] = self._define(total([*self._linear(count), self._expression()]).text)
        elif key in "rb":
            self._ends[key] = [self._pair_of_ends() for _ in range(self._m if key == "r" else self._n)]
        elif key in "xd":
            values = {stream.index(self._n if key == "x" else self._m): stream.finite() for _ in range(stream.count())}
            self._starts |= values if key == "x" else {}
        elif key == "k":
            for _ in range(stream.count()):
                stream.whole()
        elif key == "S":
            kind, count, name = stream.whole(), stream.count(), stream.name()
            if name in _SETS_OF_VARIABLES:
                raise NlError("The model has special ordered sets (SOS), which are not supported.")
            for _ in range(count):
                stream.whole(), stream.real() if kind & 4 else stream.whole()
        else:
            raise stream.damaged(f"{key!r} begins no segment")

    def _check_is_whole(self) -> None:
        found = [sum(map(len, self._terms[key].values())) for key in "COJG"]
        has_ends = ("b" in self._ends or not self._n) and ("r" in self._ends or not self._m)
        if not has_ends or found != [self._m, self._objective_count, *self._header.lines[6][:2]]:
            raise NlError("The file is truncated or damaged: it lacks parts that its header announces.")

    def _integers(self) -> set[int]:
        """They come last in each group: nonlinear in both, in the constraints, in the objective; and linear."""
        in_rows, in_objective, in_both = self._header.lines[3][:3]
        binary, general, *nonlinear = self._header.lines[5][:5]
        ends = in_both, in_rows, max(in_objective, in_rows), self._n
        if max(*ends, binary + general, *nonlinear) > self._n:
            raise NlError("The file is damaged: its header counts more variables than there are.")
        return {
            place
            for end, count in zip(ends, (*nonlinear, binary + general), strict=True)
            for place in range(end - count, end)
        }

    def _body(self, nonlinear: str, linear: str, place: int) -> str:
        return total([*self._terms[nonlinear][place], *self._terms[linear].get(place, ())]).text

    def translation(self) -> Translation:
        while key := self._stream.key(may_end=True):
            self._segment(key)
        self._check_is_whole()
        integers, variables = self._integers(), {}
        crossed = []  # a request would be refused for such limits, where AMPL expects to hear "infeasible"
        for place, (name, (lower, upper)) in enumerate(zip(self._variables, self._ends.get("b", ()), strict=True)):
            if (math.ceil(lower) if place in integers and math.isfinite(lower) else lower) > upper:
                crossed.append((f"upper bound of {name}", _relation(name, -math.inf, upper)))
                upper = math.inf
            settings = {
                "start": self._starts.get(place),
                "lower": lower,
                "upper": upper,
                "integer": place in integers or None,
            }
            variables[name] = {
                key: value for key, value in settings.items() if value is not None and math.isfinite(value)
            }
        problem: dict[str, Any] = {"variables": variables} | (
            {"definitions": self._definitions} if self._definitions else {}
        )
        if self._objective_count:  # the first, as AMPL's solvers do
            problem["maximize" if self._maximizes else "minimize"] = self._body("O", "G", 0)
        texts = []
        for place, (lower, upper) in enumerate(self._ends.get("r", ())):
            body = self._body("C", "J", place)
            texts.append(_relation(body, lower, math.inf if lower > upper else upper))
            if lower > upper:
                crossed.append((f"upper end of {self._rows[place]}", _relation(body, -math.inf, upper)))
        named = [name if text else None for name, text in zip(self._rows, texts, strict=True)]
        problem["constraints"] = [
            {"name": name, "expression": text} for name, text in (*zip(named, texts, strict=True), *crossed) if text
        ]
        return Translation({"problem": problem}, self._header.options, self._variables, named)


def _relation(body: str, lower: float, upper: float) -> str:
    if lower == -math.inf:
        return "" if upper == math.inf else f"{body} <= {number(upper).text}"
    if upper in (lower, math.inf):
        return f"{body} {'=' if upper == lower else '>='} {number(lower).text}"
    return f"{number(lower).text} <= {body} <= {number(upper).text}"
