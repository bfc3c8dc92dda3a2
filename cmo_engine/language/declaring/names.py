"""What each name stands for: a variable, a parameter, a definition or a constant."""

import math
import unicodedata
from collections.abc import Collection
from itertools import chain

import numpy as np

from cmo_engine.graph.algebra import Form, Value
from cmo_engine.graph.layout import Block
from cmo_engine.graph.missing import number_of
from cmo_engine.graph.nodes import GraphBuilder
from cmo_engine.language.declaring.sets import Labels, Set
from cmo_engine.language.expanding.values import Operand, as_array
from cmo_engine.language.reading.syntax import DERIVATIVE, ExpressionError
from cmo_engine.language.reading.tokens import canonical
from cmo_engine.spec.faults import did_you_mean, quoted

CONSTANTS = {
    "pi": math.pi,
    "π": math.pi,
    "E": math.e,
    "EulerGamma": float(np.euler_gamma),
    "Catalan": 0.915965594177219,
    "GoldenRatio": (1 + math.sqrt(5)) / 2,
}
_INFINITE = "is not a finite number. For no bound, leave the bound out."
_UNCLEAR = {
    "e": "may be Euler's number or a variable. Write E or exp(...) for the number, or declare 'e' in 'variables'.",
    "I": "may be the imaginary unit, which is not supported, or a variable. Declare 'I' in 'variables'.",
    **dict.fromkeys(("Pi", "PI"), "may be π or a variable. Write pi for the number, or declare it in 'variables'."),
    **dict.fromkeys(("oo", "zoo", "inf", "Inf", "infinity", "Infinity", "nan", "NaN", "None", "null"), _INFINITE),
    **dict.fromkeys(("True", "False"), "is a condition, not a number. It can only stand in a Piecewise."),
}


class Names:
    def __init__(self, builder: GraphBuilder, infers_variables: bool, variable_limit: int) -> None:
        self.builder = builder
        self.infers_variables = infers_variables
        self.variable_limit = variable_limit
        self.values: dict[str, Operand] = {}
        self.sets: dict[str, Set] = {}
        self.labels = Labels()
        self.definitions: set[str] = set()
        self.pending: set[str] = set()  # declared, and yet to be given a value; or never, as it has a fault
        self.coming: Collection[str] = ()  # the variables and a flow's time, while their settings are read
        self.inferred: dict[str, int] = {}  # by name, the node
        self.conditions: set[str] = set()  # the definitions that are
        self._spellings: dict[str, str] | None = None

    def missing_entry(self, number: int) -> str:
        """Returns the place of this missing value, such as rate[Lyon, Bern]."""
        for name, value in self.values.items():
            if type((array := as_array(value)).value) is not Form:
                for place in np.flatnonzero(number_of(array.in_full(array.value)) == number)[:1].tolist():
                    return name + Block(0, array.size, array.levels()).place(place)
        return "A value"

    def __contains__(self, name: str) -> bool:
        return name in self.values or name in self.pending or name in self.sets

    def is_declared(self, name: str) -> bool:
        return name in self and name not in self.inferred

    def respelt(self, name: str) -> str | None:
        """The known name that this unknown one looks like."""
        if self._spellings is None:
            known = chain(self.values, self.pending, self.sets)
            self._spellings = {canonical(other): other for other in known if not other.isascii()}
        if not name.isascii() and _has_superscript(name):
            return None
        spelling = canonical(name)
        return spelling if spelling in self else self._spellings.get(spelling)

    def spelling(self, name: str) -> str:
        return name if name in self else self.respelt(name) or name

    def declared_more(self) -> None:
        self._spellings = None

    def undeclared(self, name: str) -> Value:
        """The value of a name that stands for nothing yet: a constant, or a new variable."""
        spelling = canonical(name)
        if name in self.coming:
            message = "is a variable, on which no shape, start or bound can depend. Write a constraint."
            raise ExpressionError(f"{quoted(name)} {message}", name)
        if spelling in CONSTANTS:
            return CONSTANTS[spelling]
        if spelling in _UNCLEAR:
            raise ExpressionError(f"'{name}' {_UNCLEAR[spelling]}", name)
        if "π" in spelling:
            raise ExpressionError(f"{quoted(name)} may hold a factor π. Write the '*', or declare the name.", name)
        if not name.isascii() and _has_superscript(name):
            raise ExpressionError(f"{quoted(name)} holds a raised letter. Write the power with **.", name)
        if not self.infers_variables:
            raise self.unknown(name, name)
        if len(self.inferred) == self.variable_limit:
            raise ExpressionError(f"This is past the limit of {self.variable_limit:,} variables.", name)
        self.inferred[name] = self.builder.variable()
        value = self.values[name] = Form((self.inferred[name],), 0)
        if self._spellings is not None and not name.isascii():
            self._spellings[canonical(name)] = name
        return value

    def unknown(self, name: str, at: int | str) -> ExpressionError:
        hint = did_you_mean(name, chain(self.definitions, self.sets, self.values))
        if len(name) > 1 and all(letter in self for letter in name):
            hint = f" Did you mean {quoted('*'.join(name))}?"
        if name[0] == "d" and name[1:] in self:
            hint += f" {DERIVATIVE}"
        if name in self.labels.texts:
            hint = f" A label stands in quotes: {quoted(name)}."
        return ExpressionError(
            f"Unknown name {quoted(name)}.{hint} Declare it in 'variables' or 'parameters', "
            "or give it a range in a Sum or a 'for'.",
            at,
        )


def _has_superscript(name: str) -> bool:
    return any(unicodedata.decomposition(letter).startswith("<super>") for letter in name)
