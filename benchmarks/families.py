"""Problems of about n variables, for any n."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from experiments.data import example, identification_data

Problem = dict[str, Any]


def cases_in(path: Path) -> Iterator[tuple[str, Problem]]:
    """A request on each line, bare or under the key `request`."""
    for place, line in enumerate(filter(str.strip, path.read_text("utf-8").splitlines()), 1):
        case = json.loads(line)
        yield case.get("name", str(place)), case.get("request", case)["problem"]


def _family(expression: str, first: int, last: int) -> dict[str, Any]:
    return {"expression": expression, "for": {"k": [first, last]}}


def optimal_control(n: int) -> Problem:
    """Bring a Van der Pol oscillator to rest, with bounds on the control and on a state."""
    steps = n // 3
    return {
        "variables": {
            "p": {"shape": [steps + 1]},
            "v": {"shape": [steps + 1]},
            "u": {"shape": [steps], "lower": -0.75, "upper": 1},
        },
        "parameters": {"h": 10 / steps},
        "minimize": f"h*Sum(p[k]**2 + v[k]**2 + u[k]**2, (k, 0, {steps - 1}))",
        "constraints": [
            "p[0] = 0",
            "v[0] = 1",
            _family("p[k + 1] = p[k] + h*((1 - v[k]**2)*p[k] - v[k] + u[k])", 0, steps - 1),
            _family("v[k + 1] = v[k] + h*p[k]", 0, steps - 1),
            _family("p[k] >= -0.25", 0, steps),
        ],
    }


def identification(n: int) -> Problem:
    problem: Problem = example("identification")["problem"]
    problem["variables"]["y"]["shape"] = [n - 5]
    problem["parameters"] = identification_data(np.random.default_rng(0), n - 5)
    return problem


def hanging_chain(n: int) -> Problem:
    """Rigid links between two posts, half again as long as the gap."""
    links = n // 2
    along = np.linspace(0, 1, links + 1)
    return {
        "variables": {"x": {"start": links * along}, "y": {"start": 2 * links * along * (along - 1)}},
        "minimize": f"Sum(y[k], (k, 0, {links}))/{links}",
        "constraints": [
            *("x[0] = 0", "y[0] = 0", f"x[{links}] = {links}", f"y[{links}] = 0"),
            _family("(x[k] - x[k - 1])**2 + (y[k] - y[k - 1])**2 <= 2.25", 1, links),
        ],
    }


def maximum_entropy(n: int) -> Problem:
    return {
        "variables": {"p": {"shape": [n], "start": 1, "lower": 0}},
        "minimize": f"Sum(p[k]*log(p[k]), (k, 0, {n - 1}))",
        "constraints": [f"Sum(p[k], (k, 0, {n - 1})) = {n}", f"Sum(sin(k)*p[k], (k, 0, {n - 1})) >= {0.3 * n}"],
    }


def written_out(n: int) -> Problem:
    """The identification problem with every term spelt out, as a program that generates text would send it."""
    data = identification_data(np.random.default_rng(0), n - 5)
    u, seen = data["u"].tolist(), data["seen"].tolist()
    return {
        "variables": {**{name: {"start": 0.5} for name in "abcde"}, **{f"y{k}": {} for k in range(n - 5)}},
        "minimize": " + ".join(f"(y{k} - {value})**2" for k, value in enumerate(seen)),
        "constraints": [
            f"y{k} = a*exp(-y{k - 1}**2) + b*{u[k - 1]}**2 + c*{u[k - 2]}*y{k - 1} + d*{u[k - 2]}**e"
            for k in range(2, n - 5)
        ],
    }


FAMILIES = {
    family.__name__: family for family in (optimal_control, identification, hanging_chain, maximum_entropy, written_out)
}
