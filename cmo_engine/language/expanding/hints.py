"""What to say when an expression parses, but a name or a value does not fit its place."""

from typing import NoReturn

from cmo_engine.language.declaring.names import Names
from cmo_engine.language.expanding.functions import FUNCTIONS, Function, function_named
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.expanding.values import Array
from cmo_engine.language.reading.mistakes import COMMA
from cmo_engine.language.reading.syntax import (
    AT,
    DERIVATIVE,
    PRIME,
    Call,
    Entry,
    ExpressionError,
    Group,
    Node,
    place_of,
)
from cmo_engine.spec.faults import did_you_mean

_ELSEWHERE = {  # functions of other tools, and what to do without them
    "determinant": "Write det(A).",
    "log_det slogdet": "Write logdet(A).",
    "inverse pinv lstsq": "Write inv(A) or solve(A, b), of a square matrix.",
    "eig eigh eigvals eigvalsh svd lambda_max lambda_min cholesky": "Write a definite matrix as L @ L.T.",
    "derivative der grad gradient diracdelta": f"{DERIVATIVE} The differences of an array are diff(x).",
    "integral integrate quad trapz trapezoid": "Write Integral(f, (s, a, b)).",
    "sort argsort argmax argmin median percentile quantile": "Sort data beforehand, or use sum_largest(a, k).",
    "matmul inner": "Write A @ B.",
    "hstack vstack stack append": "Write concatenate([a, b], axis=0), or [a, b] for rows.",
    "ravel flatten vec": "Write reshape(a, -1).",
    "quad_form": "Write x @ S @ x.",
    "sum_squares sumsq square": "Write x**2, or sum(x**2).",
    "norm1 norm2 norm_inf": "Write norm(x, 1), norm(x) or norm(x, inf).",
    "maximum minimum fmax fmin relu pos": "Write Max(a, b) or Min(a, b).",
    "identity": "Write eye(n).",
    "range": "Write arange(n).",
    "array matrix": "Give the array in 'parameters', or as [1, 2].",
    "if ifelse iif": "Write where(condition, a, b).",
    "and or not logical_and logical_or logical_not": "Write a & b, a | b or ~a.",
    "all_different alldiff distinct unique": "Write alldifferent(x).",
    "count count_nonzero countif": "Write sum(x > 0).",
    "size shape length": "Write len(a), or len(a.T) for the columns.",
}
_ADVICE = {name: advice for names, advice in _ELSEWHERE.items() for name in names.split()}


def misplaced_comma(node: Group, scope: Scope) -> NoReturn:
    raise ExpressionError(COMMA)


def not_a_scalar(node: Node, array: Array) -> ExpressionError:
    return ExpressionError(
        f"One number is needed here, but this is an array of shape {array}. Add it up with sum(...), or name an entry. "
        "Square brackets make a list; to group, use round ones.",
        place_of(node),
    )


def wrong_count(function: Function, given: int) -> ExpressionError:
    least, most = function.arguments[0], function.arguments[-1]
    count = str(least) if least == most else f"{least} or {most}" if most == least + 1 else f"{least} to {most}"
    return ExpressionError(
        f"{function.name} takes {count} argument{'s' * (most > 1)}, not {given}. A comma separates arguments."
    )


def not_a_function(node: Call, names: Names, scope: Scope) -> ExpressionError:
    name = node.name[:60]
    if name in (PRIME, AT):
        message = (
            f"A transpose is A.T. {DERIVATIVE}" if name == PRIME else "For a product, put a '*' before this bracket."
        )
    elif isinstance(names.values.get(node.name), Array):
        message = f"'{name}' is an array, not a function. Index it with square brackets: {name}[...]."
    elif function_named(name):
        other = name.upper() if name != name.upper() else name.lower()
        message = f"'{name}' is declared. Write {name}*(...) for a product, or {other}(...) for the function."
    elif name.lower() in _ADVICE and not names.is_declared(name):
        message = f"The function '{name}' is not supported. {_ADVICE[name.lower()]}"
    elif node.name in names or node.name in scope.indices or len(name) == 1:
        message = f"'{name}' is not a function. For a product write {name}*(...)."
        message += f" {DERIVATIVE}" * (name in ("d", "dt", "dx") and not names.is_declared(name))
    else:
        known = [*names.pending, *(function.name for function in FUNCTIONS.values())]
        message = f"Unknown function '{name}'.{did_you_mean(name, known, 0.7)} For a product write {name}*(...)."
    return ExpressionError(message, node.position)


def not_an_array(node: Entry, names: Names) -> ExpressionError:
    if not isinstance(base := node.operands[0], str):
        return ExpressionError("This is one value, so it takes no index. For a product, write a '*'.", node.position)
    name = base[:60]
    if base in names.pending:
        fix = "This definition is one number: write its name alone, and it sees the indices around it."
    elif function_named(name) and base not in names:
        fix = f"Call a function with round brackets: {name}(...)."
    else:
        fix = f'Declare it with a shape, as in "variables": {{"{name}": {{"shape": [10]}}}}, or as a list in '
        fix += "'parameters'."
    hint = did_you_mean(name, (other for other, value in names.values.items() if isinstance(value, Array)))
    return ExpressionError(f"'{name}' is not an array.{hint} {fix}", node.position)
