"""The problem as it was read, in LaTeX: nothing is reordered or simplified, and names stay text."""

from collections.abc import Iterable
from contextvars import ContextVar
from itertools import islice

from cmo_engine.language.declaring.definitions import heading
from cmo_engine.language.declaring.variables import Settings
from cmo_engine.language.expanding.functions import function_named
from cmo_engine.language.problem import parse_problem
from cmo_engine.language.reading.source import read_source
from cmo_engine.language.reading.syntax import (
    AT,
    CONNECTIVES,
    INTEGRALS,
    PRIME,
    Call,
    Comparison,
    Entry,
    Factors,
    Group,
    Label,
    Listing,
    Node,
    Power,
    Slice,
    Terms,
    index_of,
    is_condition,
    ranges_of,
)
from cmo_engine.language.reading.tokens import canonical
from cmo_engine.spec.faults import printable
from cmo_engine.spec.limits import Limits
from cmo_engine.spec.problem import Problem, Variable
from cmo_engine.spec.result import Typeset

_MOST_TERMS = 60  # of one sum or list
_MOST_LINES = 200
_LONGEST = 20_000  # characters of one expression
_GREEK = dict(
    zip(
        "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ",
        "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi "  # noqa: SIM905
        "psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega".split(),
        strict=True,
    )
)
_ESCAPES = str.maketrans(
    {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
    | {c: "\\" + c for c in "#$%&_{}"}
)
_RELATIONS = {"=": "=", "!=": r"\ne", "<": "<", "<=": r"\le", ">": ">", ">=": r"\ge"}
_TIME = ContextVar("time", default="")  # the name of the domain of the problem that is being set
_IN = r"\in"
_BIG_SIGNS = {"Sum": r"\sum", "Product": r"\prod", "Max": r"\max", "Min": r"\min", "mean": r"\operatorname*{mean}"}
_CONNECTIVES = {"And": r" \wedge ", "Or": r" \vee ", "Implies": r" \Rightarrow ", "Equivalent": r" \Leftrightarrow "}


def typeset(problem: Problem, limits: Limits) -> Typeset:
    parsed = parse_problem(problem.model_copy(update={"constraints": problem.constraints[:_MOST_LINES]}), limits)
    lines, (time, ends) = [], next(iter((problem.domain or {}).items()), ("", []))
    _TIME.set(time)
    objective = r",\quad\text{then}\quad ".join(_whole(each.tree) for each in parsed.objectives) or None
    if objective:
        lines.append(rf"\text{{{'minimize' if problem.maximize is None else 'maximize'}}}\quad & {objective}")
    constraints, variables = {}, (problem.variables or {}).values()
    has_integers = any(each.integer or each.binary for each in variables)  # between which < is exact
    conditional = {heading(key)[0] for key, source in parsed.definitions.items() if is_condition(source.tree)}
    for constraint in parsed.constraints:
        tree = constraint.source.tree
        if isinstance(tree, Comparison) and not has_integers:
            tree = Comparison(0, tree.operands, [sign.ljust(2, "=") if sign in "<>" else sign for sign in tree.signs])
        is_relation = is_condition(tree) or (tree.name if isinstance(tree, Call) else tree) in conditional
        ranges = [
            rf",\quad {_name(index)} {'=' if len(own) == 2 else _IN} "
            + r", \dots, ".join(_whole(end.tree) for end in own)
            for index, own in constraint.ranges.items()
        ]
        ranges += [rf",\quad {_whole(constraint.where.tree)}"] if constraint.where else []
        constraints[constraint.name] = _whole(tree) + " = 0" * (not is_relation) + "".join(ranges)
    bounds = {
        name: _bounds(name, variable, parsed.settings)
        for name, variable in islice((problem.variables or {}).items(), _MOST_LINES)
        if variable.lower is not None or variable.upper is not None or variable.integer or variable.binary
    }
    definitions = {
        key: f"{_heading(*heading(key))} = {_whole(source.tree)}"
        for key, source in islice(parsed.definitions.items(), _MOST_LINES)
    }
    conditions = [rf"{latex} && {_text(f'({name})')}" for name, latex in constraints.items()]
    trees = [source.tree for end in ends if (source := read_source("", end, limits.depth, []))]
    conditions += [rf"{_name(time)} \in \left[{_arguments(trees)}\right]"] * bool(time)
    conditions += [r"\vdots"] * (len(problem.constraints) > _MOST_LINES)
    for title, entries in (("subject to", [*conditions, *bounds.values()]), ("where", list(definitions.values()))):
        lines += [
            (rf"\text{{{title}}}\quad" if not place else "") + f" & {entry}" for place, entry in enumerate(entries)
        ]
    display = r"\begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}"
    return Typeset(
        problem=display, objective=objective, constraints=constraints, definitions=definitions, bounds=bounds
    )


def _heading(name: str, arguments: tuple[str, ...]) -> str:
    return _name(name) + (rf"\left({_arguments([*arguments])}\right)" if arguments else "")


def _bounds(name: str, variable: Variable, settings: Settings) -> str:
    def end(key: str) -> str:
        if source := settings.get((name, key)):
            return _whole(source.tree)
        return f"{{{_number(value)}}}" if isinstance(value := getattr(variable, key), float) else _text(key)

    left = "" if variable.lower is None else rf"{end('lower')} \le "
    shown = _heading(*heading(name))
    bounded = left + shown + ("" if variable.upper is None else rf" \le {end('upper')}")
    kind = r"\{0, 1\}" if variable.binary else r"\mathbb{Z}" if variable.integer else ""
    parts = [bounded] * (bounded != shown) + [rf"{shown} \in {kind}"] * bool(kind)
    return r",\quad ".join(parts)


def _whole(tree: Node) -> str:
    latex = _latex(tree)
    return latex if len(latex) <= _LONGEST else _text("(too long to show)")


def _text(text: str) -> str:
    return rf"\text{{{printable(text).translate(_ESCAPES)}}}"


def _word(word: str) -> str:
    if word in _GREEK or word in _GREEK.values():
        return "{\\" + _GREEK.get(word, word) + "}"
    if not (word.isascii() and word.isalnum()):
        return _text(word)
    return word if len(word) == 1 or word.isdigit() else rf"\mathit{{{word}}}"


def _name(name: str, indices: str = "") -> str:
    name = canonical(name)
    stem = name.rstrip("0123456789")
    base, _, suffix = name.partition("_") if "_" in name else (stem, "", name[len(stem) :])
    if not base or ("_" in name and not suffix):
        base, suffix = name, ""
    subscript = ", ".join(filter(None, (suffix and _word(suffix), indices)))
    return _word(base) + (f"_{{{subscript}}}" if subscript else "")


def _number(value: float) -> str:
    digits, _, exponent = repr(value).partition("e")
    return digits.removesuffix(".0") + (rf" \cdot 10^{{{int(exponent)}}}" if exponent else "")


def _listed(parts: Iterable[str], count: int, separator: str) -> str:
    return separator.join([*islice(parts, _MOST_TERMS), *[r"\dots"] * (count > _MOST_TERMS)])


def _bracketed(node: Node, needed: bool) -> str:
    return rf"\left({_latex(node)}\right)" if needed else _latex(node)


def _is_loose(node: Node) -> bool:
    """Whether it needs brackets to be a factor."""
    is_reduction = isinstance(node, Call) and node.name.lower() in ("sum", "product", "prod")
    return is_reduction or isinstance(node, Terms) or is_condition(node) or (isinstance(node, float) and node < 0)


def _product(factors: list[Node], alone: bool) -> str:
    if alone and len(factors) == 1:
        return _latex(factors[0])
    parts = (
        _bracketed(part, _is_loose(part) and not (place == 0 and isinstance(part, float)))
        for place, part in enumerate(factors)
    )
    return _listed(parts, len(factors), r" \cdot ")


def _latex(node: Node) -> str:
    match node:
        case float():
            return _number(node)
        case str():
            return r"\infty" if node == "oo" else _name(node)
        case Terms():
            terms = (
                ("- " if sign < 0 else "+ " * (place > 0))
                + _bracketed(term, _is_loose(term) and not isinstance(term, Call) and (place > 0 or sign < 0))
                for place, (sign, term) in enumerate(zip(node.signs, node.operands, strict=True))
            )
            return _listed(terms, len(node.operands), " ")
        case Factors() if node.divisors:
            return rf"\frac{{{_product(node.operands, True)}}}{{{_product(node.divisors, True)}}}"
        case Factors():
            return _product(node.operands, False)
        case Power():
            base, exponent = node.operands
            is_plain = isinstance(base, str | Entry) or (isinstance(base, float) and _number(base).isdigit())
            return f"{_bracketed(base, not is_plain)}^{{{_latex(exponent)}}}"
        case Entry():
            base, indices = node.operands[0], _arguments(node.operands[1:])
            return _name(base, indices) if isinstance(base, str) else f"{_bracketed(base, True)}_{{{indices}}}"
        case Slice():
            parts = node.parts if node.parts[2] is not None else node.parts[:2]
            return "{:}".join("" if part is None else _latex(part) for part in parts)
        case Label():
            return _text(node.text)
        case Listing():
            is_matrix = all(isinstance(row, Listing) for row in node.operands)
            rows = [row.operands if isinstance(row, Listing) and is_matrix else [row] for row in node.operands]
            lines = (_listed(map(_latex, row), len(row), " & ") for row in rows)
            return r"\begin{bmatrix}" + _listed(lines, len(rows), r" \\ ") + r"\end{bmatrix}"
        case Comparison():
            links = (
                f"{_RELATIONS[sign]} {_latex(side)}" for sign, side in zip(node.signs, node.operands[1:], strict=True)
            )
            return f"{_latex(node.operands[0])} {_listed(links, len(node.signs), ' ')}"
        case Group():
            return rf"\left({_arguments(node.operands)}\right)"
    return _call(node)


def _arguments(nodes: list[Node]) -> str:
    return _listed(map(_latex, nodes), len(nodes), ", ")


def _is_product(node: Factors | Call) -> bool:
    return isinstance(node, Factors) or node.name == "@"


def _range(index: Node, *ends: Node) -> str:
    tests = [rf",\; {_latex(end)}" for end in ends if is_condition(end)]
    first, *last = [_latex(end) for end in ends if not is_condition(end)] or [""]
    return f"_{{{_latex(index)} {'=' if last else _IN} {first}{''.join(tests)}}}" + (
        f"^{{{last[0]}}} " if last else " "
    )


def _call(node: Call) -> str:
    function, operands = function_named(node.name), node.operands
    name = function.name if function else node.name
    groups = [operand.operands for operand in operands if isinstance(operand, Group)]
    if name == PRIME:
        return f"{{{_bracketed(operands[0], _is_loose(operands[0]) or isinstance(operands[0], Factors | Power))}}}'"
    if name == AT:
        return rf"{_latex(operands[0])}\left({_arguments(operands[1:])}\right)"
    if name.lower() in INTEGRALS and groups and all(len(group) == 3 for group in groups):
        marks = "".join(rf"\int_{{{_latex(low)}}}^{{{_latex(high)}}} " for _, low, high in groups[::-1])
        return (
            marks
            + _bracketed(operands[0], _is_loose(operands[0]))
            + "".join(rf"\,d{_latex(each[0])}" for each in groups)
        )
    if name.lower() in ("diff", "derivative") and len(operands) in (2, 3) and operands[1] == _TIME.get():
        order = "".join(f"^{{{_latex(each)}}}" for each in operands[2:] if isinstance(each, float)) or "^{2}" * (
            len(operands) - 2
        )
        inner = _bracketed(operands[0], not isinstance(operands[0], str | Entry | Call))
        return rf"\frac{{d{order}{inner}}}{{d{_latex(operands[1])}{order}}}"
    if _TIME.get() and not function and name not in CONNECTIVES:
        return (r"\delta" if name.lower() == "diracdelta" else _name(name)) + rf"\left({_arguments(operands)}\right)"
    if name in _CONNECTIVES:
        return _listed((_bracketed(part, True) for part in operands), len(operands), _CONNECTIVES[name])
    if name == "Not" and len(operands) == 1:
        return rf"\neg {_bracketed(operands[0], not isinstance(operands[0], str | Entry))}"
    if name in _BIG_SIGNS and (ranges := ranges_of(node)) and all(map(index_of, ranges)):
        signs = [_BIG_SIGNS[name] + _range(*group.operands) for group in ranges[::-1]]
        return "".join(signs) + _bracketed(operands[0], isinstance(operands[0], Terms))
    if name in ("Sum", "Product") and len(operands) == 1:
        return f"{_BIG_SIGNS[name]} {_bracketed(operands[0], isinstance(operands[0], Terms))}"
    if name == "transpose" and len(operands) == 1:
        return rf"{{{_bracketed(operands[0], not isinstance(operands[0], str | Entry))}}}^{{\top}}"
    if node.name == "@":
        is_chained = isinstance(operands[1], Factors | Call) and _is_product(operands[1])
        return rf"{_bracketed(operands[0], _is_loose(operands[0]))} \mathbin{{@}} " + _bracketed(
            operands[1], _is_loose(operands[1]) or is_chained
        )
    if name == "norm" and len(operands) < 3 and not is_condition(operands[-1]):
        order = "".join(r"\infty" if each in ("inf", "oo") else _latex(each) for each in operands[1:])
        return rf"\left\lVert {_latex(operands[0])}\right\rVert " + f"_{{{order}}}" * bool(order)
    if name == "where" and len(operands) == 3:
        name, groups = "Piecewise", [[operands[1], operands[0]], [operands[2], "True"]]
    if name == "Piecewise" and all(len(group) == 2 for group in groups):
        cases = (
            _latex(value) + " & " + (_text("otherwise") if test == "True" else _text("if ") + _latex(test))
            for value, test in groups
        )
        return r"\begin{cases}" + _listed(cases, len(groups), r" \\ ") + r"\end{cases}"
    if name == "Rational" and len(operands) == 2:
        return _latex(Factors(0, operands[:1], operands[1:]))
    if function and function.latex.count("{0}") and len(operands) == 1 + ("{1}" in function.latex):
        return function.latex.format(*map(_latex, operands))
    return rf"\operatorname{{{_text(name)}}}\left({_arguments(operands)}\right)"
