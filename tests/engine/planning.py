"""Random plans as planners write them, with big Ms, steep penalties, idle limits, odd units and far starts.

Each comes with its optimum, from trying all whole numbers on the same plan with conditions in place of its big Ms.
"""

from itertools import product

import numpy as np
from scipy.optimize import linprog, minimize

REALS, SWITCHES = 3, 4


class Plan:
    def __init__(self, seed, is_curved):
        random = self.random = np.random.default_rng(seed)
        self.costs, self.fees = random.uniform(0.5, 5, REALS).round(2), random.uniform(-9, 9, SWITCHES).round(2)
        self.targets = random.uniform(0, 8, REALS).round(1) if is_curved else None
        # Rows a·x + c·z ≤ b, with the switch and the value at which each one holds, or None.
        self.rows = [self._switched_row(place % SWITCHES) for place in range(random.integers(3, 7))]
        self.rows += [(-random.integers(0, 3, REALS), random.integers(-2, 3, SWITCHES), -self._amount(), None)]
        self.rows += [(0 * self.costs, random.integers(1, 9, SWITCHES), random.integers(4, 20), None)]
        self.weights, self.budget = random.integers(2, 9, SWITCHES), random.integers(1, 15)
        self.penalty = 10.0 ** random.choice([0, 3, 6, 9, 12])

    def _amount(self):
        return float(self.random.choice([0.01, 0.37, 2, 7.5, 11]))

    def _switched_row(self, switch):
        one, other = np.eye(REALS)[self.random.permutation(REALS)[:2]]
        a, b = [(one, 0.0), (one - other, -self._amount()), (-one, -self._amount())][self.random.integers(3)]
        return a, 0 * self.fees, b, (switch, self.random.integers(2))

    def optimum(self):
        return min(self._with(np.array(z)) for z in product((0, 1), repeat=SWITCHES))

    def _with(self, z):
        held = [(a, b - c @ z) for a, c, b, when in self.rows if when is None or z[when[0]] == when[1]]
        matrix, limits = (np.array(each, float) for each in zip(*held, strict=True))
        found = linprog(self.costs, matrix, limits)
        if found.status:
            return np.inf
        if self.targets is not None:
            found = minimize(
                lambda x: self.costs @ x + (x - self.targets) @ (x - self.targets),
                found.x,
                jac=lambda x: self.costs + 2 * (x - self.targets),
                bounds=[(0, None)] * REALS,
                constraints={"type": "ineq", "fun": lambda x: limits - matrix @ x, "jac": lambda _: -matrix},
                method="SLSQP",
                tol=1e-12,
            )
        return found.fun + self.fees @ z + self.penalty * max(self.weights @ z - self.budget, 0)

    def as_written(self):
        """Returns the problem, and the factor of its objective."""
        random = self.random

        def unit():
            return 10.0 ** int(random.integers(-6, 7)) if is_odd else 1.0

        is_odd, big = random.random() < 0.5, 10.0 ** int(random.choice([3, 4, 6, 7, 9, 12, 15, 20, 30]))
        units, factor, money = [unit() for _ in range(REALS)], unit(), unit()
        names = [f"(x{place}/{each!r})" for place, each in enumerate(units)]

        def total(a, c=0 * self.fees):
            terms = zip([*a, *c], [*names, *(f"z[{place}]" for place in range(SWITCHES))], strict=True)
            return " + ".join(f"{float(weight)!r}*{name}" for weight, name in terms if weight) or "0"

        constraints = []
        for a, c, b, when in self.rows:
            off = "0"
            if when:
                off = f"{big!r}*z[{when[0]}]"
                off = random.choice([f"{big!r}*(1 - z[{when[0]}])", f"{big!r} - {off}"]) if when[1] else off
            constraints.append(f"{(row := unit())!r}*({total(a, c)} - {float(b)!r}) <= {row!r}*({off})")
        if random.random() < 0.5:
            constraints.append(
                f"{total(self.costs, abs(self.fees))} <= {10.0 ** int(random.choice([6, 10, 15, 20, 30]))}"
            )
        variables = {f"x{place}": {"lower": 0} for place in range(REALS)}
        for each, size in zip(variables.values(), units, strict=True):
            each["start"] = size * float(random.choice([0, 0, 1, 1e6]))
            each |= {"upper": size * float(random.choice([1e3, 1e9, 1e21]))} if random.random() < 0.3 else {}
        spent = f"{total([0] * REALS, money * self.weights)} - {float(money * self.budget)!r}"
        over = f"Max({spent}, 0)"
        if random.random() < 0.5:
            variables["over"], over = {"lower": 0, "start": money * float(random.choice([0, 1e6]))}, "over"
            constraints.append(f"{spent} <= over")
        objective = f"{total(self.costs, self.fees)} + {float(self.penalty / money)!r}*{over}"
        if self.targets is not None:
            objective += "".join(f" + ({name} - {target})**2" for name, target in zip(names, self.targets, strict=True))
        variables["z"] = {"shape": [SWITCHES], "binary": True}
        return {"variables": variables, "minimize": f"{factor!r}*({objective})", "constraints": constraints}, factor
