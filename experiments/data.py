"""The experiments' requests, which are the files in examples/paper, and their random data."""

import json
from pathlib import Path
from typing import Any

import numpy as np

TRUE_THETA = np.array([0.5, -0.3, -0.7, -0.35, 0.8])
_EXAMPLES = Path(__file__).parent.parent / "examples" / "paper"


def example(name: str, **replaced: Any) -> dict[str, Any]:
    """The request, with these top-level keys replaced; None removes one."""
    request = json.loads((_EXAMPLES / f"{name}.json").read_text()) | replaced
    return {key: value for key, value in request.items() if value is not None}


def convex_qp_data(random: np.random.Generator, m: int) -> dict[str, Any]:
    return {"m": m, "d": random.normal(size=m), "C": random.normal(size=(m, 50)), "W0": random.normal(size=(50, 50))}


def identification_data(random: np.random.Generator, count: int = 400) -> dict[str, Any]:
    """The paper gives neither input nor noise. Here u is uniform in [0.05, 1], as it must be positive; noise 0.01."""
    u, y, (a, b, c, d, e) = random.uniform(0.05, 1, count), np.zeros(count), TRUE_THETA
    for k in range(2, count):
        y[k] = a * np.exp(-(y[k - 1] ** 2)) + b * u[k - 1] ** 2 + c * u[k - 2] * y[k - 1] + d * u[k - 2] ** e
    return {"N": count, "u": u, "seen": y + random.normal(0, 0.01, count)}


def shidoku(seed: int, **replaced: Any) -> dict[str, Any]:
    """From the paper's random start: half-normal cells and normal multipliers."""
    random, request = np.random.default_rng(seed), example("shidoku", **replaced)
    problem = request["problem"]
    problem["variables"] = {name: {"start": abs(random.normal())} for name in problem["variables"]}
    problem["constraints"] = [
        {"expression": text, "multiplier_start": random.normal()} for text in problem["constraints"]
    ]
    return request


def separation(seed: int, inside: bool, **replaced: Any) -> dict[str, Any]:
    """With the paper's FL settings, from a start that is uniform in [0, 50] or inside the bounds."""
    settings = {
        "method": {"name": "fl", "kp": 10, "inequalities": "slack"},
        "integrator": {"name": "euler", "step": 5e-5, "t_end": 3},
        "stop": {"tolerance": 0, "time_limit": 600},
        "multistart": None,
    }
    random, request = np.random.default_rng(seed), example("separation", **settings | replaced)
    for variable in request["problem"]["variables"].values():
        ends = (variable.get("lower", 0), variable.get("upper", 1)) if inside else (0, 50)
        variable["start"] = random.uniform(*ends)
    return request


def separation_with_random_slacks(seed: int, **replaced: Any) -> dict[str, Any]:
    """The same loop with its slacks written out as variables, so that they too can start anywhere in [0, 50]."""
    request = separation(seed, False, method={"name": "fl", "kp": 10}, **replaced)
    problem, random = request["problem"], np.random.default_rng([seed, 1])
    for name, variable in list(problem["variables"].items()):
        for end, sign in (("lower", "-"), ("upper", "+")):
            if end in variable:
                problem["variables"][f"{name}_{end}"] = {"start": random.uniform(0, 50)}
                problem["constraints"].append(f"{name} {sign} {name}_{end}**2 = {variable.pop(end)}")
    return request
