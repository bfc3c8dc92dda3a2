"""Small problems that each stand for a kind of difficulty, with the answers worked out by hand."""

import math

import numpy as np


def starting(**starts):
    return {name: {"start": start} for name, start in starts.items()}


def boxed(lower, upper, **starts):
    return {name: {"start": start, "lower": lower, "upper": upper} for name, start in starts.items()}


def minimize(objective, *constraints, **more):
    return {"minimize": objective, "constraints": list(constraints), **more}


def fit(model, t, y, **more):
    """Least squares of a model in t[k]."""
    return minimize(f"Sum(({model} - y[k])**2, (k, 0, {len(t) - 1}))", parameters={"t": t, "y": y}, **more)


def positive(*names, **more):
    return {name: {"lower": 0, **more} for name in names}


def satisfy(*constraints, **more):
    return {"constraints": list(constraints), **more}


_TIMES = np.linspace(0, 4, 30)


def _decay_fit(size, start):
    return minimize(
        "Sum((a*exp(-b*t[k]) - y[k])**2, (k, 0, 29))",
        variables=starting(a=start, b=0.3),
        parameters={"t": _TIMES.tolist(), "y": (size * np.exp(-1.3 * _TIMES)).tolist()},
    )


# name: (problem, objective or None, variables)
SOLVABLE = {
    "a winding strip that narrows to a point": (
        minimize("x", "y >= sin(x)", "y <= sin(x) + 0.0002*x", variables=starting(x=1, y=5)),
        0,
        {"y": 0},
    ),
    "an idle limit beside a small one": (
        minimize("x + y", "x >= y + 11", "x + 2*y <= 1e30", variables=positive("x", "y")),
        11,
        {"y": 0},
    ),
    "maximum at the start": (minimize("x**4 - x**2"), -0.25, {}),
    "saddle at the start": (minimize("x*y + x**4 + y**4"), -0.125, {}),
    "flat maximum at the start": (minimize("x**6 - x**4"), -4 / 27, {}),
    "inflection on the way": (minimize("x**3", "x >= -2", variables=starting(x=1)), -8, {"x": -2}),
    "monkey saddle in a box": (minimize("x*y*z", variables=boxed(-1, 1, x=0, y=0, z=0)), -1, {}),
    "maximum on a bound": (minimize("-x**2", variables=boxed(0, 3, x=0)), -9, {"x": 3}),
    "corner that only looks like a saddle": (minimize("x*y", variables=boxed(0, 1, x=0, y=0)), 0, {}),
    "one flat direction of two leads down": (minimize("x**4 - y**4", variables=boxed(-1, 1, x=0, y=0)), -1, {}),
    "an inflection beside a flat minimum": (minimize("y**3 + x**4", variables=boxed(-3, 3, x=1, y=1)), -27, {}),
    "the way down is a curve": (minimize("x**2 + x*y**2", variables=boxed(-1, 1, x=1, y=0)), -0.25, {}),
    "product of four in a ball": (minimize("-x*y*z*w", "x**2 + y**2 + z**2 + w**2 <= 4"), -1, {}),
    "very wide maximum": (minimize("cos(2*pi*t/86400)"), -1, {}),
    "very narrow maximum": (minimize("1e6*x**4 - 0.1*x**2"), -2.5e-9, {}),
    "constraint whose slope vanishes on the way": (minimize("-x**2", "x**3 <= 0", variables=boxed(-3, 3, x=1)), -9, {}),
    "root of a square": (minimize("-sqrt(y**2)", "(y + 1)**2 <= 1", variables=starting(y=1)), -2, {}),
    "large product from the origin": (minimize("x**2 + y**2", "x*y = 1e7"), 2e7, {}),
    "large sphere from its centre": (satisfy("x**2 + y**2 = 6371000**2"), 0, {}),
    "flat constraint from the origin": (minimize("x**2 + y**2 + z**2 + w**2", "x*y*z*w = 1"), 4, {}),
    "enormous but bounded": (minimize("-exp(x)", variables=boxed(0, 80, x=0)), -math.exp(80), {}),
    "domain of a root as the only bound": (
        minimize("x**1.5 + x + (y - 1)**2", variables=starting(x=1, y=0)),
        0,
        {"y": 1},
    ),
    "long norm at zero": (minimize("sqrt(Sum((x[k] - 1)**2, (k, 0, 299)))", variables={"x": {"shape": [300]}}), 0, {}),
    "top of a circle": (minimize("y", "x**2 + y**2 = 1", variables=starting(x=0, y=1)), -1, {"y": -1}),
    "constraint with no slope at the start": (minimize("x + y", "x**2 + y**2 = 2"), -2, {"x": -1, "y": -1}),
    "product constraint from the origin": (minimize("x**2 + y**2", "x*y = 4"), 8, {}),
    "outside a disc from its centre": (minimize("x**2 + 2*y**2", "x**2 + y**2 >= 1"), 1, {}),
    "redundant constraints": (minimize("x**2 + y**2", "x + y = 1", "2x + 2y = 2", "x + y = 1"), 0.5, {"x": 0.5}),
    "more equalities than variables": (satisfy("x + y = 3", "x*y = 2", "x - y = 1", "x**2 = 4"), 0, {"x": 2, "y": 1}),
    "no room between two inequalities": (minimize("(x - 3)**2 + y**2", "x + y <= 1", "x + y >= 1"), 2, {"x": 2}),
    "a variable pinned by two inequalities": (minimize("(x - 3)**2", "x <= 1", "x >= 1"), 4, {"x": 1}),
    "a feasible set of one point": (minimize("x + y", "x**2 + y**2 <= 0"), None, {}),
    "complementarity": (minimize("(x - 1)**2 + (y - 1)**2", "x*y = 0", "x >= 0", "y >= 0"), 1, {}),
    "bound active with no multiplier": (minimize("x**2 + (y - 1)**2", "x >= 0"), 0, {"x": 0, "y": 1}),
    "fixed variable": (minimize("(x - y)**2", variables={"x": {"lower": 2, "upper": 2}, "y": {}}), 0, {"y": 2}),
    "start outside the bounds": (minimize("(x - 5)**2", variables=boxed(0, 1, x=-40)), 16, {"x": 1}),
    "start outside a logarithm": (minimize("x - log(x)", variables=starting(x=-7)), 1, {"x": 1}),
    "start far outside two domains": (minimize("-log(x - 500) - log(502 - x) + y**2"), 0, {"x": 501}),
    "start outside a joint domain": (minimize("-log(x - y - 50) + x - y + y**2"), 51, {"x": 51, "y": 0}),
    "start on a pole": (minimize("1/x**2 + x**2"), 2, {}),
    "start where exp overflows": (minimize("exp(x) - x", variables=starting(x=900)), 1, {"x": 0}),
    "entropy": (minimize("x*log(x) + y*log(y)", "x + y = 1"), -math.log(2), {"x": 0.5}),
    "infinite slope at the solution": (minimize("sqrt(x) + (y - 1)**2", "x >= 0"), 0, {"y": 1}),
    "tiny objective": (minimize("1e-15*((x - 3)**2 + y**4)", "x + y >= 6"), 5e-15, {"x": 5, "y": 1}),
    "tiny linear objective": (minimize("1e-15*(x + y)", "x**2 + y**2 <= 2"), None, {"x": -1, "y": -1}),
    "huge objective": (minimize("1e9*((x - 1)**2 + (y - 2)**2)", "x + y = 1"), 2e9, {"x": 0, "y": 1}),
    "tiny constraint": (minimize("x**2 + y**2", "1e-15*x + 1e-15*y = 2e-15"), 2, {"x": 1, "y": 1}),
    "huge constraint": (minimize("x**2 + y**2", "1e9*x*y >= 1e9", variables=starting(x=3, y=2)), 2, {"x": 1}),
    "huge variable": (minimize("(x/1e9 - 3)**2 + (y - x/1e9)**2"), 0, {"x": 3e9, "y": 3}),
    "huge and tiny variables": (
        minimize("(1e9*x - 2)**2 + (1e-9*y - 1)**2", "1e9*x + 1e-9*y <= 1"),
        2,
        {"x": 1e-9},
    ),
    "huge budget": ({"maximize": "log(x) + 2*log(y)", "constraints": ["x + y <= 3e9"]}, None, {"x": 1e9, "y": 2e9}),
    "tiny box": (minimize("(x - 3e-12)**2", variables=boxed(0, 1e-11, x=0)), None, {"x": 3e-12}),
    "tiny fit from a fitting start": (_decay_fit(2e-9, 1e-9), None, {"a": 2e-9, "b": 1.3}),
    "tiny fit from zero": (_decay_fit(2e-9, 0), None, {"a": 2e-9, "b": 1.3}),
    "tiny fit from one": (_decay_fit(2e-9, 1), None, {"a": 2e-9, "b": 1.3}),
    "huge fit": (_decay_fit(2e9, 1), None, {"a": 2e9, "b": 1.3}),
    "large constant in the objective": (minimize("1e9 + (x - 1)**2 + 100*(y - x**2)**2"), None, {"x": 1, "y": 1}),
    "median": (minimize("Abs(x - 1) + Abs(x - 2) + Abs(x - 7)"), 6, {"x": 2}),
    "lasso": (minimize("(x - 3)**2 + (y - 0.2)**2 + Abs(x) + Abs(y)"), 2.79, {"x": 2.5, "y": 0}),
    "minimax": (minimize("Max(x**2, (x - 2)**2, y)", "y >= 0"), 1, {"x": 1}),
    "maximin": ({"maximize": "Min(x, y, 3 - x - y)"}, 1, {"x": 1, "y": 1}),
    "nested kinks": (minimize("Max(Abs(x - 1), Abs(y + 2)) + Abs(x + y)"), 0.5, {}),
    "squared hinge": (minimize("Max(0, 1 - x)**2 + x**2"), 0.5, {"x": 0.5}),
    "ball of the 1-norm": (minimize("(x - 2)**2 + (y - 0.5)**2", "Abs(x) + Abs(y) <= 1"), 1.25, {"x": 1, "y": 0}),
    "range around a kink": (minimize("-x", "0 <= Abs(x - 1) <= 2"), -3, {"x": 3}),
    "weighted kink": (minimize("w*Abs(x - 1) + (w - 2)**2 + x/2", variables=boxed(0, 5, w=1, x=3)), 0.5, {"x": 1}),
    "kink in a concave position": (minimize("-Abs(x)", "-1 <= x <= 1"), -1, {}),
    "norm at zero": (minimize("sqrt((x - 1)**2 + (y - 2)**2) + x/2"), 0.5, {"x": 1, "y": 2}),
    "norm away from zero": (minimize("sqrt(x**2 + y**2)", "x + y = 2"), math.sqrt(2), {"x": 1}),
    "facility on a customer": (
        minimize(
            "3*sqrt(x**2 + y**2) + sqrt((x - 4)**2 + y**2) + sqrt(x**2 + (y - 3)**2)", variables=starting(x=2, y=2)
        ),
        7,
        {"x": 0, "y": 0},
    ),
    "tip of a cone": (minimize("t + x/2", "sqrt(x**2 + y**2) <= t", variables=starting(t=1, x=1, y=1)), 0, {"t": 0}),
    "3-norm at zero": (minimize("(Abs(x - 1)**3 + Abs(y)**3)**(1/3)"), 0, {"x": 1, "y": 0}),
    "power of a kink": (minimize("Abs(x - 1)**1.5 + Abs(y)**1.2", variables=starting(x=4, y=-3)), 0, {}),
    "huber loss": (
        minimize("Piecewise((x**2/2, Abs(x) <= 1), (Abs(x) - 1/2, True)) + x/2", variables=starting(x=9)),
        -0.125,
        {},
    ),
    "piece undefined elsewhere": (minimize("Piecewise((x*log(x), x > 0.1), (1 - x, True))"), -1 / math.e, {}),
    "degenerate linear program": (minimize("-x - y", "x + y <= 1", "x <= 1", "y <= 1", "x >= 0", "y >= 0"), -1, {}),
    "variable that nothing uses": (minimize("(x - 1)**2", variables=["x", "y"]), 0, {"x": 1}),
    "function of a long sum": (
        minimize(
            "(Sum(x[k], (k, 0, 2999)) - 3001)**2 + Sum(x[k]**2, (k, 0, 2999))", variables={"x": {"shape": [3000]}}
        ),
        3001,
        {},
    ),
}

# name: (problem, the names that the message must give, and those it must not)
INFEASIBLE = {
    "two lines": (minimize("x**2", "x + y = 1", "x + y = 2", "z >= x"), ["c1", "c2"], ["c3"]),
    "two half-planes": (minimize("x", "x - y >= 1", "z <= 5", "x - y <= 0"), ["c1", "c3"], ["c2"]),
    "two bounds written as constraints": (minimize("x", "x >= 2", "x <= 1"), ["c1", "c2"], []),
    "a constraint and a bound": (minimize("y", "x + y >= 5", variables=boxed(0, 1, x=0, y=0)), ["c1", "'x'"], []),
    "a constraint and an absorbed one": (minimize("y**2", "x + y = 5", "x <= 1", "y <= 1"), ["c1", "c2", "c3"], []),
    "a disc and a line": (minimize("x", "x**2 + y**2 <= 1", "x + y >= 3"), ["c1", "c2"], []),
    "two circles": (satisfy("x**2 + y**2 = 1", "(x - 5)**2 + y**2 = 1"), ["c1", "c2"], []),
    "no real root": (satisfy("x**2 + 1 = 0", variables=starting(x=3)), ["c1"], []),
    "beyond a sine's range": (minimize("x**2", "sin(x) = 2"), ["c1"], []),
    "a fixed variable": (minimize("y**2", "x = 3", variables={"x": {"lower": 1, "upper": 1}, "y": {}}), ["c1"], []),
    "two small discs": (minimize("x", "x**2 + y**2 <= 1e-8", "(x - 1e-3)**2 + y**2 <= 1e-8"), ["c1", "c2"], []),
    "by a millionth": (minimize("x", "x + y >= 1", "x + y <= 0.999999"), ["c1", "c2"], []),
    "by a hair": (minimize("x**2 + y**2", "x + y >= 1.0001", "x + y <= 1"), ["c1", "c2"], []),
    "with an objective that falls for ever": (minimize("-x - y", "x - y >= 1", "x - y <= 0"), ["c1", "c2"], []),
    "a kink": (minimize("x", "Abs(x) + Abs(y) <= 1", "x + y >= 2"), ["c1", "c2"], []),
    "a member of a family": (
        minimize(
            "x[0]**2",
            {"name": "step", "expression": "x[k + 1] >= x[k] + 1", "for": {"k": [0, 2]}},
            "x[3] - x[1] <= 1",
            variables={"x": {"shape": [4]}},
        ),
        ["step[1]", "step[2]", "c2"],
        ["step[0]"],
    ),
}

UNBOUNDED = {
    "a line": minimize("x"),
    "along an equality": minimize("x + 2y", "x - y = 1"),
    "in a cone": minimize("-x - y", "x - y <= 1", "y - x <= 1", "x >= 0"),
    "along an equality far from the start": minimize("y", "x + y = 1e8"),
    "with no interior": minimize("y", "x = 1", "x <= 1"),
    "along crossing lines": minimize("y", "x**2 = y**2"),
    "a concave parabola": minimize("-x**2"),
    "a cubic from its flat point": minimize("x**3"),
    "a logarithm": {"maximize": "log(x)", "constraints": ["x >= 1"]},
    "an exponential": {"maximize": "exp(x) - y**2"},
    "above a parabola": minimize("-x", "y >= x**2"),
    "along a parabola": minimize("-y", "y = x**2"),
    "along a hyperbola": minimize("-x", "x*y = 1", variables=starting(x=1, y=1)),
    "a product": {"maximize": "x*y", "constraints": ["x + y >= 1", "x >= 0", "y >= 0"]},
}
