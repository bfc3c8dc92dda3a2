"""Following a minimum that moves. This one is not in the paper."""

import numpy as np

from cmo_engine import solve
from experiments.bench import Bench, Row
from experiments.data import example

_METHODS = {
    "PI": {"name": "pi", "kp": 2, "ki": 6},
    "FL": {"name": "fl", "kp": 1},
    "FL in Newton's metric": {"name": "fl", "kp": 1, "metric": "newton"},
}


def _minimum(t: np.ndarray) -> np.ndarray:
    """The point of the line x + y = cos(t) that is nearest to (sin(2t), 0)."""
    return np.array([np.cos(t) + np.sin(2 * t), np.cos(t) - np.sin(2 * t)]) / 2


def tracking(bench: Bench) -> list[Row]:
    figure, (paths, errors) = bench.figure(2)
    rows = []
    for label, method in _METHODS.items():
        run = solve(example("../tracking", method=method)).trajectory()
        t, point = np.array(run.t), np.array([run.variables["x"], run.variables["y"]], float)
        distance = np.linalg.norm(point - _minimum(t), axis=0)
        paths.plot(t, point[0])
        errors.semilogy(t, distance, label=label)
        rows.append((f"{label}: distance from the minimum at t = {t[-1]:g}", "", f"{distance[-1]:.2g}"))
    paths.plot(t, _minimum(t)[0], "k:")
    paths.set(xlabel="t", ylabel="x, and the minimum's x (dotted)")
    errors.set(xlabel="t", ylabel="distance from the minimum")
    bench.save(figure, "tracking")
    return rows
