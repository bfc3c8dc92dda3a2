"""Random problems with logic, and their answers by trying every point of a grid.

Thresholds are whole and compare a variable, or the difference of two. So a linear objective has its best value at
a whole point, or just beside one.
"""

import numpy as np

NAMES = ("x", "y", "m", "n")  # the last two are integers
_BESIDE = np.add.outer(np.arange(-3.0, 4), [-2 / 2**14, -1 / 2**14, 0, 1 / 2**14, 2 / 2**14]).ravel()[2:-2]
_FUNCTIONS = {
    "And": np.logical_and,
    "Or": np.logical_or,
    "Not": np.logical_not,
    "Xor": np.logical_xor,
    "Implies": lambda a, b: np.logical_or(np.logical_not(a), b),
    "isin": np.isin,
    "where": np.where,
    "Abs": np.abs,
    "Max": np.maximum,
    "Min": np.minimum,
    "sign": np.sign,
}


class Formulas:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def number(self, reach=3):
        return f"({self.random.integers(-reach, reach + 1)})"

    def side(self):
        return self.pick(*NAMES, "x", "y", "x - y", "x - m", "m - n", "m + 2*n")

    def condition(self, depth):
        kind = self.pick("And", "Or", "Or", "Implies", "Not", "Xor", "count", "isin", "", "") if depth else ""
        if kind == "count":
            terms = " + ".join(f"1*{self.condition(depth - 1)}" for _ in range(3))
            return f"({terms} {self.pick('<=', '>=', '==', '<')} {self.pick(1, 2)})"
        if kind == "isin":
            return f"isin({self.pick(*NAMES)}, [{self.number()}, {self.number()}])"
        if kind:
            return f"{kind}({', '.join(self.condition(depth - 1) for _ in range(1 if kind == 'Not' else 2))})"
        return f"({self.side()} {self.pick('<', '<=', '>', '>=', '==', '!=')} {self.number()})"

    def term(self, depth):
        kind = self.pick("where", "where", "times", "kink", "sign", "") if depth else ""
        if kind == "where":
            return f"where({self.condition(depth - 1)}, {self.term(depth - 1)}, {self.term(depth - 1)})"
        if kind == "times":
            return f"where({self.condition(depth - 1)}, {self.number()}, {self.number()})*({self.term(depth - 1)})"
        if kind == "kink":
            return f"{self.number()}*" + self.pick(f"Abs({self.side()} - 1)", "Max(x, y)", "Min(x, m)")
        if kind == "sign":
            return f"{self.number()}*sign({self.side()})"
        return self.pick(self.number(6), f"{self.number()}*{self.pick(*NAMES)} + {self.number(6)}")

    def problem(self):
        constraints = [self.condition(self.pick(1, 2)) for _ in range(self.pick(1, 2, 3))]
        objective = " + ".join([self.term(2), self.term(1), f"{self.number()}*x/2 + {self.number()}*y/2"])
        return objective, [f"And({each}, True)" for each in constraints]


def values_of(objective, constraints, point):
    """Returns the objective, or ∞ where a constraint fails. The texts are the tests' own."""
    names = _FUNCTIONS | dict(zip(NAMES, point, strict=True))
    value = eval(objective, names) + 0 * sum(point)
    for each in constraints:
        value = np.where(eval(each, names), value, np.inf)
    return value


def least(objective, constraints):
    whole = np.arange(-3.0, 4)
    return values_of(objective, constraints, np.meshgrid(_BESIDE, _BESIDE, whole, whole, sparse=True)).min()


def request_of(objective, constraints, unit=1.0, has_bounds=True):
    """The reals are in this unit. Without bounds, only a condition keeps them in the grid."""
    variables = {name: {"lower": -3, "upper": 3, "integer": True} for name in NAMES[2:]}
    variables |= {name: {"lower": -3 * unit, "upper": 3 * unit} if has_bounds else {} for name in "XY"}
    definitions = {"x": f"X/{unit!r}", "y": f"Y/{unit!r}"}
    within = [] if has_bounds else ["((x >= -3) & (x <= 3)) | (m > 3)", "(y >= -3) & (y <= 3)"]
    problem = {"variables": variables, "definitions": definitions, "minimize": objective}
    return {"problem": problem | {"constraints": constraints + within}, "stop": {"time_limit": 20}}
